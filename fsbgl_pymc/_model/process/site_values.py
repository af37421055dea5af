"""The terms of a covariance that may vary from place to place, as plain arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from ..._data import Places
from ..._recent import Recent
from ..._types import Bools, Floats, Ints

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class SiteValues:
    """Each is 0-d, or has a value for each of n places."""

    nugget: Floats
    scale: Floats | None = None
    measurement: Floats = field(default_factory=lambda: np.array(0.0))
    """The variance of a known measurement error, in the field's units."""
    interpolation: Floats = field(default_factory=lambda: np.array(0.0))
    """What the nugget gains where a learned scale had to be interpolated."""

    @property
    def sd(self) -> Floats:
        return np.array(1.0) if self.scale is None else self.scale

    def take(self, index: Ints | slice) -> "SiteValues":
        varying = {k: x for k, x in vars(self).items() if x is not None and x.ndim}
        return replace(self, **{name: x[index] for name, x in varying.items()})

    def joined(self, other: "SiteValues", counts: tuple[int, int]) -> "SiteValues":
        """These places and then some others, of which there are so many."""
        both = {name: (x, getattr(other, name)) for name, x in vars(self).items() if x is not None}
        varying = {name: pair for name, pair in both.items() if pair[0].ndim or pair[1].ndim}
        each = {name: map(np.broadcast_to, pair, counts) for name, pair in varying.items()}
        return replace(self, **{name: np.concatenate(list(x)) for name, x in each.items()})

    def known(self, count: int) -> Bools:
        """Which of the `count` places have a value in every map. Over land, say, one may not."""
        known = ~np.isnan(self.nugget + self.measurement) & (self.sd > 0)
        return np.broadcast_to(known, count)

    def filled(self) -> "SiteValues":
        """With harmless numbers where a map has no value, for places that get no weight."""
        return replace(
            self,
            nugget=np.where(np.isnan(self.nugget), 1.0, self.nugget),
            scale=None if self.scale is None else np.where(self.scale > 0, self.scale, 1.0),
            measurement=np.where(np.isnan(self.measurement), 0.0, self.measurement),
        )


Maps = Callable[[Places, bool], SiteValues]
"""The terms at some places; with the errors of measurement there, if the flag is set."""


def shared_by_draws(
    every: Callable[[Places, bool], Sequence[T]], count: int
) -> list[Callable[[Places, bool], T]]:
    """Each draw's maps, from a function that finds those of all `count` draws at once."""
    recent = Recent[Sequence[T]](4)

    def of_draw(draw: int) -> Callable[[Places, bool], T]:
        return lambda *where: recent.get(where, lambda: every(*where))[draw]

    return [of_draw(draw) for draw in range(count)]
