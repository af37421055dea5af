"""Three networks of stations, each with the fold in which a station is held out.

The Croatian and Catalan data, and their folds, are those of Sekulic, Kilibarda, Heuvelink, Nikolic
and Bajat (2020). The German PM10 data are from AirBase, as the R package gstat publishes them.
Download prcp_catalonia/temp_data or temp_croatia/temp_data from
https://github.com/AleksandarSekulic/RFSI, or data/DE_RB_2005.rda from
https://github.com/r-spatial/gstat.
"""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from . import datasets

RFSI = "stfdf*.rda and folds.rda from https://github.com/AleksandarSekulic/RFSI"
GSTAT = "data/DE_RB_2005.rda from https://github.com/r-spatial/gstat"
_METRES, _KM = {"units": "m"}, {"units": "km"}


def croatia(folder: str | Path) -> xr.DataArray:
    """Daily mean temperature in 2008, at 157 stations in UTM zone 33."""
    record = _read(Path(folder, "stfdf.rda"), RFSI)
    table = record.sp.data
    coords = _projected(record) | {
        "elevation": ("station", table["HRdem"].to_numpy(float), _METRES),
        "sea": ("station", table["HRdsea"].to_numpy(float), _KM),
        "fold": ("station", _folds(Path(folder, "folds.rda"), record, ["lon", "lat"])),
    }
    return _series(record, record.data["TEMP"], coords, "temperature", "degC")


def catalonia(folder: str | Path) -> xr.DataArray:
    """Daily rain from 2016 to 2018, at 87 stations."""
    record = _read(Path(folder, "stfdf_temp.rda"), RFSI)
    lon, lat = np.asarray(record.sp.coords).T
    coords = {
        "lon": ("station", lon, datasets.LON),
        "lat": ("station", lat, datasets.LAT),
        "elevation": ("station", record.sp.data["h"].to_numpy(float), _METRES),
        "fold": ("station", _folds(Path(folder, "folds.rda"), record, ["lon", "lat"])),
    }
    return _series(record, record.data["prcp"], coords, "rain", "mm")


def pm10(folder: str | Path) -> xr.DataArray:
    """Daily PM10 in 2005, at 69 rural stations. A station's fold is its position modulo 10."""
    record = _read(Path(folder, "DE_RB_2005.rda"), GSTAT)
    table, (station, day) = record.sp.data, np.asarray(record.index, int).T - 1
    values = np.full((len(record.endTime), len(table)), np.nan)
    values[day, station] = record.data["PM10"]
    coords = _projected(record) | {
        "elevation": ("station", table["station_altitude"].to_numpy(float), _METRES),
        "fold": ("station", np.arange(len(table)) % 10 + 1),
    }
    return _series(record, values, coords, "pm10", "ug m-3")


def _read(path: Path, source: str) -> Any:
    import rdata

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # rdata has no constructors for R's spatial classes
        (found,) = rdata.read_rda(
            datasets.existing(path, source), default_encoding="cp1250"
        ).values()
    return found


def _projected(record: Any) -> dict[str, tuple]:
    x, y = np.asarray(record.sp.coords).T
    return {"x": ("station", x, _METRES), "y": ("station", y, _METRES)}


def _folds(path: Path, record: Any, columns: list[str]) -> np.ndarray:
    """The authors' table lists the stations in another order, so they are matched by position."""
    table = _read(path, RFSI)["data"]
    apart = np.asarray(record.sp.coords)[:, None] - table[columns].to_numpy(float)
    labels = table["fold"].to_numpy()[np.linalg.norm(apart, axis=2).argmin(axis=1)]
    return np.array([int(label.removeprefix("fold")) for label in labels])


def _series(record: Any, values: ArrayLike, coords: dict, name: str, units: str) -> xr.DataArray:
    days = pd.to_datetime(np.asarray(record.endTime), unit="s").round("D") - pd.Timedelta(days=1)
    matrix = np.asarray(values, float).reshape(len(days), -1)
    return xr.DataArray(
        matrix, coords | {"time": days}, ("time", "station"), name, {"units": units}
    )
