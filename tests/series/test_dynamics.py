"""Lags and patterns, against their dense covariance in space and time.

The dynamics are set by hand on a fit whose spatial model is known. The reference has nothing in
common with the package's algebra: it adds up each autoregression's response to its innovations.
"""

from dataclasses import replace

import numpy as np
import pytest
import scipy.stats
import xarray as xr
from numpy.testing import assert_allclose
from series_cases import NUGGET, at_points, in_space, known_fit, series

import fsbgl_pymc as fs
from fsbgl_pymc._algebra.series import SeriesChain, VectorAutoregression
from fsbgl_pymc._data.times import Steps
from fsbgl_pymc._model import JointLaw
from fsbgl_pymc._model.process import Timing, autoregressive, gap_errors, series_fields
from fsbgl_pymc._model.process.dynamics import Dynamics, LeadingPatterns

pytestmark = pytest.mark.filterwarnings("ignore::fsbgl_pymc.FitWarning")
TIMES, PLACES, RNG = np.arange(9.0), 8, np.random.default_rng(0)
NEW = np.array([[0.5, 0.5], [0.1, 0.9], [0.8, 0.3]])


def autocovariance(process, lags):
    """From the moving-average form, and by straight lines between whole lags."""
    responses = [np.eye(process.size)]
    for _ in range(400):
        responses.append(
            sum(a @ x for a, x in zip(process.transitions, responses[::-1], strict=False))
        )
    responses = np.array(responses)
    whole = [
        np.einsum("kab,bc,kdc->ad", responses[h:], process.innovation, responses[: 401 - h])
        for h in range(40)
    ]

    def at(lag):
        low, share = int(abs(lag)), abs(lag) % 1
        found = (1 - share) * whole[low] + share * whole[low + 1]
        return found if lag >= 0 else found.T

    return np.array([[at(lag) for lag in row] for row in lags])


class Case:
    """Its `points` are the training places, and then the new ones."""

    def __init__(self, count):
        fit = known_fit(series(places=PLACES, times=TIMES, missing=0))
        self.points = np.vstack([fit._training.places.points, NEW])
        self.gain = 1 / (1 - fit.parameters["phi"] ** 2)
        self.space = self.gain * (in_space(self.points, self.points) + NUGGET * np.eye(PLACES + 3))
        self.weights, self.patterns = RNG.normal(size=(PLACES, count)), None
        self.rest = VectorAutoregression(np.array([[[0.7]], [[-0.3]]]), np.array([[0.4]]))
        self.covariances = self.space[:, :PLACES] @ self.weights
        self.modelled = self.weights.T @ self.covariances[:PLACES]
        if count:
            root, mixing = np.linalg.cholesky(self.modelled), RNG.normal(size=(3, count, count))
            own = np.multiply.outer([0.9, -0.2], np.eye(count)) + 0.15 * mixing[:2] / count**0.5
            noise = root @ (0.3 * np.eye(count) + 0.2 * mixing[2] @ mixing[2].T / count) @ root.T
            scores = VectorAutoregression(root @ own @ np.linalg.inv(root), noise)
            self.patterns = LeadingPatterns(
                np.arange(PLACES), self.weights, self.covariances[:PLACES], scores
            )
        self.fit = fs.Fit(replace(fit._record, dynamics=Dynamics(self.rest, self.patterns)))

    def covariance(self, times):
        """That of measurements at all the points, flattened by time."""
        lags = np.subtract.outer(times, times)
        loadings = self.covariances @ np.linalg.inv(self.modelled)
        rest = self.space - loadings @ self.covariances.T
        found = np.kron(autocovariance(self.rest, lags)[..., 0, 0], rest)
        if self.patterns is not None:
            scores = autocovariance(self.patterns.scores, lags)
            found += np.einsum("ia,stab,jb->sitj", loadings, scores, loadings).reshape(found.shape)
        return found

    def given(self, sites, missing=0.3, times=TIMES):
        """(times, points) values, with NaN at other points, and the same as fields."""
        rng, values = np.random.default_rng(1), np.full((len(times), len(self.points)), np.nan)
        values[:, sites] = rng.normal(size=(len(times), len(sites)))
        values[:, sites[1:]] += np.where(
            rng.random((len(times), len(sites) - 1)) < missing, np.nan, 0
        )
        return values, at_points(self.points[sites], times, values[:, sites])

    def conditional(self, values, times):
        """The mean, the covariance and the mask of the values that are missing at `times`, of which
        the first are those of `values`."""
        padded = np.vstack([values, np.full((len(times) - len(values), values.shape[1]), np.nan)])
        joint, hidden = self.covariance(times), np.isnan(padded).ravel()
        weights = np.linalg.solve(joint[np.ix_(~hidden, ~hidden)], joint[np.ix_(~hidden, hidden)])
        left = joint[np.ix_(hidden, hidden)] - joint[np.ix_(hidden, ~hidden)] @ weights
        return padded.ravel()[~hidden] @ weights, left, hidden


@pytest.fixture(scope="module", params=[0, 3, PLACES], ids="{} patterns".format)
def case(request):
    return Case(request.param)


SITES = {"all": [*range(PLACES)], "all and new": [*range(PLACES + 1)], "few": [1, 4, 6, PLACES]}
ASKED = np.append(TIMES, [9, 10, 14, -2])


@pytest.mark.slow
@pytest.mark.parametrize("sites", SITES.values(), ids=SITES)
def test_gaps_new_places_and_forecasts(case, sites):
    values, given = case.given(sites)
    mean, covariance, hidden = case.conditional(values, ASKED)
    found = case.fit.predict(at_points(case.points, ASKED), given)
    assert_allclose(found["mean"].values.ravel()[hidden], mean, atol=1e-6)
    assert_allclose(found["sd"].values.ravel()[hidden] ** 2, covariance.diagonal(), rtol=1e-5)


def test_a_time_between_whole_steps_and_fields_without_times(case):
    values, given = case.given(SITES["few"], times=TIMES[:2])
    times = np.array([0, 1, 0.25])
    mean, covariance, hidden = case.conditional(values, times)
    found = case.fit.predict(at_points(case.points, times), given)
    assert_allclose(found["mean"].values.ravel()[hidden], mean, atol=1e-6)
    assert_allclose(found["sd"].values.ravel()[hidden] ** 2, covariance.diagonal(), rtol=1e-5)
    mean, covariance, hidden = case.conditional(values[:1], times[:1])
    found = case.fit.predict(at_points(case.points), given[0].drop_vars("time"))
    assert_allclose(found["mean"].values[hidden], mean, atol=1e-6)
    assert_allclose(found["sd"].values[hidden] ** 2, covariance.diagonal(), rtol=1e-5)


def test_empty_times_and_odd_steps_are_near_the_exact_law(case):
    times = np.array([0, 1, 2, 3, 5, 6, 7, 7.5, 8.5, 4, 11])
    values, given = case.given(SITES["all"], times=times[:9])
    mean, covariance, hidden = case.conditional(values, times)
    found, sd = case.fit.predict(at_points(case.points, times), given), covariance.diagonal() ** 0.5
    assert np.sqrt(np.mean(((found["mean"].values.ravel()[hidden] - mean) / sd) ** 2)) < 0.15
    assert_allclose(found["sd"].values.ravel()[hidden], sd, rtol=0.1)


@pytest.mark.parametrize("sites", SITES.values(), ids=SITES)
def test_densities_and_residuals(case, sites):
    values, given = case.given(sites)
    joint, seen, totals = case.covariance(TIMES), ~np.isnan(values), []
    for count in range(1, len(TIMES) + 1):
        own = np.flatnonzero(seen[:count])
        totals.append(
            scipy.stats.multivariate_normal(cov=joint[np.ix_(own, own)]).logpdf(values.flat[own])
        )
    assert_allclose(case.fit.log_likelihood(given).cumsum(), totals, rtol=1e-6)
    precision, found = np.linalg.inv(joint[np.ix_(own, own)]), case.fit.residuals(given)
    assert_allclose(found["sd"].values[seen[:, sites]] ** -2, precision.diagonal(), rtol=1e-6)
    errors = precision @ values[seen] / precision.diagonal()
    assert_allclose(found["error"].values[seen[:, sites]], errors, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("sites", ["all", "few"])
def test_many_gaps_are_solved_by_iteration(case, sites, monkeypatch):
    monkeypatch.setattr(autoregressive, "are_few", lambda *_: False)
    for module in (series_fields, gap_errors):
        monkeypatch.setattr(module, "ERROR_DRAWS", 600)
    values, given = case.given(SITES[sites])
    mean, covariance, hidden = case.conditional(values, ASKED)
    found, sd = case.fit.predict(at_points(case.points, ASKED), given), covariance.diagonal() ** 0.5
    assert np.abs((found["mean"].values.ravel()[hidden] - mean) / sd).max() < 0.05
    assert_allclose(found["sd"].values.ravel()[hidden], sd, rtol=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("sites", [*SITES.values(), None], ids=[*SITES, "none"])
def test_draws_have_the_joint_law_though_some_training_places_are_not_asked_for(case, sites):
    times, targets = np.arange(6.0), [0, 1, 2, 4, PLACES, PLACES + 1]
    values, given = case.given(sites or [0], times=times[:4])
    mean, covariance, hidden = case.conditional(values if sites else np.nan * values, times)
    wanted = np.tile(np.isin(np.arange(len(case.points)), targets), len(times))
    options = {"given": given} if sites else {"conditional": False}
    draws = case.fit.simulate(
        at_points(case.points[targets], times), draws=3000, random_seed=1, **options
    )
    draws, own = draws.values.reshape(3000, -1)[:, hidden[wanted]], wanted[hidden]
    mean, covariance = mean[own], covariance[np.ix_(own, own)]
    sd = covariance.diagonal() ** 0.5
    assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 0.07
    assert np.abs((np.cov(draws.T) - covariance) / np.outer(sd, sd)).max() < 0.1


def test_regional_means_of_a_forecast(case):
    values, given = case.given(SITES["few"])
    _, covariance, hidden = case.conditional(values, ASKED[:11])
    targets, weights = [0, 2, PLACES + 1], np.zeros((11, len(case.points)))
    weights[-1, targets] = 1 / 3
    found = case.fit.regional_mean(
        at_points(case.points[targets], ASKED[10:11]), given, weights=None
    )
    own = weights.ravel()[hidden]
    assert found["sd"].item() ** 2 == pytest.approx(own @ covariance @ own, rel=1e-5)


@pytest.mark.slow
def test_members_chunks_and_files_change_nothing(case, tmp_path):
    pytest.importorskip("dask")
    _, given = case.given(SITES["few"], times=np.arange(90.0))
    at = at_points(case.points, np.arange(92.0)[::-7])
    expected = case.fit.predict(at, given)
    both = xr.concat([given + 1, given], "member").transpose("time", "member", "place")
    xr.testing.assert_allclose(case.fit.predict(at, both).isel(member=1), expected)
    xr.testing.assert_allclose(case.fit.predict(at, given.chunk(time=30)), expected, atol=0.01)
    case.fit.save(tmp_path / "fit.nc")
    loaded = fs.load(tmp_path / "fit.nc", basis=case.fit.basis)
    assert loaded.predict(at, given).identical(expected) and repr(loaded) == repr(case.fit)


@pytest.mark.slow
def test_censored_values_are_drawn_given_the_fields_before_and_after(case):
    """The reference keeps those exact draws that fall within the bounds."""
    values, _ = case.given(SITES["all"], missing=0, times=TIMES[:4])
    values, censored = 0.3 * values, np.zeros((4, PLACES), bool)
    censored[1:3, 2] = censored[2, 5] = True
    mean, covariance, hidden = case.conditional(
        np.where(np.pad(censored, ((0, 0), (0, 3))), np.nan, values), TIMES[:4]
    )
    own = np.pad(censored, ((0, 0), (0, 3))).ravel()[hidden]
    exact = RNG.multivariate_normal(mean[own], covariance[np.ix_(own, own)], 200_000)
    exact = exact[(exact < values[:, :PLACES][censored]).all(axis=1)]

    places, every = case.fit._training.places, np.arange(4)
    law = JointLaw.of(case.fit._models(1), places, places).middle.law
    joint = law.in_series(
        np.zeros((4, PLACES), bool), Timing(Steps.of(TIMES[:4], (4,), 0), every, every)
    ).joint
    bounds = values[:, :PLACES].T
    chain = SeriesChain(joint, bounds, -censored.T.astype(np.int8), 0, bounds - 0.1)
    drawn = np.array([chain.advance(15).T[censored] for _ in range(1500)])
    assert_allclose(drawn.mean(axis=0), exact.mean(axis=0), atol=0.15 * exact.std(axis=0).max())
    assert_allclose(drawn.std(axis=0), exact.std(axis=0), rtol=0.15)
