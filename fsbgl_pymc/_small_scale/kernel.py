"""A covariance function as the engines see it: its values on a table of distances.

However many pairs of locations there are, the function is evaluated on a few thousand distances,
evenly spaced in log distance. A pair reads its covariance off the polynomial through the six
nearest of them. That is linear in the table, so gradients pass back through it exactly.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial.distance import cdist

from .._geometry import Geometry
from .._jit import jit
from .._types import Floats

COINCIDENT = 1e-9
"""Two places closer than this share of the longest distance are one place."""

_PER_E_FOLD, PER_E_FOLD_OF_PAIRS = 256, 40
"""Steps of a table. Several variables have one for each pair, and those must fit in the cache."""
_STENCIL = 6
_TO_POWERS = np.linalg.inv(np.vander(np.arange(-2.0, 4.0), increasing=True))


def _steps(variables: int) -> int:
    return _PER_E_FOLD if variables == 1 else PER_E_FOLD_OF_PAIRS


@dataclass(frozen=True)
class Lags:
    """Distance 0, then a geometric series that covers `intervals` steps below `longest`."""

    longest: float
    intervals: int
    axes: int = 3
    """The lags are between points with so many coordinates: 3, and any terrain."""
    variables: int = 1

    @classmethod
    def covering(
        cls, longest: float, shortest: float = 0.0, axes: int = 3, variables: int = 1
    ) -> "Lags":
        """The table for distances that are 0, or lie between `shortest` and `longest`."""
        if longest <= 0:
            return cls(0.0, 1)
        folds = -np.log(np.clip(shortest / longest, COINCIDENT, 1.0))
        return cls(float(longest), int(folds * _steps(variables)) + 3, axes, variables)

    @cached_property
    def distances(self) -> Floats:
        steps = np.arange(-2, self.intervals + 3) - self.intervals
        return np.concatenate([[0.0], self.longest * np.exp(steps / _steps(self.variables))])

    def locate(self, distances: Floats) -> Floats:
        """Positions in the table: the whole part is a row of `Kernel.polynomials`."""
        if self.longest == 0:
            return np.zeros_like(distances)
        with np.errstate(divide="ignore"):
            position = np.log(distances / self.longest)
        position *= _steps(self.variables)
        position += self.intervals + 1
        return np.clip(position, 0, self.intervals + 1, out=position)

    def new_moments(self) -> Floats:
        return np.zeros((self.intervals + 2, _STENCIL))

    def pull_back(self, moments: Floats) -> Floats:
        """Turn a gradient in `Kernel.polynomials` into the gradient in `Kernel.values`."""
        gradient = np.zeros((*moments.shape[:-2], len(self.distances)))
        gradient[..., 0] = moments[..., 0, 0]
        for shift, column in enumerate(np.moveaxis(moments[..., 1:-1, :] @ _TO_POWERS, -1, 0)):
            gradient[..., 1 + shift : 1 + shift + self.intervals] += column
        return gradient


@dataclass(frozen=True, eq=False)
class Kernel:
    """One draw's K: a table by distance, plus a table and a metric for each anisotropic term.

    For two places a chord h apart, K = values(distance) + the sum of directed_a(|metric_a h|).
    Terrain lengthens h, and a metric then has a diagonal entry for each map.
    Every table is 0 from `support` on.
    """

    lags: Lags
    theta: Floats
    """`values`, `directed` and `metrics`, flattened and in that order. Gradients are in this."""
    support: float

    @property
    def values(self) -> Floats:
        """(L,), at `lags.distances`."""
        return self.theta[: len(self.lags.distances)]

    @property
    def directed(self) -> Floats:
        """(A, L), for A anisotropic terms."""
        length = len(self.lags.distances)
        count = (len(self.theta) - length) // (length + self.lags.axes**2)
        return self.theta[length : length * (count + 1)].reshape(count, length)

    @property
    def metrics(self) -> Floats:
        """(A, axes, axes)."""
        axes = self.lags.axes
        return self.theta[self.values.size + self.directed.size :].reshape(-1, axes, axes)

    @property
    def variance(self) -> float:
        return float(self.values[0] + self.directed[:, 0].sum())

    def variance_at(self, points: Floats) -> Floats:
        """That of each point's variable. The points may be lifted."""
        return np.full(len(points), self.variance)

    @property
    def anisotropic(self) -> bool:
        """Whether a covariance depends on more than the distance."""
        return bool(self.metrics.size)

    @cached_property
    def anisotropic_terms(self) -> list[tuple["Kernel", Floats]]:
        """Each as an isotropic kernel, and the metric that makes it one."""
        tables = (Kernel(self.lags, values, self.support) for values in self.directed)
        return list(zip(tables, self.metrics, strict=True))

    def reach(self, geometry: Geometry) -> float:
        """The distance at which the covariance has ended in every direction."""
        if not self.metrics.size:
            return self.support
        chords = self.support / np.linalg.svd(self.metrics[:, :3, :3], compute_uv=False)
        return max(self.support, float(geometry.arc(chords).max()))

    def times(self, factor: float) -> "Kernel":
        tables = len(self.theta) - self.metrics.size
        theta = np.append(factor * self.theta[:tables], self.theta[tables:])
        return Kernel(self.lags, theta, self.support)

    def with_nugget(self, nugget: Floats | float) -> "Kernel":
        """The kernel of the field with its noise, at places that are all distinct."""
        if self.support == 0:  # the least support that still reaches a target's own place
            lags = Lags.covering(COINCIDENT, COINCIDENT)
            return Kernel(lags, nugget * (lags.distances == 0), COINCIDENT)
        return Kernel(self.lags, np.append(self.theta[0] + nugget, self.theta[1:]), self.support)

    def between(self, geometry: Geometry, a: Floats, b: Floats) -> Floats:
        """The (len(a), len(b)) covariances between two sets of lifted points."""
        a, b = a[:, : self.lags.axes], b[:, : self.lags.axes]
        total = self(geometry.arc(cdist(a[:, :3], b[:, :3])))
        for term, metric in self.anisotropic_terms:
            total += term(cdist(a @ metric.T, b @ metric.T))
        return total

    def within(self, geometry: Geometry, xyz: Floats) -> Floats:
        """The (k, p, p) covariances within each of k sets of p lifted points."""

        def chords(points: Floats) -> Floats:
            return np.sqrt(
                np.sum(
                    [(x[:, None] - x[..., None]) ** 2 for x in points.transpose(2, 0, 1)], axis=0
                )
            )

        xyz = xyz[..., : self.lags.axes]
        total = self(geometry.arc(chords(xyz[..., :3])))
        for term, metric in self.anisotropic_terms:
            total += term(chords(xyz @ metric.T))
        return total

    @cached_property
    def polynomials(self) -> Floats:
        return polynomials_of(self.values)

    def at(self, positions: Floats) -> Floats:
        out = np.empty(positions.shape)
        interpolate(self.polynomials, positions.ravel(), out.ravel())
        return out

    def log_slopes(self, positions: Floats) -> Floats:
        """The derivative of `at` in the log of the distance."""
        out, derivative = np.empty(len(positions)), np.zeros_like(self.polynomials)
        derivative[:, :-1] = self.polynomials[:, 1:] * np.arange(1, _STENCIL)
        interpolate(derivative, positions, out)
        return out * _PER_E_FOLD

    def __call__(self, distances: Floats) -> Floats:
        """The isotropic part."""
        out = np.zeros(distances.shape)
        near = distances < self.support
        out[near] = self.at(self.lags.locate(distances[near]))
        return out


def polynomials_of(values: Floats) -> Floats:
    """Coefficients for distance 0, for each step of some tables, and for beyond their end."""
    windows = sliding_window_view(values[..., 1:], _STENCIL, axis=-1)
    table = np.zeros((*values.shape[:-1], windows.shape[-2] + 2, _STENCIL))
    table[..., 0, 0] = values[..., 0]
    # Differences from one node keep rounding out of the higher powers.
    table[..., 1:-1, :] = (windows - windows[..., 2:3]) @ _TO_POWERS.T
    table[..., 1:-1, 0] = windows[..., 2]
    return table


@jit(fastmath={"contract"})
def interpolate(polynomials: Floats, positions: Floats, out: Floats) -> None:
    for i in range(len(positions)):
        row = np.uint64(positions[i])
        t = positions[i] - row
        value = 0.0
        for power in range(_STENCIL - 1, -1, -1):
            value = value * t + polynomials[row, power]
        out[i] = value


@jit(fastmath={"contract"})
def accumulate(moments: Floats, positions: Floats, gradient: Floats) -> None:
    """The transpose of `interpolate`: add a gradient in its output to that in the polynomials."""
    for i in range(len(positions)):
        row = np.uint64(positions[i])
        t = positions[i] - row
        term = gradient[i]
        for power in range(_STENCIL):
            moments[row, power] += term
            term *= t
