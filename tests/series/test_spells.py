"""Calm and stormy spells, against dense algebra, weighted draws of the prior, and known fields."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.stats
import xarray as xr
from numpy.testing import assert_allclose
from predictor_cases import said
from scipy.signal import lfilter
from scipy.special import logsumexp
from series_cases import NUGGET, at_points, in_space, in_time, known_fit, points_of, series

import fsbgl_pymc as fs
from fsbgl_pymc._algebra.series import (
    DirectGaps,
    InnovationSizes,
    IterativeGaps,
    Spells,
    TimeCorrelation,
    VectorAutoregression,
)
from fsbgl_pymc._algebra.series.scalar_gaps import innovations_seen, variance_ratios
from fsbgl_pymc._data.times import Steps
from fsbgl_pymc._model import JointLaw
from fsbgl_pymc._model.process import Timing
from fsbgl_pymc._model.process.dynamics import Dynamics, LeadingPatterns

pytestmark = pytest.mark.filterwarnings("ignore::fsbgl_pymc.FitWarning")
SPELLS, TIMES = Spells(lasting=0.5, persistence=0.8, passing=0.1), np.array([0, 1, 2, 4, 5, 6.0])
LAGS = np.append(np.inf, np.diff(TIMES))


def prior_factors(times, count, spells=SPELLS, seed=0):
    lasting = spells.lasting * spells.persistence ** abs(np.subtract.outer(times, times))
    covariance = lasting + spells.passing * np.eye(len(times))
    logs = np.random.default_rng(seed).multivariate_normal(0 * times, covariance, count)
    return np.exp(logs - covariance[0, 0] / 2)


def colouring(times, phi):
    """From standard normal innovations to a series."""
    return np.linalg.cholesky(in_time(times, times, phi))


def test_the_posterior_and_the_density_match_weighted_draws_of_the_prior():
    sizes = InnovationSizes(np.array([3, 30, 14, 0, 0.5, 9]), np.array([8, 8, 5, 0, 2, 8.0]))
    factors = prior_factors(TIMES, 400_000)
    gains = (sizes.squares * (1 - 1 / factors) - sizes.degrees * np.log(factors)).cumsum(axis=1) / 2
    expected = logsumexp(gains, axis=0) - np.log(len(gains))
    assert_allclose(SPELLS.log_density_gains(LAGS, sizes).cumsum(), expected, atol=0.06)
    weights, posterior = np.exp(gains[:, -1]), SPELLS.given(LAGS, sizes)
    assert_allclose(posterior.factors, np.average(factors, 0, weights), rtol=0.03)
    drawn = posterior.draw(np.random.default_rng(1).normal(size=(3, 50_000, len(TIMES))))
    assert_allclose(drawn.mean(axis=0), posterior.factors, rtol=0.02)
    assert_allclose(np.cov(np.log(drawn).T), np.cov(np.log(factors).T, aweights=weights), atol=0.03)


def test_one_places_gaps_match_dense_algebra():
    missing, factors = np.array([0, 1, 1, 0, 0, 1], bool), prior_factors(TIMES, 1)[0]
    root, correlation = colouring(TIMES, 0.7), TimeCorrelation(LAGS, 0.7)
    hat = np.linalg.pinv(root[~missing]) @ root[~missing]
    assert_allclose(innovations_seen(correlation, missing[None]), hat.diagonal(), atol=1e-12)

    def variances(factors):
        precision = np.linalg.inv(root * factors @ root.T)
        return np.linalg.inv(precision[np.ix_(missing, missing)]).diagonal()

    found = variance_ratios(correlation, factors, missing)
    assert_allclose(found[missing], variances(factors) / variances(1.0))


def test_gaps_under_known_factors_match_dense_algebra():
    """Two patterns have the coefficient 0.9 and their own variance, and the rest has 0.3."""
    times, rng = np.arange(6.0), np.random.default_rng(0)
    fields = series(places=7, times=times, missing=0)
    fit, factors = known_fit(fields), prior_factors(times, 1)[0]
    places = fit._training.places
    space = in_space(places.points, places.points) + NUGGET * np.eye(7)
    space /= 1 - fit.parameters["phi"] ** 2
    weights = rng.normal(size=(7, 2))
    scores = VectorAutoregression(0.9 * np.eye(2)[None], 0.5 * weights.T @ space @ weights)
    patterns = LeadingPatterns(np.arange(7), weights, space @ weights, scores)
    dynamics = Dynamics(VectorAutoregression(np.full((1, 1, 1), 0.3), np.eye(1)), patterns)
    large = space @ weights @ np.linalg.solve(weights.T @ space @ weights, weights.T @ space)
    slow, quick = (colouring(times, phi) * np.sqrt(factors) for phi in (0.9, 0.3))
    precision = np.linalg.inv(
        np.kron(0.5 * large, slow @ slow.T) + np.kron(space - large, quick @ quick.T)
    )

    models, every = fs.Fit(replace(fit._record, dynamics=dynamics))._models(1), np.arange(6)
    timing = Timing(Steps.of(times, (6,), 0), every, every)
    law = JointLaw.of(models, places, places).middle.law
    joint = law.in_series(np.zeros((6, 7), bool), timing).joint.having(factors=factors)
    x, missing = rng.normal(size=(7, 1, 6)), rng.random((7, 6)) < 0.3
    assert_allclose(joint(x).ravel(), precision @ x.ravel(), rtol=1e-6)
    assert_allclose(joint.diagonal.ravel(), precision.diagonal(), rtol=1e-6)
    assert joint.squares(x).sum() == pytest.approx(x.ravel() @ precision @ x.ravel())

    gaps, covariance = missing.ravel(), np.linalg.inv(precision)
    of_seen = np.linalg.inv(covariance[np.ix_(~gaps, ~gaps)])
    mean = covariance[np.ix_(gaps, ~gaps)] @ of_seen @ x.ravel()[~gaps]
    for kind in DirectGaps, IterativeGaps:
        assert_allclose(kind(joint, missing).complete(x, 1e-7).ravel()[gaps], mean, atol=1e-5)
    found = DirectGaps(joint, missing).observed_precision()
    assert_allclose(found[~missing], of_seen.diagonal(), rtol=1e-6)


@pytest.mark.slow
def test_predictions_and_densities_are_near_those_of_the_exact_mixture():
    """The reference conditions a dense Gaussian on each of many paths of the factors."""
    times = np.arange(8.0)
    fields = series(places=9, times=times, missing=0.2) * np.linspace(0.7, 2, 8)[:, None]
    fit = fs.Fit(replace(known_fit(fields)._record, spells=SPELLS))
    fields[6:], points = np.nan, points_of(fields)
    seen, root = fields.notnull().values.ravel(), colouring(times, fit.parameters["phi"])
    space, values = in_space(points, points) + NUGGET * np.eye(9), fields.values.ravel()[seen]
    logs, means, variances = [], [], []
    for factors in prior_factors(times, 30000):
        joint = np.kron(root * factors @ root.T, space)
        lower = np.linalg.cholesky(joint[np.ix_(seen, seen)])
        solved = np.linalg.solve(lower, np.column_stack([values, joint[np.ix_(seen, ~seen)]]))
        logs.append(scipy.stats.norm.logpdf(solved[:, 0]).sum() - np.log(lower.diagonal()).sum())
        means.append(solved[:, 0] @ solved[:, 1:])
        variances.append(joint.diagonal()[~seen] - (solved[:, 1:] ** 2).sum(axis=0))
    weights = np.exp(logs - logsumexp(logs))
    mean = weights @ means
    sd = np.sqrt(weights @ (variances + (means - mean) ** 2))
    found = fit.predict(fields, fields)
    assert np.abs((found["mean"].values.ravel()[~seen] - mean) / sd).max() < 0.1
    assert_allclose(found["sd"].values.ravel()[~seen], sd, rtol=0.1)
    density = fit.log_likelihood(fields[:6]).sum()
    assert density == pytest.approx(logsumexp(logs) - np.log(len(logs)), abs=0.4)


def test_fields_at_their_mean_fields_without_times_and_chunks():
    pytest.importorskip("dask")
    fields = series(places=9, times=np.arange(120.0), missing=0.1)
    fit = fs.Fit(replace(known_fit(fields[:12])._record, spells=SPELLS))
    calm, usual = (fit.predict(fields[10:11], x[:10])["sd"] for x in (0 * fields, fields))
    assert (calm > 0).all() and (calm < usual).all()
    assert np.isfinite(fit.log_likelihood(0 * fields)).all()
    timed, alone = (fit.predict(x, x) for x in (fields[:1], fields[0].drop_vars("time")))
    assert_allclose(alone["sd"], timed["sd"][0])
    whole, chunked = (fit.predict(fields, x) for x in (fields, fields.chunk(time=40)))
    xr.testing.assert_allclose(chunked, whole, atol=0.01)


POINTS, COUNT = np.random.default_rng(0).random((20, 2)), 600
TRUE = Spells(lasting=0.8, persistence=0.9, passing=0.0)
QUICK = {"basis": None, "method": "map", "progressbar": False}


def stormy(factors, seed=1):
    rng = np.random.default_rng(seed)
    noise = rng.multivariate_normal(np.zeros(20), in_space(POINTS, POINTS), COUNT)
    values = lfilter([1], [1, -0.7], noise * np.sqrt(factors)[:, None], axis=0)
    return at_points(POINTS, np.arange(float(COUNT)), values)


@pytest.fixture(scope="module")
def record():
    factors = prior_factors(np.arange(float(COUNT)), 1, TRUE)[0]
    fields = stormy(factors)
    return fields, factors, fs.fit(fields, time="time", **QUICK)


@pytest.mark.slow
def test_spells_are_learned_and_intervals_hold_in_calm_and_in_storm(record):
    _, factors, fit = record
    spells = fit._record.spells
    assert spells.lasting == pytest.approx(np.log(factors).var(), rel=0.2) and spells.passing < 0.05
    assert spells.persistence == pytest.approx(0.9, abs=0.06) and "calm and stormy" in said(fit)
    windows = stormy(factors, seed=2).values.reshape(-1, 4, len(POINTS))
    cases = xr.concat([at_points(POINTS, np.arange(4.0), x) for x in windows], "case")
    steady, truth = fs.Fit(replace(fit._record, spells=None)), cases[:, 3:]
    ours, plain = (x.predict(truth, cases[:, :3]) for x in (fit, steady))
    foretold = ours["sd"].mean(["time", "place"])
    for own in foretold < foretold.quantile(0.3), foretold > foretold.quantile(0.7):
        sds = [((truth - x["mean"]) / x["sd"]).where(own).std() for x in (ours, plain)]
        assert abs(np.log(sds[0])) < 0.15 < abs(np.log(sds[1]))
    assert fit.score(truth, cases[:, :3])["crps"] < steady.score(truth, cases[:, :3])["crps"]


@pytest.mark.slow
def test_draws_have_the_records_spells(record):
    fields, _, fit = record
    draws = fit.simulate(fields, conditional=False, draws=4, random_seed=0)

    def log_sizes(x):
        return np.log(((x - 0.7 * x.shift(time=1)) ** 2).mean("place"))

    ours, true = log_sizes(draws), log_sizes(fields)
    assert float(ours.std()) == pytest.approx(float(true.std()), rel=0.15)
    lasting = [float(xr.corr(x, x.shift(time=3))) for x in (ours, true)]
    assert lasting[0] == pytest.approx(lasting[1], abs=0.1)


@pytest.mark.slow
def test_none_are_found_in_steady_fields_or_if_a_plain_model_is_asked_for(record):
    fields, separable = record[0], fs.Autoregression("time", lags=1, separable=True)
    assert "spells" not in said(fs.fit(stormy(np.ones(COUNT)), time="time", **QUICK))
    assert "spells" not in said(fs.fit(fields, time=separable, **QUICK))
    assert "spells" not in said(fs.fit(fields, time="time", scale=None, **QUICK))
