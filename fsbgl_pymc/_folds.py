"""Held-out blocks, and the one rule by which a richer model is kept."""

import numpy as np

from ._types import Floats, Ints

FOLDS = 5
_PRIOR_SAMPLE_SIZES = (3.0, 10.0, 30.0, 100.0, np.inf)


def blocks(count: int, folds: int = FOLDS) -> list[Ints]:
    """Runs of consecutive replicates, since neighbours in time would flatter each other."""
    return np.array_split(np.arange(count), min(folds, count))


def spatial_blocks(embedded: Floats, index: Ints, count: int) -> list[Ints]:
    """Cut the points `index` into blocks of equal count, each time across their longest side."""
    if count == 1:
        return [index]
    along = embedded[index, np.argmax(np.ptp(embedded[index], axis=0))]
    half = count // 2
    low, high = np.split(index[np.argsort(along, kind="stable")], [len(index) * half // count])
    return spatial_blocks(embedded, low, half) + spatial_blocks(embedded, high, count - half)


def clearly_better(gains: Floats, errors: float = 2.0) -> bool:
    """Whether the mean of some held-out gains lies so many standard errors above 0."""
    return bool(gains.mean() > errors * gains.std(ddof=1) / np.sqrt(len(gains)))


def shrunk_variances(squares: Floats) -> tuple[Floats, Floats]:
    """Each row's mean of (m, N) squared errors, shrunk towards that of all the rows.

    The second result, (m, N), has that mean as it would be without each value's block.
    """
    overall, seen, squares = np.nanmean(squares), ~np.isnan(squares), np.nan_to_num(squares)
    excess = squares - overall * seen

    def held_out(prior_size: float) -> Floats:
        factors = np.empty(squares.shape)
        for block in blocks(squares.shape[1]):
            total, count = (x.sum(axis=1) - x[:, block].sum(axis=1) for x in (excess, seen))
            factors[:, block] = (overall + total / (count + prior_size))[:, None]
        return factors

    def loss(prior_size: float) -> float:
        factors = held_out(prior_size)
        return float(np.sum(seen * np.log(factors) + squares / factors))

    prior_size = min(_PRIOR_SAMPLE_SIZES, key=loss)
    return overall + excess.sum(axis=1) / (seen.sum(axis=1) + prior_size), held_out(prior_size)
