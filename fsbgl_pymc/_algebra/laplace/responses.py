"""The law of one value y, given the latent field eta at its place.

Densities and slopes also take complex parameters, so that their derivatives in those can be found
to full precision by the complex step (Squire and Trapp, 1998).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cache
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy import special
from scipy.special import expit, loggamma

from ..._types import Floats

_hermite = cache(special.roots_hermitenorm)


def normal_nodes(mean: Floats, variance: Floats, count: int = 24) -> Floats:
    """Those of Gauss-Hermite quadrature, along one more first axis."""
    return mean + np.multiply.outer(_hermite(count)[0], np.sqrt(variance + 0 * mean))


def normal_expectation(values: Floats) -> Floats:
    """From values at the `normal_nodes`."""
    return np.tensordot(_hermite(len(values))[1], values, 1) / np.sqrt(2 * np.pi)


class Slopes(NamedTuple):
    """Those of a log density in eta."""

    first: Floats
    curvature: Floats
    """Minus the second."""
    weight: Floats
    """W, the precision of the pseudo-data. It is the curvature, unless that can be negative."""
    weight_slope: Floats


@dataclass(frozen=True, eq=False)
class Response(ABC):
    """Each parameter broadcasts against the values. A response ignores those that it lacks."""

    size: Floats = field(default_factory=lambda: np.array(1.0))
    """The exposure, or the number of trials."""
    shape: Floats = field(default_factory=lambda: np.array(1.0))
    """That of a gamma law, or the degrees of freedom."""
    noise: Floats = field(default_factory=lambda: np.array(1.0))
    """The square of the scale of an error that is added to eta."""

    link: ClassVar[str] = "log"
    shape_name: ClassVar[str | None] = None
    size_name: ClassVar[str | None] = "exposure"
    counts: ClassVar[bool] = True
    additive: ClassVar[bool] = False
    """The nugget is then this response's `noise`, and no part of the latent field."""
    reach: ClassVar[float] = 20.0
    """In widths of a likelihood: how far its tails matter."""

    @abstractmethod
    def log_density(self, y: Floats, eta: Floats) -> Floats: ...

    @abstractmethod
    def slopes(self, y: Floats, eta: Floats) -> Slopes: ...

    @abstractmethod
    def cdf(self, y: Floats, eta: Floats) -> Floats: ...

    @abstractmethod
    def draw(self, eta: Floats, rng: np.random.Generator) -> Floats: ...

    @abstractmethod
    def variance(self, eta: Floats) -> Floats: ...

    def mean(self, eta: Floats) -> Floats:
        return self.size * np.exp(eta)

    def peak(self, y: Floats) -> Floats:
        """The eta whose mean is y."""
        return np.log(y / self.size)

    def working(self, y: Floats) -> Floats:
        """A finite guess at eta from y alone."""
        return self.peak(y + 0.5 * self.counts)

    def threshold(self, y: Floats) -> tuple[Self, Floats]:
        """The response and the value whose likelihood is proportional to -d cdf(y) / d eta."""
        return self, y + self.counts

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats, Floats]:
        """For a Gaussian eta: the mean and the variance of `mean`, and the mean of `variance`."""
        expected, root_mean_square = self.mean(mean + variance / 2), self.mean(mean + variance)
        excess = self.variance(mean + variance) - self.counts * root_mean_square
        return expected, expected**2 * np.expm1(variance), self.counts * expected + excess

    def mapped(self, shape: tuple[int, ...], index: object) -> Self:
        """For some of an array of values that has this shape."""
        varying = {name: x for name, x in vars(self).items() if x.ndim}
        return replace(self, **{k: np.broadcast_to(x, shape)[index] for k, x in varying.items()})  # type: ignore[call-overload]


def _softplus(x: Floats) -> Floats:
    positive = x.real > 0
    return x * positive + np.log1p(np.exp(np.where(positive, -x, x)))


def _logistic_slopes(successes: Floats, trials: Floats, x: Floats) -> Slopes:
    """Those of successes x - trials log(1 + e^x)."""
    odds = np.exp(np.where(positive := x.real > 0, -x, x))
    p, q = np.where(positive, 1, odds) / (1 + odds), np.where(positive, odds, 1) / (1 + odds)
    weight = trials * p * q
    return Slopes(successes * q - (trials - successes) * p, weight, weight, weight * (q - p))


class Poisson(Response):
    def log_density(self, y: Floats, eta: Floats) -> Floats:
        return y * (eta + np.log(self.size)) - self.mean(eta) - loggamma(y + 1)

    def slopes(self, y: Floats, eta: Floats) -> Slopes:
        return Slopes(y - (mean := self.mean(eta)), mean, mean, mean)

    def cdf(self, y: Floats, eta: Floats) -> Floats:
        return special.gammaincc(y + 1, self.mean(eta))

    def draw(self, eta: Floats, rng: np.random.Generator) -> Floats:
        return _poisson(self.mean(eta), rng)

    def variance(self, eta: Floats) -> Floats:
        return self.mean(eta)


def _poisson(mean: Floats, rng: np.random.Generator) -> Floats:
    """NumPy refuses the largest means, whose counts are those means to 8 digits."""
    return np.where(mean < 1e16, rng.poisson(np.minimum(mean, 1e16)), mean)


class NegativeBinomial(Response):
    """The variance is mean + mean^2 / shape."""

    shape_name = "shape"

    def _log_odds(self, eta: Floats) -> Floats:
        return eta + np.log(self.size / self.shape)

    def log_density(self, y: Floats, eta: Floats) -> Floats:
        x, a = self._log_odds(eta), self.shape
        return y * x - (y + a) * _softplus(x) + (loggamma(y + a) - loggamma(a) - loggamma(y + 1))

    def slopes(self, y: Floats, eta: Floats) -> Slopes:
        return _logistic_slopes(y, y + self.shape, self._log_odds(eta))

    def cdf(self, y: Floats, eta: Floats) -> Floats:
        return special.betainc(self.shape, y + 1, expit(-self._log_odds(eta)))

    def draw(self, eta: Floats, rng: np.random.Generator) -> Floats:
        return _poisson(rng.gamma(self.shape, self.mean(eta) / self.shape), rng)

    def variance(self, eta: Floats) -> Floats:
        return self.mean(eta) * (1 + self.mean(eta) / self.shape)


class Binomial(Response):
    link, size_name = "logit", "trials"

    def log_density(self, y: Floats, eta: Floats) -> Floats:
        ways = loggamma(self.size + 1) - loggamma(y + 1) - loggamma(self.size - y + 1)
        return y * eta - self.size * _softplus(eta) + ways

    def slopes(self, y: Floats, eta: Floats) -> Slopes:
        return _logistic_slopes(y, self.size, eta)

    def cdf(self, y: Floats, eta: Floats) -> Floats:
        return special.betainc(self.size - y, y + 1, expit(-eta))

    def draw(self, eta: Floats, rng: np.random.Generator) -> Floats:
        return rng.binomial(self.size.astype(np.int64), expit(eta)).astype(float)

    def mean(self, eta: Floats) -> Floats:
        return self.size * expit(eta)

    def variance(self, eta: Floats) -> Floats:
        return self.size * expit(eta) * expit(-eta)

    def peak(self, y: Floats) -> Floats:
        return special.logit(y / self.size)

    def working(self, y: Floats) -> Floats:
        return special.logit((y + 0.5) / (self.size + 1))

    def threshold(self, y: Floats) -> tuple[Self, Floats]:
        return replace(self, size=self.size + 1), y + 1

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats, Floats]:
        p = expit(normal_nodes(mean, variance))
        expected = normal_expectation(p)
        spread, within = normal_expectation((p - expected) ** 2), normal_expectation(p * (1 - p))
        return self.size * expected, self.size**2 * spread, self.size * within


class Gamma(Response):
    """The variance is mean^2 / shape."""

    shape_name, counts = "shape", False

    def _scaled(self, y: Floats, eta: Floats) -> Floats:
        return self.shape * y / self.size * np.exp(-eta)

    def log_density(self, y: Floats, eta: Floats) -> Floats:
        a = self.shape
        constant = a * np.log(a * y / self.size) - np.log(y) - loggamma(a)
        return constant - a * eta - self._scaled(y, eta)

    def slopes(self, y: Floats, eta: Floats) -> Slopes:
        return Slopes((scaled := self._scaled(y, eta)) - self.shape, scaled, scaled, -scaled)

    def cdf(self, y: Floats, eta: Floats) -> Floats:
        return special.gammainc(self.shape, self._scaled(y, eta))

    def draw(self, eta: Floats, rng: np.random.Generator) -> Floats:
        return rng.gamma(self.shape, self.mean(eta) / self.shape)

    def variance(self, eta: Floats) -> Floats:
        return self.mean(eta) ** 2 / self.shape


class Normal(Response):
    """Laplace's approximation is then exact."""

    link, size_name, counts, additive = "identity", None, False, True

    def log_density(self, y: Floats, eta: Floats) -> Floats:
        return -((y - eta) ** 2 / self.noise + np.log(2 * np.pi * self.noise)) / 2

    def slopes(self, y: Floats, eta: Floats) -> Slopes:
        weight = 1 / self.noise + 0 * (y - eta)
        return Slopes((y - eta) * weight, weight, weight, 0 * weight)

    def cdf(self, y: Floats, eta: Floats) -> Floats:
        return special.ndtr((y - eta) / np.sqrt(self.noise))

    def draw(self, eta: Floats, rng: np.random.Generator) -> Floats:
        return rng.normal(eta, np.sqrt(self.noise))

    def mean(self, eta: Floats) -> Floats:
        return eta

    def variance(self, eta: Floats) -> Floats:
        return self.noise + 0 * eta

    def peak(self, y: Floats) -> Floats:
        return y

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats, Floats]:
        return mean, variance + 0 * mean, self.variance(mean)


class StudentT(Normal):
    """An outlier's curvature is negative, so W is the weight of iteratively reweighted least
    squares. That equals the curvature at a residual of 0, and falls away for an outlier."""

    shape_name, reach = "degrees", 300.0

    def log_density(self, y: Floats, eta: Floats) -> Floats:
        nu, spread = self.shape, self.shape * self.noise
        constant = loggamma((nu + 1) / 2) - loggamma(nu / 2) - np.log(np.pi * spread) / 2
        return constant - (nu + 1) / 2 * np.log(1 + (y - eta) ** 2 / spread)

    def slopes(self, y: Floats, eta: Floats) -> Slopes:
        residual = y - eta
        total = self.shape * self.noise + residual**2
        weight = (self.shape + 1) / total
        curvature = weight * (1 - 2 * residual**2 / total)
        return Slopes(weight * residual, curvature, weight, 2 * weight * residual / total)

    def cdf(self, y: Floats, eta: Floats) -> Floats:
        return special.stdtr(self.shape, (y - eta) / np.sqrt(self.noise))

    def draw(self, eta: Floats, rng: np.random.Generator) -> Floats:
        return eta + np.sqrt(self.noise) * rng.standard_t(self.shape, eta.shape)

    def variance(self, eta: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return self.noise * self.shape / np.maximum(self.shape - 2, 0) + 0 * eta


RESPONSES: dict[str, type[Response]] = {
    "gaussian": Normal,
    "binomial": Binomial,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "gamma": Gamma,
    "student_t": StudentT,
}
