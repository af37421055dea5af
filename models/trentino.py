"""Monthly means at ungauged Alpine stations, from draws of daily minimum temperature.

A total over time is honest only if a draw holds the error of the mean through all its days. The
data are those of Cordano and Eccel's R package RMAWGEN (GPL). Download data/trentino.rda from
https://github.com/cran/RMAWGEN.
"""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import fsbgl_pymc as fs

from . import datasets, markdown

SOURCE = "data/trentino.rda in https://github.com/cran/RMAWGEN"
FAULTY = ["T0355", "T0018"]
FOLDS, DRAWS = 5, 200


def read(path: str | Path) -> xr.DataArray:
    """2000 to 2004, at the stations that are over 80% complete and not faulty."""
    import rdata

    record = rdata.read_rda(datasets.existing(path, SOURCE), default_encoding="ascii")
    table, names = record["TEMPERATURE_MIN"], np.asarray(record["STATION_NAMES"])
    lon, lat, _ = np.asarray(record["STATION_LATLON"]).T
    coords = {
        "time": pd.to_datetime(table[["year", "month", "day"]].astype(int)).to_numpy(),
        "station": names,
        "lon": ("station", lon, datasets.LON),
        "lat": ("station", lat, datasets.LAT),
        "elevation": ("station", np.asarray(record["ELEVATION"]), {"units": "m"}),
    }
    values = table[names].to_numpy(float)
    fields = xr.DataArray(values, coords, ("time", "station"), "tmin", {"units": "degC"})
    fields = fields.sel(time=slice("2000", "2004")).drop_sel(station=FAULTY)
    return fields[:, fields.notnull().mean("time") > 0.8]


def held_out(fields: xr.DataArray, fold: int) -> dict[str, xr.DataArray]:
    """Whether the 95% interval holds each mean, at every fifth station in the last two years."""
    held = np.arange(fields.sizes["station"]) % FOLDS == fold
    training, later = fields.sel(time=slice("2002")), fields.sel(time=slice("2003", None))
    model = {"mean": fs.Seasonal(), "time": "time", "terrain": "elevation"}
    fit = fs.fit(training[:, ~held], **model, random_seed=1, progressbar=False)
    truth = later[:, held]
    draws = fit.simulate(truth, later[:, ~held], draws=DRAWS, random_seed=1).where(truth.notnull())
    found = {}
    for name, period in {"Days": "D", "Months": "MS", "Years": "YS"}.items():
        true, drawn = (
            x if period == "D" else x.resample(time=period).mean() for x in (truth, draws)
        )
        low, high = drawn.quantile([0.025, 0.975], "draw", skipna=False)
        found[name] = ((low <= true) & (true <= high)).where(true.notnull())
    return found


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m models.trentino", description=__doc__)
    parser.add_argument("path", help=f"your copy of {SOURCE}")
    try:
        fields = read(parser.parse_args(arguments).path)
    except FileNotFoundError as error:
        parser.error(str(error))
    warnings.simplefilter("once", fs.FitWarning)
    folds, rows = [held_out(fields, fold) for fold in range(FOLDS)], []
    for name in folds[0]:
        inside = np.concatenate([fold[name].values.ravel() for fold in folds])
        rows.append([name, f"{np.isfinite(inside).sum():,}", f"{np.nanmean(inside):.3f}"])
    print(f"{fields.sizes['station']} stations\n")
    print(markdown.table(["Means over", "Count", "Coverage"], rows))


if __name__ == "__main__":
    main()
