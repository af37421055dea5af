"""The forms that Q may take: a learned graph, and those of the paper's rival models."""

from typing import Any

import numpy as np
import pymc as pm
import scipy.linalg

from .._bases import Basis, lattice_adjacency
from .._pymc.priors import Parameters
from .._pymc.structure import Structure
from .._types import Floats

FORMS = {
    "graph": "a sparse graph",
    "scalar": "alpha I",
    "levels": "one variance for each level",
    "diagonal": "one variance for each function",
    "lattice": "a spatial autoregression on each level",
    "moments": "unstructured, by the method of moments",
}
FEWEST_FOR_A_GRAPH = 5


def first_stage(form: str, structure: Structure, parameters: Parameters) -> Any:
    """The parametric Q that stage 1 fits. None stands for alpha I."""
    basis = structure.basis
    if basis is None or form not in ("levels", "lattice"):
        return None
    labels = np.zeros(basis.size, int) if basis.level is None else basis.level
    levels, level = np.unique(labels, return_inverse=True)
    power = len(levels) * np.bincount(level, structure.likelihood.system.basis_power())
    alpha = parameters.alpha(power)[level]
    if form == "levels":
        return alpha
    adjacency = lattice_adjacency(basis)
    laplacian = np.diag(adjacency.sum(axis=1)) - adjacency
    kappa = parameters.resolve("kappa", pm.LogNormal.dist(0.0, 1.0))
    # B'B with B = laplacian + kappa^2 I, expanded so that the graph holds no matrix product.
    square = laplacian @ laplacian + 2 * kappa**2 * laplacian + kappa**4 * np.eye(basis.size)
    return square * (alpha / (kappa**2 * (1 + kappa**2)))[:, None]


def by_moments(basis: Basis, gram: Floats, cross: Floats) -> Floats:
    """Fixed rank kriging's Q: the inverse of the S for which Psi S Psi' + D best matches the data.

    `gram` and `cross` are H' D^-1 H and H' D^-1 y. Whitened, the estimate is the sample
    covariance less the identity, and eigenvalues that come out negative are raised to almost 0.
    """
    if basis.mixing is not None:
        gram, cross = basis.mixing.T @ gram @ basis.mixing, cross @ basis.mixing
    information, axes = scipy.linalg.eigh(gram)
    information = np.maximum(information, 1e-6 * information.max())
    scores = cross @ axes / np.sqrt(information)
    excess, directions = scipy.linalg.eigh(scores.T @ scores / len(scores) - np.eye(len(gram)))
    root = axes * np.sqrt(information) @ directions / np.sqrt(np.maximum(excess, 1e-3))
    return root @ root.T


def as_matrix(precision: Floats, size: int) -> Floats:
    return precision if precision.ndim == 2 else precision * np.eye(size)
