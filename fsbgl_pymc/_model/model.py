"""One posterior draw of the model: the value that prediction, assessment and the plots all read."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from .._data import Places
from .._maps.sites import Sites
from .._mean.spread import SpreadCycle
from .._mean.values import Inputs, MeanValues
from .._types import Floats
from .families import DataModel, GaussianFamily
from .process import Process
from .process.kriging import Sample
from .process.queries import Query


class TermError(Protocol):
    """The error of a term at the sites and the targets: r maps, times known regressors.

    Each map is the sum of a part that the given values inform, and a rest that they do not.
    """

    variable: int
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
class Spread:
    """What the mean of one variable adds to the variance of each field about it."""

    sampling_root: Floats
    cycle: SpreadCycle | None

    def sd_factors(self, inputs: Inputs, count: int) -> Floats:
        """(N, 1): what its season and its predictors multiply each field's sd by."""
        factors = np.ones((count, 1))
        if self.cycle is not None:
            assert inputs.dates is not None
            factors = self.cycle(inputs.dates)
        return factors if inputs.variance is None else factors * np.sqrt(inputs.variance)[:, None]

    def leverage(self, inputs: Inputs, count: int) -> Floats:
        """(N, p): how much each field has of the errors in the maps that were estimated at each
        place. Those are the level's and the cycle's, and then those of the predictors' slopes."""
        root, dates, slopes = self.sampling_root, inputs.dates, inputs.leverage
        found = np.tile(root[0], (count, 1))
        found = found if dates is None or len(root) == 1 else found + dates @ root[1:]
        if slopes is None or inputs.variance is None:
            return found
        return np.hstack([found, slopes * np.sqrt(inputs.variance)[:, None]])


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

    @property
    def spreads(self) -> tuple[Spread, ...]:
        """One for each variable."""
        return (Spread(self.sampling_root, self.spread),)

    def errors(self, sites: Sites, at: Places, joint: bool) -> Iterator[TermError]:
        return filter(None, (term.error(sites, at, joint) for term in self.terms))


@dataclass(frozen=True, eq=False)
class Model:
    mean: Mean
    process: Process
    family: DataModel = field(default_factory=GaussianFamily)
    guard: Process | None = None
    """With a learned scale, the process that takes what that cannot account for; see `guard`."""
