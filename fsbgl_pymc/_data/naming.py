"""A place or a field as a message names it: by the user's own labels."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .fields import Fields
from .outliers import OddValue
from .places import Places, Replicates

_MOST_NAMED = 5


def name_place(places: Places, point: int) -> str:
    """Such as "station='Bern' (lon 7.464, lat 46.99)". A grid's cell has only its coordinates."""
    axes = ("lon", "lat") if places.geometry.sphere else ("x", "y")
    where = ", ".join(f"{a} {x:.7g}" for a, x in zip(axes, places.points[point, :2], strict=True))
    if len(places.dims) > 1:
        return f"({where})"
    (dim,), position = places.dims, int(places.cell_of_point[point])
    along = {key: coord for key, coord in places.coords.items() if coord.dims == (dim,)}
    names = [key for key, coord in along.items() if "cf_role" in coord.attrs]
    names += [dim] if dim in along else [k for k, c in along.items() if c.dtype.kind in "OSU"]
    if not names:
        return f"{dim} {position} ({where})"
    return f"{names[0]}={in_words(along[names[0]].values[position])} ({where})"


def name_field(replicates: Replicates, row: int) -> str:
    """Such as "time=2020-01-03, member 4": a label follows "=", and a position follows a space."""
    parts = []
    for dim, position in zip(replicates.dims, np.unravel_index(row, replicates.shape), strict=True):
        keys = [key for key in replicates.stacked.get(dim, [dim]) if key in replicates.coords]
        labels = [f"{key}={in_words(replicates.coords[key].values[position])}" for key in keys]
        parts += labels or [f"{dim} {position}"]
    return ", ".join(parts) or "the field"


def name_value(fields: Fields, odd: OddValue) -> str:
    where, when = name_place(fields.places, odd.point), name_field(fields.replicates, odd.row)
    value = fields.values[odd.row, odd.point]
    return f"{value:.6g} at {where} in {when} is {odd.size:.0f} sd from what its neighbours imply"


def in_words(label: object) -> str:
    if isinstance(label, np.datetime64):
        label = pd.Timestamp(label)
    elif isinstance(label, np.timedelta64):
        label = pd.Timedelta(label)
    elif isinstance(label, bytes):
        label = label.decode(errors="replace")
    if isinstance(label, str):
        return repr(str(label))
    if isinstance(label, float | np.floating):
        return f"{label:.7g}"
    return str(label).removesuffix(" 00:00:00")


def some_of(names: Sequence[str], total: int | None = None) -> str:
    """The first few names, and how many of `total` are left out."""
    shown = names[:_MOST_NAMED]
    left = (len(names) if total is None else total) - len(shown)
    return "; ".join(shown) + (f"; and {left:,} more" if left else "")
