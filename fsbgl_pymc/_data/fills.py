"""Find codes for "missing" that nothing declares, by how they stand apart from the data."""

import numpy as np

from .._types import warn
from .packing import Attributes, Packing, declared

_NINES = (99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999)
_HUGE = (9.969209968386869e36, 9.96921e36, 9.97e36, 1e20, 1e30, 1e35, 1e36, 9.99e8, 9e33, 1e34)
_MAGNITUDES = np.array([*_NINES, *_HUGE, 8888, 32766, 32767, 32768, 65535, 2**31 - 1, 2**31])
_USUAL_FILLS = np.concatenate([_MAGNITUDES, -_MAGNITUDES, [-99]])
_USUAL_FILLS = np.union1d(_USUAL_FILLS, _USUAL_FILLS.astype(np.float32))
_VOID = 1e30
"""No covariate is this large. Rasters often mark their voids with the least float."""


def is_customary(number: float) -> bool:
    """Whether the number is one that data sets often use for a missing value."""
    return number in _USUAL_FILLS


def check_values(
    values: np.ndarray, attrs: Attributes, encoding: Attributes | None, what: str
) -> None:
    """Raise if decoded values are all missing, or hold infinities or undeclared fill values."""
    low, high = extremes(values)
    if np.isnan(low):
        raise ValueError(
            f"There are no data in {what}: every value is missing. Check the selection."
        )
    require_finite(values, what)
    packing = Packing.of(values, {}, encoding or {})
    for extreme in (low, high):
        stored = packing.pack(float(extreme))
        coded = packing.packed and is_customary(stored)
        if not _vouched_for(extreme, attrs) and is_fill(values, extreme, coded):
            raise ValueError(
                f"The value {extreme:g} occurs {(values == extreme).sum():,} times in {what}, far "
                "from the rest: it looks like an undeclared fill value. Make it NaN, or declare it "
                f"with missing={int(stored) if coded else extreme!s} in open_fields or as_fields. "
                "If it is real, set the attribute valid_range to include it."
            )


def require_finite(values: np.ndarray, what: str) -> None:
    if len(found := values[np.isinf(values)]):
        raise ValueError(
            f"There are {len(found):,} infinite values in {what}. If they mark gaps, make them "
            f"NaN, or declare them with missing='{found[0]}' in open_fields or as_fields."
        )


def without_codes(covariate: np.ndarray, attrs: Attributes, what: str) -> np.ndarray:
    """A covariate with NaN, and a warning, in place of customary codes such as -999.9.

    Heights and distances spread so widely that a code may lie close to them, so a smaller gap
    counts here than in `is_fill`.
    """
    finite = covariate[np.isfinite(covariate)]
    voids = [x for x in extremes(finite) if abs(x) > _VOID or (x < 0 and is_fill(finite, x))]
    customary = np.isin(covariate, _USUAL_FILLS) | np.isin(covariate, voids)
    if not customary.any():
        return covariate
    low, high = extremes(covariate[~customary])
    if np.isnan(low):
        apart = (covariate <= -999) | (covariate >= 9999)
    else:
        below, above = low - covariate, covariate - high
        apart = below > np.where(covariate <= -999, 0.05, 1) * (high - low)
        apart |= (above > 0.5 * (high - low)) & (covariate >= 9999)
    codes = [c for c in np.unique(covariate[customary & apart]) if not _vouched_for(c, attrs)]
    if not codes:
        return covariate
    coded = np.isin(covariate, codes)
    warn(
        f"In {what}, {codes[0]:g} looks like an undeclared fill value, so {coded.sum():,} places "
        "count as missing. If it is real, set the attribute valid_range to include it."
    )
    return np.where(coded, np.nan, covariate)


def extremes(values: np.ndarray) -> tuple[np.floating, np.floating]:
    """The least and the greatest value, which are NaN only if every value is."""
    return (
        np.fmin.reduce(values, axis=None, initial=np.nan),
        np.fmax.reduce(values, axis=None, initial=np.nan),
    )


def _vouched_for(value: np.floating, attrs: Attributes) -> bool:
    valid = declared(attrs.get("valid_range"))
    return bool(valid.size and valid[0] <= value <= valid[-1])


def is_fill(values: np.ndarray, extreme: np.floating, coded: bool = False) -> bool:
    """Whether the least or greatest value stands apart as a code for "missing" does.

    The gap to the other values is measured against their own spread, so honest data pass in any
    unit and from any origin. A customary code needs a smaller gap than another number does.
    `coded` says that the value was stored as such a code.
    """
    usual = coded or is_customary(float(extreme))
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
