"""From what a user gives as `basis=` to a basis that is tied to the data."""

from typing import cast

import numpy as np

from .._aliases import BasisLike
from .._geometry import Geometry
from .._types import Floats
from .basis import BUILT_IN, Basis, BasisFunction, evaluate
from .checks import agree, as_points, dense
from .cosine import Cosine
from .eofs import EOFs
from .harmonics import healpix_centres
from .needlets import Needlets
from .stacked import StackedBasis
from .wendland import Footprint, WendlandBasis

MAX_FUNCTIONS = 150
MAX_COEFFICIENTS = 600  # of several variables together; the work on Q grows as their cube
MAX_NODES = 24
POINTS_PER_FUNCTION = 4
POINTS_PER_HARMONIC = 8
WIDEST_GAP = 30.0  # degrees from data; about half the shortest wavelength of three needlet levels
PROBES = 64


def bind(
    spec: BasisLike | Basis,
    geometry: Geometry,
    points: Floats,
    anomalies: Floats | None = None,
    most: int = MAX_FUNCTIONS,
) -> Basis | None:
    """Size a basis to the (n, 2) training points. One that is sized already stays as it is.

    `spec` is None, "auto", a built-in basis or any callable. Only EOFs use the (N, n) anomalies.
    Terrain that the points carry joins the basis, if its slope has replicates to vary over.
    "auto" has at `most` so many functions.
    """
    if spec is None:
        return None
    if geometry.variables > 1:
        return _bind_each(spec, geometry, points, anomalies)
    if np.ndim(points) == 2 and np.shape(points)[1] > 2:
        basis, maps = bind(spec, geometry, points[:, :2], anomalies, most), points[:, 2:]
        if basis is None or anomalies is None or len(anomalies) < 2:
            return basis
        return basis.with_terrain(np.array([maps.mean(axis=0), maps.std(axis=0)]))
    points = as_points(points, geometry.sphere)
    if len(points) == 0:
        raise ValueError("A basis needs at least one location with data.")
    if isinstance(spec, Basis):
        spec = spec.function
    if isinstance(spec, str):
        if spec != "auto":
            raise ValueError(
                f"Unknown basis {spec!r}. Use 'auto', None, a basis such as Needlets(), or a "
                "function of the points."
            )
        return Basis.of(_automatic(points, geometry.sphere, most))
    if isinstance(spec, type):
        raise TypeError(f"`basis` is the class {spec.__name__}. Write {spec.__name__}().")
    if not callable(spec):
        raise TypeError(
            "`basis` must be 'auto', None, or a callable from (n, 2) points to an (n, J) matrix, "
            f"so that it can be evaluated at new places; not {type(spec).__name__}."
        )
    sized = _sized(spec, geometry, points, anomalies)
    # A subclass may compute anything, so it is saved and checked like any other callable.
    return Basis.of(sized) if type(sized) in BUILT_IN else _custom(sized, points)


def shared_function(spec: BasisLike, geometry: Geometry, sites: Floats) -> BasisLike:
    """One basis for several variables, sized to all their places. EOFs stay each variable's own."""
    if spec is None or isinstance(spec, EOFs):
        return spec
    points = np.unique(sites[:, :2], axis=0)
    if isinstance(spec, str) and spec == "auto":
        most = min(MAX_FUNCTIONS, MAX_COEFFICIENTS // geometry.variables)
        return _automatic(as_points(points, geometry.sphere), geometry.sphere, most)
    basis = bind(spec, geometry.of_one, points)
    return basis and basis.function


def _bind_each(
    spec: BasisLike | Basis, geometry: Geometry, sites: Floats, anomalies: Floats | None
) -> Basis:
    shared, parts = shared_function(cast(BasisLike, spec), geometry, sites), []
    for rows in geometry.rows_by_variable(sites):
        own = None if anomalies is None else anomalies[:, rows]
        parts.append(cast(Basis, bind(shared, geometry.of_one, sites[rows, :-1], own)))
    return StackedBasis.of_variables(parts)


def _sized(
    spec: BasisFunction, geometry: Geometry, points: Floats, anomalies: Floats | None
) -> BasisFunction:
    match spec:
        case Needlets() if not geometry.sphere:
            raise ValueError(
                "Needlets live on the sphere, but these data lie on a plane. Use WendlandBasis(), "
                "or give the data longitudes and latitudes."
            )
        case Cosine():
            return spec.sized_to(points, sphere=geometry.sphere)
        case WendlandBasis(layout=None):
            return spec.sized_to(points, sphere=geometry.sphere)
        case EOFs(patterns=None):
            if anomalies is None:
                raise ValueError(
                    "EOFs are computed from anomalies, and there are none here. Use `fit`, or "
                    "pass `EOFs().sized_to(points, anomalies)`."
                )
            return spec.sized_to(points, anomalies, sphere=geometry.sphere)
    sizing = spec.layout if isinstance(spec, WendlandBasis) else None
    made_for = spec.patterns if isinstance(spec, EOFs) else sizing
    if made_for is not None and made_for.sphere != geometry.sphere:
        raise ValueError(
            f"These data lie on the {geometry.name}, but the basis was not sized for it. Leave out "
            f"`sized_to`, or give it `sphere={geometry.sphere}`."
        )
    return spec


def _custom(function: BasisFunction, points: Floats) -> Basis:
    """Wrap a user's function, having checked that a point's row does not depend on the others."""
    matrix = evaluate(function, points)
    count = min(PROBES, (len(points) + 1) // 2)
    rows = np.sort(np.random.default_rng(0).choice(len(points), count, replace=False))
    if not agree(dense(evaluate(function, points[rows], matrix.shape[1])), dense(matrix[rows])):
        raise ValueError(
            "The basis gives different values at the same point when the other points change, so "
            "its predictions would be wrong. Fix its centres and scales beforehand, instead of "
            "computing them from the points it is given."
        )
    return Basis.of(function, points[rows])


def _automatic(points: Floats, sphere: bool, most: int) -> BasisFunction:
    """Needlets on a well-covered globe; else the richest Wendland basis that the data support."""
    footprint = Footprint.of(points, sphere)
    if sphere and _covers_globe(footprint):
        for levels in (3, 2, 1):
            if POINTS_PER_HARMONIC * 4**levels <= len(points) and 4**levels <= most:
                return Needlets(levels)
    budget = min(most, len(points) // POINTS_PER_FUNCTION)
    for levels in (3, 2, 1):
        best = None
        # Several levels are worth having only if the coarsest has a centre inside the domain.
        for nodes in range(3 if levels > 1 else 2, MAX_NODES + 1):
            candidate = footprint.cover(WendlandBasis(levels, nodes))
            if len(candidate.level) > budget:
                break
            best = candidate
        if best is not None:
            return best
    return footprint.cover(WendlandBasis(levels=1, nodes=1))


def _covers_globe(footprint: Footprint) -> bool:
    everywhere = footprint.geometry.embed(healpix_centres(8))
    reach = footprint.geometry.chord(WIDEST_GAP)
    gaps, _ = footprint.tree.query(everywhere, distance_upper_bound=reach)
    return bool(np.isfinite(gaps).all())
