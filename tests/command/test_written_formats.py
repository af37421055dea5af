"""What the command writes, as GDAL and xarray read it."""

import os
from argparse import Namespace
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import fsbgl_pymc as fs
from fsbgl_pymc._command import main, outputs
from fsbgl_pymc._command.targets import regular_grid
from fsbgl_pymc._data import read_places

HEIGHT = 35_786_023.0
GEOSTATIONARY = f"+proj=geos +h={HEIGHT} +lon_0=-75 +sweep=x +ellps=GRS80"
GRIDS = {  # The system, the first centre, the step, the axes' unit, and the system's units in it.
    "degrees": ("EPSG:4269", (-100, 40), 0.5, None, 1),
    "metres": ("EPSG:32633", (4e5, 5e6), 1000, "m", 1),
    "kilometres": ("EPSG:32633", (400, 5000), 1, "km", 1000),
    "radians": (GEOSTATIONARY, (-0.02, 0.08), 1e-4, "rad", HEIGHT),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def result(grid="metres", shape=(2, 3, 4)):
    crs, (west, south), step, unit, _ = GRIDS[grid]
    across, up = ("x", "y") if unit else ("lon", "lat")
    attrs = {"units": unit} if unit else {}
    coords = {
        "time": pd.date_range("2001-01-31", periods=shape[0]),
        up: (up, south + step * np.arange(shape[1]), attrs),
        across: (across, west + step * np.arange(shape[2]), attrs),
        "crs": ((), 0, pyproj.CRS(crs).to_cf()),
    }
    values = np.random.default_rng(0).normal(size=shape).cumsum(axis=2)
    return xr.Dataset({"mean": (("time", up, across), values, {"units": "K"})}, coords)


def assert_placed(source, grid, dataset):
    """The value that GDAL finds at a cell's true longitude and latitude is that cell's."""
    crs, (west, south), step, _, factor = GRIDS[grid]
    point = (west + 3 * step) * factor, (south + 2 * step) * factor
    with rasterio.open(source) as file:
        transformer = pyproj.Transformer.from_crs(crs, file.crs.to_wkt(), always_xy=True)
        column, row = np.reshape(~file.transform, (3, 3))[:2] @ [*transformer.transform(*point), 1]
        assert_allclose([column % 1, row % 1], 0.5, atol=0.01)
        assert file.read(2)[int(row), int(column)] == dataset["mean"].values[1, 2, 3]


@pytest.mark.parametrize("name", ["out.tif", "out.nc"])
@pytest.mark.parametrize("grid", GRIDS)
def test_gdal_places_the_output(grid, name):
    outputs.write(result(grid), Path(name))
    assert_placed(name, grid, result(grid))
    assert os.listdir() == [name]


@pytest.mark.parametrize("name", ["out.tif", "out.nc"])
def test_gdal_places_a_grid_whose_dimensions_come_in_another_order(name):
    outputs.write(result().transpose("x", "time", "y"), Path(name))
    assert_placed(name, "metres", result())


@pytest.mark.parametrize("name", ["out.tif", "out.nc", "out.zarr", "out.zarr.zip"])
def test_an_output_can_be_read_again(name):
    dataset = result()
    dataset["sd"] = dataset["mean"] ** 2
    outputs.write(dataset, Path(name))
    array = fs.open_fields(name, "sd").sortby("y")
    xr.testing.assert_allclose(array.reset_coords(drop=True), dataset.sd.drop_vars("crs"))
    assert (read_places(array).crs.to_epsg(), os.listdir()) == (32633, [name])


def test_gdal_places_a_zarr_store():
    outputs.write(result(), Path("out.zarr"))
    with rasterio.open('ZARR:"out.zarr":/mean:1') as file:
        assert file.crs.to_epsg() == 32633
        assert next(file.sample([(403_000, 5_002_000)])) == result()["mean"].values[1, 2, 3]


@pytest.mark.parametrize(
    ("lon", "west"), [([0, 90, 180, 270], -225), ([170, 175, -180, -175], 167.5)]
)
def test_a_geotiff_has_no_seam(lon, west):
    dataset = result("degrees").drop_vars("crs").assign_coords(lon=lon)
    outputs.write(dataset, Path("out.tif"))
    with rasterio.open("out.tif") as file:
        assert (file.crs.to_epsg(), file.bounds.left) == (4326, west)
        assert file.descriptions == ("mean 2001-01-31", "mean 2001-02-01")
        assert next(file.sample([(lon[1], 40)]))[0] == dataset["mean"].values[0, 0, 1]


def test_places_that_are_no_raster_are_refused_before_predicting():
    pole = {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    mapping = ((), 0, {"grid_mapping_name": "rotated_latitude_longitude", **pole})
    refusals = {
        "points": {"lon": [1, 2, 3], "lat": [1, 2, 3]},
        "evenly spaced": xr.Dataset(coords={"lat": [0, 1, 3], "lon": [0, 1]}),
        "coordinate system": xr.Dataset(coords={"rlat": [0, 1], "rlon": [0, 1], "pole": mapping}),
    }
    for message, places in refusals.items():
        with pytest.raises(ValueError, match=message):
            outputs.check_places(read_places(places), Path("out.tif"))


@pytest.mark.parametrize("grid", GRIDS)
def test_a_resolution_keeps_the_system_and_the_unit(grid):
    crs, first, step, unit, _ = GRIDS[grid]
    fine = regular_grid(read_places(result(grid)), step / 2, None)
    places = read_places(fine)
    assert places.crs.name == pyproj.CRS(crs).name and places.index.shape == (5, 7)
    assert_allclose(places.points[0], first)
    assert unit is None or fine.x.units == fine.y.units == unit


def test_a_zarr_store_is_replaced_whole_or_not_at_all(monkeypatch):
    outputs.write(result().rename(mean="old"), Path("out.zarr"))
    outputs.write(result(), Path("out.zarr"))

    def half_written(_, folder):
        (folder / ".zgroup").write_text("{")
        raise KeyboardInterrupt

    monkeypatch.setattr(outputs, "_write_zarr", half_written)
    with pytest.raises(KeyboardInterrupt):
        outputs.write(result("degrees"), Path("out.zarr"))
    assert os.listdir() == ["out.zarr"]
    assert_array_equal(fs.open_fields("out.zarr"), result()["mean"])


def test_only_a_store_that_is_no_input_is_overwritten():
    Path("work.zarr").mkdir()
    Path("work.zarr/thesis.tex").write_text("")
    outputs.write(result(), Path("in.zarr"))
    args = {"command": "predict", "overwrite": True, "given": ["in.zarr"]}
    args |= {"predictors": None, "terrain": None}
    refusals = {"work.zarr": "no Zarr store", "in.zarr": "an input", "in.zarr/a.nc": "an input"}
    for output, message in refusals.items():
        with pytest.raises((ValueError, FileExistsError), match=message):
            outputs.checked_output(Namespace(output=output, **args))


QUICK = "--basis none --mean 0 --scale none --cov wendland --fix support=4000 --method map -q"


@pytest.mark.slow
def test_from_a_geotiff_to_a_geotiff():
    outputs.write(result(shape=(4, 7, 8)), Path("in.tif"))
    assert main(f"fit in.tif -o fit.nc {QUICK}".split()) == 0
    assert main(["predict", "fit.nc", "-o", "out.tif", "--quantiles", "0.9", "-q"]) == 0
    with rasterio.open("in.tif") as given, rasterio.open("out.tif") as written:
        assert (written.crs, written.transform) == (given.crs, given.transform)
        assert written.descriptions[-1] == "quantile_0.9 2001-02-03"
        assert_allclose(
            written.read([1, 2, 3, 4]), fs.load("fit.nc").predict(fs.open_places("in.tif"))["mean"]
        )


@pytest.mark.slow
@pytest.mark.parametrize("command", ["predict", "simulate --draws 1"])
def test_an_output_keeps_the_system_and_the_time_encoding(command):
    encoding = {"units": "hours since 1950-01-01", "calendar": "standard"}
    result(shape=(4, 7, 8)).to_netcdf("in.nc", encoding={"time": encoding})
    assert main(f"fit in.nc -o fit.nc {QUICK}".split()) == 0
    assert main(f"{command} fit.nc -o out.nc --resolution 500 -q".split()) == 0
    with netCDF4.Dataset("out.nc") as file:
        assert file.Conventions.startswith("CF") and "_FillValue" not in file["x"].ncattrs()
        assert file[file["mean"].grid_mapping].grid_mapping_name == "transverse_mercator"
        assert file["time"].units.startswith(encoding["units"])
        assert file["time"].calendar == "standard"
    with rasterio.open('NETCDF:"out.nc":mean') as file:
        assert (file.crs.to_epsg(), file.res, file.bounds.left) == (32633, (500, 500), 399_750)
