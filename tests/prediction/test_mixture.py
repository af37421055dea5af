from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad
from scipy.special import ndtr
from scipy.stats import norm

from fsbgl_pymc._model.mixture import cdf, crps, quantile, weighted_median

component = st.tuples(st.floats(-5, 5), st.one_of(st.just(0.0), st.floats(0.05, 3)))
mixtures = st.lists(component, min_size=1, max_size=5).map(lambda pairs: np.array(pairs).T)


def reference_cdf(x, means, sds):
    return np.mean([ndtr((x - m) / s) if s else x >= m for m, s in zip(means, sds, strict=True)])


@given(mixtures, st.floats(-8, 8))
def test_crps_is_the_integral_of_the_squared_error_in_the_cdf(mixture, truth):
    means, sds = mixture
    breaks = np.unique(np.r_[truth, means, means - 9 * sds, means + 9 * sds].round(12))
    integral = sum(
        quad(lambda x: (reference_cdf(x, means, sds) - (x >= truth)) ** 2, a, b)[0]
        for a, b in pairwise(breaks)
    )
    assert_allclose(crps(truth, means, sds), integral, atol=1e-7)


def test_cdf_is_the_integral_of_the_density():
    means, sds = np.array([-2.0, 0.5, 3.0]), np.array([0.3, 1.0, 2.0])
    x = np.array([-3.0, 0.0, 4.0])
    integrals = [quad(lambda t: norm.pdf(t, means, sds).mean(), -20, end)[0] for end in x]
    assert_allclose(cdf(x, means, sds), integrals, atol=1e-9)


@given(mixtures, st.floats(0.001, 0.999))
def test_quantile_inverts_the_cdf(mixture, q):
    x = quantile(q, *mixture)
    assert reference_cdf(x - 1e-9, *mixture) - 1e-11 <= q <= reference_cdf(x, *mixture) + 1e-11


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_quantiles_are_precise_far_into_both_tails_in_any_unit(scale):
    means, sds, tail = scale * np.array([-50.0, 0, 80]), scale * np.array([30, 1e-3, 1]), 2.0**-40
    assert_allclose(norm.cdf(quantile(tail, means, sds), means, sds).mean(), tail, rtol=1e-9)
    assert_allclose(norm.sf(quantile(1 - tail, means, sds), means, sds).mean(), tail, rtol=1e-9)


def test_point_masses_give_the_empirical_distribution():
    sample = np.array([3.0, -1.0, 2.0, 7.0])
    for q in (0.1, 0.25, 0.5, 0.6, 0.75, 0.9):
        assert quantile(q, sample, 0.0) == np.quantile(sample, q, method="inverted_cdf")
    assert cdf(2.0, sample, 0.0) == 0.5
    assert crps(1.0, [3.0], [0.0]) == 2.0


def test_axes_after_the_first_broadcast():
    rng = np.random.default_rng(0)
    truth, means, sds = rng.normal(size=(3, 4)), rng.normal(size=(3, 3, 4)), rng.random((3, 4))
    expected = [[crps(truth[i, j], means[:, i, j], sds[:, j]) for j in range(4)] for i in range(3)]
    assert_array_equal(crps(truth, means, sds), expected)
    assert_array_equal(crps(truth, means, sds[:, None]), expected)
    assert quantile(0.3, np.empty((2, 0)), 1.0).shape == (0,)


def test_nan_stays_in_its_place():
    x, means, sds = np.zeros(4), np.zeros((2, 4)), np.zeros((2, 4))
    x[0] = means[1, 1] = sds[0, 2] = np.nan
    assert_array_equal(crps(x, means, sds), [np.nan, np.nan, np.nan, 0])
    assert_array_equal(cdf(x, means, sds), [np.nan, np.nan, np.nan, 1])
    assert_array_equal(quantile(0.4, means, sds), [0, np.nan, np.nan, 0])
    assert np.isnan(weighted_median([1, np.nan], [1, 1]))


@given(st.lists(st.tuples(st.floats(-9, 9), st.integers(0, 4)), max_size=12))
def test_weighted_median_is_the_median_of_repeated_values(pairs):
    values, counts = map(np.array, zip((0.5, 1), *pairs, strict=True))
    assert weighted_median(values, counts / 10) == np.median(np.repeat(values, counts))


def test_equal_weights_give_the_median_of_many_values():
    values = np.random.default_rng(0).normal(size=100_000)
    assert weighted_median(values, 0.1) == np.median(values)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: crps(0, [0], [-1]), "negative"),
        (lambda: crps(np.zeros(3), np.zeros((2, 4)), np.ones((2, 4))), r"\(2, 4\)"),
        (lambda: cdf(0, [], []), "at least one component"),
        (lambda: quantile(95, [0], [1]), "between 0 and 1"),
        (lambda: weighted_median([1, 2], [0, 0]), "positive"),
        (lambda: weighted_median([1, 2], [2, -1]), "negative"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
