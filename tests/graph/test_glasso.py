"""The graphical lasso, against its optimality conditions and a general-purpose optimiser."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from fsbgl_pymc._graph import graphical_lasso


def sample_covariance(size, replicates, seed=0):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((replicates, size)).cumsum(axis=1) * rng.uniform(0.3, 1, size)
    return values.T @ values / replicates


def assert_optimal(moment, penalty, precision, tolerance=2e-5):
    assert np.array_equal(precision, precision.T)
    assert np.linalg.eigvalsh(precision)[0] > 0
    covariance = np.linalg.inv(precision)
    slack = tolerance * np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    slope, free = moment - covariance, precision != 0
    assert (np.abs(slope + penalty * np.sign(precision)) <= slack)[free].all()
    assert (np.abs(slope) <= penalty + slack)[~free].all()


@given(
    size=st.integers(1, 30),
    replicates=st.integers(2, 60),
    penalty=st.floats(0.02, 5),
    seed=st.integers(0, 1000),
)
def test_meets_the_optimality_conditions(size, replicates, penalty, seed):
    moment = sample_covariance(size, replicates, seed)
    solution = graphical_lasso(moment, penalty)
    assert solution.converged
    assert_optimal(moment, penalty * (1 - np.eye(size)), solution.precision)


def test_matrix_penalty_with_far_fewer_replicates_than_functions():
    moment = sample_covariance(60, 5)
    penalty = np.random.default_rng(1).uniform(0.1, 1, (60, 60))
    penalty = penalty + penalty.T
    penalty[3, 40] = penalty[40, 3] = 0
    solution = graphical_lasso(moment, penalty)
    assert solution.precision[3, 40] != 0
    assert_optimal(moment, penalty, solution.precision)


def test_a_dense_graph_of_strongly_correlated_coefficients():
    """Coordinate descent alone crawls here: the condition number is over 10,000."""
    moment = sample_covariance(70, 90)
    assert np.linalg.cond(moment) > 1e4
    solution = graphical_lasso(moment, 0.003)
    assert solution.converged
    assert np.count_nonzero(solution.precision) > 0.3 * moment.size
    assert_optimal(moment, 0.003 * (1 - np.eye(70)), solution.precision)


def test_objective_equals_that_of_the_dual_problem():
    """max log det W + J over |W - S| <= Lambda is smooth, so L-BFGS-B solves it."""
    moment, upper = sample_covariance(6, 40), np.triu_indices(6, 1)

    def dual(entries):
        shift = np.zeros((6, 6))
        shift[upper] = entries
        matrix = moment + shift + shift.T
        return -np.linalg.slogdet(matrix)[1] - 6, -2 * np.linalg.inv(matrix)[upper]

    best = minimize(dual, np.zeros(15), jac=True, bounds=[(-0.03, 0.03)] * 15, tol=1e-14)
    assert graphical_lasso(moment, 0.03).objective == pytest.approx(-best.fun, abs=1e-7)


def test_no_penalty_inverts_and_a_large_one_leaves_the_diagonal():
    moment = sample_covariance(8, 100)
    inverse = graphical_lasso(moment, 0.0, tolerance=1e-10).precision
    np.testing.assert_allclose(inverse, np.linalg.inv(moment), atol=1e-6)
    diagonal = graphical_lasso(moment, 100.0).precision
    np.testing.assert_allclose(diagonal, np.diag(1 / moment.diagonal()))


def test_any_start_gives_the_same_answer_and_a_near_one_saves_work():
    moment = sample_covariance(30, 12)
    cold = graphical_lasso(moment, 0.3)
    near = graphical_lasso(moment, 0.3, graphical_lasso(moment, 0.301).precision)
    assert near.sweeps < cold.sweeps
    for start in (1e-6, 1e6, np.linalg.inv(sample_covariance(30, 50, seed=5))):
        assert graphical_lasso(moment, 0.3, start).objective == pytest.approx(cold.objective)


def test_says_when_it_stops_short():
    solution = graphical_lasso(sample_covariance(30, 12), 0.05, max_sweeps=1)
    assert not solution.converged
    assert solution.gap > 1e-5
    assert np.linalg.eigvalsh(solution.precision)[0] > 0


@pytest.mark.parametrize(
    ("moment", "penalty", "message"),
    [
        (np.ones((2, 3)), 1.0, "shape"),
        ([[1, 0.5], [0, 1]], 1.0, "symmetric"),
        ([[1, np.nan], [np.nan, 1]], 1.0, "finite"),
        (np.diag([1.0, 0.0]), 1.0, "not positive"),
        (np.eye(2), -1.0, "not negative"),
        (np.eye(2), np.ones((3, 3)), "shape"),
        (sample_covariance(6, 2), 0.0, "no solution"),
    ],
)
def test_refuses_bad_input(moment, penalty, message):
    with pytest.raises(ValueError, match=message):
        graphical_lasso(moment, penalty)
