"""The covariances within and between P variables, as the engines see them.

A site is a place and a variable, whose number is the last of its coordinates. Each of the
P (P + 1) / 2 pairs of variables has a table by distance, and a quadratic form that gives that
distance. For two sites a step h apart, the covariance is a sum over terms of

    table(sqrt(h' form h)) * taper(chord / support),

where the taper is Wendland's C4 function, and is the same for all pairs.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._geometry import Geometry
from .._jit import jit
from .._threads import spread
from .._types import Floats, Ints
from .kernel import PER_E_FOLD_OF_PAIRS, Kernel, Lags, polynomials_of

_PAIR_FLOPS = 100.0


def kernel_of(lags: Lags, theta: Floats, support: float) -> Kernel:
    return (CrossKernel if lags.variables > 1 else Kernel)(lags, theta, support)


def pair_numbers(count: int) -> Ints:
    """(P, P): the number of each pair of variables, in the order of `np.triu_indices`."""
    numbers, (first, second) = np.empty((count, count), np.int64), np.triu_indices(count)
    numbers[first, second] = numbers[second, first] = np.arange(len(first))
    return numbers


@dataclass(frozen=True, eq=False)
class CrossKernel(Kernel):
    """`theta` holds `tables`, `forms` and `inverse_supports`, flattened and in that order."""

    @cached_property
    def _shapes(self) -> tuple[tuple[int, ...], ...]:
        pairs, lags = math.comb(self.lags.variables + 1, 2), self.lags
        terms = len(self.theta) // (pairs * (len(lags.distances) + lags.axes + 3) + 1)
        return (terms, pairs, len(lags.distances)), (terms, pairs, lags.axes + 3), (terms,)

    def _part(self, which: int) -> Floats:
        ends = np.cumsum([0, *map(math.prod, self._shapes)])
        return self.theta[ends[which] : ends[which + 1]].reshape(self._shapes[which])

    @property
    def tables(self) -> Floats:
        """(terms, pairs, L), at `lags.distances`."""
        return self._part(0)

    @property
    def forms(self) -> Floats:
        """(terms, pairs, axes + 3): factors on xy, xz and yz, and then on each axis's square."""
        return self._part(1)

    @property
    def inverse_supports(self) -> Floats:
        """(terms,), and 0 for one that has no taper."""
        return self._part(2)

    @property
    def at_one_place(self) -> Floats:
        """The (P, P) covariance between the variables there."""
        return self.tables[..., 0].sum(axis=0)[pair_numbers(self.lags.variables)]

    @property
    def anisotropic(self) -> bool:
        return True

    @property
    def variance(self) -> float:
        """The greatest of any variable."""
        return float(self.at_one_place.diagonal().max())

    def variance_at(self, points: Floats) -> Floats:
        return self.at_one_place.diagonal()[points[:, -1].astype(np.int64)]

    def reach(self, geometry: Geometry) -> float:
        return float(geometry.arc(np.array(self.support)))

    def times(self, factor: float) -> "CrossKernel":
        size = self.tables.size
        return replace(self, theta=np.append(factor * self.theta[:size], self.theta[size:]))

    def with_nugget(self, nugget: Floats | float) -> "CrossKernel":
        """It may have a value for each variable."""
        kernel = replace(self, theta=self.theta.copy())
        kernel.tables[0, pair_numbers(self.lags.variables).diagonal(), 0] += nugget
        return kernel

    def between(self, geometry: Geometry, a: Floats, b: Floats) -> Floats:
        first, second = np.indices((len(a), len(b)), np.int32).reshape(2, -1)
        return self.at_pairs(np.vstack([a, b]), first, len(a) + second).reshape(len(a), len(b))

    def within(self, geometry: Geometry, xyz: Floats) -> Floats:
        count, size, _ = xyz.shape
        (first, second), starts = np.tril_indices(size), size * np.arange(count)[:, None]
        found = self.at_pairs(xyz.reshape(count * size, -1), starts + first, starts + second)
        blocks = np.empty((count, size, size))
        blocks[:, first, second] = blocks[:, second, first] = found
        return blocks

    def at_pairs(self, lifted: Floats, first: Ints, second: Ints) -> Floats:
        """The covariances between those rows of some lifted sites, in the shape of the rows."""
        out, arguments = np.empty(first.size), self._arguments(lifted, first, second)
        spread(_look_up, first.size, _PAIR_FLOPS * first.size, *arguments, out)
        return out.reshape(first.shape)

    def new_sums(self) -> tuple[Floats, Floats, Floats]:
        """Where `add_gradient` collects those in the polynomials, the forms and the supports."""
        return np.zeros(self.polynomials.shape), *map(np.zeros, self._shapes[1:])  # type: ignore[return-value]

    def add_gradient(
        self, sums: tuple[Floats, ...], lifted: Floats, first: Ints, second: Ints, gradient: Floats
    ) -> None:
        """From a gradient in the result of `at_pairs`."""
        _pull_back(*(*self._arguments(lifted, first, second), gradient.ravel(), *sums))

    def in_theta(self, sums: tuple[Floats, ...]) -> Floats:
        return np.concatenate([self.lags.pull_back(sums[0]).ravel(), sums[1].ravel(), sums[2]])

    @cached_property
    def polynomials(self) -> Floats:
        return polynomials_of(self.tables)

    def _arguments(self, lifted: Floats, first: Ints, second: Ints) -> tuple[np.ndarray, ...]:
        lags = self.lags
        offset = lags.intervals + 1 - PER_E_FOLD_OF_PAIRS * np.log(lags.longest)
        return (
            self.polynomials,
            self.forms.copy(),
            np.append(self.inverse_supports, offset),
            pair_numbers(lags.variables),
            np.ascontiguousarray(lifted, np.float64),
            np.ascontiguousarray(first, np.int32).ravel(),
            np.ascontiguousarray(second, np.int32).ravel(),
        )


@jit(forceinline=True, fastmath={"contract"})
def _products(sites: Floats, i: int, j: int, out: Floats) -> float:
    """Fill in what a form multiplies, for the step between two sites. Return its chord."""
    x, y, z = sites[i, 0] - sites[j, 0], sites[i, 1] - sites[j, 1], sites[i, 2] - sites[j, 2]
    out[0], out[1], out[2], out[3], out[4], out[5] = x * y, x * z, y * z, x * x, y * y, z * z
    for axis in range(3, len(out) - 3):
        out[axis + 3] = (sites[i, axis] - sites[j, axis]) ** 2
    return math.sqrt(x * x + y * y + z * z)


@jit(forceinline=True, fastmath={"contract"})
def _locate(square: float, offset: float, last: int) -> tuple[int, float]:
    """The row of the polynomials for a squared distance, and how far it lies into that row."""
    position = PER_E_FOLD_OF_PAIRS / 2 * math.log(square) + offset if square > 0 else 0.0
    position = min(max(position, 0.0), last)
    return int(position), position - int(position)


@jit(fastmath={"contract"}, error_model="numpy")
def _look_up(
    start: int,
    stop: int,
    polynomials: Floats,
    forms: Floats,
    numbers: Floats,
    pairs: Ints,
    sites: Floats,
    first: Ints,
    second: Ints,
    out: Floats,
) -> None:
    """`numbers` are the inverse supports, and then the position in a table of the distance 1."""
    products, variable = np.empty(forms.shape[2]), sites.shape[1] - 1
    for k in range(start, stop):
        i, j, total = first[k], second[k], 0.0
        pair = pairs[int(sites[i, variable]), int(sites[j, variable])]
        chord = _products(sites, i, j, products)
        for term in range(len(forms)):
            s, square, value = chord * numbers[term], 0.0, 0.0
            if s >= 1:
                continue
            for entry in range(len(products)):
                square += forms[term, pair, entry] * products[entry]
            row, t = _locate(square, numbers[-1], polynomials.shape[2] - 1)
            for power in range(5, -1, -1):
                value = value * t + polynomials[term, pair, row, power]
            total += value * (1 - s) ** 6 * ((35 * s + 18) * s + 3) / 3
        out[k] = total


@jit(fastmath={"contract"}, error_model="numpy")
def _pull_back(
    polynomials: Floats,
    forms: Floats,
    numbers: Floats,
    pairs: Ints,
    sites: Floats,
    first: Ints,
    second: Ints,
    gradient: Floats,
    in_polynomials: Floats,
    in_forms: Floats,
    in_supports: Floats,
) -> None:
    products, variable = np.empty(forms.shape[2]), sites.shape[1] - 1
    for k in range(len(first)):
        i, j = first[k], second[k]
        pair = pairs[int(sites[i, variable]), int(sites[j, variable])]
        chord = _products(sites, i, j, products)
        for term in range(len(forms)):
            s, square, value, slope = chord * numbers[term], 0.0, 0.0, 0.0
            if s >= 1:
                continue
            for entry in range(len(products)):
                square += forms[term, pair, entry] * products[entry]
            row, t = _locate(square, numbers[-1], polynomials.shape[2] - 1)
            weight = share = gradient[k] * (1 - s) ** 6 * ((35 * s + 18) * s + 3) / 3
            for power in range(6):
                slope = slope * t + value
                value = value * t + polynomials[term, pair, row, 5 - power]
                in_polynomials[term, pair, row, power] += share
                share *= t
            in_supports[term] -= (
                gradient[k] * value * chord * 56 / 3 * s * (1 - s) ** 5 * (1 + 5 * s)
            )
            if row:
                for entry in range(len(products)):
                    in_forms[term, pair, entry] += (
                        weight * slope * PER_E_FOLD_OF_PAIRS / (2 * square) * products[entry]
                    )
