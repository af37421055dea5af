"""What may be asked of a field: its values at the targets, sums of those, or its coefficients.

Each is k linear functions of the field, s z + h' beta, with z the small scale and beta the
coefficients of the basis. So kriging is written once, for any query.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ..._aliases import Matrix
from ..._small_scale import Extension
from ..._small_scale.markov.learned import LearnedExtension
from ..._types import Floats, Ints
from .layout import Layout


class Reading(NamedTuple):
    """Some of a query's functions."""

    which: slice
    carried: Floats
    """Cov(s z, y) x, for the columns x that were asked about."""
    basis: Matrix
    """h."""
    unexplained: Floats | float
    """Var(s z | y), were there no basis."""


@dataclass(frozen=True, eq=False)
class Source:
    """What a query reads: one factor's small scale, and one draw's scale and coefficients."""

    layout: Layout
    extension: Extension
    scale: Floats
    """At the targets."""
    root: Floats
    """beta is this matrix times standard normals."""


class Query(Hashable, Protocol):
    def size(self, targets: int) -> int: ...

    def of(self, values: Floats) -> Floats:
        """From (..., m) values at the targets to (..., k)."""

    def of_noise(self, variances: Floats) -> Floats:
        """The same for the variances of independent values."""

    def variables(self, of_targets: Ints) -> Ints:
        """The one variable that each of its functions is of."""

    def read(self, source: Source, columns: Floats, variance: bool) -> Iterator[Reading]: ...


class Points:
    def size(self, targets: int) -> int:
        return targets

    def of(self, values: Floats) -> Floats:
        return values

    def of_noise(self, variances: Floats) -> Floats:
        return variances

    def variables(self, of_targets: Ints) -> Ints:
        return of_targets

    def read(self, source: Source, columns: Floats, variance: bool) -> Iterator[Reading]:
        layout, chunks = source.layout, source.layout.chunks(columns.shape[1])
        for chunk, carried, unexplained in source.extension.cross(columns, chunks, variance):
            scale = source.scale[chunk]
            carried *= scale[:, None]
            small = scale**2 * unexplained if variance else 0.0
            yield Reading(chunk, carried, layout.target_basis(chunk), small)


POINTS = Points()


@dataclass(frozen=True, eq=False)
class Sums:
    weights: Floats
    """(k, m). A target with no weight may have no value."""

    def size(self, targets: int) -> int:
        return len(self.weights)

    def of(self, values: Floats) -> Floats:
        return _weighted(values, self.weights)

    def of_noise(self, variances: Floats) -> Floats:
        return _weighted(variances, self.weights**2)

    def variables(self, of_targets: Ints) -> Ints:
        return of_targets[np.abs(self.weights).argmax(axis=1)]

    def read(self, source: Source, columns: Floats, variance: bool) -> Iterator[Reading]:
        layout, extension, scaled = source.layout, source.extension, self.weights * source.scale
        runs = extension.cross(columns, layout.chunks(columns.shape[1]), False)
        carried = np.sum([scaled[:, chunk] @ product for chunk, product, _ in runs], axis=0)
        small = extension.variance_of_sums(scaled) if variance else 0.0
        yield Reading(slice(None), carried, layout.summed_basis(self.weights), small)


def _weighted(values: Floats, weights: Floats) -> Floats:
    """values @ weights', which is NaN only where a value that has weight is."""
    values = values * np.ones(weights.shape[1])
    return np.where(np.isnan(values) @ (weights.T > 0), np.nan, np.nan_to_num(values) @ weights.T)


@dataclass(frozen=True, eq=False)
class Coefficients:
    rows: Floats
    """(k, r): combinations of the standard normals of `Process.large_scale`."""
    owners: Ints
    """(k,): the variable of each."""

    def size(self, targets: int) -> int:
        return len(self.rows)

    def of(self, values: Floats) -> Floats:
        return np.zeros((*values.shape[:-1], len(self.rows)))

    of_noise = of

    def variables(self, of_targets: Ints) -> Ints:
        return self.owners

    def read(self, source: Source, columns: Floats, variance: bool) -> Iterator[Reading]:
        basis, rank = np.zeros((len(self.rows), len(source.root))), self.rows.shape[1]
        if isinstance(source.extension, LearnedExtension):  # its large scale is in the field
            carried, unexplained = source.extension.coefficients(columns, self.rows)
            yield Reading(slice(None), carried, basis, unexplained)
        else:
            basis[:, :rank] = np.linalg.solve(source.root[:rank, :rank].T, self.rows.T).T
            yield Reading(slice(None), np.zeros((len(basis), columns.shape[1])), basis, 0.0)
