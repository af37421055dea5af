"""Coordinates in which a posterior that lies along a thin, curved ridge is nearly N(0, I).

Nugget, smoothness and range trade off along such a ridge, and no constant metric fits all of it.
One parameter, t, is chosen to run along it. At a few values of t the others get a Laplace
approximation of their own, with mode m(t) and covariance L(t) L(t)'. Splines through those give

    t = T(z_t),   the others = m(t) + L(t) z_others,

where T turns a standard normal into the approximate marginal of t. This is a bijection however
poor the approximations are, so they affect only a sampler's speed.
"""

from dataclasses import dataclass

import numpy as np
from scipy import integrate, optimize, special
from scipy.interpolate import CubicHermiteSpline, CubicSpline, PchipInterpolator, PPoly
from scipy.linalg import solve_triangular

from ..._types import Floats
from .mode import Density, Mode, find_mode

_MOST_PARAMETERS = 30
"""Tracing takes some 12 gradients for each parameter, which has to be less than tuning takes."""
_STRAIGHT = 0.5
"""A Gaussian that misses the gradient by less than this, in sds, is left as it is."""
_STRIDE, _DEPTH, _MOST_STEPS = 0.9, 7.0, 10
"""Sections lie about this many sds apart, until the log density has fallen this far."""


@dataclass(frozen=True, eq=False)
class _Section:
    """The Laplace approximation to the other parameters at one value of t."""

    point: Floats
    tangent: Floats
    curvature: Floats
    log_mass: float


class _Curve:
    """A spline that goes straight on beyond its ends."""

    def __init__(self, spline: PPoly) -> None:
        self.spline = spline

    def __call__(self, t: float) -> tuple[Floats, Floats]:
        """The value and the derivative."""
        inside = min(max(t, self.spline.x[0]), self.spline.x[-1])
        slope = self.spline(inside, 1)
        return self.spline(inside) + (t - inside) * slope, slope

    def bend(self, t: float) -> float:
        return float(self.spline(t, 2)) if self.spline.x[0] <= t <= self.spline.x[-1] else 0.0


class Straight:
    """The map from z to a model's unconstrained parameters, if their posterior is Gaussian."""

    def __init__(self, mode: Mode) -> None:
        self.size, self._centre = len(mode.point), mode.point
        self._root = np.linalg.cholesky(np.linalg.inv(mode.curvature))

    def forward(self, z: Floats) -> tuple[Floats, float]:
        return self._centre + self._root @ z, float(np.log(self._root.diagonal()).sum())

    def inverse(self, x: Floats) -> Floats:
        return solve_triangular(self._root, x - self._centre, lower=True)

    def pull_back(self, z: Floats, gradient: Floats) -> Floats:
        return self._root.T @ gradient


class Ridge:
    """The map from z to a model's unconstrained parameters, with t at the index `axis` of both."""

    def __init__(self, axis: int, sections: list[_Section]) -> None:
        points = np.array([section.point for section in sections])
        self.size, self.axis = points.shape[1], axis
        self._others = np.delete(np.arange(self.size), axis)
        t, self._diagonal = points[:, axis], np.diag_indices(len(self._others))
        roots = np.linalg.cholesky(np.linalg.inv([section.curvature for section in sections]))
        roots[:, *self._diagonal] = np.log(roots[:, *self._diagonal])
        self._centre = _Curve(CubicHermiteSpline(t, points, [s.tangent for s in sections]))
        self._spread = _Curve(CubicSpline(t, roots, bc_type="clamped"))
        self._quantile = _Curve(_quantiles(t, np.array([s.log_mass for s in sections])))

    def _root(self, t: float) -> tuple[Floats, Floats]:
        """L(t) and its derivative."""
        root, slope = self._spread(t)
        root[self._diagonal] = np.exp(root[self._diagonal])
        slope[self._diagonal] *= root[self._diagonal]
        return root, slope

    def forward(self, z: Floats) -> tuple[Floats, float]:
        """The parameters, and the log determinant of the Jacobian."""
        value, speed = self._quantile(z[self.axis])
        t = float(value)
        x, root = self._centre(t)[0], self._root(t)[0]
        x[self.axis] = t
        x[self._others] += root @ z[self._others]
        return x, float(np.log(speed) + np.log(root.diagonal()).sum())

    def inverse(self, x: Floats) -> Floats:
        t, z, reach = float(x[self.axis]), np.empty(len(x)), 8.0
        while not self._quantile(-reach)[0] < t < self._quantile(reach)[0]:
            reach *= 2
        z[self.axis] = optimize.brentq(
            lambda u: self._quantile(u)[0] - t, -reach, reach, xtol=1e-14
        )
        offset = (x - self._centre(t)[0])[self._others]
        z[self._others] = solve_triangular(self._root(t)[0], offset, lower=True)
        return z

    def pull_back(self, z: Floats, gradient: Floats) -> Floats:
        """From a log density's gradient in the parameters to that of the density of z."""
        t, speed = self._quantile(z[self.axis])
        (root, slope), across = self._root(float(t)), gradient[self._others]
        along = gradient @ self._centre(float(t))[1] + across @ slope @ z[self._others]
        along += np.sum(slope.diagonal() / root.diagonal())
        pulled = np.empty(len(z))
        pulled[self.axis] = along * speed + self._quantile.bend(z[self.axis]) / speed
        pulled[self._others] = root.T @ across
        return pulled


def _quantiles(t: Floats, log_mass: Floats) -> PPoly:
    """The increasing map from a standard normal to a density that is known at a few points."""
    fine = np.interp(np.arange(8 * len(t) - 7) / 8, np.arange(len(t)), t)
    logs = PchipInterpolator(t, np.maximum(log_mass - log_mass.max(), -2 * _DEPTH))(fine)
    density = np.exp(logs)
    below = (
        integrate.cumulative_trapezoid(density, fine, initial=0) + density[0] * (t[1] - t[0]) / 3
    )
    total = below[-1] + density[-1] * (t[-1] - t[-2]) / 3
    z = special.ndtri(below / total)
    slopes = total * np.exp(-(z**2) / 2 - logs) / np.sqrt(2 * np.pi)
    # A cubic is monotone if neither end's slope reaches three times the secant's.
    secants = np.pad(np.diff(fine) / np.diff(z), 1, mode="edge")
    return CubicHermiteSpline(z, fine, np.minimum(slopes, 2.5 * np.fmin(secants[1:], secants[:-1])))


def whiten(density: Density, mode: Mode) -> Ridge | Straight:
    """The best coordinates that can be found for a posterior with this mode."""
    return _trace(density, mode) or Straight(mode)


def _trace(density: Density, mode: Mode) -> Ridge | None:
    """None if the Gaussian at the mode will do, or if there is no ridge that can be followed."""
    if not 2 <= len(mode.point) <= _MOST_PARAMETERS or not mode.converged:
        return None
    covariance = np.linalg.inv(mode.curvature)
    if (axis := _choose_axis(density, mode, covariance)) is None:
        return None
    sd, others = np.sqrt(covariance[axis, axis]), np.delete(np.arange(len(mode.point)), axis)
    guess = _Section(
        mode.point, covariance[axis] / sd**2, mode.curvature[np.ix_(others, others)], 0.0
    )
    if (middle := _section(density, guess, axis, 0.0, sd)) is None:
        return None
    down, up = (_walk(density, middle, axis, sign * _STRIDE * sd) for sign in (-1, 1))
    return Ridge(axis, [*down[::-1], middle, *up]) if down and up else None


def _choose_axis(density: Density, mode: Mode, covariance: Floats) -> int | None:
    """Of the parameters along which the Gaussian fails most, the one that travels furthest."""
    sds, root = np.sqrt(covariance.diagonal()), np.linalg.cholesky(covariance)

    def miss(step: Floats) -> float:
        value, gradient = density(mode.point + step)
        error = float(np.linalg.norm(root.T @ (gradient + mode.curvature @ step)))
        return error if np.isfinite(value + error) else 0.0

    misses = np.array([max(miss(step), miss(-step)) for step in 1.5 * covariance / sds[:, None]])
    if misses.max() < _STRAIGHT:
        return None
    return int(np.argmax(np.where(misses > misses.max() / 2, sds, 0)))


def _walk(density: Density, start: _Section, axis: int, step: float) -> list[_Section]:
    sections, top, sd = [start], start.log_mass, abs(step) / _STRIDE
    for _ in range(_MOST_STEPS):
        if (section := _section(density, sections[-1], axis, step, sd)) is None:
            step /= 3
            continue
        top = max(top, section.log_mass)
        before, now = (np.sqrt(2 * (top - s.log_mass)) for s in (sections[-1], section))
        sections.append(section)
        if top - section.log_mass > _DEPTH:
            break
        step *= np.clip(_STRIDE / max(abs(now - before), 1e-9), 0.5, 1.7)
    return sections[1:]


def _section(
    density: Density, last: _Section, axis: int, step: float, sd: float
) -> _Section | None:
    """The section that lies `step` on from the last, or None if its mode cannot be found."""
    point, others = last.point + step * last.tangent, np.delete(np.arange(len(last.point)), axis)
    seen: dict[bytes, tuple[float, Floats]] = {}

    def across(values: Floats) -> tuple[float, Floats]:
        if (key := values.tobytes()) not in seen:
            value, gradient = density(np.insert(values, axis, point[axis]))
            seen[key] = value, gradient[others]
        return seen[key]

    if not np.isfinite(across(point[others])[0]):
        return None
    mode = find_mode(across, point[others], last.curvature, tolerance=0.02, steps=20)
    point[others], gradient = mode.point, across(mode.point)[1]
    value, moved = density(point + 1e-2 * sd * last.tangent)
    if not (mode.converged and np.isfinite(value + moved.sum())):
        return None
    tangent = last.tangent.copy()
    tangent[others] += np.linalg.solve(mode.curvature, moved[others] - gradient) / (1e-2 * sd)
    point[others] += np.linalg.solve(mode.curvature, gradient)
    log_mass = mode.log_density + mode.gain - np.linalg.slogdet(mode.curvature)[1] / 2
    return _Section(point, tangent, mode.curvature, float(log_mass))
