"""The power of a transform: from the values one by one, and then given their covariance."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.special import log_ndtr

from .._maps.transform import GREATEST_POWER, LEAST_POWER, Link, Transform
from .._types import Floats, Ints

_SAMPLE = 5000
_FLOORS = ((1e-7, 0.05), (1e-5, 0.15), (1e-3, 0.3))
"""Sizes, as shares of a heavy amount, and the most of the wet values that may lie below each.

A censored normal that is wet half the time has 1%, 4% and 18% there under the cube root.
"""
_FEWEST_TINY = 10


def with_dry_floor(link: Link, transform: Transform, values: Floats) -> Link:
    """With a threshold for dry values, if too many are tiny: rounding errors, or drizzle."""
    sizes = np.abs(values[~np.isnan(values) & (values != 0)])
    if transform.lower != 0 or transform.dry is not None or not len(sizes):
        return link
    heavy = np.quantile(np.unique(sizes), 0.99)
    for size, most in _FLOORS:
        floor = float(f"{size * heavy:.0e}")
        limit = most / 2 if link.dry else most  # Drizzle that is found often goes on upwards.
        if np.count_nonzero(sizes <= floor) >= max(limit * len(sizes), _FEWEST_TINY):
            link, sizes = replace(link, dry=floor), sizes[sizes > floor]
    return link


def most_likely(link: Link, loss: Callable[[Link], float]) -> Link:
    found = minimize_scalar(
        lambda log_power: loss(replace(link, power=float(np.exp(log_power)))),
        bounds=np.log([LEAST_POWER, GREATEST_POWER]),
        options={"xatol": 3e-3},
    )
    return replace(link, power=float(np.exp(found.x)))


def margin(link: Link, values: Floats) -> tuple[float, float, float]:
    """A censored normal for all the latent values: its mean, sd and negative log likelihood."""
    values = values[~np.isnan(values)]
    sides = link.sides(values)
    exact = values[sides == 0]
    latent = link.to_latent(exact)
    centre, unit = latent.mean(), latent.std()
    bounds = [(x - centre) / unit for x in link.latent_bounds]
    counts = [np.count_nonzero(sides == side) for side in (-1, 1)]

    def loss(x: Floats) -> float:
        mean, sd = x[0], np.exp(x[1])
        total = len(exact) * (x[1] + (1 + mean**2) / (2 * sd**2))
        for sign, bound, count in zip((1, -1), bounds, counts, strict=True):
            total -= count and count * log_ndtr(sign * (bound - mean) / sd)
        return float(total / len(values))

    found = minimize(loss, np.zeros(2), method="Nelder-Mead")
    jacobian = link.log_slope(exact).sum() - len(exact) * np.log(unit)
    return centre + unit * found.x[0], unit * np.exp(found.x[1]), found.fun * len(values) - jacobian


def marginal_power(link: Link, values: Floats) -> Link:
    seen = values[~np.isnan(values)]
    few = np.count_nonzero(link.sides(seen) == 0) < _SAMPLE
    sample = seen if few else np.sort(seen)[:: len(seen) // (10 * _SAMPLE) + 1]
    return most_likely(link, lambda trial: margin(trial, sample)[2])


class JointPower:
    """The likelihood of a power and a rescaling, with the latent model and censored values held.

    On the present latent scale a trial power t gives the anomalies  b u + w,  where u is t(values)
    about a value that stays put, and w holds the rest: censored values keep their depth beyond the
    bound. The likelihood is then that of a quadratic in b. Freeing b, which the model's variances
    could absorb, takes the EM iteration along its slowest direction in one step.
    """

    def __init__(
        self,
        link: Link,
        values: Floats,
        sides: Ints,
        latent: Floats,
        anomalies: Floats,
        precision: Callable[[Floats], Floats],
        by_place: bool,
    ) -> None:
        """All are (N, n). With `by_place`, each place's mean moves with the power."""
        self._values, self._latent, self._precision = values, latent, precision
        self._axis, self._exact = 0 if by_place else None, values[~np.isnan(values) & (sides == 0)]
        self._anchor = np.array(link.lower if (sides < 0).any() else np.median(self._exact))
        self._old = self._about_anchor(link)
        self._rest = self._centred(anomalies - self._old)
        self._old_anchor = link.to_latent(self._anchor)

    def _about_anchor(self, link: Link) -> Floats:
        return np.nan_to_num(link.to_latent(self._values) - link.to_latent(self._anchor))

    def _centred(self, x: Floats) -> Floats:
        return x - x.mean(axis=self._axis)

    def _best(self, link: Link) -> tuple[float, float]:
        u, count = self._centred(self._about_anchor(link)), len(self._exact)
        solved = self._precision(u)
        square, cross = float(np.vdot(solved, u)), float(np.vdot(solved, self._rest))
        b = (np.sqrt(cross**2 + 4 * square * count) - cross) / (2 * square)
        loss = square * b**2 / 2 + cross * b - count * np.log(b) - link.log_slope(self._exact).sum()
        return b, float(loss)

    def loss(self, link: Link) -> float:
        return self._best(link)[1]

    def latent(self, link: Link) -> Floats:
        """The latent fields on the scale of `link`."""
        beyond = (self._latent - self._old - self._old_anchor) / self._best(link)[0]
        return link.to_latent(self._anchor) + self._about_anchor(link) + beyond
