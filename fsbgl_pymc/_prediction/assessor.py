"""Scores, residuals and densities in the user's own coordinates, from any posterior."""

from dataclasses import replace
from functools import partial
from typing import Literal, cast

import numpy as np
import xarray as xr

from .._aliases import FieldsLike
from .._data import Fields
from .._maps.transform import require_in_range
from .._model import Conditional, JointLaw, Model
from .._threads import single_blas_thread
from .._types import Floats
from . import arguments, inputs, parts, scores
from .conditions import Conditions
from .fitted import POSTERIOR_DRAWS, FittedModel
from .predictor_inputs import PredictorsLike


class Assessor(FittedModel):
    """How well a fitted model accounts for fields."""

    @single_blas_thread()
    def score(
        self,
        truth: FieldsLike,
        given: FieldsLike | None = None,
        *,
        predictors: PredictorsLike | None = None,
        by: Literal["location", "replicate"] | None = None,
        weights: Literal["area"] | xr.DataArray | None = None,
        averaged: bool = False,
        posterior_draws: int = POSTERIOR_DRAWS,
    ) -> dict[str, float] | xr.Dataset:
        """Predict at the places of `truth`, and compare with its values that are not NaN.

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
            "crps", "median_crps", "rmse", and "coverage" of the central 95% intervals.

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
        true, values = self._against(truth, given, predictors, posterior_draws, averaged)
        return arguments.summarise(true, values, weights, by)

    @single_blas_thread()
    def pit(
        self,
        truth: FieldsLike,
        given: FieldsLike | None = None,
        *,
        predictors: PredictorsLike | None = None,
        averaged: bool = False,
        posterior_draws: int = POSTERIOR_DRAWS,
    ) -> xr.DataArray:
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
        true, values = self._against(truth, given, predictors, posterior_draws, averaged)
        return true.places.wrap(values["pit"], true.replicates, "pit")

    @single_blas_thread()
    def residuals(
        self, given: FieldsLike | None = None, *, predictors: PredictorsLike | None = None
    ) -> xr.Dataset:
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
        units = {key: value for key, value in self._latent.attrs.items() if key == "units"}
        wrap = partial(fields.places.wrap, replicates=fields.replicates)
        return xr.Dataset(
            {
                "error": wrap(errors, attrs={"long_name": "leave-one-out error"} | units),
                "sd": wrap(sds, attrs={"long_name": "leave-one-out sd"} | units),
                "standardised": wrap(errors / sds, attrs={"long_name": "error / sd", "units": "1"}),
            }
        )

    @single_blas_thread()
    def cross_validate(
        self,
        given: FieldsLike | None = None,
        *,
        predictors: PredictorsLike | None = None,
        folds: int = 5,
        blocks: int = 32,
        weights: Literal["area"] | xr.DataArray | None = None,
        posterior_draws: int = 1,
    ) -> dict[str, float]:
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
        return cast(dict[str, float], arguments.summarise(fields, values, weights, None))

    @single_blas_thread()
    def log_likelihood(
        self,
        fields: FieldsLike | None = None,
        *,
        predictors: PredictorsLike | None = None,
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
        density, observations = law.family.log_jacobian(data.values), on.observations()
        density += Conditional.of(law, observations).log_density()
        if (regression := observations.inputs.regression) is not None:
            density[np.isnan(regression).all(axis=1)] = np.nan
        return arguments.by_replicate(data.replicates, density).rename("log_likelihood")

    @single_blas_thread()
    def coefficients(
        self,
        given: FieldsLike | None = None,
        *,
        predictors: PredictorsLike | None = None,
        posterior_draws: int = POSTERIOR_DRAWS,
    ) -> xr.Dataset:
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
        labels = xr.DataArray(np.arange(basis.size), dims="function")
        if basis.level is not None:
            labels = labels.assign_coords(level=("function", basis.level))
        wrap = partial(arguments.by_replicate, fields.replicates, last=labels)
        return xr.Dataset({name: wrap(moments[name]) for name in ("mean", "sd")})

    @single_blas_thread()
    def decompose(
        self,
        given: FieldsLike | None = None,
        *,
        predictors: PredictorsLike | None = None,
        posterior_draws: int = POSTERIOR_DRAWS,
    ) -> xr.Dataset:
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
        wrap = partial(fields.places.wrap, replicates=fields.replicates)
        return arguments.dataset({name: wrap(x) for name, x in pieces.items()}, self._latent)

    @property
    def _latent(self) -> Fields:
        """The training fields, with a name and units that suit results on the latent scale."""
        training = self._training
        if self._transformed is None or self._transformed.link.power == 1:
            return training
        subject = training.attrs.get("long_name", training.name) or "field"
        return replace(training, attrs={"long_name": f"latent {subject}"})

    def _in_place(
        self,
        source: FieldsLike | None,
        predictors: PredictorsLike | None,
        count: int,
        what: str = "`given`",
    ) -> tuple[Fields, Conditions, JointLaw, list[Model]]:
        """Fields, and the law whose sites and targets are both their places."""
        on = self._conditions(source, predictors, what=what)
        if on.empty:
            raise ValueError(
                f"Pass {what} with `predictors`: the fields that go with them. Or leave both out, "
                "for the training fields."
            )
        assert isinstance(on.given, Fields)
        return on.given, on, *self._law(on, on.given.places, count)

    def _against(
        self,
        truth: FieldsLike,
        given: FieldsLike | None,
        predictors: PredictorsLike | None,
        count: int,
        averaged: bool,
    ) -> tuple[Fields, dict[str, Floats]]:
        on = self._conditions(given, predictors, truth=truth)
        true = inputs.fields_for(self._training, on.truth, "`truth`")
        if self._transformed is not None:
            require_in_range(self._transformed.link, true, "`truth`")
        law, models = self._law(on, true.places, count, averaged)
        arguments.require_predictions(law.known, true)
        conditional = self._conditional(on, law, models, new=given is not None)
        return true, scores.against(conditional, true.values)
