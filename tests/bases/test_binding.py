"""Tying a basis to data: the automatic choice, a user's own functions, saving, and errors."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from fsbgl_pymc._bases import (
    Cosine,
    EOFs,
    Needlets,
    WendlandBasis,
    bind,
    centre_distances,
    restore_basis,
)
from fsbgl_pymc._bases.checks import dense
from fsbgl_pymc._geometry import Geometry

PLANE, SPHERE = Geometry(sphere=False), Geometry(sphere=True)
SQUARE = np.random.default_rng(0).uniform(size=(2000, 2))
GLOBE = np.column_stack([360 * SQUARE[:, 0], np.degrees(np.arcsin(2 * SQUARE[:, 1] - 1))])
REGION = SQUARE * [60, 25] + [150, 25]
ANOMALIES = np.random.default_rng(1).normal(size=(6, 2000))


def linear(points):
    return np.column_stack([np.ones(len(points)), points])


class Bumps:
    centres = np.array([[0.0, 0.0], [3.0, 4.0]])

    def __call__(self, points):
        return sparse.coo_matrix(np.exp(-PLANE.distances(points, self.centres)))


@pytest.mark.parametrize("n", [1, 2, 7, 30, 200, 2000])
@pytest.mark.parametrize(
    ("geometry", "points"),
    [(PLANE, SQUARE), (PLANE, SQUARE * [0, 1]), (SPHERE, REGION), (SPHERE, GLOBE * [1, 0.3])],
    ids=["square", "line", "region", "tropics"],
)
def test_auto_gives_few_wendland_functions_that_reach_every_point(geometry, points, n):
    basis = bind("auto", geometry, points[:n])
    assert isinstance(basis.function, WendlandBasis)
    assert min(n // 40, 40) <= basis.size <= max(1, min(150, n // 4))
    assert basis(points[:n]).sum(axis=1).min() > 0.1


def test_auto_gives_needlets_only_on_a_covered_globe():
    assert bind("auto", SPHERE, GLOBE[:990]).function == Needlets(3)
    assert bind("auto", SPHERE, GLOBE[:300]).function == Needlets(2)
    assert bind("auto", SPHERE, GLOBE[:5]).size == 1
    assert isinstance(bind("auto", SPHERE, GLOBE[GLOBE[:, 1] > -30]).function, WendlandBasis)
    assert bind(None, SPHERE, GLOBE) is None


@pytest.mark.parametrize("spec", [Needlets(2), Cosine(4), WendlandBasis(), EOFs(), linear])
@pytest.mark.parametrize("points", [GLOBE, REGION], ids=["globe", "region"])
def test_a_bound_basis_is_fixed_and_survives_saving(spec, points, tmp_path):
    basis = bind(spec, SPHERE, points, ANOMALIES)
    expected = dense(basis(points))
    assert expected.shape == (len(points), basis.size)
    assert_allclose(dense(basis(points[5:8])), expected[5:8], atol=1e-14)
    assert basis(points[:0]).shape == (0, basis.size)

    settings, arrays = basis.state()
    np.savez(tmp_path / "arrays.npz", **arrays)
    with np.load(tmp_path / "arrays.npz", allow_pickle=False) as stored:
        custom = linear if spec is linear else None
        restored = restore_basis(json.loads(json.dumps(settings)), stored, custom)
    rebound = bind(basis.function, SPHERE, points[:9])
    for copy in (restored, rebound, pickle.loads(pickle.dumps(basis))):
        assert_array_equal(dense(copy(points)), expected)
        assert_array_equal(copy.level, basis.level)
        assert_array_equal(copy.centres, basis.centres)
        assert copy.description == basis.description
    if isinstance(spec, WendlandBasis):
        assert_array_equal(restored.function.layout.edges, basis.function.layout.edges)


def test_loading_asks_for_the_same_custom_function():
    state = bind(linear, PLANE, SQUARE).state()
    for wrong in (None, lambda p: linear(p)[:, :2], lambda p: linear(p * 1.01)):
        with pytest.raises(ValueError, match="pass `basis=` to `load`"):
            restore_basis(*state, wrong)
    with pytest.raises(ValueError, match="without `basis=`"):
        restore_basis(*bind(Cosine(), PLANE, SQUARE).state(), linear)
    with pytest.raises(ValueError, match="unknown kind"):
        restore_basis({"kind": "splines"}, {})


def test_a_subclass_of_a_built_in_keeps_its_own_values():
    class Doubled(Needlets):
        def __call__(self, points):
            return 2 * super().__call__(points)

    basis = bind(Doubled(1), SPHERE, GLOBE)
    assert_allclose(basis(GLOBE), 2 * Needlets(1)(GLOBE))
    assert basis.state()[0]["kind"] == "custom"


def test_a_custom_basis_may_be_sparse_and_have_centres():
    basis = bind(Bumps(), PLANE, SQUARE)
    assert basis.reduced(SQUARE).format == "csr"
    assert basis.mixing is None
    assert_allclose(centre_distances(basis, PLANE), [[0, 5], [5, 0]])


def test_the_constant_needlet_is_at_no_distance_from_any_other():
    distances = centre_distances(bind(Needlets(1), SPHERE, GLOBE), SPHERE)
    assert not distances[0].any()
    assert_allclose(distances[5, 5:9], [0, 90, 180, 90], atol=1e-5)


@pytest.mark.parametrize(
    ("spec", "error", "message"),
    [
        (Needlets(), ValueError, "on a plane"),
        (Needlets, TypeError, r"Needlets\(\)"),
        ("needlets", ValueError, "Unknown basis"),
        (np.ones((2000, 3)), TypeError, "callable"),
        (EOFs(), ValueError, "anomalies"),
        (WendlandBasis().sized_to(REGION, sphere=True), ValueError, "sphere=False"),
        (lambda p: p[:, 0], ValueError, r"shape \(2000,\)"),
        (lambda p: p.T, ValueError, r"shape \(2, 2000\)"),
        (lambda p: p * 1j, TypeError, "complex"),
        (lambda p: "matrix", TypeError, "matrix of numbers"),
        (lambda p: np.where(p > 0.999, np.nan, p), ValueError, "NaN"),
        (lambda p: np.ones((len(p), len(p) // 10)), ValueError, "6 functions here but 200"),
        (lambda p: p - p.mean(axis=0), ValueError, "when the other points change"),
    ],
)
def test_a_bad_basis_is_refused(spec, error, message):
    with pytest.raises(error, match=message):
        bind(spec, PLANE, SQUARE)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Needlets(0), "at least 1"),
        (lambda: Needlets(2.5), "whole number"),
        (lambda: Needlets(12), "too many"),
        (lambda: Needlets()([[10, 120]]), r"\(lon, lat\)"),
        (lambda: Needlets()([[np.nan, 0]]), "NaN"),
        (lambda: Cosine()(np.zeros((2, 5))), r"\(n, 2\)"),
        (lambda: Cosine(domain=(0, 1)), "x_min"),
        (lambda: WendlandBasis(overlap=0.2), "gaps"),
        (lambda: WendlandBasis(levels=30), "too many"),
        (lambda: WendlandBasis()(SQUARE), "sized_to"),
        (lambda: EOFs(70), "at most 1"),
        (lambda: EOFs()(SQUARE), "sized_to"),
        (lambda: bind(EOFs(), PLANE, SQUARE, 0 * ANOMALIES), "not all zero"),
        (lambda: bind(EOFs(), PLANE, SQUARE, ANOMALIES.T), r"\(N, 2000\)"),
        (lambda: centre_distances(bind(Cosine(), PLANE, SQUARE), PLANE), "no centres"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
