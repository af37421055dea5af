"""The forms that Q may take: a learned graph, and those of the paper's rival models."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import scipy.linalg
import xarray as xr
from pytensor.tensor import TensorVariable

from .._aliases import BasisLike
from .._bases import Basis, WendlandBasis, autoregression, bind
from .._bases.wendland import Layout
from .._data import Fields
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
LEARNED = ("graph", "diagonal", "moments")
"""The forms that a second stage estimates."""
FEWEST_FOR_A_GRAPH = 5


def basis_for(
    form: object, spec: BasisLike, fields: Fields, pilot: Callable[[BasisLike], xr.Dataset]
) -> BasisLike:
    """The basis to fit with, if the user asks for the basis `spec` and this form of Q.

    Only a lattice changes it. Its functions are normalised for one value of kappa, which `pilot`
    finds: it runs stage 1 on a basis, and returns the mode.
    """
    if not (isinstance(form, str) and form == "lattice"):
        return spec
    geometry = fields.places.geometry
    points = fields.places.points[~np.isnan(fields.values).all(axis=0), :2]
    if fields.places.terrain:
        raise ValueError(
            "Terrain maps lie on no lattice, so precision='lattice' has no place for their slopes. "
            "Use precision='levels'."
        )
    on_lattice = isinstance(spec, str | WendlandBasis)
    plain, layout = _lattice(bind(spec, geometry, points) if on_lattice else None)
    if layout.precision is not None:
        return plain
    kappa = pilot(plain)["kappa"].item()
    if plain is spec:  # the user placed the centres
        return autoregression.normalised(plain, layout, kappa)
    return autoregression.buffered(plain, points, geometry.sphere, kappa)


def _lattice(basis: Basis | None) -> tuple[WendlandBasis, Layout]:
    function = None if basis is None else basis.function
    if not isinstance(function, WendlandBasis) or function.layout is None:
        raise ValueError(
            "A spatial autoregression needs a lattice, and this basis has none. Use "
            "`basis=WendlandBasis()`."
        )
    return function, function.layout


def first_stage(form: str, structure: Structure, parameters: Parameters) -> TensorVariable | None:
    """The parametric Q that stage 1 fits. None stands for alpha I."""
    basis = structure.basis
    if basis is None or form not in ("levels", "lattice"):
        return None
    labels = np.zeros(basis.size, int) if basis.level is None else basis.level
    levels, level = np.unique(labels, return_inverse=True)
    layout = _lattice(basis)[1] if form == "lattice" else None
    if layout is not None and layout.precision is not None:  # a level's variance is 1 / alpha
        return (
            parameters.alpha(np.full(len(levels), len(levels), float))[level, None]
            * layout.precision
        )
    power = len(levels) * np.bincount(level, structure.likelihood.system.basis_power())
    alpha = parameters.alpha(power)[level]
    if layout is None:
        return alpha
    laplacian = autoregression.laplacian(layout.edges, basis.size)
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
