"""One posterior draw of the model: the value that prediction, assessment and the plots all read."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from .._data import Places
from .._maps.sites import Sites
from .._mean.spread import SpreadCycle
from .._mean.values import Inputs, MeanValues
from .._types import Floats
from .families import Family, GaussianFamily
from .process import Process
from .process.kriging import Sample
from .process.queries import Query


class TermError(Protocol):
    """The error of a term at the sites and the targets: r maps, times known regressors.

    Each map is the sum of a part that the given values inform, and a rest that they do not.
    """

    informed_sites: Floats
    informed_targets: Floats
    """(places, k): the first part's loadings on k standard normals."""
    site_variance: Floats
    """That of the rest."""

    def regressors(self, inputs: Inputs, count: int) -> Floats:
        """(count, r), with a squared length of 1 on average over the training fields."""

    def variance(self, query: Query) -> Floats:
        """That of the rest."""

    def draw(self, count: int, maps: int, rng: np.random.Generator) -> tuple[Sample, Floats]:
        """(count, maps, places): what kriging sees of the maps, and their rest at the targets."""


class Term(Protocol):
    def at(self, places: Places, observed: bool) -> MeanValues:
        """`observed` says that values are given there."""

    def error(self, sites: Sites, at: Places, joint: bool) -> TermError | None: ...


@dataclass(frozen=True, eq=False)
class Known:
    """A term that can be evaluated anywhere."""

    values: Callable[[Places, bool], MeanValues]

    def at(self, places: Places, observed: bool) -> MeanValues:
        return self.values(places, observed)

    def error(self, sites: Sites, at: Places, joint: bool) -> None:
        return None


@dataclass(frozen=True, eq=False)
class Mean:
    """A sum of terms."""

    terms: tuple[Term, ...] = ()
    sampling_root: Floats = field(default_factory=lambda: np.empty((1, 0)))
    """If p maps were estimated at each place, their errors have the covariance V (x) C, where C
    is the process's. This is a root of V, with a row for the level and each function of the date.
    """
    inflation: float = 1.0
    """The factor that this puts on a field's variance, on average: 1 + 1/N for a mean of N."""
    spread: SpreadCycle | None = None
    """The factor on each field's sd that goes with a seasonal mean."""

    def at(self, places: Places, observed: bool) -> MeanValues:
        return sum((term.at(places, observed) for term in self.terms), MeanValues())


@dataclass(frozen=True, eq=False)
class Model:
    mean: Mean
    process: Process
    family: Family = field(default_factory=GaussianFamily)
    guard: Process | None = None
    """With a learned scale, the process that takes what that cannot account for; see `guard`."""
