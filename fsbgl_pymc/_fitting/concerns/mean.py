"""A concern about an estimated mean: a level that no value comes near."""

from collections.abc import Iterator

import numpy as np

from ..._mean.estimates import RegressionMean
from ..record import FitResult


def warnings(record: FitResult) -> Iterator[str]:
    if not isinstance(record.mean, RegressionMean):
        return
    # The covariates are centred, so the first coefficient is the mean's average over the places.
    level, values = record.mean.coefficients[0], record.fields.values
    low, high = np.nanmin(values), np.nanmax(values)
    if low <= level <= high:
        return
    cause = "The covariance has so long a range that the data hardly fix it."
    remedy = "Give `mean` a number, or a Regression on any trend."
    if record.basis is not None:
        cause = (
            "The basis can mimic a constant, so the data hardly fix it, and under a narrow "
            "support it is spent on fitting their detail."
        )
        remedy = f"{remedy} Or lift a bound on the support, with engine='vecchia'."
    yield (
        f"The estimated mean, {level:.4g} on average, lies outside the range of the data, "
        f"{low:.4g} to {high:.4g}. {cause} Predictions far from the data drift towards it. {remedy}"
    )
