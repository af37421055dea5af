"""From `fit`'s arguments to each variable's fields and options, and from those to its own fit."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import xarray as xr

from .._aliases import DistanceUnit, FieldsLike, Variables
from .._bases.binding import shared_function
from .._data import Fields, check_training, read_fields, stacking, variables
from .._maps.terrain import as_coordinates, with_terrain
from .._maps.transform import Transform, as_transform
from .._mean.estimates import EmpiricalMean
from .._mean.predictors import Training
from .._model.family import Family, as_family
from .._model.laplace import Observed
from .._pymc.cross import CrossCovariance
from .._types import Ints, warn
from . import concerns, progress, stages
from .latent import in_own_units, latent_fields
from .long import Sampled, Stream, may_be_long, refit_mean, sampled
from .options import Options
from .order import in_time_order
from .pairing import Pairing
from .predictors import read_paired, take_off
from .record import FitResult

_OPTIONS_BY_VARIABLE = (
    *("basis", "cov", "nugget", "penalty", "mean", "scale", "precision", "errors"),
    "weight_by_distance",
)
_NOT_OPTIONS = ("predictors", "transform", "family", "sample_size")
_BY_VARIABLE = {"predictors": None, "transform": None, "family": "gaussian"} | {
    name: getattr(Options, name) for name in _OPTIONS_BY_VARIABLE
}


@dataclass(frozen=True, eq=False)
class Problem:
    """One variable."""

    fields: Fields
    paired: Training | None
    notes: list[str]
    transform: Transform | None
    options: Options
    family: Family
    observed: Observed
    long: Sampled | None = None
    """With it, the fields are a sample."""

    def in_time_order(self) -> tuple["Problem", Ints]:
        fields, rows = in_time_order(self.fields, self.options.time)
        paired, observed = self.paired and self.paired.take(rows), self.observed.take(rows)
        return replace(self, fields=fields, paired=paired, observed=observed), rows


def read_problems(
    source: FieldsLike | Variables,
    rasters: Mapping[str, xr.DataArray | None],
    unit: DistanceUnit | None,
    arguments: dict[str, Any],
) -> list[Problem]:
    """`arguments` are the `Options`, "predictors", "transform", "family" and "sample_size".

    Several variables come with the same replicates.
    """

    def read(fields: FieldsLike, own: dict[str, Any], long: Sampled | None) -> Problem:
        options = Options(**{k: x for k, x in own.items() if k not in _NOT_OPTIONS})
        transform, family = as_transform(own["transform"]), as_family(own["family"])
        fields = as_coordinates(fields, list(rasters)) if long is None else long.sample.fields.array
        if own["predictors"] is None:
            data, paired, notes = read_fields(fields, unit), None, list[str]()
        else:
            pairing = Pairing.of(fields, own["predictors"]) if long is None else long.sample
            data, paired, notes = read_paired(pairing, unit)
        observed = Observed.of(family, fields, data)
        return Problem(
            with_terrain(data, rasters), paired, notes, transform, options, family, observed, long
        )

    def read_each(arrays: Mapping[str, xr.DataArray]) -> list[Problem]:
        each, problems = _by_variable(arguments, list(arrays)), []
        long = _sampled(arrays, each, list(rasters))
        for name, array in arrays.items():
            with variables.about(name):
                problems.append(read(array, each[name], long.get(name)))
                check_training(problems[-1].fields)
        return problems

    if isinstance(single := arguments["family"], Family) and isinstance(single._size, str):
        source = as_coordinates(source, [single._size])
    if (arrays := variables.training_variables(source, list(rasters))) is None:
        named = variables.variables_in(source) if isinstance(source, xr.Dataset) else None
        names = list(named or [str(getattr(source, "name", None))])
        fields, each = cast(FieldsLike, source), _by_variable(arguments, names[:1])
        long = _sampled({names[0]: fields}, each, list(rasters))
        return [read(fields, each[names[0]], long.get(names[0]))]
    first, *others = problems = read_each(arrays)
    if not others:
        return problems
    if not all(stacking.are_same(first.fields.replicates, x.fields.replicates) for x in others):
        kept = {name: x.fields.to_xarray() for name, x in zip(arrays, problems, strict=True)}
        again = read_each(variables.on_same_replicates(kept, "the fields", inner=True))
        problems = [replace(x, notes=old.notes) for x, old in zip(again, problems, strict=True)]
    return _on_one_basis(problems)


def _sampled(
    sources: Mapping[str, FieldsLike], each: dict[str, dict[str, Any]], terrain: list[str]
) -> dict[str, Sampled]:
    """Nothing, unless the record is long."""
    first, values = next(iter(each.values())), sum(map(_size, sources.values()))
    if not may_be_long(values, size := first["sample_size"]):
        return {}
    if any(as_family(own["family"]).name != "gaussian" for own in each.values()):
        if size != "auto":
            raise ValueError("A family is fitted to all its values. Leave out `sample_size`.")
        return {}
    pairings = {}
    for name, source in sources.items():
        with variables.about(name) if len(sources) > 1 else nullcontext():
            pairings[name] = Pairing.of(as_coordinates(source, terrain), each[name]["predictors"])
    transforms = filter(None, (as_transform(own["transform"]) for own in each.values()))
    bounded = any(x.lower is not None or x.upper is not None for x in transforms)
    return sampled(pairings, size, first["time"], bounded) or {}


def _size(source: object) -> int:
    if isinstance(source, xr.Dataset):
        return max((array.size for array in source.values()), default=0)
    return int(getattr(source.values if isinstance(source, Fields) else source, "size", 0))


def _by_variable(arguments: dict[str, Any], names: list[str]) -> dict[str, dict[str, Any]]:
    each = {name: dict(arguments) for name in names}
    for option, value in arguments.items():
        if option in _BY_VARIABLE:
            for name, own in variables.by_variable(
                value, names, option, _BY_VARIABLE[option]
            ).items():
                each[name][option] = own
        elif isinstance(value, Mapping):
            raise ValueError(
                f"`{option}` is one for the whole model. Give one value, not a mapping."
            )
    return each


def _on_one_basis(problems: list[Problem]) -> list[Problem]:
    """Checked to go together, and with any basis that they share sized to all their places."""
    each = {str(x.fields.name): x for x in problems}
    stacking.require_one_system({name: x.fields for name, x in each.items()})
    CrossCovariance.of({name: x.options.covariance for name, x in each.items()}, {})
    present = np.array([~np.isnan(x.fields.values).all(axis=1) for x in problems])
    if not (overlaps := (present & (present.sum(axis=0) > 1)).any(axis=1)).all():
        raise ValueError(
            f"{list(each)[np.argmin(overlaps)]!r} has data in no replicate that another variable "
            "has, so nothing links it to them. Check its times, or fit it alone."
        )
    if len({x.options.basis is None for x in problems}) > 1:
        raise ValueError("Either every variable has a basis, or none. Give them one `basis`.")
    places = stacking.stack_places({name: x.fields.places for name, x in each.items()})
    seen = np.hstack([~np.isnan(x.fields.values).all(axis=0) for x in problems])
    specs = {id(x.options.basis): x.options.basis for x in problems}
    sized = {k: shared_function(x, places.geometry, places.points[seen]) for k, x in specs.items()}
    return [
        replace(x, options=replace(x.options, basis=sized[id(x.options.basis)])) for x in problems
    ]


class Fitted(NamedTuple):
    record: FitResult
    censored: stages.Censored | None
    stream: Stream | None
    """All of a long record, unless values are censored: those have no sums to gather."""


def fit_one(
    problem: Problem, finished: Callable[[FitResult], None] | None, margin: bool = False
) -> Fitted:
    """Its transform, its regression and then its spatial model. `margin` is as in `stages.run`."""
    data, paired, options = problem.fields, problem.paired, problem.options
    notes, transformed, regression = list(problem.notes), None, None
    if problem.transform is not None:
        data, transformed = latent_fields(data, problem.transform, options, paired)
    censored = None if transformed is None else stages.Censored.of(data, transformed)
    notes += concerns.about_input(data, problem.transform, transformed)
    long, stream = None if problem.long is None else problem.long.record, None
    if problem.long is not None and (censored is None or not censored.sides.any()):
        stream = Stream.of(problem.long, data, None if transformed is None else transformed.link)
    if paired is not None:
        with progress.stage("Regression on the predictors", options.progressbar) as report:
            data, regression, more = take_off(data, paired, options, stream, report)
        notes += more
    for note in notes:
        warn(variables.said_of(data.name, note) if margin else note)

    def whole(record: FitResult) -> FitResult:
        record = replace(record, predictors=regression, notes=(*notes, *record.notes), whole=long)
        if stream is not None and paired is not None:
            record = record.having_estimated("the slopes")
        return record if transformed is None else in_own_units(record, transformed)

    offer = finished and (lambda record: finished(whole(record)))
    record = whole(stages.run(data, options, offer, censored, margin))
    if stream is not None and isinstance(record.mean, EmpiricalMean):
        with progress.stage("Mean, from all the fields", options.progressbar) as report:
            record = refit_mean(record.having_estimated("the mean"), stream, report)
    return Fitted(record, censored, stream)
