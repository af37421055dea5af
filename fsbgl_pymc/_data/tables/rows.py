"""From rows of text to a table: find the header, and leave out titles, units and notes."""

import unicodedata
from collections import Counter
from pathlib import Path

import pandas as pd

from ..grids.names import listed, role_by_name
from ..limits import require_values
from .cells import is_date, plain, readings
from .columns import coordinate_columns
from .positions import is_angle

ROWS_SNIFFED = 300
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))

Row = tuple[int, list[str]]
"""A line's number, and its cells up to the last that is filled."""


def clean(text: str) -> str:
    """With one spelling of each accent, and no invisible characters."""
    return text if text.isascii() else unicodedata.normalize("NFC", text).translate(_INVISIBLE)


def header_with_coordinates(rows: list[Row]) -> Row | None:
    if width := _usual_width(rows):
        for line, cells in rows:
            short = [cell for cell in cells if not cell[-1:].isdigit() or cell[:1].isalpha()]
            if len(cells) >= width - 1 and coordinate_columns(short):
                return line, [cells[0].lstrip("# "), *cells[1:]]
    return None


def first_full_row(rows: list[Row]) -> Row | None:
    if width := _usual_width(rows):
        return next(row for row in rows if len(row[1]) >= width and not row[1][0].startswith("#"))
    return None


def _usual_width(rows: list[Row]) -> int:
    """The commonest number of cells, or 0 if too few rows have several for this to be a table."""
    body = [cells for _, cells in rows if not cells[0].startswith("#")]
    widths = Counter(len(cells) for cells in body if len(cells) > 1)
    if widths.total() <= len(body) / 3:
        return 0
    return max(widths, key=lambda width: (widths[width], width))


def as_table(top: Row, rows: list[Row], path: Path, advice: str = "") -> pd.DataFrame:
    """The cells below the header `top`, indexed by line. `advice` is for a row that is too long."""
    start, header = top
    rows = [row for row in rows if row[0] > start and row[1] != header]
    rows = _without_notes(rows, header)
    require_values(len(rows) * len(header), f"The table in {path}")

    for line, cells in rows:
        if len(cells) > len(header):
            raise ValueError(
                f"Line {line} of {path} has {len(cells)} cells, but the header (line {start}) has "
                f"{len(header)}. Name every column{advice}."
            )
        cells.extend([""] * (len(header) - len(cells)))
    names = [name or f"Unnamed: {i}" for i, name in enumerate(header)]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"{path} has more than one column named {listed(twice)}. Rename them.")
    index = pd.Index([line for line, _ in rows], name="line")
    return pd.DataFrame([cells for _, cells in rows], index, names, dtype=object)


def _without_notes(rows: list[Row], header: list[str]) -> list[Row]:
    """The rows without comments, a row of units below the header, or notes below the table."""
    rows = [(n, c) for n, c in rows if not (c[0].startswith("#") and not _has_numbers(c[1:]))]
    if rows and not _has_numbers(rows[0][1]):
        below = zip(header, rows[0][1], strict=False)
        if any(role_by_name(name) and cell for name, cell in below):
            rows = rows[1:]
    while rows and len(last := rows[-1][1]) == 1 and not (_has_numbers(last) or is_date(last[0])):
        rows.pop()
    return rows


def _has_numbers(cells: list[str]) -> bool:
    return any(readings(plain(cell)) or is_angle(cell) for cell in cells)
