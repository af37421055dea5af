"""The matrix A = G'G for a sparse G of fixed structure: the precision of unobserved places."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..._jit import jit
from ..._memory import require
from ..._threads import spread
from ..._types import Floats, Ints, NotPositiveDefinite
from ..cholesky.dense import DenseSolver
from ..cholesky.dissection import DissectionSolver
from ..cholesky.solver import Cholesky
from ..cholesky.symbolic import sort_columns

_DENSE = 500  # Up to this many columns, a dense factor is quicker than the search for a sparse one.
_BYTES_PER_ENTRY = 60  # at the peak of the symbolic work
_REMEDY = "Use fewer neighbours, or fewer unobserved places at once"


class _Structure(NamedTuple):
    """G's entries, sorted by column within each row, and then listed column by column."""

    columns: Ints
    column_starts: Ints
    entries: Ints
    """Column j has the entries[column_starts[j] : column_starts[j + 1]]."""
    row_ends: Ints
    """Where the row of each of `entries` ends."""


class Products:
    """Products with a G of shape (k, p), on the lower triangle of G'G or on a wider pattern.

    Explicit zeros count as structure. Every `data` is aligned with `rows.data`.
    """

    def __init__(self, rows: csr_array) -> None:
        p, lengths = rows.shape[1], np.diff(rows.indptr)
        row = np.repeat(np.arange(len(lengths)), lengths)
        self._sorting = np.argsort(row * p + rows.indices, kind="stable")
        columns = rows.indices[self._sorting].astype(np.uint32)
        self._structure = _by_column(rows.indptr.astype(np.int64), columns, p)
        self._flops = 4.0 * np.sum(np.square(lengths, dtype=float))
        self.indptr = np.zeros(p + 1, np.int64)
        _find_pattern(self._structure, self.indptr, np.empty(0, np.int32))
        require(_BYTES_PER_ENTRY * self.indptr[-1], _what(p), _REMEDY)
        self.indices = np.empty(self.indptr[-1], np.int32)
        _find_pattern(self._structure, self.indptr, self.indices)
        sort_columns(self.indptr, self.indices)

    @property
    def pairs(self) -> tuple[Ints, Ints]:
        """The row and the column of each entry of the pattern."""
        columns = np.arange(len(self.indptr) - 1, dtype=np.int32)
        return self.indices, np.repeat(columns, np.diff(self.indptr))

    def widen(self, indptr: Ints, indices: Ints) -> None:
        """Work on this pattern from now on. It must hold the present one."""
        self.indptr, self.indices = indptr, indices

    def gram(self, data: Floats) -> Floats:
        """The entries of G'G."""
        entries = np.empty(len(self.indices))
        arguments = self._structure, self.indptr, self.indices, self._sorted(data), entries
        spread(_multiply, len(self.indptr) - 1, self._flops, *arguments)
        return entries

    def times(self, entries: Floats, data: Floats) -> Floats:
        """G M on the structure of G, from the entries of a symmetric M and any data for G."""
        if entries.shape != self.indices.shape:
            raise ValueError(f"Expected {len(self.indices)} entries: {entries.shape}.")
        arguments = self._structure, self.indptr, self.indices, self._sorted(data)
        parts = spread(_apply, len(self.indptr) - 1, self._flops, *arguments, entries)
        out = np.empty(len(data))
        out[self._sorting] = sum(parts[1:], parts[0])
        return out

    def diagonal(self, entries: Floats) -> Floats:
        return entries[self.indptr[:-1]]

    def _sorted(self, data: Floats) -> Floats:
        if data.shape != self._sorting.shape:
            raise ValueError(f"Expected data of shape {self._sorting.shape}, not {data.shape}.")
        return np.asarray(data, np.float64)[self._sorting]


class Gram(Products):
    """With the symbolic work for a factor of G'G. G's columns have the (p, 3) places `xyz`."""

    def __init__(self, rows: csr_array, xyz: Floats) -> None:
        super().__init__(rows)
        p, pattern = rows.shape[1], (self.indptr, self.indices)
        self._solver = DenseSolver(*pattern) if p <= _DENSE else DissectionSolver(*pattern, xyz)
        # The selected inverse works in about as much again as the factor takes.
        require(16 * (self._solver.size + len(self.indices)), f"the factor of {_what(p)}", _REMEDY)
        self.flops = self._solver.flops

    def factor(self, data: Floats) -> Cholesky:
        """The factor of G'G, or NotPositiveDefinite."""
        if not np.isfinite(entries := self.gram(data)).all():
            raise NotPositiveDefinite("The precision matrix has entries that are not finite.")
        return self._solver.factor(entries)


def _what(count: int) -> str:
    return f"the precision of {count:,} unobserved places"


@jit()
def _by_column(row_starts: Ints, columns: Ints, p: int) -> _Structure:
    starts = np.zeros(p + 2, np.int64)
    for j in columns:
        starts[j + 2] += 1
    for j in range(p):
        starts[j + 2] += starts[j + 1]
    entries, row_ends = np.empty(len(columns), np.int64), np.empty(len(columns), np.int64)
    for i in range(len(row_starts) - 1):
        for e in range(row_starts[i], row_starts[i + 1]):
            if e > row_starts[i] and columns[e] == columns[e - 1]:
                raise ValueError("A row of the sparse matrix names one column twice.")
            at = starts[columns[e] + 1]
            entries[at], row_ends[at] = e, row_starts[i + 1]
            starts[columns[e] + 1] += 1
    return _Structure(columns, starts[:-1], entries, row_ends)


@jit()
def _find_pattern(structure: _Structure, indptr: Ints, indices: Ints) -> None:
    """Fill `indptr` for the lower triangle of G'G, and `indices` too unless it is empty."""
    columns, starts, entries, row_ends = structure
    p = len(indptr) - 1
    seen_by, found = np.full(p, -1, np.int32), np.empty(p + 1, np.int32)
    for j in range(p):
        found[0], count = j, 1
        for k in range(starts[j], starts[j + 1]):
            for e in range(entries[k] + 1, row_ends[k]):
                i = found[np.uint64(count)] = columns[np.uint64(e)]
                count += seen_by[i] != j
                seen_by[i] = j
        indptr[j + 1] = indptr[j] + count
        if len(indices):
            for k in range(count):
                indices[indptr[j] + k] = found[k]


@jit(fastmath={"contract"})
def _multiply(
    start: int,
    stop: int,
    structure: _Structure,
    indptr: Ints,
    indices: Ints,
    data: Floats,
    out: Floats,
) -> None:
    """Some columns of the lower triangle of G'G."""
    columns, starts, entries, row_ends = structure
    column = np.zeros(len(indptr) - 1)
    for j in range(start, stop):
        for k in range(starts[j], starts[j + 1]):
            own = data[entries[k]]
            for e in range(entries[k], row_ends[k] if own != 0 else 0):
                column[columns[np.uint64(e)]] += own * data[np.uint64(e)]
        for e in range(indptr[j], indptr[j + 1]):
            out[e], column[indices[e]] = column[indices[e]], 0.0


@jit(fastmath={"contract"})
def _apply(
    start: int,
    stop: int,
    structure: _Structure,
    indptr: Ints,
    indices: Ints,
    data: Floats,
    inverse: Floats,
) -> Floats:
    """The share of G A^-1 that is due to some columns of the lower triangle and their mirror."""
    columns, starts, entries, row_ends = structure
    column, out = np.zeros(len(indptr) - 1), np.zeros(len(data))
    for j in range(start, stop):
        for e in range(indptr[j], indptr[j + 1]):
            column[indices[e]] = inverse[e]
        for k in range(starts[j], starts[j + 1]):
            own = data[entries[k]]
            total = own * column[j]
            for e in range(entries[k] + 1, row_ends[k]):
                entry = column[columns[np.uint64(e)]]
                total += entry * data[np.uint64(e)]
                out[np.uint64(e)] += entry * own
            out[entries[k]] += total
    return out
