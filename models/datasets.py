"""Real data for the studies, each split into training fields, given values and values to score.

GloSea4 and North America come with the package `iris-sample-data`. The others are read from files
that you download. The stations and the Pacific need the package `rdata`, and ERA5 needs `cfgrib`.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import xarray as xr
from scipy.interpolate import make_interp_spline
from scipy.io import loadmat

LAT = {"standard_name": "latitude", "units": "degrees_north"}
LON = {"standard_name": "longitude", "units": "degrees_east"}
THERMOSPHERE_SOURCE = "data/testdata.mat in https://github.com/mfleduc/FullScaleBGL"
STATIONS_SOURCE = "tmin.RData in https://github.com/mlkrock/BasisGraphicalLasso"


@dataclass(frozen=True)
class Split:
    """Fit to `train`, condition on `given`, and score against `truth`, which is NaN if unscored."""

    train: xr.DataArray
    given: xr.DataArray
    truth: xr.DataArray
    train_given: xr.DataArray | None = None
    """What `given` would hold of the training fields, for a regression to learn from."""
    averaged: bool = False
    """Whether the given values are averages over cells."""

    @classmethod
    def showing(cls, train: xr.DataArray, test: xr.DataArray, shown: xr.DataArray) -> "Split":
        """The test fields are given where the mask `shown` is true, and scored elsewhere."""
        return cls(train, test.where(shown), test.where(~shown), train.where(shown))


def glosea(trained_on: Literal["coarse", "fine"] = "coarse") -> Split:
    """Surface temperature anomalies of a seasonal ensemble, to downscale by a factor of two.

    Six months of the first 10 members train, on the coarse or the fine grid, and those of the last
    3 test. The fine grid is 145 x 192, and the coarse one its every second row and column. All
    other cells outside the pole rows are scored.

    The data are from the Met Office's GloSea4 system, under the Open Government Licence.
    """
    if trained_on not in ("coarse", "fine"):
        raise ValueError(f"`trained_on` is 'coarse' or 'fine', not {trained_on!r}.")
    train, test = _glosea_anomalies()
    truth = _without_coarse_cells(test)
    truth[:, [0, -1]] = np.nan
    return Split(_thin(train) if trained_on == "coarse" else train, _thin(test), truth)


def glosea_fine_test() -> xr.DataArray:
    """The 18 test fields of `glosea`, whole, on the fine grid."""
    return _glosea_anomalies()[1]


def thermosphere(path: str | Path) -> Split:
    """Temperature in the thermosphere on an 8 degree grid, with half the test cells hidden.

    The first 32 fields train. In the last 9, the cells whose row and column indices have an even
    sum are given and the rest are scored. The pole row is dropped first. No mean is removed: that
    is left to the model.

    The data are output of NCAR's WACCM-X, published by the authors of the full-scale basis
    graphical lasso as data/testdata.mat in https://github.com/mfleduc/FullScaleBGL.
    """
    train, test = _thermosphere_fields(path)
    even = xr.DataArray(np.indices(test.shape[1:]).sum(axis=0) % 2 == 0, dims=("lat", "lon"))
    return Split.showing(train, test, even)


def thermosphere_test(path: str | Path) -> xr.DataArray:
    """The 9 test fields of `thermosphere`, whole."""
    return _thermosphere_fields(path)[1]


def stations(path: str | Path) -> Split:
    """Residuals of daily minimum temperature at 4,577 stations, with every tenth held out.

    The other stations' first 120 days train and their last 30 are given. `truth` has the held-out
    stations alone, on those 30 days.

    The data are tmin.RData in the R package of Krock, Kleiber and Becker,
    https://github.com/mlkrock/BasisGraphicalLasso (MIT licence, copyright 2020 Mitchell Krock).
    """
    import rdata

    tmin = rdata.read_rda(existing(path, STATIONS_SOURCE))["tmin"]
    values, (lon, lat) = np.asarray(tmin["data"]).T, np.asarray(tmin["lon.lat"]).T
    fields = xr.DataArray(
        values,
        dims=("day", "station"),
        coords={
            "day": np.arange(len(values)),
            "station": np.arange(len(lon)),
            "lon": ("station", lon, LON),
            "lat": ("station", lat, LAT),
        },
        name="minimum_temperature",
        attrs={"long_name": "daily minimum temperature residual", "units": "degC"},
    )
    held_out = np.arange(len(lon)) % 10 == 0
    return Split(fields[:120, ~held_out], fields[120:, ~held_out], fields[120:, held_out])


def north_america() -> Split:
    """Annual mean air temperature over North America, as it comes: with its mean and its trend.

    The years 1860 to 2059 train and 2060 to 2099 are given, on every second row and column of the
    37 x 49 grid. The other cells of the later years are scored.

    The data are a Met Office projection for the A1B scenario, under the Open Government Licence.
    """
    fields = a1b()
    train, test = fields[:200], fields[200:]
    return Split(_thin(train), _thin(test), _without_coarse_cells(test))


def a1b() -> xr.DataArray:
    """All 240 fields of `north_america`, whole."""
    return xr.load_dataset(_sample_data() / "A1B_north_america.nc")["air_temperature"]


def bilinear(given: xr.DataArray, at: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """Interpolate complete fields on a latitude-longitude grid to the grid of `at`.

    Longitude is periodic if `given` goes round the globe. Cells outside its grid are NaN.
    """
    (lat, lon), (new_lat, new_lon) = _axes(given), _axes(at)
    given = given.sortby(lat).transpose(..., lat, lon)
    if given.isnull().any():
        raise ValueError("Bilinear interpolation needs a complete grid, but `given` has NaN.")
    east = np.unwrap(given[lon].values.astype(float), period=360)
    values, east = given.values[..., np.argsort(east)], np.sort(east)
    if 0 < east[0] + 360 - east[-1] < 1.5 * np.diff(east).max():
        values, east = np.concatenate([values, values[..., :1]], -1), np.append(east, east[0] + 360)
    targets = east[0] + (at[new_lon].values - east[0]) % 360
    values = make_interp_spline(east, values, k=1, axis=-1)(targets, extrapolate=False)
    along_lat = make_interp_spline(given[lat].values, values, k=1, axis=-2, check_finite=False)
    replicates = given.isel({lat: 0, lon: 0}, drop=True)
    return xr.DataArray(
        along_lat(at[new_lat].values, extrapolate=False),
        dims=(*replicates.dims, new_lat, new_lon),
        coords={**replicates.coords, new_lat: at[new_lat].variable, new_lon: at[new_lon].variable},
        name=given.name,
        attrs=given.attrs,
    )


def plain(values: np.ndarray) -> np.ndarray:
    """With an ordinary NaN for R's NA, a signalling one that makes NumPy warn."""
    return np.where(np.isnan(values), np.nan, values)


def matrix(fields: xr.DataArray) -> np.ndarray:
    """Fields on (time, lat, lon) as (times, cells that are never NaN)."""
    return fields.stack(cell=("lat", "lon")).dropna("cell").values


def nearest(grid: xr.DataArray, stations: xr.DataArray) -> xr.DataArray:
    """The series of the nearest cell with data to each station, as (time, station)."""
    cells = grid.stack(cell=("lat", "lon")).dropna("cell", how="all")
    values = cells.values[:, degrees_apart(stations, cells).argmin(axis=1)]
    return xr.DataArray(values, {"time": grid["time"]}, ("time", "station"), grid.name, grid.attrs)


def degrees_apart(first: xr.DataArray, second: xr.DataArray) -> np.ndarray:
    """Great-circle distances between two lists of places, by the haversine formula."""
    lon, lat = (np.radians(first[name].values)[:, None] for name in ("lon", "lat"))
    to_lon, to_lat = (np.radians(second[name].values) for name in ("lon", "lat"))
    across = np.cos(lat) * np.cos(to_lat) * np.sin((lon - to_lon) / 2) ** 2
    return np.degrees(2 * np.arcsin(np.sqrt(np.sin((lat - to_lat) / 2) ** 2 + across)))


def _axes(grid: xr.DataArray | xr.Dataset) -> tuple[str, str]:
    for names in (("lat", "lon"), ("latitude", "longitude")):
        if set(names) <= set(grid.dims):
            return names
    raise ValueError(
        f"Bilinear interpolation needs dimensions lat and lon, not {tuple(grid.dims)}."
    )


def _thin(fields: xr.DataArray) -> xr.DataArray:
    return fields[:, ::2, ::2].copy()


def _without_coarse_cells(fields: xr.DataArray) -> xr.DataArray:
    hidden = fields.copy()
    hidden[:, ::2, ::2] = np.nan
    return hidden


def gridded(
    values: np.ndarray, lat: np.ndarray, lon: np.ndarray, name: str, long_name: str
) -> xr.DataArray:
    return xr.DataArray(
        np.ascontiguousarray(values, dtype=float),
        dims=("field", "lat", "lon"),
        coords={
            "field": np.arange(len(values)),
            "lat": ("lat", lat.astype(float), LAT),
            "lon": ("lon", lon.astype(float), LON),
        },
        name=name,
        attrs={"long_name": long_name, "units": "K"},
    )


def existing(path: str | Path, source: str) -> Path:
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {path}. Download {source} and give its path.")
    return Path(path)


def _sample_data() -> Path:
    try:
        import iris_sample_data
    except ImportError as error:
        raise ImportError("These data need a package: pip install iris-sample-data") from error
    return Path(iris_sample_data.path)


def _thermosphere_fields(path: str | Path) -> tuple[xr.DataArray, xr.DataArray]:
    file = loadmat(existing(path, THERMOSPHERE_SOURCE))
    if not {"data", "lat", "lon"} <= file.keys():
        raise ValueError(f"{path} lacks data, lat or lon. The sample is {THERMOSPHERE_SOURCE}.")
    values, lat, lon = file["data"].transpose(0, 2, 1), file["lat"].ravel(), file["lon"].ravel()
    fields = gridded(values, lat, lon, "temperature", "thermospheric temperature")
    fields = fields[:, np.abs(lat) < 90]
    return fields[:32], fields[32:]


def _glosea_anomalies() -> tuple[xr.DataArray, xr.DataArray]:
    """Training and test departures from the training members' mean for each month.

    A member inside a mean of m has (m - 1) / m of its variance left, and one outside it has
    (m + 1) / m. Both are scaled back to one member's variance.
    """
    files = [_read_pp(path) for path in sorted((_sample_data() / "GloSea4").glob("ensemble_*.pp"))]
    members, (_, lat, lon), m = np.array([file[0] for file in files]), files[0], 10
    anomalies = members - members[:m].mean(axis=0)
    anomalies[:m] *= np.sqrt(m / (m - 1))
    anomalies[m:] /= np.sqrt((m + 1) / m)
    values = anomalies.reshape(-1, len(lat), len(lon))
    fields = gridded(values, lat, lon, "surface_temperature", "surface temperature anomaly")
    months = members.shape[1]
    return fields[: m * months], fields[m * months :]


def _read_pp(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The (field, lat, lon) values, latitudes and longitudes in an unpacked Met Office PP file.

    A field is two Fortran records of big-endian words, each between two words that hold its
    length: a header of 45 integers and 19 reals, and then the values.
    """
    words = np.fromfile(path, dtype=">i4")
    length, rows, columns, packing = words[[15, 18, 19, 21]].tolist()
    if words[0] != 256 or packing != 0 or length != rows * columns or len(words) % (length + 68):
        raise ValueError(f"{path} is not a PP file of unpacked fields on one grid.")
    records = words.view(">f4").reshape(-1, length + 68).astype(float)
    lat_zero, lat_step, lon_zero, lon_step = records[0, 59:63]
    lat = lat_zero + lat_step * np.arange(1, rows + 1)
    lon = lon_zero + lon_step * np.arange(1, columns + 1)
    return records[:, 67:-1].reshape(-1, rows, columns), lat, lon
