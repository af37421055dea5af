"""Places and fields that are handed to a fitted model, read in the terms of its training fields."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from .._aliases import FieldsLike, PlacesLike
from .._data import Fields, Places, Replicates, read_fields, read_places, units
from .._data.datasets import pick_variable
from .._data.fills import check_values
from .._data.grids import systems
from .._data.matching import match_fields, match_places
from .._data.reading import read_replicates
from .._data.values import Tally, decode
from .._maps.terrain import as_coordinates, attach, check_targets, require_terrain
from .._types import Floats, warn


def places_for(training: Fields, source: PlacesLike | Places, what: str) -> Places:
    """As `positions_for`, with the model's terrain."""
    terrain = training.places.terrain
    source = as_coordinates(source, [one.name for one in terrain])
    return attach(terrain, positions_for(training, source, what))


def positions_for(training: Fields, source: PlacesLike | Places, what: str) -> Places:
    """Places with their own labels, and with points in the model's coordinate system."""
    places = read_places(source)
    _warn_of_lost_mapping(source, places, what)
    return match_places(training.places, places, what)


def _warn_of_lost_mapping(source: object, places: Places, what: str) -> None:
    """Selecting a variable leaves its grid mapping behind, unless that is a coordinate."""
    if not isinstance(source, xr.DataArray | xr.Dataset) or places.geometry.sphere:
        return
    if systems.mapping_name(places.coords) is None and (names := systems.named_mappings(source)):
        warn(
            f"{what} names the grid mapping {names[0]!r} but does not carry it, so its x and y are "
            "taken to be in the model's coordinate system. Read it with open_fields, or with "
            "xarray.open_dataset(..., decode_coords='all')."
        )


def targets_for(training: Fields, source: PlacesLike | Places) -> Places:
    """The places of `at`, with a warning if all of them are far from the training places."""
    targets = places_for(training, source, "`at`")
    check_targets(training, targets)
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
    terrain = training.places.terrain
    fields = read_fields(as_coordinates(source, [one.name for one in terrain]), what=what)
    _warn_of_lost_mapping(source, fields.places, what)
    fields = match_fields(training, fields, what)
    fields = replace(fields, places=attach(terrain, fields.places))
    require_terrain(fields, what)
    return fields


@dataclass(frozen=True, eq=False)
class ChunkReader:
    """From one chunk of stored cells, replicates first, to (N, n) values. Workers get a copy."""

    places: Places
    attrs: dict[Hashable, object]
    encoding: dict[Hashable, object]
    factor: float
    """From the stored units to the model's."""
    what: str = "`given`"
    tally: Tally | None = None

    def __call__(self, block: np.ndarray) -> Floats:
        cells, attrs = decode(
            block, self.attrs, self.what, self.encoding, whole=False, tally=self.tally
        )
        cells = cells.reshape(-1, *self.places.index.shape)
        if not np.isnan(cells).all():
            check_values(cells, attrs, self.encoding, self.what)
        return self.places.gather(cells) * self.factor


@dataclass(frozen=True, eq=False)
class ChunkedFields:
    """Fields that Dask has chunked, of which no value has been read."""

    variable: xr.Variable | None
    """None if every value is missing."""
    replicates: Replicates
    read: ChunkReader

    @property
    def places(self) -> Places:
        return self.read.places


def chunked_fields_for(training: Fields, source: FieldsLike | None) -> ChunkedFields | None:
    """None unless `source` is chunked."""
    source = as_coordinates(source, [one.name for one in training.places.terrain])
    given = pick_variable(source) if isinstance(source, xr.Dataset) else source
    if not isinstance(given, xr.DataArray) or given.chunks is None:
        return None
    return unread_fields_for(training, given)


def unread_truth(training: Fields, truth: FieldsLike) -> ChunkedFields:
    truth = as_coordinates(truth, [one.name for one in training.places.terrain])
    assert isinstance(truth, xr.DataArray), "it has been paired with what is given"
    return unread_fields_for(training, truth, "`truth`")


def unread_fields_for(
    training: Fields, given: xr.DataArray, what: str = "`given`"
) -> ChunkedFields:
    factor = units.conversion(given.attrs.get("units"), training.attrs.get("units"), what)
    places = places_for(training, given, what)
    read = ChunkReader(places, dict(given.attrs), dict(given.encoding), factor, what)
    return ChunkedFields(given.variable, read_replicates(given, places), read)
