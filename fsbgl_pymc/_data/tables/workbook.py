"""A sheet of an .xlsx workbook as a table of text."""

import datetime
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from ... import _memory
from ..._types import warn
from .. import limits
from ..grids.names import listed
from .cells import readings
from .rows import ROWS_SNIFFED, Row, as_table, clean, first_full_row, header_with_coordinates

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

_BYTES_PER_CHARACTER = 10  # A cell is some 30 characters of XML.
_CELLS_BETWEEN_CHECKS = 1_000_000


def read_sheet(
    path: Path, sheet: str | None, decimal: str | None, coordinates: bool | None
) -> tuple[pd.DataFrame, str]:
    """The cells as text, with numbers in the decimal mark given; and the date of day number 0.

    If no `sheet` is named, it is the only one with a table. Where the caller knows whether that
    table has `coordinates`, the sheets that differ in this do not count.
    """
    import openpyxl

    try:
        _require_room(path)
        with warnings.catch_warnings(), path.open("rb") as file:
            warnings.filterwarnings("ignore", module="openpyxl")  # Of styles and charts.
            with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
                chosen = _choose(book.worksheets, sheet, coordinates, path)
                rows = list(_rows(chosen, decimal or "."))
                if _has_formulas(path):
                    with closing(openpyxl.load_workbook(file, read_only=True)) as written:
                        _warn_of_formulas(written[chosen.title], chosen, path)
    except (zipfile.BadZipFile, zlib.error, KeyError, SyntaxError, EOFError) as error:
        raise ValueError(f"{path} is a damaged workbook ({error}). Save it again.") from None
    sample = rows[:ROWS_SNIFFED]
    if (header := header_with_coordinates(sample) or first_full_row(sample)) is None:
        raise ValueError(f"Found no table in {path}. It needs a header row, with rows below it.")
    return as_table(header, rows, path), f"{book.epoch:%Y-%m-%d}"


def _has_formulas(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        sheets = (name for name in archive.namelist() if "worksheets/" in name)
        return any(re.search(rb"<(\w+:)?f[ >]", archive.read(name)) for name in sheets)


def _warn_of_formulas(written: "Worksheet", saved: "Worksheet", path: Path) -> None:
    """A program that cannot calculate saves no result with a formula, or saves 0 with each."""
    written.reset_dimensions()
    cells = zip(chain.from_iterable(written.rows), chain.from_iterable(saved.rows), strict=True)
    results = [result for cell, result in cells if cell.data_type == "f"]
    empty = [cell for cell in results if cell.value is None and cell.data_type == "n"]
    if doubtful := results if all(cell.value == 0 for cell in results) else empty:
        warn(
            f"In {path}, {len(doubtful):,} formulas, such as that in {doubtful[0].coordinate}, "
            f"seem never to have been calculated, and were read as {'missing' if empty else 0}. "
            "Open the workbook in a spreadsheet program, recalculate it and save it."
        )


def _require_room(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        size = sum(part.file_size for part in archive.infolist() if part.filename.endswith(".xml"))
    remedy = "Convert it to NetCDF, or keep fewer sheets, rows and columns"
    if size > limits.MAX_TEXT_BYTES:
        raise MemoryError(
            f"{path} is too large: it unpacks to {size:,} bytes, and the limit for a workbook is "
            f"{limits.MAX_TEXT_BYTES:,}. {remedy}."
        )
    _memory.require(size * _BYTES_PER_CHARACTER, f"Reading {path}", remedy)


def _choose(
    sheets: list["Worksheet"], name: str | None, coordinates: bool | None, path: Path
) -> "Worksheet":
    by_name = {sheet.title: sheet for sheet in sheets}
    if name is not None:
        if name not in by_name:
            raise ValueError(f"{path} has no sheet {name!r}. Choose from {listed(by_name)}.")
        return by_name[name]
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    samples = {sheet.title: list(islice(_rows(sheet, "."), ROWS_SNIFFED)) for sheet in visible}
    tables = [title for title, rows in samples.items() if len(rows) > 1 and first_full_row(rows)]
    likely = [t for t in tables if bool(header_with_coordinates(samples[t])) == coordinates]
    if len(choices := likely or tables) > 1:
        raise ValueError(
            f"{path} has several tables: {listed(choices)}. Choose one, as in sheet={choices[0]!r}."
        )
    return by_name[choices[0]] if choices else sheets[0]


def _rows(sheet: "Worksheet", decimal: str) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some programs declare the wrong extent.
    count, checked = 0, 0
    for number, row in enumerate(sheet.iter_rows(), 1):
        cells = [_text(cell.value, cell.number_format, decimal) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if (count := count + len(cells)) > checked + _CELLS_BETWEEN_CHECKS:
            limits.require_values(checked := count, f"The sheet {sheet.title!r}")
        if cells:
            yield number, cells


def _text(value: object, number_format: str | None, decimal: str) -> str:
    """A cell as it would be in a CSV file that could not be misread."""
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return clean(str(value)).strip()
    if value % 1 == 0:  # The format 000 shows an id of 7 as 007.
        digits = len(number_format) if number_format and re.fullmatch("0+", number_format) else 1
        return f"{int(value):0{digits}}"
    text = repr(value).replace(".", decimal)
    return f"{text}0" if len(readings(text)) > 1 and "e" not in text else text  # 1.234 is no 1234.
