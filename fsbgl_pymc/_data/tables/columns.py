"""What each column of a station table is for."""

import re
from collections.abc import Hashable, Iterable
from typing import Any

import pandas as pd
import xarray as xr

from ..grids.names import find_coordinates, listed, role_by_name, words
from .cells import Spelling, holds_dates, is_date

_OWNERS = "station stn sta site gauge sensor location loc point place wmo"
_ID_WORDS = "id code no nr num number"
_REPLICATES = (
    "time date datetime timestamp datum fecha year yr month day doy hour minute week season "
    "period step timestep replicate rep member realization realisation ensemble run draw"
)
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


def named(table: pd.DataFrame, names: Any, option: str) -> list[Hashable]:
    """The columns that an option names."""
    wanted = list(names) if pd.api.types.is_list_like(names) else [names]
    if absent := [name for name in wanted if name not in table.columns]:
        raise ValueError(
            f"{option}= names {listed(absent)}, but the columns are {listed(table.columns)}."
        )
    return wanted


def id_column(table: pd.DataFrame, station: Hashable | None) -> Hashable | None:
    """The column that identifies stations. A code is preferred to a name."""
    if station is not None:
        return named(table, station, "station")[0]
    owner, code = (f"({'|'.join(text.split())})" for text in (_OWNERS, _ID_WORDS))
    for pattern in (f"{owner}s?{code}", f"{owner}s?", "id", f"{owner}?name"):
        for name in table.columns:
            if re.fullmatch(pattern, "".join(words(name))):
                return name
    return None


def replicate_columns(table: pd.DataFrame, replicate: Any, spelling: Spelling) -> list[Hashable]:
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
        return by_name  # Dates in a wide table describe the station: when it opened, say.
    return [name for name in table.columns if holds_dates(table[name], spelling)]


def numbers_rows(name: Hashable) -> bool:
    """Whether a column's name says that it only counts the rows."""
    return words(name)[:1] in (["unnamed"], ["index"], ["id"])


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
