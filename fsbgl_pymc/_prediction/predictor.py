"""Predictions, draws and regional means in the user's own coordinates, from any posterior."""

from collections.abc import Sequence
from functools import partial
from typing import Literal

import numpy as np
import xarray as xr

from .._aliases import FieldsLike, PlacesLike, Seed
from .._data import Places
from .._data.dating import with_cf_bounds
from .._maps.transform import warn_of_wild_means
from .._model import Conditional
from .._threads import single_blas_thread
from .._types import Floats
from . import arguments, conditions, lazy
from .conditions import Conditions
from .fitted import POSTERIOR_DRAWS, FittedModel
from .predictor_inputs import PredictorsLike
from .regions import regional_moments


class Predictor(FittedModel):
    """What a fitted model says of other places."""

    @single_blas_thread()
    def predict(
        self,
        at: PlacesLike,
        given: FieldsLike | None = None,
        *,
        predictors: PredictorsLike | None = None,
        quantiles: float | Sequence[float] = (),
        exceed: float | Sequence[float] = (),
        averaged: bool = False,
        posterior_draws: int = POSTERIOR_DRAWS,
    ) -> xr.Dataset:
        """Predict each field of `given` at the places of `at`.

        Where a climatology, a scale or a covariate has no value, as over land, results are NaN,
        and data there are refused.

        Parameters
        ----------
        at
            Anything with spatial coordinates. For a fit with `time`, it may also have that
            dimension, and results are then for its times, whether or not `given` has them.
        given
            The fields to condition on, at any places; by default the training fields. If they
            are chunked with Dask, the result is lazy.
        predictors
            For a fit with predictors: new ones, with the names and grids of the training. They
            are paired with `given` by label. Without `given`, nothing else is conditioned on.
            If they are chunked, the result is lazy.
        quantiles
            Levels in (0, 1), returned as "quantiles" along the dimension "quantile".
        exceed
            Thresholds; the probability of lying above each is "exceedance", along "threshold".
        averaged
            The given values are area averages over their cells of the field on the finer grid
            `at`. The nugget then counts as part of the field.
        posterior_draws
            How many draws to mix over, evenly spaced through the posterior.

        Returns
        -------
        xarray.Dataset
            "mean", "sd" (nugget included) and "latent_sd", with the spatial dimensions of `at`
            and the replicate dimensions of `given` or `predictors`.

        Examples
        --------
        >>> import fsbgl_pymc as fs
        >>> fine = fs.example_fields()
        >>> fit = fs.fit(fine[:-1], method="map", progressbar=False)
        >>> fit.predict(fine, given=fine[-1, ::2, ::2])["sd"].shape
        (9, 9)
        """
        targets = self._targets(at)
        levels, thresholds = arguments.tail_levels(quantiles, exceed)
        task, size = partial(_predict, levels, thresholds), 3 + len(levels) + len(thresholds)
        on = self._conditions(given, predictors, at=at, lazy=True)
        layers = self._apply(
            task, size, targets, on, posterior_draws, averaged, joint=False, new=given is not None
        )
        result = {name: layers[i] for i, name in enumerate(("mean", "sd", "latent_sd"))}
        warn_of_wild_means(self._transformed, result["mean"].data)
        if levels:
            result["quantiles"] = arguments.along(layers[3 : 3 + len(levels)], "quantile", levels)
        if thresholds:
            last = layers[-len(thresholds) :]
            result["exceedance"] = arguments.along(last, "threshold", thresholds)
        return with_cf_bounds(arguments.dataset(result, self._training))

    @single_blas_thread()
    def simulate(
        self,
        at: PlacesLike,
        given: FieldsLike | None = None,
        *,
        predictors: PredictorsLike | None = None,
        draws: int = 100,
        conditional: bool = True,
        latent: bool = False,
        averaged: bool = False,
        posterior_draws: int = POSTERIOR_DRAWS,
        random_seed: Seed = None,
    ) -> xr.DataArray:
        """Joint draws of each field of `given` at the places of `at`, along a dimension "draw".

        Parameters
        ----------
        at, given, predictors, posterior_draws
            As in `predict`.
        draws
            How many for each field.
        conditional
            False draws new fields from the model, given nothing but any predictors. With
            `time` or a seasonal mean, they lie at the times of `at`.
        latent
            Leave out the nugget, so that the draws spread as "latent_sd" rather than as "sd".
        averaged
            As in `predict`. Every draw then averages back to `given`.
        random_seed
            Makes the draws repeatable, however `given` is chunked.

        Examples
        --------
        >>> import fsbgl_pymc as fs
        >>> fine = fs.example_fields()
        >>> fit = fs.fit(fine[:-1], method="map", progressbar=False)
        >>> fit.simulate(fine, given=fine[-1, ::2, ::2], draws=20, random_seed=1).shape
        (20, 9, 9)
        """
        arguments.require_count(draws, "draws")
        arguments.require_count(posterior_draws, "posterior_draws")
        targets, count = self._targets(at), min(draws, posterior_draws)
        seed = int(np.random.default_rng(random_seed).integers(2**63))
        if not conditional and (given is not None or averaged):
            raise ValueError("Unconditional draws take no `given`. Drop it, or conditional=False.")
        if conditional or predictors is not None:
            on = self._conditions(given, predictors, at=at, lazy=True)
        elif self._regressed is not None:
            raise conditions.missing_predictors(self._regressed, "unconditional draws")
        else:
            on = self._from_nothing(at)
        task, new = partial(_simulate, draws, latent, seed), given is not None
        layers = self._apply(task, draws, targets, on, count, averaged, joint=True, new=new)
        layers = arguments.along(layers, "draw", np.arange(draws))
        return arguments.label(layers, "draws", self._training)

    @single_blas_thread()
    def regional_mean(
        self,
        at: PlacesLike,
        given: FieldsLike | None = None,
        *,
        predictors: PredictorsLike | None = None,
        region: xr.DataArray | None = None,
        weights: Literal["area"] | xr.DataArray | None = "area",
        averaged: bool = False,
        posterior_draws: int = POSTERIOR_DRAWS,
    ) -> xr.Dataset:
        """The weighted mean of each field over `at`, with an sd that counts every correlation.

        Places at which the prediction is NaN are left out. With a transform, the sds come from
        400 joint draws.

        Parameters
        ----------
        at, given, predictors, averaged, posterior_draws
            As in `predict`.
        region
            A boolean mask on the places of `at`. One more dimension lists several regions.
        weights
            "area", None for equal weights, or a DataArray on the places of `at`.

        Examples
        --------
        >>> import fsbgl_pymc as fs
        >>> fine = fs.example_fields()
        >>> fit = fs.fit(fine[:-2], method="map", progressbar=False)
        >>> fit.regional_mean(fine, fine[-2:, ::2, ::2], region=fine.lat > 49)["sd"].dims
        ('time',)
        """
        targets = self._targets(at)
        on = self._conditions(given, predictors, at=at)
        matrix, labels = arguments.region_weights(targets, region, weights)
        law, models = self._law(on, targets, posterior_draws, averaged, joint=True)
        moments = regional_moments(self._conditional(on, law, models, given is not None), matrix)
        wrap = partial(arguments.by_replicate, on.replicates, last=labels)
        return arguments.dataset({k: wrap(x) for k, x in moments.items()}, self._training)

    def _apply(
        self,
        task: lazy.Task,
        size: int,
        targets: Places,
        on: Conditions,
        count: int,
        averaged: bool,
        joint: bool,
        new: bool,
    ) -> xr.DataArray:
        """Run a task that makes `size` layers on all the replicates, now or lazily."""
        law, models = self._law(on, targets, count, averaged, joint)
        if on.lazy:
            return lazy.map_chunks(on, targets, law, task, size)
        layers, replicates = task(self._conditional(on, law, models, new)), on.replicates
        cells = targets.scatter(layers).reshape((size, *replicates.shape, *targets.index.shape))
        return targets.label(cells, replicates, leading=lazy.LAYER)


def _predict(levels: list[float], thresholds: list[float], given: Conditional) -> Floats:
    def layers(run: Conditional) -> Floats:
        forecast = run.forecast()
        tails = [*map(forecast.quantile, levels), *map(forecast.exceedance, thresholds)]
        return np.array([*forecast.moments().values(), *tails])

    first, *others = map(layers, given.runs())
    return np.hstack([first, *others]) if others else first


def _simulate(draws: int, latent: bool, seed: int, given: Conditional) -> Floats:
    return given.draws(draws, latent, seed)
