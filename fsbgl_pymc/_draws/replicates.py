"""Lay the replicates of the truth and of the draws out as series, paired if their labels allow."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from .._data import Replicates
from .._data.dates import is_dated
from .._data.pairing import Series, pair
from .._data.times import labels
from .._types import Bools, Ints, warn
from .periods import Axis, as_numbers, calendar_of, slots

_ALIKE = 1.25
"""Records whose lengths differ by this factor have sampling errors that differ by a tenth."""


@dataclass(frozen=True, eq=False)
class Records:
    """Which replicates make up the truth's record, and which make up those of one draw."""

    truth: Ints
    """(members, steps) rows."""
    drawn: Ints
    """(records, members, steps) rows. A dimension that the truth lacks gives further records."""
    truth_axis: Axis
    drawn_axis: Axis
    paired: bool


def records_of(
    truth: Replicates, drawn: Replicates, seen: Bools, time: str | None, paired: bool | None
) -> Records:
    """`seen` tells which replicates of the truth have any value."""
    ours, theirs = _rows(truth), _rows(drawn)
    if time is not None and time not in ours.dims:
        raise ValueError(f"`time` must be one of {list(ours.dims)} in `truth`, not {time!r}.")
    _require_same_step(ours, theirs, time)
    reason = None
    if paired is not False:
        try:
            return _paired(ours, theirs, seen, time, insist=bool(paired))
        except _Unpaired as error:
            if paired:
                raise ValueError(str(error)) from None
            reason = str(error)
    records = _free(ours, theirs, seen, time)
    if reason:
        warn(
            "The draws could not be paired with the truth, so each is summarised over its own "
            f"replicates, as suits a free-running generator. Pass paired=False if so. {reason}"
        )
    return records


class _Unpaired(Exception):
    """Why the replicates cannot be paired."""


def _rows(replicates: Replicates) -> xr.DataArray:
    rows = np.arange(replicates.count).reshape(replicates.shape)
    array = xr.DataArray(rows, replicates.coords, replicates.dims)
    return array.expand_dims("time") if "time" in array.coords and not array["time"].ndim else array


def _time_dim(rows: xr.DataArray, time: str | None) -> Hashable | None:
    """The one that was named, or else the one with dates, or else "time"."""
    if time in rows.dims:
        return time
    dated = [dim for dim in rows.dims if is_dated(labels(dim, rows.coords.variables))]
    if len(dated) > 1:
        raise ValueError(f"The dimensions {dated} all have dates. Name one as `time`.")
    return dated[0] if dated else "time" if "time" in rows.dims else None


def _times(rows: xr.DataArray, time: str | None, what: str) -> pd.Index | None:
    """The labels along the time dimension, which are checked to be distinct."""
    if (dim := _time_dim(rows, time)) is None:
        return None
    if (found := labels(dim, rows.coords.variables)) is not None:
        as_numbers(found, str(dim), what)
    return found


def _require_same_step(ours: xr.DataArray, theirs: xr.DataArray, time: str | None) -> None:
    """Daily means would otherwise be paired with the six-hourly values at midnight."""
    first, second = _times(ours, time, "`truth`"), _times(theirs, time, "`draws`")
    if first is None or second is None:
        return
    if is_dated(first) != is_dated(second):
        raise ValueError(
            f"`truth` has times such as {first[0]}, and `draws` such as {second[0]}. Give dates "
            "to both, or to neither."
        )
    steps = [Axis.of(times.sort_values()).step for times in (first, second)]
    if abs(steps[0] / steps[1] - 1) > 0.05:
        raise ValueError(
            f"The time step{' in days' * is_dated(first)} is {steps[0]:.4g} in `truth` and "
            f"{steps[1]:.4g} in `draws`. Resample or select them to the same step."
        )


def _paired(
    ours: xr.DataArray, theirs: xr.DataArray, seen: Bools, time: str | None, insist: bool
) -> Records:
    dates = [x for rows in (ours, theirs) if is_dated(x := _times(rows, time, "the fields"))]
    if len(calendars := {calendar_of(x) for x in dates}) > 1 and not insist:
        raise _Unpaired(f"Their calendars differ: {' and '.join(sorted(calendars))}.")
    first, second = Series("`truth`", ours, ours.dims), Series("`draws`", theirs, theirs.dims)
    second = second.named_as(first).expanded(ours.dims)
    first = first.expanded(second.dims)
    if lacking := [
        dim for dim in first.dims if dim not in second.dims and ours.sizes.get(dim, 1) > 1
    ]:
        raise _Unpaired(f"`truth` has the dimension {lacking[0]!r}, and `draws` does not.")
    further = [dim for dim in second.dims if dim not in first.dims]
    kept, rows = first.array, second.array
    notes: list[str] = []
    if first.dims:
        try:
            (one, other), notes = pair([first, second])
        except ValueError as error:
            raise _Unpaired(str(error)) from None
        kept, rows = (
            one.array.isel(dict.fromkeys(further, 0), drop=True, missing_dims="ignore"),
            other.array,
        )
    if not insist and 2 * kept.size < min(ours.size, theirs.size / max(rows.size // kept.size, 1)):
        raise _Unpaired(f"They share only {kept.size:,} replicates.")
    for note in notes:
        warn(note)
    dim, steps, axis = _in_order(kept, seen[kept.values], time)
    further = [name for name in rows.dims if name not in kept.dims]
    rows = rows.transpose(*further, *kept.dims)
    return Records(
        _stacked(kept, [], dim, steps)[0], _stacked(rows, further, dim, steps), axis, axis, True
    )


def _free(ours: xr.DataArray, theirs: xr.DataArray, seen: Bools, time: str | None) -> Records:
    """Each on its own replicates, but within the part of the year that both cover."""
    usable = [seen[ours.values], np.ones(theirs.shape, bool)]
    found = [_in_order(x, used, time) for x, used in zip((ours, theirs), usable, strict=True)]
    (dim, steps, axis), (their_dim, their_steps, their_axis) = found
    if (dim is None) != (their_dim is None) or (axis.dates is None) != (their_axis.dates is None):
        raise ValueError(
            f"Only one of `truth` {dict(ours.sizes)} and `draws` {dict(theirs.sizes)} has times "
            "among its replicates. Draw a field for each time: pass `given` or `predictors` to "
            "`simulate`, or fit with `time`."
        )
    if axis.dates is not None and their_axis.dates is not None:
        season = axis.season & their_axis.season
        keep = [season[slots(x)] for x in (axis.dates, their_axis.dates)]
        if not all(x.any() for x in keep):
            raise ValueError("`draws` and `truth` cover different seasons. Draw the truth's.")
        if left := sum(np.sum(~x) for x in keep):
            warn(
                f"{left:,} times lie in a part of the year that only one of `draws` and "
                "`truth` covers, and are left out."
            )
            steps, their_steps = steps[keep[0]], their_steps[keep[1]]
            axis, their_axis = Axis.of(axis.dates[keep[0]]), Axis.of(their_axis.dates[keep[1]])
    further = [name for name in theirs.dims if name not in (*ours.dims, their_dim)]
    truth = _stacked(ours, [], dim, steps)[0]
    drawn = _stacked(theirs, further if dim else [], their_dim, their_steps)
    if not 1 / _ALIKE <= drawn[0].size / truth.size <= _ALIKE:
        warn(
            f"Each draw has {drawn[0].size:,} replicates, and the truth {truth.size:,}. The "
            "intervals, and the longest spells, are those of a record as long as a draw. Make the "
            "lengths alike before you judge the truth by them."
        )
    return Records(truth, drawn, axis, their_axis, False)


def _in_order(
    rows: xr.DataArray, usable: Bools, time: str | None
) -> tuple[Hashable | None, Ints, Axis]:
    """The time dimension, the positions along it that have data, in order, and their axis."""
    if not usable.any():
        raise ValueError("`truth` has no value at the times and places of `draws`.")
    if (dim := _time_dim(rows, time)) is None:
        return None, np.arange(rows.size), Axis.unordered(rows.size)
    times = labels(dim, rows.coords.variables)
    times = pd.RangeIndex(rows.sizes[dim]) if times is None else times
    order = np.asarray(times.argsort())
    if is_dated(times):  # Summers that are all NaN are as good as absent.
        has_data = xr.Variable(rows.dims, usable).any([x for x in rows.dims if x != dim]).values
        shorter = order[has_data[order]]
        if np.isclose(Axis.of(times[shorter]).step, Axis.of(times[order]).step):
            order = shorter
    return dim, order, Axis.of(times[order])


def _stacked(rows: xr.DataArray, first: list[Hashable], dim: Hashable | None, steps: Ints) -> Ints:
    """As (`first` dimensions, others, steps). With no time, all the others count as steps."""
    count = int(np.prod([rows.sizes[name] for name in first]))
    if dim is None:
        return rows.transpose(*first, ...).values.reshape(count, 1, -1)
    return rows.transpose(*first, ..., dim).values[..., steps].reshape(count, -1, len(steps))
