"""Prediction, simulation and scores in the user's own coordinates, from any posterior."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .._bases import Basis
from .._data import Fields, Places
from .._small_scale import Kernel
from .._threads import single_blas_thread
from .._types import Floats
from . import arguments, inputs, lazy, parts, summaries
from .cells import averaging_weights
from .component import Component, SiteValues
from .problem import Gaussian, KrigingSystem
from .regions import weighted_means
from .simulation import Simulator

POSTERIOR_DRAWS = 8


class Predictor(ABC):
    """What can be asked of a fitted model.

    Every method mixes over `posterior_draws` draws, evenly spaced through the posterior. `at` is
    anything with spatial coordinates. `given` holds the fields to condition on, by default the
    training fields, and may lie at other places than those. Where a climatology, a scale or a
    covariate has no value, as over land, results are NaN, and data there are refused.
    """

    @property
    @abstractmethod
    def _training(self) -> Fields: ...

    @property
    @abstractmethod
    def _basis(self) -> Basis | None: ...

    @abstractmethod
    def _shared_terms(self, count: int) -> list[tuple[Kernel, Floats]]:
        """The kernel and the precision for at most `count` posterior draws."""

    @abstractmethod
    def _local_terms(self, places: Places, count: int, observed: bool) -> list[SiteValues]:
        """The terms at some places, for the same draws; with measurement errors if `observed`."""

    @property
    def _inflation(self) -> float:
        return 1.0

    @property
    def _engine(self) -> str:
        return "auto"

    def _refine(self, problem: KrigingSystem) -> KrigingSystem:
        return problem

    def _places(self, source: Any, what: str) -> Places:
        return inputs.places_for(self._training, source, what)

    def _fields(self, source: Any, what: str = "`given`") -> Fields:
        return inputs.fields_for(self._training, source, what)

    def _problem(
        self, given: Places | None, at: Places, count: int, averaged: bool = False
    ) -> KrigingSystem:
        """If `given` is `at` itself, the targets are the measurements, errors and all."""
        arguments.require_count(count, "posterior_draws")
        if self._basis is not None:  # one that refuses these places should do so at once
            self._basis.reduced(at.points[:: len(at) // 50 + 1])
        shared, inflation = self._shared_terms(count), self._inflation
        sources = targets = self._local_terms(at, count, observed=averaged or given is at)
        arguments.require_maps(targets[0], at)
        points = np.empty((0, 2)) if given is None else given.points
        problem = partial(KrigingSystem, at.geometry, self._basis, points, at.points)
        if given is not None and averaged:
            weights = averaging_weights(given, at, targets[0].known(len(at)))
            components = tuple(
                Component.averaged(*terms, local, weights, inflation)
                for terms, local in zip(shared, targets, strict=True)
            )
            return problem(components, weights)
        if given is not None and given is not at:
            sources = self._local_terms(given, count, observed=True)
            arguments.require_maps(sources[0], given)
        components = tuple(
            Component(*terms, source, target, inflation)
            for terms, source, target in zip(shared, sources, targets, strict=True)
        )
        plain = problem(components, engine=self._engine)
        return plain if given is None else self._refine(plain)

    def _label(self, array: xr.DataArray, name: str) -> xr.DataArray:
        return arguments.label(array, name, self._training)

    @single_blas_thread()
    def predict(
        self,
        at: Any,
        given: Any = None,
        *,
        quantiles: float | Sequence[float] = (),
        exceed: float | Sequence[float] = (),
        averaged: bool = False,
        posterior_draws: int = POSTERIOR_DRAWS,
    ) -> xr.Dataset:
        """Predict each field of `given` at the places of `at`.

        Parameters
        ----------
        at, given
            If `given` is chunked with Dask, the result is lazy.
        quantiles
            Levels in (0, 1), returned as "quantiles" along the dimension "quantile".
        exceed
            Thresholds; the probability of lying above each is "exceedance", along "threshold".
        averaged
            The given values are area averages over their cells of the field on the finer grid
            `at`. The nugget then counts as part of the field.

        Returns
        -------
        xarray.Dataset
            "mean", "sd" (nugget included) and "latent_sd", with the spatial dimensions of `at`
            and the replicate dimensions of `given`.
        """
        targets = self._places(at, "`at`")
        levels, thresholds = arguments.tail_levels(quantiles, exceed)
        task = partial(_predict, levels, thresholds, posterior_draws)
        size = 3 + len(levels) + len(thresholds)
        layers = self._apply(task, size, targets, given, posterior_draws, averaged)
        result = {name: layers[i] for i, name in enumerate(("mean", "sd", "latent_sd"))}
        if levels:
            result["quantiles"] = arguments.along(layers[3 : 3 + len(levels)], "quantile", levels)
        if thresholds:
            result["exceedance"] = arguments.along(
                layers[-len(thresholds) :], "threshold", thresholds
            )
        return xr.Dataset({name: self._label(array, name) for name, array in result.items()})

    @single_blas_thread()
    def simulate(
        self,
        at: Any,
        given: Any = None,
        *,
        draws: int = 100,
        conditional: bool = True,
        latent: bool = False,
        averaged: bool = False,
        posterior_draws: int = POSTERIOR_DRAWS,
        random_seed: int | np.random.Generator | None = None,
    ) -> xr.DataArray:
        """Joint draws of each field of `given` at the places of `at`, along a dimension "draw".

        Parameters
        ----------
        conditional
            False draws new fields from the model, given nothing.
        latent
            Leave out the nugget, so that the draws spread as "latent_sd" rather than as "sd".
        averaged
            As in `predict`. Every draw then averages back to `given`.
        """
        arguments.require_count(draws, "draws")
        arguments.require_count(posterior_draws, "posterior_draws")
        targets, count = self._places(at, "`at`"), min(draws, posterior_draws)
        seed = int(np.random.default_rng(random_seed).integers(2**63))
        if conditional:
            task = partial(_simulate, draws, latent, seed)
            layers = self._apply(task, draws, targets, given, count, averaged)
        elif given is not None or averaged:
            raise ValueError("Unconditional draws take no `given`. Drop it, or conditional=False.")
        else:
            problem = self._problem(None, targets, count)
            problem.require_shared_mean("an unconditional draw")
            fields = Simulator(problem).draw(None, draws, latent, [np.random.default_rng(seed)])
            layers = targets.label(targets.scatter(fields[:, 0]), leading=lazy.LAYER)
        return self._label(arguments.along(layers, "draw", np.arange(draws)), "draws")

    def _apply(
        self, task: lazy.Task, size: int, targets: Places, given: Any, count: int, averaged: bool
    ) -> xr.DataArray:
        """Run a task that makes `size` layers on all of `given`, now or lazily."""
        if (chunked := inputs.chunked_fields_for(self._training, given)) is not None:
            problem = self._problem(chunked.places, targets, count, averaged)
            return lazy.map_chunks(chunked, targets, problem, task, size)
        fields = self._fields(given)
        problem = self._problem(fields.places, targets, count, averaged)
        layers = targets.scatter(task(problem, fields.values, np.arange(len(fields.values))))
        shape = (size, *fields.replicates.shape, *targets.index.shape)
        return targets.label(layers.reshape(shape), fields.replicates, leading=lazy.LAYER)

    @single_blas_thread()
    def regional_mean(
        self,
        at: Any,
        given: Any = None,
        *,
        region: xr.DataArray | None = None,
        weights: Any = "area",
        averaged: bool = False,
        posterior_draws: int = POSTERIOR_DRAWS,
    ) -> xr.Dataset:
        """The weighted mean of each field over `at`, with an sd that counts every correlation.

        Places at which the prediction is NaN are left out.

        Parameters
        ----------
        region
            A boolean mask on the places of `at`. One more dimension lists several regions.
        weights
            "area", None for equal weights, or a DataArray on the places of `at`.
        """
        targets, fields = self._places(at, "`at`"), self._fields(given)
        matrix, labels = arguments.region_weights(targets, region, weights)
        problem = self._problem(fields.places, targets, posterior_draws, averaged)
        moments = summaries.moments(weighted_means(problem, fields.values, matrix))
        wrap = partial(arguments.by_replicate, fields.replicates, last=labels)
        return xr.Dataset({name: self._label(wrap(x), name) for name, x in moments.items()})

    def _pointwise(
        self, truth: Any, given: Any, count: int, averaged: bool
    ) -> tuple[Fields, dict[str, Floats]]:
        fields = self._fields(given)
        true = self._fields(arguments.match_replicates(truth, fields), "`truth`")
        problem = self._problem(fields.places, true.places, count, averaged)
        arguments.require_predictions(problem.known, true)
        kept = summaries.keep(problem.gaussians(fields.values), count, true.values.size)
        return true, summaries.pointwise(kept, true.values)

    @single_blas_thread()
    def score(
        self,
        truth: Any,
        given: Any = None,
        *,
        by: str | None = None,
        weights: Any = None,
        averaged: bool = False,
        posterior_draws: int = POSTERIOR_DRAWS,
    ) -> Any:
        """Predict at the places of `truth`, and compare with its values that are not NaN.

        Parameters
        ----------
        by
            "location" or "replicate" gives a Dataset of scores for each, in place of one mapping.
        weights
            None, "area", or a DataArray on the places of `truth`.

        Returns
        -------
        dict or xarray.Dataset
            "crps", "median_crps", "rmse", and "coverage" of the central 95% intervals.
        """
        if by not in (None, "location", "replicate"):
            raise ValueError(f"`by` must be 'location', 'replicate' or None, not {by!r}.")
        true, values = self._pointwise(truth, given, posterior_draws, averaged)
        return arguments.summarise(true, values, weights, by)

    @single_blas_thread()
    def pit(
        self,
        truth: Any,
        given: Any = None,
        *,
        averaged: bool = False,
        posterior_draws: int = POSTERIOR_DRAWS,
    ) -> xr.DataArray:
        """The predicted probability of lying below each true value: uniform, if calibrated."""
        true, values = self._pointwise(truth, given, posterior_draws, averaged)
        return true.places.wrap(values["pit"], true.replicates, "pit")

    @single_blas_thread()
    def cross_validate(
        self,
        given: Any = None,
        *,
        folds: int = 5,
        blocks: int = 32,
        weights: Any = None,
        posterior_draws: int = 1,
    ) -> dict[str, float]:
        """Scores of spatial block cross-validation, with the fitted parameters held fixed.

        The places are cut into `blocks` compact blocks of equal count, which are dealt into
        `folds`. Each fold is predicted from the others.
        """
        arguments.require_count(folds, "folds", 2)
        arguments.require_count(blocks, "blocks", 2)
        fields = self._fields(given)
        problem = self._problem(fields.places, fields.places, posterior_draws)
        values = parts.held_out_blocks(problem, fields.values, folds, blocks)
        return arguments.summarise(fields, values, weights, None)

    @single_blas_thread()
    def log_likelihood(
        self, fields: Any = None, *, posterior_draws: int = POSTERIOR_DRAWS
    ) -> xr.DataArray:
        """The log density of each replicate, averaged as a density over the posterior."""
        data = self._fields(fields, "`fields`")
        problem = self._problem(data.places, data.places, posterior_draws)
        density = parts.log_density(problem, data.values)
        return arguments.by_replicate(data.replicates, density).rename("log_likelihood")

    @single_blas_thread()
    def coefficients(
        self, given: Any = None, *, posterior_draws: int = POSTERIOR_DRAWS
    ) -> xr.Dataset:
        """The posterior "mean" and "sd" of each field's basis coefficients, along "function"."""
        if self._basis is None:
            raise ValueError("This model has no basis, and so no coefficients.")
        fields = self._fields(given)
        problem = self._problem(fields.places, fields.places, posterior_draws)
        moments = summaries.moments(parts.coefficients(problem, fields.values))
        labels = xr.DataArray(np.arange(self._basis.size), dims="function")
        if self._basis.level is not None:
            labels = labels.assign_coords(level=("function", self._basis.level))
        wrap = partial(arguments.by_replicate, fields.replicates, last=labels)
        return xr.Dataset({name: wrap(moments[name]) for name in ("mean", "sd")})

    @single_blas_thread()
    def decompose(self, given: Any = None, *, posterior_draws: int = POSTERIOR_DRAWS) -> xr.Dataset:
        """Split each field into "mean", "large_scale", "small_scale" and "noise", which add up."""
        fields = self._fields(given)
        problem = self._problem(fields.places, fields.places, posterior_draws)
        pieces = parts.decompose(problem, fields.values)
        wrap = partial(fields.places.wrap, replicates=fields.replicates)
        return xr.Dataset({name: self._label(wrap(x), name) for name, x in pieces.items()})


def _predict(
    levels: list[float], thresholds: list[float], count: int, source: Any, values: Floats, _: Any
) -> Floats:
    gaussians: Iterable[Gaussian] = source.gaussians(values)
    tails = []
    if levels or thresholds:
        gaussians = summaries.keep(gaussians, count, len(values) * len(source.targets))
        tails = summaries.tails(gaussians, levels, thresholds)
    return np.array([*summaries.moments(gaussians).values(), *tails])


def _simulate(
    draws: int, latent: bool, seed: int, source: Any, values: Floats, rows: np.ndarray
) -> Floats:
    """Each replicate has a stream of its own, so that chunking does not change the draws."""
    rngs = [np.random.default_rng([seed, row]) for row in rows]
    simulator = source if isinstance(source, lazy.Workspace) else Simulator(source)
    return simulator.draw(values, draws, latent, rngs)
