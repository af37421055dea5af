"""Grids split by their mirror symmetry, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
import reference
from support import CHOLMOD
from test_engines import PLANE, SPHERE, Case, check_density_and_gradient

from fsbgl_pymc._bases import Cosine, bind
from fsbgl_pymc._small_scale import choose_engine
from fsbgl_pymc._small_scale.compact import choice
from fsbgl_pymc._small_scale.compact.mirrored import MirroredEngine


def grid(x, y):
    return np.random.default_rng(0).permutation([(a, b) for b in y for a in x])


GRIDS = {
    "odd": (PLANE, grid(np.linspace(0, 1, 9), np.linspace(0, 1, 7) ** 2), 0.45),
    "even": (PLANE, grid(np.linspace(0, 1, 7) ** 2, 500 + np.linspace(0, 1, 8)), 0.45),
    "regional": (SPHERE, grid(np.arange(-20.0, 25, 5), np.arange(30.0, 65, 5)), 16.0),
    "global": (SPHERE, reference.global_grid(6, 9, poles=True), 80.0),
}


@pytest.fixture(autouse=True)
def mirror_small_grids(monkeypatch):
    monkeypatch.setattr(choice, "FEWEST_TO_MIRROR", 0)


@pytest.mark.parametrize("engine", ["banded", CHOLMOD])
@pytest.mark.parametrize("name", GRIDS)
def test_density_and_gradient(name, engine):
    case = Case.make(*GRIDS[name], gaps=0.03, scaled=True)
    assert isinstance(case.likelihood(engine).system.engine, MirroredEngine)
    check_density_and_gradient(case, engine)


def test_a_symmetric_basis_needs_only_the_sums():
    case = Case.make(*GRIDS["odd"], form=0)
    case = replace(case, basis=bind(Cosine(3), PLANE, case.points))
    assert len(case.likelihood("banded").system.scaled_basis(None)) == 5 * 7
    check_density_and_gradient(case, "banded")


@pytest.mark.parametrize("name", GRIDS)
def test_draws_inverse_and_kriging(name):
    case = Case.make(*GRIDS[name])
    engine, terms, dense = case.likelihood("banded").system.engine, case.terms(), case.small_scale()
    factor, inverse = engine.factor(terms.kernel, terms.nugget), np.linalg.inv(dense)
    root = engine.restore(factor.root(np.eye(engine.size)))
    np.testing.assert_allclose(root @ root.T, dense, atol=1e-10)
    np.testing.assert_allclose(factor.inverse_diagonal(), inverse.diagonal(), rtol=1e-9)

    targets = 0.7 * case.points[:5] + 0.3 * case.points[5:10]
    apart = reference.distances(targets, case.points, case.geometry.sphere)
    cross = reference.tapered_matern(apart, *case.theta)
    product, explained = engine.cross(terms.kernel, case.values.T, factor, 5)(targets)
    np.testing.assert_allclose(product, cross @ case.values.T, atol=1e-10)
    np.testing.assert_allclose(explained, np.diag(cross @ inverse @ cross.T), atol=1e-10)


def test_near_symmetry_and_repeated_places_are_not_split():
    points = GRIDS["odd"][1]
    moved = points + 1e-9 * np.eye(len(points), 2)
    for other in (moved, np.vstack([points, points])):
        assert not isinstance(choose_engine("banded", PLANE, other, 0.3).engine, MirroredEngine)
