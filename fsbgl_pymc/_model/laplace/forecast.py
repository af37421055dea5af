"""The law of a new value, whose latent field is Gaussian: a Poisson-lognormal, and its kin.

P(Y <= y | eta) falls from 1 to 0 as eta rises, so it is P(eta < T) for a random threshold T. The
distribution function is therefore an integral over eta, or else over T. Quadrature takes whichever
of the two is the narrower, since the integrand is then smooth.
"""

from functools import cached_property

import numpy as np
from scipy.special import ndtr

from ..._algebra.laplace import Response
from ..._algebra.laplace.responses import normal_expectation, normal_nodes
from ..._types import Bools, Floats, Ints

_NORMALS, _THRESHOLDS, _LEVELS = 10, 41, 65
"""Points of the integrals over eta, over T, and over the values for the CRPS."""
_MOST_STEPS, _RUN = 60, 2**15


def _spaced(reach: float, count: int) -> Floats:
    """From -reach to reach, most closely about 0."""
    return np.sinh(np.linspace(-1, 1, count) * np.arcsinh(reach))


def cdf(response: Response, y: Floats, mean: Floats, variance: Floats) -> Floats:
    """For flat arrays of one length."""
    found = 1.0 * (y >= _greatest(response))
    inside = np.flatnonzero((y >= 0 if response.counts else y > _least(response)) & (found == 0))
    for run in np.split(inside, range(_RUN, len(inside), _RUN)):
        own = response.mapped(y.shape, run)
        found[run] = _cdf(own, np.floor(y[run]) if own.counts else y[run], mean[run], variance[run])
    return found.clip(0, 1)


def _least(response: Response) -> float:
    return -np.inf if response.additive else 0.0


def _greatest(response: Response) -> Floats:
    return response.size if response.size_name == "trials" else np.array(np.inf)


def _cdf(response: Response, y: Floats, mean: Floats, variance: Floats) -> Floats:
    (threshold, value), found = response.threshold(y), np.empty(len(y))
    centre = threshold.peak(value)
    width = threshold.slopes(value, centre).curvature ** -0.5
    by_eta, steps = variance <= width**2, _spaced(response.reach, _THRESHOLDS)[:, None]
    nodes = normal_nodes(mean[by_eta], variance[by_eta], _NORMALS)
    found[by_eta] = normal_expectation(response.mapped(y.shape, by_eta).cdf(y[by_eta], nodes))
    rest = ~by_eta
    nodes = centre[rest] + steps * width[rest]
    with np.errstate(over="ignore"):
        logs = threshold.mapped(y.shape, rest).log_density(value[rest], nodes)
    weights = np.exp(logs - logs[_THRESHOLDS // 2]) * np.hypot(1, steps)
    below = ndtr((nodes - mean[rest]) / np.sqrt(variance[rest]))
    found[rest] = (weights * below).sum(axis=0) / weights.sum(axis=0)
    return found


def log_density(
    response: Response, y: Floats, mean: Floats, variance: Floats, near: Floats, spread: Floats
) -> Floats:
    """That of y. The integrand in eta has about the mean `near` and the variance `spread`."""
    steps = _spaced(response.reach, _THRESHOLDS)[:, None]
    nodes = near + steps * np.sqrt(spread)
    with np.errstate(over="ignore"):
        logs = response.log_density(y, nodes) - (nodes - mean) ** 2 / (2 * variance)
    spacing = np.hypot(1, steps) * 2 * np.arcsinh(response.reach) / (_THRESHOLDS - 1)
    top = logs.max(axis=0)
    return top + np.log(
        (np.exp(logs - top) * spacing).sum(axis=0) * np.sqrt(spread / variance / 2 / np.pi)
    )


class ResponseForecast:
    """A `Forecast`. eta has this mean and variance; without the nugget it has the `smooth` one."""

    def __init__(self, response: Response, mean: Floats, variance: Floats, smooth: Floats) -> None:
        self._known, self._certain = ~np.isnan(mean + response.size), response.size + 0 * mean == 0
        self._response, self._mean, self._variance, self._smooth = response, mean, variance, smooth

    def _select(self, chosen: Bools) -> tuple[Response, Floats, Floats]:
        return (
            self._response.mapped(chosen.shape, chosen),
            self._mean[chosen],
            self._variance[chosen],
        )

    @cached_property
    def _random(self) -> Bools:
        """Elsewhere there is no prediction, or no exposure and so a value of 0."""
        return self._known & ~self._certain

    def _filled(self, values: Floats, certain: float = 0.0) -> Floats:
        found = np.where(self._known, certain, np.nan)
        found[self._random] = values
        return found

    def moments(self) -> dict[str, Floats]:
        """ "latent_sd" is that of the expected value: of a rate or a probability, say."""
        response, mean, variance = self._select(self._random)
        expected, between, within = response.moments(mean, variance)
        smooth = response.moments(mean, self._smooth[self._random])[1]
        found = {"mean": expected, "sd": np.sqrt(between + within), "latent_sd": np.sqrt(smooth)}
        return {name: self._filled(values) for name, values in found.items()}

    def exceedance(self, threshold: float) -> Floats:
        response, mean, variance = self._select(self._random)
        above = 1 - cdf(response, np.full(len(mean), threshold), mean, variance)
        return self._filled(above, float(threshold < 0))

    def quantile(self, level: float) -> Floats:
        """The least value whose distribution function reaches the level, by bisection."""
        response, mean, variance = self._select(self._random)

        def reached(y: Floats, rows: Ints) -> Bools:
            return cdf(response.mapped(mean.shape, rows), y, mean[rows], variance[rows]) >= level

        (low, high), rows = (
            _levels(response, mean, variance, np.array([-1.0, 1.0])),
            np.arange(len(mean)),
        )
        for bound, side in (low, -1), (high, 1):
            short = rows
            while len(short := short[reached(bound[short], short) != (side > 0)]):
                step = 2 * (high - low)[short] + response.counts
                bound[short] = np.maximum(bound[short] + side * step, _least(response) - 1)
        for _ in range(_MOST_STEPS):
            close = 1.0 if response.counts else 1e-7 * np.abs([low, high]).min(axis=0)[rows]
            if not len(rows := rows[(high - low)[rows] > close]):
                break
            middle = (low + high)[rows] // 2 if response.counts else (low + high)[rows] / 2
            above = reached(middle, rows)
            high[rows[above]], low[rows[~above]] = middle[above], middle[~above]
        return self._filled(high)

    def against(self, truth: Floats) -> dict[str, Floats]:
        """A count's PIT is drawn evenly from the probability that lies on it."""
        scored = self._random & ~np.isnan(truth)
        (response, mean, variance), y = self._select(scored), truth[scored]
        upper = cdf(response, y, mean, variance)
        lower = cdf(response, y - 1, mean, variance) if response.counts else upper
        runs = np.split(np.arange(len(y)), range(_RUN // 8, len(y), _RUN // 8))
        crps = [_crps(response.mapped(y.shape, k), y[k], mean[k], variance[k]) for k in runs]
        scores = {
            "crps": np.concatenate(crps),
            "squared_error": (response.moments(mean, variance)[0] - y) ** 2,
            "pit": lower + np.random.default_rng(0).random(len(y)) * (upper - lower),
        }
        found = {name: np.full(truth.shape, np.nan) for name in scores}
        for name, values in scores.items():
            found[name][scored] = values
        return found


def _levels(response: Response, mean: Floats, variance: Floats, steps: Floats) -> Floats:
    """(steps, k): values about so many sds from the centre, on the scale of the link."""
    value = response.mean(mean).clip(
        *([0.5, _greatest(response) - 0.5] if response.counts else [None, np.inf])
    )
    sd = np.sqrt(variance + 1 / response.slopes(value, response.peak(value)).curvature)
    eta = mean + steps[:, None] * sd
    levels = response.mean(eta if response.additive else eta.clip(-200, 200))
    return np.rint(levels) if response.counts else levels


def _crps(response: Response, y: Floats, mean: Floats, variance: Floats) -> Floats:
    """The integral of (F(x) - [x >= y])^2, on a grid of values. For small counts it is exact."""
    reach = response.reach if response.additive else 9.0
    levels = _levels(
        response,
        mean,
        variance,
        2 * _spaced(reach / 2, 2 * _LEVELS if response.additive else _LEVELS),
    )
    levels = np.sort(
        np.vstack([levels, y, (y - response.counts).clip(min=_least(response))]), axis=0
    )
    new = np.diff(levels, axis=0, prepend=-np.inf) > 0
    columns, below = np.nonzero(new)[1], np.zeros(levels.shape)
    below[new] = cdf(
        response.mapped(y.shape, columns), levels[new], mean[columns], variance[columns]
    )
    below, widths = np.maximum.accumulate(below, axis=0), np.diff(levels, axis=0)
    left, right = below[:-1] - (above := levels[:-1] >= y), below[1:] - above
    # F is taken as a straight line across each step, which a count sums at whole numbers.
    change, last = right - left, 1 - response.counts / np.maximum(widths, 1)
    squares = left**2 + left * change * last + change**2 * last * (last + 1) / 6
    return (widths * squares).sum(axis=0)
