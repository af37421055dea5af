"""The small scale of several variables: a covariance and a nugget for each, and correlations.

A Matern is a mixture of Gaussian covariances over their squared length, with gamma weights. Two
variables share each length in proportion to the geometric mean of their weights, which is valid
for any ranges and smoothnesses. The result is the multivariate Matern whose smoothness, and whose
inverse squared range, are the means of the two. Anisotropy and terrain may differ too, as in
Paciorek's nonstationary form. Any other kind of covariance has one shape for all the variables.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import combinations
from numbers import Real

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from .._data.variables import by_variable
from .._geometry import Geometry
from .._small_scale import Lags
from .._small_scale.kernel import COINCIDENT
from .._types import Floats
from .covariances import Covariance, Parameter, as_float, term_suffixes
from .matern_family import CovarianceLike, Matern, TaperedMatern, TwoScaleMatern, as_covariance

NUGGET_CORRELATION = "nugget_correlation"
_MATERNS = (Matern, TaperedMatern, TwoScaleMatern)
_STEP, _BEYOND = 0.25, 12.0
"""In the log of a squared length. The trapezoid rule then errs by 1e-7 at a smoothness of 20."""


def _shared_by(term: Covariance) -> list[str]:
    if type(term) in _MATERNS:
        return ["support"] * term._compact
    return [name for name in term.parameters if name != "variance"]


def _form(cov: Covariance | None) -> list[object]:
    """What must be the same for two variables' covariances to be correlated."""
    terms = () if cov is None else cov.terms
    return [
        (term._compact or type(term), term.max_support) if type(term) in _MATERNS else type(term)
        for term in terms
    ]


def pair_labels(names: Sequence[str]) -> list[str]:
    return [", ".join(pair) for pair in combinations(names, 2)]


@dataclass(frozen=True, kw_only=True, eq=False)
class CrossCovariance(Covariance):
    """A variable's own parameters have its name in front, as "tmin_range" does.

    A correlation is a vector, with an entry for each of the `pair_labels`.
    """

    parts: Mapping[str, Covariance | None]
    nuggets: Mapping[str, Parameter]
    correlations: Mapping[str, Parameter] = field(default_factory=dict)

    @classmethod
    def of(
        cls, parts: Mapping[str, Covariance | None], nuggets: Mapping[str, Parameter]
    ) -> "CrossCovariance":
        cov, (first, *others) = cls(parts=parts, nuggets=nuggets), parts
        for name in others:
            if _form(own := parts[name]) != _form(parts[first]):
                raise ValueError(
                    f"The covariances of {first!r} and {name!r} are of different kinds or bounds, "
                    "and so cannot be correlated. Give both one kind; a Matern's range and "
                    "smoothness may still differ."
                )
            for label, value in cov.shared.items():
                theirs = None if own is None else own.parameters[label]
                if theirs is not value and not (isinstance(value, Real) and theirs == value):
                    raise ValueError(
                        f"All variables share the `{label}`, and {first!r} and {name!r} were given "
                        "different ones. Give both the same, or leave it to be estimated."
                    )
        return cov

    @property
    def terms(self) -> tuple[Covariance, ...]:
        """The first variable's, which have the supports and the bounds of all."""
        first = next(iter(self.parts.values()))
        return () if first is None else first.terms

    @property
    def shared(self) -> dict[str, Parameter]:
        each = zip(self.terms, term_suffixes(len(self.terms)), strict=True)
        return {x + end: term.parameters[x] for term, end in each for x in _shared_by(term)}

    @property
    def correlation_names(self) -> list[str]:
        return [
            *(f"correlation{end}" for end in term_suffixes(len(self.terms))),
            NUGGET_CORRELATION,
        ]

    def own(self, variable: str) -> dict[str, Parameter]:
        """A variable's own parameters, by the names that they have when it is alone."""
        part, shared = self.parts[variable], self.shared
        values = {} if part is None else part.parameters
        own = {name: x for name, x in values.items() if name not in shared}
        return own | {"nugget": self.nuggets[variable]}

    @property
    def parameters(self) -> dict[str, Parameter]:
        own = {f"{v}_{name}": x for v in self.parts for name, x in self.own(v).items()}
        return own | self.shared | {x: self.correlations.get(x) for x in self.correlation_names}

    def with_parameters(self, values: Mapping[str, Parameter]) -> "CrossCovariance":
        values, parts, nuggets = {**self.parameters, **values}, {}, {}
        for variable, part in self.parts.items():
            own = {name: values[f"{variable}_{name}"] for name in self.own(variable)}
            nuggets[variable] = own.pop("nugget")
            parts[variable] = part and part.with_parameters(
                own | {x: values[x] for x in self.shared}
            )
        correlations = {name: values[name] for name in self.correlation_names}
        return replace(self, parts=parts, nuggets=nuggets, correlations=correlations)

    def _over(self, terrain: Sequence[str]) -> "CrossCovariance":
        return replace(self, parts={k: x and x._over(terrain) for k, x in self.parts.items()})

    def by_term(self) -> Iterator[tuple[tuple[Covariance, ...], TensorVariable]]:
        """Each term's covariance for every variable, and their correlation for every pair."""
        each = zip(*(x.terms for x in self.parts.values() if x is not None), strict=True)
        for terms, name in zip(each, self.correlation_names, strict=False):
            yield terms, self._matrix(name)[np.triu_indices(len(self.parts))]

    def _matrix(self, name: str) -> TensorVariable:
        return as_matrix(as_float(self.correlations[name]), len(self.parts))

    def noise(self) -> tuple[TensorVariable, TensorVariable]:
        """Each variable's noise that is its own, and the covariance of the rest for every pair.

        The engines take independent noise as their nugget, and the rest as the kernel at distance
        0. The share that is independent lies below the correlation's least eigenvalue.
        """
        correlation, identity = self._matrix(NUGGET_CORRELATION), np.eye(len(self.parts))
        excess = pt.linalg.inv(correlation) - identity
        share = 1 / (1 + (pt.sum(pt.dot(excess, excess) ** 2) + 1e-60) ** 0.25)
        variances = _stacked(list(self.nuggets.values()))
        rest = (correlation - share * identity) * pt.sqrt(variances) * pt.sqrt(variances)[:, None]
        return share * variances, rest[np.triu_indices(len(identity))]


def joined(
    cov: CovarianceLike | Mapping[str, CovarianceLike],
    nugget: Parameter | Mapping[str, Parameter],
    names: Sequence[str],
) -> CrossCovariance:
    """From arguments that are each one value, or a mapping by variable."""
    parts, nuggets = (
        by_variable(cov, names, "cov", "auto"),
        by_variable(nugget, names, "nugget", None),
    )
    if not all(map(_is_one_value, nuggets.values())):
        raise ValueError(
            "With several variables, each has one nugget for all its places. Let the noise vary "
            "through `scale` or `errors`."
        )
    return CrossCovariance.of({name: as_covariance(x) for name, x in parts.items()}, nuggets)


def _is_one_value(value: object) -> bool:
    return value is None or isinstance(value, Real) or getattr(value, "ndim", None) == 0


def as_matrix(correlations: TensorVariable, count: int) -> TensorVariable:
    """From the correlation of each pair."""
    position, (first, second) = np.zeros((count, count), np.int64), np.triu_indices(count, 1)
    position[first, second] = position[second, first] = 1 + np.arange(len(first))
    return pt.concatenate([np.ones(1), correlations])[position]


def from_partial_correlations(partial: TensorVariable, count: int) -> TensorVariable:
    """The correlation of each pair, from that given the variables before both (a C-vine)."""
    position, (first, second) = np.zeros((count, count), np.int64), np.triu_indices(count, 1)
    position[second, first] = 1 + np.arange(len(first))
    lower = pt.concatenate([np.zeros(1), partial])[position]
    left = pt.exp(pt.dot(pt.log1p(-(lower**2)), np.triu(np.ones((count, count)), 1)) / 2)
    root = (lower + np.eye(count)) * left
    return pt.dot(root, root.T)[first, second]


def partial_correlations(correlation: Floats) -> Floats:
    """The inverse of that, from a matrix."""
    root, (first, second) = np.linalg.cholesky(correlation), np.triu_indices(len(correlation), 1)
    left = np.sqrt(np.cumsum(root[:, ::-1] ** 2, axis=1)[:, ::-1])
    return root[second, first] / left[second, first]


def _stacked(values: Sequence[Parameter]) -> TensorVariable:
    return pt.stack([as_float(x) for x in values])


@lru_cache(maxsize=2)
def _gaussians(lags: Lags) -> tuple[Floats, Floats]:
    """The logs of the squared lengths, and each one's correlation at the lags."""
    logs = 2 * np.log(lags.longest) + np.arange(2 * np.log(COINCIDENT), _BEYOND, _STEP)
    return logs, np.exp(-np.minimum(lags.distances**2 / np.exp(logs)[:, None], 200))


def _weights(logs: Floats, ranges: TensorVariable, smoothness: TensorVariable) -> TensorVariable:
    """(variables, lengths). The shortest length also stands for all that are shorter."""
    u, nu = logs - pt.log(4 * ranges**2)[:, None], smoothness[:, None]
    weights = _STEP * pt.exp(nu * u - pt.exp(u) - pt.gammaln(nu))
    return weights / (1 - (logs == logs[0]) * pt.exp(-nu * _STEP))


def pair_tables(terms: Sequence[Covariance], lags: Lags, geometry: Geometry) -> TensorVariable:
    """(pairs, lags): one term's covariances by chord, if every correlation were 1."""
    first, second = np.triu_indices(len(terms))
    variances = _stacked([term.variance for term in terms])
    if type(terms[0]) not in _MATERNS:
        shape = terms[0].with_parameters({"variance": 1.0})(geometry.arc(lags.distances), geometry)
        return pt.sqrt(variances[first] * variances[second])[:, None] * shape

    def each(name: str, otherwise: float = 0.0) -> TensorVariable:
        return _stacked([term.parameters.get(name, otherwise) for term in terms])

    logs, gaussians = _gaussians(lags)
    weights = variances[:, None] * (_weights(logs, each("range"), each("smoothness")) + 1e-40)
    if any(isinstance(term, TwoScaleMatern) for term in terms):
        rough = _weights(logs, each("long_range", lags.longest), as_float(np.array([0.5])))
        weights += each("long_variance")[:, None] * rough
    amplitudes = pt.sqrt(weights)
    return pt.dot(amplitudes[first] * amplitudes[second], gaussians)


def pair_forms(
    terms: Sequence[Covariance], metrics: Sequence[TensorVariable] | None, axes: int
) -> tuple[TensorVariable, TensorVariable]:
    """One term's `CrossKernel.forms`, and the factor on each pair that keeps it valid with them.

    `metrics` are each variable's on chords, if any is anisotropic.
    """
    first, second = np.triu_indices(len(terms))
    spatial, factor = np.tile([0.0, 0, 0, 1, 1, 1], (len(first), 1)), as_float(np.ones(len(first)))
    if metrics is not None:
        spreads = pt.linalg.inv(pt.stack([pt.dot(metric.T, metric) for metric in metrics]))
        mean, sizes = (spreads[first] + spreads[second]) / 2, pt.linalg.det(spreads)
        spatial = pt.linalg.inv(mean)[:, [0, 0, 1, 0, 1, 2], [1, 2, 2, 0, 1, 2]]
        spatial = spatial * np.array([2.0, 2, 2, 1, 1, 1])
        factor = pt.sqrt(pt.sqrt(sizes[first] * sizes[second]) / pt.linalg.det(mean))
    if not terms[0]._terrain:
        return pt.concatenate([spatial, np.zeros((len(first), axes - 3))], axis=1), factor
    reliefs = pt.stack([_stacked(list(term._terrain.values())) for term in terms])
    stretch = reliefs / _stacked([term.parameters["range"] for term in terms])[:, None]
    mean = (stretch[first] ** 2 + stretch[second] ** 2) / 2
    factor *= pt.exp(pt.log(stretch[first] * stretch[second] / mean).sum(axis=1) / 2)
    return pt.concatenate([spatial, 1 / mean], axis=1), factor


def inverse_support(term: Covariance) -> TensorVariable:
    """That of the taper on a term's tables, or 0."""
    tapered = type(term) in _MATERNS and term._compact
    return 1 / as_float(term.support) if tapered else as_float(0.0)
