"""The order in which places are conditioned, and the earlier neighbours of each.

Both searches walk a k-d tree and compare *keys*: a squared distance cut to six digits, with a row
number in the bits that this frees. Distances that differ only by rounding are then ties, which go
to the lower row whatever the units and the origin.
"""

from typing import NamedTuple

import numpy as np

from ..._jit import jit
from ..._threads import spread
from ..._types import Floats, Ints

_LEAF = 32
_ROW = 2**32 - 1
_FAR = 2**63 - 1
_CHOSEN = -1
_SEARCH_FLOPS = 300  # The time to find one neighbour, as so many operations.


class _Tree(NamedTuple):
    """Node 1 is the root, node k has children 2k and 2k + 1, and the later half are leaves."""

    rows: Ints
    points: Floats
    """xyz[rows]. Leaf j has points[edges[j] : edges[j + 1]]."""
    edges: Ints
    boxes: Floats
    """(nodes, 2, 3): the lowest and the highest corner of each node."""
    unit: float
    """The factor that frees squared distances of their units."""


def maximin(xyz: Floats, fixed: int = 0) -> Ints:
    """The rank of each row of xyz[fixed:], when each in turn is farthest from all those before.

    The first `fixed` rows count as chosen already. Without any, the order starts in the middle.
    """
    free = xyz[fixed:]
    if not len(free):
        return np.empty(0, np.int64)
    if fixed:
        nearest = earlier_neighbours(xyz, np.where(np.arange(len(xyz)) < fixed, -1, 0), 1, fixed)
        gaps = np.sum((free - xyz[nearest[:, 0]]) ** 2, axis=1)
    else:
        gaps = np.full(len(free), np.inf)
    tree = _plant(free, _unit(xyz))
    keys = _keys(gaps[tree.rows] * tree.unit, _ROW - tree.rows)
    if fixed:
        start = np.argmax(keys)
    else:
        from_middle = np.sum((tree.points - free.mean(axis=0)) ** 2, axis=1)
        start = np.argmin(_keys(from_middle * tree.unit, tree.rows))
    rank = np.empty(len(free), np.int64)
    _choose(tree, keys, _over_nodes(np.maximum, keys, tree.edges), int(start), rank)
    return rank


def earlier_neighbours(
    xyz: Floats, rank: Ints, count: int, first: int = 0, before: Ints | None = None
) -> Ints:
    """For each row from `first` on, the `count` nearest rows of lower rank, nearest first.

    The result is int32, of shape (n - first, count), and padded with -1 where there are too few.
    `before` has a rank for each of those rows, to stay below in place of its own.
    """
    out = np.full((len(xyz) - first, count), -1, np.int32)
    if not out.size:
        return out
    tree = _plant(xyz, _unit(xyz))
    ranks = np.asarray(rank, np.int64)[tree.rows]
    _sort_leaves(tree, ranks)
    least_rank = _over_nodes(np.minimum, ranks, tree.edges)
    least_row = _over_nodes(np.minimum, tree.rows, tree.edges)
    asking = np.flatnonzero(tree.rows >= first)
    flops = _SEARCH_FLOPS * out.size
    limits = ranks.copy()
    if before is not None:
        limits[asking] = before[tree.rows[asking] - first]
    searched = tree, ranks, least_rank, least_row
    spread(_search, len(asking), flops, *searched, asking, limits, first, out)
    return out


def _unit(xyz: Floats) -> float:
    """Irrational, so that the distances of a grid do not fall just where keys change."""
    variance = float(xyz.var(axis=0).sum())
    if not np.isfinite(variance):
        raise ValueError("The coordinates of every place must be finite.")
    return np.e / variance if variance > 0 else 1.0


def _keys(squares: Floats, rows: Ints) -> Ints:
    return squares.view(np.int64) & ~_ROW | rows


def _plant(xyz: Floats, unit: float) -> _Tree:
    n = len(xyz)
    leaves = 1 << ((n - 1) // _LEAF).bit_length()
    rows, points = np.arange(n, dtype=np.int64), np.array(xyz, np.float64, order="C")
    edges = np.arange(leaves + 1, dtype=np.int64) * n // leaves
    tree = _Tree(rows, points, edges, np.empty((2 * leaves, 2, 3)), unit)
    _grow(tree)
    return tree


def _over_nodes(extreme: np.ufunc, values: Ints, edges: Ints) -> Ints:
    """The least or the greatest of the values in each node."""
    levels = [extreme.reduceat(values, edges[:-1])]
    while len(levels[-1]) > 1:
        levels.append(extreme(levels[-1][::2], levels[-1][1::2]))
    return np.concatenate([levels[-1], *levels[::-1]])


@jit()
def _grow(tree: _Tree) -> None:
    """Find each node's box, and halve the node across its longest side."""
    rows, points, edges, boxes, _ = tree
    leaves = span = len(edges) - 1
    for node in range(1, 2 * leaves):
        if node * span == 2 * leaves:
            span //= 2
        leaf = node * span - leaves
        start, stop = edges[leaf], edges[leaf + span]
        longest, length = 0, 0.0
        for axis in range(3):
            low = high = points[start, axis]
            for i in range(start, stop):
                value = points[np.uint64(i), axis]
                low, high = min(low, value), max(high, value)
            boxes[node, 0, axis], boxes[node, 1, axis] = low, high
            if high - low > length:
                longest, length = axis, high - low
        if span > 1:
            _partition(rows, points, longest, start, edges[leaf + span // 2], stop - 1)


@jit()
def _partition(rows: Ints, points: Floats, axis: int, low: int, middle: int, high: int) -> None:
    """Hoare's selection: no point before `middle` is left higher than one from `middle` on."""
    while low < high:
        pivot = points[low + (7919 * high + 104729 * low) % (high - low + 1), axis]
        i, j = low, high
        while i <= j:
            while points[i, axis] < pivot:
                i += 1
            while points[j, axis] > pivot:
                j -= 1
            if i <= j:
                _swap(rows, points, i, j)
                i, j = i + 1, j - 1
        if j < middle:
            low = i
        if middle < i:
            high = j


@jit(inline="always")
def _swap(rows: Ints, points: Floats, i: int, j: int) -> None:
    rows[i], rows[j] = rows[j], rows[i]
    for axis in range(3):
        points[i, axis], points[j, axis] = points[j, axis], points[i, axis]


@jit()
def _sort_leaves(tree: _Tree, ranks: Ints) -> None:
    """Sort each leaf by rank, so that a search can stop at its first point that is too late."""
    rows, points, edges, _, _ = tree
    for leaf in range(len(edges) - 1):
        for i in range(edges[leaf], edges[leaf + 1]):
            least = i
            for j in range(i + 1, edges[leaf + 1]):
                least = j if ranks[j] < ranks[least] else least
            ranks[i], ranks[least] = ranks[least], ranks[i]
            _swap(rows, points, i, least)


@jit()
def _key(x: float, y: float, z: float, unit: float) -> int:
    """The key of a step (x, y, z), without a row."""
    return np.float64((x * x + y * y + z * z) * unit).view(np.int64) & ~_ROW  # type: ignore[return-value]


@jit()
def _box_key(boxes: Floats, node: int, x: float, y: float, z: float, unit: float) -> int:
    """The key of the step from a point to the nearest part of a box."""
    k = np.uint64(node)
    x = max(boxes[k, 0, 0] - x, x - boxes[k, 1, 0], 0.0)
    y = max(boxes[k, 0, 1] - y, y - boxes[k, 1, 1], 0.0)
    z = max(boxes[k, 0, 2] - z, z - boxes[k, 1, 2], 0.0)
    return _key(x, y, z, unit)


@jit()
def _choose(tree: _Tree, keys: Ints, greatest: Ints, chosen: int, rank: Ints) -> None:
    """Take the point with the greatest key, again and again, and lower the keys around it.

    A point's key is of its distance to the nearest chosen point, and `greatest` is by node.
    """
    rows, points, edges, boxes, unit = tree
    leaves = len(edges) - 1
    visits = np.empty(2 * leaves, np.int64)
    home = leaves + ((chosen + 1) * leaves - 1) // len(rows)
    for step in range(len(rows)):
        rank[rows[chosen]], keys[chosen] = step, _CHOSEN
        x, y, z = points[chosen, 0], points[chosen, 1], points[chosen, 2]
        # List, parents first, the nodes that hold the chosen point or that it may bring nearer.
        count, node = 0, home
        while node:
            visits[count] = node
            count, node = count + 1, node >> 1
        depth = done = count
        for level in range(depth - 1):
            node = visits[level] ^ 1
            if _box_key(boxes, node, x, y, z, unit) | _ROW < greatest[node]:
                visits[count] = node
                count += 1
        while done < count:
            if visits[done] < leaves:
                for node in range(2 * visits[done], 2 * visits[done] + 2):
                    if _box_key(boxes, node, x, y, z, unit) | _ROW < greatest[node]:
                        visits[count] = node
                        count += 1
            done += 1
        # Renew them, children first: those off the way home, and then those on it.
        for k in range(count):
            node = visits[count - 1 - k if k < count - depth else k - (count - depth)]
            if node < leaves:
                greatest[node] = max(greatest[2 * node], greatest[2 * node + 1])
                continue
            best = _CHOSEN
            for j in range(edges[node - leaves], edges[node - leaves + 1]):
                i = np.uint64(j)
                key = _key(points[i, 0] - x, points[i, 1] - y, points[i, 2] - z, unit)
                keys[i] = min(keys[i], key | _ROW - rows[i])
                best = max(best, keys[i])
            greatest[node] = best
        home = 1
        while home < leaves:
            home = 2 * home + (greatest[2 * home] != greatest[1])
        chosen = edges[home - leaves]
        while keys[chosen] != greatest[1]:
            chosen += 1


@jit()
def _search(
    start: int,
    stop: int,
    tree: _Tree,
    ranks: Ints,
    least_rank: Ints,
    least_row: Ints,
    asking: Ints,
    limits: Ints,
    first: int,
    out: Ints,
) -> None:
    """Go depth first, nearer child first, past nodes with no point both early and near enough."""
    rows, points, edges, boxes, unit = tree
    leaves, count = len(edges) - 1, out.shape[1]
    best = np.empty(count, np.int64)
    nodes, bounds = np.empty(64, np.int64), np.empty(64, np.int64)
    for own in asking[start:stop]:
        x, y, z, rank = points[own, 0], points[own, 1], points[own, 2], limits[own]
        found, worst = 0, _FAR
        nodes[0], bounds[0], waiting = 1, 0, 1
        while waiting:
            waiting -= 1
            node = nodes[waiting]
            if bounds[waiting] >= worst or least_rank[node] >= rank:
                continue
            if node < leaves:
                left = _box_key(boxes, 2 * node, x, y, z, unit) | least_row[2 * node]
                right = _box_key(boxes, 2 * node + 1, x, y, z, unit) | least_row[2 * node + 1]
                nearer = 2 * node + (right < left)
                nodes[waiting], bounds[waiting] = nearer ^ 1, max(left, right)
                nodes[waiting + 1], bounds[waiting + 1] = nearer, min(left, right)
                waiting += 2
                continue
            for j in range(edges[node - leaves], edges[node - leaves + 1]):
                i = np.uint64(j)
                if ranks[i] >= rank:
                    break
                key = _key(points[i, 0] - x, points[i, 1] - y, points[i, 2] - z, unit) | rows[i]
                if key < worst:
                    found = min(found + 1, count)
                    k = found - 1
                    while k and best[np.uint64(k - 1)] > key:
                        best[np.uint64(k)] = best[np.uint64(k - 1)]
                        k -= 1
                    best[k] = key
                    worst = best[count - 1] if found == count else _FAR
        for k in range(found):
            out[rows[own] - first, k] = best[k] & _ROW
