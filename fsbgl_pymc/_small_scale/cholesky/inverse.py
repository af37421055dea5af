"""The selected inverse from a supernodal factor: Takahashi's recursion for Z = A^-1.

From the roots down, with T and B as in `supernodal`,

    Z[S, R] = -T' B Z[R, R],    Z[S, S] = T' (T - B Z[R, S]).

Z[R, R] lies in the panels Z[S, front] of the supernode's ancestors. The trunk's panels are kept
throughout, and a branch's only until it is done.
"""

import numpy as np

from ..._jit import jit
from ..._types import Bools, Floats, Ints
from .branches import Branches
from .compiled_blas import product, triangular_product
from .symbolic import Reordered, Supernodes, blocks


def selected_inverse(
    pattern: Reordered, nodes: Supernodes, branches: Branches, values: Floats
) -> Floats:
    sizes, in_trunk = np.diff(nodes.value_start), branches.in_trunk
    offsets = np.cumsum(sizes * in_trunk) - sizes
    trunk, out = np.empty(sizes[in_trunk].sum()), np.empty(len(pattern.source))

    def select(chosen: Ints) -> None:
        own = chosen[~in_trunk[chosen]]
        offsets[own] = np.cumsum(sizes[own]) - sizes[own]
        panels = trunk, np.empty(sizes[own].sum())
        _select(chosen, pattern, nodes, values, panels, offsets, in_trunk, out)

    branches.walk(select, upward=False)
    return out


@jit()
def _select(
    chosen: Ints,
    pattern: Reordered,
    nodes: Supernodes,
    values: Floats,
    panels: tuple[Floats, Floats],
    offsets: Ints,
    in_trunk: Bools,
    out: Floats,
) -> None:
    for s in chosen[::-1]:
        _, t, b = blocks(nodes, values, s)
        width, height = b.shape
        z = _panel(nodes, panels, offsets, in_trunk, s)
        corner, side = z[:, :width], z[:, width:]
        for j in range(width):
            for k in range(width):
                corner[j, k] = t[j, k]
            for k in range(height):
                side[j, k] = 0.0
        # Climb the tree. The next of the rows are an ancestor's columns, and the rest are below.
        places = nodes.in_parent[nodes.row_start[s] : nodes.row_start[s + 1]].copy()
        ancestor, begin = nodes.parent[s], 0
        while begin < height:
            known, end = _panel(nodes, panels, offsets, in_trunk, ancestor), begin
            while end < height and places[end] < len(known):
                end += 1
            if end > begin:
                strip = _restrict(known, places[begin:], end - begin)
                product(1.0, b[:, begin:end], False, strip, False, 1.0, side[:, begin:])
                below = strip[:, end - begin :]
                product(1.0, b[:, end:], False, below, True, 1.0, side[:, begin:end])
            shift = nodes.row_start[ancestor] - len(known)
            for k in range(end, height):
                places[k] = nodes.in_parent[shift + places[k]]
            ancestor, begin = nodes.parent[ancestor], end
        triangular_product(-1.0, t, True, side)
        product(-1.0, b, False, side, True, 1.0, corner)
        triangular_product(1.0, t, True, corner)
        for j in range(width):
            for k in range(j):
                corner[j, k] = corner[k, j]
            column = nodes.first[s] + j
            for e in range(pattern.indptr[column], pattern.indptr[column + 1]):
                out[pattern.source[e]] = z[j, nodes.in_front[e]]


@jit()
def _panel(
    nodes: Supernodes, panels: tuple[Floats, Floats], offsets: Ints, in_trunk: Bools, s: int
) -> Floats:
    size = nodes.value_start[s + 1] - nodes.value_start[s]
    store = panels[0] if in_trunk[s] else panels[1]
    return store[offsets[s] : offsets[s] + size].reshape(nodes.first[s + 1] - nodes.first[s], -1)


@jit()
def _restrict(panel: Floats, places: Ints, count: int) -> Floats:
    """panel[places[:count]][:, places]."""
    out = np.empty((count, len(places)))
    for j in range(count):
        row = np.uint32(places[j])
        for k in range(len(places)):
            out[j, k] = panel[row, np.uint32(places[k])]
    return out
