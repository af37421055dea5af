"""Replicated fields as one matrix, and the checks that fitting and predicting need."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from .._geometry import Geometry
from .._types import Floats
from .grids.coordinates import plane
from .grids.systems import mapping_name
from .places import Places, Replicates

UNIT_ATTRIBUTE = "fsbgl_distance_unit"
MIN_LOCATIONS = 3


@dataclass(frozen=True, eq=False)
class Fields:
    """N fields at n places: `values` is (N, n), with NaN where a value is missing."""

    values: Floats = field(repr=False)
    places: Places
    replicates: Replicates
    name: Hashable | None = None
    attrs: dict[Hashable, object] = field(default_factory=dict, repr=False)
    variables: dict[str, dict[Hashable, object]] = field(default_factory=dict, repr=False)
    """If these are several variables side by side, the attributes of each by its name."""

    def to_xarray(self) -> xr.DataArray:
        """The fields in the user's layout, from which `read_fields` gives them back."""
        shape = (*self.replicates.shape, *self.places.index.shape)
        array = self.places.label(self.places.scatter(self.values).reshape(shape), self.replicates)
        array = array.rename(self.name).assign_attrs(self.attrs)
        if (mapping := mapping_name(self.places.coords)) is not None:
            array.attrs["grid_mapping"] = str(mapping)
        if self.places.geometry.unit not in ("degrees", plane().unit):
            array.attrs[UNIT_ATTRIBUTE] = self.places.geometry.unit
        return array


def check_training(fields: Fields) -> None:
    """Raise unless the fields vary, over enough locations, for a model to be fitted to them."""
    observed = fields.places.points[~np.isnan(fields.values).all(axis=0), :2]
    count = len(np.unique(observed, axis=0) if fields.places.has_repeats else observed)
    if count < MIN_LOCATIONS:
        raise ValueError(
            f"Too few locations: a fit needs data at {MIN_LOCATIONS} or more, and these fields "
            f"have data at {count}. Check the coordinates and the selection."
        )
    low, high = np.fmin.reduce(fields.values, axis=1), np.fmax.reduce(fields.values, axis=1)
    if not (high - low > 4 * np.spacing(np.abs(high))).any():
        raise ValueError(
            "The fields are constant: none varies from place to place, so there is no "
            "covariance to estimate. Check that this is the variable you meant."
        )


def require_same_geometry(fitted: Geometry, places: Places, what: str) -> None:
    """Raise unless `places`, called `what` in the message, lie where the model was fitted."""
    if fitted.sphere != places.geometry.sphere:
        wanted = "longitude and latitude" if fitted.sphere else "x and y"
        raise ValueError(
            f"The model lies on the {fitted.name}, but the coordinates of {what} lie on the "
            f"{places.geometry.name}. Give {wanted} coordinates, or give x and y a grid mapping "
            "so that they can be transformed."
        )
    if not fitted.sphere:
        plane(fitted.unit, places.geometry.unit)
