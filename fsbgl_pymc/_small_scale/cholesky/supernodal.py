"""Solves with a sparse Cholesky factor L, in dense blocks.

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
from .branches import Branches
from .compiled_blas import product
from .inverse import selected_inverse
from .symbolic import Reordered, Supernodes, blocks


@dataclass(frozen=True, eq=False)
class SupernodalCholesky:
    """The factor of A[order][:, order], presented in the order of A."""

    pattern: Reordered
    nodes: Supernodes
    branches: Branches
    values: Floats
    logdet: float

    @single_blas_thread()
    def solve(self, x: Floats) -> Floats:
        """A^-1 x, as a new C-ordered array, for x of shape (n, k)."""
        out = self._copy(x)
        if out.shape[1] == 1:
            out[self.pattern.order, 0] = _solve_one(
                self.nodes, self.values, out[self.pattern.order, 0]
            )
            return out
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
        return selected_inverse(self.pattern, self.nodes, self.branches, self.values)

    def log_pivots(self) -> Floats:
        """Each row's share of `logdet`."""
        first, widths = self.nodes.first, np.diff(self.nodes.first)
        node = np.repeat(np.arange(len(widths)), widths)
        own = self.nodes.value_start[node] + (np.arange(first[-1]) - first[node]) * (
            widths[node] + 1
        )
        logs = np.empty(len(node))
        logs[self.pattern.order] = -2 * np.log(self.values[own])
        return logs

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
def _fill(nodes: Supernodes, indptr: Ints, indices: Ints, data: Floats, values: Floats) -> None:
    place = np.full(len(indptr) - 1, -1, np.int32)
    for s in range(len(nodes.parent)):
        rows, t, b = blocks(nodes, values, s)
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
def _times(a: Floats, flip: bool, x: Floats) -> Floats:
    """a x, or a' x."""
    out = np.zeros((a.shape[1] if flip else a.shape[0], x.shape[1]))
    product(1.0, a, flip, x, False, 1.0, out)
    return out


@jit()
def _forward(nodes: Supernodes, values: Floats, order: Ints, x: Floats) -> None:
    """x[order] = L^-1 x[order]."""
    for s in range(len(nodes.parent)):
        rows, t, b = blocks(nodes, values, s)
        own = order[nodes.first[s] : nodes.first[s + 1]]
        solved = _times(t, False, _take(x, own))
        _put(x, own, solved)
        _add(x, order[rows], _times(b, True, solved), -1.0)


@jit()
def _backward(nodes: Supernodes, values: Floats, order: Ints, x: Floats) -> None:
    """x[order] = L'^-1 x[order]."""
    for s in range(len(nodes.parent) - 1, -1, -1):
        rows, t, b = blocks(nodes, values, s)
        own = order[nodes.first[s] : nodes.first[s + 1]]
        _add(x, own, _times(b, False, _take(x, order[rows])), -1.0)
        _put(x, own, _times(t, True, _take(x, own)))


@jit(fastmath={"contract", "reassoc"})
def _solve_one(nodes: Supernodes, values: Floats, x: Floats) -> Floats:
    """(L L')^-1 x, in place. For one vector, plain loops beat calls to BLAS."""
    below = np.empty(len(x))
    for s in range(len(nodes.parent)):
        rows, t, b = blocks(nodes, values, s)
        own = x[nodes.first[s] : nodes.first[s + 1]]
        below[: len(rows)] = 0
        for j in range(len(own) - 1, -1, -1):
            solved, row, across = 0.0, t[j], b[j]
            for k in range(j + 1):
                solved += row[k] * own[k]
            own[j] = solved
            for k in range(len(rows)):
                below[k] += solved * across[k]
        for k in range(len(rows)):
            x[np.uint64(rows[k])] -= below[k]
    for s in range(len(nodes.parent) - 1, -1, -1):
        rows, t, b = blocks(nodes, values, s)
        own = x[nodes.first[s] : nodes.first[s + 1]]
        for k in range(len(rows)):
            below[k] = x[np.uint64(rows[k])]
        for j in range(len(own)):
            left, row, across = own[j], t[j], b[j]
            for k in range(len(rows)):
                left -= across[k] * below[k]
            own[j] = 0
            for k in range(j + 1):
                own[k] += left * row[k]
    return x


@jit()
def _multiply(nodes: Supernodes, values: Floats, order: Ints, x: Floats) -> None:
    """x[order] = L x[order]."""
    for s in range(len(nodes.parent) - 1, -1, -1):
        rows, t, b = blocks(nodes, values, s)
        own = order[nodes.first[s] : nodes.first[s + 1]]
        block = _take(x, own)
        _add(x, order[rows], _times(b, True, block), 1.0)
        _substitute(t, block)
        _put(x, own, block)
