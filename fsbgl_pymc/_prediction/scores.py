"""Averages of the scores of single values."""

import numpy as np

from .._types import Floats
from . import mixture

COVERAGE = 0.95


def averages(values: dict[str, Floats], weights: Floats, axis: int | None) -> dict[str, Floats]:
    """Weighted averages of `Predictive.against` along an axis, or over all. NaN is skipped."""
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
