"""The numbers of a sparse Cholesky factor, supernode by supernode, in the layout of `supernodal`.

Each supernode takes its columns of A, subtracts a matrix product for each earlier supernode that
has rows among those columns, and is factored. It writes only to itself, so that threads can work
on separate branches of the tree.
"""

from typing import NamedTuple

import numpy as np

from ..._jit import jit
from ..._threads import single_blas_thread
from ..._types import Floats, Ints, NotPositiveDefinite
from .branches import Branches
from .compiled_blas import invert_factor, product, triangular_product
from .supernodal import SupernodalCholesky
from .symbolic import Reordered, Supernodes, blocks


class Updates(NamedTuple):
    """Supernode s is changed by sources[k], for k from starts[s] to starts[s + 1] - 1."""

    starts: Ints
    sources: Ints
    skipped: Ints
    shared: Ints
    """After the `skipped` rows of the source, so many are columns of s."""


def plan_updates(nodes: Supernodes) -> Updates:
    count = len(nodes.parent)
    targets = np.repeat(np.arange(count), np.diff(nodes.first))[nodes.rows]
    sources = np.repeat(np.arange(count), np.diff(nodes.row_start))
    edges = np.flatnonzero(np.diff(sources * count + targets, prepend=-1, append=-1))
    order = np.argsort(targets[edges[:-1]], kind="stable")
    begins, ends = edges[:-1][order], edges[1:][order]
    starts = np.searchsorted(targets[begins], np.arange(count + 1))
    sources = sources[begins]
    return Updates(starts, sources, begins - nodes.row_start[sources], ends - begins)


@single_blas_thread()
def factorise(
    pattern: Reordered, nodes: Supernodes, branches: Branches, updates: Updates, entries: Floats
) -> SupernodalCholesky:
    if entries.shape != pattern.source.shape:
        raise ValueError(f"Expected entries of shape {pattern.source.shape}: {entries.shape}.")
    if not np.isfinite(entries).all():
        raise NotPositiveDefinite("The covariance matrix has entries that are not finite.")
    entries = np.ascontiguousarray(entries, np.float64)
    values, logs = np.empty(nodes.value_start[-1]), np.empty(len(pattern.order))

    def factor(chosen: Ints) -> None:
        if not _factor(chosen, pattern, nodes, updates, entries, values, logs):
            raise NotPositiveDefinite("The covariance matrix is not positive definite.")

    branches.walk(factor, upward=True)
    return SupernodalCholesky(pattern, nodes, branches, values, float(logs.sum()))


@jit()
def _factor(
    chosen: Ints,
    pattern: Reordered,
    nodes: Supernodes,
    updates: Updates,
    entries: Floats,
    values: Floats,
    logs: Floats,
) -> bool:
    """Factor the chosen supernodes, if they can be, and put their shares of log|A| in `logs`."""
    place = np.empty(len(logs), np.uint32)
    for s in chosen:
        rows, t, b = blocks(nodes, values, s)
        first, (width, height) = nodes.first[s], b.shape
        front = np.zeros((width, width + height))  # The supernode's columns, as rows.
        for j in range(width):
            place[first + j] = j
            for e in range(pattern.indptr[first + j], pattern.indptr[first + j + 1]):
                front[j, nodes.in_front[e]] = entries[pattern.source[e]]
        for k in range(height):
            place[rows[k]] = width + k
        for u in range(updates.starts[s], updates.starts[s + 1]):
            their_rows, _, below = blocks(nodes, values, updates.sources[u])
            skip = updates.skipped[u]
            _subtract(below[:, skip:], their_rows[skip:], updates.shared[u], place, front)
        for j in range(width):
            for k in range(width):
                t[j, k] = front[k, j] if k <= j else 0.0
            for k in range(height):
                b[j, k] = front[j, np.uint64(width + k)]
        if not invert_factor(t):
            return False
        for j in range(width):
            if not 0 < t[j, j] < np.inf:  # Some LAPACKs let through a NaN that came of overflow.
                return False
            logs[first + j] = -2 * np.log(t[j, j])
        triangular_product(1.0, t, False, b)
    return True


@jit()
def _subtract(below: Floats, rows: Ints, shared: int, place: Ints, front: Floats) -> None:
    """Take below[:, :shared]' below from the front, at the places of the rows."""
    if len(rows) == front.shape[1]:
        product(-1.0, below[:, :shared], True, below, False, 1.0, front)
        return
    change, places = np.empty((shared, len(rows))), np.empty(len(rows), np.uint32)
    product(1.0, below[:, :shared], True, below, False, 0.0, change)
    for k in range(len(rows)):
        places[k] = place[rows[k]]
    for j in range(shared):
        column = places[j]
        for k in range(j, len(rows)):
            front[column, places[np.uint64(k)]] -= change[j, np.uint64(k)]
