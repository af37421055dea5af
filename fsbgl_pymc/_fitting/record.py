"""Everything that a fit found, as plain data."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import xarray as xr

from .._bases import Basis
from .._data import Fields
from .._data.times import Clock
from .._maps.maps import Map
from .._maps.means import Mean
from .._maps.predictors import PredictorRegression
from .._maps.transform import Transformed
from .._pymc import Covariance
from .._small_scale import SmallScale
from .._small_scale.markov.learned import LocalCovariance
from .._types import Floats
from .scale import Scale


@dataclass(frozen=True, eq=False)
class PredictorFit:
    regression: PredictorRegression
    fields: Fields
    """The user's fields; with a transform, their latent values."""
    held_out: Floats
    """(N, n): the regression in each of them, as fitted without its block of replicates."""
    model: "FitResult | None" = None
    """A fit to some of `held_out`, made when the regression is first needed at new places."""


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
    mean: Mean
    scale: Scale | None
    errors: Map | None
    groups: dict[str, xr.Dataset]
    """ArviZ's groups: "posterior", and "sample_stats" after NUTS."""
    small_scale: SmallScale
    choices: dict[str, str]
    """How each part was settled, in words."""
    figures: dict[str, float]
    """"log_likelihood", "hat_trace", "caic" and "basis_share", on the training fields.

    If they were learned, also the "volatility" and "local_volatility" of replicates; and for the
    fit to a mean, the "error_neighbours" and "error_shrinkage" that smooth its error.
    """
    notes: tuple[str, ...] = ()
    path: dict[str, Floats] = field(default_factory=dict)
    resampled: Floats = field(default_factory=lambda: np.empty((0, 0, 0)))
    """Bootstrap estimates of Q, (draws, J, J)."""
    correction: Literal["none", "shared", "by place"] = "shared"
    """With a learned scale, how the correction from training fields chooses its penalty."""
    local: LocalCovariance | None = None
    mean_model: "FitResult | None" = None
    """A fit to the empirical mean as one field, made when that is first needed at new places."""
    predictors: PredictorFit | None = None
    transformed: Transformed | None = None
    clock: Clock | None = None
    """With it, the parameters are those of the innovations of an autoregression."""
    cycle_model: "FitResult | None" = None
    """A fit to some fields of a seasonal cycle, made when that is first needed at new places."""
