"""Fields in a series, and their gaps.

`joint` has the precision of all the values, which is banded in time. The gaps m have its block
A = precision[m, m] as their own precision, given all the values. Arrays here are (nodes, copies,
times), where the copies are separate problems that have the same gaps.
"""

from .censoring import SeriesChain
from .correlation import TimeCorrelation, persistence_error
from .direct import DirectGaps, are_few
from .gaps import Gaps
from .iterative import IterativeGaps
from .joint import Patterns, SeriesPrecision
from .likelihood import SeriesLikelihood
from .spells import InnovationSizes, SpellPosterior, Spells
from .vector import VectorAutoregression, VectorWhitening, whole_steps

__all__ = [
    "DirectGaps",
    "Gaps",
    "InnovationSizes",
    "IterativeGaps",
    "Patterns",
    "SeriesChain",
    "SeriesLikelihood",
    "SeriesPrecision",
    "SpellPosterior",
    "Spells",
    "TimeCorrelation",
    "VectorAutoregression",
    "VectorWhitening",
    "are_few",
    "persistence_error",
    "whole_steps",
]
