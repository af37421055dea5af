"""What each subcommand does. Paths and data are checked before PyMC is imported."""

import itertools
from argparse import Namespace
from collections.abc import Hashable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np
import xarray as xr

from .._aliases import PlacesLike
from .._data import Fields, Places, open_fields, read_fields, read_places
from .._data.dating import with_cf_bounds
from .._data.limits import require_values
from .._data.long import FEWEST_SAMPLED
from .._data.selection import Selection
from .._types import Ints
from . import families, inputs, outputs, terrain, variables
from .interruption import Interruption
from .messages import as_flags
from .predictors import predictors, read_all
from .targets import target_sizes, targets
from .variables import Source

if TYPE_CHECKING:
    from .._fitting import Fit
    from .._fitting.record import PredictorFit

NewPredictors: TypeAlias = list[xr.DataArray] | dict[str, list[xr.DataArray]]
Outcome = tuple[str, Mapping[str, object]]
"""The result as text, and as facts for JSON."""


def perform(args: Namespace, interruption: Interruption) -> Outcome:
    match args.command:
        case "fit":
            return _fit(args, interruption)
        case "map":
            return _map(args)
        case "summary":
            return _describe(_load(args), args)
        case "score":
            return _score(args)
    return _predict_or_simulate(args)


def _fit(args: Namespace, interruption: Interruption) -> Outcome:
    output = outputs.checked_output(args)
    fields = _checked(_training_fields(args), args)
    coarse, model, partial = predictors(args), inputs.model(args), _partial_name(output)
    from .._fitting import fit, storage

    def keep(stage: "Fit") -> None:
        # Unlike `save`, this does not wait for the models of the mean, which `load` can make.
        storage.write(stage._record, partial)
        interruption.check()

    try:
        result = fit(
            fields,
            predictors=coarse,
            family=families.family(args),
            **model,
            random_seed=args.seed,
            progressbar=not args.quiet,
            checkpoint=keep,
        )
        interruption.check()
        result.save(output)
    except BaseException as error:
        if partial.exists():
            error.add_note(f"The last stage that finished is in {partial}, which can predict.")
        elif interruption.happened:
            error.add_note("No stage had finished, so nothing was written.")
        raise
    partial.unlink(missing_ok=True)
    text, facts = _describe(result, args)
    return text, {"output": str(output), **facts}


def _training_fields(args: Namespace) -> Source:
    families.check_options(args)
    return families.for_training(variables.training_fields(args), args)


def _checked(source: Source, args: Namespace) -> Source | Fields:
    """Only an array can carry an exposure or trials that change between replicates."""
    if isinstance(source, dict):
        return source
    if source.chunks is not None:
        least = read_places(source).index.size * (args.sample_size or FEWEST_SAMPLED)
        require_values(min(least, source.size), "The smallest sample of the fields")
        return source
    fields = read_fields(source, args.unit)
    return source if families.name_in_options(args) else fields


def _map(args: Namespace) -> Outcome:
    output, source = outputs.checked_output(args), _training_fields(args)
    arrays = source if isinstance(source, dict) else {"": source}
    each = {name: read_fields(_in_memory(array), args.unit) for name, array in arrays.items()}
    coarse, model, array = predictors(args), inputs.model(args), variables.first_of(source)
    chosen, first = inputs.select(array, args, "fields"), next(iter(each.values()))
    if not (args.resolution or args.points):
        args.grid = args.grid or terrain.first_raster(args)
    sizes = target_sizes(args, families.name_in_options(args), source)
    at = {name: targets(args, fields, first.places, sizes) for name, fields in each.items()}
    _check_output(at, output, _count(chosen, None, 0) * _layers(args))
    from .._fitting import fit

    options = {"random_seed": args.seed, "progressbar": not args.quiet}
    as_given = families.name_in_options(args) or array.chunks is not None
    training = source if as_given else each.get("", source)
    result = fit(training, predictors=coarse, family=families.family(args), **model, **options)
    text, facts = _describe(result, args)
    positions = _positions(variables.first_of(result.fields), array, chosen, args)
    with _progress("Predicting", args):
        wanted = _selections(at, sizes, positions)
        predicted = result.predict(wanted, **inputs.chosen(args, "quantiles", "exceed"))
        mapped = variables.as_one_dataset(predicted).compute()
    wrote, written = _write(mapped, output)
    return f"{text}\n\n{wrote}", {**written, "fit": facts}


def _in_memory(array: xr.DataArray) -> xr.DataArray:
    """Of a chunked record, some fields that show where it has data."""
    if array.chunks is None:
        return array
    dims = set(array.dims) - set(read_places(array).dims)
    return array.isel({dim: slice(None, None, array.sizes[dim] // 20 + 1) for dim in dims})


def _selections(
    at: Mapping[str, Places], source: xr.DataArray | None, positions: Mapping[Hashable, Ints]
) -> PlacesLike:
    """The argument `at`, from the places of each variable. A single variable has the name "".

    `source` gives the times to predict at, or a family's exposure or trials there.
    """
    each = {name: Selection(places, source, positions) for name, places in at.items()}
    return cast(PlacesLike, each.get("", each))


def _positions(
    fitted: xr.DataArray, array: xr.DataArray, chosen: xr.DataArray, args: Namespace
) -> dict[Hashable, Ints]:
    """Those of `--fields` among the fitted fields, of which pairing may have dropped some."""
    found: dict[Hashable, Ints] = {}
    for dim, positions in args.fields or ():
        if dim in read_places(array).dims:
            raise ValueError(f"`fields` chooses fields, and {dim!r} is spatial. Use `bounds`.")
        if fitted.sizes[dim] == array.sizes[dim]:
            found[dim] = found.get(dim, np.arange(array.sizes[dim]))[positions]
        elif not len(found.setdefault(dim, np.flatnonzero(fitted[dim].isin(chosen[dim])))):
            raise ValueError("The predictors lack all the fields that `fields` names.")
    return found


def _layers(args: Namespace) -> int:
    return 3 + len(args.quantiles or ()) + len(args.exceed or ())


def _partial_name(output: Path) -> Path:
    """Beside the output, and not the name of what an earlier run kept."""
    marks = itertools.chain([""], (f"-{k}" for k in itertools.count(2)))
    names = (output.with_name(f"{output.stem}.partial{mark}.nc") for mark in marks)
    return next(name for name in names if not name.exists())


def _load(args: Namespace) -> "Fit":
    from .._fitting import load

    try:
        return load(args.fit)
    except ValueError as error:
        if "to `load`" in str(error):
            error.add_note("The command takes no code, so use this fit from Python.")
        raise


def _progress(title: str, args: Namespace) -> AbstractContextManager[object]:
    from .._fitting.progress import stage

    return stage(title, not args.quiet)


def _describe(fit: "Fit", args: Namespace) -> Outcome:
    facts = _facts(fit) | {"warnings": [as_flags(warning, args) for warning in fit.warnings]}
    table, heading, warnings = repr(fit).partition("\nWarnings\n")
    return table + heading + as_flags(warnings, args), facts


def _facts(fit: "Fit") -> dict[str, object]:
    record = fit._record
    geometry = record.fields.places.geometry
    each = {name: _of_variable(cast("Fit", own)) for name, own in fit._variables.items()}
    return {
        **({"variables": each} if each else _of_variable(fit)),
        "replicates": record.replicate_count,
        "geometry": geometry.name,
        "distance_unit": geometry.unit,
        "basis": None if record.basis is None else record.basis.description,
        **({"sample": len(record.fields.values)} if record.is_sampled else {}),
        "choices": record.choices,
        "parameters": fit.parameters,
        "intervals_90": {
            name: np.quantile(draws, [0.05, 0.95]).tolist()
            for name, draws in fit._draws.items()
            if np.ptp(draws)
        },
        **{name: float(value) for name, value in record.figures.items()},
        **({"local_volatility": record.local.volatility} if record.local else {}),
    }


def _of_variable(fit: "Fit") -> dict[str, object]:
    record, regression, name = fit._record, fit.regression, fit._record.fields.name
    return {
        "variable": None if name is None else str(name),
        "places": len(record.fields.places),
        "family": families.facts(fit),
        "predictors": None if record.predictors is None else _regression(record.predictors),
        "terrain": fit.terrain.to_dict("index") or None,
        "transform": fit.transform and inputs.transform_settings(fit.transform),
        "regression": None if regression is None else regression.to_dict("index"),
        "penalty": np.asarray(fit.penalty).tolist(),
        "edges": int(np.count_nonzero(np.triu(fit.precision, 1))),
        **({"volatility": record.volatility} if record.volatility else {}),
    }


def _regression(fit: "PredictorFit") -> dict[str, object]:
    found = fit.regression
    names = [None if name is None else str(name) for name in found.names]
    return {"names": names, "penalty": found.penalty, "explained": found.explained}


def _read_new(paths: list[str], args: Namespace) -> Source:
    return variables.new_fields(paths, args, variables.of_saved_fit(args.fit))


def _given(args: Namespace) -> tuple["Fit", Source | None, NewPredictors | None]:
    """The fit, the fields to condition on, and predictors. With neither, the training fields."""
    given = _read_new(args.given, args) if args.given else None
    if args.reference:
        if not args.predictors:
            raise ValueError("`reference` adjusts the run in `predictors`. Pass that too.")
        run, reference = (read_all(x, args) for x in (args.predictors, args.reference))
        fit = _load(args)  # The whole run is adjusted first, since its trend takes all its years.
        adjusted = cast(NewPredictors, fit.adjust(run, reference=reference))
        if isinstance(adjusted, dict):
            return fit, given, {k: [inputs.select(x, args) for x in v] for k, v in adjusted.items()}
        return fit, given, [inputs.select(x, args) for x in adjusted]
    new, fit = predictors(args), _load(args)
    if given is not None:
        given = families.for_fit(given, args.given, fit, args)
    elif new is None and args.select:
        own = fit.fields if fit._variables else {"": families.fields_of(fit)}
        each = {str(name): inputs.select(own[name], args) for name in own}
        given = each.get("", each)
    return fit, given, new


def _count(given: Source | None, new: NewPredictors | None, training: int) -> int:
    """About how many fields a result will have."""
    new = next(iter(new.values())) if isinstance(new, dict) else new
    arrays = (new or []) if given is None else [variables.first_of(given)]
    return min((x.size // read_places(x).index.size for x in arrays), default=training)


def _predict_or_simulate(args: Namespace) -> Outcome:
    output = outputs.checked_output(args)
    if not args.given:
        inputs.refuse_reading_options(args)
    fit, given, new = _given(args)
    each = {name: reader._training for name, reader in fit._readers.items()}
    first = next(iter(each.values()))
    source = first.places if given is None else read_places(variables.first_of(given))
    sizes = target_sizes(args, families.name_in_fit(fit), given)
    at = {
        name: terrain.supplied(args, targets(args, fields, source, sizes), fields.places)
        for name, fields in each.items()
    }
    where = _selections(at, _grid_with_times(args, fit) if sizes is None else sizes, {})
    count = _count(given, new, fit._record.replicate_count)
    options = inputs.chosen(args, "averaged", "posterior_draws")
    if args.command == "predict":
        options |= inputs.chosen(args, "quantiles", "exceed")
        _check_output(at, output, count * _layers(args))
        with _progress("Predicting", args):
            result = variables.as_one_dataset(fit.predict(where, given, predictors=new, **options))
            result = result.compute()
    else:
        options |= inputs.chosen(args, "draws", "latent", "conditional")
        _check_output(
            at, output, args.draws * (1 if args.conditional is False and not new else count)
        )
        with _progress("Simulating", args):
            drawn = fit.simulate(where, given, predictors=new, random_seed=args.seed, **options)
            result = with_cf_bounds(variables.as_one_dataset(drawn).compute())
    return _write(result, output)


def _grid_with_times(args: Namespace, fit: "Fit") -> xr.DataArray | None:
    """Unconditional draws have no fields to take their times from, and so take the grid's."""
    timed = any(x._clock is not None or x._dates is not None for x in fit._readers.values())
    if not (timed and args.grid and getattr(args, "conditional", None) is False):
        return None
    try:
        return open_fields(args.grid, args.grid_variable)
    except ValueError:  # it has coordinates alone
        return None


def _write(result: xr.Dataset, output: Path) -> Outcome:
    outputs.write(result, output)
    names, sizes = list(map(str, result.data_vars)), {str(d): n for d, n in result.sizes.items()}
    shape = ", ".join(f"{dim}: {size:,}" for dim, size in sizes.items())
    facts = {"output": str(output), "variables": names, "sizes": sizes}
    return f"Wrote {', '.join(names)} ({shape}) to {output}", facts


def _check_output(at: Mapping[str, Places], output: Path, layers: int) -> None:
    outputs.check_places(places := next(iter(at.values())), output)
    require_values(layers * len(at) * places.index.size, "The result")


def _score(args: Namespace) -> Outcome:
    truth = _read_new(args.truth, args)
    fit, given, new = _given(args)
    truth = families.for_fit(truth, args.truth, fit, args)
    with _progress("Scoring", args):
        scores = fit.score(
            truth,
            given,
            predictors=new,
            **inputs.chosen(args, "weights", "averaged", "posterior_draws"),
        )
    each = cast(dict[str, dict[str, float]], scores if fit._variables else {"": scores})
    lines = [
        f"{f'{name} {key}'.strip():<{12 + max(map(len, each))}}{value:>10.4g}"
        for name, own in each.items()
        for key, value in own.items()
    ]
    return "\n".join(lines), each.get("", each)
