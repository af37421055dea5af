"""The scores of single values, and their averages."""

import numpy as np

from .._model import Conditional, mixture
from .._types import Floats

COVERAGE = 0.95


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
        "coverage": average(np.abs(values["pit"] - 0.5) <= COVERAGE / 2),
    }
