"""The command on model output as it is published, cut down to a few hundred cells."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from fsbgl_pymc._command import main

SAMPLES = Path(pytest.importorskip("iris_sample_data").path)
pytestmark = pytest.mark.slow


@pytest.fixture
def fsbgl(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line):
        code, printed = main([*shlex.split(line), "--json"]), capsys.readouterr()
        assert code == 0, printed.err
        return json.loads(printed.out)

    return run


def cut(source, name, **positions):
    """A part of a file, with its encodings and its other variables as they were."""
    with xr.open_dataset(source, decode_cf=False) as whole:
        whole.isel(positions).to_netcdf(name)


def test_downscaling_a_regional_grid_with_a_360_day_calendar(fsbgl):
    source = SAMPLES / "A1B_north_america.nc"
    for name, time, step in (("past.nc", 0, 1), ("truth.nc", 30, 1), ("coarse.nc", 30, 2)):
        box = {"latitude": slice(16, 27, step), "longitude": slice(16, 27, step)}
        cut(source, name, time=slice(time, time + 30), **box)
    summary = fsbgl("fit past.nc -o fit.nc --method map")
    assert (summary["variable"], summary["places"]) == ("air_temperature", 121)
    fsbgl("predict fit.nc --given coarse.nc --grid past.nc -o fine.nc")

    fine, truth = xr.load_dataset("fine.nc"), xr.load_dataset("truth.nc")["air_temperature"]
    xr.align(fine, truth, join="exact")
    assert (fine.time.dt.calendar, fine["mean"].units) == ("360_day", "K")
    rmse = float(np.sqrt(((fine["mean"] - truth) ** 2).mean()))
    assert rmse < truth.std("time").mean() / 4
    assert fsbgl("score fit.nc truth.nc --given coarse.nc")["rmse"] == pytest.approx(rmse)


def test_a_curvilinear_ocean_has_no_values_on_land_and_no_seam(fsbgl):
    sources = sorted((SAMPLES / "NEMO").glob("*.nc"))
    with xr.open_dataset(sources[0]) as grid:
        off_new_zealand = np.hypot(grid.nav_lon % 360 - 178, grid.nav_lat + 39)
        y, x = (int(k) for k in off_new_zealand.argmin(["y", "x"]).values())
    for source in sources:
        cut(source, source.name, y=slice(y - 7, y + 7), x=slice(x - 7, x + 7))
    sea = xr.load_dataset(sources[-1].name)["tos"][0]
    assert sea.isnull().any() and sea.nav_lon.min() < -170 < 170 < sea.nav_lon.max()

    assert fsbgl("fit nemo_*.nc -o fit.nc --method map")["replicates"] == 3
    fsbgl("predict fit.nc -o own.nc")
    own = xr.load_dataset("own.nc").isel(time_counter=-1)
    np.testing.assert_array_equal(own.nav_lon, sea.nav_lon)
    np.testing.assert_array_equal(own["mean"].isnull(), sea.isnull())
    assert np.nanmax(np.abs(own["mean"].values - sea.values) / own["sd"].values) < 3

    fsbgl("predict fit.nc --resolution 0.25 -o fine.nc")
    fine = xr.load_dataset("fine.nc")["mean"][-1]
    assert fine.sel(lon=176, lat=-39).isnull()
    assert sea.min() - 1 < fine.min() < fine.max() < sea.max() + 1
    steps = np.abs(fine.diff("lon")).max("lat")
    assert steps.sel(lon=[180, 180.25]).max() < 1.5 * steps.sel(lon=[179.5, 179.75, 180.5]).max()
