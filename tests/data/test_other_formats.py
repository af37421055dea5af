"""GeoTIFF, GRIB, Zarr and workbooks, each written by its own library."""

import datetime
import json
import shutil
import subprocess
import sys
from pathlib import Path

import eccodes
import iris_sample_data
import numpy as np
import openpyxl
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from rasterio import Affine

from fsbgl_pymc._data import limits, open_fields, open_places, read_fields, read_places
from fsbgl_pymc._types import FitWarning

VALUES = np.arange(24.0).reshape(2, 3, 4)
DEGREES = Affine(0.5, 0, 10, 0, -0.25, 50)
DATES = pd.to_datetime(["2020-01-31", "2020-02-01"])


def geotiff(path, values=VALUES, crs="EPSG:4326", transform=DEGREES, nodata=None, **bands):
    shape = dict(zip(("count", "height", "width"), values.shape, strict=True))
    place = {"crs": crs, "transform": transform, "nodata": nodata}
    with rasterio.open(path, "w", "GTiff", dtype=values.dtype, **shape, **place) as file:
        file.write(values)
        for name, entries in bands.items():
            setattr(file, name, entries)
    return path


def grib(path, messages=({"dataDate": 20200131}, {"dataDate": 20200201})):
    grid = {
        **{"Ni": 4, "Nj": 3, "iDirectionIncrementInDegrees": 0.5},
        **{"jDirectionIncrementInDegrees": 0.25, "shortName": "2t", "dataTime": 0},
        "longitudeOfFirstGridPointInDegrees": 10.25,
        "longitudeOfLastGridPointInDegrees": 11.75,
        "latitudeOfFirstGridPointInDegrees": 49.875,
        "latitudeOfLastGridPointInDegrees": 49.375,
    }
    with path.open("wb") as file:
        for k, keys in enumerate(messages):
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            for key, value in [*grid.items(), *keys.items()]:
                eccodes.codes_set(message, key, value)
            eccodes.codes_set_values(message, VALUES[k % 2].ravel())
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    return path


def store(path, version=2, **options):
    coords = {"time": DATES, "lat": [49.875, 49.625, 49.375], "lon": 10.25 + np.arange(4) / 2}
    array = xr.DataArray(VALUES, coords, name="tas")
    array.to_zarr(path, zarr_format=version, consolidated=False, **options)
    return path


def zipped(path, nested):
    folder = store(path.with_name("inner.zarr"))
    where = (folder.parent, folder.name) if nested else (folder,)
    return Path(shutil.make_archive(str(path), "zip", *where))


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


WRITERS = {
    "GeoTIFF": lambda path: geotiff(path, descriptions=["X2020.01.31", "X2020.02.01"]),
    "GRIB": grib,
    "Zarr": store,
    "Zarr 3": lambda path: store(path, 3),
    "Zarr in a group": lambda path: store(path, group="a/b"),
    "Zarr zipped": lambda path: zipped(path, False),
    "Zarr zipped with its folder": lambda path: zipped(path, True),
}


def assert_grid(array):
    assert_array_equal(array, VALUES)
    assert_array_equal(array.time, DATES)
    places = read_places(array)
    assert places.geometry.sphere
    assert places.points[[0, -1]].tolist() == [[10.25, 49.375], [11.75, 49.875]]
    assert read_fields(array).values[0, 0] == 8


@pytest.mark.parametrize("kind", WRITERS)
def test_each_format_gives_the_same_fields_and_leaves_no_file(kind, tmp_path):
    path = WRITERS[kind](tmp_path / "no suffix")
    before = sorted(tmp_path.rglob("*"))
    assert_grid(open_fields(path))
    assert read_places(open_places(path)).index.shape == (3, 4)
    assert np.isnan(open_fields(path, missing=5)[0, 1, 1])
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.parametrize("kind", WRITERS)
def test_the_size_limit_applies_to_each_format(kind, tmp_path, monkeypatch):
    path = WRITERS[kind](tmp_path / "a")
    monkeypatch.setattr(limits, "MAX_VALUES", 25)
    with pytest.raises(MemoryError, match="the limit is 25"):
        open_fields(path)


@pytest.mark.parametrize(
    ("kind", "module"),
    [("GeoTIFF", "rioxarray"), ("GRIB", "cfgrib"), ("Zarr", "zarr"), ("xlsx", "openpyxl")],
)
def test_without_the_extra_the_error_names_it_and_the_format(kind, module, tmp_path, monkeypatch):
    path = WRITERS.get(kind, lambda path: workbook(path, a=LONG))(tmp_path / "a")
    monkeypatch.setitem(sys.modules, module, None)
    for read in (open_fields, open_places):
        with pytest.raises(ImportError, match=rf"{kind} format.*fsbgl-pymc\[formats\]"):
            read(path)


@pytest.mark.parametrize("name", ["a.tif", "a.grib", "a.zarr.zip"])
def test_a_truncated_file_is_refused(name, tmp_path):
    write = {"a.tif": geotiff, "a.grib": grib, "a.zarr.zip": WRITERS["Zarr zipped"]}[name]
    (tmp_path / name).write_bytes(write(tmp_path / "whole").read_bytes()[:-60])
    with pytest.raises(ValueError, match="damaged, truncated"):
        open_fields(tmp_path / name)


@pytest.mark.parametrize("form", ["%Y-%m-%d", "v2.0.%Y.%m.%d", "%Y%m%dT0000", "A%Y%j.h18v04"])
def test_a_geotiff_for_each_date(form, tmp_path):
    paths = [
        geotiff(tmp_path / f"rain_{date:{form}}.tif", values[None])
        for date, values in zip(DATES, VALUES, strict=True)
    ]
    assert_grid(open_fields(paths[::-1]))
    assert open_fields(paths[0]).dims == ("lat", "lon")


def test_undated_geotiffs_are_joined_in_order(tmp_path):
    single = [geotiff(tmp_path / f"{name}.tif", VALUES[:1]) for name in "ab"]
    assert open_fields(single).sizes == {"file": 2, "lat": 3, "lon": 4}
    assert open_fields([geotiff(tmp_path / "c.tif"), single[0]]).band.values.tolist() == [1, 2, 3]
    utm = [geotiff(tmp_path / f"{zone}.tif", crs=f"EPSG:326{zone}") for zone in (32, 33)]
    with pytest.raises(ValueError, match="coordinate systems"):
        open_fields(utm)


def test_a_projected_geotiff_is_unpacked_and_keeps_its_system(tmp_path):
    options = {"nodata": 3, "scales": [0.1, 0.1], "offsets": [273, 273], "units": ["K", "K"]}
    transform = Affine(1000, 0, 4e5, 0, -1000, 5e6)
    path = geotiff(tmp_path / "a.tif", VALUES.astype("i2"), "EPSG:32633", transform, **options)
    array = open_fields(path, missing=7)
    assert_allclose(array, np.where(np.isin(VALUES, [3, 7]), np.nan, 273 + VALUES / 10), 1e-6)
    assert (array.units, array.x[0], array.y[0], array.x.units) == ("K", 400_500, 4_999_500, "m")
    assert read_places(array).crs.to_epsg() == read_places(open_places(path)).crs.to_epsg() == 32633


def test_bands_that_name_different_variables_are_not_pooled(tmp_path):
    options = {"descriptions": ["tmin", "rain"], "scales": [1, 2], "units": ["K", "mm"]}
    path = geotiff(tmp_path / "a.tif", **options)
    with pytest.raises(ValueError, match="'tmin', 'rain'"):
        open_fields(path)
    assert_array_equal(rain := open_fields(path, "rain"), 2 * VALUES[1])
    assert rain.units == "mm"
    assert len(read_places(open_places(path))) == 12
    assert open_fields(geotiff(path, descriptions=["run 1", "run 2"])).shape == (2, 3, 4)


def test_a_turned_geotiff_has_the_centres_that_gdal_gives(tmp_path):
    transform = Affine(80, 60, 4e5, 60, -80, 5e6)
    array = open_fields(geotiff(tmp_path / "a.tif", crs="EPSG:32633", transform=transform))
    assert (array.x[2, 1], array.y[2, 1]) == rasterio.transform.xy(transform, 2, 1)


def test_a_tiff_without_a_system_is_a_plane_with_a_warning(tmp_path):
    with pytest.warns(FitWarning, match="no coordinate system"):
        assert open_fields(geotiff(tmp_path / "a.tif", crs=None)).dims == ("band", "y", "x")


def test_a_grib_file_for_each_date(tmp_path):
    paths = [grib(tmp_path / f"{day}.grb", [{"dataDate": day}]) for day in (20200201, 20200131)]
    assert_array_equal(open_fields(paths).time, DATES)


def test_a_grib_file_of_several_variables_and_levels(tmp_path):
    aloft = {"typeOfLevel": "isobaricInhPa", "level": 500, "shortName": "t"}
    high = {"typeOfLevel": "heightAboveGround", "level": 80, "shortName": "t"}
    path = grib(tmp_path / "a.grib2", [{}, aloft, high])
    with pytest.raises(ValueError, match="'isobaricInhPa/t'"):
        open_fields(path)
    assert_array_equal(open_fields(path, "t2m"), VALUES[0])
    assert_array_equal(open_fields(path, "isobaricInhPa/t"), VALUES[1])
    assert len(read_places(open_places(path))) == 12


@pytest.mark.slow
def test_a_projected_grib_file_and_then_pyproj_in_a_new_process():
    """ecCodes brings its own copy of PROJ, which once crashed the process."""
    path = Path(iris_sample_data.path) / "polar_stereo.grib2"
    script = (
        "import sys, fsbgl_pymc as fs; print(fs.open_fields(sys.argv[1]).latitude.ndim);"
        "import rasterio, pyproj; print(pyproj.CRS(4326).name)"
    )
    root = Path(__file__).parents[2]
    output = subprocess.check_output([sys.executable, "-c", script, path], cwd=root, text=True)
    assert output == "2\nWGS 84\n"


@pytest.mark.parametrize(
    ("array", "change", "error", "message"),
    [
        ("tas", {"filters": [{"id": "pickle"}]}, ValueError, "pickle"),
        ("time", {"shape": [10**11]}, MemoryError, "set of axes"),
    ],
)
def test_a_store_is_checked_before_it_is_opened(tmp_path, array, change, error, message):
    metadata = store(tmp_path / "a.zarr") / array / ".zarray"
    metadata.write_text(json.dumps(json.loads(metadata.read_text()) | change))
    with pytest.raises(error, match=message):
        open_fields(tmp_path / "a.zarr")


LONG = [
    ["Air temperature"],
    [],
    ["station", "lon", "lat", "date", "temp"],
    ["007", 8.55, 47.378, datetime.date(2020, 1, 31), 1.234],
    [12, 6, 46.25, datetime.datetime(2020, 1, 31), "#N/A"],
    ["007", 8.55, 47.378, datetime.date(2020, 2, 1), "2,5"],
]


def test_a_workbook_reads_as_its_cells_show(tmp_path):
    book = openpyxl.load_workbook(path := workbook(tmp_path / "a.xlsx", notes=[["By"]], a=LONG))
    book["a"]["A5"].number_format = "000"
    book.save(path)
    with pytest.raises(ValueError, match="decimal mark"):
        open_fields(path)
    array = open_fields(path, decimal=",")
    assert_array_equal(array, [[1.234, np.nan], [2.5, np.nan]])
    assert_array_equal(array.date, DATES)
    assert array.station.values.tolist() == ["007", "012"]
    assert_array_equal(open_places(path).lat, [47.378, 46.25])


def test_a_workbook_may_have_a_sheet_of_stations(tmp_path):
    sites = [["id", "lon", "lat", "height"], ["a", 8, 47, 400], ["b", 6, 46, 500]]
    data = [["date", "a", "b"], [DATES[0], 1, 2], [DATES[1], 3, None]]
    path = workbook(tmp_path / "a.xlsx", sites=sites, data=data)
    with pytest.raises(ValueError, match=r"'sites', 'data'.*sheet="):
        open_fields(path)
    assert_array_equal(open_fields(path, stations=path), [[1, 2], [3, np.nan]])
    assert_array_equal(open_fields(path, sheet="sites"), [400, 500])


def test_a_workbook_is_measured_unpacked(tmp_path, monkeypatch):
    path = workbook(tmp_path / "a.xlsx", a=LONG * 50)
    monkeypatch.setattr(limits, "MAX_TEXT_BYTES", 2 * path.stat().st_size)
    with pytest.raises(MemoryError, match="the limit for a workbook"):
        open_fields(path)
