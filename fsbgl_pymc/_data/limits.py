"""The largest input that is read."""

from pathlib import Path

from .. import _memory

MAX_VALUES = 2_000_000_000
MAX_TEXT_BYTES = 1_000_000_000
_BYTES_PER_CHARACTER = 40
_BYTES_PER_VALUE = 20
_BYTES_PER_PLACE = 120
_REMEDY = "Select fewer replicates, a smaller region or a coarser grid"
_OR_CHUNKS = f"{_REMEDY}; or open the fields in chunks, as open_fields(lazy=True) does"


def require_values(count: int, what: str) -> None:
    """Refuse `count` values, before they are loaded, if they pass the limit or the memory."""
    if count > MAX_VALUES:
        raise MemoryError(
            f"{what} is too large: it has {count:,} values, and the limit is {MAX_VALUES:,}. "
            f"{_OR_CHUNKS}."
        )
    _memory.require(count * _BYTES_PER_VALUE, f"{what}, with {count:,} values,", _OR_CHUNKS)


def require_places(count: int) -> None:
    """Refuse `count` locations, before they are listed, if they pass the memory."""
    _memory.require(count * _BYTES_PER_PLACE, f"A grid of {count:,} locations", _REMEDY)


def require_text(path: Path) -> None:
    """Refuse a text file, before it is read, if it passes the limit or the memory."""
    size, remedy = path.stat().st_size, "Convert it to NetCDF, or keep fewer rows and columns"
    if size > MAX_TEXT_BYTES:
        raise MemoryError(
            f"{path} is too large: it has {size:,} bytes, and the limit for CSV is "
            f"{MAX_TEXT_BYTES:,}. {remedy}."
        )
    _memory.require(size * _BYTES_PER_CHARACTER, f"Reading {path}", remedy)
