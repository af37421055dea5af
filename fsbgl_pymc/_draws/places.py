"""Find the truth's places, and its units, in the draws."""

import numpy as np

from .._data import Fields, Places
from .._data.matching import match_places
from .._data.units import factor, stated
from .._types import Ints, warn

_ROUNDING = 1e-6
"""Of coordinates that were stored as float32, as a share of their size."""


def shared_places(truth: Fields, drawn: Places) -> tuple[Ints, Ints]:
    """The truth's points that have data and draws, and the draws' flat cell for each."""
    ours, geometry = truth.places.points[:, :2], truth.places.geometry
    if geometry.sphere != drawn.geometry.sphere and not (truth.places.crs or drawn.crs):
        raise ValueError(
            f"`truth` lies on the {geometry.name}, and `draws` on the {drawn.geometry.name}. Give "
            "both the same coordinates, or draw with `truth` as the places: fit.simulate(truth)."
        )
    drawn = match_places(truth.places, drawn, "`draws`")
    observed = np.flatnonzero(~np.isnan(truth.values).all(axis=0))
    if np.array_equal(ours, drawn.points[:, :2]):
        return observed, drawn.cell_of_point[observed]
    distances, index = geometry.neighbours(drawn.points, ours[observed], 1)
    apart, nearest = distances[:, 0], index[:, 0]
    reach = _ROUNDING * (geometry.radius or np.abs(ours).max())
    if len(drawn) > 1:
        spacing = np.median(geometry.neighbours(drawn.points, drawn.points[nearest], 2)[0][:, 1])
        reach = min(reach, spacing / 4) if spacing else reach
    if not (same := apart <= reach).any():
        raise ValueError(
            f"`draws` and `truth` have no place in common: the closest are {apart.min():.3g} "
            f"{geometry.unit} apart. Draw at the places of the truth, as in fit.simulate(truth)."
        )
    if not same.all():
        warn(
            f"{np.sum(~same):,} of the {len(same):,} places of `truth` have no draws, and are "
            "left out."
        )
    return observed[same], drawn.cell_of_point[nearest[same]]


def shared_units(observed: object, drawn: object) -> tuple[str | None, float]:
    """The units of the comparison, and the factor that puts the draws in them."""
    ours, theirs = stated(observed), stated(drawn)
    if ours is None or theirs is None:
        return ours or theirs, 1.0
    if (found := factor(theirs, ours)) is None:
        raise ValueError(
            f"`draws` is in {theirs} and `truth` in {ours}, and no factor converts these units. "
            "Convert one of them, and set its `units` attribute."
        )
    if found != 1:
        warn(f"`draws` was converted to the units of `truth`: 1 {theirs} is {found:.6g} {ours}.")
    return ours, found
