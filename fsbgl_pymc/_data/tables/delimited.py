"""A CSV file as a table of text, whatever its encoding, delimiter and preamble."""

import codecs
import csv
import io
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import pandas as pd

from ..._types import warn
from ..grids.names import role_by_name
from ..limits import require_text
from .cells import plain, readings
from .rows import ROWS_SNIFFED, Row, as_table, clean, first_full_row, header_with_coordinates

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive, or a spreadsheet that is not a whole .xlsx",
    b"\xd0\xcf\x11\xe0": "an old or locked spreadsheet",
    b"\x1f\x8b": "compressed",
}
_DELIMITERS = "\t;|, "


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
    delimiter, header = _find_header(text, delimiter or _DELIMITERS, path)
    try:
        rows = list(_rows(text, delimiter, strict=True))
    except csv.Error as error:
        raise ValueError(f"{path} has an unmatched quotation mark: {error}.") from None
    table = as_table(header, rows, path, f", and quote cells that hold {delimiter!r}")
    return table, _likely_decimal(table, delimiter)


def _decode(path: Path, encoding: str | None) -> str:
    raw = path.read_bytes()
    for signature, kind in _OTHER_FORMATS.items():
        if raw.startswith(signature):
            raise ValueError(f"{path} is {kind}. Unpack it, or save it as CSV or .xlsx.")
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
            warn(
                f"Line {line} of {path} is not UTF-8, so the file was read as Windows-1252. If "
                "names look wrong, pass its code page, as in encoding='cp1250'."
            )
    if "\0" in text:
        raise ValueError(
            f"{path} is neither NetCDF nor CSV text, nor GeoTIFF, GRIB, Zarr or .xlsx. "
            "Convert it to one of those."
        )
    return clean(text)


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
            samples[delimiter] = list(islice(_rows(text, delimiter), ROWS_SNIFFED))
        except csv.Error:  # With this delimiter a cell never ends.
            continue
    for find in (header_with_coordinates, first_full_row):
        for delimiter, rows in samples.items():
            if header := find(rows):
                return delimiter, header
    raise ValueError(
        f"Found no table in {path}. It needs a header row and cells separated by commas, "
        "semicolons or tabs, with quotation marks in pairs; name another mark with delimiter=."
    )


def _likely_decimal(table: pd.DataFrame, delimiter: str) -> str | None:
    """The mark in the first rows' numbers. Semicolons alone leave it open."""
    marks = set()
    for name in table.columns[:50]:
        for cell in table[name].iloc[:ROWS_SNIFFED]:
            possible = readings(plain(cell))
            if len(possible) == 1 or (possible and role_by_name(name) in ("lon", "lat")):
                marks |= set(possible) & set(cell)
    if len(marks) == 1:
        return marks.pop()
    return None if marks or delimiter == ";" else "."
