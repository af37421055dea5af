"""Files of format 3, which every later release must read. Never write these three files again.

One is a default fit, with a learned local covariance and a cross-fitted Q. The other is to a series
of rain with gaps, seasons, predictors, terrain and a dry floor. The third file holds what they gave
before they were saved.
"""

import json
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

import fsbgl_pymc as fs

DATA = Path(__file__).parents[1] / "data"
FILES = {"plain": DATA / "format-3.nc", "rain": DATA / "format-3-rain.nc"}


def expected(group):
    return xr.load_dataset(DATA / "format-3-expected.nc", group=group)


@pytest.mark.parametrize("name", FILES)
def test_what_was_stored_comes_back(name):
    with netCDF4.Dataset(FILES[name]) as file:
        assert file.fsbgl_format == 3
    fit, stored = fs.load(FILES[name]), expected(name)
    xr.testing.assert_equal(fit.fields, stored["fields"])
    np.testing.assert_array_equal(fit.precision, stored["precision"])
    assert fit.parameters == pytest.approx(json.loads(stored.attrs["parameters"]), rel=1e-12)


@pytest.mark.parametrize("name", FILES)
def test_it_predicts_as_it_did(name):
    fit, before = fs.load(FILES[name]), expected(f"{name}_points")
    given, inputs = fit.fields[:4, ::2], {}
    if name == "rain":
        assert fit.transform.dry == 0.01
        given, inputs = given.where(given > 0.01), {"predictors": expected("predictors")["model"]}
    found = fit.predict(before["mean"].isel(time=0, drop=True), given, **inputs)
    xr.testing.assert_allclose(found, before, rtol=1e-6)
