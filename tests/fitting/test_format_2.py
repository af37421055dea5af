"""Files of format 2, which every later release must read. Never write these three files again.

One fit is to simulated rain, with predictors, terrain, a transform, an anisotropic Matern on the
Vecchia engine and a learned local covariance. The other is to a monthly series with gaps and a
seasonal mean. The third file holds what they gave before they were saved.
"""

import json
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from scipy.special import erf

import fsbgl_pymc as fs

DATA = Path(__file__).parents[1] / "data"
FILES = {"rain": DATA / "format-2.nc", "series": DATA / "format-2-series.nc"}


def expected(group):
    return xr.load_dataset(DATA / "format-2-expected.nc", group=group)


@pytest.mark.parametrize("name", FILES)
def test_what_was_stored_comes_back(name):
    with netCDF4.Dataset(FILES[name]) as file:
        assert file.fsbgl_format == 2
    fit, stored = fs.load(FILES[name]), expected(name)
    # The dates were in microseconds, and xarray decodes the third file's to nanoseconds.
    if name == "series":
        stored["time"] = stored.indexes["time"].as_unit("us")
    xr.testing.assert_equal(fit.fields, stored["fields"])
    np.testing.assert_array_equal(fit.precision, stored["precision"])
    assert fit.parameters == json.loads(stored.attrs["parameters"])


def assert_near(found, before, tolerance, names=("mean", "sd")):
    """One law has replaced the average of two predictors, so these have moved a little."""
    for name in names:
        change = (found[name] - before[name]) / (before["sd"] + 0.05)
        assert change.size == before[name].size and np.sqrt((change**2).mean()) < tolerance


def normal_crps(result, truth):
    z = (truth - result["mean"]) / result["sd"]
    return (
        result["sd"] * (z * erf(z / 2**0.5) + (2**0.5 * np.exp(-(z**2) / 2) - 1) / np.pi**0.5)
    ).mean()


def test_rain_is_predicted_nearly_as_it_was_and_scores_no_worse():
    fit, predictors = fs.load(FILES["rain"]), expected("predictors")["model"]
    assert fit._record.local is not None
    before = expected("rain_regressed")
    at = before["mean"].isel(time=0, drop=True)
    assert_near(fit.predict(at, predictors=predictors), before, 0.1)
    truth, before = fit.fields[:2], expected("rain_downscaled")
    wet = truth[:, ::2, ::2].where(lambda rain: rain > 0)
    found = fit.predict(truth, wet, predictors=predictors)
    assert_near(found, before, 0.15, ["mean"])
    hidden = truth.where(wet.reindex_like(truth).isnull())
    assert abs(found["mean"] - hidden).mean() < 1.03 * abs(before["mean"] - hidden).mean()
    assert normal_crps(found, hidden) < 1.03 * normal_crps(before, hidden)
    assert (found["sd"] / before["sd"]).median() == pytest.approx(1, abs=0.05)


def test_a_series_is_predicted_nearly_as_it_was():
    fit, before = fs.load(FILES["series"]), expected("series_points")
    gaps = fit.fields[:4].isnull()
    assert_near(fit.predict(fit.fields[:4]).where(gaps), expected("series_filled"), 0.05)
    at = before["mean"].isel(time=0, drop=True)
    assert_near(fit.predict(at, fit.fields[:6]), before, 0.1)
