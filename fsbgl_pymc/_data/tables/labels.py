"""Labels of replicates: dates, however they are written, or else numbers or text."""

import re
from collections.abc import Callable, Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from ..._types import warn
from ..dates import index_of, without_zone
from ..grids.names import words
from .cells import Spelling, is_date, where

DATE_WORDS = {"date", "datetime", "timestamp", "datum", "fecha"}
_YEAR_LAST = re.compile(r"(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4})\b(.*)")
_OFFSET = re.compile(r"[\s(]*(?<![a-z])(?:utc?|gmt|z) ?([+\u2212-]) ?(.*)", re.IGNORECASE)
_HOURS_AND_MINUTES = re.compile(r"(\d\d?)(?::?(\d\d))?h?\)?(?: \(\D*\))?")
_TRAILING_OFFSET = re.compile(r"(?i)(\d:\d\d(?::[\d.]+)?(?: ?[ap]m)?)\s*[-+]\d\d(?::?\d\d)?$")
_ZONE_NAME = re.compile(r"\d:\d\d.*\b(?![AP]M|UTC|GMT)([A-Z]{3,5}|[A-Z][a-z]+/\w+)\b")
_POSSIBLE_DAYS = (10_000, 73_051)  # 1927 to 2099: smaller numbers are years or counters.
_LIKELY_DAYS = (25_569, 54_789)  # 1970 to 2049


def to_labels(column: pd.Series, spelling: Spelling) -> np.ndarray:
    """Labels of replicates: dates or numbers where the cells are such, or else their text."""
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return index_of(xr.Variable([column.name], column.array)).to_numpy()
    labels = column.to_numpy()
    if spelling.date_format == "text":
        return labels
    if spelling.date_format == "spreadsheet":
        if (days := _as_numbers(labels)) is not None and _counts_time(column.name):
            return _from_day_numbers(days, spelling)
        spelling = replace(spelling, date_format=None)
    if pd.api.types.infer_dtype(labels) == "string":
        labels = _from_text(column, spelling)
    return _with_day_numbers_read(labels, column.name, spelling)


def _from_text(column: pd.Series, spelling: Spelling) -> np.ndarray:
    labels = column.to_numpy()
    codes, distinct = pd.factorize(labels)
    texts = [text.strip() for text in distinct]
    if any(map(is_date, texts)) or (spelling.date_format and _dates(texts, spelling).notna().any()):
        dates = _checked_dates(texts, spelling, lambda i: where(column, np.argmax(codes == i)))
        return dates[codes]
    if all(re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d", text) for text in texts):
        compact = pd.to_datetime(texts, format="%Y%m%d", errors="coerce")
        if compact.notna().all():
            return compact.to_numpy()[codes]
    if all(re.fullmatch(r"-?\d+(\.\d+)?", text) for text in texts):
        return pd.to_numeric(texts)[codes]
    return labels


def _dates(texts: list[str], spelling: Spelling) -> pd.DatetimeIndex:
    form = spelling.date_format or "mixed"
    return pd.to_datetime(texts, format=form, errors="coerce", utc=True).tz_convert(None)


def _checked_dates(texts: list[str], spelling: Spelling, place: Callable[[int], str]) -> np.ndarray:
    """Dates, with any zone applied. What is open to two readings is refused."""
    written = texts
    if spelling.date_format is None:
        for i, text in enumerate(texts):
            if is_date(text) and not re.search(r"\d{4}", text.split(":")[0]):
                raise ValueError(
                    f"The date {text!r} ({place(i)}) has no four-digit year, so it can be read in "
                    "several ways. Give its form, as in date_format='%d/%m/%y'."
                )
        texts = _year_first(texts, spelling.dayfirst, place)
        texts = [_iso_offset(text) if is_date(text) else "" for text in texts]
    dates = _dates(texts, spelling)
    if dates.hasnans:
        i = int(np.argmax(dates.isna()))
        if zone := _ZONE_NAME.search(written[i]):
            raise ValueError(
                f"{written[i][:40]!r} ({place(i)}) names the zone {zone[1]}, and such names are "
                "not unique. Give the times in UTC, or write each name as its offset, which "
                "changes with the clocks: +02:00 for CEST in summer, and +01:00 for CET."
            )
        raise ValueError(
            f"{written[i][:40]!r} ({place(i)}) is not a date like the others. Correct it, set "
            "dayfirst or date_format, or keep the labels as written with date_format='text'."
        )
    if (clocks := [_TRAILING_OFFSET.sub(r"\1", text) for text in texts]) != texts:
        form = spelling.date_format and re.sub(r"\s*%z$", "", spelling.date_format)
        local = _dates(clocks, replace(spelling, date_format=form))
        dates = dates if local.hasnans else without_zone(local, dates)
    return dates.to_numpy()


def _year_first(texts: list[str], dayfirst: bool | None, place: Callable[[int], str]) -> list[str]:
    """Rewrite 31/01/2024 and 01/31/2024 as 2024-01-31, with one order for all."""
    found = {i: m for i, text in enumerate(texts) if (m := _YEAR_LAST.fullmatch(text))}
    if dayfirst is None:
        if any(int(m[1]) > 12 for m in found.values()):
            dayfirst = True
        elif any(int(m[3]) > 12 for m in found.values()):
            dayfirst = False
        elif unclear := [i for i, m in found.items() if int(m[1]) != int(m[3])]:
            raise ValueError(
                f"The date {texts[unclear[0]]!r} ({place(unclear[0])}) may give the day or the "
                "month first. Pass dayfirst=True or dayfirst=False."
            )
    rewritten = list(texts)
    for i, m in found.items():
        day, month = (m[1], m[3]) if dayfirst else (m[3], m[1])
        valid = int(month) <= 12
        rewritten[i] = f"{m[4]}-{int(month):02}-{int(day):02}{m[5]}" if valid else ""
    return rewritten


def _iso_offset(text: str) -> str:
    """Rewrite UTC+2 as +02:00, or give "" if it is unclear. Left alone, its sign is reversed."""
    if not (zone := _OFFSET.search(text)):
        return text
    if not (offset := _HOURS_AND_MINUTES.fullmatch(zone[2])):
        return ""
    local = text[: zone.start()]
    if not re.search(r":|\dT\d|\d ?[ap]m", local, re.IGNORECASE):
        local += " 00:00"
    return f"{local} {'+' if zone[1] == '+' else '-'}{int(offset[1]):02}:{offset[2] or '00'}"


def _counts_time(name: Hashable) -> bool:
    """Whether a column may hold dates. A header has no name, and an index may have none."""
    return name is None or bool(set(words(name)) & {*DATE_WORDS, "time", "day", "unnamed"})


def _as_numbers(labels: np.ndarray) -> np.ndarray | None:
    """The labels as floats, with either decimal mark, if all are numbers."""
    if labels.dtype.kind not in "fiuO":
        return None
    codes, distinct = pd.factorize(labels)
    try:
        return np.array([float(str(label).replace(",", ".")) for label in distinct])[codes]
    except ValueError:
        return None


def _from_day_numbers(days: np.ndarray, spelling: Spelling) -> np.ndarray:
    if len(spelling.epochs) > 1:
        raise ValueError(
            "Some of the files count their day numbers from 1900, and others from 1904. Format "
            "those cells as dates, or open the files one by one."
        )
    return np.datetime64(min(spelling.epochs), "s") + np.round(days * 86_400).astype("m8[s]")


def _with_day_numbers_read(labels: np.ndarray, name: Hashable, spelling: Spelling) -> np.ndarray:
    """Dates for a spreadsheet's day numbers, if the column says that it holds dates."""
    if not _counts_time(name) or (days := _as_numbers(labels)) is None:
        return labels
    dated = name is not None and bool(set(words(name)) & DATE_WORDS)
    low, high = _POSSIBLE_DAYS if dated else _LIKELY_DAYS
    if not low <= days.min() <= days.max() < high:
        return labels
    dates = _from_day_numbers(days, spelling)
    source = "The header" if name is None else f"The column {name!r}"
    example = f"{days[0]:.10g} is {np.datetime_as_string(dates[0], 'auto')}"
    if not dated:
        warn(
            f"{source} may hold a spreadsheet's day numbers, in which {example}. They are kept as "
            "numbers: pass date_format='spreadsheet' for dates, or date_format='text'."
        )
        return labels
    warn(
        f"{source} holds numbers, which were read as a spreadsheet's dates: {example}. Confirm "
        "that with date_format='spreadsheet', or keep the numbers with date_format='text'."
    )
    return dates
