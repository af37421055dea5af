"""Predictions, draws and densities of series, against the dense covariance in space and time."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr
from numpy.testing import assert_allclose
from series_cases import TIMES, at_points, basis, conditional, joint, known_fit, points_of, series

import fsbgl_pymc as fs
from fsbgl_pymc._model.process import autoregressive, gap_errors, series_fields
from fsbgl_pymc._prediction import overlap

pytestmark = pytest.mark.filterwarnings("ignore::fsbgl_pymc.FitWarning")
ASKED = np.array([44, -2, 1, 3, 4, 4.5, 7.5, 41])


@pytest.fixture(scope="module")
def fields():
    """With an empty field, and a place that is never seen."""
    fields = series()
    fields[3] = fields[:, 5] = np.nan
    return fields


@pytest.fixture(scope="module", params=["auto", "vecchia"])
def fit(request, fields):
    return known_fit(fields, engine=request.param)


@pytest.fixture(scope="module")
def case(fit, fields):
    points = np.vstack([points_of(fields)[3:7], [[0.5, 0.5], [0.1, 0.9]]])
    mean, covariance = conditional(fields, fit.parameters["phi"], points, ASKED)
    return at_points(points, ASKED), mean, covariance


@pytest.fixture
def many_gaps(monkeypatch):
    monkeypatch.setattr(autoregressive, "are_few", lambda *_: False)


@pytest.mark.slow
def test_predictions_at_any_times(fit, case):
    at, mean, covariance = case
    found = fit.predict(at)
    np.testing.assert_array_equal(found.time, ASKED)
    np.testing.assert_allclose(found["mean"].values.ravel(), mean, atol=1e-7)
    np.testing.assert_allclose(found["sd"].values.ravel() ** 2, covariance.diagonal(), rtol=1e-6)
    assert (found["latent_sd"] < found["sd"]).all()


def test_predictions_from_many_gaps(fit, case, many_gaps, monkeypatch):
    at, mean, covariance = case
    for module in (series_fields, gap_errors):
        monkeypatch.setattr(module, "ERROR_DRAWS", 600)
    found, sd = fit.predict(at), np.sqrt(covariance.diagonal())
    assert np.abs((found["mean"].values.ravel() - mean) / sd).max() < 0.03
    np.testing.assert_allclose(found["sd"].values.ravel(), sd, rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("few", [True, False])
def test_draws_have_the_joint_law(fit, case, few, monkeypatch):
    at, mean, covariance = case
    monkeypatch.setattr(autoregressive, "are_few", lambda *_: few)
    draws = fit.simulate(at, draws=2000, random_seed=1).values.reshape(2000, -1)
    sd = np.sqrt(covariance.diagonal())
    assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 0.09
    assert np.abs((np.cov(draws.T) - covariance) / np.outer(sd, sd)).max() < 0.12
    latent = fit.simulate(at, draws=1000, latent=True, random_seed=1).std("draw")
    monkeypatch.undo()
    np.testing.assert_allclose(latent, fit.predict(at)["latent_sd"], rtol=0.1)


def test_unconditional_draws_are_series(fit):
    at = at_points(np.array([[0.5, 0.5]]), np.array([0.0, 1, 3]))
    draws = fit.simulate(at, conditional=False, draws=1500, random_seed=0).values[..., 0]
    expected = joint(at, fit.parameters["phi"])
    assert np.abs(np.cov(draws.T) - expected).max() < 0.12 * expected[0, 0]


def test_regional_means(fit, fields):
    points = np.array([[0.5, 0.5], [0.1, 0.9], [0.55, 0.4]])
    mean, covariance = conditional(fields, fit.parameters["phi"], points, ASKED)
    averaging = np.kron(np.eye(len(ASKED)), np.full(3, 1 / 3))
    found = fit.regional_mean(at_points(points, ASKED), weights=None)
    np.testing.assert_allclose(found["mean"], averaging @ mean, atol=1e-7)
    expected = (averaging @ covariance @ averaging.T).diagonal()
    np.testing.assert_allclose(found["sd"] ** 2, expected, rtol=1e-6)


def test_each_density_is_given_the_earlier_fields(fit, fields):
    covariance, values = joint(fields, fit.parameters["phi"]), fields.values.ravel()
    totals = []
    for count in range(1, len(TIMES) + 1):
        seen = np.flatnonzero(~np.isnan(fields.values[:count].ravel()))
        law = scipy.stats.multivariate_normal(cov=covariance[np.ix_(seen, seen)])
        totals.append(law.logpdf(values[seen]))
    np.testing.assert_allclose(fit.log_likelihood().cumsum(), totals, rtol=1e-7)
    assert fit._record.figures["log_likelihood"] == pytest.approx(totals[-1])


def test_members_are_independent_and_order_is_free(fit, fields, case):
    other = fields.copy(data=fields.values[::-1])
    both = xr.concat([fields, other], "member").transpose("time", "member", "place")
    found = fit.predict(case[0], both.isel(time=np.random.default_rng(0).permutation(len(TIMES))))
    for member, alone in enumerate((fields, other)):
        xr.testing.assert_allclose(found.isel(member=member), fit.predict(case[0], alone))


def test_scores_of_a_forecast(fit, fields):
    truth = fields.isel(time=[8, 9])
    found = fit.predict(truth, fields[:8])
    expected = float(np.sqrt(((found["mean"] - truth) ** 2).mean()))
    assert fit.score(truth, fields[:8])["rmse"] == pytest.approx(expected)
    listed = fit.predict({"x": fields.x.values, "y": fields.y.values, "time": [8.5]}, fields[:8])
    np.testing.assert_allclose(listed["mean"], found["mean"][:1])
    assert np.isfinite(fit.cross_validate(folds=2, blocks=4)["crps"])


@pytest.mark.parametrize("few", [True, False])
def test_chunks_change_results_only_within_the_tolerance(fit, few, monkeypatch):
    pytest.importorskip("dask")
    monkeypatch.setattr(autoregressive, "are_few", lambda *_: few)
    given = series(0, times=np.arange(70.0))
    at = at_points(
        points_of(given)[:4] + np.array([[0], [0], [0.01], [0.02]]), np.arange(72.0)[::-3]
    )
    lazy, whole = fit.predict(at, given.chunk(time=30)), fit.predict(at, given)
    assert lazy["mean"].chunks is not None
    limit = 10 * overlap.TOLERANCE if few else 0.05
    xr.testing.assert_allclose(lazy.compute(), whole, atol=limit)
    draws = [fit.simulate(at, x, draws=2, random_seed=0) for x in (given.chunk(time=30), given)]
    xr.testing.assert_allclose(draws[0].compute(), draws[1], atol=limit if few else 0.2)


@pytest.mark.slow
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_dates_in_any_calendar(calendar, tmp_path):
    fields = series(times=np.arange(12.0))
    dates = xr.date_range("2001-02-20", periods=15, calendar=calendar)
    plain, dated = known_fit(fields), known_fit(fields.assign_coords(time=dates[:12]))
    assert "a step of 1 day" in " ".join(str(dated).split())
    dated.save(tmp_path / "fit.nc")
    found = fs.load(tmp_path / "fit.nc", basis=basis).predict(
        at_points(points_of(fields), dates[10:])
    )
    expected = plain.predict(at_points(points_of(fields), np.arange(10.0, 15)))
    np.testing.assert_allclose(found["mean"], expected["mean"], atol=1e-8)
    assert found.indexes["time"].equals(dates[10:])


def test_bad_times_are_refused(fit, fields):
    with pytest.raises(ValueError, match="must name a dimension"):
        known_fit(fields, time="day")
    with pytest.raises(ValueError, match="occurs twice"):
        known_fit(fields.assign_coords(time=TIMES // 2))
    with pytest.raises(ValueError, match="neither dates nor numbers"):
        known_fit(fields.assign_coords(time=list("abcdefghijkl")))
    with pytest.raises(ValueError, match="fitted with numbers"):
        fit.predict(fields.assign_coords(time=pd.date_range("2001", periods=len(TIMES))))


@pytest.mark.parametrize("few", [True, False])
def test_a_residual_is_given_all_the_other_values_of_the_series(fit, fields, few, monkeypatch):
    monkeypatch.setattr(autoregressive, "are_few", lambda *_: few)
    monkeypatch.setattr(gap_errors, "ERROR_DRAWS", 600)
    seen, found = ~np.isnan(fields.values), fit.residuals(fields)
    own = np.ix_(seen.ravel(), seen.ravel())
    precision = np.linalg.inv(joint(fields, fit.parameters["phi"])[own])
    sds = precision.diagonal() ** -0.5
    np.testing.assert_allclose(found["sd"].values[seen], sds, rtol=1e-6 if few else 0.1)
    errors = precision @ fields.values[seen] * sds**2
    np.testing.assert_allclose(
        found["error"].values[seen], errors, 1e-6 if few else 0.2, 1e-6 if few else 0.01
    )


def test_a_gap_is_filled_without_the_error_of_a_measurement(fields):
    fit = known_fit(fields, errors=0.4)
    phi, points, seen = fit.parameters["phi"], points_of(fields), ~np.isnan(fields.values).ravel()
    true = joint(fields, phi)
    among = true + np.kron(phi ** abs(TIMES[:, None] - TIMES), 0.16 * np.eye(len(points)))
    weights = np.linalg.solve(among[np.ix_(seen, seen)], true[seen][:, ~seen])
    variances = true.diagonal()[~seen] - (weights * true[seen][:, ~seen]).sum(axis=0)
    found = fit.predict(fields)
    assert_allclose(
        found["mean"].values.ravel()[~seen], fields.values.ravel()[seen] @ weights, 1e-6
    )
    assert_allclose(found["sd"].values.ravel()[~seen] ** 2, variances, 1e-6)
