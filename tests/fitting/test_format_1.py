"""A file of format 1, which every later release must read. Never write these two files again.

The fit is to simulated fields with a gap and a 360-day calendar. It has a learned scale, a
bootstrap of Q, Laplace draws and a model of its mean. The second file holds what that fit gave
before it was saved.
"""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import fsbgl_pymc as fs

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(scope="module")
def fit():
    return fs.load(DATA / "format-1.nc")


def expected(group=None):
    return xr.load_dataset(DATA / "format-1-expected.nc", group=group)


def test_what_was_stored_comes_back(fit):
    stored, facts = expected("stored"), expected().attrs
    xr.testing.assert_identical(fit.fields, stored["tas"])
    np.testing.assert_array_equal(fit.precision, stored["precision"])
    np.testing.assert_array_equal(fit.edge_stability, stored["edge_stability"])
    assert fit.parameters == json.loads(facts["parameters"])
    assert fit.penalty == facts["penalty"]
    assert set(fit.idata.posterior.data_vars) >= set(fit.parameters)
    assert stored["scale"].max() > 1.5 * stored["scale"].min()
    xr.testing.assert_allclose(fit.scale, stored["scale"], rtol=1e-9)
    assert "16 fields at 72 places" in repr(fit)


def test_the_likelihood_is_as_it_was(fit):
    xr.testing.assert_allclose(fit.log_likelihood(), expected("stored")["log_likelihood"], 1e-6)


@pytest.mark.parametrize("group", ["points", "downscaled"])
def test_predictions_are_as_they_were(fit, group):
    before = expected(group)
    given = fit.fields[:2, ::2, ::2] if group == "downscaled" else None
    xr.testing.assert_allclose(fit.predict(before, given), before, rtol=0, atol=1e-6)
