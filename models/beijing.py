"""Fill the gaps in a year of hourly PM2.5 at 36 stations in Beijing.

The data and the pattern of removed values are those of Yi, Zheng, Zhang and Li (2016). Download
pm25_ground.txt, pm25_missing.txt and pm25_latlng.txt from https://github.com/LMZZML/PriSTI. As is
usual for them, the values removed in March, June, September and December are scored.
"""

import argparse
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import fsbgl_pymc as fs

from . import clouds, datasets, markdown, ridge_var

SOURCE = "pm25_{ground,missing,latlng}.txt in https://github.com/LMZZML/PriSTI"
SCORED_MONTHS = [3, 6, 9, 12]


def read(folder: str | Path) -> tuple[xr.DataArray, xr.DataArray]:
    """The given values, and the truth, which is NaN where it is not scored."""
    ground, missing, sites = (
        pd.read_csv(datasets.existing(Path(folder, f"pm25_{name}.txt"), SOURCE), index_col=0)
        for name in ("ground", "missing", "latlng")
    )
    sites = sites.loc[ground.columns.astype(int)]
    coords = {
        "time": pd.to_datetime(ground.index).to_numpy(),
        "station": ground.columns.to_numpy(str),
        "lon": ("station", sites["longitude"].to_numpy(), datasets.LON),
        "lat": ("station", sites["latitude"].to_numpy(), datasets.LAT),
    }
    truth, given = (
        xr.DataArray(x.to_numpy(float), coords, ("time", "station"), "pm25", {"units": "ug m-3"})
        for x in (ground, missing)
    )
    return given, truth.where(given.isnull() & truth["time.month"].isin(SCORED_MONTHS))


def ours(given: xr.DataArray, time: str | fs.Autoregression) -> np.ndarray:
    """The predictive median."""
    transform = fs.Transform(power="auto", lower=0)
    fit = fs.fit(given, time=time, transform=transform, random_seed=1, progressbar=False)
    print(fit, file=sys.stderr)
    median = fit.predict(given, quantiles=[0.5])["quantiles"].squeeze("quantile")
    return median.transpose(*given.dims).values


def ridge(given: xr.DataArray) -> np.ndarray:
    """Fitted to square roots. The square of their mean is the median."""
    return ridge_var.fill(np.sqrt(given.values)).clip(min=0) ** 2


def last_value(given: xr.DataArray) -> np.ndarray:
    """A gap that opens the record takes the first value after it."""
    return given.to_pandas().ffill().bfill().to_numpy()


METHODS = {
    "defaults": ('fsbgl-pymc, `time="time"`', partial(ours, time="time")),
    "separable": (
        "fsbgl-pymc, separable with one lag",
        partial(ours, time=fs.Autoregression("time", lags=1, separable=True)),
    ),
    "ridge": ("Ridge vector autoregression", ridge),
    "linear": ("Linear in time", lambda given: clouds.in_time(given.values)),
    "persistence": ("The last value, carried forward", last_value),
}


def study(given: xr.DataArray, truth: xr.DataArray, rows: Sequence[str]) -> str:
    lines, scored = [], truth.notnull().values
    for label, fill in (METHODS[row] for row in rows):
        lines.append([label, f"{np.abs(fill(given) - truth.values)[scored].mean():.2f}"])
    return markdown.table(["Method", "MAE (µg/m³)"], lines)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m models.beijing", description=__doc__)
    parser.add_argument("folder", help=f"the folder with your copies of {SOURCE}")
    parser.add_argument(
        "--rows", nargs="+", choices=METHODS, default=METHODS, help="(default: all)"
    )
    chosen = parser.parse_args(arguments)
    try:
        given, truth = read(chosen.folder)
    except FileNotFoundError as error:
        parser.error(str(error))
    print(f"{int(truth.count()):,} scored values\n\n{study(given, truth, chosen.rows)}")


if __name__ == "__main__":
    main()
