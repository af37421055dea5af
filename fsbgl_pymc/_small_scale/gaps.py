"""Missing values: which replicates can share a factorisation.

A few gaps cost one solve each against the factor of the complete covariance, and replicates are
batched so that gaps in the same place are solved for once. A replicate with many gaps gets a
factorisation of its own, in which its missing locations are blocked out.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types import Bools, Ints

_BATCH_VALUES = 2**24
_CHEAP_GAPS = 64
"""So many cost less than the fixed price of a factorisation, however few the places."""
_NONE = np.empty(0, np.int64)


def few_gaps(n: int) -> int:
    """The most gaps in one replicate that are cheaper to solve for than to factor around."""
    return max(8, min(_CHEAP_GAPS, 3 * n // 4), min(n // 8, 4 * _BATCH_VALUES // n))


@dataclass(frozen=True, eq=False)
class Batch:
    """Replicates that are conditioned on together."""

    rows: Ints
    blocked: Ints
    """Locations that are left out of the factorisation."""
    gaps: Ints
    """Other locations that some of these replicates lack."""
    groups: tuple[tuple[Ints, Ints], ...]
    """For each pattern of gaps, its replicates among `rows` and its locations among `gaps`."""

    @cached_property
    def packed(self) -> tuple[Ints, Ints, Ints, Ints]:
        """`groups` for compiled loops: where each one's replicates start, and all of them in a
        row; then the same for its locations."""
        members, gaps = zip(*self.groups, strict=True)
        return (*_end_to_end(members), *_end_to_end(gaps))


def _end_to_end(parts: tuple[Ints, ...]) -> tuple[Ints, Ints]:
    return np.cumsum([0, *map(len, parts)]), np.concatenate(parts)


def plan_batches(missing: Bools) -> list[Batch]:
    """Batches for an (N, n) mask of missing values."""
    patterns: dict[bytes, list[int]] = {}
    for row, packed in enumerate(np.packbits(missing, axis=1)):
        patterns.setdefault(packed.tobytes(), []).append(row)
    n = missing.shape[1]
    batches: list[Batch] = []
    pending: list[tuple[list[int], Ints]] = []
    union = _NONE
    for rows in patterns.values():
        places = np.flatnonzero(missing[rows[0]])
        if len(places) > few_gaps(n):
            batches.append(Batch(np.array(rows), places, _NONE, ((np.arange(len(rows)), _NONE),)))
            continue
        if pending and len(np.union1d(union, places)) > max(_BATCH_VALUES // n, len(union)):
            batches.append(_shared(pending, union))
            pending, union = [], _NONE
        pending.append((rows, places))
        union = np.union1d(union, places)
    return [*batches, _shared(pending, union)] if pending else batches


def _shared(patterns: list[tuple[list[int], Ints]], union: Ints) -> Batch:
    rows = np.sort(np.concatenate([own for own, _ in patterns]))
    groups = [(np.searchsorted(rows, own), np.searchsorted(union, at)) for own, at in patterns]
    return Batch(rows, _NONE, union, tuple(groups))
