"""Winter temperature over Iberia from a reanalysis: downscaling with predictors.

The fine fields are E-OBS, from the ECA&D project, and the predictors are NCEP's reanalysis, as the
Santander Meteorology Group publishes them. Download the files EOBS_Iberia_*.rda and
NCEP_Iberia_*.rda from https://github.com/SantanderMetGroup/climate4R.datasets.
"""

import argparse
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import fsbgl_pymc as fs

from . import boosting, datasets, markdown, rivals
from .datasets import matrix

SOURCE = "the Iberian .rda files of https://github.com/SantanderMetGroup/climate4R.datasets"
PREDICTORS = ("tas", "psl", "ta850", "hus850")
TRAINING_DAYS = 1354
_UNITS = {"tas": "degC", "pr": "mm", "psl": "Pa", "ta850": "K", "hus850": "1"}
_MODEL_UNITS = {("CMIP5", "tas"): "K", ("CMIP5", "pr"): "kg m-2 s-1", ("NCEP", "pr"): "kg m-2 s-1"}
"""The files state these in attributes that `rdata` drops."""
Split = tuple[xr.DataArray, list[xr.DataArray]]
"""Fine fields, and their predictors."""


def read_grid(folder: str | Path, source: str, variable: str, run: str = "") -> xr.DataArray:
    """A grid, or VALUE's stations. CMIP5's `run` is "" for the historical one, or ".rcp85"."""
    import rdata

    name = f"{source}_Iberia_{variable}{run}"
    grid = rdata.read_rda(datasets.existing(Path(folder, f"{name}.rda"), SOURCE))[name]
    days = pd.to_datetime([str(day)[:10] for day in grid["Dates"]["start"]])
    values = datasets.plain(np.asarray(grid["Data"]))
    lat, lon = (np.asarray(grid["xyCoords"][axis]) for axis in "yx")
    attrs = {"units": _MODEL_UNITS.get((source, variable), _UNITS[variable])}
    if values.ndim == 3:
        coords = {"time": days, "lat": lat, "lon": lon}
        return xr.DataArray(values, coords, list(coords), variable, attrs)
    stations = {"time": days, "station": np.asarray(grid["Metadata"]["name"])}
    fields = xr.DataArray(values, stations, list(stations), variable, attrs)
    return fields.assign_coords(lon=("station", lon), lat=("station", lat))


def read(folder: str | Path) -> tuple[Split, Split]:
    """The training days and the rest, with E-OBS at the 324 cells where it lacks no tas or pr."""
    fine, rain = (read_grid(folder, "EOBS", name) for name in ("tas", "pr"))
    fine = fine.where(fine.notnull().all("time") & rain.notnull().all("time"))
    coarse = [read_grid(folder, "NCEP", name) for name in PREDICTORS]
    train, test = slice(TRAINING_DAYS), slice(TRAINING_DAYS, None)
    return (fine[train], [x[train] for x in coarse]), (fine[test], [x[test] for x in coarse])


def ours(train: Split, test: Split) -> dict[str, float]:
    fit = fs.fit(train[0], predictors=train[1], random_seed=1, progressbar=False)
    print(fit, file=sys.stderr)
    return fit.score(test[0], predictors=test[1])


def ridge(train: Split, test: Split) -> dict[str, float]:
    """Each cell on all the standardised predictors. Held-out blocks give the penalty and sds."""
    (x, y), (new_x, new_y) = (
        (np.hstack([matrix(one) for one in coarse]), matrix(fine)) for fine, coarse in (train, test)
    )
    x, new_x = rivals.standardised(x, new_x)
    mean, sd = rivals.ridge(x, y, new_x)
    return rivals.gaussian_scores(new_y - mean, sd)


def boosted(train: Split, test: Split) -> dict[str, float]:
    """Gaussian, with each cell's sd from its errors on held-out blocks."""
    y = matrix(train[0])
    held_out, mean = boosting.predict(train[0], train[1], test[1])
    sd = np.sqrt(np.mean((y - held_out) ** 2, axis=0))
    return rivals.gaussian_scores(matrix(test[0]) - mean, sd)


def kriging(train: Split, test: Split) -> dict[str, float]:
    """NCEP's anomalies of tas, kriged and added to the E-OBS means, with the training errors' sds.

    The covariance is exponential, with the range that does best on the training days.
    """
    fine, coarse = train[0], train[1][0]
    known, targets = _kilometres(coarse), _kilometres(fine)

    def errors(split: Split, scale: float) -> np.ndarray:
        among, across = (
            np.exp(-np.linalg.norm(known[:, None] - points, axis=2) / scale)
            for points in (known, targets)
        )
        anomalies = matrix(split[1][0] - coarse.mean("time"))
        return matrix(split[0] - fine.mean("time")) - anomalies @ np.linalg.solve(among, across)

    scale = min(50 * 2.0 ** np.arange(8), key=lambda value: np.mean(errors(train, value) ** 2))
    return rivals.gaussian_scores(errors(test, scale), errors(train, scale).std(axis=0))


def _kilometres(fields: xr.DataArray) -> np.ndarray:
    cells = fields.stack(cell=("lat", "lon")).dropna("cell")
    return 111.2 * np.column_stack([cells["lon"] * np.cos(np.radians(40)), cells["lat"]])


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m models.iberia", description=__doc__)
    parser.add_argument("folder", help=f"your copy of {SOURCE}")
    try:
        data = read(parser.parse_args(arguments).folder)
    except FileNotFoundError as error:
        parser.error(str(error))
    methods = {
        "fsbgl-pymc, defaults": ours,
        "Ridge regression": ridge,
        "Gradient boosting": boosted,
        "Kriging of NCEP's temperature": kriging,
    }
    rows = []
    for name, method in methods.items():
        began = time.perf_counter()
        scores = method(*data)
        figures = [f"{scores[key]:.3f}" for key in ("crps", "rmse", "coverage")]
        rows.append([name, *figures, f"{time.perf_counter() - began:.0f}"])
    print(markdown.table(["Method", "CRPS", "RMSE", "Coverage", "Fit and prediction (s)"], rows))


if __name__ == "__main__":
    main()
