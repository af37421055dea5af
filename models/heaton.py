"""Fill the cloud gaps of one satellite field: the competition of Heaton et al. (2019).

Download AllSatelliteTemps.RData from https://github.com/finnlindgren/heatoncomparison.
"""

import argparse
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

import fsbgl_pymc as fs

from . import datasets, markdown, rivals

SOURCE = "AllSatelliteTemps.RData in https://github.com/finnlindgren/heatoncomparison"
COMPETITION = [
    ["The competition's best, SPDE", "0.83", "1.53", "", ""],
    ["The competition's NNGP", "0.85", "", "", ""],
    ["The competition's LatticeKrig", "0.87", "", "", ""],
]


def read(path: str | Path) -> tuple[xr.DataArray, xr.DataArray]:
    """The field with its gaps, on a grid of 300 x 500; and the list of values to predict.

    The data are land surface temperatures from NASA's MODIS, prepared by Heaton et al.
    """
    import rdata

    table = rdata.read_rda(datasets.existing(path, SOURCE))["all.sat.temps"]
    table = table.rename(columns={"Lon": "lon", "Lat": "lat"}).rename(columns=str)
    train = table.set_index(["lat", "lon"])["MaskTemp"].to_xarray().rename("temperature")
    hidden = table[table["MaskTemp"].isna() & table["TrueTemp"].notna()]
    truth = fs.as_fields(
        hidden["TrueTemp"].values, lon=hidden["lon"].values, lat=hidden["lat"].values
    )
    return train.assign_attrs(units="degC"), truth.assign_attrs(units="degC")


def ours(train: xr.DataArray, truth: xr.DataArray) -> dict[str, float]:
    fit = fs.fit(train, random_seed=1, progressbar=False)
    print(fit, file=sys.stderr)
    return fit.score(truth)


def gpboost(train: xr.DataArray, truth: xr.DataArray) -> dict[str, float]:
    """An exponential covariance with 30 neighbours and a linear trend, on GPBoost's defaults."""
    import gpboost

    seen = train.stack(cell=("lat", "lon")).dropna("cell")
    known, new = (np.column_stack([x["lon"], x["lat"]]) for x in (seen, truth))
    known_trend, new_trend = (np.insert(x - known.mean(axis=0), 0, 1, axis=1) for x in (known, new))
    model = gpboost.GPModel(
        gp_coords=known, cov_function="exponential", gp_approx="vecchia", num_neighbors=30
    )
    model.fit(seen.values, X=known_trend)
    found = model.predict(gp_coords_pred=new, X_pred=new_trend, predict_var=True)
    return rivals.gaussian_scores(truth.values.ravel() - found["mu"], np.sqrt(found["var"]))


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m models.heaton", description=__doc__)
    parser.add_argument("path", help=f"your copy of {SOURCE}")
    parser.add_argument("--gpboost", action="store_true", help="run it too (the extra `bench`)")
    options = parser.parse_args(arguments)
    try:
        data = read(options.path)
    except FileNotFoundError as error:
        parser.error(str(error))
    methods, rows = {"fsbgl-pymc, defaults": ours, "GPBoost": gpboost}, []
    for name, method in list(methods.items())[: 1 + options.gpboost]:
        began = time.perf_counter()
        scores = method(*data)
        figures = [f"{scores[key]:.3f}" for key in ("crps", "rmse", "coverage")]
        rows.append([name, *figures, f"{time.perf_counter() - began:.0f}"])
    header = ["Method", "CRPS", "RMSE", "Coverage", "Fit and prediction (s)"]
    print(markdown.table(header, [*rows, *COMPETITION]))


if __name__ == "__main__":
    main()
