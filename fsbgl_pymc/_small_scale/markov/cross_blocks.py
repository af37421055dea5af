"""The regression of each site on its neighbours and its gradient, for several variables.

The formulas are those of `blocks`. Here the covariances of a run of blocks are written out first.
"""

import numpy as np

from ..._threads import spread
from ..._types import Floats, Ints
from ..cross_kernel import CrossKernel
from .solving import weights_of

_RUN_VALUES = 2**18
_PAIR_FLOPS = 100.0


class _Run:
    """Some sites, each last in a block with its neighbours. Padding gets the identity."""

    def __init__(
        self, kernel: CrossKernel, lifted: Floats, nugget: Floats, neighbours: Ints, own: Ints
    ) -> None:
        members = np.column_stack([neighbours, own])
        self.real, size = members >= 0, members.shape[1]
        self.members = np.where(self.real, members, own[:, None]).astype(np.int32)
        self.lower = rows, columns = np.tril_indices(size)
        self.pairs = self.members[:, rows], self.members[:, columns]
        found = kernel.at_pairs(lifted, *self.pairs)
        if not self.real.all():
            found = np.where(self.real[:, rows] & self.real[:, columns], found, rows == columns)
        position = np.empty((size, size), np.int64)
        position[rows, columns] = position[columns, rows] = np.arange(len(rows))
        self.blocks = np.take(found, position, axis=1)
        np.einsum("kii->ki", self.blocks)[:] += nugget[self.members] * self.real
        self.weights = weights_of(self.blocks)


def _runs(start: int, stop: int, width: int) -> list[Ints]:
    step = max(4, _RUN_VALUES // (width + 1) ** 2)
    return [np.arange(first, min(first + step, stop)) for first in range(start, stop, step)]


def regress(
    kernel: CrossKernel, lifted: Floats, nugget: Floats, neighbours: Ints, first: int
) -> tuple[Floats, Floats]:
    weights, variances = np.empty(neighbours.shape), np.empty(len(neighbours))

    def some(start: int, stop: int) -> None:
        for rows in _runs(start, stop, neighbours.shape[1]):
            run = _Run(kernel, lifted, nugget, neighbours[rows], first + rows)
            weights[rows], last = run.weights, run.blocks[:, -1]
            variances[rows] = last[:, -1] - np.einsum("km,km->k", run.weights, last[:, :-1])

    spread(some, len(neighbours), _PAIR_FLOPS * neighbours.size * neighbours.shape[1])
    return weights, variances


def pull_back(
    kernel: CrossKernel,
    lifted: Floats,
    nugget: Floats,
    neighbours: Ints,
    in_weights: Floats,
    in_variances: Floats,
) -> tuple[Floats, Floats]:
    def some(start: int, stop: int) -> tuple[Floats, Floats]:
        sums, in_nugget = kernel.new_sums(), np.zeros(len(lifted))
        for rows in _runs(start, stop, neighbours.shape[1]):
            run = _Run(kernel, lifted, nugget, neighbours[rows], rows)
            e = np.column_stack([-run.weights, np.ones(len(rows))])
            run.blocks[:, -1, :-1] = run.blocks[:, :-1, -1] = in_weights[rows] * run.real[:, :-1]
            w = in_variances[rows, None] * e + np.pad(weights_of(run.blocks), ((0, 0), (0, 1)))
            in_nugget += np.bincount(run.members.ravel(), (w * e).ravel(), len(lifted))
            p, q = run.lower
            gradient = w[:, p] * e[:, q] + (p != q) * w[:, q] * e[:, p]
            kernel.add_gradient(sums, lifted, *run.pairs, gradient)
        return kernel.in_theta(sums), in_nugget

    parts = spread(some, len(neighbours), _PAIR_FLOPS * neighbours.size * neighbours.shape[1])
    in_theta, in_nugget = (np.sum(x, axis=0) for x in zip(*parts, strict=True))
    return in_theta, in_nugget
