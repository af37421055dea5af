"""Everything that a fit found, as plain data."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from .._algebra.series import Spells
from .._bases import Basis
from .._data import Fields
from .._data.long import LongRecord
from .._data.times import Clock
from .._maps.maps import Map
from .._maps.transform import Transformed
from .._mean.estimates import MeanEstimate
from .._mean.predictors import PredictorRegression
from .._mean.values import Inputs
from .._model.laplace import Observed
from .._model.process import Dynamics
from .._model.process.volatile import Volatility
from .._pymc import Covariance
from .._pymc.covariances import Parameter
from .._small_scale import SmallScale
from .._small_scale.markov.learned import LearnedGraph
from .._types import Floats
from .mean_roughness import Smoothing
from .scale import Scale


@dataclass(frozen=True, eq=False)
class PredictorFit:
    regression: PredictorRegression
    fields: Fields
    """The user's fields; with a transform, their latent values."""
    held_out: Floats
    """(N, n): the regression in each of them, as fitted without its block of replicates."""
    detail: Floats | None = None
    """(N, cells): the training anomalies of the predictors that are read at the targets."""
    model: "FitResult | None" = None
    """A fit to some of `held_out`, which kriges the regression to new places."""

    @property
    def inputs(self) -> Inputs:
        return Inputs(regression=self.held_out, detail=self.detail)

    def detail_values(self) -> Floats | float:
        """(N, n): what those predictors add to `held_out`."""
        term = self.regression.detail
        return 0.0 if term is None else term.at(self.fields.places)(self.inputs)


@dataclass(frozen=True, eq=False)
class LocalCovariance:
    graph: LearnedGraph
    volatility: Volatility


@dataclass(frozen=True, eq=False)
class FamilyFit:
    observed: Observed
    shape: Parameter
    """Or the degrees of freedom: a number if it was fixed, and else any prior of the user's."""
    centre: float | None = None
    """If the shape goes as a power of the usual mean: the average log of that in training."""


@dataclass(frozen=True, eq=False)
class Margins:
    """Each of several variables' own fit, which has its transform, mean, scale map and own Q."""

    records: dict[str, "FitResult"]
    links: Floats | None
    """(levels, P, P), as in `_graph.links`. None if the variables share no basis."""


@dataclass(frozen=True, eq=False)
class FitResult:
    fields: Fields
    """What the spatial model was fitted to: the latent fields, less any regression."""
    basis: Basis | None
    cov: Covariance | None
    """A fixed parameter is a number, and one that was estimated is None."""
    nugget: float | None
    """Likewise."""
    precision: Floats
    """J x J; empty without a basis."""
    penalty: float | Floats | None
    mean: MeanEstimate
    scale: Scale | None
    errors: Map | None
    groups: dict[str, xr.Dataset]
    """ArviZ's groups: "posterior", and "sample_stats" after NUTS."""
    small_scale: SmallScale
    choices: dict[str, str]
    """How each part was settled, in words."""
    figures: dict[str, float]
    """"log_likelihood", "hat_trace", "caic" and "basis_share", on the training fields."""
    notes: tuple[str, ...] = ()
    path: dict[str, Floats] = field(default_factory=dict)
    resampled: Floats = field(default_factory=lambda: np.empty((0, 0, 0)))
    """Bootstrap estimates of Q, (draws, J, J)."""
    folds: Floats = field(default_factory=lambda: np.empty((0, 0, 0)))
    """If D's posterior was cross-fitted, the Q of each block of replicates, (blocks, J, J)."""
    volatility: float = 0.0
    """The variance, across replicates, of a factor on the parametric covariance."""
    local: LocalCovariance | None = None
    rehearsed: bool = False
    """Only in fits that were saved in formats 1 and 2; see `rehearsal`."""
    mean_model: "FitResult | None" = None
    """A fit to the empirical mean as one field, which kriges it to new places."""
    smoothing: Smoothing | None = None
    """In such a fit: how its error varies from place to place."""
    predictors: PredictorFit | None = None
    transformed: Transformed | None = None
    clock: Clock | None = None
    """With it, the parameters are those of the innovations of an autoregression."""
    dynamics: Dynamics | None = None
    """What takes the place of that autoregression in all results, if anything does."""
    spells: Spells | None = None
    """How the variance of its innovations comes and goes."""
    cycle_model: "FitResult | None" = None
    """A fit to some fields of a seasonal cycle, which kriges that to new places."""
    priors: tuple[Covariance | None, Parameter] | None = None
    """The covariance and the nugget, if the user gave either a prior. They are not saved."""
    margins: Margins | None = None
    """With them, `fields` are the variables' departures from their means, side by side."""
    family: FamilyFit | None = None
    """With it the latent field was integrated out, and `fields` are the data as they came."""
    whole: LongRecord | None = None
    """With it, `fields` are a sample. In a joint fit, each margin has its own."""

    @property
    def replicate_count(self) -> int:
        """That of all the training fields."""
        if self.margins is not None:
            return next(iter(self.margins.records.values())).replicate_count
        return len(self.fields.values) if self.whole is None else self.whole.count

    @property
    def is_sampled(self) -> bool:
        return self.replicate_count > len(self.fields.values)

    def having_estimated(self, part: str) -> "FitResult":
        """With one more part that comes from the whole record."""
        if self.whole is None:
            return self.with_each_margin(lambda margin: margin.having_estimated(part))
        return replace(self, whole=replace(self.whole, estimates=(*self.whole.estimates, part)))

    def of_sample(self) -> "FitResult":
        """As if the sample were all the training fields."""
        return replace(self.with_each_margin(FitResult.of_sample), whole=None)

    def with_each_margin(self, change: Callable[["FitResult"], "FitResult"]) -> "FitResult":
        if self.margins is None:
            return self
        records = {name: change(record) for name, record in self.margins.records.items()}
        return replace(self, margins=replace(self.margins, records=records))
