"""Notice fields that are directions, which a model of numbers on a line cannot average."""

import re

import numpy as np

from .fields import Fields
from .grids.names import words

_NAME = re.compile(r"direction|dir|wdir|wd|winddir(ection)?|mwd|drct|bearing|azimuth|aspect")
_TURNS = (2 * np.pi, 36.0, 360.0)
"""In radians, in the tens of degrees of weather reports, and in degrees."""
_MOST_FIELDS, _MOST_PLACES, _FEWEST_JUMPS = 50, 2000, 10


def direction_notes(fields: Fields, what: str = "The fields") -> list[str]:
    """A warning if the values wrap round a circle, by their name or by how neighbours differ."""
    low, high = np.nanmin(fields.values), np.nanmax(fields.values)
    turn = next((x for x in _TURNS if high - low <= 1.001 * x), np.nan)
    in_circle = (low >= 0 and high <= 1.001 * turn) or max(-low, high) <= 0.501 * turn
    if not in_circle or high - low <= turn / 2:
        return []
    names = (fields.name, fields.attrs.get("standard_name"), fields.attrs.get("long_name"))
    unit = str(fields.attrs.get("units", "deg")).lower()
    named = any(_NAME.fullmatch(word) for name in names for word in words(name))
    named &= unit.startswith(("deg", "rad", "°"))
    if not named and not _jumps_by_a_turn(fields, turn):
        return []
    return [
        f"{what} seem to be directions, which wrap round a circle. The model takes them for plain "
        "numbers, so angles either side of north average to south. Map the two components instead, "
        "such as the wind's u and v or the sine and cosine, and take the direction from those."
    ]


def _jumps_by_a_turn(fields: Fields, turn: float) -> bool:
    """Whether neighbours differ by nearly a whole turn far more often than by half of one."""
    places, values = fields.places, fields.values[:: len(fields.values) // _MOST_FIELDS + 1]
    some = np.arange(0, len(places), len(places) // _MOST_PLACES + 1)
    nearest = places.geometry.neighbours(places.points, places.points[some], 2)[1][:, -1]
    jumps = np.abs(values[:, some] - values[:, nearest]) / turn
    whole, half = int((jumps > 0.8).sum()), int((np.abs(jumps - 0.5) < 0.1).sum())
    return whole >= max(_FEWEST_JUMPS, 4 * half) and bool((jumps > 0.97).any())
