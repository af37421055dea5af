"""What each column of a station table is for."""

import re
from collections.abc import Hashable, Iterable
from typing import TypeAlias

import pandas as pd
import xarray as xr

from ..grids.names import find_coordinates, listed, role_by_name, words
from .cells import Spelling, holds_dates, is_date
from .labels import DATE_WORDS

Names: TypeAlias = Hashable | Iterable[Hashable]
"""One column's name, or several."""

_OWNERS = "station stn sta site gauge sensor location loc point place wmo"
_ID_WORDS = "id code no nr num number identifier"
_REPLICATES = (
    "time date datetime timestamp datum fecha year yr month day doy hour minute week season "
    "period step timestep replicate rep member realization realisation ensemble run draw"
)
_COARSE_TO_FINE = "year yr season month week doy day time hour minute"
_ROW_NUMBERS = "unnamed index id fid oid objectid row rowid record"
_DESCRIPTIONS = "elevation elev altitude alt height z"


def tidy(table: pd.DataFrame) -> pd.DataFrame:
    """The table with its index among the columns, and without empty rows."""
    if isinstance(table.columns, pd.MultiIndex):
        raise ValueError("The table has several rows of column names. Keep one name a column.")
    if table.index.names != [None]:
        table = table.reset_index(drop=set(table.index.names) <= set(table.columns))
    elif table.index.dtype.kind in "MO":
        name = "time" if holds_dates(table.index.to_series(), Spelling()) else "station"
        table = table.reset_index(drop=name in table.columns, names=name)
    if table.columns.has_duplicates:
        twice = table.columns[table.columns.duplicated()]
        raise ValueError(f"The table has more than one column named {listed(twice)}. Rename them.")
    return table.dropna(how="all")


def coordinate_columns(names: Iterable[Hashable]) -> tuple[str, Hashable, Hashable] | None:
    """The kind of coordinates and the two columns that hold them, if there are any."""
    return find_coordinates({name: xr.Variable("row", []) for name in names if role_by_name(name)})


class NoSuchVariable(ValueError):
    """A table lacks the column of values that was asked for."""


def named(table: pd.DataFrame, names: Names, option: str) -> list[Hashable]:
    """The columns that an option names."""
    wanted = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if absent := [name for name in wanted if name not in table.columns]:
        raise (NoSuchVariable if option == "variable" else ValueError)(
            f"{option}= names {listed(absent)}, but the columns are {listed(table.columns)}."
        )
    return wanted


def id_columns(table: pd.DataFrame) -> list[Hashable]:
    """The columns whose names say that they identify stations, with codes before names."""
    owner, code = (f"({'|'.join(text.split())})" for text in (_OWNERS, _ID_WORDS))
    return [
        name
        for pattern in (f"{owner}s?{code}", f"{owner}s?", "id", f"{owner}?name")
        for name in table.columns
        if re.fullmatch(pattern, "".join(words(name)))
    ]


def replicate_columns(table: pd.DataFrame, replicate: Names, spelling: Spelling) -> list[Hashable]:
    """The columns that tell replicates apart: by their names, or else by holding dates."""
    if replicate is not None:
        return named(table, replicate, "replicate")
    known = set(_REPLICATES.split())
    by_name = [
        name
        for name in table.columns
        if (parts := set(words(name)) - {"utc", "local", "obs", "id"}) and parts <= known
    ]
    if by_name or (coordinate_columns(table.columns) and series_columns(list(table.columns))):
        # Dates in a wide table describe the station: when it opened, say.
        return _coarsest_first(table, by_name, spelling)
    return [name for name in table.columns if holds_dates(table[name], spelling)]


def _coarsest_first(
    table: pd.DataFrame, names: list[Hashable], spelling: Spelling
) -> list[Hashable]:
    """With the parts of a date in the order that sorts replicates by time: year, month, day."""
    ranks: dict[Hashable, int] = {}
    for name in names:
        parts = set(words(name))
        if parts & DATE_WORDS or holds_dates(table[name], spelling):
            ranks[name] = -1
        elif found := [k for k, part in enumerate(_COARSE_TO_FINE.split()) if part in parts]:
            ranks[name] = found[0]
    ordered = iter(sorted(ranks, key=ranks.__getitem__))
    return [next(ordered) if name in ranks else name for name in names]


def numbers_rows(name: Hashable) -> bool:
    """Whether a column's name says that it only counts the rows."""
    return bool(set(words(name)[:1]) & set(_ROW_NUMBERS.split()))


def describes_station(name: Hashable) -> bool:
    """Whether a column's name says that it is no measurement: an elevation or a code, say."""
    parts = set(words(name)) - {"m", "ft", "masl", *_OWNERS.split()}
    known = {*_DESCRIPTIONS.split(), *_ID_WORDS.split()} - {"no"}
    return bool(role_by_name(name) or (words(name) and parts <= known))


def series_columns(names: list[Hashable]) -> list[Hashable]:
    """Neighbouring columns whose names form one series: dates, months, numbers, or run1, run2."""
    families: dict[str, list[Hashable]] = {}
    for name in names:
        text = str(name).strip().lower()
        if is_date(text) or _is_month(text):
            families.setdefault("#", []).append(name)
        elif re.search(r"\d", text):
            families.setdefault(re.sub(r"\d+([\W_]\d+)*", "#", text), []).append(name)
    series = [family for stem, family in families.items() if stem == "#" or _counts_up(family)]
    if len(series) != 1:
        return []
    family = series[0]
    return family if names.index(family[-1]) - names.index(family[0]) < len(family) else []


def _counts_up(names: list[Hashable]) -> bool:
    """Whether names differ by a counter or a year, as pm10 and pm25 do not."""
    numbers = ["".join(re.findall(r"\d", str(name))) for name in names]
    counted = max(map(int, numbers)) - min(map(int, numbers)) == len(names) - 1
    return len(names) > 1 and (counted or all(len(number) >= 4 for number in numbers))


def _is_month(text: str) -> bool:
    return text.isalpha() and is_date(f"{text} 2000")
