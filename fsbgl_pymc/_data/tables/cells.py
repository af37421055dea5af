"""What the text in a table's cells is, and the numbers in it."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from ..._types import Bools

Marks: TypeAlias = float | str | Iterable[float | str] | None
"""The `missing` option."""

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none"}
_MISSING |= {"nil", "missing", "m", "nd", "n.d.", "\\n", ".", "..", "?", "-", "--", "---"}
# Text that may well mark a missing value, though it is not safe to assume so.
_PERHAPS_MISSING = re.compile(
    r"[\W_]+|x+|#\D+|#div/0!|[kns][./ ]*[adrv]\.?"
    r"|\D*(miss|unknown|unavail|undef|invalid|err|fail|fehl|manq|void|blank|empty|absent)\D*"
    r"|(no|not|sin|sem|kein\w*)[\W_]*(da|rec|rep|read|obs|val|avail|meas|wert)\D*"
)
_DASHES = str.maketrans("\u2212\u2013\u2014", "---")
_FULL_WIDTH = re.compile("[\uff01-\uff5e]")
_SPACED_THOUSANDS = re.compile(r"[+-]?\d{1,3}([\s'\u2019]\d{3})+([.,]\d*)?")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(((\d+|[1-9]\d{{0,2}}(\{other}\d{{3}})+)(\{mark}\d*)?|\{mark}\d+)(e[+-]?\d+)?"
        r"|inf|infinity)"
    )
    for mark, other in (".,", ",.")
}
SIMPLE_NUMBER = {
    mark: re.compile(rf"-?[0-9]+(?:\{mark}[0-9]+)?(?:[eE][+-]?[0-9]+)?") for mark in ".,"
}
"""For each decimal mark, a number as programs write it, which needs no cleaning."""
_MONTH = r"(?<![a-z])(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?"
_MONTH += r"|sep(t|tember)?|oct(ober)?|nov(ember)?|dec(ember)?)(?![a-z])"
_DATE = re.compile(
    rf"\d{{1,4}}([./-]) ?\d{{1,2}}\1 ?\d{{1,4}}(?![\d./]).*|\d{{4}}[/-]\d\d?|\d\d?/\d{{4}}"
    rf"|(?=.*\d)([a-z]{{3,9}},? )?[\d\W]*(st|nd|rd|th)? ?{_MONTH}.*",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Spelling:
    """How a table writes numbers and dates. None means that it is read off the table.

    `likely_decimal` is the mark that the rest of the table suggests, for cells such as 1.234.
    `epochs` are the dates from which the files count a spreadsheet's day numbers.
    """

    missing: tuple[object, ...] = ()
    decimal: str | None = None
    dayfirst: bool | None = None
    date_format: str | None = None
    likely_decimal: str | None = "."
    epochs: frozenset[str] = frozenset({"1899-12-30"})

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"The decimal mark is '.' or ',', not {self.decimal!r}.")

    def is_missing(self, text: str) -> bool:
        return text in _MISSING or any(
            text == plain(mark) and not readings(text) for mark in self.missing
        )

    @property
    def missing_numbers(self) -> list[float]:
        texts = [plain(mark) for mark in self.missing]
        return [_to_float(text, readings(text)[0]) for text in texts if readings(text)]


def as_marks(missing: Marks) -> tuple[object, ...]:
    """The `missing` option as a tuple."""
    if missing is None:
        return ()
    if isinstance(missing, Iterable) and pd.api.types.is_list_like(missing):
        return tuple(missing)
    return (missing,)


def plain(cell: object) -> str:
    """A cell as lower-case text, with one minus sign and no spaces between thousands."""
    text = str(cell).strip().lower()
    if not text.isascii():
        text = _FULL_WIDTH.sub(lambda m: unicodedata.normalize("NFKC", m[0]), text)
        text = text.translate(_DASHES)
    return re.sub(r"[\s'\u2019]", "", text) if _SPACED_THOUSANDS.fullmatch(text) else text


def readings(text: str) -> str:
    """The decimal marks with which plain text is a number: "", ".", "," or ".,"."""
    return "".join(mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text))


def _to_float(text: str, mark: str) -> float:
    return float(text.replace("," if mark == "." else ".", "").replace(",", "."))


def where(table: pd.Series | pd.DataFrame, position: int | np.integer) -> str:
    """A row as a message names it: by its line, if it came from a file."""
    label = table.index[position]
    if isinstance(label, tuple):
        return f"line {label[1]} of {label[0]}"
    return f"{table.index.name or 'row'} {label}"


def blank(column: pd.Series) -> Bools:
    if column.dtype.kind in "fiuM":
        return column.isna().to_numpy()
    return (column.isna() | (column.astype(object) == "")).to_numpy()


def _share(column: pd.Series, spelling: Spelling, test: Callable[[str], object]) -> float:
    """The share of the first filled cells that pass a test, or NaN if none is filled."""
    texts = (plain(cell) for cell in column.dropna().unique()[:200])
    passed = [bool(test(text)) for text in texts if not spelling.is_missing(text)]
    return float(np.mean(passed)) if passed else np.nan


def holds_numbers(column: pd.Series, spelling: Spelling) -> bool:
    """Whether a column is meant as numbers, though some cells may be mistyped or all be empty."""
    if column.dtype.kind != "O":
        return column.dtype.kind in "fiu"
    return not _share(column, spelling, readings) < 0.5


def holds_dates(column: pd.Series, spelling: Spelling) -> bool:
    if column.dtype.kind != "O":
        return column.dtype.kind == "M"
    return _share(column, spelling, is_date) >= 0.5


def is_date(cell: object) -> bool:
    text = str(cell).strip()
    return bool(_DATE.fullmatch(text)) and not readings(text)


def to_numbers(block: pd.DataFrame, spelling: Spelling) -> np.ndarray:
    """The cells of columns that share one decimal mark, as floats with NaN where missing."""
    if all(dtype.kind in "fiu" for dtype in block.dtypes):
        single = all(dtype == np.float32 for dtype in block.dtypes)
        return block.to_numpy(np.float32 if single else np.float64, na_value=np.nan)
    codes, distinct = pd.factorize(block.to_numpy(object).ravel())
    if (simple := _simple_numbers(distinct, spelling)) is not None:
        return np.append(simple, np.nan)[codes].reshape(block.shape)
    texts = [plain(cell) for cell in distinct]
    marks = {i: readings(text) for i, text in enumerate(texts) if not spelling.is_missing(text)}

    def cell(i: int) -> str:
        row, column = divmod(int(np.argmax(codes == i)), block.shape[1])
        return f"{str(distinct[i])[:40]!r} ({where(block, row)}, column {block.columns[column]!r})"

    mark = spelling.decimal or next((m for m in marks.values() if len(m) == 1), None)
    if mark is None:
        mark = spelling.likely_decimal
        for i in marks:
            if marks[i] and set(texts[i]) & ({".", ","} - {mark}):
                raise ValueError(
                    f"The mark in {cell(i)} may separate decimals or thousands. "
                    "Name the decimal mark: decimal=',' or decimal='.'."
                )
    mark = mark or "."
    numbers = np.full(len(texts) + 1, np.nan)  # The last entry takes the code of a null, -1.
    for i, possible in marks.items():
        if not possible:
            raise ValueError(f"{cell(i)} is not a number. {_remedy(str(distinct[i]))}")
        if mark not in possible:
            raise ValueError(f"{cell(i)} does not use the decimal mark {mark!r}. Use one mark.")
        numbers[i] = _to_float(texts[i], mark)
    return numbers[codes].reshape(block.shape)


def _simple_numbers(cells: np.ndarray, spelling: Spelling) -> list[float] | None:
    """The fast way to read cells that are all missing, or simple numbers with the expected mark."""
    if (mark := spelling.decimal or spelling.likely_decimal) is None:
        return None
    numbers, is_simple = [], SIMPLE_NUMBER[mark].fullmatch
    for text in map(str, cells):
        if is_simple(text):
            numbers.append(float(text.replace(",", ".")))
        elif spelling.is_missing(plain(text)):
            numbers.append(np.nan)
        else:
            return None
    return numbers


def _remedy(cell: str) -> str:
    """What to do with text among numbers. To call a measurement missing would bias the rest."""
    text = plain(cell)
    if text.startswith(("<", ">", "\u2264", "\u2265")) or text in ("t", "tr", "trace", "bdl"):
        return "It is a value past the limit of measurement: write the number to use for it."
    if _PERHAPS_MISSING.fullmatch(text):
        return f"Correct it or, if it marks a missing value, pass missing={cell[:40]!r}."
    if re.search(r"\d", text):
        return "Write the number alone, with any unit or flag in another column."
    return "Write a number there, or empty the cell if there is none."
