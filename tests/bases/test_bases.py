"""The built-in bases, against their definitions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from scipy.integrate import cumulative_trapezoid
from scipy.spatial.distance import cdist

from fsbgl_pymc._bases import (
    Cosine,
    EOFs,
    Needlets,
    WendlandBasis,
    bind,
    centre_distances,
    wendland,
)
from fsbgl_pymc._bases.autoregression import laplacian
from fsbgl_pymc._bases.harmonics import healpix_centres, real_harmonics
from fsbgl_pymc._bases.needlets import window
from fsbgl_pymc._geometry import Geometry

PLANE, SPHERE = Geometry(sphere=False), Geometry(sphere=True)
SQUARE = np.random.default_rng(0).uniform(size=(600, 2))
GLOBE = np.column_stack([360 * SQUARE[:, 0], np.degrees(np.arcsin(2 * SQUARE[:, 1] - 1))])
GRID = np.indices((41, 41)).reshape(2, -1).T / 40


def harmonic(degree, order, points):
    lon, colat = np.radians(points[:, 0] % 360), np.radians(90 - points[:, 1])
    if hasattr(special, "sph_harm_y"):
        return special.sph_harm_y(degree, order, colat, lon)
    return special.sph_harm(order, degree, lon, colat)


@pytest.mark.slow
def test_needlets_match_their_definition_in_complex_harmonics():
    points = np.vstack([GLOBE[:30], [[10, 90], [-170, -90]]])
    columns = [np.full((len(points), 1), (4 * np.pi) ** -0.5)]
    for j in range(3):
        centres = healpix_centres(2**j)
        total = sum(
            window(degree / 2**j)
            * np.outer(harmonic(degree, m, points).conj(), harmonic(degree, m, centres))
            for degree in range(2 ** (j + 1) + 1)
            for m in range(-degree, degree + 1)
        )
        columns.append(np.sqrt(4 * np.pi / len(centres)) * total)
    assert_allclose(Needlets(3)(points), np.hstack(columns), atol=1e-13)


def test_the_window_is_the_root_of_an_integrated_bump_and_partitions_unity():
    u = np.linspace(-1, 1, 20_001)
    area = cumulative_trapezoid(np.r_[0, np.exp(-1 / (1 - u[1:-1] ** 2)), 0], u, initial=0)

    def plateau(t):
        return np.interp(3 - 4 * t, u, area / area[-1])

    for t in np.linspace(0.1, 2.5, 25):
        assert window(t) ** 2 == pytest.approx(plateau(t / 2) - plateau(t), abs=1e-7)
    for degree in range(1, 33):
        assert sum(window(degree / 2**j) ** 2 for j in range(7)) == pytest.approx(1, abs=1e-12)


def test_harmonics_of_high_degree_obey_the_addition_theorem():
    values = real_harmonics(GLOBE[:20], 63)[:, 63**2 :]
    cosines = np.cos(np.radians(SPHERE.distances(GLOBE[:20], GLOBE[:20])))
    expected = 127 / (4 * np.pi) * special.eval_legendre(63, cosines)
    assert_allclose(values @ values.T, expected, atol=1e-10)


def test_healpix_centres_are_in_ring_order():
    lon, lat = healpix_centres(1).T
    assert_allclose(lon, [45, 135, 225, 315, 0, 90, 180, 270, 45, 135, 225, 315])
    assert_allclose(np.sin(np.radians(lat)), np.repeat([2 / 3, 0, -2 / 3], 4))
    lon, lat = healpix_centres(2)[[0, 4, 12, 20, 28, 36, 47]].T
    assert_allclose(lon, [45, 22.5, 0, 22.5, 0, 22.5, 315])
    assert_allclose(12 * np.sin(np.radians(lat)), [11, 8, 4, 0, -4, -8, -11])


def test_three_needlet_levels_reduce_to_64_harmonics():
    basis = bind(Needlets(), SPHERE, GLOBE)
    assert basis.size == 253
    assert np.linalg.matrix_rank(basis(GLOBE)) == 64
    assert basis.reduced(GLOBE).shape == (600, 64)
    assert basis.reduced(GLOBE).flags.c_contiguous
    assert_allclose(basis.reduced(GLOBE) @ basis.mixing, Needlets()(GLOBE))
    assert_array_equal(np.bincount(basis.level + 1), [1, 12, 48, 192])
    finest = basis.level == 2
    assert_array_equal(basis(basis.centres[finest])[:, finest].argmax(axis=0), np.arange(192))


def test_cosines_have_the_first_frequency_outermost():
    x, y = 2 * np.pi * GRID.T
    expected = np.array([np.cos(f * x) * np.cos(g * y) / 2 for f in range(11) for g in range(11)]).T
    assert_allclose(Cosine()(GRID), expected, atol=1e-13)
    moved = GRID * [300, 20] - 7
    assert_allclose(bind(Cosine(), PLANE, moved)(moved[:50]), expected[:50], atol=1e-12)
    assert_allclose(bind(Cosine(domain=((0, 1), (0, 1))), PLANE, moved)(GRID), expected, atol=1e-13)


def test_cosines_on_the_sphere_cross_the_seam():
    region = GRID * [50, 20] - [25, 0]
    basis = bind(Cosine(), SPHERE, region % 360)
    assert_allclose(basis(region), Cosine()(GRID), atol=1e-11)


def test_wendland_functions_match_their_formula(monkeypatch):
    monkeypatch.setattr(wendland, "ROWS_AT_ONCE", 250)
    basis = bind(WendlandBasis(), PLANE, GRID)
    assert_array_equal(np.bincount(basis.level), [16, 49, 169])
    r = cdist(SQUARE, basis.centres) / (2.5 / 3 / 2.0**basis.level)
    expected = np.where(r < 1, (1 - r) ** 6 * (35 * r**2 + 18 * r + 3) / 3, 0)
    matrix = basis(SQUARE)
    assert matrix.format == "csr"
    assert matrix.nnz == np.count_nonzero(expected)
    assert_allclose(matrix.toarray(), expected, atol=1e-13)
    assert_allclose(basis(basis.centres).diagonal(), 1)


@given(st.floats(-6, 6), st.floats(-1e3, 1e3), st.sampled_from([GRID, SQUARE * [1, 0.3]]))
def test_wendland_functions_ignore_units_and_origin(log_scale, shift, points):
    moved = 10**log_scale * (points + shift)
    expected = bind("auto", PLANE, points)(points).toarray()
    assert_allclose(bind("auto", PLANE, moved)(moved).toarray(), expected, atol=1e-9)


@pytest.mark.parametrize(("west", "seam"), [(-20, 0), (160, -180), (160, 0)])
def test_a_region_has_the_same_functions_across_either_seam(west, seam):
    region = SQUARE * [40, 25] + [60, 30]
    moved = np.column_stack([(region[:, 0] - 60 + west - seam) % 360 + seam, region[:, 1]])
    expected = bind(WendlandBasis(), SPHERE, region)(region).toarray()
    basis = bind(WendlandBasis(), Geometry(True, "km"), moved)
    assert_allclose(basis(moved).toarray(), expected, atol=1e-10)
    assert SPHERE.neighbours(moved, basis.centres[basis.level == 2], 1)[0].max() < 6


@pytest.mark.parametrize(
    ("geometry", "points"),
    [
        (PLANE, SQUARE[SQUARE.min(axis=1) < 0.1]),
        (PLANE, SQUARE * [1, 0]),
        (SPHERE, GLOBE[GLOBE[:, 1] > 55]),
        (SPHERE, GLOBE[GLOBE[:, 1] < 0]),
        (SPHERE, GLOBE * [1, 0.05]),
    ],
    ids=["corner", "line", "polar cap", "hemisphere", "tropics"],
)
def test_every_function_touches_data_and_every_level_covers_them(geometry, points):
    basis = bind(WendlandBasis(), geometry, points)
    matrix = basis(points).toarray()
    assert matrix.max(axis=0).min() >= 0.01
    for level in range(3):
        assert matrix[:, basis.level == level].max(axis=1).min() > 0.4


def lattice_adjacency(basis):
    return (laplacian(basis.function.layout.edges, basis.size) < 0).astype(int)


def test_neighbours_on_a_square_lattice_are_one_spacing_apart():
    basis = bind(WendlandBasis(), PLANE, GRID[GRID.min(axis=1) < 0.1])
    assert basis.size < 234
    one_step = np.isclose(centre_distances(basis, PLANE), 1 / 3 / 2.0**basis.level)
    assert_array_equal(lattice_adjacency(basis), one_step & (basis.level[:, None] == basis.level))


def test_the_global_lattice_is_icosahedral():
    basis = bind(WendlandBasis(), SPHERE, GLOBE)
    adjacency, distances = lattice_adjacency(basis), centre_distances(basis, SPHERE)
    assert_array_equal(adjacency, adjacency.T)
    assert not adjacency[basis.level[:, None] != basis.level].any()
    for level, count in enumerate([12, 42, 162]):
        block = np.ix_(basis.level == level, basis.level == level)
        assert sorted(adjacency[block].sum(axis=0)) == [5] * 12 + [6] * (count - 12)
        assert_array_equal(adjacency[block] + np.eye(count), distances[block] < 80 / 2**level)


def test_eofs_are_the_leading_eigenvectors_of_the_sample_covariance():
    anomalies = np.random.default_rng(1).normal(size=(12, 40)) * np.linspace(0.1, 3, 40)
    anomalies[3, 5] = np.nan
    filled = np.nan_to_num(anomalies)
    variances, vectors = (a[..., ::-1] for a in np.linalg.eigh(filled.T @ filled))
    count = 1 + np.count_nonzero(np.cumsum(variances) < 0.7 * variances.sum())
    basis = bind(EOFs(), SPHERE, GLOBE[:40], anomalies)
    assert_allclose(np.abs(basis(GLOBE[:40]).T @ vectors[:, :count]), np.eye(count), atol=1e-10)
    assert bind(EOFs(share=1), SPHERE, GLOBE[:40], filled - filled.mean(axis=0)).size == 11

    rewritten = (GLOBE[[7, 2]] - [360, 0]).astype("float32")
    assert_array_equal(basis(rewritten), basis(GLOBE[:40])[[7, 2]])
    with pytest.raises(ValueError, match=r"only at the locations.*5 of these 45 are new"):
        basis(GLOBE[:45])
