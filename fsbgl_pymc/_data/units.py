"""Compare units as CF files spell them. pint is imported only when two spellings differ."""

import math
import re
from functools import cache
from typing import TYPE_CHECKING

from .._types import warn

if TYPE_CHECKING:
    from pint import Quantity, UnitRegistry

_UNSTATED = ("", "-", "none", "unknown", "n/a", "na", "nan")
_DEFINITIONS = (
    *("gpm = meter", "nmile = nautical_mile", "fraction = 1"),
    *("ppmv = 1e-6", "ppb = 1e-9", "ppbv = 1e-9", "pptv = 1e-12"),
)
_DEGREES = r"(?:deg(?:rees?|s)?\.?[_ ]?|[°º] ?)"
_REWRITES = (
    # From UDUNITS and common use to pint. A lone C is never a coulomb here, nor an F a farad.
    (rf"(?i)(?<![a-z]){_DEGREES}?(?:celsius|centigrade)|(?<![a-z]){_DEGREES}c\b|^c$|℃", "degC"),
    (rf"(?i)(?<![a-z]){_DEGREES}?fahrenheit|(?<![a-z]){_DEGREES}f\b|^f$|℉", "degF"),
    (rf"(?i)(?<![a-z]){_DEGREES}?kelvins?|(?<![a-z]){_DEGREES}k\b|^k$", "K"),
    (rf"(?i)^{_DEGREES}(?:north|east|true|n|e|t)$", "degree"),
    (r"(?i)^(?:unitless|\(?0 ?- ?1\)?)$", "1"),
    (r"(?i)^(?:m ?a\.?s\.?l\.?|m(?:et(?:er|re)s?)? above (?:mean )?sea level)$", "m"),
    (r"(?i)^us[_ ]survey[_ ]f(?:oo|ee)t$", "survey_foot"),
    (r"\bmb\b", "mbar"),
    (r"\bkts?\b", "knot"),
    (r"(?<![A-Za-z])(k?)cal(?:ories?)?\b", r"\1cal_it"),
    (r"\b(?:barrels?|bbl)\b", "oil_barrel"),
    (r"%", " percent "),
    (r"(?<=\d)\.(?=[eE][-+]?\d)", ""),  # 1.e-6
    (r"(?:(?<![\w.^*+-])10|\))(?=[-+]\d)|\)(?=\d)", r"\g<0>**"),  # 10-3, (m/s)2
    (r"(?<=[A-Za-z])-(?=[A-Za-z])", " "),  # N-m
    (r"(?<=\w)(?<!per) (?=\()", " * "),  # mm (3 h)-1
    (r"(?<=[A-Za-z\d])\.(?=[A-Za-z])", " "),  # m.s-1
    (r"(?<![\d.])([A-Za-z]+)([-+]?\d)\b", r"\1**\2"),  # m2 s-1
)
_TOWER = re.compile(r"(\*\*|\^)[-+( ]*\d+[) ]*(\*\*|\^)|(\*\*|\^)[-+( ]*\d{3}")
_UNCLEAR = re.compile(r"(?<![\d.])[A-Za-z)]\.\d|[\d)] *[-+] *\d|\b(ppt|oz|gal|mil|ph|nt|ua)\b")
"""pint would do a sum, or take a symbol for another unit than UDUNITS does."""
_CALENDAR = re.compile(r"month|year")


def stated(units: object) -> str | None:
    """The text of a `units` attribute, or None if it says nothing."""
    text = units.decode(errors="replace") if isinstance(units, bytes) else str(units)
    text = " ".join(text.split())
    return None if text.lower() in _UNSTATED else text


def conversion(theirs: object, ours: object, what: str, difference: bool = False) -> float:
    """The factor that puts `what` in the model's units, with a warning unless it is 1.

    Raises if there is none. Units that either side leaves unstated are taken to agree.
    """
    source, target = stated(theirs), stated(ours)
    if source is None or target is None:
        return 1.0
    found = factor(source, target, difference)
    clash = f"The model was fitted in {target}, and {what} is in {source}"
    if found is None and factor(source, target, difference=True) is not None:
        raise ValueError(
            f"{clash}. These scales have different zeros, and the units do not tell a temperature "
            "from an anomaly. Convert it, and set its `units` attribute."
        )
    if found is None:
        raise ValueError(
            f"{clash}, and no exact conversion between these units is known. Convert it if it "
            f"needs that, and set its `units` attribute to {target!r}."
        )
    if found != 1:
        warn(f"{clash}. Its units were converted: 1 {source} is {found:.6g} {target}.")
    return found


@cache
def factor(source: str, target: str, difference: bool = False) -> float | None:
    """How many of `target` make one `source`, or None if no factor converts them exactly.

    A `difference`, such as an sd, is the same on scales whose zeros differ.
    """
    if source == target:
        return 1.0
    one, other = _parse(source), _parse(target)
    if one is None or other is None:
        return 1.0 if source.lower() == target.lower() else None
    (zero, step, root), (other_zero, other_step, other_root) = _linear(one), _linear(other)
    # Months and years vary in length, so a rate per month is no multiple of one per day.
    periods = [_CALENDAR.findall(str(quantity.units)) for quantity in (one, other)]
    if root != other_root or periods[0] != periods[1] or not step * other_step > 0:
        return None
    if not difference and not math.isclose(zero, other_zero, rel_tol=1e-9):
        return None
    return float(f"{step / other_step:.12g}")


def _linear(unit: "Quantity[float]") -> tuple[float, float, object]:
    """A unit's zero and step in root units, and those. A logarithmic unit has a step of NaN."""
    zero, one, two = (
        _registry().Quantity(count * float(unit.magnitude), unit.units).to_root_units()
        for count in range(3)
    )
    step = one.magnitude - zero.magnitude
    even = math.isclose(two.magnitude - one.magnitude, step, rel_tol=1e-9)
    return zero.magnitude, step if even else math.nan, one.units


def _parse(text: str) -> "Quantity[float] | None":
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text)
    if _TOWER.search(text) or _UNCLEAR.search(text):
        return None
    registry = _registry()
    # Names are the same in any case ("Meters"), and symbols are not ("Mm").
    for spelling in (text, re.sub(r"[A-Za-z]{4,}", lambda word: word[0].lower(), text)):
        for read in (lambda name: registry.Quantity(1.0, name), registry.Quantity):
            try:
                return read(spelling)
            except Exception:  # pint's parser raises errors of many unrelated types.
                continue
    return None


@cache
def _registry() -> "UnitRegistry":
    from pint import UnitRegistry

    registry: UnitRegistry = UnitRegistry(on_redefinition="ignore")
    for definition in _DEFINITIONS:
        registry.define(definition)
    return registry
