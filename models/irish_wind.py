"""Daily wind speed at 11 Irish stations, as the anomalies that forecasts are compared on.

The data are those of Haslett and Raftery (1989), in the R package gstat (GPL). Download
data/wind.rda from https://github.com/r-spatial/gstat. The anomalies are as in the vignette of the R
package mcgf.
"""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from . import datasets

SOURCE = "data/wind.rda in https://github.com/r-spatial/gstat"
YEAR, KNOT = 365, 1852 / 3600
TRAINING_DAYS = 10 * YEAR


def read(path: str | Path) -> xr.DataArray:
    """1961 to 1978 without Rosslare. Leap days are dropped, and the other days numbered."""
    import rdata

    record = rdata.read_rda(datasets.existing(path, SOURCE))
    table, sites = record["wind"], record["wind.loc"]
    table, sites = (
        table[(table["month"] != 2) | (table["day"] != 29)],
        sites[sites["Code"] != "ROS"],
    )
    codes = sites["Code"].to_numpy(str)
    coords = {
        "time": np.arange(len(table)),
        "station": codes,
        "lon": ("station", [*map(degrees, sites["Longitude"])], datasets.LON),
        "lat": ("station", [*map(degrees, sites["Latitude"])], datasets.LAT),
    }
    values = anomalies(KNOT * table[codes].to_numpy(float))
    return xr.DataArray(values, coords, ("time", "station"), "anomaly")


def degrees(text: str) -> float:
    """From degrees, minutes and any seconds, such as 10d15'W."""
    size = sum(float(part) / 60**k for k, part in enumerate(re.findall(r"[\d.]+", text)))
    return -size if text[-1] in "SW" else size


def anomalies(speeds: np.ndarray) -> np.ndarray:
    """Root speeds, less the training's mean for each day of the year and then for each station."""
    roots = np.sqrt(speeds)
    cycle = roots[:TRAINING_DAYS].reshape(-1, YEAR, roots.shape[1]).mean(axis=(0, 2))
    rest = roots - np.resize(cycle, len(roots))[:, None]
    return rest - rest[:TRAINING_DAYS].mean(axis=0)
