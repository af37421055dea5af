"""What the pseudo-data of Laplace's approximation say of Q."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..._algebra.laplace import (
    RESPONSES,
    Approximation,
    Data,
    Terms,
    Unknowns,
    approximate,
    nodes_for,
)
from ..._data.times import Steps
from ..._graph import Projection
from ..._types import Floats
from .observation import ResponseObservation

_STRIP = 32


def pseudo_projection(
    observation: ResponseObservation, found: Approximation, small: Terms
) -> Projection:
    """They are taken as Gaussian, with the covariance Psi Q^-1 Psi' + D + W^-1 in each field.

    Fields in a series are taken one by one, and the result is for their innovations' Q.
    """
    structure, places, cells = observation.structure, observation.fields.places, observation.cells
    unknowns, system, count = found.unknowns, structure.likelihood.system, len(cells.steps.order)
    shared = slice(int(unknowns.starts[2]), None)
    values = found.pseudo_data - found.design[:, shared] @ found.centre[shared]
    alone = replace(cells, steps=Steps(cells.steps.order, np.full(count, np.inf)))
    correlated = small.kernel is not None
    nodes = nodes_for(structure.small_scale, correlated, places.geometry, places.points, alone)
    noise = RESPONSES["gaussian"](noise=1 / found.weights)
    without_basis = Unknowns(nodes, cells.fields, np.empty((len(values), 0)), None)
    rest = approximate(without_basis, [small], Data(values, noise, np.array(0.0), found.data.scale))

    def solved(x: Floats) -> Floats:
        """(D + W^-1)^-1 x."""
        return rest.weights[:, None] * (x - rest.design @ rest.krige(x))

    basis = sparse.csr_array(system.basis)[np.searchsorted(system.used, cells.sites)]
    basis = basis / np.sqrt(1 - small.phi**2)
    columns = np.column_stack([basis.toarray(), values])
    columns = np.hstack([solved(x) for x in np.array_split(columns, 1 + system.rank // _STRIP, 1)])
    by_field = np.split(np.arange(len(values)), np.cumsum(np.bincount(cells.fields))[:-1])
    products = np.array([basis[own].T @ columns[own] for own in by_field])
    gram, cross = (products[..., :-1] + products[..., :-1].mT) / 2, products[..., -1]
    return Projection(gram, np.arange(count), cross, system.mixing, rest.log_densities)
