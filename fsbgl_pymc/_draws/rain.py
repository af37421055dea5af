"""Whether fields are rain, what makes a wet day of them, and how they add up."""

import re
from dataclasses import dataclass

import numpy as np

from .._data import Fields
from .._data.units import factor, stated
from .._types import Bools, Floats, warn
from .periods import Axis

WET_DAY_MM = 1.0
"""The threshold of the ETCCDI's climate indices."""
_MANY_ZEROS = 0.05
_NAMES = re.compile(r"precip|(?<![a-z])(rain(fall)?|pr|prcp|prate|ppt|tp|rr)(?![a-z])")
_GAUGE_UNITS = re.compile(r"(?i)^(mm|millimet|in(ch(es)?)?\b|kg)")
"""Metres alone do not tell rain from waves, nor metres a second from wind."""


@dataclass(frozen=True)
class Rain:
    wet: float | None
    """The least value of a wet day, in the fields' units. None if a step is longer than a day."""
    mm_a_day: float | None
    """What a value of 1 is, if the fields are rates. Otherwise each is its step's amount."""
    total_units: str

    def is_wet(self, daily: Floats) -> Bools:
        assert self.wet is not None
        return (daily > 0) & (daily >= self.wet * (1 - 1e-6))  # as float32 may have rounded it

    def totals(self, means: Floats, days: Floats | float, step: float) -> Floats:
        """Over periods of so many days, from the means of their steps."""
        return means * days * (self.mm_a_day or 1 / step)


def rain_of(truth: Fields, units: str | None, axis: Axis, wet: float | bool | None) -> Rain | None:
    """None unless `wet` is a threshold, or the name, units and zeros of the truth suggest rain."""
    if wet is False:
        return None
    rate = _millimetres(units, ("mm/day", "kg m-2 day-1"))
    amount = _millimetres(units, ("mm", "kg m-2"))
    scale = rate or amount
    if wet is None and not _looks_like_rain(truth, units, scale is not None):
        return None
    total_units = "mm" if rate else (units or "") if amount else ""
    if axis.dates is not None and axis.step > 1.01:
        if wet is not None and wet is not True:
            raise ValueError(
                f"`wet` is the threshold of a wet day, and a step here lasts {axis.step:.3g} days. "
                "Leave it out, or pass wet=True to say that the fields are rain."
            )
        return Rain(None, rate, total_units)
    if wet is not None and wet is not True:
        return Rain(float(wet), rate, total_units)
    if scale is None:
        warn(
            f"The fields look like rain, but their units ({units or 'none'}) do not say how much "
            f"{WET_DAY_MM:g} mm is, so any value above 0 counts as wet. Set their `units` "
            "attribute, or pass a threshold as `wet`, or wet=False if they are not rain."
        )
    return Rain(WET_DAY_MM / scale if scale else 0.0, rate, total_units)


def _millimetres(units: str | None, spellings: tuple[str, str]) -> float | None:
    """A kilogram of water on a square metre is a millimetre deep."""
    if units is None:
        return None
    units = re.sub(r"(?i)^kg\b", "kg", units)
    return factor(units, spellings[0]) or factor(units, spellings[1])


def _looks_like_rain(truth: Fields, units: str | None, is_water: bool) -> bool:
    values = truth.values[~np.isnan(truth.values)]
    if values.min() < -1e-3 * values.max():  # Anomalies. Packing leaves smaller negative values.
        return False
    names = (truth.name, truth.attrs.get("standard_name"), truth.attrs.get("long_name"))
    if _NAMES.search(" ".join(stated(name) or "" for name in names).lower()):
        return True
    suitable = units is None or (is_water and _GAUGE_UNITS.match(units) is not None)
    return suitable and bool(np.mean(values == 0) >= _MANY_ZEROS)
