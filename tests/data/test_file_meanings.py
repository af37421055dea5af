"""Files that the libraries behind the readers would misread in silence."""

import datetime
import warnings
from argparse import Namespace

import numpy as np
import openpyxl
import pandas as pd
import pyproj
import pytest
import rasterio
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import fsbgl_pymc as fs
from fsbgl_pymc._command.predictors import predictors
from fsbgl_pymc._data import read_places
from fsbgl_pymc._data.matching import match_places
from fsbgl_pymc._data.pairing import Series, pair
from fsbgl_pymc._data.times import labels
from fsbgl_pymc._data.units import factor
from fsbgl_pymc._maps.cells import area_weights

eccodes = pytest.importorskip("eccodes")  # After pyproj, as ecCodes has a PROJ of its own.
RAIN = {"productDefinitionTemplateNumber": 8, "paramId": 228228, "stepType": "accum"}


def grib(path, *messages, sample="regular_ll_sfc_grib2"):
    """Each message is its keys and its six values, on two rows from 21 N and three columns."""
    grid = {"Ni": 3, "Nj": 2, "dataDate": 20210601, "dataTime": 0, "bitsPerValue": 24}
    if sample.startswith("regular"):
        grid |= {f"{axis}DirectionIncrementInDegrees": 1.0 for axis in "ij"} | columns(7, 9)
        grid |= {"latitudeOfFirstGridPointInDegrees": 21.0}
        grid |= {"latitudeOfLastGridPointInDegrees": 20.0}
    with path.open("wb") as file:
        for keys, values in messages:
            message = eccodes.codes_grib_new_from_samples(sample)
            for key, value in (grid | keys).items():
                eccodes.codes_set(message, key, value)
            eccodes.codes_set_values(message, np.asarray(values, float).ravel())
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    return path


def columns(first, last):
    ends = {"First": first, "Last": last}
    return {f"longitudeOf{end}GridPointInDegrees": float(x % 360) for end, x in ends.items()}


@pytest.mark.parametrize("edition", [1, 2])
@pytest.mark.parametrize("lon", [[7, 8, 9], [9, 8, 7], [-1, 0, 1], [1, 0, -1]])
@pytest.mark.parametrize("by_column", [0, 1])
def test_grib_values_lie_at_their_places_in_any_scanning_order(edition, lon, by_column, tmp_path):
    truth = 1000 * np.array([[21], [20]]) + np.mod(lon, 360)
    keys = columns(lon[0], lon[-1]) | {"iScansNegatively": int(lon[0] > lon[1])}
    message = keys | {"jPointsAreConsecutive": by_column}, truth.T if by_column else truth
    field = fs.open_fields(grib(tmp_path / "a", message, sample=f"regular_ll_sfc_grib{edition}"))
    assert_allclose(field, 1000 * field.latitude + field.longitude % 360, atol=0.01)


def test_a_projected_grib_that_is_scanned_southwards_is_refused(tmp_path):
    north, south = (
        grib(
            tmp_path / f"{j}",
            ({"jScansPositively": j}, range(6)),
            sample="polar_stereographic_sfc_grib2",
        )
        for j in (1, 0)
    )
    assert fs.open_fields(north).shape == (2, 3)
    with pytest.raises(ValueError, match="scanning order"):
        fs.open_fields(south)


def test_grib_messages_that_would_be_merged_are_refused_for_their_variable_alone(tmp_path):
    sums = [(RAIN | {"stepRange": f"{k}-6"}, np.arange(6) + k) for k in (0, 3)]
    warmth = {"shortName": "2t"}, range(6)
    path = grib(tmp_path / "a", *sums, warmth, warmth)
    with pytest.raises(ValueError, match=r"different fields for one time.*0-6, 3-6"):
        fs.open_fields(path, "tp")
    assert_array_equal(fs.open_fields(path, "t2m").values.ravel(), range(6))
    moved = columns(30, 32) | {"dataDate": 20210602}, range(6)
    with pytest.raises(ValueError, match="different grids"):
        fs.open_fields(grib(tmp_path / "b", ({}, range(6)), moved))


def test_grib_sums_are_dated_by_their_periods(tmp_path):
    growing = [(RAIN | {"stepRange": f"0-{end}"}, range(6)) for end in (6, 12)]
    with pytest.warns(fs.FitWarning, match="periods of 6 to 12 hours"):
        fs.open_fields(grib(tmp_path / "a", *growing))
    days = [(RAIN | {"stepRange": "24-48", "dataDate": 20210601 + k}, range(6)) for k in (0, 1)]
    daily = fs.open_fields(grib(tmp_path / "b", *days))
    assert list(labels("time", daily.coords.variables).day) == [2, 3]
    assert "headers" not in daily.encoding


def test_a_reduced_grid_is_weighed_by_area_and_stations_are_not():
    rows = {lat: max(8, round(120 * np.cos(np.radians(lat)))) for lat in range(-88, 90, 4)}
    points = np.array([(360 * k / n, lat) for lat, n in rows.items() for k in range(n)])
    places = read_places({"lon": points[:, 0], "lat": points[:, 1]})
    polar = np.abs(places.points[:, 1]) > 84
    assert area_weights(places)[polar].sum() == pytest.approx(1 - np.sin(np.radians(86)))
    lon, lat = np.random.default_rng(0).integers(0, 9, (2, 40))
    assert_allclose(area_weights(read_places({"lon": lon, "lat": lat})), 1 / 40)


def store(path, values, version=2, **options):
    group = zarr.open_group(path, mode="w", zarr_format=version)
    for name, data in {"lon": np.arange(3.0), "lat": np.arange(2.0), "v": values}.items():
        dims = ["time", "lat", "lon"] if name == "v" else [name]
        named = (
            {"dimension_names": dims}
            if version == 3
            else {"attributes": {"_ARRAY_DIMENSIONS": dims}}
        )
        group.create_array(name, data=data, **named, **options)
    return path


def test_zarrs_default_fill_is_a_gap_only_if_the_zeros_look_like_gaps(tmp_path):
    showers = (np.arange(24.0) % 5).reshape(4, 2, 3)
    with pytest.warns(fs.FitWarning, match="5 zeros were read as values"):
        fields = fs.open_fields(store(tmp_path / "a", showers))
    assert_array_equal(fields, showers)
    assert fields.lon.values.tolist() == [0, 1, 2]
    clouded, masked = np.where(showers > 0, showers + 280, 0), (showers + 1) * [0, 1, 1]
    for values in (clouded, masked):
        with pytest.warns(fs.FitWarning, match="were read as missing"):
            assert_array_equal(fs.open_fields(store(tmp_path / "b", values)).isnull(), values == 0)
    with warnings.catch_warnings(action="error", category=fs.FitWarning):
        assert_array_equal(fs.open_fields(store(tmp_path / "c", clouded, 3)), clouded)
        assert fs.open_fields(store(tmp_path / "d", showers, fill_value=4)).isnull().sum() == 4


def workbook(path, date, value, epoch=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for row in (["id", "lon", "lat", "date", "v"], ["A", 1, 2, date, 5], ["B", 3, 4, date, value]):
        book.active.append(row)
    book.save(path)
    return path


def test_a_workbooks_day_numbers_count_from_its_own_epoch(tmp_path):
    old = workbook(tmp_path / "old.xlsx", 42_369, 6, CALENDAR_MAC_1904)
    new = workbook(tmp_path / "new.xlsx", 43_831, 6)
    for path in (old, new):
        assert fs.open_fields(path, date_format="spreadsheet").date == np.datetime64("2020-01-01")
    with pytest.raises(ValueError, match="others from 1904"):
        fs.open_fields([old, new], date_format="spreadsheet")


def test_a_formula_without_a_result_is_named(tmp_path):
    path = workbook(tmp_path / "a.xlsx", datetime.datetime(2020, 1, 1), "=E2*2")
    with pytest.warns(fs.FitWarning, match="in E3, seem never to have been calculated"):
        assert fs.open_fields(path).isnull().sum() == 1


def geotiff(path, crs="EPSG:4326", corner=(0, 3), cell=1.0, bands=1):
    place = rasterio.Affine(cell, 0, corner[0] - cell / 2, 0, -cell, corner[1] + cell / 2)
    with rasterio.open(path, "w", "GTiff", 3, 3, bands, crs, place, "float64") as file:
        file.write(np.arange(9.0 * bands).reshape(bands, 3, 3))
    return path


@pytest.mark.parametrize(
    ("code", "lon", "lat", "cell"),
    [
        (4807, 4.0, 46.0, 0.02),
        (4802, -74.0, 5.0, 0.02),
        (24370, 72.0, 37.0, 50),
        (2263, -74, 41, 50),
    ],
)
def test_a_geotiff_in_any_unit_and_from_any_meridian_is_placed(code, lon, lat, cell, tmp_path):
    corner = pyproj.Transformer.from_crs(4326, code, always_xy=True).transform(lon, lat)
    grid = read_places(fs.open_fields(geotiff(tmp_path / "a.tif", f"EPSG:{code}", corner, cell)))
    point = match_places(grid, read_places({"lon": [lon], "lat": [lat]}), "it").points[0]
    assert_allclose(point, grid.points[grid.index[0, 0]], rtol=0, atol=cell / 4)


def test_undated_rasters_are_one_predictor_only_if_their_names_are_one_series(tmp_path):
    def shapes(*entries):
        args = Namespace(predictors=[str(x) for x in entries], missing=None, select=None)
        return [(array.name, len(array)) for array in predictors(args)]

    radar, sat1, sat2 = (geotiff(tmp_path / f"{x}.tif", bands=4) for x in ("radar", "s_1", "s_2"))
    assert shapes(sat1, radar, sat2) == [("value", 8), ("value", 4)]
    assert shapes(f"a={sat1}", f"b={sat2}") == [("a", 4), ("b", 4)]
    bands = fs.open_fields(radar)
    days = bands.rename(band="time").assign_coords(time=pd.date_range("2020-01-01", periods=4))
    for arrays in ((days, bands), (bands, days)):
        found, notes = pair([Series("it", x, x.dims[:1]) for x in arrays])
        assert [one.count for one in found] == [4, 4] and "paired by position" in notes[0]


@pytest.mark.parametrize(
    ("source", "target", "expected"),
    [
        ("10-2 m", "cm", 1),
        ("10+3 Pa", "hPa", 10),
        ("1.e-6", "ppm", 1),
        ("(cm/s)2", "m2 s-2", 1e-4),
        ("mm (3 h)-1", "mm/day", 8),
        ("N-m", "J", 1),
        ("nmile", "m", 1852),
        ("kcal", "J", 4186.8),
        ("pptv", "ppb", 1e-3),
        ("3-2", "1", None),
        ("ppt", "l", None),
        ("m.2", "m", None),
    ],
)
def test_units_are_read_as_udunits_reads_them_or_not_at_all(source, target, expected):
    assert factor(source, target) == (expected and pytest.approx(expected))
