"""Terrain and transforms from the command line."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

from fsbgl_pymc._command import main

QUICK = "--method map --basis none --scale none --fix smoothness=0.5 -q"


def height(lon, lat):
    return 800 + 600 * np.sin(3 * lon) * np.cos(2 * lat)


@pytest.fixture
def fsbgl(tmp_path, monkeypatch, capsys):
    """Run a command line beside stations.csv, which falls by 6 K a km, and heights.tif."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    lon, lat = 10 + 2 * rng.random(30), 45 + 2 * rng.random(30)
    table = pd.DataFrame({"station": [f"s{i}" for i in range(30)], "lon": lon, "lat": lat})
    table = table.assign(elevation=height(lon, lat))
    table = table.merge(pd.DataFrame({"time": pd.date_range("2020-01-01", periods=6)}), "cross")
    table["t"] = 7 - 0.006 * table["elevation"] + rng.normal(0, 0.1, len(table))
    table.assign(t=table["t"].clip(0)).to_csv("stations.csv", index=False)
    centres = 0.05 + 0.1 * np.arange(20)
    corner = rasterio.Affine(0.1, 0, 10, 0, -0.1, 47)
    with rasterio.open(
        "heights.tif", "w", "GTiff", 20, 20, 1, "EPSG:4326", corner, "float64"
    ) as file:
        file.write(height(10 + centres, 47 - centres[:, None]), 1)

    def run(line, code=0):
        returned, printed = main(shlex.split(line)), capsys.readouterr()
        assert returned == code, printed.err
        return printed

    return run


@pytest.mark.slow
def test_one_command_maps_stations_over_a_raster(fsbgl):
    line = "map stations.csv --variable t --terrain elevation=heights.tif --transform lower=0"
    facts = json.loads(fsbgl(f"{line} --fields time=-1 -o map.tif --json {QUICK}").out)["fit"]
    assert facts["terrain"]["elevation"]["slope"] == pytest.approx(-0.006, rel=0.15)
    assert facts["transform"] == {"power": 1, "lower": 0, "upper": None}
    with rasterio.open("map.tif") as found, rasterio.open("heights.tif") as heights:
        assert found.transform.almost_equals(heights.transform) and found.count == 3
        assert np.abs(found.read(1) - (7 - 0.006 * heights.read(1)).clip(0)).mean() < 0.2


@pytest.mark.slow
def test_a_raster_supplies_a_fits_terrain_at_new_places(fsbgl):
    fsbgl(f"fit stations.csv --variable t --terrain elevation -o fit.nc {QUICK}")
    assert "'elevation'" in fsbgl("predict fit.nc --resolution 0.5 -o map.nc", 1).err
    fsbgl("predict fit.nc --grid heights.tif --terrain elevation=heights.tif -o map.nc -q")
    found = xr.load_dataset("map.nc")
    assert xr.corr(found["mean"][0], found["elevation"]) < -0.95


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--transform root", "rain, log, or"),
        ("--transform lower=1,upper=0", "must exceed"),
        ("--transform log", "has no logarithm"),
        ("--terrain lost.tif", "no file lost.tif"),
        ("--terrain slope", "'slope'"),
    ],
)
def test_mistakes_are_named(fsbgl, option, message):
    assert message in fsbgl(f"fit stations.csv --variable t {option} -o fit.nc", 1).err


@pytest.mark.slow
def test_fields_chooses_what_is_written_and_not_what_is_known(fsbgl):
    line = f"map stations.csv --variable t --time time --mean constant --resolution 0.5 {QUICK}"
    fsbgl(f"{line} -o all.nc")
    fsbgl(f"{line} --fields time=2:4 -o some.nc")
    xr.testing.assert_allclose(
        xr.load_dataset("some.nc"), xr.load_dataset("all.nc").isel(time=[2, 3])
    )


@pytest.mark.slow
def test_unconditional_draws_lie_at_the_times_of_the_grid(fsbgl):
    fsbgl(f"fit stations.csv --variable t --time time --mean constant -o fit.nc {QUICK}")
    fsbgl("predict fit.nc --resolution 1 -o grid.nc -q")
    fsbgl("simulate fit.nc --no-conditional --grid grid.nc --grid-variable mean -o draws.nc -q")
    xr.testing.assert_equal(xr.load_dataset("draws.nc").time, xr.load_dataset("grid.nc").time)
