"""The predictive distribution: an equal mixture of one Gaussian for each posterior draw."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import _memory
from .._types import Floats
from . import mixture


@dataclass(frozen=True, eq=False)
class Gaussian:
    """One component's prediction. The variances broadcast against the mean."""

    mean: Floats
    latent: Floats
    noise: Floats
    volatility: Floats | float = 1.0
    """Each replicate's factor on `latent`, so that those with the same gaps can share it."""
    mean_error: Floats | float = 0.0

    @property
    def latent_variance(self) -> Floats:
        return self.volatility * self.latent + self.mean_error

    @property
    def sd(self) -> Floats:
        return np.sqrt(self.latent_variance + self.noise)


class Predictive:
    """Its `count` components may be made as they are needed.

    `moments` holds one at a time, and so uses them up, unless another method has been called first.
    """

    def __init__(self, components: Iterable[Gaussian], count: int) -> None:
        self._components, self._count = components, count

    def moments(self) -> dict[str, Floats]:
        """The "mean", the "sd" and the "latent_sd", by Welford's running sums."""
        components = iter(self._components)
        first = next(components)
        mean, noise, count = first.mean.copy(), first.noise, 1
        latent = np.array(np.broadcast_to(first.latent_variance, mean.shape))
        del first
        for count, part in enumerate(components, 2):
            change = part.mean - mean
            mean += change / count
            latent += part.latent_variance + change**2 * ((count - 1) / count)
            noise = noise + part.noise
        latent /= count
        return {"mean": mean, "sd": np.sqrt(latent + noise / count), "latent_sd": np.sqrt(latent)}

    @cached_property
    def _stacked(self) -> tuple[Floats, Floats]:
        """Every component's means and sds, along a first axis."""
        components = iter(self._components)
        first = next(components)
        _memory.require(
            8.0 * 6 * self._count * first.mean.size,
            f"Holding {self._count} posterior draws of {first.mean.size:,} predictions",
            "Lower posterior_draws, or take fewer fields at a time.",
        )
        kept = self._components = [first, *components]
        return np.array([part.mean for part in kept]), np.array([part.sd for part in kept])

    def quantile(self, level: float) -> Floats:
        return mixture.quantile(level, *self._stacked)

    def exceedance(self, threshold: float | Floats) -> Floats:
        means, sds = self._stacked
        return mixture.cdf(-threshold, -means, sds)

    def against(self, truth: Floats) -> dict[str, Floats]:
        """The CRPS, the squared error and the probability integral transform of each true value."""
        means, sds = self._stacked
        return {
            "crps": mixture.crps(truth, means, sds),
            "squared_error": (means.mean(axis=0) - truth) ** 2,
            "pit": mixture.cdf(truth, means, sds),
        }
