"""Compactly supported covariance functions, as PyTensor expressions."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, reduce
from math import comb, factorial
from numbers import Real
from typing import ClassVar, TypeAlias, TypeVar, cast

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from .._geometry import Geometry
from .._types import Floats
from . import compat

Parameter: TypeAlias = float | TensorVariable | None
"""A fixed value; a PyMC distribution, variable or expression; or None for the default prior."""
C = TypeVar("C", bound="Covariance")


@dataclass(frozen=True, kw_only=True, eq=False)
class Covariance:
    """A covariance that is 0 from `support` on. Subclass it to add your own, and add two with +.

    A parameter is fixed by a number, gets a prior from a PyMC distribution or variable, and gets
    a default prior, scaled to the data and the domain, when left out.

    Parameters
    ----------
    variance
        The covariance at distance 0.
    support
        The distance at which it ends.
    max_support : float, optional
        A bound on a support that is estimated. Time and memory grow with it.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> @dataclass(frozen=True, kw_only=True)
    ... class Askey(Covariance):
    ...     power: object = 3.0
    ...
    ...     def correlation(self, distance):
    ...         return (1 - distance / self.support) ** self.power
    >>> Askey(variance=2.0, support=4.0)([0.0, 2.0, 5.0]).eval(mode="FAST_COMPILE").tolist()
    [2.0, 0.25, 0.0]
    """

    variance: Parameter = None
    support: Parameter = None
    max_support: float | None = None
    chordal: ClassVar[bool] = False
    """On the sphere, `correlation` gets chords in place of arcs, for the support too."""
    _compact: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for name in ("variance", "support", "max_support", "range", "smoothness"):
            value = getattr(self, name, None)
            if isinstance(value, Real) and not 0 < float(value) < np.inf:
                raise ValueError(f"`{name}` must be positive and finite, not {value}.")
        if self.max_support is not None and not isinstance(self.max_support, Real):
            raise TypeError(f"`max_support` must be a number, not {self.max_support!r}.")
        if isinstance(self.support, Real) and float(self.support) > (self.max_support or np.inf):
            raise ValueError(
                f"The support, {self.support}, exceeds max_support={self.max_support}. A fixed "
                "support needs no bound: leave max_support out."
            )

    def correlation(self, distance: TensorVariable) -> TensorVariable:
        """The correlation at distances from 0 up to the support, as a PyTensor expression.

        Parameters
        ----------
        distance
            A tensor of any shape.

        Examples
        --------
        >>> round(float(Wendland(support=4.0).correlation(2.0)), 3)
        0.108
        """
        raise NotImplementedError(f"{type(self).__name__} must define correlation(distance).")

    def __call__(
        self, distance: ArrayLike | TensorVariable, geometry: Geometry | None = None
    ) -> TensorVariable:
        """The covariance at any distances. Every parameter must have a value."""
        if unset := [name for name, value in self.parameters.items() if value is None]:
            raise ValueError(f"To evaluate {type(self).__name__}, give {', '.join(unset)}.")
        own = self.with_parameters({k: as_float(v) for k, v in self.parameters.items()})
        distance = as_float(distance)
        inside = distance < (own.support if self._compact else np.inf)
        distance = pt.switch(inside, distance, 0.0)
        if self.chordal and geometry is not None and geometry.sphere:
            diameter = 2 * geometry.radius
            distance = diameter * pt.abs(pt.sin(distance / diameter))
            if own.support is not None:
                own = own.with_parameters({"support": diameter * pt.sin(own.support / diameter)})
        return pt.switch(inside, own.variance * own.correlation(distance), 0.0)

    def __add__(self, other: "Covariance") -> "Covariance":
        if not isinstance(other, Covariance):
            return NotImplemented
        return Sum(parts=(*self.terms, *other.terms))

    def __mul__(self, factor: float | TensorVariable) -> "Covariance":
        """As in `eta**2 * cov`. A variance that was left out is 1 before it is multiplied."""
        if not (factor.ndim == 0 if isinstance(factor, Variable) else isinstance(factor, Real)):
            raise TypeError(
                "A covariance can be multiplied only by a scalar. For a variance that differs from "
                "place to place, use `scale`."
            )
        values = {}
        for name, value in self.parameters.items():
            if name.startswith(("variance", "long_variance")):
                if any(
                    is_distribution(x) and not getattr(x, "name", None) for x in (value, factor)
                ):
                    raise ValueError(
                        "A .dist() cannot be multiplied. Make it a named variable of the model."
                    )
                values[name] = factor if value is None else factor * value
        return self.with_parameters(values)

    __rmul__ = __mul__
    __array_ufunc__ = None  # so that a NumPy number on the left defers to `__rmul__`

    @property
    def terms(self) -> tuple["Covariance", ...]:
        return (self,)

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Each parameter by the name that it has in a posterior."""
        names = [field.name for field in dataclasses.fields(self)]
        return {name: getattr(self, name) for name in names if name not in self._settings}

    @property
    def _settings(self) -> tuple[str, ...]:
        """The fields that are not parameters."""
        return ("max_support",) if self._compact else ("max_support", "support")

    def _metric(self) -> TensorVariable | None:
        """If anisotropic, the 2 x 2 matrix M for which the distance across a step h is |M h|."""
        return None

    @property
    def _terrain(self) -> Mapping[str, Parameter]:
        """The range along each terrain map that separates places."""
        return {}

    def _over(self, terrain: Sequence[str]) -> "Covariance":
        """For places with these maps. Most covariances are valid in three dimensions at most."""
        return self

    def with_parameters(self, values: Mapping[str, Parameter]) -> "Covariance":
        """A copy with some parameters replaced. Other names in `values` are passed over.

        Parameters
        ----------
        values
            By the names in `parameters`.

        Examples
        --------
        >>> Wendland(support=4.0).with_parameters({"variance": 2.0, "nugget": 0.1}).parameters
        {'variance': 2.0, 'support': 4.0}
        """
        return dataclasses.replace(self, **{k: values[k] for k in self.parameters if k in values})


@dataclass(frozen=True, kw_only=True, eq=False)
class Sum(Covariance):
    """The parameters of term k have names that end in _k."""

    parts: tuple[Covariance, ...] = ()

    def __call__(
        self, distance: ArrayLike | TensorVariable, geometry: Geometry | None = None
    ) -> TensorVariable:
        return reduce(pt.add, (term(distance, geometry) for term in self.parts))

    @property
    def terms(self) -> tuple[Covariance, ...]:
        return self.parts

    @property
    def parameters(self) -> dict[str, Parameter]:
        numbered = enumerate(self.parts, 1)
        return {f"{name}_{k}": v for k, term in numbered for name, v in term.parameters.items()}

    def with_parameters(self, values: Mapping[str, Parameter]) -> Covariance:
        def own(k: int, term: Covariance) -> Covariance:
            names = [name for name in term.parameters if f"{name}_{k}" in values]
            return term.with_parameters({name: values[f"{name}_{k}"] for name in names})

        return Sum(parts=tuple(itertools.starmap(own, enumerate(self.parts, 1))))

    def _over(self, terrain: Sequence[str]) -> Covariance:
        return Sum(parts=tuple(term._over(terrain) for term in self.parts))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


def term_suffixes(count: int) -> list[str]:
    """What ends the names of each term's parameters."""
    return [""] if count == 1 else [f"_{k}" for k in range(1, count + 1)]


def is_distribution(value: object) -> bool:
    op = getattr(getattr(value, "owner", None), "op", None)
    return isinstance(op, RandomVariable | SymbolicRandomVariable)


def combine(terms: list[Covariance]) -> Covariance:
    return terms[0] if len(terms) == 1 else Sum(parts=tuple(terms))


def as_float(value: ArrayLike | TensorVariable) -> TensorVariable:
    """A float64 tensor. PyTensor would otherwise hold a number like 0.5 in single precision."""
    if isinstance(value, pt.TensorVariable):
        return value.astype("float64")
    return pt.as_tensor(np.asarray(value, dtype=np.float64))


def wendland(t: TensorVariable, dimensions: int = 3) -> TensorVariable:
    """Wendland's C4 function of least degree that is positive definite in so many dimensions."""
    k = dimensions // 2 + 3
    return (1 - t) ** (k + 2) * (((k + 1) * (k + 3) * t + 3 * (k + 2)) * t + 3) / 3


@dataclass(frozen=True, kw_only=True, eq=False)
class Wendland(Covariance):
    """variance (1 - t)^6 (35 t^2 + 18 t + 3) / 3, with t = distance / support.

    Its fields are twice differentiable, so on rougher data the nugget is inflated.

    Parameters
    ----------
    variance, support, max_support
        As in `Covariance`.

    Examples
    --------
    >>> Wendland(variance=2.0, support=4.0)([0.0, 2.0]).eval(mode="FAST_COMPILE").round(3).tolist()
    [2.0, 0.216]
    """

    def correlation(self, distance: TensorVariable) -> TensorVariable:
        return wendland(distance / self.support)


def at_draws(
    cov: C,
    draws: Sequence[Mapping[str, Parameter]],
    outputs: Callable[[C], Sequence[TensorVariable]],
) -> list[list[Floats]]:
    """The values of some expressions in a covariance's parameters, for each set of those."""
    inputs = {
        name: pt.tensor(name, dtype="float64", shape=np.asarray(draws[0][name]).shape)
        for name in cov.parameters
    }
    with compat.building():
        free = cast(C, cov.with_parameters(inputs))
        function = compat.function([*inputs.values()], list(outputs(free)))
    return [function(*(draw[name] for name in inputs)) for draw in draws]


def evaluate(
    cov: Covariance, draws: Sequence[Mapping[str, Parameter]], distances: Floats, geometry: Geometry
) -> Floats:
    """The covariance at these distances, with a row for each set of parameters."""
    return np.array(at_draws(cov, draws, lambda free: [free(distances, geometry)]))[:, 0]


@dataclass(frozen=True, kw_only=True, eq=False)
class GaspariCohn(Covariance):
    """A piecewise linear function of radius support / 2, convolved with itself in three dimensions.

    On the sphere it is a function of chordal distance, and `support` is the arc at which it ends.

    Parameters
    ----------
    variance, support, max_support
        As in `Covariance`.
    a : default -0.1
        The function's height halfway out. Below 0 the covariance has a negative lobe, and 0.5
        gives the familiar fifth-order function.

    Examples
    --------
    >>> cov = GaspariCohn(variance=24.0, support=2.0, a=0.5)
    >>> cov([0.0, 1.0]).eval(mode="FAST_COMPILE").round(3).tolist()
    [24.0, 5.0]
    """

    a: Parameter = -0.1
    chordal: ClassVar[bool] = True

    def correlation(self, distance: TensorVariable) -> TensorVariable:
        a = as_float(self.a)
        narrow, wide, z = 1 - 2 * a, 2 * a, 4 * distance / self.support
        table = narrow**2 * _cones(1, 1) + 2 * narrow * wide * _cones(1, 2) + wide**2 * _cones(2, 2)
        table /= table[0, 1]

        def horner(coefficients: TensorVariable, count: int, x: TensorVariable) -> TensorVariable:
            value = coefficients[count - 1]
            for power in range(count - 2, -1, -1):
                value = value * x + coefficients[power]
            return value

        value = horner(table[3], 7, z - 3)
        for k in (2, 1):
            value = pt.switch(z < k + 1, horner(table[k], 7, z - k), value)
        return pt.switch(z < 1, horner(table[0, 1:], 6, z), value / pt.maximum(z, 1))


@cache
def _cones(p: int, q: int) -> np.ndarray:
    """z times the convolution of cones of radii p and q: on [k, k + 1), powers of z - k in row k.

    For radial functions in three dimensions, z (f * g)(z) is proportional to the integral of the
    one-dimensional convolution of r f(|r|) and r g(|r|). Both are sums of truncated powers
    (r - knot)^n / n!, and convolving two of those adds their knots and their orders.
    """

    def powers(radius: int) -> list[tuple[Fraction, int, int]]:
        bend = Fraction(2, radius)
        kinks = [(Fraction(-1), -radius, 1), (Fraction(1), radius, 1)]
        return [*kinks, (bend, -radius, 2), (-2 * bend, 0, 2), (bend, radius, 2)]

    table = np.zeros((4, 7), dtype=object)
    for (a, s, m), (b, t, n), k in itertools.product(powers(p), powers(q), range(4)):
        order, start = m + n + 2, k - s - t
        for power in range(order + 1) if start >= 0 else ():
            table[k, power] += (
                a * b * comb(order, power) * start ** (order - power) / factorial(order)
            )
    return table.astype(float)
