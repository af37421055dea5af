"""Decode stored values, and refuse those that cannot be data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
_NINES = (99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999)
_HUGE = (9.969209968386869e36, 9.96921e36, 9.97e36, 1e20, 1e30, 1e35, 1e36, 9.99e8, 9e33, 1e34)
_MAGNITUDES = np.array([*_NINES, *_HUGE, 8888, 32766, 32767, 32768, 65535, 2**31 - 1, 2**31])
_USUAL_FILLS = np.concatenate([_MAGNITUDES, -_MAGNITUDES, [-99]])
_USUAL_FILLS = np.union1d(_USUAL_FILLS, _USUAL_FILLS.astype(np.float32))


def unmasked(array: Any) -> np.ndarray:
    """A plain array, with NaN where a masked array was masked."""
    if isinstance(array, list | tuple) and len(array) and np.ma.isMaskedArray(array[0]):
        array = np.ma.stack(array)
    if np.ma.is_masked(array):
        return np.where(array.mask, np.nan, array.data)
    return np.asarray(array)


def without(values: np.ndarray, marks: list[float]) -> np.ndarray:
    """Floats with NaN in place of the marks, at whichever precision those were written."""
    if not marks:
        return values
    with np.errstate(over="ignore"):
        # A huge mark is rarely quoted in full: 9.97e36 stands for 9.969209968386869e36.
        found = [np.abs(values - m) <= (1e-3 * abs(m) if abs(m) > 1e15 else 0) for m in marks]
        found.append(np.isin(values, np.array(marks, dtype=np.float32)))
    return np.where(np.any(found, axis=0), np.nan, values)


def decode(
    values: np.ndarray, attrs: Mapping[Any, Any], what: str
) -> tuple[np.ndarray, dict[Any, Any]]:
    """Unpacked floats with NaN for declared fill values, and the attributes that still apply."""
    if values.dtype.kind == "O":
        try:
            values = values.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{what} must be real numbers: {error}.") from None
    if values.dtype.kind not in "fiub":
        raise TypeError(f"{what} must be real numbers, not {values.dtype}. Convert them first.")
    packing = {key: attrs[key] for key in _PACKING if attrs.get(key) is not None}
    fills = [
        np.ravel(packing.pop(key)) for key in ("_FillValue", "missing_value") if key in packing
    ]
    stored = values
    if packing:
        values = xr.decode_cf(xr.Dataset({"v": ("cell", values.ravel(), packing)}))["v"].values
        values = values.reshape(stored.shape)
    if values.dtype.kind != "f":
        values = values.astype(np.float64)
    if fills:
        marks = np.concatenate(fills).astype(stored.dtype if stored.dtype.kind == "f" else float)
        values = np.where(np.isin(stored, marks), np.nan, values)
    return values, {key: value for key, value in attrs.items() if key not in _PACKING}


def check_values(values: np.ndarray, attrs: Mapping[Any, Any]) -> None:
    """Raise if there are no values, or infinities or undeclared fill values among them."""
    low = np.fmin.reduce(values, axis=None, initial=np.nan)
    high = np.fmax.reduce(values, axis=None, initial=np.nan)
    if np.isnan(low):
        raise ValueError("The fields hold no data: every value is missing. Check the selection.")
    if np.isinf(low) or np.isinf(high):
        raise ValueError(
            f"The fields hold {np.isinf(values).sum():,} infinite values. Mark missing values "
            "with NaN: fields.where(np.isfinite(fields))."
        )
    valid = np.ravel(attrs.get("valid_range", [np.inf, -np.inf]))
    for extreme in (low, high):
        vouched_for = valid.dtype.kind in "fiu" and valid[0] <= extreme <= valid[-1]
        if not vouched_for and _is_fill(values, extreme):
            raise ValueError(
                f"The value {extreme:g} occurs {(values == extreme).sum():,} times, far from the "
                "rest: it looks like an undeclared fill value. Replace it with NaN, or declare it "
                f"with missing={extreme!s} in open_fields or as_fields. If it is real, set the "
                "attribute valid_range to include it."
            )


def _is_fill(values: np.ndarray, extreme: np.floating) -> bool:
    """Whether the least or greatest value stands apart as a code for "missing" does.

    The gap to the other values is measured against their own spread, so honest data pass in any
    unit and from any origin. A customary code needs a smaller gap than another number does.
    """
    usual = float(extreme) in _USUAL_FILLS
    repeated = np.count_nonzero(values == extreme) > 1
    if not (usual or repeated or abs(float(extreme)) > 1e15):
        return False
    others = values[(values != extreme) & ~np.isnan(values)]
    if usual:
        others = others[~np.isin(others, _USUAL_FILLS)]
    if others.size == 0 or (low := float(others.min())) == (high := float(others.max())):
        return usual and abs(float(extreme)) >= 1e20
    gap = max(low - float(extreme), float(extreme) - high)
    if not usual:
        return others.size >= 20 and gap > (100 if repeated else 1e9) * (high - low)
    if extreme > 0 and not repeated:  # Skewed data have lone large values.
        return gap > 10 * (high - low)
    edge = low if extreme < low else high
    return gap > 2 * abs(float(np.median(np.unique(others))) - edge)
