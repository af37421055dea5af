"""Long records: the searches run on a sample, and sums over all the chunks refine what they find.

A few hundred replicates settle the covariance's parameters. What is estimated at each place, such
as its mean, its slopes and its regression on its neighbours, goes on gaining from more.
"""

from .local import refit_local_covariance
from .mean import refit_mean
from .reading import Stream
from .regression import refit_regression
from .sampling import Sampled, SampleSize, may_be_long, sampled

__all__ = [
    "SampleSize",
    "Sampled",
    "Stream",
    "may_be_long",
    "refit_local_covariance",
    "refit_mean",
    "refit_regression",
    "sampled",
]
