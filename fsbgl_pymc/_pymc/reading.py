"""The fields that a user's own model observes: of one variable, or of several side by side."""

from collections.abc import Mapping
from typing import cast

import xarray as xr

from .._aliases import DistanceUnit, FieldsLike, Variables
from .._data import Fields, check_training, read_fields
from .._data.directions import direction_notes
from .._data.stacking import require_one_system, stack_fields
from .._data.variables import training_variables
from .._maps.terrain import as_coordinates, with_terrain
from .._types import warn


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
