"""The arguments of a model of several variables, read by each variable and put side by side.

A variable that an argument leaves out still has one site, with no value, so that every law has
all the variables in order.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar, cast

import xarray as xr

from .._aliases import FieldsLike, PlacesLike
from .._data import Fields, Places, Replicates, stacking, variables
from .._data.cf import as_cf
from .._data.grids.names import listed
from .._data.times import Clock
from .._maps.terrain import as_coordinates
from .._types import warn
from . import arguments, conditions, inputs
from .conditions import Conditions
from .inputs import ChunkedFields, ChunkReader
from .predictor_inputs import PredictorsLike
from .reader import Reader

T = TypeVar("T")
Readers = Mapping[str, Reader]


def readers_of(training: Fields, clock: Clock | None) -> Readers:
    """Those of variables that have only a spatial model. A single variable has none."""
    each = zip(training.variables, stacking.unstack(training), strict=False)
    return {name: Reader(fields, clock) for name, fields in each}


def targets_for(training: Fields, at: PlacesLike) -> Places:
    """As `inputs.targets_for`, for however many variables."""
    if not (readers := readers_of(training, None)):
        return inputs.targets_for(training, at)
    where = places_by_variable(readers, at)
    if absent := [name for name in readers if name not in where]:
        raise ValueError(f"A conditional is of all the variables. Give {absent[0]!r} places too.")
    return sites(
        readers, {k: inputs.targets_for(x._training, where[k]) for k, x in readers.items()}
    )


def fields_for(training: Fields, given: FieldsLike) -> Fields:
    """As `inputs.fields_for`, for however many variables."""
    if not (readers := readers_of(training, None)):
        return inputs.fields_for(training, given)
    return cast(Fields, read_conditions(readers, given, None, None, None, False, "`given`").given)


def fields_by_variable(readers: Readers, source: object, what: str) -> dict[str, xr.DataArray]:
    """Those of the model's variables that a source has, on the same replicates."""
    training = next(iter(readers.values()))._training
    terrain = [one.name for one in training.places.terrain]
    source = as_coordinates(source, terrain)
    if isinstance(source, xr.DataArray):
        source = {str(source.name): source}
    if (arrays := variables.variables_in(source)) is None:
        raise TypeError(
            f"The model has several variables, so {what} must name those that it holds: a Dataset, "
            f"a mapping or a named DataArray, not a {type(source).__name__}."
        )
    if not isinstance(source, xr.Dataset) or not set(arrays) & set(readers):
        variables.require_among(arrays, list(readers), what)
    found = {name: arrays[name] for name in readers if name in arrays}
    if len(found) < min(len(arrays), len(readers)):
        unknown, absent = ([k for k in each if k not in found] for each in (arrays, readers))
        warn(
            f"{what} holds {listed(unknown)}, which the model lacks, and not {listed(absent)}. If "
            "that is a matter of names, rename them. Otherwise select the variables that you mean."
        )
    if not (found := {k: x for k, x in found.items() if x.chunks or x.notnull().any()}):
        raise ValueError(f"{what} holds no value of any variable. Check the selection.")
    return variables.on_same_replicates(found, what, training.replicates.dims)


def places_by_variable(readers: Readers, at: object) -> dict[str, PlacesLike]:
    """A mapping by variable asks for those alone. Anything else is the places of them all."""
    if not variables.is_by_variable(at, list(readers)):
        return dict.fromkeys(readers, cast(PlacesLike, at))
    named = cast(Mapping[str, PlacesLike], at)
    variables.require_among(named, list(readers), "`at`")
    return {name: named[name] for name in readers if name in named}


def sites(readers: Readers, asked: Mapping[str, Places]) -> Places:
    each = {k: asked.get(k) or conditions.one_place(x._training) for k, x in readers.items()}
    return stacking.stack_places(each)


def read_conditions(
    readers: Readers,
    given: object,
    predictors: object,
    at: object,
    truth: object,
    lazy: bool,
    what: str,
) -> Conditions:
    """As `Reader._conditions`."""
    arrays = {} if given is None else fields_by_variable(readers, given, what)
    truths = {} if truth is None else fields_by_variable(readers, truth, "`truth`")
    where = {} if at is None else places_by_variable(readers, at)
    offered = _predictors_by_variable(readers, cast(PredictorsLike | None, predictors))
    new = given is not None or predictors is not None

    def read(name: str) -> Conditions:
        reader = readers[name]
        with variables.about(name):
            if predictors is not None and offered[name] is None and reader._regressed is not None:
                raise conditions.missing_predictors(reader._regressed, "new fields")
            return reader._conditions(
                _own_or_any(arrays, name),
                offered[name],
                at=_own_or_any(where, name),
                truth=_own_or_any(truths, name),
                lazy=lazy,
                what=what,
                absent=given is not None and name not in arrays,
            )

    # A variable with predictors keeps only the replicates that they have, and so must the others.
    informed = [k for k, x in readers.items() if not new or k in arrays or x._regressed is not None]
    parts = {}
    for name in sorted(informed, key=lambda name: offered[name] is None):
        parts[name] = read(name)
        if offered[name] is not None and readers[name]._clock is None:
            kept = parts[name].replicates
            arrays, truths = ({k: _within(x, kept) for k, x in d.items()} for d in (arrays, truths))
    leader = parts[last := list(parts)[-1]]
    for name in [k for k, x in parts.items() if not _agree(x, leader)]:
        parts[name] = read(name)
        if not _agree(parts[name], leader):
            raise ValueError(
                f"{name!r} and {last!r} are left with different fields once they are paired with "
                "their predictors or the times asked for. Select the same fields in all of them."
            )
    for name in readers.keys() - parts.keys():
        parts[name] = _blank(readers[name], leader, truths.get(name), what)
    return stacked({k: parts[k] if k in truths else replace(parts[k], truth=None) for k in readers})


def _agree(a: Conditions, b: Conditions) -> bool:
    return stacking.are_same(a.given.replicates, b.given.replicates)


def _within(array: xr.DataArray, kept: Replicates) -> xr.DataArray:
    dims = [dim for dim in kept.dims if dim in kept.coords and dim in array.indexes]
    masks = {dim: array.indexes[dim].isin(kept.coords[dim].values) for dim in dims}
    return array.isel({dim: mask for dim, mask in masks.items() if mask.any() and not mask.all()})


def from_nothing(readers: Readers, at: object) -> Conditions:
    """As `Reader._from_nothing`. A variable with a season may need times that the others do not."""
    where = places_by_variable(readers, at)
    each = (x._from_nothing(cast(PlacesLike, _own_or_any(where, k))) for k, x in readers.items())
    leader = max(each, key=lambda on: len(on.replicates.dims))
    return stacked({name: _blank(x, leader, None, "`at`") for name, x in readers.items()})


def stacked(parts: dict[str, Conditions]) -> Conditions:
    informed = [x for x in parts.values() if not x.empty]
    leader = (informed or list(parts.values()))[0]
    replicates = stacking.shared_replicates([x.given.replicates for x in informed or [leader]])
    given: Fields | ChunkedFields
    if any(x.lazy for x in parts.values()):
        places = stacking.stack_places({name: x.given.places for name, x in parts.items()})
        given = ChunkedFields(None, replicates, ChunkReader(places, {}, {}, 1.0))
    else:
        given = stacking.stack_fields({k: cast(Fields, x.given) for k, x in parts.items()})
        given = replace(given, replicates=replicates)
    line = leader.timeline and replace(leader.timeline, replicates=replicates)
    return Conditions(given, empty=not informed, timeline=line, parts=tuple(parts.values()))


def _own_or_any(values: Mapping[str, T], name: str) -> T | None:
    """Another variable's stands in for one that is absent, since it has the same replicates."""
    return values[name] if name in values else next(iter(values.values()), None)


def _predictors_by_variable(
    readers: Readers, predictors: PredictorsLike | None
) -> dict[str, PredictorsLike | None]:
    """Those that are not given by variable go to every variable that was fitted with any."""
    regressed = [name for name, reader in readers.items() if reader._regressed is not None]
    if not regressed:
        conditions.refuse(predictors)
    if variables.is_by_variable(predictors, list(readers)):
        return variables.by_variable(predictors, list(readers), "predictors", None)
    return {name: predictors if name in regressed else None for name in readers}


def _blank(reader: Reader, like: Conditions, truth: FieldsLike | None, what: str) -> Conditions:
    """For a variable of which nothing is known in these replicates."""
    replicates = like.given.replicates
    return Conditions(
        conditions.nothing(reader._training, replicates),
        empty=True,
        truth=None if truth is None else arguments.match_replicates(truth, like.replicates),
        dates=None if reader._dates is None else reader._dates(replicates, what),
        timeline=like.timeline,
    )


def as_dataset(arrays: Mapping[str, xr.DataArray]) -> xr.Dataset | dict[str, xr.DataArray]:
    """A mapping if they give one dimension or coordinate different labels."""
    named = {name: array.rename(name) for name, array in arrays.items()}
    try:
        merged = xr.merge(named.values(), compat="equals", join="exact", combine_attrs="override")
    except ValueError:
        return named
    merged.attrs = {}
    return as_cf(merged, as_given=True)
