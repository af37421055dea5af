"""Targets that are sites of a series. Noise persists too, so in a gap they have the site's own."""

from dataclasses import dataclass

import numpy as np

from ..._maps.surface import match
from ..._types import Bools, Floats, Ints
from .contract import Timing
from .kriging import Sample, SpatialLaw


@dataclass(frozen=True, eq=False)
class SharedNoise:
    """A target leaves out the site's measurement error, and so has only a `share` of its noise."""

    targets: Ints
    locations: Ints
    gaps: Bools
    """(W, targets)."""
    share: Floats
    left: Floats
    """The variance of a target's noise, given its site's."""

    @classmethod
    def of(cls, law: SpatialLaw, used: Ints, missing: Bools, timing: Timing) -> "SharedNoise":
        sites, points = law.layout.sites, law.layout.targets
        seen, index = ~missing[:, used].all(axis=0), np.full(len(points), -1)
        if sites.averaging is None and seen.any():
            index = match(sites.geometry, sites.points[used], points)
        targets = np.flatnonzero((index >= 0) & seen[index])
        at_targets = np.broadcast_to(law.target_noise, len(points))[targets]
        at_sites = np.broadcast_to(law.site_noise, len(sites))[used[index[targets]]]
        share = np.where(at_targets < at_sites, at_targets / np.maximum(at_sites, 1e-300), 1.0)
        gaps = missing[np.ix_(timing.wanted, used[index[targets]])]
        return cls(targets, index[targets], gaps, share, at_targets * (1 - share))

    def value(self, kriged: Floats, series: Floats) -> Floats:
        """(..., targets), from the (..., m) latent field and the (locations, ...) values."""
        latent = kriged[..., self.targets]
        return latent + self.share * (np.moveaxis(series[self.locations], 0, -1) - latent)

    def noise(self, sample: Sample, used: Ints) -> Floats:
        at_sites = sample.observed[..., used[self.locations]] - sample.latent[..., self.targets]
        return self.share * at_sites + np.sqrt(1 - self.share) * sample.noise[..., self.targets]
