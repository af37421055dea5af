"""The fields that a user's own model observes, and what they settle about that model."""

from collections.abc import Mapping
from typing import cast

import numpy as np
import xarray as xr

from .._aliases import BasisLike, DistanceUnit, FieldsLike, Variables
from .._bases import Basis
from .._data import Fields, check_training, read_fields
from .._data.directions import direction_notes
from .._data.stacking import require_one_system, stack_fields, unstack
from .._data.variables import training_variables
from .._maps.terrain import as_coordinates, with_terrain
from .._model.family import Family
from .._model.laplace import Observed
from .._small_scale import EngineLike
from .._types import Floats, warn
from . import compat
from .covariances import Covariance
from .ops import is_constant
from .response.structure import is_gaussian_survey, response_structure
from .structure import Structure, VaryingLike
from .varying import Varying


def read_observed(
    source: FieldsLike | Variables,
    terrain: Mapping[str, xr.DataArray | None],
    unit: DistanceUnit | None,
) -> Fields:
    def one(source: FieldsLike) -> Fields:
        data = read_fields(as_coordinates(source, list(terrain)), unit)
        check_training(data)
        for note in direction_notes(data):
            warn(note)
        return with_terrain(data, terrain)

    if (arrays := training_variables(source, list(terrain))) is None:
        return one(cast(FieldsLike, source))
    first, *others = (parts := {name: one(x) for name, x in arrays.items()}).values()
    require_one_system(parts)
    return stack_fields(parts) if others else first


def observed_family(
    family: Family, source: object, fields: Fields, cov: Covariance | None, engine: EngineLike
) -> Observed | None:
    """None for Gaussian fields that need no latent field."""
    if family.name == "gaussian" and not is_gaussian_survey(fields, cov, engine, free=False):
        return None
    if fields.variables:
        raise ValueError(
            f"family={family.name!r} cannot be part of a joint model yet. Observe each variable "
            "with a call of its own."
        )
    return Observed.of(family, source, fields)


def known_values(
    fields: Fields, label: str, value: VaryingLike, otherwise: Floats | float
) -> Floats:
    """A term's values, if they do not depend on the parameters."""
    tensor = Varying(label, value, fields).at(fields.places)
    return np.asarray(compat.function([], tensor)() if is_constant(tensor) else otherwise)


def structure_of(
    fields: Fields,
    observed: Observed | None,
    mu: VaryingLike,
    scale: VaryingLike | None,
    errors: VaryingLike | None,
    basis: BasisLike | Basis,
    cov: Covariance | None,
    nugget: VaryingLike | None,
    engine: EngineLike,
    in_time: bool,
) -> Structure:
    """A term that depends on the parameters is guessed at."""
    values = fields.values if observed is None else observed.working(fields.values)
    guess = np.array(np.nanmean(values))
    if fields.variables:
        guess = np.hstack([np.full(len(x.places), np.nanmean(x.values)) for x in unstack(fields)])
    residuals = values - known_values(fields, "mu", mu, guess)
    sd = None if scale is None else known_values(fields, "scale", scale, 1.0)
    known = None if errors is None else known_values(fields, "errors", errors, 1.0)
    if observed is None:
        return Structure.of(fields, residuals, sd, known, basis, cov, nugget, engine, free=False)
    terms = sd, known, basis, cov, nugget
    return response_structure(fields, observed, residuals, *terms, engine, in_time)
