"""From stored numbers to floats, with NaN for every value that is declared missing."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._types import Bools, warn
from .fills import extremes, is_customary, is_fill
from .packing import Attributes, Packing, declared

LIMITS = ("valid_range", "valid_min", "valid_max")
_PACKING = ("scale_factor", "add_offset", "_Unsigned")
_FILLS = ("_FillValue", "missing_value")
_FLAGS = ("flag_values", "flag_meanings")
_MOST_CODES = 16
"""More distinct values than this, outside the valid range, are measurements rather than codes."""
_MANY_ZEROS = 0.05


def unmasked(array: ArrayLike) -> np.ndarray:
    """A plain array, with NaN where a masked array was masked."""
    if isinstance(array, list | tuple) and len(array) and np.ma.isMaskedArray(array[0]):
        array = np.ma.stack(array)
    if isinstance(array, np.ma.MaskedArray) and np.ma.is_masked(array):
        return np.where(array.mask, np.nan, array.data)
    return np.asarray(array)


def without(values: np.ndarray, marks: Sequence[float]) -> np.ndarray:
    """Floats with NaN in place of the marks, at whichever precision those were written."""
    return np.where(_equal(values, marks), np.nan, values) if len(marks) else values


def decoded(
    array: xr.DataArray, missing: Sequence[float] = (), what: str | None = None
) -> xr.DataArray:
    """The array in memory, as `decode` leaves it. Decoding it again changes nothing.

    Files may differ in their packing, so decode each before they are joined. Customary codes
    among the `missing` marks, such as -999.9, also apply to coordinates such as an elevation.
    """
    what = what or f"The variable {array.name!r}"
    values, attrs = decode(array.values, array.attrs, what, array.encoding, missing)
    result = array.copy(deep=False, data=values)
    result.attrs = attrs
    packing = Packing.of(array.values, {}, array.encoding)
    if not any(key in array.encoding for key in _FILLS):  # Let a file hold the new gaps.
        if (fill := packing.default_fill()).size and packing.packed:
            result.encoding["_FillValue"] = fill[0]
        else:
            kept = array.encoding.keys() - {"dtype", *_PACKING}
            result.encoding = {key: array.encoding[key] for key in kept}
    codes = [mark for mark in missing if is_customary(mark) and not 0 < mark < 9999]
    for name, coord in array.coords.items():
        if codes and name not in array.indexes and coord.dtype.kind in "fiu":
            numbers, kept_attrs = decode(coord.values, coord.attrs, what, coord.encoding, codes)
            if np.isnan(numbers).any():
                result = result.assign_coords({name: (coord.dims, numbers, kept_attrs)})
    return result


def decode(
    values: np.ndarray,
    attrs: Attributes,
    what: str,
    encoding: Attributes | None = None,
    missing: Sequence[float] = (),
    *,
    whole: bool = True,
    tally: "Tally | None" = None,
) -> tuple[np.ndarray, dict[Hashable, object]]:
    """Unpacked floats with NaN for what is missing, and the attributes that still apply.

    Missing are the fill values, a file's default fill, flags, what lies outside the valid range,
    and the marks in `missing`, which may be values or stored numbers. `encoding` is xarray's
    record of how values that it has unpacked were stored. If the values are `whole`, not one
    chunk, and all of them are flags, they are categories, as in a land mask, and are kept. A chunk
    judges its valid range by the `tally` of the whole array.
    """
    encoding, stored = encoding or {}, _real(values, what)
    packing = Packing.of(stored, attrs, encoding)
    values, gaps = _unpacked(stored, attrs), np.zeros(stored.shape, dtype=bool)

    fills = np.concatenate([declared(attrs.get(key)) for key in _FILLS])
    if fills.size:
        gaps |= np.isin(stored, fills.astype(stored.dtype if stored.dtype.kind == "f" else float))
    if attrs.get("_FillValue") is None and encoding.get("_FillValue") is None:
        gaps |= _stored_as(values, packing.default_fill(), packing)
    for mark in missing:
        readings = [_equal(values, [mark], packing.slack)]
        if packing.packed:  # A code is common, so the reading that finds more is the one meant.
            readings.insert(0, _stored_as(values, np.array([mark]), packing))
        gaps |= max(readings, key=np.count_nonzero)

    spent = [*_PACKING, *_FILLS, *LIMITS]
    if "flag_values" in attrs and "flag_masks" not in attrs:
        flagged = _stored_as(values, declared(attrs["flag_values"]), packing)
        if not (whole and (flagged | gaps | np.isnan(values)).all()):
            gaps |= flagged
            spent += _FLAGS
    if gaps.any():
        values = np.where(gaps, np.nan, values)

    values = _with_exact_zero(values, packing, what if whole else None)
    kept: dict[Hashable, object] = {key: x for key, x in attrs.items() if key not in spent}
    if any(key in attrs for key in LIMITS):
        low, high = packing.valid_range(attrs)
        values = _within(values, attrs, packing, what, tally)
        # Arithmetic would leave the limits stale, so they stay only to vouch for an odd value.
        odd = (is_fill(values, x) or is_customary(float(x)) for x in extremes(values))
        if np.isfinite([low, high]).all() and any(odd):
            kept["valid_range"] = [low, high]
    return values, kept


def _with_exact_zero(values: np.ndarray, packing: Packing, what: str | None) -> np.ndarray:
    """0 in place of a least value that packing has left within half a step of it."""
    if not packing.slack or not 0 < abs(least := extremes(values)[0]) <= abs(packing.scale) / 2:
        return values
    if np.mean(zeros := values == least) >= _MANY_ZEROS and what:
        warn(f"{what}: packing has left {least:.2g} in place of 0, or dry. It is read as 0.")
    return np.where(zeros, 0, values)


def _real(values: np.ndarray, what: str) -> np.ndarray:
    """Real numbers, with an ordinary NaN for the signalling one that R writes for NA."""
    if values.dtype.kind == "O":
        try:
            values = values.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{what} must be real numbers: {error}.") from None
    if values.dtype.kind not in "fiub":
        raise TypeError(f"{what} must be real numbers, not {values.dtype}. Convert them first.")
    if values.dtype.kind == "f":
        gaps = values[np.isnan(values)]
        if gaps.tobytes() != np.full_like(gaps, np.nan).tobytes():
            return np.where(np.isnan(values), np.nan, values)
    return values


def _unpacked(stored: np.ndarray, attrs: Attributes) -> np.ndarray:
    values = stored
    if packing := {key: attrs[key] for key in _PACKING if attrs.get(key) is not None}:
        values = xr.decode_cf(xr.Dataset({"v": ("cell", stored.ravel(), packing)}))["v"].values
        values = values.reshape(stored.shape)
    return values if values.dtype.kind == "f" else values.astype(np.float64)


def _equal(values: np.ndarray, marks: Sequence[float], slack: float = 0) -> Bools:
    with np.errstate(over="ignore", invalid="ignore"):
        found = np.isin(values, np.array(marks, dtype=np.float32))
        for mark in marks:
            # A huge mark is rarely quoted in full: 9.97e36 stands for 9.969209968386869e36.
            reach = 1e-3 * abs(mark) if abs(mark) > 1e15 else slack
            found |= (values >= mark - reach) & (values <= mark + reach)
    return found


def _stored_as(values: np.ndarray, numbers: np.ndarray, packing: Packing) -> Bools:
    """Where the values came from one of these stored numbers."""
    if not numbers.size:
        return np.zeros(values.shape, dtype=bool)
    return _equal(values, packing.unpack(numbers).tolist(), packing.slack)


@dataclass(frozen=True)
class Tally:
    """What the valid range excludes. Those of an array's chunks add up to that of the whole."""

    outside: int = 0
    total: int = 0
    distinct: frozenset[float] = frozenset()
    """Enough of the excluded values to tell codes from measurements."""

    @classmethod
    def of(cls, stored: np.ndarray, attrs: Attributes, encoding: Attributes) -> "Tally":
        unlimited = {key: x for key, x in attrs.items() if key not in LIMITS}
        values = decode(stored, unlimited, "The fields", encoding, whole=False)[0]
        return cls.among(values, _outside(values, Packing.of(stored, attrs, encoding), attrs))

    @classmethod
    def among(cls, values: np.ndarray, outside: Bools) -> "Tally":
        distinct = frozenset(np.unique(values[outside])[: _MOST_CODES + 1].tolist())
        return cls(int(outside.sum()), int(np.sum(~np.isnan(values))), distinct)

    def __add__(self, other: "Tally") -> "Tally":
        counts = self.outside + other.outside, self.total + other.total
        return Tally(*counts, self.distinct | other.distinct)


def _outside(values: np.ndarray, packing: Packing, attrs: Attributes) -> Bools:
    low, high = packing.valid_range(attrs)
    with np.errstate(over="ignore"):
        return (values < low - packing.slack) | (values > high + packing.slack)


def _within(
    values: np.ndarray, attrs: Attributes, packing: Packing, what: str, tally: Tally | None
) -> np.ndarray:
    """NaN outside the valid range, unless that range plainly belongs to other values.

    xarray keeps attributes through arithmetic, so anomalies may carry the raw values' range.
    """
    if not (outside := _outside(values, packing, attrs)).any():
        return values
    tally, (low, high) = tally or Tally.among(values, outside), packing.valid_range(attrs)
    if len(tally.distinct) > _MOST_CODES:
        count, from_file = tally.outside, packing.dtype is not None
        finding = f"{what}: {count:,} values lie outside the valid range, {low:g} to {high:g}"
        remedy = "Correct or drop the attributes valid_range, valid_min and valid_max"
        if count / tally.total > (0.9 if from_file else 1 / 3):
            warn(f"{finding}. So many that the range seems stale, and is ignored. {remedy}.")
            return values
        if not from_file:
            warn(f"{finding}, and count as missing. {remedy} if they are real.")
    return np.where(outside, np.nan, values)
