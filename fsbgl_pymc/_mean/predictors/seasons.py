"""The time of year and of day, as far as a training record covers them."""

from dataclasses import dataclass

import numpy as np

from ..._types import Bools, Floats

_LENGTHS = (365.25, 1.0)
"""Of the two cycles, in days."""
_FEWEST_STEPS = 3.5
"""A record resolves a cycle that is at least this many of its steps long."""
_PHASES = 366
_LEAST_REACH = 1 / 24
"""A phase this near to one of the training, as a share of the cycle, counts as covered."""
_WEAKEST = 0.05
"""A combination of harmonics with under this share of the strongest one's sd is left out."""


@dataclass(frozen=True, eq=False)
class Seasons:
    """Functions of `when`, which is (N, 2): times in years and in days, or NaN without dates."""

    phases: tuple[Floats, Floats]
    """Those of the training, in each cycle. There are none in a cycle that it does not resolve."""
    reach: Floats
    """The training's step, as a share of each cycle."""
    harmonics: int
    centre: Floats
    rotation: Floats
    """From the centred harmonics to uncorrelated functions, whose variances add up to 1."""

    @classmethod
    def of(cls, when: Floats, harmonics: int) -> "Seasons":
        """A record that is shorter than a cycle has phases in it, but no functions of it."""
        days = np.unique(when[~np.isnan(when[:, 1]), 1])
        step, span = (np.median(np.diff(days)), np.ptp(days)) if len(days) > 1 else (np.inf, 0.0)
        lengths = np.array(_LENGTHS)
        resolved = lengths >= _FEWEST_STEPS * step
        year, day = (
            np.unique(np.round(times % 1 * _PHASES)) / _PHASES if is_resolved else np.empty(0)
            for times, is_resolved in zip(when.T, resolved, strict=True)
        )
        waves = _waves(np.nan_to_num(when), harmonics)
        centre, used = waves.mean(axis=0), resolved & (span + step >= 0.98 * lengths)
        waves = (waves - centre) * np.repeat(used, 2 * harmonics)
        variances, axes = np.linalg.eigh(waves.T @ waves / len(waves))
        kept = variances > max(_WEAKEST**2 * variances[-1], 1e-12)
        rotation = axes[:, kept] / np.sqrt(variances[kept].sum() or 1.0)
        reach = np.clip(step / lengths, 1 / _PHASES, 1.0)
        return cls((year, day), reach, harmonics, centre, rotation)

    @property
    def size(self) -> int:
        return self.rotation.shape[1]

    def _offsets(self, when: Floats) -> Floats:
        """(N, 2): the way to the nearest phase of the training, in cycles."""
        offsets = np.zeros(when.shape)
        for k, known in enumerate(self.phases):
            if len(known):
                ring, own = np.concatenate([known - 1, known, known + 1]), when[:, k] % 1
                after = np.searchsorted(ring, own).clip(1, len(ring) - 1)
                back, forth = ring[after - 1] - own, ring[after] - own
                offsets[:, k] = np.where(-back < forth, back, forth)
        return offsets

    def covers(self, when: Floats, strictly: bool = False) -> Bools:
        """Whether the training has the season and the hour of each time, or comes near to them."""
        reach = self.reach if strictly else self.reach.clip(min=_LEAST_REACH)
        return (np.abs(self._offsets(when)) <= reach).all(axis=1)

    def __call__(self, when: Floats) -> Floats:
        """(N, size). Beyond the training's seasons they stay as at the nearest; undated, 0."""
        offsets = self._offsets(when)
        held = when + np.where(np.abs(offsets) > self.reach.clip(min=_LEAST_REACH), offsets, 0.0)
        return np.nan_to_num((_waves(held, self.harmonics) - self.centre) @ self.rotation)


def _waves(when: Floats, harmonics: int) -> Floats:
    angles = 2 * np.pi * (when % 1)[..., None] * np.arange(1, harmonics + 1)
    return np.concatenate([np.cos(angles), np.sin(angles)], axis=2).reshape(-1, 4 * harmonics)
