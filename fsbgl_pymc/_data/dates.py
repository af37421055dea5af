"""Plain dates from those that are written with a zone, or as counts since an origin."""

import datetime
import re
from collections.abc import Hashable, Mapping
from contextlib import suppress

import numpy as np
import pandas as pd
import xarray as xr

from .._types import Floats, warn

_MONTHS = re.compile(r"(?i)\s*(?:common_)?(month|year|yr)s? since (\d+)-(\d+)(?:-(\d+))?")
_OFFSET = re.compile(r"\d:\d\d(?::[\d.]+)?\s*([-+])(\d\d?):?(\d\d)?$")
_DAY = pd.Timedelta(days=1)


def is_dated(index: pd.Index | None) -> bool:
    return isinstance(index, pd.DatetimeIndex | xr.CFTimeIndex)


def index_of(coord: xr.Variable, name: Hashable = None) -> pd.Index:
    """The values of a coordinate of any shape, with dates as pandas or cftime holds them."""
    name = name or next(iter(coord.dims), "time")
    flat = coord if coord.ndim == 1 else xr.Variable([name], coord.values.ravel())
    index = flat.to_index()
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.dtype == object and len(index) and isinstance(index[0], datetime.date):
        index = pd.to_datetime(index)
    if not isinstance(index, pd.DatetimeIndex):
        return index
    if index.hasnans:
        raise ValueError(f"A date along {name!r} is missing. Drop that replicate, or date it.")
    if index.tz is not None:
        return without_zone(index.tz_localize(None), index.tz_convert(None))
    if offset := _OFFSET.search(str(coord.encoding.get("units"))):  # xarray has made these UTC.
        shift = pd.Timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return without_zone(index + shift if offset[1] == "+" else index - shift, index)
    return index


def without_zone(local: pd.DatetimeIndex, utc: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Times in UTC, except that daily values keep their local date.

    Values are daily if there are several dates, and all are stamped at one local time of day.
    """
    dates = local.normalize()
    clock, moved = (local - dates).unique(), (utc.normalize() != dates).any()
    midnight = len(clock) == 1 and not clock[0]
    if len(clock) == 1 and dates.nunique() > 1 and (midnight or moved):
        return dates
    if midnight and moved:
        warn(
            f"The only time is midnight on {dates[0].date()} in its own zone, and was read as "
            f"{utc[0]} UTC. If it stands for that whole day, write the date without a zone."
        )
    return utc


def decoded_counts(counts: pd.Index, attrs: Mapping[Hashable, object]) -> pd.Index:
    """Dates for numbers such as "months since 2000-01-01", in an index named after those units.

    Months and years are the calendar's. Any other labels come back as they are.
    """
    units, calendar = attrs.get("units"), attrs.get("calendar", "standard")
    if counts.dtype.kind not in "iuf" or " since " not in str(units) or counts.hasnans:
        return counts
    if found := _MONTHS.match(str(units)):
        length = 1 if found[1].lower() == "month" else 12
        whole, part = np.divmod(np.round(np.asarray(counts, float) * length, 2), 1)
        months = (12 * (int(found[2]) - 1970) + int(found[3]) - 1 + whole).astype(int)
        first, following = ((months + k).astype("M8[M]").astype("M8[s]") for k in (0, 1))
        day = np.timedelta64(86_400, "s")
        within = np.minimum((int(found[4] or 1) - 1) * day, following - first - day)
        return pd.DatetimeIndex(first + within + part * (following - first), name=str(units))
    stored = xr.Dataset({"t": ("t", counts.values, {"units": units, "calendar": calendar})})
    with suppress(ValueError, OverflowError):
        return xr.decode_cf(stored).indexes["t"].rename(str(units))
    return counts


def as_counted(dates: pd.Index) -> pd.Index:
    """The numbers that `decoded_counts` was given. Any other labels come back as they are."""
    if " since " not in str(dates.name) or not is_dated(dates):
        return dates
    calendar, own = getattr(dates, "calendar", "standard"), days(dates)

    def days_at(counts: Floats) -> Floats:
        return days(decoded_counts(pd.Index(counts), {"units": dates.name, "calendar": calendar}))

    origin, later = days_at(np.array([0.0, 48.0]))
    whole = np.floor(48 * (own - origin) / (later - origin))
    before, after = days_at(whole), days_at(whole + 1)
    return pd.Index(whole + (own - before) / (after - before))


def days(dates: pd.Index) -> Floats:
    """Since the start of 1970, in the dates' own calendar."""
    if isinstance(dates, pd.DatetimeIndex):
        return np.asarray((dates - pd.Timestamp("1970-01-01")) / _DAY)
    midnight = dict.fromkeys(("hour", "minute", "second", "microsecond"), 0)
    origin = dates[0].replace(year=1970, month=1, day=1, **midnight)
    return np.array([(date - origin).total_seconds() / 86_400 for date in dates])


def years(dates: pd.Index) -> Floats:
    """The year, and the share of it that has passed, in the dates' own calendar."""
    clock = np.asarray(dates.hour + dates.minute / 60 + dates.second / 3600) / 24
    parts = xr.DataArray(dates).dt
    return parts.year.values + (parts.dayofyear.values - 1 + clock) / parts.days_in_year.values


def clock_change(label: object) -> str:
    """A sentence for the refusal of a time that occurs twice, if clocks may have gone back then."""
    with suppress(ValueError, TypeError):
        time = pd.Timestamp(str(label))
        if time.day_name() == "Sunday" and time.month in (3, 4, 9, 10, 11) and 0 < time.hour < 4:
            return (
                f" Local clocks may have gone back at {time}, at the end of summer time. If so, "
                "give the times in UTC, or write each with its zone's offset, as in 02:00+02:00 "
                "and then 02:00+01:00."
            )
    return ""
