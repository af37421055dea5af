"""Any process, as an autoregression in time.

The simplest is separable and of first order: its covariance is phi^lag times that in space.
`Dynamics` give it further lags, and leading patterns that have a law in time of their own.
`Spells` make its innovations larger at some times than at others.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._algebra.series import Spells, are_few
from ..._data import Places
from ..._data.times import Steps
from ..._maps.sites import Sites
from ..._small_scale import Reach
from ..._types import Bools, Floats
from .contract import Anomalies, Law, Series, Timing
from .dynamics import Dynamics, PlacedPatterns
from .kriging import SpatialLaw
from .layout import Layout
from .parametric import Parametric, Process
from .series_fields import SeriesFields
from .series_layout import SeriesLayout


@dataclass(frozen=True, eq=False)
class Autoregressive:
    process: Process
    """That of one whole field, and not of an innovation."""
    phi: float
    """The correlation of fields one step apart, under which that process was fitted."""
    dynamics: Dynamics | None = None
    """They take the place of `phi`."""
    training: Places | None = None
    """Where any patterns were learned."""
    spells: Spells | None = None

    @property
    def parametric(self) -> Parametric:
        return self.process.parametric

    def layout(self, sites: Sites, given: Places, at: Places, reach: Reach, joint: bool) -> Layout:
        return self.process.layout(sites, given, at, reach, joint)

    def at(self, layout: Layout, given: Places, at: Places, measured: bool) -> "SeriesLaw":
        field, placed = self.process.at(layout, given, at, measured), None
        if self.dynamics is not None and self.dynamics.patterns is not None:
            assert self.training is not None
            learned = self.dynamics.patterns, self.process, self.training
            placed = PlacedPatterns.of(*learned, layout, given, at, measured)
        return SeriesLaw(field, self.phi, self.dynamics, placed, self.spells)


@dataclass(frozen=True, eq=False)
class SeriesLaw:
    field: Law
    separable_phi: float
    dynamics: Dynamics | None = None
    placed: PlacedPatterns | None = None
    spells: Spells | None = None
    degrees = np.inf

    @property
    def spatial(self) -> SpatialLaw:
        return self.field.spatial

    @cached_property
    def phi(self) -> float:
        own = self.separable_phi if self.dynamics is None else self.dynamics.decay
        return own if self.spells is None else max(own, self.spells.persistence)

    def _laid_out(self, missing: Bools, timing: Timing | None) -> SeriesLayout | None:
        """Fields that have no times are independent: each is a series of its own."""
        if timing is None and self.dynamics is None and self.spells is None:
            return None
        every = np.arange(len(missing))
        timing = timing or Timing(Steps.independent(len(missing)), every, every)
        own = self.spatial, self.separable_phi, self.dynamics, self.placed
        return SeriesLayout(*own, missing, timing)

    def condition(self, values: Floats, leverage: Floats, timing: Timing | None) -> Anomalies:
        missing = np.isnan(values[0])
        if (layout := self._laid_out(missing, timing)) is None:
            return self.field.condition(values, leverage, None)
        return SeriesFields(layout, values, leverage, self.is_costly(missing), self.spells)

    def in_series(self, missing: Bools, timing: Timing | None) -> Series | None:
        layout = self._laid_out(missing, timing)
        return None if layout is None else layout.series

    def is_costly(self, missing: Bools) -> bool:
        kept = missing[~missing.all(axis=1)][:, ~missing.all(axis=0)]
        order = 1 if self.dynamics is None else self.dynamics.order
        return bool(kept.size) and not are_few(kept.T, order)
