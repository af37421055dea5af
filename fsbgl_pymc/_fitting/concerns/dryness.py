"""Concerns about rain and fields like it: what counts as dry, and a power that ran to its limit."""

from collections.abc import Iterator

import numpy as np

from ..._data import Fields
from ..._data.naming import name_place, some_of
from ..._maps.transform import GREATEST_POWER, LEAST_POWER, Link, Transform

_NEIGHBOURS, _FEWEST_WET, _LEAST_WET_SHARE = 5, 10, 0.1
_AT_LIMIT = 1.05
"""The search stops within 1% of a limit that it runs to."""


def warnings(fields: Fields, transform: Transform | None, link: Link | None) -> Iterator[str]:
    """`fields` are in their own units, and `link` is what the fit made of `transform`."""
    if transform is not None and link is not None:
        if link.dry and transform.dry is None:
            tiny = np.count_nonzero((np.abs(fields.values) <= link.dry) & (fields.values != 0))
            yield (
                f"{tiny / np.count_nonzero(~np.isnan(fields.values)):.0%} of the values are tiny "
                f"but not 0, as rounding or a model's drizzle leaves them. All up to {link.dry:g} "
                "count as dry. To set that threshold, fit with "
                f"transform=fs.Transform(power={transform.power!r}, lower=0, dry={link.dry:g})."
            )
        inside = _AT_LIMIT * LEAST_POWER < link.power < GREATEST_POWER / _AT_LIMIT
        if transform.power == "auto" and not inside:
            yield _power_at_limit(link)
    if len(dead := _always_zero(fields, link.dry if link else 0.0)):
        yield (
            "These stations always read zero, though their neighbours often do not: "
            f"{some_of([name_place(fields.places, point) for point in dead])}. A broken gauge, or "
            "gaps written as 0, dries the map around it. Drop them, unless they are right."
        )


def _power_at_limit(link: Link) -> str:
    remedy = "The values have a long lower tail. Fit their distance from an upper bound."
    if link.power < 1:
        remedy = (
            "Predicted means may then lie far beyond the data. If tiny values stand for 0, set the "
            "threshold `dry` in the transform. If no value is 0, fit with transform='log'."
        )
    return f"The transform's power ran to its limit, {link.power:.2g}. {remedy}"


def _always_zero(fields: Fields, dry: float) -> list[int]:
    places, values = fields.places, fields.values
    if places.index.ndim > 1 or np.nanmin(values) < -dry:
        return []
    wet, seen, found = values > dry, ~np.isnan(values), []
    active = np.flatnonzero(wet.any(axis=0))
    idle = np.flatnonzero(seen.any(axis=0) & ~wet.any(axis=0))
    near = places.geometry.neighbours(places.points[active], places.points[idle], _NEIGHBOURS)[1]
    for point, neighbours in zip(idle, active[near], strict=True):
        usual = np.median(wet[np.ix_(seen[:, point], neighbours)].sum(axis=0))
        if usual >= max(_FEWEST_WET, _LEAST_WET_SHARE * seen[:, point].sum()):
            found.append(int(point))
    return found
