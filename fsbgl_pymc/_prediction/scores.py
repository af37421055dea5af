"""The scores of single values, and their averages."""

import numpy as np

from .._model import Conditional, mixture
from .._types import Bools, Floats, Ints

COVERAGE = 0.95
NAMES = ("crps", "median_crps", "rmse", "coverage")


def against(given: Conditional, truth: Floats) -> dict[str, Floats]:
    """The scores of each of (W, m) true values."""
    runs = [run.against(truth if run is given else truth[run.keys]) for run in given.runs()]
    return {name: np.concatenate([run[name] for run in runs]) for name in runs[0]}


def averages(values: dict[str, Floats], weights: Floats, axis: int | None) -> dict[str, Floats]:
    """Weighted averages of those along an axis, or over all. NaN is skipped."""
    scored = ~np.isnan(values["crps"])
    weights = np.where(scored, weights, 0.0)
    total = weights.sum(axis=axis)

    def average(x: np.ndarray) -> Floats:
        weighted = (np.where(scored, x, 0.0) * weights).sum(axis=axis)
        return weighted / np.where(total > 0, total, np.nan)

    def lines(x: Floats) -> Floats:
        return x.reshape(1, -1) if axis is None else np.moveaxis(x, axis, 1)

    medians = [
        mixture.weighted_median(crps[w > 0], w[w > 0]) if w.any() else np.nan
        for crps, w in zip(lines(values["crps"]), lines(weights), strict=True)
    ]
    return {
        "crps": average(values["crps"]),
        "median_crps": np.reshape(medians, np.shape(total)),
        "rmse": np.sqrt(average(values["squared_error"])),
        "coverage": average(covered(values["pit"])),
    }


def covered(pit: Floats) -> Bools:
    return np.abs(pit - 0.5) <= COVERAGE / 2


def from_sums(
    sums: Floats, counts: Ints, sample: Floats, weights: Floats, by_place: bool
) -> dict[str, Floats]:
    """`averages`, from each place's sums of the CRPS, the squared error and the coverage.

    The median is that of a `sample` of the replicates' CRPS.
    """
    sums, totals = sums * weights, counts * weights
    if not by_place:
        sums, totals = sums.sum(axis=1), np.array(totals.sum())
    crps, squares, coverage = sums / np.where(totals > 0, totals, np.nan)
    some = dict.fromkeys(["crps", "squared_error", "pit"], sample.reshape(-1, len(weights)))
    median = averages(some, weights, 0 if by_place else None)["median_crps"]
    return dict(zip(NAMES, (crps, median, np.sqrt(squares), coverage), strict=True))
