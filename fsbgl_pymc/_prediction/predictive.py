"""The predictive distribution: an equal mixture of one Gaussian for each posterior draw."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import _memory
from .._types import Floats, Ints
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

    def gaussians(self) -> tuple[Floats, Floats, Floats]:
        """The same, and the sds without the noise."""
        means, sds = self._stacked
        smooth = [
            np.broadcast_to(part.latent_variance, means.shape[1:]) for part in self._components
        ]
        full = [np.broadcast_to(sd, means.shape[1:]) for sd in sds]
        return means, np.array(full), np.sqrt(smooth)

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


class JoinedPredictive(Predictive):
    """Replicates that were predicted in groups. Each part has the `rows` of its group."""

    def __init__(self, parts: list[tuple[Ints, Predictive]]) -> None:
        self._parts, self._order = parts, np.argsort(np.concatenate([rows for rows, _ in parts]))

    @classmethod
    def of(cls, parts: list[tuple[Ints, Predictive]]) -> Predictive:
        return parts[0][1] if len(parts) == 1 else cls(parts)

    def _join(self, arrays: Iterable[Floats]) -> Floats:
        return np.concatenate(list(arrays))[self._order]

    def _join_each(self, found: list[dict[str, Floats]]) -> dict[str, Floats]:
        return {name: self._join(part[name] for part in found) for name in found[0]}

    def moments(self) -> dict[str, Floats]:
        return self._join_each([part.moments() for _, part in self._parts])

    def gaussians(self) -> tuple[Floats, Floats, Floats]:
        found = zip(*(part.gaussians() for _, part in self._parts), strict=True)
        means, sds, smooth = (np.hstack(arrays)[:, self._order] for arrays in found)
        return means, sds, smooth

    def quantile(self, level: float) -> Floats:
        return self._join(part.quantile(level) for _, part in self._parts)

    def exceedance(self, threshold: float | Floats) -> Floats:
        each = np.asarray(threshold)
        return self._join(
            part.exceedance(each[rows] if each.ndim else each) for rows, part in self._parts
        )

    def against(self, truth: Floats) -> dict[str, Floats]:
        return self._join_each([part.against(truth[rows]) for rows, part in self._parts])
