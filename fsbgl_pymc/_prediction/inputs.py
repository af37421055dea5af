"""Places and fields that are handed to a fitted model, read in the terms of its training fields."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from .._aliases import FieldsLike, PlacesLike
from .._data import Fields, Places, Replicates, read_fields, read_places, require_same_geometry
from .._data.datasets import pick_variable
from .._data.fills import check_values
from .._data.values import decode
from .._types import Floats, warn
from .arguments import require_same_units


def places_for(training: Fields, source: PlacesLike | Places, what: str) -> Places:
    geometry = training.places.geometry
    places = read_places(source)
    require_same_geometry(geometry, places, what)
    return replace(places, geometry=geometry)


def targets_for(training: Fields, source: PlacesLike | Places) -> Places:
    """The places of `at`, with a warning if all of them are far from the training places."""
    targets = places_for(training, source, "`at`")
    geometry, known = training.places.geometry, training.places.points
    some_known, some_targets = (x[:: len(x) // 1000 + 1] for x in (known, targets.points))
    extent = geometry.extent(some_known)
    # A sample of each settles the usual case, in which they overlap.
    for ours, theirs in ((some_known, some_targets), (known, targets.points)):
        if (gap := geometry.neighbours(ours, theirs, 1)[0].min()) <= extent / 2:
            return targets
    warn(
        f"Every place of `at` is far from the training data: the nearest is {gap:.4g} "
        f"{geometry.unit} away, and the data span {extent:.4g}. Check the order, the units and the "
        "coordinate system of its coordinates."
    )
    return targets


def fields_for(training: Fields, source: FieldsLike | None, what: str = "`given`") -> Fields:
    """None stands for the training fields."""
    if source is None:
        return training
    fields = read_fields(source)
    require_same_units(training, fields, what)
    return replace(fields, places=places_for(training, fields.places, what))


@dataclass(frozen=True, eq=False)
class ChunkReader:
    """From one chunk of stored cells, replicates first, to (N, n) values. Workers get a copy."""

    places: Places
    attrs: dict[Hashable, object]

    def __call__(self, block: np.ndarray) -> Floats:
        cells, attrs = decode(block, self.attrs, "`given`")
        cells = cells.reshape(-1, *self.places.index.shape)
        if not np.isnan(cells).all():
            check_values(cells, attrs)
        return self.places.gather(cells)


@dataclass(frozen=True, eq=False)
class ChunkedFields:
    """Fields that Dask has chunked, of which no value has been read."""

    variable: xr.Variable
    replicates: Replicates
    read: ChunkReader

    @property
    def places(self) -> Places:
        return self.read.places


def chunked_fields_for(training: Fields, source: FieldsLike | None) -> ChunkedFields | None:
    """None unless `source` is chunked."""
    given = pick_variable(source) if isinstance(source, xr.Dataset) else source
    if not isinstance(given, xr.DataArray) or given.chunks is None:
        return None
    require_same_units(training, given, "`given`")
    places = places_for(training, given, "`given`")
    dims = tuple(dim for dim in given.dims if dim not in places.dims)
    return ChunkedFields(given.variable, _replicates(given, dims), ChunkReader(places, given.attrs))


def _replicates(given: xr.DataArray, dims: tuple[Hashable, ...]) -> Replicates:
    indexes = {dim: given.indexes.get(dim) for dim in dims}
    stacked = {dim: list(i.names) for dim, i in indexes.items() if isinstance(i, pd.MultiIndex)}
    coords = {
        name: xr.Variable(coord.dims, coord.values, coord.attrs)
        for name, coord in given.coords.items()
        if set(coord.dims) <= set(dims) and name not in stacked
    }
    return Replicates(dims, tuple(given.sizes[dim] for dim in dims), coords, given.dims, stacked)
