"""A CSV file as a table of text, whatever its encoding, delimiter and preamble."""

import codecs
import csv
import io
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import pandas as pd

from ..._types import FitWarning
from ..grids.names import listed, role_by_name
from ..limits import require_text, require_values
from .cells import is_date, plain, readings
from .columns import coordinate_columns

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a spreadsheet or a zip archive",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"\x1f\x8b": "compressed",
    b"GRIB": "a GRIB file",
}
_DELIMITERS = "\t;|, "
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_ROWS_SNIFFED = 300

Row = tuple[int, list[str]]


def read_table(
    path: Path, encoding: str | None, delimiter: str | None
) -> tuple[pd.DataFrame, str | None]:
    """The cells as text, indexed by line, and the decimal mark that the file suggests."""
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"The delimiter is one character, such as ';', not {delimiter!r}.")
    require_text(path)
    text = _decode(path, encoding)
    if not text.strip():
        raise ValueError(f"{path} holds no data: it is empty.")
    delimiter, (start, header) = _find_header(text, delimiter or _DELIMITERS, path)
    try:
        rows = [row for row in _rows(text, delimiter, True) if row[0] > start and row[1] != header]
    except csv.Error as error:
        raise ValueError(f"{path} has an unmatched quotation mark: {error}.") from None
    rows = _without_notes(rows, header)
    require_values(len(rows) * len(header), f"The table in {path}")

    for line, cells in rows:
        if len(cells) > len(header):
            raise ValueError(
                f"Line {line} of {path} has {len(cells)} cells, but the header (line {start}) has "
                f"{len(header)}. Name every column, and quote cells that hold {delimiter!r}."
            )
        cells.extend([""] * (len(header) - len(cells)))
    names = [name or f"Unnamed: {i}" for i, name in enumerate(header)]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"{path} has more than one column named {listed(twice)}. Rename them.")
    index = pd.Index([line for line, _ in rows], name="line")
    table = pd.DataFrame([cells for _, cells in rows], index, names, dtype=object)
    return table, _likely_decimal(table, delimiter)


def _decode(path: Path, encoding: str | None) -> str:
    raw = path.read_bytes()
    for signature, kind in _OTHER_FORMATS.items():
        if raw.startswith(signature):
            raise ValueError(f"{path} is {kind}. Unpack it or save it as CSV or NetCDF first.")
    marked = [name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)]
    if not marked and raw[:400].count(0) > len(raw[:400]) / 4:
        wide = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
        encoding = encoding or wide
    chosen = marked[0] if marked else encoding
    try:
        text = raw.decode(chosen or "utf-8")
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        if chosen:
            raise ValueError(
                f"Line {line} of {path} is not {chosen} text. If the file is CSV, pass its "
                "encoding, as in encoding='cp1252'."
            ) from None
        # Code pages agree on digits and delimiters, so a wrong guess can only misspell names.
        text = raw.decode("cp1252", errors="backslashreplace")
        if "\0" not in text:
            warnings.warn(
                f"Line {line} of {path} is not UTF-8, so the file was read as Windows-1252. If "
                "names look wrong, pass its code page, as in encoding='cp1250'.",
                FitWarning,
                stacklevel=5,
            )
    if "\0" in text:
        raise ValueError(f"{path} is neither NetCDF nor CSV text. Convert it to one of those.")
    return text if text.isascii() else unicodedata.normalize("NFC", text).translate(_INVISIBLE)


def _rows(text: str, delimiter: str, strict: bool = False) -> Iterator[Row]:
    """The filled rows and their line numbers, without padding or empty cells at the end.

    If `strict`, a quoted cell that holds whole rows is an error.
    """
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip() for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if strict and any(c.count(delimiter) >= len(row) > 0 and "\n" in c for c in cells):
            raise csv.Error(f"a cell swallows whole rows before line {reader.line_num + 1}")
        if cells:
            yield reader.line_num, cells


def _find_header(text: str, delimiters: str, path: Path) -> tuple[str, Row]:
    """The delimiter and the header row: the one that names coordinates, or the first full one."""
    samples = {}
    for delimiter in delimiters:
        try:
            samples[delimiter] = list(islice(_rows(text, delimiter), _ROWS_SNIFFED))
        except csv.Error:  # With this delimiter a cell never ends.
            continue
    usual = {}
    for delimiter, rows in samples.items():
        body = [row for row in rows if not row[1][0].startswith("#")]
        widths = Counter(len(cells) for _, cells in body if len(cells) > 1)
        if widths.total() > len(body) / 3:
            usual[delimiter] = max(widths, key=lambda width: (widths[width], width))
    for delimiter, width in usual.items():
        for line, cells in samples[delimiter]:
            short = [cell for cell in cells if not cell[-1:].isdigit() or cell[:1].isalpha()]
            if len(cells) >= width - 1 and coordinate_columns(short):
                return delimiter, (line, [cells[0].lstrip("# "), *cells[1:]])
    for delimiter, width in usual.items():
        for line, cells in samples[delimiter]:
            if len(cells) >= width and not cells[0].startswith("#"):
                return delimiter, (line, cells)
    raise ValueError(
        f"Found no table in {path}. It needs a header row and cells separated by commas, "
        "semicolons or tabs, with quotation marks in pairs; name another mark with delimiter=."
    )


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
    return any(readings(plain(cell)) for cell in cells)


def _likely_decimal(table: pd.DataFrame, delimiter: str) -> str | None:
    """The mark in the first rows' numbers. Semicolons alone leave it open."""
    marks = set()
    for name in table.columns[:50]:
        for cell in table[name].iloc[:_ROWS_SNIFFED]:
            possible = readings(plain(cell))
            if len(possible) == 1 or (possible and role_by_name(name) in ("lon", "lat")):
                marks |= set(possible) & set(cell)
    if len(marks) == 1:
        return marks.pop()
    return None if marks or delimiter == ";" else "."
