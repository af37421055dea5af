"""Downscale hourly ERA5 temperature over Britain and Ireland, from points and from cell averages.

The data are from ECMWF's ERA5 reanalysis (Hersbach et al., 2020), and contain modified Copernicus
Climate Change Service information. Download era5-2mt-2019-03-uk.grib from
https://github.com/pydata/xarray-data.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from . import datasets, downscaling

SOURCE = "era5-2mt-2019-03-uk.grib in https://github.com/pydata/xarray-data"
TRAINING_HOURS, FACTOR = 576, 4


def read(path: str | Path) -> xr.DataArray:
    """The 744 hours of March 2019 at a quarter of a degree: the first 32 rows and 48 columns."""
    file = xr.load_dataset(datasets.existing(path, SOURCE), engine="cfgrib", indexpath="")
    fields = file["t2m"][:, :32, :48].reset_coords(drop=True).astype(float)
    fields.attrs = {"long_name": "2 m temperature", "units": "K"}
    return fields.rename(latitude="lat", longitude="lon")


def tasks(fields: xr.DataArray) -> dict[str, datasets.Split]:
    """The first 576 hours train, and the rest are given on a grid four times as coarse.

    "thinned" gives every fourth row and column and scores the other cells. "averaged" gives the
    area means of 4 x 4 cells and scores them all.
    """
    train, test = fields[:TRAINING_HOURS], fields[TRAINING_HOURS:]
    coarse, hidden = np.s_[:, ::FACTOR, ::FACTOR], test.copy()
    hidden[coarse] = np.nan
    return {
        "thinned": datasets.Split(train, test[coarse], hidden, train[coarse]),
        "averaged": datasets.Split(train, area_means(test), test, area_means(train), averaged=True),
    }


def area_means(fields: xr.DataArray) -> xr.DataArray:
    area = np.cos(np.radians(fields["lat"])).rename("area")
    totals = (fields * area).coarsen(lat=FACTOR, lon=FACTOR).mean()
    means = totals / area.coarsen(lat=FACTOR).mean()
    return means.rename(fields.name).drop_attrs(deep=False).assign_attrs(fields.attrs)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = downscaling.parser(__doc__, downscaling.KRIGING_AND_DEFAULTS)
    parser.add_argument("path", help=f"your copy of {SOURCE}")
    chosen = parser.parse_args(arguments)
    try:
        fields = read(chosen.path)
    except FileNotFoundError as error:
        parser.error(str(error))
    downscaling.study(
        tasks(fields), downscaling.RIDGE, downscaling.KRIGING_AND_DEFAULTS, chosen.rows
    )


if __name__ == "__main__":
    main()
