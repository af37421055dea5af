"""The times of replicates, in any calendar, and the series that they make."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from .._types import Bools, Floats, Ints
from .dates import as_counted, clock_change, days, index_of, is_dated
from .dating import along
from .naming import in_words
from .places import Replicates

__all__ = ["Clock", "Steps", "days", "index_of", "labels"]

_DAY = pd.Timedelta(days=1)
_SAME_TIME = 1e-6
"""In steps."""


@dataclass(frozen=True, eq=False)
class Steps:
    """The replicates laid end to end, one series after another."""

    order: Ints
    """Their rows."""
    lags: Floats
    """How many steps each lies after the one before it; infinite at the start of a series."""

    @classmethod
    def independent(cls, count: int) -> "Steps":
        return cls(np.arange(count), np.full(count, np.inf))

    @classmethod
    def of(cls, times: Floats, shape: tuple[int, ...], axis: int) -> "Steps":
        """For replicates of this shape, whose `axis` lies at these times, given in steps."""
        rows = np.moveaxis(np.arange(np.prod(shape)).reshape(shape), axis, -1)
        order = rows[..., np.argsort(times)].ravel()
        lags = np.diff(np.sort(times), prepend=-np.inf)
        return cls(order, np.tile(lags, len(order) // len(times)))

    def only(self, kept: Bools) -> "Steps":
        """Without the replicates that are not `kept`, which is given by row."""
        positions = np.flatnonzero(kept[self.order])
        lags = np.add.reduceat(self.lags[: positions[-1] + 1], np.append(0, positions[:-1] + 1))
        return Steps(self.order[positions], lags)


@dataclass(frozen=True)
class Clock:
    """How a fit tells time along the dimension `dim`."""

    dim: str
    kind: str
    """"dates", "durations" or "numbers"."""
    step: float
    """The training fields' usual step: in days, or in the coordinate's own numbers."""

    @classmethod
    def of(cls, dim: str, replicates: Replicates) -> "Clock":
        if dim not in replicates.dims:
            raise ValueError(
                f"`time` must name a dimension that counts replicates, and these fields have "
                f"{list(replicates.dims) or 'none'}, not {dim!r}."
            )
        size = replicates.shape[replicates.dims.index(dim)]
        if size < 3:
            raise ValueError(f"Autoregression takes 3 times or more, and {dim!r} has {size}.")
        index = labels(dim, replicates.coords)
        kind, times = _numbers(pd.RangeIndex(size) if index is None else index, dim)
        spans = np.diff(np.unique(times))
        return cls(dim, kind, float(np.quantile(spans, 0.5, method="lower")) if len(spans) else 1.0)

    def times(self, index: pd.Index, what: str) -> Floats:
        """In steps. No two may be the same."""
        kind, numbers = _numbers(as_counted(index) if self.kind == "numbers" else index, self.dim)
        if kind != self.kind:
            raise ValueError(
                f"The model was fitted with {self.kind} along {self.dim!r}, and {what} has {kind} "
                "there. Label it as the training fields were."
            )
        times, order = numbers / self.step, np.argsort(numbers)
        if (same := np.diff(times[order]) < _SAME_TIME).any():
            twice = index[order[np.argmax(same)]]
            raise ValueError(
                f"The time {in_words(twice)} occurs twice in {what}. Use "
                f"drop_duplicates({self.dim!r}), or give separate series a dimension of their own."
                f"{clock_change(twice)}"
            )
        return times

    def steps(self, replicates: Replicates, what: str) -> Steps:
        """Fields that lack the dimension are independent of each other."""
        if self.dim not in replicates.dims:
            return Steps.independent(replicates.count)
        axis, index = replicates.dims.index(self.dim), labels(self.dim, replicates.coords)
        if index is None:
            return Steps.of(np.arange(float(replicates.shape[axis])), replicates.shape, axis)
        return Steps.of(self.times(index, what), replicates.shape, axis)

    def describe(self, steps: float = 1.0) -> str:
        length = steps * self.step
        if self.kind == "numbers":
            return f"{length:g}" if steps == 1 else f"{length:.3g}"
        units = ((1, "day"), (24, "hour"), (1440, "minute"), (86_400, "second"))
        count, name = next((x for x in units if length * x[0] > 0.999), units[-1])
        size = f"{length * count:.{4 if steps == 1 else 3}g}"
        return f"{float(size):,g} {name}{'s' * (size != '1')}"


def labels(dim: Hashable, coords: Mapping[Hashable, xr.Variable]) -> pd.Index | None:
    """When the fields along a dimension hold, or else their other labels, if they have any."""
    return None if (found := along(dim, coords)) is None else found.times


def _numbers(index: pd.Index, dim: Hashable) -> tuple[str, Floats]:
    if is_dated(index):
        kind, numbers = "dates", days(index)
    elif isinstance(index, pd.TimedeltaIndex):
        kind, numbers = "durations", np.asarray(index / _DAY)
    elif index.dtype.kind in "iuf":
        kind, numbers = "numbers", np.asarray(index, float)
    else:
        raise ValueError(
            f"The labels along {dim!r}, such as {index[0]!r}, are neither dates nor numbers. "
            "Convert them, as with pandas.to_datetime, or drop them if the steps are even."
        )
    if not np.isfinite(numbers).all():
        raise ValueError(f"A time along {dim!r} is missing. Drop that replicate, or label it.")
    return kind, numbers
