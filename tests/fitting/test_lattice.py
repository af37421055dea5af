"""LatticeKrig's form of Q, with its buffer and its normalisation."""

import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import fsbgl_pymc as fs
from fsbgl_pymc._bases import Basis, restore_basis
from fsbgl_pymc._data import read_fields
from fsbgl_pymc._fitting.precisions import basis_for

AXIS = np.linspace(0, 1, 9)
SQUARE = np.array([(x, y) for y in AXIS for x in AXIS])
BETWEEN = np.random.default_rng(0).uniform(size=(300, 2))


def fields(points=SQUARE, names=("x", "y")):
    root = np.linalg.cholesky(np.exp(-cdist(SQUARE, SQUARE) / 0.4))
    values = np.random.default_rng(0).standard_normal((12, len(points))) @ root.T
    return fs.as_fields(values, **dict(zip(names, points.T, strict=True)))


def lattice(spec, kappa, data):
    return basis_for("lattice", spec, read_fields(data), lambda _: xr.Dataset({"kappa": kappa}))


def covariance(basis, precision, points):
    values = basis(points).toarray()
    return values @ np.linalg.solve(precision, values.T)


def test_the_field_is_that_of_a_whole_buffered_lattice():
    basis = lattice(fs.WendlandBasis(levels=1, nodes=4), 0.5, fields())
    nodes = np.array([(i, j) for i in range(-5, 9) for j in range(-5, 9)])
    neighbours = cdist(nodes, nodes) == 1
    root = np.diag(neighbours.sum(axis=1) + 0.5**2) - neighbours
    r = np.minimum(cdist(3 * BETWEEN, nodes) / 2.5, 1)
    loadings = (1 - r) ** 6 * (35 * r**2 + 18 * r + 3) @ np.linalg.inv(root)
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    assert_allclose(covariance(basis, basis.layout.precision, BETWEEN), loadings @ loadings.T)
    assert len(basis.level) == 64 < len(nodes)


@pytest.mark.parametrize("kappa", [0.1, 3.0])
@pytest.mark.parametrize(
    ("spec", "names", "size"),
    [
        (fs.WendlandBasis(2), ("x", "y"), 1),
        (fs.WendlandBasis(2).sized_to(SQUARE), ("x", "y"), 1),
        (fs.WendlandBasis(2), ("lon", "lat"), 30),
        (fs.WendlandBasis(2), ("lon", "lat"), [350, 170]),
    ],
)
def test_each_level_has_a_variance_of_one_everywhere(spec, names, size, kappa):
    basis = lattice(spec, kappa, fields((SQUARE - 0.5 * (size != 1)) * size, names))
    points = (BETWEEN - 0.5 * (size != 1)) * size
    assert_allclose(covariance(basis, basis.layout.precision, points).diagonal(), 2)
    assert lattice(basis, 99.0, fields(points[:81], names)) is basis
    if spec.layout is not None:
        assert_array_equal(basis.centres, spec.centres)


def test_a_normalised_basis_is_saved_as_one():
    basis = lattice("auto", 1.0, fields())
    settings, arrays = Basis.of(basis).state()
    restored = restore_basis(json.loads(json.dumps(settings)), arrays)
    assert_array_equal(restored(BETWEEN).toarray(), basis(BETWEEN).toarray())
    assert "normalised" in restored.description and not basis([[50.0, 50.0]]).toarray().any()


@pytest.mark.parametrize("spec", [fs.Cosine(2), fs.EOFs(), np.cos])
def test_other_bases_have_no_lattice(spec):
    with pytest.raises(ValueError, match="needs a lattice"):
        lattice(spec, 1.0, fields())


@pytest.mark.slow
def test_a_fitted_lattice_has_an_even_variance_and_is_saved_whole(tmp_path):
    options = {"cov": None, "scale": None, "method": "map", "progressbar": False}
    fit = fs.fit(fields(), basis=fs.WendlandBasis(2, 3), precision="lattice", **options)
    variance = covariance(fit.basis, fit.precision, np.vstack([SQUARE, BETWEEN])).diagonal()
    assert_allclose(variance, variance[0], rtol=1e-8)
    assert 0.4 < variance[0] + fit.parameters["nugget"] < 2.5  # the truth is 1
    fit.save(tmp_path / "fit.nc")
    at = {"x": BETWEEN[:5, 0], "y": BETWEEN[:5, 1]}
    xr.testing.assert_allclose(fs.load(tmp_path / "fit.nc").predict(at), fit.predict(at))
