"""What users read off a mixture of Gaussian predictions: moments, quantiles and scores."""

from collections.abc import Iterable, Sequence

import numpy as np

from .. import _memory
from .._types import Floats
from . import mixture
from .problem import Gaussian

COVERAGE = 0.95


def moments(gaussians: Iterable[Gaussian]) -> dict[str, Floats]:
    """The mixture's mean, sd and latent sd, holding only one component at a time."""
    count = 0
    for count, part in enumerate(gaussians, 1):
        if count == 1:
            mean, noise = part.mean.copy(), part.noise
            latent = np.array(np.broadcast_to(part.latent, mean.shape))
            continue
        change = part.mean - mean
        mean += change / count
        latent += part.latent + change**2 * ((count - 1) / count)
        noise = noise + part.noise
    latent /= count
    return {"mean": mean, "sd": np.sqrt(latent + noise / count), "latent_sd": np.sqrt(latent)}


def keep(gaussians: Iterable[Gaussian], count: int, size: int) -> list[Gaussian]:
    """All `count` components at once, each of `size` values."""
    _memory.require(
        8.0 * 6 * count * size,
        f"Holding {count} posterior draws of {size:,} predictions",
        "Lower posterior_draws, or take fewer fields at a time.",
    )
    return list(gaussians)


def _stacked(gaussians: Sequence[Gaussian]) -> tuple[Floats, Floats]:
    return np.array([part.mean for part in gaussians]), np.array([part.sd for part in gaussians])


def tails(
    gaussians: Sequence[Gaussian], quantiles: Sequence[float], thresholds: Sequence[float]
) -> list[Floats]:
    """Each quantile, and then the probability of exceeding each threshold."""
    means, sds = _stacked(gaussians)
    return [
        *(mixture.quantile(level, means, sds) for level in quantiles),
        *(mixture.cdf(-level, -means, sds) for level in thresholds),
    ]


def pointwise(gaussians: Sequence[Gaussian], truth: Floats) -> dict[str, Floats]:
    """The CRPS, the squared error and the probability integral transform of each true value."""
    means, sds = _stacked(gaussians)
    return {
        "crps": mixture.crps(truth, means, sds),
        "squared_error": (means.mean(axis=0) - truth) ** 2,
        "pit": mixture.cdf(truth, means, sds),
    }


def scores(values: dict[str, Floats], weights: Floats, axis: int | None) -> dict[str, Floats]:
    """Weighted averages of `pointwise` values along an axis, or over all. NaN is skipped."""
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
