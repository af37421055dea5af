"""Given fields that the fit could not have produced get a warning, and honest ones get none."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import fsbgl_pymc as fs
from fsbgl_pymc._data import read_fields
from fsbgl_pymc._model import JointLaw
from fsbgl_pymc._prediction.plausibility import _Reference

pytestmark = pytest.mark.filterwarnings("error::fsbgl_pymc.FitWarning")

AXIS = np.linspace(0, 1, 12)
POINTS = np.array([(x, y) for y in AXIS for x in AXIS])
SMALL = np.maximum(1 - cdist(POINTS, POINTS) / 0.6, 0) ** 3 + 0.02 * np.eye(144)
PSI = fs.Cosine(2)(POINTS)
AT = {"x": [0.5], "y": [0.5]}


def draw(count, seed):
    noise = np.random.default_rng(seed).standard_normal((count, 144))
    values = 15 + 4 * POINTS[:, 0] + noise @ np.linalg.cholesky(SMALL + 4 * PSI @ PSI.T).T
    return xr.DataArray(values.reshape(-1, 12, 12), {"y": AXIS, "x": AXIS}, ("time", "y", "x"))


@pytest.fixture(scope="module")
def fit():
    options = {"basis": fs.Cosine(2), "precision": "scalar", "scale": None, "method": "map"}
    return fs.fit(draw(60, 0), progressbar=False, **options)


@pytest.mark.slow
def test_the_sample_has_the_models_own_residuals(fit):
    given = draw(3, 1)[:, 2:5, 3:7].copy()
    given[1, 1, 1] = np.nan
    fields = read_fields(given)
    (model,) = fit._models(1)
    law = JointLaw.of([model], fields.places, fields.places)
    sample = _Reference(model, law, fields.places, 0).around(np.arange(12), np.array([0]))
    found = sample.standardise(fields.values - law.middle.at_sites.level)
    assert_allclose(found, fit.residuals(given)["standardised"].values.reshape(3, 12), atol=1e-5)


@pytest.mark.slow
def test_honest_fields_pass_however_many_few_or_gappy(fit):
    fields = draw(200, 1)
    gappy = fields[:20].where(np.random.default_rng(0).random((20, 12, 12)) > 0.6)
    for given in (fields, fields + 2, gappy, fields[0, :1, :1], fields[:, ::4, ::4], *fields[:10]):
        fit.predict(AT, given)
    fit.predict(fields, fields[:30].coarsen(x=3, y=3).mean(), averaged=True)


def with_slip(fields):
    fields = fields.copy()
    fields[3, 4, 11] *= 10
    return fields


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda x: x + 273.15, r"fit: its values lie about \d+ sds"),
        (lambda x: x - x.mean("time"), "anomalies only if"),
        (lambda x: x.where(x.time != 2, 1.8 * x + 32), "in time 2, its values"),
        (with_slip, r"in `given`: [\d.]+ at \(x 1, y 0.3636364\) in time 3 is \d+ sd[^;]*$"),
        (lambda x: x + 1.2 * (draw(1, 5)[0] - 17), "average of its 100 fields"),
        (lambda x: x + np.random.default_rng(0).normal(0, 1.5, x.shape), "times as rough"),
    ],
)
def test_implausible_fields_get_one_warning_that_says_why(fit, spoil, words):
    with pytest.warns(fs.FitWarning, match=words) as caught:
        fit.predict(AT, spoil(draw(100, 1)))
    assert len(caught) == 1


def test_cell_averages_are_checked_too(fit):
    fields = draw(3, 1)
    with pytest.warns(fs.FitWarning, match="implausible"):
        fit.predict(fields, fields.coarsen(x=3, y=3).mean() + 273.15, averaged=True)
