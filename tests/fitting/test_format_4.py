"""A file of format 4, which every later release must read. Never write its files again.

The fit is to stations with gaps. It has further terms and detail from its predictors, a cycle in
its variance, and dynamics. The second file holds what it gave before it was saved.
The joint files are the same for two variables, one of them rain, with terrain and their own places.
"""

import json
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

import fsbgl_pymc as fs

DATA = Path(__file__).parents[1] / "data"


def expected(group):
    return xr.load_dataset(DATA / "format-4-expected.nc", group=group)


@pytest.fixture(scope="module")
def fit():
    return fs.load(DATA / "format-4.nc")


def test_what_was_stored_comes_back(fit):
    with netCDF4.Dataset(DATA / "format-4.nc") as file:
        assert file.fsbgl_format == 4
    stored, words = expected("stored"), " ".join(repr(fit).split())
    np.testing.assert_array_equal(fit.fields, stored["fields"])
    np.testing.assert_array_equal(fit.precision, stored["precision"])
    assert fit.parameters == pytest.approx(json.loads(stored.attrs["parameters"]), rel=1e-12)
    assert all(
        x in words
        for x in (
            "neighbouring times",
            "follow the season",
            "non-linear",
            "detail",
            "sd follows",
            "patterns",
        )
    )


def test_it_predicts_and_adjusts_as_it_did(fit):
    before, predictors = expected("points"), [expected(name)[name] for name in ("tas", "pr")]
    at = before["mean"].isel(time=0, drop=True)
    found = fit.predict(at, fit.fields[:5], predictors=predictors)
    xr.testing.assert_allclose(found, before, rtol=1e-6)
    for array in fit.adjust([x[:4] for x in predictors], reference=[1.5 * x for x in predictors]):
        np.testing.assert_allclose(array, expected(f"adjusted_{array.name}")[array.name], atol=1e-9)


def test_a_joint_fit_comes_back_and_predicts_as_it_did():
    fit = fs.load(DATA / "format-4-joint.nc")
    with xr.open_datatree(DATA / "format-4-joint-expected.nc") as stored:
        before = stored.load()
    assert fit.parameters == pytest.approx(json.loads(before.attrs["parameters"]), rel=1e-12)
    xr.testing.assert_allclose(fit.links, before["links"].to_dataset(), atol=1e-9)
    found = fit.predict(before["tas"]["mean"][0], {"tas": fit.fields["tas"][:3]})
    for name in ("tas", "pr"):
        xr.testing.assert_allclose(found[name].to_dataset(), before[name].to_dataset(), rtol=1e-6)
