"""Products with the inverse covariance of a field, whole or with its gaps integrated out."""

from functools import cached_property

import numpy as np
from scipy import sparse

from .._types import Bools, Floats, Ints
from .system import CovarianceParameters, System
from .woodbury import Woodbury

_DENSE = 500
"""Up to so many places, one product with the whole of C^-1 is quicker than Woodbury's identity."""


class Precision:
    """P = C^-1 at a system's locations, in the units of the fields."""

    def __init__(
        self, system: System, terms: CovarianceParameters, woodbury: Woodbury | None = None
    ) -> None:
        self.engine, self.terms, self.size = system.engine, terms, len(system.used)
        self._woodbury = woodbury or system.woodbury(terms)

    @property
    def logdet(self) -> float:
        """That of C."""
        scale = self.terms.scale
        return self._woodbury.logdet + (0.0 if scale is None else 2 * float(np.log(scale).sum()))

    def __call__(self, x: Floats) -> Floats:
        """P x, for an array whose first axis is the locations."""
        flat = x.reshape(self.size, -1)
        solved = self._matrix @ flat if self.size <= _DENSE else self._solve(flat)
        return solved.reshape(x.shape)

    def of_rows(self, x: Floats) -> Floats:
        """x P, for (N, locations) fields."""
        if self.size <= _DENSE:
            return x @ self._matrix
        return np.ascontiguousarray(self._solve(np.ascontiguousarray(x.T)).T)

    def columns(self, places: Ints) -> Floats:
        units = np.zeros((self.size, len(places)))
        units[places, np.arange(len(places))] = 1
        return self(units) if len(places) else units

    def diagonal(self) -> Floats:
        if self.size <= _DENSE:
            return self._matrix.diagonal()
        update, scale = self.engine.restore(self._woodbury.update), self.terms.scale
        diagonal = self._woodbury.factor.inverse_diagonal() - (update**2).sum(axis=1)
        return diagonal if scale is None else diagonal / scale**2

    @cached_property
    def _matrix(self) -> Floats:
        return self._solve(np.eye(self.size))

    def _solve(self, x: Floats) -> Floats:
        engine, scale = self.engine, self.terms.scale
        x = x if scale is None else x / scale[:, None]
        solved = engine.restore(self._woodbury.solve(engine.transform(x)))
        if scale is not None:
            solved /= scale[:, None]
        return solved


class MarginalPrecision:
    """For each of N fields, P - P[:, m] P[m, m]^-1 P[m, :], where m are its `gaps`."""

    def __init__(self, precision: Precision, gaps: Bools) -> None:
        self._precision, self.gaps = precision, gaps
        places, self._rows = np.flatnonzero(gaps.any(axis=0)), np.flatnonzero(gaps.any(axis=1))
        self._columns, self._own = precision.columns(places).T, gaps[np.ix_(self._rows, places)]
        self.diagonal = np.tile(precision.diagonal(), (len(gaps), 1))
        inverses = [sparse.coo_array((0, 0))]
        for row, own in zip(self._rows, self._own, strict=True):
            columns = self._columns[own]
            inverses.append(np.linalg.inv(columns[:, places[own]]))
            self.diagonal[row] -= np.einsum("mn,mn->n", inverses[-1] @ columns, columns)
        self.diagonal[gaps] = np.inf
        self._inverses, self._where = sparse.block_diag(inverses, "csr"), np.nonzero(gaps)
        self._fills = sparse.csr_array(self._own.astype(float))

    def __call__(self, x: Floats) -> Floats:
        """The product with each row of x, (N, locations)."""
        solved = self._precision.of_rows(x)
        if len(self._rows):
            self._fills.data[:] = self._inverses @ solved[self._where]
            solved[self._rows] -= self._fills @ self._columns
        return solved
