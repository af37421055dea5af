"""A mean that changes with time: a few functions of the date, each times a map."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from .._data import Fields, Replicates, read_fields
from .._data.dates import as_counted, days, is_dated, years
from .._data.dating import Dating, dated_names
from .._data.matching import match_fields
from .._geometry import Geometry
from .._maps.surface import Surface
from .._types import Bools, Floats
from .values import Inputs

_GROUPS = ("month", "dayofyear", "season", "hour")
_SEASONS = ("DJF", "MAM", "JJA", "SON")
_MOST_ERROR = 1.0
"""The variance of a fitted mean, as a share of the field's, beyond which it counts as unknown."""


@dataclass(frozen=True)
class Seasonal:
    """For `mean=`: a level, a cycle and perhaps a trend, all estimated at each place.

    They are kriged to new places, and to any whose record is too short to have its own.

    Parameters
    ----------
    harmonics
        How many pairs of a sine and a cosine. With 0 there is no cycle.
    trend
        Add a straight line in time.
    period
        "year" or "day", in any calendar. Or a number: of days, or of the units of a time
        coordinate that holds plain numbers.

    Examples
    --------
    >>> import fsbgl_pymc as fs
    >>> fields = fs.example_fields().assign_coords(time=range(12))
    >>> mean = fs.Seasonal(harmonics=1, period=6)
    >>> "1 harmonic" in str(fs.fit(fields, mean=mean, method="map", progressbar=False))
    True
    """

    harmonics: int = 2
    trend: bool = False
    period: Literal["year", "day"] | float = "year"

    def __post_init__(self) -> None:
        count, period = self.harmonics, self.period
        if isinstance(count, bool) or not isinstance(count, Integral) or count < 0:
            raise ValueError(f"`harmonics` must be a whole number from 0 up, not {count!r}.")
        if self.trend not in (True, False):
            raise ValueError(f"`trend` must be True or False, not {self.trend!r}.")
        if not (count or self.trend):
            raise ValueError("With no harmonics and no trend, use mean='empirical'.")
        if period not in ("year", "day") and not (isinstance(period, Real) and 0 < period < np.inf):
            raise ValueError(f"`period` must be 'year', 'day' or a number above 0, not {period!r}.")


@dataclass(frozen=True, eq=False)
class Harmonics:
    """A `Seasonal`'s functions of the coordinate `name`, about their averages in training."""

    form: Seasonal
    name: str
    centre: Floats
    spread: Floats

    def __call__(self, replicates: Replicates, what: str) -> Floats:
        """(N, p)."""
        return (
            self._columns(_times(replicates, self.name, what), what) - self.centre
        ) / self.spread

    def _columns(self, times: pd.Index, what: str) -> Floats:
        cycles = _periods(times, self.form.period, what)
        angles = 2 * np.pi * np.outer(cycles % 1, np.arange(1, self.form.harmonics + 1))
        return np.column_stack([np.cos(angles), np.sin(angles), *[cycles] * self.form.trend])

    def smooth_functions(self) -> Floats:
        """As `Calendar`'s: the design's own columns."""
        return np.eye(len(self.centre))

    def describe(self) -> str:
        count, period = self.form.harmonics, self.form.period
        length = f"the {period}" if isinstance(period, str) else f"a period of {period:g}"
        parts = [f"{count} harmonic{'s' * (count > 1)} of {length}"] * bool(count)
        return " and ".join([*parts, *["a trend"] * self.form.trend])


@dataclass(frozen=True, eq=False)
class Calendar:
    """A climatology's indicators: of the `labels` that the dates `name` have by `group`."""

    group: str
    name: str
    labels: Floats

    def __call__(self, replicates: Replicates, what: str) -> Floats:
        dates = _dates(_times(replicates, self.name, what), what)
        parts = xr.DataArray(dates).dt
        own = (
            parts.month % 12 // 3 if self.group == "season" else getattr(parts, self.group)
        ).values
        if self.group == "dayofyear" and 366 not in self.labels:
            own = np.minimum(own, 365)
        if len(absent := np.setdiff1d(own, self.labels)):
            label = _SEASONS[absent[0]] if self.group == "season" else absent[0]
            raise ValueError(
                f"The climatology has no {self.group} {label}, and {what} needs it. Make it from "
                "a longer record, or use mean=fs.Seasonal()."
            )
        return 1.0 * (own[:, None] == self.labels)

    def smooth_functions(self) -> Floats:
        """(labels, q): up to six harmonics of the labels, which for months span them all."""
        period = {"month": 12, "dayofyear": 366, "season": 4, "hour": 24}[self.group]
        angles = 2 * np.pi * np.outer(self.labels / period, np.arange(min(period // 2, 6) + 1))
        return np.column_stack([np.cos(angles), np.sin(angles[:, 1:])])

    def describe(self) -> str:
        return f"a climatology by {self.group.replace('dayofyear', 'day of the year')}"


@dataclass(frozen=True, eq=False)
class Cycle:
    """The part of a mean that is design(times) @ maps."""

    design: Harmonics | Calendar
    points: Floats
    maps: Floats
    """(p, points). Those of harmonics lie at the training places, and are NaN where unknown."""

    def in_training(self, fields: Fields) -> Floats:
        """(N, n)."""
        dates, places = self.design(fields.replicates, "the fields"), fields.places
        if isinstance(self.design, Harmonics):
            return dates @ self.maps
        return Climatology(self, places.points[:, :2], places.geometry)(Inputs(dates))


@dataclass(frozen=True, eq=False)
class Climatology:
    """A cycle of given maps at some points. Each map is interpolated when it is first needed."""

    cycle: Cycle
    points: Floats
    geometry: Geometry
    _maps: dict[int, Floats] = field(default_factory=dict, init=False)

    def __call__(self, inputs: Inputs) -> Floats:
        assert inputs.dates is not None
        labels, cycle = inputs.dates.argmax(axis=1).tolist(), self.cycle
        for k in set(labels) - set(self._maps):
            surface = Surface(self.geometry, cycle.points, cycle.maps[k], "the climatology")
            self._maps[k] = surface(self.points)
        return np.array([self._maps[k] for k in labels])


def harmonics_of(form: Seasonal, replicates: Replicates, time: str | None) -> Harmonics:
    """Centred on these replicates, whose dates must determine them."""
    name = _time_name(replicates, time)
    raw = Harmonics(form, name, np.array(0.0), np.array(1.0))(replicates, "the fields")
    spread = np.append(np.ones(2 * form.harmonics), [np.ptp(raw[:, -1]) or 1.0] * form.trend)
    harmonics = Harmonics(form, name, raw.mean(axis=0), spread)
    design = np.column_stack([np.ones(len(raw)), harmonics(replicates, "the fields")])
    if len(raw) < design.shape[1] + 2 or np.linalg.cond(design) > 1e4:
        raise ValueError(
            f"These {len(raw):,} fields cannot determine {harmonics.describe()}: they are too few, "
            "or cover too little of the cycle. Use fewer harmonics, or another period."
        )
    return harmonics


def grams_by_place(seen: Bools, design: Floats) -> Floats:
    """(n, p, p): X'X of an (N, p) design, over the fields in which each place is `seen`, (N, n)."""
    return np.tensordot(seen, design[:, :, None] * design[:, None], (0, 0))


def fit_harmonics(
    harmonics: Harmonics, fields: Fields, sds: Floats | float = 1.0
) -> tuple[Floats, Cycle, float]:
    """At each place: the level, the cycle, and the number of values for each coefficient.

    It is by least squares, weighted for fields whose sds have these (N, 1) factors.
    """
    dates, places = harmonics(fields.replicates, "the fields"), fields.places
    design = np.column_stack([np.ones(len(dates)), dates]) / sds
    count, size = design.shape
    axes, triangle = np.linalg.qr(design)
    seen = ~np.isnan(fields.values)
    inverses = np.linalg.inv(grams_by_place(seen, axes) + 1e-12 * np.eye(size))
    errors = np.einsum("npp->n", inverses) / count
    known = (seen.sum(axis=0) > size) & (errors <= _MOST_ERROR)
    if known.sum() < 3:
        raise ValueError(
            f"Fewer than 3 places have a record that determines {harmonics.describe()}. Use "
            "fewer harmonics."
        )
    scores = np.einsum("npq,qn->pn", inverses, axes.T @ np.nan_to_num(fields.values / sds))
    maps = np.where(known, np.linalg.solve(triangle, scores), np.nan)
    return maps[0], Cycle(harmonics, places.points, maps[1:]), 1 / float(errors[known].mean())


def coverage_notes(harmonics: Harmonics, replicates: Replicates) -> list[str]:
    """Whether the training times determine the whole of the cycle."""
    if not (count := harmonics.form.harmonics):
        return []
    own = np.column_stack([np.ones(replicates.count), harmonics(replicates, "the fields")])
    angles = np.outer(np.linspace(0, 2 * np.pi, 100), np.arange(1, count + 1))
    waves = np.column_stack([np.cos(angles), np.sin(angles)]) - harmonics.centre[: 2 * count]
    whole = np.column_stack([np.ones(100), waves, np.zeros((100, int(harmonics.form.trend)))])
    if np.einsum("kp,pk->k", whole, np.linalg.solve(own.T @ own, whole.T)).max() <= _MOST_ERROR:
        return []
    return [
        "The fields cover only part of the cycle, so the seasonal mean is a poor guess in the "
        "rest of it. Predict only within the part that they cover."
    ]


def climatology(spec: object, fields: Fields, time: str | None) -> Cycle | None:
    """From maps by month and the like, as `groupby` makes them. None for anything else."""
    if not isinstance(spec, xr.DataArray) or not (groups := set(spec.dims) & set(_GROUPS)):
        return None
    maps = match_fields(fields, read_fields(spec), "the climatology")
    if len(maps.replicates.dims) > 1 or (group := str(groups.pop())) not in spec.coords:
        raise ValueError(
            f"A climatology has one labelled dimension besides its places, one of {_GROUPS}, and "
            f"this has {maps.replicates.dims}. Make it as with fields.groupby('time.month').mean()."
        )
    labels = [_SEASONS.index(x) if x in _SEASONS else x for x in spec[group].values.tolist()]
    calendar = Calendar(group, _time_name(fields.replicates, time), np.array(labels, float))
    return Cycle(calendar, maps.places.points[:, :2], maps.values)


def shifted(cycle: Cycle | None, change: Floats) -> Cycle | None:
    return None if cycle is None else replace(cycle, maps=cycle.maps + change)


def _time_name(replicates: Replicates, time: str | None) -> str:
    """The coordinate that dates the replicates."""
    coords = {name: x for name, x in replicates.coords.items() if x.ndim}
    dated = dated_names(coords)
    along = [name for name in dated if coords[name].dims == (time,)]
    named: list[Hashable] = [name for name in (time, "time") if name in coords]
    for found in ([x for x in named if x in dated], along, dated, named):
        if len(found) == 1 or (found and found[0] in named):
            return str(found[0])
    raise ValueError(
        "A mean that changes with time needs one coordinate of dates along the replicates, and "
        f"these fields have {dated or 'none'}. Give them one called 'time'."
    )


def _times(replicates: Replicates, name: str, what: str) -> pd.Index:
    """That of each replicate."""
    coords = replicates.coords
    dated = dated_names(coords)
    if name not in coords and len(dated) != 1:
        raise ValueError(
            f"The model's mean changes with time, so {what} needs the coordinate {name!r}. Add "
            "it with assign_coords."
        )
    sizes = dict(zip(replicates.dims, replicates.shape, strict=True))
    return Dating.of(coords, name if name in coords else dated[0], sizes).times


def _dates(times: pd.Index, what: str) -> pd.DatetimeIndex:
    if not is_dated(times):
        raise ValueError(
            f"The mean follows the calendar, and the times of {what}, such as {times[0]!r}, are "
            "not dates. Convert them, or give Seasonal a number as its period."
        )
    return times


def _periods(times: pd.Index, period: str | float, what: str) -> Floats:
    """The times in periods, from any origin at which one begins."""
    if not isinstance(period, str) and (counts := as_counted(times)).dtype.kind in "iuf":
        return np.asarray(counts, float) / period
    dates = _dates(times, what)
    if period == "year":
        return years(dates)
    return days(dates) / (1.0 if isinstance(period, str) else period)
