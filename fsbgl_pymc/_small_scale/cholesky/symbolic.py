"""The structure of a sparse Cholesky factor, found from the pattern alone.

A supernode is a run of columns of the factor that share their rows below the run, so that its
numbers form dense blocks. Its front is its own columns followed by those rows. Its parent is
the supernode that owns the first of those rows, and the parent's front holds them all.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._jit import jit
from ..._types import Floats, Ints

_WIDEST = 128  # Wider supernodes are split: the work on a diagonal block grows with its cube.
_NARROW = 16  # Up to this width, a supernode may be mostly padding.
_PADDING = 0.1  # The share of zeros that a wider one may take on by merging with a child.


class Supernodes(NamedTuple):
    """The layout of a factor. Supernode s has the columns first[s] to first[s + 1] - 1."""

    first: Ints
    rows: Ints
    """rows[row_start[s] : row_start[s + 1]] are the rows below supernode s, ascending."""
    row_start: Ints
    value_start: Ints
    """Where the numbers of each supernode begin. The last element is their count."""
    parent: Ints
    """-1 for a root."""
    in_parent: Ints
    """The place of each of `rows` in the front of the parent."""
    in_front: Ints
    """The place of the row of each entry of the matrix in the front that owns its column."""


class Reordered(NamedTuple):
    """The pattern of A[order][:, order], whose entries are those of A taken at `source`."""

    order: Ints
    indptr: Ints
    indices: Ints
    source: Ints


def reorder(indptr: Ints, indices: Ints, order: Ints) -> Reordered:
    """Permute the rows and columns of a pattern, keeping the lower triangle."""
    rank = np.argsort(order).astype(np.int32)
    i, j = rank[indices], np.repeat(rank, np.diff(indptr))
    rows, columns = np.maximum(i, j), np.minimum(i, j)
    source, starts = _sort_entries(rows, columns, len(order))
    return Reordered(order, starts, rows[source], source)


def sort_columns(indptr: Ints, indices: Ints) -> None:
    """Make the rows of each column ascend, in place."""
    n = len(indptr) - 1
    columns = np.repeat(np.arange(n, dtype=np.int32), np.diff(indptr))
    indices[:] = indices[_sort_entries(indices, columns, n)[0]]


def find_supernodes(indptr: Ints, indices: Ints) -> Supernodes:
    """Lay out the factor of a pattern in blocks that suit matrix multiplication."""
    first, below = _eliminate(indptr, indices)
    starts: list[int] = []
    pieces: list[Ints] = []
    for begin, end, shared in _merge(first, below):
        count = -(-(end - begin) // _WIDEST)
        for start, stop in pairwise(begin + (end - begin) * k // count for k in range(count + 1)):
            starts.append(start)
            pieces.append(np.concatenate([np.arange(stop, end, dtype=np.int32), shared]))
    first = np.array([*starts, len(indptr) - 1])
    widths, heights = np.diff(first), np.array([len(piece) for piece in pieces])
    rows, row_start = np.concatenate(pieces), _starts(heights)
    owner = np.repeat(np.arange(len(widths)), widths)
    parent = np.array([owner[piece[0]] if len(piece) else -1 for piece in pieces])
    return Supernodes(
        first,
        rows,
        row_start,
        _starts(widths * (widths + heights)),
        parent,
        in_parent=_places(first, rows, row_start, parent, row_start, rows),
        in_front=_places(first, rows, row_start, np.arange(len(widths)), indptr[first], indices),
    )


def count_flops(nodes: Supernodes) -> float:
    """Operations in one factorisation: the sum of the squared lengths of the columns."""
    w, r = np.diff(nodes.first).astype(float), np.diff(nodes.row_start).astype(float)
    return float(np.sum(w * r**2 + r * w * (w + 1) + w * (w + 1) * (2 * w + 1) / 6))


@jit()
def blocks(nodes: Supernodes, values: Floats, s: int) -> tuple[Ints, Floats, Floats]:
    """One supernode's rows R, and its two blocks of `values`, as views."""
    rows = nodes.rows[nodes.row_start[s] : nodes.row_start[s + 1]]
    width = nodes.first[s + 1] - nodes.first[s]
    own = values[nodes.value_start[s] : nodes.value_start[s + 1]]
    square = width * width
    return rows, own[:square].reshape(width, width), own[square:].reshape(width, len(rows))


def _sort_entries(rows: Ints, columns: Ints, n: int) -> tuple[Ints, Ints]:
    """The order that sorts entries by column and then by row, and where each column starts."""
    by_row, _ = _bucket(np.arange(len(rows), dtype=np.int64), rows, n)
    return _bucket(by_row, columns, n)


@jit()
def _bucket(items: Ints, keys: Ints, n: int) -> tuple[Ints, Ints]:
    """All the items, in a stable order of keys[item], and where each of the n keys starts."""
    starts, out = np.zeros(n + 2, np.int64), np.empty(len(items), np.int64)
    for key in keys:
        starts[key + 2] += 1
    for key in range(n):
        starts[key + 2] += starts[key + 1]
    for item in items:
        out[starts[keys[item] + 1]] = item
        starts[keys[item] + 1] += 1
    return out, starts[:-1]


def _starts(lengths: Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


@jit()
def _eliminate(indptr: Ints, indices: Ints) -> tuple[Ints, list[Ints]]:
    """The supernodes that need no padding: where they start, and the rows below each.

    A column of the factor has the rows of the matrix's column, and the rows of every earlier
    column whose first row below the diagonal it is.
    """
    n = len(indptr) - 1
    first = np.zeros(n + 1, np.int64)
    below: list[Ints] = [np.empty(0, np.int32) for _ in range(0)]
    child, sibling = np.full(n, -1), np.full(n, -1)  # Linked lists of the nodes above a column.
    seen_by = np.full(n, -1)
    found = np.empty(n, np.int32)
    for j in range(n):
        sources = [indices[indptr[j] : indptr[j + 1]].copy()]
        s = child[j]
        while s >= 0:
            sources.append(below[s])
            s = sibling[s]
        last = len(below) - 1
        if last >= 0 and len(below[last]):
            if _all_seen(sources, seen_by, last):
                below[last] = below[last][1:]
                continue
            above = below[last][0]
            if above == j:
                sources.append(below[last])
            else:
                sibling[last], child[above] = child[above], last
        count = 0
        for source in sources:
            for i in source:
                if i > j and seen_by[i] != last + 1:
                    seen_by[i] = last + 1
                    found[count] = i
                    count += 1
        first[last + 1] = j
        below.append(np.sort(found[:count]))
    first[len(below)] = n
    return first[: len(below) + 1], below


@jit()
def _all_seen(sources: list[Ints], seen_by: Ints, node: int) -> bool:
    for source in sources:
        for i in source:
            if seen_by[i] != node:
                return False
    return True


def _merge(first: Ints, below: list[Ints]) -> list[tuple[int, int, Ints]]:
    """Join supernodes to parents that follow them directly, where that adds few zeros.

    Returns the first column, the end and the rows below for each of the joined supernodes.
    """
    merged: list[tuple[int, int, Ints]] = []
    zeros = 0
    for (start, stop), rows in zip(list(pairwise(first.tolist()))[::-1], below[::-1], strict=True):
        if len(rows) and rows[0] < merged[-1][1]:
            _, end, shared = merged[-1]
            zeros += (stop - start) * (end - stop + len(shared) - len(rows))
            width = end - start
            if width <= _NARROW or zeros <= _PADDING * width * (width / 2 + len(shared)):
                merged[-1] = start, end, shared
                continue
        merged.append((start, stop, rows))
        zeros = 0
    return merged[::-1]


@jit()
def _places(
    first: Ints, rows: Ints, row_start: Ints, fronts: Ints, starts: Ints, wanted: Ints
) -> Ints:
    """For each g, the places of wanted[starts[g] : starts[g + 1]] in the front of fronts[g]."""
    places = np.empty(len(wanted), np.int32)
    place = np.empty(first[-1], np.int32)
    for g, s in enumerate(fronts):
        if s < 0:
            continue
        width = first[s + 1] - first[s]
        for k in range(width):
            place[first[s] + k] = k
        for k, i in enumerate(rows[row_start[s] : row_start[s + 1]]):
            place[i] = width + k
        for e in range(starts[g], starts[g + 1]):
            places[e] = place[wanted[e]]
    return places
