"""Solves and the selected inverse from a sparse Cholesky factor L, in dense blocks.

For a supernode with columns S and rows R below them, `values` holds T = L[S, S]^-1 and then
B = L[R, S]', both in C order. With T at hand, every large step is a matrix product.

Inner loops run from zero over slices, or use unsigned indices, so that Numba can drop its check
for negative ones.
"""

from dataclasses import dataclass

import numpy as np

from ..._jit import jit
from ..._threads import single_blas_thread
from ..._types import Floats, Ints
from .symbolic import Reordered, Supernodes


@dataclass(frozen=True, eq=False)
class SupernodalCholesky:
    """The factor of A[order][:, order], presented in the order of A."""

    pattern: Reordered
    nodes: Supernodes
    values: Floats
    logdet: float

    @single_blas_thread()
    def solve(self, x: Floats) -> Floats:
        """A^-1 x, as a new C-ordered array, for x of shape (n, k)."""
        out = self._copy(x)
        _forward(self.nodes, self.values, self.pattern.order, out)
        _backward(self.nodes, self.values, self.pattern.order, out)
        return out

    @single_blas_thread()
    def root(self, z: Floats) -> Floats:
        """R z, where R R' = A, for z of shape (n, k)."""
        out = self._copy(z)
        _multiply(self.nodes, self.values, self.pattern.order, out)
        return out

    @single_blas_thread()
    def inverse(self) -> Floats:
        """The entries of A^-1 on the pattern, as a new array."""
        out = np.empty(len(self.pattern.source))
        _select(self.nodes, self.values, self.pattern.indptr, self.pattern.source, out)
        return out

    def _copy(self, x: Floats) -> Floats:
        n = len(self.pattern.order)
        if x.ndim != 2 or len(x) != n:
            raise ValueError(f"Expected an array of shape ({n}, k), not {x.shape}.")
        return np.array(x, dtype=np.float64, order="C")


def to_blocks(nodes: Supernodes, indptr: Ints, indices: Ints, data: Floats) -> Floats:
    """The `values` of a factor given in compressed columns, with or without explicit zeros."""
    values = np.zeros(nodes.value_start[-1])
    _fill(nodes, indptr, indices, data, values)
    return values


@jit()
def _blocks(nodes: Supernodes, values: Floats, s: int) -> tuple[Ints, Floats, Floats]:
    """R, T and B of one supernode, as views."""
    rows = nodes.rows[nodes.row_start[s] : nodes.row_start[s + 1]]
    width = nodes.first[s + 1] - nodes.first[s]
    own = values[nodes.value_start[s] : nodes.value_start[s + 1]]
    square = width * width
    return rows, own[:square].reshape(width, width), own[square:].reshape(width, len(rows))


@jit()
def _fill(nodes: Supernodes, indptr: Ints, indices: Ints, data: Floats, values: Floats) -> None:
    place = np.full(len(indptr) - 1, -1, np.int32)
    for s in range(len(nodes.parent)):
        rows, t, b = _blocks(nodes, values, s)
        first, end = nodes.first[s], nodes.first[s + 1]
        for k, i in enumerate(rows):
            place[i] = k
        for j in range(first, end):
            column, target = data[indptr[j] : indptr[j + 1]], b[j - first]
            for e, i in enumerate(indices[indptr[j] : indptr[j + 1]]):
                at = place[np.uint64(i)]
                if i < end:
                    t[i - first, j - first] = column[e]
                elif at >= 0:
                    target[np.uint64(at)] = column[e]
        place[rows] = -1
        inverse = np.eye(len(t))
        _substitute(t, inverse)
        t[:] = inverse


@jit()
def _substitute(lower: Floats, x: Floats) -> None:
    """x = lower^-1 x."""
    for i in range(len(lower)):
        for j in range(i):
            weight = lower[i, j]
            for c in range(x.shape[1]):
                x[i, c] -= weight * x[j, c]
        for c in range(x.shape[1]):
            x[i, c] /= lower[i, i]


@jit()
def _take(x: Floats, rows: Ints) -> Floats:
    """x[rows]."""
    out = np.empty((len(rows), x.shape[1]))
    for k, i in enumerate(rows):
        source, target = x[i], out[k]
        for c in range(len(source)):
            target[c] = source[c]
    return out


@jit()
def _put(x: Floats, rows: Ints, block: Floats) -> None:
    """x[rows] = block."""
    for k, i in enumerate(rows):
        source, target = block[k], x[i]
        for c in range(len(source)):
            target[c] = source[c]


@jit()
def _add(x: Floats, rows: Ints, block: Floats, sign: float) -> None:
    """x[rows] += sign * block."""
    for k, i in enumerate(rows):
        source, target = block[k], x[i]
        for c in range(len(source)):
            target[c] += sign * source[c]


@jit()
def _forward(nodes: Supernodes, values: Floats, order: Ints, x: Floats) -> None:
    """x[order] = L^-1 x[order]."""
    for s in range(len(nodes.parent)):
        rows, t, b = _blocks(nodes, values, s)
        own = order[nodes.first[s] : nodes.first[s + 1]]
        solved = t @ _take(x, own)
        _put(x, own, solved)
        _add(x, order[rows], b.T @ solved, -1.0)


@jit()
def _backward(nodes: Supernodes, values: Floats, order: Ints, x: Floats) -> None:
    """x[order] = L'^-1 x[order]."""
    for s in range(len(nodes.parent) - 1, -1, -1):
        rows, t, b = _blocks(nodes, values, s)
        own = order[nodes.first[s] : nodes.first[s + 1]]
        _add(x, own, b @ _take(x, order[rows]), -1.0)
        _put(x, own, t.T @ _take(x, own))


@jit()
def _multiply(nodes: Supernodes, values: Floats, order: Ints, x: Floats) -> None:
    """x[order] = L x[order]."""
    for s in range(len(nodes.parent) - 1, -1, -1):
        rows, t, b = _blocks(nodes, values, s)
        own = order[nodes.first[s] : nodes.first[s + 1]]
        block = _take(x, own)
        _add(x, order[rows], b.T @ block, 1.0)
        _substitute(t, block)
        _put(x, own, block)


@jit()
def _select(nodes: Supernodes, values: Floats, indptr: Ints, source: Ints, out: Floats) -> None:
    """Takahashi's recursion for Z = A^-1, from the roots down. With U = -B' T,

        Z[R, S] = Z[R, R] U,    Z[S, S] = T' T + U' Z[R, S].

    Z[R, R] is part of Z on the parent's front, which is kept only until its last child is done.
    """
    count = len(nodes.parent)
    waiting = np.bincount(nodes.parent + 1, minlength=count + 1)[1:]
    nothing = np.empty((0, 0))
    panels, corners = [nothing] * count, [nothing] * count
    for s in range(count - 1, -1, -1):
        rows, t, b = _blocks(nodes, values, s)
        width, parent = len(t), nodes.parent[s]
        panel = np.empty((width + len(rows), width))  # Z[S, S] above Z[R, S]
        np.dot(t.T, t, panel[:width])
        corner = nothing  # Z[R, R]
        if parent >= 0:
            places = nodes.in_parent[nodes.row_start[s] : nodes.row_start[s + 1]]
            corner = _restrict(panels[parent], corners[parent], places)
            waiting[parent] -= 1
            if not waiting[parent]:
                panels[parent] = corners[parent] = nothing
            u = b.T @ -t
            np.dot(corner, u, panel[width:])
            panel[:width] += u.T @ panel[width:]
        if waiting[s]:
            panels[s], corners[s] = panel, corner
        _symmetrise(panel[:width])
        for k in range(width):
            j = nodes.first[s] + k
            for e in range(indptr[j], indptr[j + 1]):
                out[source[e]] = panel[nodes.in_front[e], k]


@jit()
def _symmetrise(a: Floats) -> None:
    for i in range(len(a)):
        for j in range(i):
            a[j, i] = a[i, j]


@jit()
def _restrict(panel: Floats, corner: Floats, places: Ints) -> Floats:
    """F[places][:, places], for a symmetric F given as its first columns and its last corner."""
    width = panel.shape[1]
    split = np.searchsorted(places, width)
    early, late = places[:split].astype(np.uint32), (places[split:] - width).astype(np.uint32)
    out = np.empty((len(places), len(places)))
    for i, place in enumerate(places):
        _gather(panel[place], early, out[i])
        if i >= split:
            _gather(corner[place - width], late, out[i, split:])
    for start in range(split, len(out), 8):  # Transpose a cache line at a time.
        for i in range(split):
            for j in range(start, min(start + 8, len(out))):
                out[i, np.uint64(j)] = out[np.uint64(j), i]
    return out


@jit(inline="always")
def _gather(source: Floats, places: Ints, target: Floats) -> None:
    for k in range(len(places)):
        target[k] = source[places[k]]
