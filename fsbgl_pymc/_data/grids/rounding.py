"""Recover the coordinates that were meant from their float32 roundings."""

import math
from fractions import Fraction

import numpy as np

from ..._types import Floats


def widen(values: np.ndarray, periodic: bool = False) -> Floats:
    """Coordinates as float64. `periodic` says that they are longitudes, in degrees.

    Float32 values on an evenly spaced axis, which may have holes, get its exact spacing. Others
    go through their shortest decimal form, so that float32(0.1) becomes 0.1.
    """
    if values.dtype.kind != "f" or values.dtype.itemsize != 4:
        return values.astype(np.float64)
    finite = np.isfinite(values)
    distinct, position = np.unique(values[finite].astype(np.float32), return_inverse=True)
    wide = values.astype(np.float64)
    wide[finite] = _widen_axis(distinct, periodic)[position]
    return wide


def _widen_axis(axis: np.ndarray, periodic: bool) -> Floats:
    decimals = axis.astype("S24").astype(np.float64)
    if len(axis) < 3:
        return decimals
    tolerance = 2 * float(np.spacing(np.abs(axis).max()))
    shifts: list[np.ndarray] = [np.zeros(len(axis))]
    if periodic:  # A region across the seam is evenly spaced once its halves are joined.
        shifts.append(360.0 * (np.arange(len(axis)) <= np.argmax(np.diff(decimals))))
    for shift in shifts:
        order = np.argsort(decimals + shift)
        even = _snap((decimals + shift)[order], tolerance, periodic)
        if even is not None:
            snapped = even[np.argsort(order)] - shift
            return np.where(np.abs(snapped - decimals) < 1e-6 * tolerance, decimals, snapped)
    return decimals


def _snap(axis: Floats, tolerance: float, periodic: bool) -> Floats | None:
    """The simplest evenly spaced axis within `tolerance` of a sorted one, if there is any."""
    gaps = np.diff(axis)
    rough = np.quantile(gaps, 0.5, method="lower")
    if rough < 4 * tolerance:
        return None
    ticks = np.concatenate([[0], np.cumsum(np.rint(gaps / rough))])
    step, slack = (axis[-1] - axis[0]) / ticks[-1], tolerance / ticks[-1]
    if np.abs(axis[0] + step * ticks - axis).max() < 1e-6 * tolerance:
        return axis
    steps = [float(_simplest(step - slack, step + slack)), step]
    if periodic and ticks[-1] + 1 >= (around := round(360 / step)) > 0:
        steps.insert(0, 360 / around)
    for step in steps:
        origins = axis - step * ticks
        low, high = origins.max() - tolerance, origins.min() + tolerance
        if low <= high:
            return step * (float(_simplest(low / step, high / step)) + ticks)
    return None


def _simplest(low: float | Fraction, high: float | Fraction) -> Fraction:
    """The fraction with the least denominator in [low, high], by continued fractions."""
    if math.ceil(low) <= high:
        return Fraction(math.ceil(low))
    whole = math.floor(low)
    return whole + 1 / _simplest(1 / (Fraction(high) - whole), 1 / (Fraction(low) - whole))
