"""Coordinates from a table's columns: decimal, or in degrees, minutes and seconds."""

import re
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from ..._types import warn
from ..grids.names import role_by_name, words
from ..values import without
from .cells import SIMPLE_NUMBER, Spelling, plain, readings, to_numbers, where
from .columns import coordinate_columns

_PART = r"\d+(?:[.,]\d+)?"
_DEGREE, _MINUTE = r"(?:deg|[d\u00b0\u00ba\u02da:])", r"[m'\u2032\u2019\u00b4:]"
_SECOND = r"(?:[\"\u2033\u201d]|['\u2032\u2019\u00b4]{2})"
_ANGLE = re.compile(
    rf"(?P<before>[nsew+-])? *(?P<degrees>\d{{1,3}}(?:[.,]\d+)?)"
    rf"(?:(?: *{_DEGREE} *| +)(?P<minutes>{_PART})"
    rf"(?:(?: *{_MINUTE} *| +)(?P<seconds>{_PART}) *{_SECOND}?| *{_MINUTE})?| *{_DEGREE})?"
    r" *(?P<after>[nsew])?"
)
_LETTERED_SECONDS = re.compile(r"(m *[\d.,]+ *)s|(M *[\d.,]+ *)S")  # This S is not the south.
_HEMISPHERES = {"lon": "ew", "lat": "ns"}
_LIMITS = {"lon": 360, "lat": 90}
_PARTS = (
    {"min", "mins", "minute", "minutes"},
    {"sec", "secs", "second", "seconds"},
    {"hem", "hemisphere", "dir", "direction", "ns", "ew"},
)


def read_coordinate(column: pd.Series, spelling: Spelling) -> np.ndarray:
    """A column of coordinates as numbers, with NaN where it is marked as missing."""
    role = role_by_name(column.name)
    if column.dtype.kind == "O":
        column = _in_decimal_degrees(column, role, spelling)
        if role not in ("x", "y") and spelling.decimal is None:
            comma = any("," in str(cell) for cell in column.unique())  # Angles have no thousands.
            spelling = replace(spelling, decimal="," if comma else ".")
    values = to_numbers(column.to_frame(), spelling)[:, 0]
    # A mark that could be a position is one: with missing=-99 there are still places at 99 W.
    marks = spelling.missing_numbers
    if role in _LIMITS:
        return without(values, [mark for mark in marks if abs(mark) > _LIMITS[role]])
    others = np.append(without(values, marks), 0)
    low, high = np.nanmin(others), np.nanmax(others)
    return without(values, [m for m in marks if max(low - m, m - high) > 0 and abs(m) >= 99])


def is_angle(cell: object) -> bool:
    return _match(cell) is not None


def _match(cell: object) -> re.Match[str] | None:
    return _ANGLE.fullmatch(plain(_LETTERED_SECONDS.sub(r'\1\2"', str(cell))))


def _in_decimal_degrees(column: pd.Series, role: str | None, spelling: Spelling) -> pd.Series:
    """The column with cells such as 97°27'08"W or 38.5 N rewritten as plain numbers."""
    codes, distinct = pd.factorize(column)
    simple = SIMPLE_NUMBER[spelling.decimal or spelling.likely_decimal or "."]
    if all(simple.fullmatch(str(cell)) for cell in distinct.to_numpy()):
        return column
    texts = [plain(cell) for cell in distinct]
    odd = [i for i, text in enumerate(texts) if not (readings(text) or spelling.is_missing(text))]
    if not odd:
        return column
    mark = spelling.decimal or ("," if any(readings(text) == "," for text in texts) else ".")
    cells = np.array([*distinct, None], dtype=object)  # The last takes the code of a null, -1.
    for i in odd:
        found = _match(distinct[i])
        if found is None and not (role in _LIMITS and re.match(r"[^#]*\d", texts[i])):
            continue  # No angle was meant.
        try:
            cells[i] = f"{_degrees(found, role):.10f}".replace(".", mark)
        except ValueError as error:
            raise ValueError(
                f"{str(distinct[i])[:40]!r} ({where(column, np.argmax(codes == i))}, column "
                f"{column.name!r}) {error}."
            ) from None
    return pd.Series(cells[codes], column.index, object, column.name)


def _degrees(found: re.Match[str] | None, role: str | None) -> float:
    unclear = "is no angle. Write decimal degrees, or degrees, minutes and seconds: 8°33'05\"E"
    if found is None or (found["before"] and found["after"]):
        raise ValueError(unclear)
    if role not in _HEMISPHERES:
        raise ValueError("is in degrees. Name the columns lon and lat, or write plain numbers")
    side = found["before"] or found["after"] or "+"
    if side not in "+-" + _HEMISPHERES[role]:
        raise ValueError("lies on the other axis. Latitude and longitude look swapped")
    parts = [
        float(part.replace(",", "."))
        for part in found.group("degrees", "minutes", "seconds")
        if part
    ]
    if any(part % 1 for part in parts[:-1]) or any(part > 60 for part in parts[1:]):
        raise ValueError(unclear)
    return (-1 if side in "-ws" else 1) * sum(part / 60**k for k, part in enumerate(parts))


def with_angles_joined(table: pd.DataFrame) -> pd.DataFrame:
    """The table with columns such as lat_deg, lat_min, lat_sec and lat_hem made into one."""
    for name in table.columns:
        stem = set(words(name)) - {"deg", "degree", "degrees"}
        if role_by_name(name) not in _LIMITS:
            continue
        minutes, seconds, side = (_sibling(table, stem, part) for part in _PARTS)
        sexagesimal = minutes is not None and stem != set(words(name))
        parts = [part for part in (minutes, seconds) if sexagesimal and part is not None]
        parts += [] if side is None else [side]
        if parts:
            rows = table[[name, *parts]].astype(object).fillna("").itertuples(index=False)
            joined = [" ".join(map(str, row)).strip() if row[0] != "" else "" for row in rows]
            table = table.drop(columns=parts)
            table[name] = pd.Series(joined, table.index, object)
    return table


def _sibling(table: pd.DataFrame, stem: set[str], part: set[str]) -> Hashable | None:
    names = (name for name in table.columns if stem < set(words(name)) <= stem | part)
    return next(names, None)


def length_unit(name: Hashable) -> dict[str, str]:
    """The unit in a name such as x_km."""
    last = words(name)[-1]
    return {"units": last} if role_by_name(name) in ("x", "y") and last in ("m", "km") else {}


def warn_of_degrees(fields: xr.DataArray) -> None:
    """Warn if x and y, which are read as a plane, look like longitude and latitude."""
    found = coordinate_columns(fields.coords)
    if found is None or found[0] != "x" or "x" not in words(found[1]) or length_unit(found[1]):
        return
    points = np.column_stack([fields[name].values for name in found[1:]])
    points = points[~np.isnan(points).any(axis=1)]
    if len(points) and _look_like_degrees(points.min(axis=0), points.max(axis=0)):
        warn(
            f"The columns {found[1]!r} and {found[2]!r} look like degrees, but are read as a "
            "plane, on which distances from east to west would be wrong. If they are longitude "
            "and latitude, name them lon and lat. If not, give their unit, as in x_km and y_km."
        )


def _look_like_degrees(low: np.ndarray, high: np.ndarray) -> bool:
    """Whether a box fits on the globe, and is not laid out from or around an origin of its own."""
    if (low < [-180, -90]).any() or (high > [360, 90]).any():
        return False
    span = high - low
    small = max(-low.min(), high.max()) <= 10
    from_origin = ((low >= 0) & (low <= span / 4)).all()
    around_origin = (np.abs(low + high) <= span / 5).all() and span[0] <= 180
    return not (small or from_origin or around_origin)
