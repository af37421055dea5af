"""Reconstruct monthly sea surface temperature anomalies of the tropical Pacific from a few cells.

The data are from NOAA's Climate Prediction Center, as published with Wikle, Zammit-Mangion and
Cressie (2019), Spatio-Temporal Statistics with R, in the R package STRbook (GPL). Download
SSTdata.rda, SSTlandmask.rda and SSTlonlat.rda from data/ in https://github.com/andrewzm/STRbook.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from . import datasets, downscaling

FILES = ("SSTdata", "SSTlandmask", "SSTlonlat")
SOURCE = "data/SST{data,landmask,lonlat}.rda in https://github.com/andrewzm/STRbook"
TRAINING_MONTHS, STEP = 324, 75
ABLATION: dict[str, downscaling.Options] = {
    "One variance a level, no learned scale": {"scale": None, "precision": "levels"},
    "Learned graph, no learned scale": {"scale": None},
}
"""These and stationary kriging differ in the large scale alone."""


def read(folder: str | Path) -> xr.DataArray:
    """399 months from January 1970, on a 2 degree grid of 30 x 84. Land is NaN."""
    import rdata

    values, land, places = (
        np.asarray(rdata.read_rda(datasets.existing(Path(folder, f"{name}.rda"), SOURCE))[name])
        for name in FILES
    )
    (lon, column), (lat, row) = (np.unique(axis, return_inverse=True) for axis in places.T)
    grid = np.full((values.shape[1], len(lat), len(lon)), np.nan)
    grid[:, row, column] = np.where(land == 1, np.nan, values).T
    fields = datasets.gridded(grid, lat, lon, "sst_anomaly", "sea surface temperature anomaly")
    months = xr.date_range("1970-01", periods=len(grid), freq="MS")
    return fields.rename(field="time").assign_coords(time=months)


def split(fields: xr.DataArray, stations: int | None = None) -> datasets.Split:
    """The first 324 months train. In the rest, some sea cells are given and the others scored.

    They are every 75th in storage order, or else so many `stations`, drawn at random.
    """
    sea = np.flatnonzero(fields[0].notnull())
    if stations is None:
        cells = sea[::STEP]
    elif 0 < stations < len(sea):
        cells = np.random.default_rng(0).choice(sea, stations, replace=False)
    else:
        raise ValueError(f"Give from 1 to {len(sea) - 1:,} stations, not {stations}.")
    shown = xr.zeros_like(fields.isel(time=0, drop=True), dtype=bool)
    shown.values.flat[cells] = True
    return datasets.Split.showing(fields[:TRAINING_MONTHS], fields[TRAINING_MONTHS:], shown)


def main(arguments: Sequence[str] | None = None) -> None:
    every = downscaling.KRIGING_AND_DEFAULTS | ABLATION
    parser = downscaling.parser(__doc__, every)
    parser.add_argument("folder", help=f"the folder with your copies of {SOURCE}")
    parser.add_argument(
        "--stations",
        type=int,
        metavar="COUNT",
        help="give so many random cells, not every 75th, and fit all four models, not two",
    )
    chosen = parser.parse_args(arguments)
    try:
        data = split(read(chosen.folder), chosen.stations)
    except (FileNotFoundError, ValueError) as error:
        parser.error(str(error))
    short = chosen.stations is None and chosen.rows is None
    models = downscaling.KRIGING_AND_DEFAULTS if short else every
    downscaling.study({"Pacific": data}, downscaling.RIDGE, models, chosen.rows)


if __name__ == "__main__":
    main()
