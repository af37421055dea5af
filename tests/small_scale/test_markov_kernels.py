"""The loops behind the Markov small scale, against brute force and dense algebra."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from fsbgl_pymc import _threads
from fsbgl_pymc._geometry import Geometry
from fsbgl_pymc._small_scale.kernel import Kernel, Lags
from fsbgl_pymc._small_scale.markov import products
from fsbgl_pymc._small_scale.markov.blocks import pull_back, regress
from fsbgl_pymc._small_scale.markov.ordering import earlier_neighbours, maximin
from fsbgl_pymc._small_scale.markov.solving import weights_of
from fsbgl_pymc._types import NotPositiveDefinite

PLANE, SPHERE = Geometry(False), Geometry(True, "km")
LAYOUTS = ["scattered", "grid", "clustered", "repeated", "one place", "few", "single", "globe"]


@pytest.fixture(autouse=True)
def threads_for_small_jobs(monkeypatch):
    monkeypatch.setattr(_threads, "_SMALL_JOB_FLOPS", 1e3)


def places(layout):
    rng = np.random.default_rng(0)
    if layout == "globe":  # with antipodes, and each pole many times
        lon, lat = np.meshgrid(np.arange(0.0, 360, 30), np.arange(-90.0, 91, 22.5))
        return SPHERE.embed(np.column_stack([lon.ravel(), lat.ravel()]))
    points = {
        "scattered": rng.random((301, 2)),
        "grid": np.indices((17, 13)).reshape(2, -1).T / 16,
        "clustered": rng.normal(size=(250, 2)) * 10 ** rng.uniform(-6, -1, (250, 1)),
        "repeated": rng.random((40, 2))[rng.integers(40, size=150)],
        "one place": np.ones((70, 2)),
        "few": rng.random((5, 2)),
        "single": rng.random((1, 2)),
    }
    return PLANE.embed(points[layout])


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("share", [0, 0.3, 1])
def test_each_place_in_turn_is_the_farthest_from_those_before(layout, share):
    xyz = places(layout)
    fixed = int(share * len(xyz))
    rank = maximin(xyz, fixed)
    assert_array_equal(np.sort(rank), np.arange(len(xyz) - fixed))
    distances = cdist(xyz, xyz)
    gaps = distances[:fixed].min(axis=0, initial=np.inf)
    for row in fixed + np.argsort(rank):
        assert gaps[row] >= gaps.max() * (1 - 1e-6)
        gaps = np.minimum(gaps, distances[row])


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("share", [0, 0.3])
def test_neighbours_are_the_nearest_earlier_places(layout, share):
    xyz = places(layout)
    first = int(share * len(xyz))
    rank = np.concatenate([np.full(first, -1), maximin(xyz, first)])
    neighbours = earlier_neighbours(xyz, rank, 12, first)
    assert neighbours.dtype == np.int32
    distances = cdist(xyz, xyz)
    for i, row in zip(range(first, len(xyz)), neighbours, strict=True):
        nearest = np.sort(distances[i, rank < rank[i]])[:12]
        found, padding = np.split(row, [len(nearest)])
        assert (padding == -1).all() and (rank[found] < rank[i]).all()
        assert len(set(found)) == len(found)
        assert_allclose(distances[i, found], nearest, rtol=1e-6)


def test_ties_on_a_grid_do_not_depend_on_units_or_origin():
    xyz = places("grid")
    moved = xyz * 111.19 + [5e3, -7e3, 0]
    rank = maximin(xyz)
    assert_array_equal(maximin(moved), rank)
    assert_array_equal(earlier_neighbours(moved, rank, 10), earlier_neighbours(xyz, rank, 10))


def dense(neighbours, weights, n):
    matrix = np.zeros((len(neighbours), n + 1))
    np.put_along_axis(matrix, neighbours.astype(int), weights, axis=1)
    return matrix[:, :n]


@pytest.mark.parametrize("columns", [0, 1, 3, 4, 14, 39, 101])
@pytest.mark.parametrize("layout", ["grid", "scattered", "few"])
def test_products_match_dense_algebra(layout, columns):
    rng, xyz = np.random.default_rng(1), places(layout)
    n = len(xyz)
    neighbours = earlier_neighbours(xyz, maximin(xyz), 7)
    weights, variances = rng.normal(size=(n, 7)) / 7, rng.uniform(1, 2, n)
    x, r = rng.normal(size=(2, n, columns))
    b = dense(neighbours, weights, n)
    u, order, k = np.eye(n) - b, products.schedule(neighbours), n // 2
    dots = np.take_along_axis(r @ x.T, neighbours.astype(int), axis=1) * (neighbours >= 0)
    scaled = np.linalg.solve(u.T, x)
    pairs = scaled @ np.linalg.solve(u, variances[:, None] * scaled).T
    moments = products.moments(order, neighbours, weights, variances, np.split(x, [2, 2, 37], 1))
    for found, expected in [
        (moments[0], np.take_along_axis(pairs, neighbours.astype(int), axis=1) * (neighbours >= 0)),
        (moments[1], np.sum(scaled**2, axis=1)),
        (products.gather(neighbours[:k], weights[:k], x), b[:k] @ x),
        (products.scatter(neighbours[:k], weights[:k], x[:k], n), b[:k].T @ x[:k]),
        (products.precision_product(neighbours, weights, variances, x), u.T / variances @ u @ x),
        (products.forward(order, neighbours, weights, x), np.linalg.solve(u, x)),
        (products.backward(order, neighbours, weights, x), np.linalg.solve(u.T, x)),
        (products.neighbour_products(neighbours, r, x), dots),
    ]:
        assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize(("count", "size"), [(0, 3), (1, 2), (11, 8), (9, 31)])
def test_the_weights_of_whole_blocks_even_if_one_is_indefinite(count, size):
    roots = np.random.default_rng(0).normal(size=(count, size, 2 * size))
    whole = roots @ roots.mT
    whole[1:2, 0, 0] *= -1
    expected = np.linalg.solve(whole[:, :-1, :-1], whole[:, :-1, -1:])[..., 0]
    assert_allclose(weights_of(whole), expected, atol=1e-10)


def problem(layout, directed, count=9):
    """Inputs for `regress`, and the covariance matrix from the formulas themselves."""
    rng, xyz = np.random.default_rng(2), places(layout)
    geometry, length = (SPHERE, 9000.0) if layout == "globe" else (PLANE, 0.3)
    lags = Lags.covering(10 * length)
    metrics = np.eye(3) + 0.2 * rng.normal(size=(directed, 3, 3))

    def rough(distance):
        return np.exp(-distance / length)

    def smooth(distance):
        return 0.5 * (1 + distance / length) * rough(distance)

    tables = [rough(lags.distances)] + [smooth(lags.distances)] * directed
    kernel = Kernel(lags, np.concatenate([*tables, metrics.ravel()]), np.inf)
    nugget = rng.uniform(0.05, 0.1, len(xyz))
    covariance = rough(geometry.arc(cdist(xyz, xyz))) + np.diag(nugget)
    for metric in metrics:
        covariance += smooth(cdist(xyz @ metric.T, xyz @ metric.T))
    return (geometry, kernel, xyz, nugget, earlier_neighbours(xyz, maximin(xyz), count)), covariance


def assert_regressions(found, covariance, neighbours, first=0, atol=2e-8):
    for i, (row, weights, variance) in enumerate(zip(neighbours, *found, strict=True), first):
        c = row[row >= 0]
        expected = np.linalg.solve(covariance[np.ix_(c, c)], covariance[c, i])
        assert_allclose(weights[: len(c)], expected, atol=atol)
        assert not weights[len(c) :].any()
        assert_allclose(variance, covariance[i, i] - covariance[i, c] @ expected, atol=atol)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("directed", "count"), [(0, 30), (2, 9), (0, 1), (0, 0)])
def test_regressions_match_dense_algebra(layout, directed, count):
    (*inputs, neighbours), covariance = problem(layout, directed, count)
    for first in (0, len(neighbours) // 3):
        found = regress(*inputs, neighbours[first:], first)
        assert_regressions(found, covariance, neighbours[first:], first)


@pytest.mark.parametrize("geometry", [PLANE, SPHERE])
@pytest.mark.parametrize(("longest", "shortest"), [(0, 0), (900, 70), (2e4, 1), (3e4, 0)])
def test_pairs_read_the_kernel_from_before_its_start_to_past_its_end(geometry, longest, shortest):
    lags = Lags.covering(longest, shortest)
    kernel = Kernel(lags, np.exp(-lags.distances / 8000), np.inf)
    angles = np.concatenate([[0], np.geomspace(1e-9, 179, 20000), 180 - np.geomspace(1e-2, 1, 99)])
    along = angles if geometry.sphere else 111 * angles
    xyz = geometry.embed(np.column_stack([along, np.zeros(len(along))]))
    weights, _ = regress(geometry, kernel, xyz, np.zeros(len(xyz)), np.zeros((len(xyz), 1), int))
    assert_allclose(weights, kernel(geometry.arc(cdist(xyz, xyz[:1]))), rtol=0, atol=2e-10)


@pytest.mark.parametrize("layout", ["scattered", "grid", "repeated", "few", "globe"])
@pytest.mark.parametrize("directed", [0, 2])
def test_gradients_match_finite_differences(layout, directed):
    (geometry, kernel, xyz, nugget, neighbours), _ = problem(layout, directed)
    rng = np.random.default_rng(3)
    in_weights, in_variances = rng.normal(size=neighbours.shape), rng.normal(size=len(xyz))

    def objective(change):
        theta, added = np.split(change, [len(kernel.theta)])
        moved = Kernel(kernel.lags, kernel.theta + theta, np.inf)
        weights, variances = regress(geometry, moved, xyz, nugget + added, neighbours)
        return np.sum(in_weights * weights) + in_variances @ variances

    parts = pull_back(geometry, kernel, xyz, nugget, neighbours, in_weights, in_variances)[:2]
    gradient = np.concatenate(parts)
    edges = np.cumsum([0, kernel.values.size, kernel.directed.size, kernel.metrics.size, len(xyz)])
    for start, stop in pairwise(edges):
        direction = np.zeros(len(gradient))
        direction[start:stop] = rng.normal(size=stop - start)
        slope = (objective(1e-6 * direction) - objective(-1e-6 * direction)) / 2e-6
        assert_allclose(gradient @ direction, slope, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("bad", [-5.0, np.nan, np.inf])
def test_a_block_that_is_not_positive_definite_is_refused(bad):
    (geometry, kernel, xyz, nugget, neighbours), _ = problem("scattered", 0)
    nugget[neighbours.max()] = bad
    with pytest.raises(NotPositiveDefinite):
        regress(geometry, kernel, xyz, nugget, neighbours)


def test_a_negative_variance_is_returned_as_it_comes():
    (geometry, kernel, xyz, nugget, _), _ = problem("few", 0)
    nugget[4] = -3.0
    _, variances = regress(geometry, kernel, xyz, nugget, np.array([[0, 1, -1]]), first=4)
    assert -3 < variances[0] < -2
