"""Fields in a series, and their gaps.

The fields have the covariance T (x) C, for a correlation T in time and the model's C in space. The
gaps m therefore have the precision A = (T^-1 (x) C^-1)[m, m] given all the values. Arrays here are
(places, copies, times), where the copies are separate problems that have the same gaps.
"""

from .correlation import TimeCorrelation
from .direct import DirectGaps, are_few
from .gaps import Gaps
from .iterative import IterativeGaps
from .likelihood import SeriesLikelihood

__all__ = [
    "DirectGaps",
    "Gaps",
    "IterativeGaps",
    "SeriesLikelihood",
    "TimeCorrelation",
    "are_few",
]
