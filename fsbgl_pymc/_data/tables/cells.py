"""Numbers and dates from the text in a table's cells."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._types import Bools

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none"}
_MISSING |= {"nil", "missing", "m", "nd", "n.d.", "\\n", ".", "..", "?", "-", "--", "---"}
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
_YEAR_LAST = re.compile(r"(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4})\b(.*)")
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
    """

    missing: tuple[Any, ...] = ()
    decimal: str | None = None
    dayfirst: bool | None = None
    date_format: str | None = None
    likely_decimal: str | None = "."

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


def as_marks(missing: Any) -> tuple[Any, ...]:
    """The `missing` option as a tuple."""
    if missing is None:
        return ()
    return (missing,) if np.ndim(missing) == 0 else tuple(missing)


def plain(cell: Any) -> str:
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


def where(table: pd.Series | pd.DataFrame, position: Any) -> str:
    """A row as a message names it: by its line, if it came from a file."""
    label = table.index[position]
    if isinstance(label, tuple):
        return f"line {label[1]} of {label[0]}"
    return f"{table.index.name or 'row'} {label}"


def blank(column: pd.Series) -> Bools:
    return (column.isna() | (column.astype(object) == "")).to_numpy()


def _share(column: pd.Series, spelling: Spelling, test: Callable[[str], Any]) -> float:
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


def is_date(cell: Any) -> bool:
    text = str(cell).strip()
    return bool(_DATE.fullmatch(text)) and not readings(text)


def to_numbers(block: pd.DataFrame, spelling: Spelling) -> np.ndarray:
    """The cells of columns that share one decimal mark, as floats with NaN where missing."""
    if all(dtype.kind in "fiu" for dtype in block.dtypes):
        single = all(dtype == np.float32 for dtype in block.dtypes)
        return block.to_numpy(np.float32 if single else np.float64, na_value=np.nan)
    codes, distinct = pd.factorize(block.to_numpy(object).ravel())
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
            raise ValueError(
                f"{cell(i)} is not a number. Correct it or, if it marks a missing value, pass "
                f"missing={str(distinct[i])[:40]!r}."
            )
        if mark not in possible:
            raise ValueError(f"{cell(i)} does not use the decimal mark {mark!r}. Use one mark.")
        numbers[i] = _to_float(texts[i], mark)
    return numbers[codes].reshape(block.shape)


def to_labels(column: pd.Series, spelling: Spelling) -> np.ndarray:
    """Labels of replicates: dates or numbers where the cells are such, or else their text."""
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return column.dt.tz_convert(None).to_numpy()
    labels = column.to_numpy()
    if pd.api.types.infer_dtype(labels) != "string" or spelling.date_format == "text":
        return labels
    codes, distinct = pd.factorize(labels)
    texts = [text.strip() for text in distinct]
    if any(map(is_date, texts)) or (spelling.date_format and _dates(texts, spelling).notna().any()):
        return _checked_dates(texts, spelling, lambda i: where(column, np.argmax(codes == i)))[
            codes
        ]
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
    """Dates, in UTC where they give a zone. What is open to two readings is refused."""
    written = texts
    if spelling.date_format is None:
        for i, text in enumerate(texts):
            if is_date(text) and not re.search(r"\d{4}", text.split(":")[0]):
                raise ValueError(
                    f"The date {text!r} ({place(i)}) has no four-digit year, so it can be read in "
                    "several ways. Give its form, as in date_format='%d/%m/%y'."
                )
        texts = _year_first(texts, spelling.dayfirst, place)
        texts = [text if is_date(text) else "" for text in texts]
    dates = _dates(texts, spelling)
    if dates.hasnans:
        i = int(np.argmax(dates.isna()))
        raise ValueError(
            f"{written[i][:40]!r} ({place(i)}) is not a date like the others. Correct it, set "
            "dayfirst or date_format, or keep the labels as written with date_format='text'."
        )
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
