"""The times of replicates, in any calendar, and the series that they make."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from .._types import Bools, Floats, Ints
from .naming import in_words
from .pairing import as_dates, is_dated
from .places import Replicates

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
        kind, numbers = _numbers(index, self.dim)
        if kind != self.kind:
            raise ValueError(
                f"The model was fitted with {self.kind} along {self.dim!r}, and {what} has {kind} "
                "there. Label it as the training fields were."
            )
        times, order = numbers / self.step, np.argsort(numbers)
        if (same := np.diff(times[order]) < _SAME_TIME).any():
            raise ValueError(
                f"The time {in_words(index[order[np.argmax(same)]])} occurs twice in {what}. Use "
                f"drop_duplicates({self.dim!r}), or give separate series a dimension of their own."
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

    def describe(self) -> str:
        if self.kind == "numbers":
            return f"{self.step:g}"
        units = ((1, "day"), (24, "hour"), (1440, "minute"), (86_400, "second"))
        count, name = next((x for x in units if self.step * x[0] > 0.999), units[-1])
        size = f"{self.step * count:.4g}"
        return f"{size} {name}{'s' * (size != '1')}"


def labels(dim: Hashable, coords: Mapping[Hashable, xr.Variable]) -> pd.Index | None:
    """The coordinate of a dimension, or else the only dates that lie along it."""
    if dim in coords and coords[dim].ndim <= 1:
        return index_of(coords[dim])
    along = (index_of(coord) for coord in coords.values() if coord.dims == (dim,))
    dates = [index for index in along if is_dated(index)]
    return dates[0] if len(dates) == 1 else None


def index_of(coord: xr.Variable) -> pd.Index:
    """The values of a coordinate of any shape, with dates as pandas or cftime holds them."""
    return as_dates(xr.Variable("label", coord.values.ravel()).to_index())


def days(dates: pd.Index) -> Floats:
    """Since the start of 1970, in the dates' own calendar."""
    if isinstance(dates, pd.DatetimeIndex):
        return np.asarray((dates - pd.Timestamp("1970-01-01")) / _DAY)
    midnight = dict.fromkeys(("hour", "minute", "second", "microsecond"), 0)
    origin = dates[0].replace(year=1970, month=1, day=1, **midnight)
    return np.array([(date - origin).total_seconds() / 86_400 for date in dates])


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
