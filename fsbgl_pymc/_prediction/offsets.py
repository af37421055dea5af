"""A regression on predictors, as an offset for each replicate.

It is taken off the given values, the rest is kriged, and it is added back at the targets. It is
known at the training places, and is itself kriged to any others.
"""

from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from .._data import Fields, Places
from .._maps.cycles import Cycle, combine
from .._maps.means import MeanError
from .._maps.predictors import PredictorRegression
from .._maps.sites import Sites
from .._maps.transform import Link
from .._recent import Recent
from .._types import Floats, Ints
from .censored import seeds_of
from .evidence import Evidence
from .kriging import Conditioner
from .system import KrigingSystem
from .timing import Timing


@dataclass(frozen=True, eq=False)
class Interpolation:
    """From the regression at the n training places to that at m others."""

    index: Ints
    """(m,): the training place that each is; or -1 for the targets of `system`."""
    system: KrigingSystem | None = None
    _conditioner: Recent[Conditioner] = field(default_factory=lambda: Recent(1))

    def __call__(self, fitted: Floats) -> Floats:
        """(N, m), from (N, n). A replicate that is all NaN stays so."""
        values, whole = fitted[:, self.index], ~np.isnan(fitted).all(axis=1)
        if (system := self.system) is not None and whole.any():
            known = fitted[whole]
            missing = np.isnan(known[:1])
            conditioner = self._conditioner.get(None, lambda: next(system.conditioners(missing)))
            kriged = system.predict(system.middle, conditioner, known, variance=False)
            values[np.ix_(whole, self.index < 0)] = kriged.mean
        return values


class Cyclic(Protocol):
    """The part of a fit's mean that changes with time."""

    cycle: Cycle

    def maps(self, places: Places, design: Floats) -> Floats:
        """(p, places): at least those that the (N, p) design needs."""


class Regressed(Protocol):
    """What a fit with predictors has besides its spatial model."""

    regression: PredictorRegression
    fields: Fields
    """The training fields, with the regression in them."""
    held_out: Floats
    """(N, n): the regression in each of them, as fitted without it."""

    def to(self, places: Places) -> Interpolation: ...


@dataclass(frozen=True, eq=False)
class Offsets:
    """Where the regression is needed. Without predictors that is nowhere. Workers get a copy."""

    targets: Interpolation | None = None
    given: Interpolation | Sites | None = None
    """Sites are cells that average the targets."""

    link: Link | None = None
    """The regression is of the latent field, so the given values are transformed first."""

    cycle: tuple[Floats, Floats] | None = None
    """The (p, n) and (p, m) maps of a mean that changes with time, at the sites and the targets."""

    def split(
        self,
        values: Floats,
        fitted: Floats | None,
        design: Floats | None = None,
        timing: Timing | None = None,
    ) -> Evidence:
        """From the (N, n) given values, the regression at the training places, and (N, p) dates."""
        evidence = self._split(values, fitted)
        values, offset = evidence.values, evidence.offset
        if self.cycle is not None and design is not None:
            at_sites, at_targets = self.cycle
            values = values - combine(design, at_sites)
            if (lost := np.isnan(values) & ~np.isnan(evidence.values)).any():
                raise ValueError(
                    f"The climatology is missing at {lost.any(axis=0).sum():,} places where "
                    "`given` has data. Fill it in, or mask the data there."
                )
            offset = offset + combine(design, at_targets)
        offset = offset[timing.wanted] if timing is not None and offset.ndim else offset
        return replace(evidence, values=values, offset=offset, timing=timing)

    def _split(self, values: Floats, fitted: Floats | None) -> Evidence:
        if (link := self.link) is None:
            return Evidence(*self._take_off(values, fitted))
        if (fault := link.fault(values)) is not None:
            raise ValueError(f"In `given`, the value {values[fault[0]]:.6g} {fault[1]}")
        latent, offset = self._take_off(link.to_latent(values), fitted)
        if not (sides := link.sides(values) * ~np.isnan(latent)).any():
            return Evidence(latent, offset, link)
        return Evidence(latent, offset, link, sides, seeds_of(values))

    def _take_off(self, values: Floats, fitted: Floats | None) -> tuple[Floats, Floats]:
        """The given values less the regression, and the regression at the targets."""
        if self.targets is None or fitted is None:
            return values, np.array(0.0)
        offset = self.targets(fitted)
        if isinstance(self.given, Sites):
            return values - self.given.observe(offset), offset
        if self.given is None:
            return values, offset
        return values - (offset if self.given is self.targets else self.given(fitted)), offset


class SummedError:
    """A `MeanError` that is the sum of two independent ones, among `count` places."""

    def __init__(self, first: MeanError, second: MeanError, count: int) -> None:
        self._parts, self.index = (first, second), np.union1d(first.index, second.index)
        total = sum(np.bincount(part.index, part.variance, count) for part in self._parts)
        self.variance: Floats = np.asarray(total)[self.index]

    def variance_of_sums(self, weights: Floats) -> Floats:
        first, second = self._parts
        return first.variance_of_sums(weights) + second.variance_of_sums(weights)

    def draw(self, draws: int, rngs: list[np.random.Generator]) -> Floats:
        total = np.zeros((draws, len(rngs), len(self.index)))
        for part in self._parts:
            total[..., np.searchsorted(self.index, part.index)] += part.draw(draws, rngs)
        return total
