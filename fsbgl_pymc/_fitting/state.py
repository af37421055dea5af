"""A fit in progress. Each stage is a function from one state to the next."""

import weakref
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import xarray as xr

from .._algebra import CovarianceParameters, Likelihood
from .._data import Fields
from .._graph import PrecisionEstimate
from .._maps.maps import Map
from .._mean.estimates import MeanEstimate, anomalies
from .._pymc import Posterior
from .._pymc.cross_fitting import FACTOR
from .._pymc.inference.laplace import LogPosterior
from .._pymc.inference.mode import Mode
from .._pymc.observation import Observation
from .._pymc.structure import Structure
from .._types import Floats, Ints
from .options import Options
from .scale import Scale
from .series import FilledSeries


@dataclass(frozen=True, eq=False)
class MapEstimate:
    """One stage's PyMC model at its mode."""

    observation: Observation
    target: LogPosterior
    mode: Mode

    def __post_init__(self) -> None:
        weakref.finalize(self, self.observation.density.release)

    @cached_property
    def point(self) -> xr.Dataset:
        return self.target.dataset(self.mode.point[None, None])

    @cached_property
    def parameters(self) -> CovarianceParameters:
        """Q is the plug-in itself, whatever factor a cross-fitted posterior allows on it."""
        point = self.point
        if FACTOR in point:
            point = point.assign({FACTOR: xr.ones_like(point[FACTOR])})
        return Posterior(self.observation, point).training_terms()[0]


def warm_start(
    last: LogPosterior, mode: Mode, target: LogPosterior, guesses: Mapping[str, float]
) -> tuple[Floats, Floats | None]:
    """One model's mode as a start for another, with its curvature if that covers the other."""
    known = {name: np.array(value) for name, value in guesses.items()}
    start = target.flatten(known | last.point(mode.point))
    places = last.point(np.arange(len(mode.point), dtype=float))
    if not set(target.point(start)) <= set(places):
        return start, None
    kept = target.flatten(places).astype(int)
    return start, mode.curvature[np.ix_(kept, kept)]


@dataclass(frozen=True, eq=False, kw_only=True)
class FitState:
    fields: Fields
    options: Options
    structure: Structure
    mean: MeanEstimate
    residuals: Floats
    weight: float
    """The anomalies from `mean`, at all the places, and how much each replicate counts."""
    series: FilledSeries | None = None
    """With time or many gaps. `residuals` are then its innovations, which have neither."""
    scale: Scale | None
    errors: Map | None
    form: str
    """That of Q: one of `precisions.FORMS`, or "given"."""
    precision: float | Floats | None = None
    """None while Q has the first stage's parametric form, and is estimated along with D."""
    graph: PrecisionEstimate | None = None
    resampled: Floats = field(default_factory=lambda: np.empty((0, 0, 0)))
    folds: Floats = field(default_factory=lambda: np.empty((0, 0, 0)))
    """If D is cross-fitted: the Q for each block of replicates, estimated without that block."""
    estimate: MapEstimate | None = None
    starts: Mapping[str, Floats | float] = field(default_factory=dict)
    """Where some parameters start if there is no `estimate`, in place of their priors' centres."""
    widening: Floats | None = None
    """If gaps or censored values were drawn: the matrix on the posterior's steps from its mode."""
    volatility: float = 0.0
    choices: dict[str, str]
    notes: tuple[str, ...]

    @property
    def likelihood(self) -> Likelihood:
        return self.structure.likelihood

    @property
    def used(self) -> Ints:
        return self.likelihood.system.used

    @property
    def values(self) -> Floats:
        """The anomalies at the engine's locations."""
        return self.residuals[:, self.used]

    @property
    def map(self) -> MapEstimate:
        assert self.estimate is not None, "find_map comes first"
        return self.estimate

    def with_mean(self, mean: MeanEstimate) -> "FitState":
        return replace(self, mean=mean, residuals=anomalies(mean, self.fields)[0])

    def with_series(self, series: FilledSeries) -> "FitState":
        return replace(self, series=series, residuals=series.innovations(), weight=series.weight)

    def having_chosen(self, **choices: str) -> "FitState":
        """With some parts of the fit explained in words."""
        return replace(self, choices=self.choices | choices)
