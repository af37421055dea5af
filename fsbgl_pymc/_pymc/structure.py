"""What the data settle before any parameter has a value: the basis, the bounds and the engine."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from .._algebra import CovarianceParameters, Likelihood, System, project
from .._algebra.woodbury import CoefficientPrior
from .._aliases import BasisLike, MapLike, Matrix
from .._bases import Basis, WendlandBasis, bind
from .._data import Fields, Places
from .._data.stacking import unstack
from .._graph import Projection
from .._maps.sites import Sites
from .._small_scale import EngineLike, Lags, Markov, Reach, SmallScale, plan, zonal_obstacle
from .._types import Bools, Floats, NotPositiveDefinite
from .covariances import Covariance, as_float
from .cross import CrossCovariance
from .kernels import axes_of, table_end
from .priors import Scales, bound_supports, longest_support
from .varying import Varying

_FEW_FIELDS, _MANY_PLACES = 5, 10_000
"""Few fields teach a fine basis nothing that a Markov field lacks, and it is slow at many."""
_MOST_SHRINKAGE = 30.0
"""Of a distance by anisotropy, whose ranges would then differ 900 times."""

VaryingLike: TypeAlias = MapLike | TensorVariable | Callable[[Floats], TensorVariable]
"""What may differ from place to place: a number, an array, a map, or a function of points."""


@dataclass(frozen=True, eq=False)
class Structure:
    basis: Basis | None
    cov: Covariance | None
    """With a bound on every support."""
    nugget: VaryingLike | None
    likelihood: Likelihood
    lags: Lags
    scales: Scales
    small_scale: SmallScale
    reason: str | None
    """Why the small scale is a Markov one."""

    def describe_engine(self) -> str:
        choice = self.likelihood.system.choice
        return replace(choice, reason=f"{choice.reason}; {self.reason or 'exact'}").describe()

    @classmethod
    def of(
        cls,
        fields: Fields,
        residuals: Floats,
        scale: Floats | None,
        errors: Floats | None,
        basis: BasisLike | Basis,
        cov: Covariance | None,
        nugget: VaryingLike | None,
        engine: EngineLike,
        free: bool,
    ) -> "Structure":
        """`residuals` are the fields less their mean, or less a guess at it.

        `free` lets the choice of engine and the default bound on the support be those of `fit`.
        """
        geometry, points = fields.places.geometry, fields.places.points
        missing = np.isnan(fields.values)
        seen = ~missing.all(axis=0)
        require_known(np.isfinite(residuals), missing, "The mean is missing")
        if scale is not None:
            require_known(scale > 0, missing, "`scale` is missing or not positive")
        if errors is not None:
            require_known(errors >= 0, missing, "`errors` is missing or negative")
        nuggets = list(cov.nuggets.values()) if isinstance(cov, CrossCovariance) else [nugget]
        for own, part in zip(nuggets, unstack(fields), strict=True):
            _check_nugget(own, part, cov is None or not cov.terms, has_errors=errors is not None)
        several = geometry.variables > 1
        varying = several or errors is not None
        if not varying and nugget is not None:
            varying = bool(Varying("nugget", nugget, fields).at(fields.places).ndim)
        cov = None if cov is None else cov._over([one.name for one in fields.places.terrain])
        terms = () if cov is None else cov.terms
        anisotropic = several or any(getattr(x, "anisotropic", False) or x._terrain for x in terms)
        zonal = not zonal_obstacle(missing, varying, anisotropic)
        chosen = plan(engine, geometry, points, seen, zonal, longest_support(cov), free)
        few = free and len(residuals) < _FEW_FIELDS and isinstance(chosen.small_scale, Markov)
        if few and isinstance(basis, str) and basis == "auto" and seen.sum() > _MANY_PLACES:
            basis = WendlandBasis(levels=1, nodes=5)
        if not isinstance(basis, Basis):
            basis = bind(basis, geometry, points[seen], residuals[:, seen])
        cov = None if cov is None else bound_supports(cov, geometry, chosen.max_support)
        bounds = [] if cov is None else [term.max_support for term in cov.terms]
        longest = table_end(cov, fields.places, bounds)
        widest = table_end(None, fields.places, bounds) or longest
        sites, reach = Sites(geometry, points), Reach(widest, anisotropic)
        domain = chosen.small_scale.domain(sites, points[:0], reach)
        system = System.build(domain, missing, basis, varying)

        scaled = residuals if scale is None else residuals / scale
        scales = Scales.of(geometry, points[seen], scaled[:, seen])
        rings = getattr(system.engine, "rings", None)  # a grid may have places with no data
        closest = scales.closest if rings is None else rings.closest() * geometry.radius
        likelihood = Likelihood(system, missing[:, system.used])
        shortest = closest / _MOST_SHRINKAGE if anisotropic else closest
        lags = Lags.covering(longest, shortest, axes_of(cov), geometry.variables)
        return cls(basis, cov, nugget, likelihood, lags, scales, chosen.small_scale, chosen.reason)

    def without(self, missing: Bools, places: Places) -> "Structure":
        """The same Markov field's likelihood, for fields that lack more values."""
        sites, reach = Sites(places.geometry, places.points), Reach(self.lags.longest)
        domain = self.small_scale.domain(sites, places.points[:0], reach)
        system = System.build(domain, missing, self.basis)
        return replace(self, likelihood=Likelihood(system, missing[:, system.used]))

    def projection(
        self, terms: CovarianceParameters, values: Floats, weight: float = 1.0
    ) -> Projection:
        """All that the estimation of Q needs of the data."""
        gram, group, cross, baseline = project(self.likelihood, terms, values)
        return Projection(gram, group, cross, self.likelihood.system.mixing, baseline, weight)


def require_known(valid: Bools, missing: Bools, problem: str) -> None:
    if count := np.count_nonzero((~valid & ~missing).any(axis=0)):
        raise ValueError(
            f"{problem} at {count:,} places that have data. Fill it in, or mask the data there."
        )


def _check_nugget(
    nugget: VaryingLike | None, fields: Fields, alone: bool, has_errors: bool
) -> None:
    if not isinstance(nugget, Real):
        return
    if not 0 <= float(nugget) < np.inf:
        raise ValueError(f"The nugget is a variance, so it cannot be {nugget}.")
    if nugget == 0 and not has_errors and (alone or fields.places.has_repeats):
        cause = "There is no small-scale covariance" if alone else "One place is given twice"
        remedy = "" if alone else ", or average the duplicates"
        raise ValueError(
            f"{cause}, so with no nugget the covariance is singular. Leave the nugget to be "
            f"estimated, or make it positive{remedy}."
        )


def check_precision(precision: float | Matrix | TensorVariable, basis: Basis) -> TensorVariable:
    """Q as a tensor, whose shape and, if it is constant, whose values suit the basis."""
    tensor = as_float(precision.toarray() if hasattr(precision, "toarray") else precision)
    if tensor.ndim > 2 or any(size not in (None, basis.size) for size in tensor.type.shape):
        raise ValueError(
            f"The precision has the shape {tensor.type.shape}, but the basis has {basis.size} "
            f"functions. Give a scalar, {basis.size} values or a square matrix of that size."
        )
    if isinstance(tensor, pt.TensorConstant):
        q = tensor.data
        if q.ndim == 2 and np.abs(q - q.T).max() > 1e-8 * np.abs(q).max():
            raise ValueError(
                "The precision Q is not symmetric. If rounding did that, use (Q + Q.T) / 2."
            )
        try:
            CoefficientPrior.of(q, basis.mixing, basis.size)
        except NotPositiveDefinite as error:
            raise ValueError(f"{error} Give the inverse of a covariance matrix.") from None
    return tensor
