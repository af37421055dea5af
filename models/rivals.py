"""Simple methods to set beside the package's, and their scores."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats


def gaussian_scores(errors: np.ndarray, sd: ArrayLike) -> dict[str, float]:
    """The scores of Gaussian predictions with these errors, of which NaN ones are left out."""
    scored = np.isfinite(errors)
    errors, sd = errors[scored], np.broadcast_to(sd, errors.shape)[scored]
    z = errors / sd
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi))
    return {
        "crps": float(crps.mean()),
        "median_crps": float(np.median(crps)),
        "rmse": float(np.sqrt(np.mean(errors**2))),
        "coverage": float(np.mean(np.abs(z) <= stats.norm.ppf(0.975))),
    }
