"""The predictive law of the latent field: an equal mixture of Gaussians.

There is one for each posterior draw. A Student t, which is a Gaussian with a random variance,
counts as `STRATA` Gaussians: one for each equally likely stratum of that variance.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtr, chdtri

from .. import _memory
from .._types import Floats, Ints
from . import mixture

STRATA = 4


def variance_strata(degrees: Floats) -> Floats:
    """(STRATA, ...): the mean of (d - 2) / chi^2_d in each stratum. They average to 1."""
    distinct, index = np.unique(degrees, return_inverse=True)
    edges = chdtri(distinct, np.linspace(1, 0, STRATA + 1)[:, None])
    return STRATA * np.diff(chdtr(distinct - 2, edges), axis=0)[:, index.reshape(np.shape(degrees))]


@dataclass(frozen=True, eq=False)
class Gaussian:
    """One component's prediction of W fields. The variances broadcast against the mean."""

    mean: Floats
    latent: Floats
    noise: Floats
    factor: Floats | float = 1.0
    """Each field's own, on both variances, so that fields with the same gaps can share those."""
    mean_error: Floats | float = 0.0
    degrees: Floats | None = None
    """(W, 1 or m): those of freedom, if the factor is random."""

    @property
    def latent_variance(self) -> Floats:
        return self.factor * self.latent + self.mean_error

    @property
    def noise_variance(self) -> Floats:
        return self.factor * self.noise

    def at(self, targets: Ints) -> "Gaussian":
        """At some of its targets."""
        own = {k: x for k, x in vars(self).items() if np.ndim(x)}
        whole = {k: x for k, x in own.items() if x.shape[-1] == self.mean.shape[-1]}
        return replace(self, **{name: x[..., targets] for name, x in whole.items()})

    def strata(self) -> list["Gaussian"]:
        if self.degrees is None:
            return [self]
        factors = variance_strata(self.degrees) * self.factor
        return [replace(self, factor=factor, degrees=None) for factor in factors]


class Predictive:
    """Its `count` components may be made as they are needed. Where a mean is NaN, so is all else.

    `moments` holds one at a time, and so uses them up, unless another method has been called first.
    """

    def __init__(self, components: Iterable[Gaussian], count: int) -> None:
        self._components, self._count = components, count

    @classmethod
    def pooled(cls, components: Iterable[Gaussian]) -> "Predictive":
        """From components that each have several means, (S, W, m), one for each completion.

        At each target all the means are sorted, and each eighth becomes one Gaussian. That keeps
        their skewness, at the cost of an ordinary mixture over the posterior. The middle eighths
        come first, and so take the narrowest strata of a Student t.
        """
        each, latent, noise, error = [], np.array(0.0), np.array(0.0), np.array(0.0)
        for part in components:
            each.append(part.mean)
            latent, noise = latent + part.factor * part.latent, noise + part.noise_variance
            error, degrees = error + part.mean_error, part.degrees
        latent, noise, error = latent / len(each), noise / len(each), error / len(each)
        means = np.concatenate(each)
        means.sort(axis=0)
        lower, upper = (np.split(half, STRATA) for half in np.split(means, 2))
        groups = [
            Gaussian(x.mean(0), latent, noise, mean_error=error + x.var(0), degrees=degrees)
            for x in (*reversed(lower), *upper)
        ]
        return cls(groups, len(groups))

    def at(self, targets: Ints) -> "Predictive":
        self._components = list(self._components)
        return Predictive([part.at(targets) for part in self._components], self._count)

    def moments(self) -> dict[str, Floats]:
        """The "mean", the "sd" and the "latent_sd", by Welford's running sums."""
        components = iter(self._components)
        first = next(components)
        mean, noise, count = first.mean.copy(), first.noise_variance, 1
        latent = first.latent_variance + 0 * mean
        del first
        for count, part in enumerate(components, 2):
            change = part.mean - mean
            mean += change / count
            latent += part.latent_variance + change**2 * ((count - 1) / count)
            noise = noise + part.noise_variance
        latent /= count
        return {"mean": mean, "sd": np.sqrt(latent + noise / count), "latent_sd": np.sqrt(latent)}

    def _gaussians(self) -> Iterator[Gaussian]:
        """If the components can share the strata out evenly, each takes just one."""
        components = iter(self._components)
        first = next(components)
        _memory.require(
            8.0 * 6 * max(self._count, len(first.strata())) * first.mean.size,
            f"Holding {self._count} posterior draws of {first.mean.size:,} predictions",
            "Lower posterior_draws, or take fewer fields at a time.",
        )
        self._components = [first, *components]
        for position, part in enumerate(self._components):
            strata = part.strata()
            yield from strata if self._count % STRATA else [strata[position % len(strata)]]

    @cached_property
    def members(self) -> tuple[Floats, Floats]:
        """The means and the sds of the mixture, along a first axis."""
        parts = list(self._gaussians())
        variances = [x.latent_variance + x.noise_variance + 0 * x.mean for x in parts]
        return np.array([part.mean for part in parts]), np.sqrt(variances)

    def latent_sds(self) -> Floats:
        return np.sqrt([part.latent_variance + 0 * part.mean for part in self._gaussians()])

    def quantile(self, level: float) -> Floats:
        return mixture.quantile(level, *self.members)

    def exceedance(self, threshold: float) -> Floats:
        means, sds = self.members
        return mixture.cdf(-threshold, -means, sds)

    def against(self, truth: Floats) -> dict[str, Floats]:
        """The CRPS, the squared error and the probability integral transform of each true value."""
        means, sds = self.members
        return {
            "crps": mixture.crps(truth, means, sds),
            "squared_error": (means.mean(axis=0) - truth) ** 2,
            "pit": mixture.cdf(truth, means, sds),
        }
