"""Default priors, scaled to the data and the domain so that units do not matter."""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from .._geometry import Geometry
from .._maps.terrain import parameter_name
from .._types import Floats
from . import compat
from .covariances import Covariance, Parameter, as_float, combine, is_distribution
from .cross import CrossCovariance, from_partial_correlations, pair_labels
from .ops import is_constant

SMOOTHEST = 20.0
"""Beyond this a Matern cannot be told from a Gaussian covariance, so the default prior ends."""
VINE = "_vine"
"""What ends the name of the free variable behind a correlation: (partial correlation + 1) / 2."""
_USUAL_REACH = 0.4
_RELIEFS_IN_A_RANGE = 5.0
_SAMPLE = 20_000


@dataclass(frozen=True)
class Scales:
    """What the priors know of the data."""

    variance: float
    roughness: float
    """Half the mean squared difference between near neighbours, which bounds the nugget."""
    spacing: float
    """The usual distance to a nearest neighbour."""
    closest: float
    """The least distance between two distinct places."""
    extent: float
    relief: tuple[float, ...] = ()
    """The sd of each terrain map."""
    parts: tuple["Scales", ...] = ()
    """With several variables, those of each."""

    @classmethod
    def of(cls, geometry: Geometry, points: Floats, residuals: Floats) -> "Scales":
        if geometry.variables > 1:
            return cls._of_several(geometry, points, residuals)
        distinct = np.unique(geometry.embed(points), axis=0, return_index=True)[1]
        distances, index = geometry.neighbours(points[distinct], points[distinct], 9)
        variance = float(np.nanmean(residuals**2))
        some = slice(None, None, len(distinct) // _SAMPLE + 1)
        # The weights fall to nothing at the last neighbour, so ties among distances do no harm.
        weights = 1 + 1e-9 - (distances[some, 1:] / distances[some, -1:]) ** 4
        columns, squares, seen = np.ascontiguousarray(residuals.T), 0.0, 0.0
        own = columns[distinct[some]]
        for others, weight in zip(distinct[index[some, 1:]].T, weights.T, strict=True):
            steps = own - columns[others]
            steps[absent := ~np.isfinite(steps)] = 0
            squares += weight @ np.einsum("ik,ik->i", steps, steps)
            seen += weight @ np.count_nonzero(~absent, axis=1)
        roughness = float(squares / seen / 2) if seen else variance
        nearest, roughness = distances[:, 1], max(roughness, 1e-12 * variance)
        spacing, relief = float(np.median(nearest)), tuple(points[:, 2:].std(axis=0))
        return cls(variance, roughness, spacing, nearest.min(), geometry.extent(points), relief)

    @classmethod
    def _of_several(cls, geometry: Geometry, sites: Floats, residuals: Floats) -> "Scales":
        each = geometry.rows_by_variable(sites)
        parts = tuple(cls.of(geometry.of_one, sites[x, :-1], residuals[:, x]) for x in each)
        places = sites[np.unique(geometry.embed(sites), axis=0, return_index=True)[1]]
        closest = geometry.neighbours(places, places, 2)[0][:, 1].min()
        widest = max(parts, key=lambda part: part.spacing)
        return replace(widest, closest=closest, extent=geometry.extent(sites), parts=parts)


class _CappedLog(Transform):
    """The log, bent so that the value stays below `SMOOTHEST`: x = e^u / (1 + (e^u / cap)^4)^(1/4).

    A logit would do that too, but its Jacobian moves the mode at ordinary values.
    """

    name = "log"

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return pt.log(value) - pt.log1p(-((value / SMOOTHEST) ** 4)) / 4

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return pt.exp(value - pt.softplus(4 * (value - math.log(SMOOTHEST))) / 4)

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return value - 5 * pt.softplus(4 * (value - math.log(SMOOTHEST))) / 4


def longest_support(cov: Covariance | None) -> float | None:
    """The farthest that the covariance can reach, or None if that is left to a default bound."""
    if cov is None:
        return 0.0
    if not all(term._compact for term in cov.terms):
        return np.inf
    bounds = [term.max_support or _own_bound(term.support) for term in cov.terms]
    return None if None in bounds else max((x or 0.0 for x in bounds), default=0.0)


def bound_supports(cov: Covariance, geometry: Geometry, default: float) -> Covariance:
    """The covariance with `max_support` set on every term that has a support.

    A fixed support is its own bound, and a uniform prior has one. Other terms share the default,
    halved for each later term so that the terms of a sum can be told apart.
    """
    if isinstance(cov, CrossCovariance):
        parts = {k: x and bound_supports(x, geometry, default) for k, x in cov.parts.items()}
        return replace(cov, parts=parts)
    terms = []
    for later, term in enumerate(reversed(cov.terms)):
        if not term._compact:
            terms.append(term)
            continue
        bound = term.max_support or _own_bound(term.support)
        if bound is None:
            bound = default / 2**later if term.support is None else default
        if bound > geometry.max_distance * (1 + 1e-12):
            raise ValueError(
                f"A support of {bound:g} {geometry.unit} reaches past the antipode, where the "
                f"covariance is no longer valid. Keep it at or below {geometry.max_distance:g}."
            )
        terms.append(replace(term, max_support=float(bound)))
    return combine(terms[::-1])


def _own_bound(support: TensorVariable) -> float | None:
    if is_distribution(support) and support.owner.op.name == "uniform":
        support = support.owner.inputs[-1]
    if support is None or not is_constant(as_float(support)):
        return None
    return float(support if isinstance(support, Real) else compat.function([], as_float(support))())


def explain_clashes(model: pm.Model) -> None:
    """Have the model say what to do if a later variable takes a name that `Parameters` gave.

    PyMC has no hook for that, so the method that adds a name is wrapped, on this model alone.
    """
    model.add_named_variable = partial(_add_or_explain, model)


def _add_or_explain(model: pm.Model, var: TensorVariable, *args: object, **kwargs: object) -> None:
    earlier = model.root.named_vars.get(var.name)
    if earlier is not None and hasattr(earlier.tag, "fsbgl_automatic"):
        raise ValueError(
            f"Variable name {var.name} already exists: FullScale gave it to a parameter of a "
            "field. Pass that parameter as a variable with another name (alpha is `precision`), "
            "or add the field inside `with pm.Model('field'):`, which prefixes all its names."
        )
    type(model).add_named_variable(model, var, *args, **kwargs)


class Parameters:
    """Turns what a user gave for each parameter into a variable of the current model."""

    def __init__(self, owner: str, scales: Scales, prefix: str = "") -> None:
        self._model, self._owner, self._scales = pm.modelcontext(None), owner, scales
        self._prefix = prefix

    def by_variable(self, names: Iterable[str]) -> dict[str, "Parameters"]:
        each = zip(names, self._scales.parts, strict=True)
        return {name: Parameters(self._owner, scales, f"{name}_") for name, scales in each}

    def _name(self, name: str) -> str:
        name = self._prefix + name
        taken = self._model.name_for(name) in self._model.named_vars
        return f"{self._owner}_{name}" if taken else name

    def resolve(self, name: str, value: Parameter, **options: object) -> TensorVariable:
        """A distribution from outside the model joins it; anything else passes as it is."""
        if not is_distribution(value) or value in self._model.root.basic_RVs:
            return value
        fresh = change_dist_size(value, (), expand=True)  # a copy, with a generator of its own
        fresh.tag.fsbgl_automatic = True
        return self._model.register_rv(fresh, self._name(name), **options)

    def covariance(self, cov: Covariance) -> Covariance:
        """`cov` comes from `bound_supports`."""
        if not isinstance(cov, CrossCovariance):
            return cov.with_parameters(self._values(cov, cov.parameters))
        values = self._values(cov, cov.shared)
        for variable, own in self.by_variable(cov.parts).items():
            part = cov.parts[variable]
            found = {} if part is None else own._values(part, cov.own(variable))
            found["nugget"] = own.nugget(cov.nuggets[variable], alone=part is None)
            values |= {f"{variable}_{name}": x for name, x in found.items()}
        for name in cov.correlation_names:
            if cov.correlations.get(name) is None:
                values[name] = self.correlation(name, list(cov.parts))
        return cov.with_parameters(values)

    def correlation(self, name: str, variables: Sequence[str]) -> TensorVariable:
        """That of each pair, uniform over all correlation matrices (LKJ), by way of a C-vine."""
        count, dim = len(variables), "pair"
        if self._model.coords.get(dim) not in (None, tuple(labels := pair_labels(variables))):
            dim = f"{self._owner}_{dim}"
        self._model.add_coord(dim, labels)
        shapes = (count - np.triu_indices(count, 1)[0]) / 2
        vine = self.resolve(name + VINE, pm.Beta.dist(shapes, shapes), dims=(dim,))
        correlation = from_partial_correlations(2 * vine - 1, count)
        correlation.tag.fsbgl_automatic = True
        return pm.Deterministic(self._name(name), correlation, dims=dim)

    def _values(self, cov: Covariance, wanted: Collection[str]) -> dict[str, Parameter]:
        values, count = {}, len(cov.terms)
        for k, term in enumerate(cov.terms, 1):
            bound = float(term.max_support or np.inf)
            # However wide the bound, ranges and starts go by the domain: later terms are longer.
            usual = min(bound, _USUAL_REACH * self._scales.extent / 2 ** (count - k))
            for name, value in term.parameters.items():
                label = name if count == 1 else f"{name}_{k}"
                if label not in wanted:
                    continue
                if name == "support":
                    values[label] = self._support(label, value, bound, usual)
                elif value is None:
                    values[label] = self._default(term, name, label, usual, count)
                else:
                    values[label] = self.resolve(label, value)
        return values

    def _default(
        self, term: Covariance, name: str, label: str, reach: float, terms: int
    ) -> TensorVariable:
        scales = self._scales
        if name.startswith("anisotropy"):
            return self.resolve(label, pm.Normal.dist(0.0, 1.0))
        if name == "smoothness":
            return self.resolve(label, pm.LogNormal.dist(0.0, 0.75), default_transform=_CappedLog())
        centres = {
            "variance": scales.variance / 2 / terms,
            "range": np.sqrt(scales.spacing * reach),
            "long_variance": scales.variance / 2,
            "long_range": reach,
        }
        for map_name, sd in zip(term._terrain, scales.relief, strict=False):
            centres[parameter_name(map_name)] = _RELIEFS_IN_A_RANGE * sd
        if name not in centres:
            raise ValueError(
                f"{type(term).__name__}'s `{name}` has no default prior. Give a number or a PyMC "
                "distribution."
            )
        return self.resolve(label, pm.LogNormal.dist(np.log(centres[name]), 1.5))

    def _support(
        self, name: str, value: TensorVariable, bound: float, usual: float
    ) -> TensorVariable:
        """A prior from outside the model is cut off at the bound."""
        options = {}
        if value is None:
            value = pm.Uniform.dist(0.0, bound)
        elif not is_distribution(value) or value in self._model.root.basic_RVs:
            return value
        elif (upper := _own_bound(value)) is not None:
            return self.resolve(name, pm.Uniform.dist(value.owner.inputs[-2], min(upper, bound)))
        else:
            try:
                pm.logcdf(value, bound)
                value = pm.Truncated.dist(value, 0.0, bound)
            except NotImplementedError:
                options = {"default_transform": pm.distributions.transforms.Interval(0.0, bound)}
        variable = self.resolve(name, value, **options)
        # A support below the spacing has no gradient, so the search for a mode starts above it.
        # PyMC's `initval` would do, but pm.compute_log_likelihood refuses a model that has one.
        variable.tag.fsbgl_start = max(usual / 2, min(0.9 * bound, 3 * self._scales.spacing))
        return variable

    def nugget(self, value: Parameter, alone: bool) -> TensorVariable:
        """Beside a covariance the prior is flat near 0, yet its mode in the log is not at 0."""
        if value is None and alone:
            value = pm.LogNormal.dist(np.log(self._scales.variance / 2), 1.5)
        elif value is None:
            value = pm.Exponential.dist(2 / self._scales.roughness)
        return self.resolve("nugget", value)

    def alpha(self, power: float | Floats, name: str = "alpha") -> TensorVariable:
        """The precision at which functions of this mean square explain about half the variance."""
        return self.resolve(name, pm.LogNormal.dist(np.log(2 * power / self._scales.variance), 2.0))
