"""LatticeKrig's model for the coefficients of a Wendland basis.

On each level, B c is white noise, where B = L + kappa^2 I and L is the lattice's Laplacian. Left
at that, the field's variance ripples between centres and drifts at the edges. So the lattice runs
on beyond the domain, and the functions are divided by the sd of their level's field.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from .._types import Bools, Floats, Ints
from .lattices import Lattice, domain_of
from .wendland import Layout, WendlandBasis

BUFFER = 5
"""Rings of centres beyond the domain, as in LatticeKrig."""


def laplacian(edges: Ints, size: int) -> Floats:
    """(size, size): each centre's number of neighbours, and -1 for each pair of them."""
    matrix = np.zeros((size, size))
    matrix[edges[:, 0], edges[:, 1]] = matrix[edges[:, 1], edges[:, 0]] = -1.0
    return matrix - np.diag(matrix.sum(axis=1))


def normalised(basis: WendlandBasis, layout: Layout, kappa: float) -> WendlandBasis:
    """A basis with the centres of `layout`, on which each level's field has a variance of 1."""
    precision = _precision(layout.edges, len(layout.level), kappa)
    return replace(basis, layout=replace(layout, precision=precision))


def buffered(basis: WendlandBasis, points: Floats, sphere: bool, kappa: float) -> WendlandBasis:
    """Likewise, on lattices that run on beyond the (n, 2) points.

    Functions too far out to reach the domain only shape the others' law. They are integrated out,
    which gives the same field with about half as many coefficients.
    """
    domain, lattices, blocks = domain_of(points, sphere), list[Lattice](), []
    for level in range(basis.levels):
        lattice = domain.lattice(basis.nodes, level, BUFFER)
        reaches = lattice.ring < basis.overlap
        lattices.append(lattice.subset(reaches))
        blocks.append(_marginal(_precision(lattice.edges, len(reaches), kappa), reaches))
    layout = Layout.of(lattices, basis.overlap, sphere)
    return replace(basis, layout=replace(layout, precision=scipy.linalg.block_diag(*blocks)))


def _precision(edges: Ints, size: int, kappa: float) -> Floats:
    root = laplacian(edges, size) + kappa**2 * np.eye(size)
    return root @ root


def _marginal(precision: Floats, kept: Bools) -> Floats:
    """The precision of some of the coefficients: Q_kk - Q_kd Q_dd^-1 Q_dk."""
    across = precision[np.ix_(~kept, kept)]
    lost = across.T @ np.linalg.solve(precision[np.ix_(~kept, ~kept)], across)
    return precision[np.ix_(kept, kept)] - (lost + lost.T) / 2
