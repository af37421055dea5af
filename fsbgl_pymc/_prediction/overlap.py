"""Chunks of a series, widened until the fields beyond them are all but forgotten."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from .._types import Ints
from .timing import Timeline

TOLERANCE = 1e-3
"""The most correlation that a wanted field may have with one outside its window."""


@dataclass(frozen=True, eq=False)
class Windows:
    """One for each chunk that has a wanted time, laid end to end."""

    index: Ints
    """Positions along the time axis."""
    ranks: Ints
    """Where each lies in the result, or -1."""
    sizes: tuple[int, ...]
    kept: tuple[int, ...]
    """How many of each window's times are wanted."""

    @classmethod
    def of(cls, line: Timeline, chunks: tuple[int, ...], phi: float) -> "Windows":
        reach = np.log(TOLERANCE) / np.log(max(phi, 1e-300))
        order, rank = np.argsort(line.times), np.full(len(line.times), -1)
        rank[line.asked], times = np.arange(len(line.asked)), line.times[order]
        index, ranks = [], []
        for chunk in np.split(np.arange(len(times)), np.cumsum(chunks[:-1], dtype=int)):
            if len(wanted := chunk[rank[order[chunk]] >= 0]):
                first = np.searchsorted(times, times[wanted[0]] - reach)
                window = np.arange(
                    first, np.searchsorted(times, times[wanted[-1]] + reach, "right")
                )
                index.append(order[window])
                ranks.append(np.where(np.isin(window, wanted), rank[order[window]], -1))
        kept = tuple(int(np.count_nonzero(x >= 0)) for x in ranks)
        return cls(np.concatenate(index), np.concatenate(ranks), tuple(map(len, index)), kept)

    def take(self, variable: xr.Variable, dim: Hashable, chunks: tuple[int, ...]) -> xr.Variable:
        """Lazily, so that nothing is read before it is needed."""
        return variable.chunk({dim: chunks}).isel({dim: self.index})
