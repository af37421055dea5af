"""The error of an empirical mean that is kriged to new places."""

from dataclasses import replace

import numpy as np
import pytest
import reference
import xarray as xr
from prediction_cases import Model, grid, points, rows

import fsbgl_pymc as fs

pytestmark = pytest.mark.slow
AXIS = np.arange(33) / 32
MODEL = Model.on(False, basis=None, nugget=1e-6, cov=Model.on(False).cov | {"variance": 1e-6})


def climate(relief):
    """A rough field on a fine grid, whose sd is `relief` in the east and 1 in the west."""
    fine, rng = grid(False, AXIS, AXIS, count=1), np.random.default_rng(0)
    p = points(fine)
    scaled = reference.distances(p, p, False) / 0.15
    field = np.linalg.cholesky(np.exp(-scaled)) @ rng.normal(size=len(p))
    field *= relief ** (1 / (1 + np.exp(-20 * (p[:, 0] - 0.5))))
    return fine.copy(data=field.reshape(fine.shape))


def fit_to(mean):
    """To coarse fields whose anomalies are negligible."""
    anomalies = 1e-3 * grid(False, AXIS[::2], AXIS[::2], count=4)
    return MODEL.fit(anomalies + mean.values[0, ::2, ::2], mean="empirical")


@pytest.fixture(scope="module")
def coast():
    truth = climate(relief=8)
    return truth, fit_to(truth)


def stationary(fit):
    """As it would have been saved before the error was local."""
    record = fit._record
    return fs.Fit(replace(record, mean_model=replace(record.mean_model, smoothing=None)))


def test_intervals_hold_over_plains_and_over_mountains(coast):
    truth, fit = coast
    between, given = truth[:, 1::2, 1::2], truth[:, ::2, ::2]
    for side in (between[..., :5], between[..., -5:]):
        found = fit.predict(side, given)
        assert 0.6 < ((side - found["mean"]) / found["sd"]).std() < 1.5
    assert fit.score(between, given)["crps"] < 0.93 * stationary(fit).score(between, given)["crps"]


def test_draws_and_regional_means_have_the_local_error(coast):
    truth, fit = coast
    at, given = truth[0, 9:14:2, 1::2], truth[0, ::2, ::2]
    draws = fit.simulate(at, given, draws=2000, random_seed=1)
    np.testing.assert_allclose(draws.std("draw"), fit.predict(at, given)["sd"], rtol=0.07)
    for region in (at.x < 0.3, at.x > 0.7):
        sd = fit.regional_mean(at, given, region=region, weights=None)["sd"]
        assert draws.where(region).mean(["y", "x"]).std() == pytest.approx(sd.item(), rel=0.06)


def test_given_values_count_for_less_where_the_kriged_mean_is_poor(coast):
    truth, fit = coast
    given = truth[:, 1::2, 1::2]
    sd = rows(fit.residuals(given)["sd"])[0]
    unseen = fit.predict(given, truth[:, ::2, ::2])["sd"]
    assert (sd < rows(unseen)[0]).all()  # the other new places tell of the mean's error too
    assert np.median(sd[points(given)[:, 0] > 0.7]) > 4 * np.median(sd[points(given)[:, 0] < 0.3])


def test_a_smooth_edge_says_little_of_places_far_beyond_it(coast):
    truth, fit = coast
    at = xr.Dataset(coords={"x": ("place", [0.03, -1.0]), "y": ("place", [0.53, 0.53])})
    local, plain = (one.predict(at, truth[0, ::2, ::2])["sd"] for one in (fit, stationary(fit)))
    assert local[0] < 0.4 * plain[0]
    assert local[1] > 0.7 * plain[1]


def test_the_local_error_is_saved(coast, tmp_path):
    truth, fit = coast
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(fs.load(tmp_path / "fit.nc").predict(truth), fit.predict(truth))


def test_a_stationary_mean_keeps_one_error_and_needs_no_nugget():
    truth = climate(relief=1)
    fit = fit_to(truth)
    xr.testing.assert_identical(fit.predict(truth), stationary(fit).predict(truth))
    assert fs.Fit(fit._record.mean_model).parameters["nugget"] < 1e-3


def test_a_nugget_that_the_likelihood_needs_is_kept():
    noise = grid(False, AXIS, AXIS, count=1)
    truth = 0.5 * noise + 3 * np.sin(13 * noise.x) * np.cos(13 * noise.y)
    fit = fit_to(truth)
    assert fs.Fit(fit._record.mean_model).parameters["nugget"] == pytest.approx(0.25, rel=0.4)
    assert 0.9 < fit.score(truth[:, 1::2, 1::2], truth[:, ::2, ::2])["coverage"] < 0.99
