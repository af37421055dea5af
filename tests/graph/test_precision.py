"""The likelihood of Q and its estimators, against dense algebra on the fields themselves."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

from fsbgl_pymc._graph import Projection, bootstrap, estimate_precision
from fsbgl_pymc._graph.penalty import Penalty
from fsbgl_pymc._threads import single_blas_thread


def chain(size, strength=0.45):
    return np.eye(size) - strength * (np.eye(size, k=1) + np.eye(size, k=-1))


@dataclass
class Problem:
    """Fields y ~ N(0, Psi Q^-1 Psi' + D), with Psi = H T and NaN for missing values."""

    reduced: np.ndarray
    mixing: np.ndarray | None
    noise: np.ndarray
    fields: np.ndarray

    @classmethod
    def draw(cls, precision, replicates, rank=None, gaps=False, seed=0):
        rng, size, count = np.random.default_rng(seed), len(precision), 40
        reduced = rng.standard_normal((count, rank or size))
        mixing = rng.standard_normal((rank, size)) / np.sqrt(size) if rank else None
        noise = 0.6 ** np.abs(np.arange(count) - np.arange(count)[:, None])
        problem = cls(reduced, mixing, noise, np.empty(0))
        lower = np.linalg.cholesky(problem.covariance(precision))
        problem.fields = rng.standard_normal((replicates, count)) @ lower.T
        if gaps:
            problem.fields[1::3, :7] = np.nan
            problem.fields[2::3, 3:] = np.nan  # fewer values than functions
        return problem

    @property
    def basis(self):
        return self.reduced if self.mixing is None else self.reduced @ self.mixing

    def covariance(self, precision):
        return self.basis @ np.linalg.solve(precision, self.basis.T) + self.noise

    def replicates(self, matrix):
        """Each replicate's values, with the matching rows of the basis and block of a matrix."""
        for field in self.fields:
            seen = np.isfinite(field)
            yield field[seen], seen, matrix[np.ix_(seen, seen)]

    def log_density(self, covariance):
        return np.array(
            [multivariate_normal.logpdf(y, cov=c) for y, _, c in self.replicates(covariance)]
        )

    def projection(self, units=1.0):
        masks, group = np.unique(np.isfinite(self.fields), axis=0, return_inverse=True)
        gram = [
            self.reduced[m].T @ np.linalg.solve(self.noise[np.ix_(m, m)], self.reduced[m])
            for m in masks
        ]
        cross = [
            self.reduced[m].T @ np.linalg.solve(d, y) for y, m, d in self.replicates(self.noise)
        ]
        return Projection(
            np.array(gram) / units**2,
            group.ravel(),
            np.array(cross) / units,
            self.mixing,
            self.log_density(self.noise),
        )

    def slope(self, precision):
        """The gradient of the paper's L in Q."""
        total = 0
        for y, seen, block in self.replicates(self.covariance(precision)):
            inverse, spread = np.linalg.inv(block), self.basis[seen] @ np.linalg.inv(precision)
            total += spread.T @ (np.outer(inverse @ y, inverse @ y) - inverse) @ spread
        return total / len(self.fields)


def assert_sound(estimate):
    precision = estimate.precision
    assert np.isfinite(precision).all()
    assert np.array_equal(precision, precision.T)
    np.linalg.cholesky(precision)
    assert (np.diff(estimate.objective) <= 0).all()
    assert estimate.converged == (estimate.gap <= 1e-3)
    assert estimate.converged != any("did not converge" in note for note in estimate.notes)


def assert_stationary(problem, penalty, precision):
    sd = np.sqrt(np.linalg.inv(precision).diagonal())
    slope = problem.slope(precision)
    excess = np.where(
        precision == 0, np.abs(slope) - penalty, np.abs(slope + penalty * np.sign(precision))
    )
    assert (excess / np.outer(sd, sd)).max() <= 1.001e-3


def error(estimate, truth):
    return np.linalg.norm(estimate.precision - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("rank", [None, 4])
@pytest.mark.parametrize("gaps", [False, True])
def test_density_hat_trace_and_caic_match_dense_formulas(rank, gaps):
    precision = chain(8)
    problem = Problem.draw(precision, 6, rank, gaps)
    projection = replace(problem.projection(), weight=5 / 6)
    density = problem.log_density(problem.covariance(precision))
    traces = []
    for _, seen, noise in problem.replicates(problem.noise):
        basis = problem.basis[seen]
        weighted = np.linalg.solve(noise, basis).T
        traces.append(np.trace(basis @ np.linalg.solve(weighted @ basis + precision, weighted)))
    np.testing.assert_allclose(projection.log_density(precision), density, rtol=1e-10)
    assert projection.hat_trace(precision) == pytest.approx(np.mean(traces), rel=1e-10)
    caic = -2 * 5 / 6 * density.sum() + 2 * (np.mean(traces) + 3)
    assert projection.caic(precision, 3) == pytest.approx(caic, rel=1e-10)
    taken = projection.take([5, 1, 1])
    np.testing.assert_allclose(taken.log_density(precision), density[[5, 1, 1]], rtol=1e-10)


@given(
    replicates=st.integers(1, 30),
    rank=st.sampled_from([None, 5]),
    gaps=st.booleans(),
    penalty=st.floats(0.05, 2),
    seed=st.integers(0, 1000),
)
def test_dc_descends_and_what_it_calls_converged_is_stationary(
    replicates, rank, gaps, penalty, seed
):
    problem = Problem.draw(chain(10), replicates, rank, gaps, seed)
    estimate = estimate_precision(problem.projection(), penalty, start=1.0)
    assert_sound(estimate)
    if estimate.converged:
        assert_stationary(problem, penalty * (1 - np.eye(10)), estimate.precision)


def test_objective_is_the_papers_with_fewer_replicates_than_functions():
    problem = Problem.draw(chain(20), 6)
    estimate = estimate_precision(problem.projection(), 0.3, start=2.0)
    precision, penalty = estimate.precision, 0.3 * (1 - np.eye(20))
    gain = problem.log_density(problem.covariance(precision)) - problem.log_density(problem.noise)
    assert estimate.converged
    assert (estimate.penalty, estimate.path) == (0.3, {})
    assert estimate.objective[-1] == pytest.approx(
        -2 * gain.mean() + np.abs(penalty * precision).sum()
    )
    assert_stationary(problem, penalty, precision)


def test_matrix_penalty_may_include_the_diagonal():
    problem = Problem.draw(chain(10), 15)
    penalty = np.random.default_rng(0).uniform(0, 0.2, (10, 10))
    penalty = penalty + penalty.T
    estimate = estimate_precision(problem.projection(), penalty, start=chain(10))
    np.testing.assert_array_equal(estimate.penalty, penalty)
    assert_stationary(problem, penalty, estimate.precision)


def test_distances_weight_the_penalty_in_any_unit():
    problem = Problem.draw(chain(10), 15)
    distances = np.abs(np.arange(10.0) - np.arange(10.0)[:, None])
    penalty = 0.2 * distances / (distances.sum() / 90)
    for unit in (1, 111):
        estimate = estimate_precision(
            problem.projection(), 0.2, start=1, distances=unit * distances
        )
        assert_stationary(problem, penalty, estimate.precision)


def test_shared_and_unknown_centres_are_still_penalised():
    distances = np.abs(np.arange(10.0) // 2 - np.arange(10.0)[:, None] // 2)
    distances[0] = distances[:, 0] = np.nan
    projection = Problem.draw(chain(10), 15).projection()
    estimate = estimate_precision(projection, 1e3, start=1, distances=distances)
    assert np.count_nonzero(estimate.precision) == 10


@pytest.mark.parametrize("penalty", [0.1, "cv", "caic"])
def test_coefficients_without_variance_or_without_data_leave_q_finite(penalty):
    problem = Problem.draw(1e12 * np.eye(10), 20)
    problem.reduced[:, 0] = 0
    estimate = estimate_precision(problem.projection(), penalty, start=1.0)
    assert_sound(estimate)
    assert estimate.precision.diagonal().max() > 100
    assert estimate.converged
    assert estimate.steps < 100


@pytest.mark.parametrize("penalty", [0.3, "cv"])
def test_a_basis_that_the_start_switched_off_comes_back(penalty):
    projection = Problem.draw(chain(10), 50).projection()
    usual, extreme = (estimate_precision(projection, penalty, start=a) for a in (1.0, 1e12))
    assert error(extreme, usual.precision) < 0.02


@pytest.mark.slow
def test_says_when_a_redundant_basis_has_no_optimum():
    estimate = estimate_precision(Problem.draw(chain(40), 8, 25).projection(), 0.02, start=1.0)
    assert_sound(estimate)
    assert not estimate.converged and "drifting towards a singular matrix" in estimate.notes[0]


def test_caic_stops_where_a_decade_changes_it_by_a_ten_thousandth():
    projection = Problem.draw(chain(6), 200).projection()
    estimate = estimate_precision(projection, "caic", start=1.0, n_parameters=2)
    penalties, caic = estimate.path["penalty"], estimate.path["caic"]
    change = np.abs(caic[2:] - caic[:-2]) / caic[2:]
    assert penalties[-3] == estimate.penalty == pytest.approx(10 * penalties[-1])
    assert change[-1] < 1e-4 < change[-2]
    assert caic[-3] == pytest.approx(projection.caic(estimate.precision, 2))
    assert estimate.path["edges"][0] == 0 < estimate.path["edges"][1]
    assert not estimate.notes


def test_caic_says_when_it_never_levels_off():
    estimate = estimate_precision(Problem.draw(chain(12), 5).projection(), "caic", start=1.0)
    assert "edge of the grid" in estimate.notes[0]


def test_cv_finds_the_graph_and_beats_the_best_plain_lasso():
    truth, calls = chain(20), []
    projection = Problem.draw(truth, 100).projection()
    estimate = estimate_precision(projection, start=1.0, progress=lambda *call: calls.append(call))
    plain = [estimate_precision(projection, p, start=1.0) for p in np.geomspace(0.02, 1, 8)]
    assert_sound(estimate)
    assert estimate.converged
    assert estimate.precision.diagonal(1).all()
    assert error(estimate, truth) < min(error(other, truth) for other in plain)
    assert estimate.penalty == estimate.path["penalty"][np.argmax(estimate.path["score"])]
    assert len({len(column) for column in estimate.path.values()}) == 1
    assert calls == sorted(calls)
    assert calls[-1][0] == calls[-1][1]


@pytest.mark.parametrize("rank", [None, 8])
@pytest.mark.parametrize("units", [1e-6, 37.0])
def test_cv_follows_the_units_of_the_data(rank, units):
    problem = Problem.draw(chain(12), 60, rank)
    usual = estimate_precision(problem.projection(), start=1.0)
    scaled = estimate_precision(problem.projection(units), start=units**-2)
    np.testing.assert_allclose(scaled.precision * units**2, usual.precision, atol=1e-7)
    assert scaled.penalty == pytest.approx(usual.penalty * units**2)


def test_cv_keeps_to_one_variance_per_level_when_that_is_the_truth():
    levels = np.repeat([-1, 4], 10)
    truth = np.diag(np.where(levels < 0, 0.1, 5.0))
    estimate = estimate_precision(Problem.draw(truth, 30).projection(), start=1.0, levels=levels)
    assert np.count_nonzero(estimate.precision) == 20
    assert error(estimate, truth) < 0.2


def test_folds_do_not_share_an_empirical_mean():
    """Whatever the other fold holds, the training side is its own anomalies, rescaled."""
    problem = Problem.draw(chain(6), 10)
    raw = problem.projection().likelihood.scores
    problem.fields = (problem.fields - problem.fields.mean(axis=0)) * np.sqrt(10 / 9)
    train, test = replace(problem.projection(), weight=0.9).likelihood.split(np.arange(2))
    anomalies = raw - raw[2:].mean(axis=0)
    np.testing.assert_allclose(train.scores, anomalies[2:] * np.sqrt(8 / 7), atol=1e-10)
    np.testing.assert_allclose(test.scores, anomalies[:2] / np.sqrt(1 + 1 / 8), atol=1e-10)


@pytest.mark.parametrize("replicates", [1, 4, 5])
@pytest.mark.parametrize(("size", "rank", "gaps"), [(1, None, False), (15, 6, True)])
def test_cv_with_few_replicates(replicates, size, rank, gaps):
    projection = Problem.draw(chain(size), replicates, rank, gaps).projection()
    estimate = estimate_precision(replace(projection, weight=0.8), start=1.0)
    assert_sound(estimate)
    assert any("at least 5" in note for note in estimate.notes) == (replicates < 5)


@pytest.mark.parametrize("penalty", [0.4, "cv", "caic"])
def test_bootstrap_repeats_the_estimator_on_resampled_replicates(penalty):
    projection = Problem.draw(chain(8), 80).projection()
    estimate = estimate_precision(projection, penalty, start=1.0)
    draws = bootstrap(projection, estimate, 10, np.random.default_rng(3))
    assert draws.shape == (10, 8, 8)
    assert (np.linalg.eigvalsh(draws) > 0).all()
    assert np.diagonal(draws, 1, 1, 2).all()
    assert 0.02 < np.diagonal(draws, 1, 1, 2).std(axis=0).mean() < 0.3
    if penalty != "cv":
        first = projection.take(np.random.default_rng(3).integers(80, size=80))
        again = estimate_precision(first, estimate.penalty, start=1.0)
        assert error(again, draws[0]) < 0.01


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"penalty": "aic"}, '"cv", "caic"'),
        ({"penalty": -1}, "not negative"),
        ({"penalty": np.nan}, "finite"),
        ({"penalty": np.ones((3, 3))}, r"shape \(4, 4\)"),
        ({"penalty": np.ones((4, 4)), "distances": np.ones((4, 4))}, "not both"),
        ({"start": 0}, "positive"),
        ({"levels": [0, 1]}, "levels"),
        ({"distances": -np.ones((4, 4))}, "distances"),
    ],
)
def test_refuses_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        estimate_precision(Problem.draw(chain(4), 6).projection(), **{"start": 1.0, **arguments})


@pytest.mark.parametrize(
    "change",
    [{"baseline": np.zeros(2)}, {"group": np.ones(6, int)}, {"weight": 0}, {"mixing": np.eye(3)}],
)
def test_projection_refuses_parts_that_do_not_fit(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        replace(Problem.draw(chain(4), 6).projection(), **change)


@single_blas_thread()
def test_rounding_does_not_move_q_where_functions_barely_reach_the_data():
    """Without a cost on excess variance this takes over 800 steps, and Q moves by 0.06."""
    rng, points = np.random.default_rng(0), np.indices((12, 12)).reshape(2, -1).T / 11
    lattices = {k: (np.indices((k + 3, k + 3)).reshape(2, -1).T - 1) / k for k in (1, 3)}
    apart = np.hstack([cdist(points, centres) * k / 2 for k, centres in lattices.items()])
    basis = np.maximum(1 - apart, 0) ** 4 * (1 + 4 * apart)
    levels, seen = np.repeat([0, 1], [len(x) for x in lattices.values()]), basis.any(axis=0)
    root = 4 * np.linalg.cholesky(np.exp(-cdist(points, points) / 0.3))
    fields = rng.normal(size=(300, 144)) @ root.T + rng.normal(size=(300, 144))
    problems = (Problem(basis[:, seen], None, np.eye(144), x * fields) for x in (1, 1 + 2e-12))
    first, second = (
        estimate_precision(x.projection(), start=1.0, levels=levels[seen]) for x in problems
    )
    assert_sound(first)
    assert first.converged
    assert np.count_nonzero(first.precision) > len(first.precision)
    sd = np.sqrt(first.precision.diagonal())
    assert np.abs((first.precision - second.precision) / np.outer(sd, sd)).max() < 1e-5


def test_the_slope_of_the_cost_of_excess_variance_is_its_derivative():
    anchor, variance = np.array([1.0, 2.0, 0.5]), np.array([0.4, 9.0, 30.0])
    excess = Penalty(np.zeros((3, 3)), barrier=0.3, anchor=anchor).excess
    slopes = [(excess(variance + h)[0] - excess(variance - h)[0]) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(excess(variance)[1], slopes, rtol=1e-6)
    assert excess(anchor / 2)[0] == 0
