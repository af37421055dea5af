"""Pair the replicates of several arrays by their labels, and say what that leaves out."""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from .._types import Ints
from . import units
from .dates import as_counted, clock_change, days, is_dated
from .dating import DATING, Dating, along, bounds_name
from .naming import in_words

_DAY = 86_400 * 10**6
_PERIODS = {"day": (_DAY, 0.9), "month": (32 * _DAY, 27), "year": (13 * 32 * _DAY, 350)}
"""The length of each in `_stamps`, and the least step in days of a series paired by it."""
_NEAR = pd.Timedelta(minutes=10)


@dataclass(frozen=True, eq=False)
class Series:
    """An array, its dimensions that count replicates, and what a message calls it."""

    what: str
    array: xr.DataArray
    dims: tuple[Hashable, ...]

    @property
    def count(self) -> int:
        return math.prod(self.array.sizes[dim] for dim in self.dims)

    def dating(self, dim: Hashable) -> Dating | None:
        """The labels of a dimension. The leads of one forecast go by their valid times."""
        coords = self.array.coords.variables
        if dim == "step" and "valid_time" in coords and coords["valid_time"].dims == (dim,):
            return Dating.of(coords, "valid_time", coords[dim].sizes)
        return along(dim, coords)

    def labels(self, dim: Hashable) -> pd.Index | None:
        return None if (found := self.dating(dim)) is None else found.stamps

    def expanded(self, names: Iterable[Hashable]) -> "Series":
        """With a dimension for each of these that is a scalar coordinate."""
        coords = self.array.coords
        new = [name for name in names if name in coords and not coords[name].ndim]
        return replace(self, array=self.array.expand_dims(new), dims=(*new, *self.dims))

    def in_one_series(self, other: "Series") -> "Series":
        """With forecasts laid end to end, if `other` has the times of several of their leads."""
        valid = self.array.coords.get("valid_time")
        if valid is None or valid.ndim != 2 or set(valid.dims) <= set(other.dims):
            return self
        if not valid.to_series().is_unique:
            return self
        theirs = [x for dim in other.dims if is_dated(x := other.labels(dim))]
        if len(theirs) != 1 or valid.isin(theirs[0]).any(valid.dims[0]).sum() < 2:
            return self
        array = self.array.stack(stacked=valid.dims, create_index=False)
        array = array.drop_vars(valid.dims).swap_dims(stacked="valid_time")
        dims = (*(dim for dim in self.dims if dim not in valid.dims), "valid_time")
        return Series(self.what, array.transpose(*dims, ...), dims)

    def named_as(self, other: "Series") -> "Series":
        """With the other's name for a dimension that plainly is the same, as "valid_time" is."""
        if (flat := self.in_one_series(other)) is not self:
            return flat.named_as(other)
        ours = [dim for dim in self.dims if dim not in other.dims]
        theirs = [dim for dim in other.dims if dim not in self.array.dims]
        pairs = [(own, dim) for own in ours for dim in theirs]
        found = [(a, b) for a, b in pairs if is_dated(self.labels(a)) and is_dated(other.labels(b))]
        if not found and len(ours) == len(self.dims):
            alike = [(a, b) for a, b in pairs if self.array.sizes[a] == other.array.sizes[b]]
            found = alike or pairs
        if len(found) != 1:
            return self
        ((own, dim),), labels = found, self.labels(found[0][0])
        array = self.array.drop_vars([dim], errors="ignore").rename({own: dim})
        if "band" in (own, dim) and is_dated(labels) != is_dated(other.labels(dim)):
            array, labels = array.drop_vars([dim], errors="ignore"), None  # Bands are only counted.
        if labels is not None and not labels.equals(array.indexes.get(dim)):
            array = array.drop_vars({"step", "valid_time"} - set(array.dims), errors="ignore")
            array = array.assign_coords({dim: labels.rename(dim)})
        return Series(self.what, array, tuple(dim if d == own else d for d in self.dims))


def pair(
    series: Sequence[Series], usual: Iterable[Hashable] = ()
) -> tuple[list[Series], list[str]]:
    """The replicates that all of them have, in the order of the first; and what to tell the user.

    An array that lacks one of the dimensions is repeated along it. A scalar coordinate is a label
    too, if it is named as one of the dimensions, or as one of the `usual` ones.
    """
    first = series[0].in_one_series(series[-1])
    series = [first, *series[1:]]
    series = [one.named_as(first) for one in series]
    names = dict.fromkeys([*usual, *(dim for one in series for dim in one.dims)])
    series = [one.expanded(names) for one in series]
    scalars = [dim for dim in series[0].dims if dim not in first.dims]
    for one in series[1:]:
        _require_shared_dimension(series[0], one)
    notes = []
    for dim in dict.fromkeys(dim for one in series for dim in one.dims):
        holders = [one for one in series if dim in one.dims]
        positions, said = _common(dim, holders)
        notes += said
        kept = {one: _taken(one, dim, rows) for one, rows in zip(holders, positions, strict=True)}
        series = [kept.get(one) or _repeated(one, dim, kept[holders[0]]) for one in series]
    arrays = [one.array.squeeze(scalars) for one in series]
    dims = tuple(dim for dim in arrays[0].dims if dim in series[0].dims)
    arrays[1:] = [array.transpose(*dims, ...) for array in arrays[1:]]
    paired = [Series(one.what, array, dims) for one, array in zip(series, arrays, strict=True)]
    return paired, list(dict.fromkeys(notes))


def level_positions(coord: xr.DataArray, label: object, unit: str | None) -> list[int]:
    """Where a coordinate has this level. An unstated `unit` is taken to be the coordinate's."""
    labels = in_unit(coord.to_index(), coord.attrs.get("units"), unit)
    return [k for k, own in enumerate(labels) if in_words(own) == in_words(label)]


def _require_shared_dimension(first: Series, other: Series) -> None:
    if not set(first.dims) & set(other.dims) and max(first.count, other.count) > 1:
        ours, theirs = ({d: one.array.sizes[d] for d in one.dims} for one in (first, other))
        raise ValueError(
            f"The replicates of {first.what}, {ours or 'one field'}, cannot be paired with those "
            f"of {other.what}, {theirs or 'one field'}. Give both a dimension of one name. A map "
            "that never changes, such as elevation, belongs in mean=Regression(...)."
        )


def _taken(one: Series, dim: Hashable, rows: Ints) -> Series:
    whole = np.array_equal(rows, np.arange(one.array.sizes[dim]))
    return one if whole else replace(one, array=one.array.isel({dim: rows}))


def _repeated(one: Series, dim: Hashable, model: Series) -> Series:
    array = one.array.drop_vars([dim], errors="ignore").expand_dims({dim: model.array.sizes[dim]})
    coords = {name: x for name, x in model.array.coords.variables.items() if x.dims == (dim,)}
    if dim in model.array.indexes:
        array = array.assign_coords(model.array[dim].reset_coords(drop=True).coords)
    array = array.assign_coords({name: x for name, x in coords.items() if name in DATING})
    return Series(one.what, array, (dim, *one.dims))


def _common(dim: Hashable, series: list[Series]) -> tuple[list[Ints], list[str]]:
    """The positions in each series of the labels that all have, and notes."""
    sizes = [one.array.sizes[dim] for one in series]
    if any(one.labels(dim) is None for one in series):
        return [np.arange(size) for size in sizes], _by_position(dim, series)
    labels, keys, notes = keys_of(dim, series)
    if all(key.equals(keys[0]) for key in keys):
        return [np.arange(size) for size in sizes], notes
    for one, index, key in zip(series, labels, keys, strict=True):
        if not key.is_unique:
            twice = index[key.duplicated()][0]
            raise ValueError(
                f"The label {dim}={in_words(twice)} occurs twice in {one.what}, so it cannot be "
                f"paired. Use drop_duplicates({dim!r}), or relabel it.{clock_change(twice)}"
            )
    shared = _shared(keys)
    if not len(shared):
        spans = (f"{one.what} has {_span(x)}" for one, x in zip(series, labels, strict=True))
        raise ValueError(
            f"No label along {dim!r} is common to all: {'; '.join(dict.fromkeys(spans))}. Select "
            "or resample them to the same replicates, or drop that coordinate to pair by position."
        )
    positions = [key.get_indexer(shared) for key in keys]
    dropped = [
        f"{len(x) - len(rows):,} of {len(x):,} from {one.what} ({_span(x.delete(rows))})"
        for one, x, rows in zip(series, labels, positions, strict=True)
        if len(rows) < len(x)
    ]
    if dropped:
        notes.append(
            f"Pairing along {dim!r} kept {len(shared):,}. Replicates without a partner were "
            f"dropped: {'; '.join(dict.fromkeys(dropped))}."
        )
    return positions, notes


def _by_position(dim: Hashable, series: list[Series]) -> list[str]:
    """Check that position can pair them. That needs saying if only some have labels."""
    bare = [one for one in series if one.labels(dim) is None]
    labelled = [index for one in series if (index := one.labels(dim)) is not None]
    sizes = {one.what: one.array.sizes[dim] for one in series}
    if len(set(sizes.values())) > 1 or not all(x.equals(labelled[0]) for x in labelled):
        counts = ", ".join(f"{size:,} in {what}" for what, size in sizes.items())
        raise ValueError(
            f"There are no labels along {dim!r} in {bare[0].what}, and the replicates differ "
            f"({counts}), so they cannot be paired. Label them, or select the same ones in each."
        )
    if not (bare and labelled):
        return []
    return [
        f"There are no labels along {dim!r} in {bare[0].what}, so replicates were paired by "
        "position. Label them, to have that checked."
    ]


def _shared(keys: Sequence[pd.Index]) -> pd.Index:
    return keys[0][np.all([key.unique().get_indexer(keys[0]) >= 0 for key in keys], axis=0)]


def keys_of(
    dim: Hashable, series: Sequence[Series]
) -> tuple[list[pd.Index], list[pd.Index], list[str]]:
    """Each one's labels along `dim`; keys that are equal where those pair; and notes."""
    found = [x for one in series if (x := one.dating(dim)) is not None]
    if not all(is_dated(x.stamps) for x in found):
        own = [one.array[dim] for one in series]
        labels = [
            x.to_index() if dim == "step" else as_counted(y.stamps)
            for x, y in zip(own, found, strict=True)
        ]
        unit = own[0].attrs.get("units")
        keys = [in_unit(x, y.attrs.get("units"), unit) for x, y in zip(labels, own, strict=True)]
        return labels, keys, []
    dates, notes = _dates_to_pair(dim, series, found)
    if all(x.equals(dates[0]) for x in dates):
        return [x.times for x in found], dates, notes
    keys, more = _date_keys(dim, dates)
    return [x.times for x in found], keys, notes + more


def in_unit(labels: pd.Index, theirs: object, ours: object) -> pd.Index:
    """Numbers such as levels in another unit, to seven digits. Other labels stay as they are."""
    source, target = units.stated(theirs), units.stated(ours)
    if labels.dtype.kind not in "iuf" or not source or not target or source == target:
        return labels
    return pd.Index([float(f"{x:.7g}") for x in labels * (units.factor(source, target) or 1)])


def _dates_to_pair(
    dim: Hashable, series: Sequence[Series], found: list[Dating]
) -> tuple[list[pd.Index], list[str]]:
    """The dates by which each series pairs, and notes on its bounds. Periods go by middles."""
    stamps, notes = [x.stamps for x in found], []
    if all(x.start is not None for x in found):
        middles = [x.middles for x in found]
        if len(_shared([pd.Index(_stamps(x)) for x in middles])):
            return middles, []
    lost = [
        (one, x.stamps)
        for one, x in zip(series, found, strict=True)
        if x.start is None and bounds_name(one.array[dim].variable)
    ]
    if lost and all(x.equals(stamps[0]) for x in stamps):  # All are from one source.
        return stamps, []
    for one, index in lost:
        if len(index) > 1 and (index.day == 1).all() and not index.hour.any():
            notes.append(
                f"The times of {one.what} name bounds that they do not carry, and are taken for "
                "the start of each month. If they mark its end, read the file with open_fields."
            )
    dates = []
    for one, x in zip(series, found, strict=True):
        others = [y.stamps for y in found if y.start is None]
        dates.append(x.middles if _goes_by_middle(x, others) else x.times)
        if not x.times.equals(x.stamps):
            notes.append(
                f"The times of {one.what} lie at the end of their bounds, and were paired by the "
                "period in those bounds. Check that the others are not stamped at the end too."
            )
    return dates, notes


def _goes_by_middle(found: Dating, others: list[pd.Index]) -> bool:
    """Whether it is a day that begins on the evening before, or others stamp its middle."""
    if found.start is None or found.end is None:
        return False
    daily = abs(np.median(days(found.end) - days(found.start)) - 1) < 0.1
    early = daily and (found.times.day != found.middles.day).any()
    return early or any(np.isin(_stamps(found.middles), _stamps(x)).any() for x in others)


def _date_keys(dim: Hashable, labels: list[pd.Index]) -> tuple[list[pd.Index], list[str]]:
    """Numbers to pair dates by: their stamps, or their days, months or years if that pairs more."""
    stamps, notes = [_stamps(index) for index in labels], []
    keys = [pd.Index(x) for x in stamps]
    steps = [np.diff(np.sort(index.values)).min() for index in labels if len(index) > 1]
    step = min((pd.Timedelta(x) / pd.Timedelta(days=1) for x in steps), default=1.0)
    if 0.9 / 24 < step < 0.9 and all(isinstance(x, pd.DatetimeIndex) for x in labels):
        hours = [
            pd.Index(_stamps(x.round("h").where(abs(x.round("h") - x) <= _NEAR, x))) for x in labels
        ]
        if len(_shared(keys)) < len(_shared(hours)):
            keys, notes = (
                hours,
                [f"Stamps along {dim!r} near a full hour were paired as that hour."],
            )
    for period, (length, least_step) in _PERIODS.items():
        coarser = [pd.Index(x // length) for x in stamps]
        possible = step >= least_step and all(key.is_unique for key in coarser)
        if possible and len(_shared(keys)) < len(_shared(coarser)):
            keys = coarser
            notes = [f"The stamps along {dim!r} differ within a {period}, and were paired by it."]
    calendars = {str(getattr(index, "calendar", "standard")) for index in labels}
    if len({name.replace("proleptic_gregorian", "standard") for name in calendars}) > 1:
        notes.append(
            f"The calendars along {dim!r} differ ({', '.join(sorted(calendars))}), and were paired "
            "by year, month and day. That is right only if a date means the same weather in each."
        )
    return keys, notes


def _stamps(dates: pd.Index) -> Ints:
    """Microseconds in a calendar of 13 months of 32 days, which holds the dates of every other."""
    radices = {"month": 13, "day": 32, "hour": 24, "minute": 60, "second": 60, "microsecond": 10**6}
    total = np.asarray(dates.year, np.int64)
    for name, radix in radices.items():
        total = total * radix + np.asarray(getattr(dates, name), np.int64)
    return total


def _span(index: pd.Index) -> str:
    if len(index) <= 3:
        return ", ".join(map(in_words, index)) or "none"
    return f"{in_words(index[0])}, {in_words(index[1])}, ..., {in_words(index[-1])}"
