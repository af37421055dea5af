"""Daily rain around Valparaiso in 1983: merge 27 gauges with two satellite products.

Seven more gauges are held out. The products are CHIRPS and PERSIANN-CDR. The data are those of the
R package RFmerge (GPL), by Baez-Villanueva, Zambrano-Bigiarini and others. Download
ValparaisoPPts.RData, ValparaisoPPgis.RData, CHIRPS5km.tif, PERSIANNcdr5km.tif and
ValparaisoDEM5km.tif from https://github.com/hzambran/RFmerge.
"""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import fsbgl_pymc as fs

from . import datasets, markdown, rivals

SOURCE = "the Valparaiso files of https://github.com/hzambran/RFmerge"
HELD_OUT = ["P5111002", "P5120003", "P5210002", "P5221005", "P5421005", "P5410008", "P5510002"]
PRODUCTS = {"chirps": "CHIRPS5km.tif", "persiann": "PERSIANNcdr5km.tif"}
FIRST_DAY = "1983-01-01"


def read(folders: Sequence[str | Path]) -> tuple[xr.DataArray, list[xr.DataArray]]:
    """The gauges, with the elevation of their cells, and the satellite products."""

    def find(name: str) -> Path:
        paths = [path for folder in folders for path in sorted(Path(folder).rglob(name))]
        return datasets.existing(paths[0] if paths else Path(folders[0], name), SOURCE)

    files = {name: find(f"{name}.RData") for name in ("ValparaisoPPts", "ValparaisoPPgis")}
    import rdata

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Missing constructor")  # for the dates of R's zoo
        series, sites = (rdata.read_rda(path)[name] for name, path in files.items())
    codes, days = sites["Code"].to_numpy(str), pd.date_range(FIRST_DAY, periods=len(series))
    coords = {
        "time": days,
        "station": codes,
        "lon": ("station", sites["lon"].to_numpy(float), datasets.LON),
        "lat": ("station", sites["lat"].to_numpy(float), datasets.LAT),
    }
    values = datasets.plain(series.sel({series.dims[1]: codes}).values)
    gauges = xr.DataArray(values, coords, ("time", "station"), "pr", {"units": "mm"})
    heights = fs.open_fields(find("ValparaisoDEM5km.tif")).expand_dims(time=days[:1])
    elevation = datasets.nearest(heights, gauges).values[0]
    products = [
        fs.open_fields(find(file)).rename(name).rename(band="time").assign_coords(time=days)
        for name, file in PRODUCTS.items()
    ]
    gauges = gauges.assign_coords(elevation=("station", elevation, {"units": "m"}))
    return gauges, [x.assign_attrs(units="mm") for x in products]


def efficiency(predicted: np.ndarray, truth: xr.DataArray) -> float:
    """Nash and Sutcliffe's, 1 - MSE / variance, as a mean over the stations."""
    errors = np.where(truth.isnull(), 0, predicted - truth.values)
    return float(np.mean(1 - (errors**2).sum(axis=0) / (truth.var("time") * truth.count("time"))))


def ours(
    gauges: xr.DataArray, at: xr.DataArray, products: list[xr.DataArray] | None, **options: str
) -> np.ndarray:
    fit = fs.fit(gauges, predictors=products, **options, random_seed=1, progressbar=False)
    print(fit, file=sys.stderr)
    return fit.predict(at, given=gauges, predictors=products)["mean"].transpose(*at.dims).values


def inverse_distance(gauges: xr.DataArray, at: xr.DataArray) -> np.ndarray:
    """Weights of 1 / distance^2 on each day's gauges. One at the target itself is left out."""
    apart = datasets.degrees_apart(gauges, at)
    weights = np.where(apart > 0, apart, np.inf) ** -2.0
    return gauges.fillna(0).values @ weights / (gauges.notnull().values @ weights)


def ridge(gauges: xr.DataArray, at: xr.DataArray, products: list[xr.DataArray]) -> np.ndarray:
    """One regression for all places, of what inverse distance weighting of the others misses.

    Its predictors are that estimate; each product at the place, and interpolated from the gauges in
    the same way; and the estimate times the place's height above those gauges.
    """

    def features(places: xr.DataArray) -> np.ndarray:
        def spread(values: np.ndarray) -> np.ndarray:
            like = gauges.copy(data=np.broadcast_to(values, gauges.shape))
            return inverse_distance(like.where(gauges.notnull()), places)

        first = inverse_distance(gauges, places)
        columns = [first, first * (places["elevation"].values - spread(gauges["elevation"].values))]
        for product in products:
            here, there = (datasets.nearest(product, x).values for x in (places, gauges))
            columns += [here, spread(there)]
        return np.stack(columns, axis=-1).reshape(-1, len(columns))

    x, new = features(gauges), features(at)
    missed = gauges.values.reshape(-1, 1) - x[:, :1]
    known = ~np.isnan(missed[:, 0])
    scaled, new_scaled = rivals.standardised(x[known], new)
    correction = rivals.ridge(scaled, missed[known], new_scaled)[0]
    return (new[:, :1] + correction).clip(min=0).reshape(at.shape)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m models.valparaiso", description=__doc__)
    parser.add_argument("folders", nargs="+", help=f"one or more that hold {SOURCE}")
    try:
        every, products = read(parser.parse_args(arguments).folders)
    except FileNotFoundError as error:
        parser.error(str(error))
    gauges, truth = every.drop_sel(station=HELD_OUT), every.sel(station=HELD_OUT)

    def cell(predicted: np.ndarray) -> str:
        return f"{efficiency(predicted, truth):.3f}"

    rows = [
        [
            f"fsbgl-pymc, {name}",
            *(cell(ours(gauges, truth, x, **options)) for x in (products, None)),
        ]
        for name, options in {"defaults": {}, "transform='rain'": {"transform": "rain"}}.items()
    ]
    rows.append(["Ridge regression", *(cell(ridge(gauges, truth, x)) for x in (products, []))])
    rows.append(["Inverse distance weighting", "", cell(inverse_distance(gauges, truth))])
    print("Mean Nash-Sutcliffe efficiency at the held-out gauges; higher is better.\n")
    print(markdown.table(["Method", "With the satellites", "Without"], rows))


if __name__ == "__main__":
    main()
