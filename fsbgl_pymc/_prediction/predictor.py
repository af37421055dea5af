"""Predictions, draws and regional means in the user's own coordinates, from any posterior."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Literal, TypeAlias, cast

import numpy as np
import xarray as xr

from .._aliases import PlacesLike, Seed
from .._data import Places
from .._data.dating import with_cf_bounds
from .._data.stacking import split_cells
from .._maps.transform import warn_of_wild_means
from .._model import Conditional
from .._threads import single_blas_thread
from .._types import Floats
from . import arguments, conditions, lazy, several
from .conditions import Conditions
from .fitted import (
    POSTERIOR_DRAWS,
    Arrays,
    FittedModel,
    GivenLike,
    NewPredictorsLike,
    Share,
    TargetsLike,
)
from .regions import regional_moments

_MOMENTS = ("mean", "sd", "latent_sd")
_LAYER = "fsbgl_layer"
Levels: TypeAlias = float | Sequence[float]


class Predictor(FittedModel):
    """What a fitted model says of other places."""

    @single_blas_thread()
    def predict(
        self,
        at: TargetsLike,
        given: GivenLike | None = None,
        *,
        predictors: NewPredictorsLike | None = None,
        quantiles: Levels = (),
        exceed: Levels | Mapping[str, Levels] = (),
        averaged: bool = False,
        posterior_draws: int = POSTERIOR_DRAWS,
    ) -> xr.Dataset | xr.DataTree:
        """Predict each field of `given` at the places of `at`.

        Where a climatology, a scale or a covariate has no value, as over land, results are NaN,
        and data there are refused.

        Parameters
        ----------
        at
            Anything with spatial coordinates. For a fit with `time`, it may also have that
            dimension, and results are then for its times, whether or not `given` has them. With
            several variables, a mapping from some of them to their places asks for those alone.
        given
            The fields to condition on, at any places; by default the training fields. If they
            are chunked with Dask, the result is lazy. It may hold any of several variables.
        predictors
            For a fit with predictors: new ones, with the names and grids of the training. They
            are paired with `given` by label. Without `given`, nothing else is conditioned on.
            If they are chunked, the result is lazy.
        quantiles
            Levels in (0, 1), returned as "quantiles" along the dimension "quantile".
        exceed
            Thresholds; the probability of lying above each is "exceedance", along "threshold".
            They may be a mapping by variable.
        averaged
            The given values are area averages over their cells of the field on the finer grid
            `at`. The nugget then counts as part of the field.
        posterior_draws
            How many draws to mix over, evenly spaced through the posterior.

        Returns
        -------
        xarray.Dataset or DataTree
            "mean", "sd" (nugget included) and "latent_sd", with the spatial dimensions of `at`
            and the replicate dimensions of `given` or `predictors`. With several variables, a tree
            that has such a node for each.

        Examples
        --------
        >>> import fsbgl_pymc as fs
        >>> fine = fs.example_fields()
        >>> fit = fs.fit(fine[:-1], method="map", progressbar=False)
        >>> fit.predict(fine, given=fine[-1, ::2, ::2])["sd"].shape
        (9, 9)
        """
        targets, shares = self._target_sites(at)
        levels, thresholds = arguments.tail_levels(quantiles, exceed, list(self._readers))
        distinct = sorted({x for share in shares for x in thresholds[share.name]})
        task, size = partial(_predict, levels, distinct), 3 + len(levels) + len(distinct)
        on = self._all_conditions(given, predictors, at=at, lazy=True)
        options = {"averaged": averaged, "joint": False, "new": given is not None}
        each, results = self._apply(task, size, targets, shares, on, posterior_draws, **options), {}
        for (name, _, reader, *_), layers in zip(shares, each, strict=True):
            result = {key: layers[i] for i, key in enumerate(("mean", "sd", "latent_sd"))}
            warn_of_wild_means(reader._transformed, result["mean"].data)
            if levels:
                own = layers[3 : 3 + len(levels)]
                result["quantiles"] = arguments.along(own, "quantile", levels)
            if thresholds[name]:
                own = layers[[3 + len(levels) + distinct.index(x) for x in thresholds[name]]]
                result["exceedance"] = arguments.along(own, "threshold", thresholds[name])
            results[name] = with_cf_bounds(arguments.dataset(result, reader._training))
        return self._as_tree(results)

    @single_blas_thread()
    def simulate(
        self,
        at: TargetsLike,
        given: GivenLike | None = None,
        *,
        predictors: NewPredictorsLike | None = None,
        draws: int = 100,
        conditional: bool = True,
        latent: bool = False,
        averaged: bool = False,
        posterior_draws: int = POSTERIOR_DRAWS,
        random_seed: Seed = None,
    ) -> Arrays:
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
            Makes the draws repeatable, however `given` is chunked. Two separate fits draw the same
            noise from one seed, which correlates their draws: give each its own.

        Returns
        -------
        xarray.DataArray or Dataset
            With several variables a Dataset, or a mapping if their coordinates clash.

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
        (targets, shares), count = self._target_sites(at), min(draws, posterior_draws)
        seed = int(np.random.default_rng(random_seed).integers(2**63))
        if not conditional and (given is not None or averaged):
            raise ValueError("Unconditional draws take no `given`. Drop it, or conditional=False.")
        if conditional or predictors is not None:
            on = self._all_conditions(given, predictors, at=at, lazy=True)
        elif regressed := [x._regressed for x in self._readers.values() if x._regressed]:
            raise conditions.missing_predictors(regressed[0], "unconditional draws")
        elif self._variables:
            on = several.from_nothing(self._variables, at)
        else:
            on = self._from_nothing(cast(PlacesLike, at))
        task, new = partial(_simulate, draws, latent, seed), given is not None
        each = self._apply(task, draws, targets, shares, on, count, averaged, joint=True, new=new)
        numbered = (arguments.along(layers, "draw", np.arange(draws)) for layers in each)
        return self._as_arrays(
            {
                share.name: arguments.label(layers, "draws", share.reader._training)
                for share, layers in zip(shares, numbered, strict=True)
            }
        )

    @single_blas_thread()
    def regional_mean(
        self,
        at: TargetsLike,
        given: GivenLike | None = None,
        *,
        predictors: NewPredictorsLike | None = None,
        region: xr.DataArray | None = None,
        weights: Literal["area"] | xr.DataArray | None = "area",
        averaged: bool = False,
        posterior_draws: int = POSTERIOR_DRAWS,
    ) -> xr.Dataset | xr.DataTree:
        """The weighted mean of each field over `at`, with an sd that counts every correlation.

        Places at which the prediction is NaN are left out. With a transform, the sds come from
        400 joint draws. Large chunked fields are read a chunk at a time.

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
        targets, shares = self._target_sites(at)
        on = self._all_conditions(given, predictors, at=at, lazy=self._streams(given, predictors))
        self._require_targets(on, shares, averaged)
        each, labels = zip(
            *(arguments.region_weights(x.places, region, weights) for x in shares), strict=True
        )
        matrix = np.zeros((len(shares), len(each[0]), len(targets)))
        for rows, share, own in zip(matrix, shares, each, strict=True):
            rows[:, share.columns] = own
        law, models = self._law(on, targets, posterior_draws, averaged, joint=True)
        task = partial(_regional, rows := matrix.reshape(-1, len(targets)))
        if on.lazy:
            found = np.asarray(lazy.map_chunks(on, law, task, (len(_MOMENTS), len(rows))))
        else:
            found = task(self._conditional(on, law, models, given is not None))
        moments = {key: x.reshape(-1, len(rows)) for key, x in zip(_MOMENTS, found, strict=True)}
        results = {}
        wrap = partial(arguments.by_replicate, on.replicates, last=labels[0])
        for k, share in enumerate(shares):
            arrays = {key: wrap(np.hsplit(x, len(shares))[k]) for key, x in moments.items()}
            results[share.name] = arguments.dataset(arrays, share.reader._training)
        return self._as_tree(results)

    def _apply(
        self,
        task: lazy.Task,
        size: int,
        targets: Places,
        shares: list[Share],
        on: Conditions,
        count: int,
        averaged: bool,
        joint: bool,
        new: bool,
    ) -> list[xr.DataArray]:
        """Run a task that makes `size` layers on all the replicates, now or lazily."""
        self._require_targets(on, shares, averaged)
        law, models = self._law(on, targets, count, averaged, joint)
        if on.lazy:
            cells = lazy.map_chunks(
                on, law, partial(_as_cells, targets, task), (size, *targets.index.shape)
            )
        else:
            cells = targets.scatter(task(self._conditional(on, law, models, new)))
            cells = cells.reshape((size, *on.replicates.shape, *targets.index.shape))
        each = split_cells(targets, cells)
        return [x.places.label(each[x.number], on.replicates, leading=_LAYER) for x in shares]


def _predict(levels: list[float], thresholds: list[float], given: Conditional) -> Floats:
    def layers(run: Conditional) -> Floats:
        forecast = run.forecast()
        tails = [*map(forecast.quantile, levels), *map(forecast.exceedance, thresholds)]
        return np.array([*forecast.moments().values(), *tails])

    first, *others = map(layers, given.runs())
    return np.hstack([first, *others]) if others else first


def _simulate(draws: int, latent: bool, seed: int, given: Conditional) -> Floats:
    return given.draws(draws, latent, seed)


def _as_cells(targets: Places, task: lazy.Task, given: Conditional) -> Floats:
    return targets.scatter(task(given))


def _regional(weights: Floats, given: Conditional) -> Floats:
    moments = regional_moments(given, weights)
    return np.array([moments[name] for name in _MOMENTS])
