"""Predictions of a latent field, which each posterior draw kriges from its own values."""

from collections.abc import Callable
from functools import wraps
from typing import NoReturn, TypeVar, cast

import numpy as np
import xarray as xr

from ..._prediction.fitted import GivenLike, NewPredictorsLike
from ..posterior import Posterior
from .field import LatentField

LATENT_DRAWS = 200
"""Most of the doubt about a latent field lies between its draws, so a few would not do."""

Method = TypeVar("Method", bound=Callable[..., object])


def _over_more_draws(method: Method) -> Method:
    @wraps(method)
    def mixed(*arguments: object, posterior_draws: int = LATENT_DRAWS, **options: object) -> object:
        return method(*arguments, posterior_draws=posterior_draws, **options)

    return cast(Method, mixed)


def _of_known_values(method: Method, keyword: str) -> Method:
    @wraps(method)
    def checked(self: Posterior, *arguments: object, **options: object) -> object:
        if (arguments[0] if arguments else options.get(keyword)) is None:
            raise ValueError(
                f"`{method.__name__}` judges known values, and a latent field has none. Pass some "
                f"as `{keyword}`, or judge the likelihood's own data with az.loo."
            )
        return method(self, *arguments, **options)

    return cast(Method, checked)


class LatentPosterior(Posterior):
    """Results are on the scale of the latent field, before any link."""

    _observation: LatentField

    predict = _over_more_draws(Posterior.predict)
    simulate = _over_more_draws(Posterior.simulate)
    regional_mean = _over_more_draws(Posterior.regional_mean)
    score = _over_more_draws(Posterior.score)
    pit = _over_more_draws(Posterior.pit)
    coefficients = _over_more_draws(Posterior.coefficients)
    residuals = _of_known_values(Posterior.residuals, "given")
    cross_validate = _of_known_values(Posterior.cross_validate, "given")
    log_likelihood = _of_known_values(Posterior.log_likelihood, "fields")

    def to_arviz(self, *arguments: object, **options: object) -> NoReturn:
        raise ValueError(
            "A latent field has no observed values, and its likelihood is your own. Use "
            "pm.compute_log_likelihood and pm.sample_posterior_predictive on your model."
        )

    def decompose(
        self,
        given: GivenLike | None = None,
        *,
        predictors: NewPredictorsLike | None = None,
        posterior_draws: int = LATENT_DRAWS,
    ) -> xr.Dataset | xr.DataTree:
        """At its own places the field has been taken off its mean, so it is put back."""
        pieces = super().decompose(given, predictors=predictors, posterior_draws=posterior_draws)
        if given is None:
            field = self._observation
            values = np.mean(self.evaluate([field.values], posterior_draws), axis=(0, 1))
            cast(xr.Dataset, pieces)["mean"].values += field.fields.places.wrap(
                values, field.fields.replicates
            ).values
        return pieces
