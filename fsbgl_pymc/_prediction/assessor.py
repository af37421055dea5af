"""Scores, residuals and densities in the user's own coordinates, from any posterior."""

from functools import partial
from typing import Literal, TypeAlias

import numpy as np
import xarray as xr

from .._data import Fields
from .._data.stacking import unstack
from .._model import Conditional, JointLaw, Model
from .._model.families import log_jacobian
from .._threads import single_blas_thread
from .._types import Floats
from . import arguments, inputs, parts, scores, streaming
from .arguments import Weights
from .conditions import Conditions
from .fitted import POSTERIOR_DRAWS, Arrays, FittedModel, GivenLike, NewPredictorsLike

Scores: TypeAlias = dict[str, float] | xr.Dataset


class Assessor(FittedModel):
    """How well a fitted model accounts for fields."""

    @single_blas_thread()
    def score(
        self,
        truth: GivenLike,
        given: GivenLike | None = None,
        *,
        predictors: NewPredictorsLike | None = None,
        by: Literal["location", "replicate"] | None = None,
        weights: Literal["area"] | xr.DataArray | None = None,
        averaged: bool = False,
        posterior_draws: int = POSTERIOR_DRAWS,
    ) -> Scores | dict[str, Scores]:
        """Predict at the places of `truth`, and compare with its values that are not NaN.

        Large chunked fields are read a chunk at a time. Beyond ten million values, the median is
        then that of a random sample of the replicates.

        Parameters
        ----------
        truth
            The same replicates as `given` or `predictors`, at the places to score. For a fit with
            `time`, it may lie at any times.
        given, predictors, averaged, posterior_draws
            As in `predict`.
        by
            "location" or "replicate" gives a Dataset of scores for each, in place of one mapping.
        weights
            None, "area", or a DataArray on the places of `truth`.

        Returns
        -------
        dict or xarray.Dataset
            "crps", "median_crps", "rmse", and "coverage" of the central 95% intervals. With
            several variables, a mapping from each that `truth` holds to such a result.

        Examples
        --------
        >>> import fsbgl_pymc as fs
        >>> fine = fs.example_fields()
        >>> fit = fs.fit(fine[:-2], method="map", progressbar=False)
        >>> fit.score(fine[-2:, 1::2, 1::2], given=fine[-2:, ::2, ::2])["crps"] < 0.5
        True
        """
        if by not in (None, "location", "replicate"):
            raise ValueError(f"`by` must be 'location', 'replicate' or None, not {by!r}.")
        if self._streams(given, predictors, truth):
            known = streaming.chunked_like(given, truth), streaming.chunked_like(predictors, truth)
            if (on := self._all_conditions(*known, truth=truth, lazy=True)).lazy:
                return self._streamed(on, posterior_draws, averaged, weights, by)
        each = self._against(truth, given, predictors, posterior_draws, averaged)
        results = {name: arguments.summarise(*x, weights, by) for name, x in each.items()}
        return self._as_mapping(results)

    @single_blas_thread()
    def pit(
        self,
        truth: GivenLike,
        given: GivenLike | None = None,
        *,
        predictors: NewPredictorsLike | None = None,
        averaged: bool = False,
        posterior_draws: int = POSTERIOR_DRAWS,
    ) -> Arrays:
        """The predicted probability of lying below each true value: uniform, if calibrated.

        For a value at a transform's bound, it is drawn evenly from the probability that lies there.

        Parameters
        ----------
        truth, given, predictors, averaged, posterior_draws
            As in `score`.

        Examples
        --------
        >>> import fsbgl_pymc as fs
        >>> fine = fs.example_fields()
        >>> fit = fs.fit(fine[:-2], method="map", progressbar=False)
        >>> fit.pit(fine[-2:, 1::2, 1::2], given=fine[-2:, ::2, ::2]).shape
        (2, 4, 4)
        """
        each = self._against(truth, given, predictors, posterior_draws, averaged).items()
        return self._as_arrays(
            {k: true.places.wrap(x["pit"], true.replicates, "pit") for k, (true, x) in each}
        )

    @single_blas_thread()
    def residuals(
        self, given: GivenLike | None = None, *, predictors: NewPredictorsLike | None = None
    ) -> xr.Dataset | xr.DataTree:
        """Each value against its prediction from all the others (leave-one-out residuals).

        Those are the rest of its own field; and with `time`, the other fields of its series too.

        Parameters
        ----------
        given
            By default the training fields.
        predictors
            Those that go with `given`, for a fit with predictors.

        Returns
        -------
        xarray.Dataset
            The "error", which is the value less its prediction, the predicted "sd", and their
            ratio, "standardised". They are for one draw from the middle of the posterior. With a
            transform they are of the latent field, and NaN where a value is censored.

        Examples
        --------
        >>> import fsbgl_pymc as fs
        >>> fields = fs.example_fields()
        >>> fit = fs.fit(fields, method="map", progressbar=False)
        >>> fields[3, 4, 4] += 20
        >>> int(abs(fit.residuals(fields)["standardised"]).max(["lat", "lon"]).argmax("time"))
        3
        """
        fields, on, law, _ = self._in_place(given, predictors, 1)
        errors, sds = Conditional.of(law, on.observations()).leave_one_out(training=given is None)
        censored = law.family.sides(fields.values) != 0
        errors[censored] = sds[censored] = np.nan
        results = {}
        for name, _, reader, own, places in self._given_shares(on):
            units = {key: value for key, value in reader._latent.attrs.items() if key == "units"}
            wrap = partial(places.wrap, replicates=fields.replicates)
            error, sd = errors[:, own], sds[:, own]
            results[name] = xr.Dataset(
                {
                    "error": wrap(error, attrs={"long_name": "leave-one-out error"} | units),
                    "sd": wrap(sd, attrs={"long_name": "leave-one-out sd"} | units),
                    "standardised": wrap(
                        error / sd, attrs={"long_name": "error / sd", "units": "1"}
                    ),
                }
            )
        return self._as_tree(results)

    @single_blas_thread()
    def cross_validate(
        self,
        given: GivenLike | None = None,
        *,
        predictors: NewPredictorsLike | None = None,
        folds: int = 5,
        blocks: int = 32,
        weights: Literal["area"] | xr.DataArray | None = None,
        posterior_draws: int = 1,
    ) -> Scores | dict[str, Scores]:
        """Scores of spatial block cross-validation, with the fitted parameters held fixed.

        Parameters
        ----------
        given, predictors, weights, posterior_draws
            As in `score`.
        folds, blocks
            The places are cut into `blocks` compact blocks of equal count, which are dealt into
            `folds`. Each fold is predicted from the others.

        Examples
        --------
        >>> import fsbgl_pymc as fs
        >>> fit = fs.fit(fs.example_fields(), method="map", progressbar=False)
        >>> list(fit.cross_validate(folds=2, blocks=16))
        ['crps', 'median_crps', 'rmse', 'coverage']
        """
        arguments.require_count(folds, "folds", 2)
        arguments.require_count(blocks, "blocks", 2)
        fields, on, law, _ = self._in_place(given, predictors, posterior_draws)
        values = parts.held_out_blocks(law, on.observations(), folds, blocks)
        each, results = unstack(fields), {}
        for share in self._given_shares(on):
            own = {key: x[:, share.columns] for key, x in values.items()}
            results[share.name] = arguments.summarise(each[share.number], own, weights, None)
        return self._as_mapping(results)

    @single_blas_thread()
    def log_likelihood(
        self,
        fields: GivenLike | None = None,
        *,
        predictors: NewPredictorsLike | None = None,
        posterior_draws: int = POSTERIOR_DRAWS,
    ) -> xr.DataArray:
        """The log density of each replicate, averaged as a density over the posterior.

        It is that of the field in its own units, so it counts a transform's Jacobian, and fits
        with different transforms can be compared. Fields with censored values are refused. With
        `time`, it is that of each field given the earlier ones, so the sum is that of the series.

        Parameters
        ----------
        fields
            At any places; by default the training fields.
        predictors, posterior_draws
            As in `predict`.

        Examples
        --------
        >>> import fsbgl_pymc as fs
        >>> fields = fs.example_fields()
        >>> fs.fit(fields[:-2], method="map", progressbar=False).log_likelihood(fields[-2:]).shape
        (2,)
        """
        data, on, law, _ = self._in_place(fields, predictors, posterior_draws, "`fields`")
        density, observations = log_jacobian(law.family, data.values), on.observations()
        density += Conditional.of(law, observations).log_density()
        density[observations.inputs.lacking(len(density)).any(axis=1)] = np.nan
        return arguments.by_replicate(data.replicates, density).rename("log_likelihood")

    @single_blas_thread()
    def coefficients(
        self,
        given: GivenLike | None = None,
        *,
        predictors: NewPredictorsLike | None = None,
        posterior_draws: int = POSTERIOR_DRAWS,
    ) -> xr.Dataset | xr.DataTree:
        """The posterior "mean" and "sd" of each field's basis coefficients, along "function".

        Parameters
        ----------
        given, predictors, posterior_draws
            As in `predict`.

        Examples
        --------
        >>> import fsbgl_pymc as fs
        >>> fit = fs.fit(fs.example_fields(), basis=fs.Cosine(2), method="map", progressbar=False)
        >>> dict(fit.coefficients().sizes)
        {'time': 12, 'function': 4}
        """
        fields, on, law, models = self._in_place(given, predictors, posterior_draws)
        if (basis := models[0].process.parametric.basis) is None:
            raise ValueError("This model has no basis, and so no coefficients.")
        moments = parts.coefficients(Conditional.of(law, on.observations()), models)
        results = {}
        for k, name in enumerate(self._readers):
            own = basis.variables(False) == k
            labels = xr.DataArray(np.arange(own.sum()), dims="function")
            if basis.level is not None:
                labels = labels.assign_coords(level=("function", basis.level[own]))
            wrap = partial(arguments.by_replicate, fields.replicates, last=labels)
            results[name] = xr.Dataset({key: wrap(moments[key][:, own]) for key in ("mean", "sd")})
        return self._as_tree(results)

    @single_blas_thread()
    def decompose(
        self,
        given: GivenLike | None = None,
        *,
        predictors: NewPredictorsLike | None = None,
        posterior_draws: int = POSTERIOR_DRAWS,
    ) -> xr.Dataset | xr.DataTree:
        """Split each field into "mean", "large_scale", "small_scale" and "noise", which add up.

        A regression on predictors is part of the "mean". With a transform, the parts are those of
        the latent field.

        Parameters
        ----------
        given, predictors, posterior_draws
            As in `predict`.

        Examples
        --------
        >>> import fsbgl_pymc as fs
        >>> fields = fs.example_fields()
        >>> pieces = fs.fit(fields, method="map", progressbar=False).decompose()
        >>> bool(abs(sum(pieces.values()) - fields).max() < 1e-9)
        True
        """
        fields, on, law, models = self._in_place(given, predictors, posterior_draws)
        pieces = parts.decompose(Conditional.of(law, on.observations()), models)
        results = {}
        for name, _, reader, own, places in self._given_shares(on):
            arrays = {key: places.wrap(x[:, own], fields.replicates) for key, x in pieces.items()}
            results[name] = arguments.dataset(arrays, reader._latent)
        return self._as_tree(results)

    def _in_place(
        self,
        source: GivenLike | None,
        predictors: NewPredictorsLike | None,
        count: int,
        what: str = "`given`",
    ) -> tuple[Fields, Conditions, JointLaw, list[Model]]:
        """Fields, and the law whose sites and targets are both their places."""
        on = self._all_conditions(source, predictors, what=what)
        if on.empty:
            raise ValueError(
                f"Pass {what} with `predictors`: the fields that go with them. Or leave both out, "
                "for the training fields."
            )
        assert isinstance(on.given, Fields)
        return on.given, on, *self._law(on, on.given.places, count)

    def _streamed(
        self, on: Conditions, count: int, averaged: bool, weights: Weights, by: str | None
    ) -> Scores | dict[str, Scores]:
        true = {
            name: inputs.unread_truth(reader._training, own.truth)
            for (name, reader), own in zip(self._readers.items(), on.parts or (on,), strict=True)
            if own.truth is not None
        }
        sites, shares = self._sites({name: fields.places for name, fields in true.items()})
        self._require_targets(on, shares, averaged)
        law = self._law(on, sites, count, averaged)[0]
        return self._as_mapping(streaming.summarise(on, law, true, shares, weights, by))

    def _against(
        self,
        truth: GivenLike,
        given: GivenLike | None,
        predictors: NewPredictorsLike | None,
        count: int,
        averaged: bool,
    ) -> dict[str, tuple[Fields, dict[str, Floats]]]:
        """For each variable of `truth`: its fields, and the scores of each value."""
        on = self._all_conditions(given, predictors, truth=truth)
        each = zip(self._readers.items(), on.parts or (on,), strict=True)
        true = {k: reader._truth(x.truth) for (k, reader), x in each if x.truth is not None}
        sites, shares = self._sites({name: fields.places for name, fields in true.items()})
        self._require_targets(on, shares, averaged)
        law, models = self._law(on, sites, count, averaged)
        values = np.full((on.replicates.count, len(sites)), np.nan)
        for share in shares:
            arguments.require_predictions(law.known[share.columns], true[share.name])
            values[:, share.columns] = true[share.name].values
        found = scores.against(self._conditional(on, law, models, new=given is not None), values)
        return {
            share.name: (true[share.name], {key: x[:, share.columns] for key, x in found.items()})
            for share in shares
        }
