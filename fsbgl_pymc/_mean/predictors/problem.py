"""The ridge regressions of all the training places, each on the regressors of its own cells."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..._data import Places
from ..._types import Bools, Floats, Ints
from .ridge import Ridge
from .terms import Regressors

_AROUND = 8
Penalties = Mapping[str, float]
"""That of each term. One that has none is left out."""


@dataclass(frozen=True, eq=False)
class Problem:
    """(N, k) responses, with the mask of those that can be used."""

    regressors: Regressors
    y: Floats
    seen: Bools
    columns: Ints
    """(k, cells)."""

    def groups(self, places: Ints) -> list[list[int]]:
        """Places with the same cells and the same gaps share their sums."""
        alike: dict[bytes, list[int]] = {}
        for place, gaps in zip(places, np.packbits(self.seen[:, places], axis=0).T, strict=True):
            alike.setdefault(self.columns[place].tobytes() + gaps.tobytes(), []).append(place)
        return list(alike.values())

    def ridges(self, groups: list[list[int]]) -> Iterator[Ridge]:
        for members in groups:
            x = self.regressors(self.columns[members[0]])
            yield Ridge(x, self.y[:, members], np.flatnonzero(self.seen[:, members[0]]))

    def by_regressor(self, penalties: Penalties) -> Floats:
        return self.regressors.terms.by_regressor(penalties, self.columns.shape[1])

    def solve(self, each: list[Penalties]) -> tuple[Floats, Floats, Floats, Floats]:
        """The (V, k, p) slopes and (V, k) levels under V sets of penalties. For the first set, the
        (N, k) held-out values, and each place's sum of their squared errors.

        Values average to 0, since the intercept belongs to the mean of the spatial model.
        """
        count, vectors = self.y.shape[1], [self.by_regressor(penalties) for penalties in each]
        slopes, levels = np.empty((len(each), count, len(vectors[0]))), np.empty((len(each), count))
        held_out, squares = np.empty(self.y.shape), np.empty(count)
        groups = self.groups(np.arange(count))
        for members, ridge in zip(groups, self.ridges(groups), strict=True):
            slopes[:, members] = found = np.array([ridge.slopes(x).T for x in vectors])
            levels[:, members], fitted = -found @ ridge.centre, ridge.held_out(vectors[0])
            squares[members] = np.sum((ridge.y - fitted)[ridge.seen] ** 2, axis=0)
            held_out[:, members] = fitted - fitted[ridge.seen].mean(axis=0)
        return slopes, levels, held_out, squares

    @property
    def has_gaps(self) -> bool:
        return bool((self.seen != self.seen.any(axis=1, keepdims=True)).any())

    def completed(self, fitted: Floats, places: Places) -> "Problem":
        """With each gap filled by its regression, and the residuals of the places around it.

        Residuals are correlated in space. Neighbours that were regressed on different days would
        differ by chance, and the rough map of slopes would pass for variance. This is one step of
        EM towards their seemingly unrelated regressions.
        """
        seen, counts = self.seen, self.seen.sum(axis=0)
        fitted = fitted + np.where(seen, self.y - fitted, 0.0).sum(axis=0) / counts
        residuals = np.where(seen, self.y - fitted, 0.0)
        distances, near = places.geometry.neighbours(places.points, places.points, _AROUND + 1)
        weights = 1 / (distances[:, 1:] + 1e-3 * distances[:, -1:] + 1e-100) ** 2
        starts, size = weights.shape[1] * np.arange(len(near) + 1), (len(near),) * 2
        smoother = sparse.csr_array((weights.ravel(), near[:, 1:].ravel(), starts), size).T
        around = (residuals @ smoother) / np.maximum(seen @ smoother, 1e-300)
        share = (around * residuals).sum(axis=0) / np.maximum(
            (around**2 * seen).sum(axis=0), 1e-300
        )
        rows = seen.any(axis=1, keepdims=True) & np.ones(len(near), bool)
        return replace(self, y=np.where(seen, self.y, fitted + share * around), seen=rows)
