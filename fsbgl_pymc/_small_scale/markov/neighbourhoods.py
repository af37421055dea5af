"""The order of a Markov field's sites and the neighbours of each, for one variable or several.

With several, the places take their maximin order, and each has its variables in turn. A site's
neighbours are half of its own variable, and the other variables share the rest evenly. So a
variable with few sites is not crowded out by one with many.
"""

import numpy as np

from ..._geometry import Geometry
from ..._types import Floats, Ints
from .ordering import earlier_neighbours, maximin

_LAST = 2**62
_MOST_NEIGHBOURS = 60


def usual_count(count: int, variables: int) -> int:
    """The neighbours that serve so many variables, where `count` serve one."""
    return max(count, min(count * (variables + 2) // 3, _MOST_NEIGHBOURS))


def site_ranks(geometry: Geometry, lifted: Floats, fixed: int = 0) -> Ints:
    """As `maximin`, for lifted sites."""
    xyz = np.ascontiguousarray(lifted[:, :3])
    if geometry.variables == 1 or fixed == len(xyz):
        return maximin(xyz, fixed)
    _, first, place = np.unique(xyz[fixed:], axis=0, return_index=True, return_inverse=True)
    of_places = maximin(np.vstack([xyz[:fixed], xyz[fixed + first]]), fixed)
    return np.argsort(np.lexsort((lifted[fixed:, -1], of_places[place.ravel()])))


def earlier_sites(
    geometry: Geometry, lifted: Floats, rank: Ints, count: int, first: int = 0
) -> Ints:
    """As `earlier_neighbours`, for lifted sites."""
    if geometry.variables == 1:
        return earlier_neighbours(np.ascontiguousarray(lifted[:, :3]), rank, count, first)
    return _by_variable(geometry, lifted, rank, lifted[first:], rank[first:], count)


def nearest_sites(geometry: Geometry, lifted: Floats, targets: Floats, count: int) -> Ints:
    """The neighbours of lifted targets among the sites of several variables."""
    rank, later = np.zeros(len(lifted), np.int64), np.ones(len(targets), np.int64)
    return _by_variable(geometry, lifted, rank, targets, later, count)


def _by_variable(
    geometry: Geometry, sites: Floats, rank: Ints, asking: Floats, before: Ints, count: int
) -> Ints:
    """For each asking site, those whose rank lies `before` its own. The nearest come first."""
    others, found = geometry.variables - 1, np.full((len(asking), count), -1, np.int32)
    members = [np.flatnonzero(sites[:, -1] == k) for k in range(geometry.variables)]
    for own in range(geometry.variables):
        rows, lists, turns = np.flatnonzero(asking[:, -1] == own), [], []
        for variable, candidates in enumerate(members):
            width = count if variable == own else min(count, 2 * -(-count // others))
            xyz = np.vstack([sites[candidates, :3], asking[rows, :3]])
            ranks = np.append(rank[candidates], np.full(len(rows), _LAST))
            near = earlier_neighbours(xyz, ranks, width, len(candidates), before[rows])
            lists.append(np.append(candidates, -1)[near])
            turns.append((np.arange(width) + 1) / others if variable == own else np.arange(width))
        listed = np.hstack(lists)[:, np.argsort(np.concatenate(turns), kind="stable")]
        padding_last = np.argsort(listed < 0, axis=1, kind="stable")[:, :count]
        found[rows] = np.take_along_axis(listed, padding_last, axis=1)
    return found
