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
from .compiled_blas import invert_factor, product, triangular_product
from .supernodal import SupernodalCholesky
from .symbolic import Reordered, Supernodes


class Updates(NamedTuple):
    """Supernode s is changed by sources[k], for k from starts[s] to starts[s + 1] - 1."""

    starts: Ints
    sources: Ints
    begins: Ints
    """The source's rows[begins[k] : ends[k]] are columns of s."""
    ends: Ints


def plan_updates(nodes: Supernodes) -> Updates:
    count = len(nodes.parent)
    targets = np.repeat(np.arange(count), np.diff(nodes.first))[nodes.rows]
    sources = np.repeat(np.arange(count), np.diff(nodes.row_start))
    edges = np.flatnonzero(np.diff(sources * count + targets, prepend=-1, append=-1))
    order = np.argsort(targets[edges[:-1]], kind="stable")
    begins, ends = edges[:-1][order], edges[1:][order]
    starts = np.searchsorted(targets[begins], np.arange(count + 1))
    return Updates(starts, sources[begins], begins, ends)


@single_blas_thread()
def factorise(
    pattern: Reordered, nodes: Supernodes, updates: Updates, entries: Floats
) -> SupernodalCholesky:
    if entries.shape != pattern.source.shape:
        raise ValueError(f"Expected entries of shape {pattern.source.shape}: {entries.shape}.")
    if not np.isfinite(entries).all():
        raise NotPositiveDefinite("The covariance matrix has entries that are not finite.")
    values = np.zeros(nodes.value_start[-1])
    entries = np.ascontiguousarray(entries, np.float64)
    logdet = _factor(np.arange(len(nodes.parent)), pattern, nodes, updates, entries, values)
    if not np.isfinite(logdet):
        raise NotPositiveDefinite("The covariance matrix is not positive definite.")
    return SupernodalCholesky(pattern, nodes, values, logdet)


@jit(error_model="numpy")
def _factor(
    chosen: Ints,
    pattern: Reordered,
    nodes: Supernodes,
    updates: Updates,
    entries: Floats,
    values: Floats,
) -> float:
    """Factor the chosen supernodes. Return their share of log|A|, or NaN if there is no factor."""
    first, rows, row_start, value_start = (
        nodes.first,
        nodes.rows,
        nodes.row_start,
        nodes.value_start,
    )
    place = np.empty(first[-1], np.uint32)
    logdet = 0.0
    for s in chosen:
        width, height = first[s + 1] - first[s], row_start[s + 1] - row_start[s]
        front = np.zeros((width, width + height))  # The supernode's columns, as rows.
        scratch, places = np.empty(front.size), np.empty(width + height, np.uint32)
        for k in range(width):
            place[first[s] + k] = k
            for e in range(pattern.indptr[first[s] + k], pattern.indptr[first[s] + k + 1]):
                front[k, nodes.in_front[e]] = entries[pattern.source[e]]
        for k in range(height):
            place[rows[row_start[s] + k]] = width + k
        for u in range(updates.starts[s], updates.starts[s + 1]):
            d, begin = updates.sources[u], updates.begins[u]
            depth, shared = first[d + 1] - first[d], updates.ends[u] - begin
            below = values[value_start[d] + depth * depth : value_start[d + 1]].reshape(depth, -1)
            below = below[:, begin - row_start[d] :]
            length = below.shape[1]
            change = scratch[: shared * length].reshape(shared, length)
            product(below[:, :shared], below, change)
            for k in range(length):
                places[k] = place[rows[begin + k]]
            for j in range(shared):
                column = places[j]
                for k in range(j, length):
                    front[column, places[np.uint64(k)]] -= change[j, np.uint64(k)]
        own = values[value_start[s] : value_start[s + 1]]
        t, b = (
            own[: width * width].reshape(width, width),
            own[width * width :].reshape(width, height),
        )
        for j in range(width):
            for k in range(j, width):
                t[k, j] = front[j, k]
            for k in range(height):
                b[j, k] = front[j, width + k]
        if not invert_factor(t):
            return np.nan
        for j in range(width):
            logdet -= 2 * np.log(t[j, j])
        if height:
            triangular_product(t, b)
    return logdet
