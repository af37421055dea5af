"""What each subcommand does. Paths and data are checked before PyMC is imported."""

import itertools
from argparse import Namespace
from collections.abc import Hashable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np
import xarray as xr

from .._aliases import PlacesLike
from .._data import Fields, Places, open_fields, read_fields, read_places
from .._data.dating import with_cf_bounds
from .._data.limits import require_values
from .._data.selection import Selection
from .._types import Ints
from . import inputs, outputs, terrain
from .interruption import Interruption
from .messages import as_flags
from .predictors import predictors, read_all
from .targets import targets

if TYPE_CHECKING:
    from .._fitting import Fit
    from .._fitting.record import PredictorFit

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
    fields = read_fields(inputs.fields(args.data, args), args.unit)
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
    partial.unlink()
    text, facts = _describe(result, args)
    return text, {"output": str(output), **facts}


def _map(args: Namespace) -> Outcome:
    output, array = outputs.checked_output(args), inputs.fields(args.data, args)
    fields, coarse, model = read_fields(array, args.unit), predictors(args), inputs.model(args)
    chosen = inputs.select(array, args, "fields")
    if not (args.resolution or args.points):
        args.grid = args.grid or terrain.first_raster(args)
    at = targets(args, fields, fields.places)
    outputs.check_places(at, output)
    _require_room(at, _count(fields, chosen, None) * _layers(args))
    from .._fitting import fit

    result = fit(
        fields, predictors=coarse, **model, random_seed=args.seed, progressbar=not args.quiet
    )
    text, facts = _describe(result, args)
    wanted = cast(PlacesLike, Selection(at, None, _positions(result.fields, array, chosen, args)))
    with _progress("Predicting", args):
        predicted = result.predict(wanted, **inputs.chosen(args, "quantiles", "exceed"))
    wrote, written = _write(predicted, output)
    return f"{text}\n\n{wrote}", {**written, "fit": facts}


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
    record, regression = fit._record, fit.regression
    fields, geometry = record.fields, record.fields.places.geometry
    facts = {
        "variable": None if fields.name is None else str(fields.name),
        "replicates": len(fields.values),
        "places": len(fields.places),
        "geometry": geometry.name,
        "distance_unit": geometry.unit,
        "predictors": None if record.predictors is None else _regression(record.predictors),
        "terrain": fit.terrain.to_dict("index") or None,
        "transform": fit.transform and inputs.transform_settings(fit.transform),
        "basis": None if record.basis is None else record.basis.description,
        "choices": record.choices,
        "parameters": fit.parameters,
        "intervals_90": {
            name: np.quantile(draws, [0.05, 0.95]).tolist()
            for name, draws in fit._draws.items()
            if np.ptp(draws)
        },
        "regression": None if regression is None else regression.to_dict("index"),
        "penalty": np.asarray(fit.penalty).tolist(),
        "edges": int(np.count_nonzero(np.triu(fit.precision, 1))),
        **{name: float(value) for name, value in record.figures.items()},
        **({"volatility": record.volatility} if record.volatility else {}),
        **({"local_volatility": record.local.volatility} if record.local else {}),
        "warnings": [as_flags(warning, args) for warning in fit.warnings],
    }
    table, heading, warnings = repr(fit).partition("\nWarnings\n")
    return table + heading + as_flags(warnings, args), facts


def _regression(fit: "PredictorFit") -> dict[str, object]:
    found = fit.regression
    names = [None if name is None else str(name) for name in found.names]
    return {"names": names, "penalty": found.penalty, "explained": found.explained}


def _given(args: Namespace) -> tuple["Fit", xr.DataArray | None, list[xr.DataArray] | None]:
    """The fit, the fields to condition on, and predictors. With neither, the training fields."""
    given = inputs.fields(args.given, args) if args.given else None
    if args.reference:
        if not args.predictors:
            raise ValueError("`reference` adjusts the run in `predictors`. Pass that too.")
        run, reference = (read_all(x, args) for x in (args.predictors, args.reference))
        fit = _load(args)  # The whole run is adjusted first, since its trend takes all its years.
        adjusted = cast(list[xr.DataArray], fit.adjust(run, reference=reference))
        return fit, given, [inputs.select(x, args) for x in adjusted]
    new, fit = predictors(args), _load(args)
    if given is None and new is None and args.select:
        given = inputs.select(fit.fields, args)
    return fit, given, new


def _count(training: Fields, given: xr.DataArray | None, new: list[xr.DataArray] | None) -> int:
    """About how many fields a result will have."""
    arrays = (new or []) if given is None else [given]
    return min((x.size // read_places(x).index.size for x in arrays), default=len(training.values))


def _predict_or_simulate(args: Namespace) -> Outcome:
    output = outputs.checked_output(args)
    if not args.given:
        inputs.refuse_reading_options(args)
    fit, given, new = _given(args)
    training = fit._record.fields
    source = training.places if given is None else read_places(given)
    at = terrain.supplied(args, targets(args, training, source), training.places)
    where = cast(PlacesLike, Selection(at, _grid_with_times(args, fit)))
    outputs.check_places(at, output)
    count = _count(training, given, new)
    options = inputs.chosen(args, "averaged", "posterior_draws")
    if args.command == "predict":
        options |= inputs.chosen(args, "quantiles", "exceed")
        _require_room(at, count * _layers(args))
        with _progress("Predicting", args):
            result = fit.predict(where, given, predictors=new, **options)
    else:
        options |= inputs.chosen(args, "draws", "latent", "conditional")
        _require_room(at, args.draws * (1 if args.conditional is False and not new else count))
        with _progress("Simulating", args):
            result = fit.simulate(
                where, given, predictors=new, random_seed=args.seed, **options
            ).to_dataset()
        result = with_cf_bounds(result)
    return _write(result, output)


def _grid_with_times(args: Namespace, fit: "Fit") -> xr.DataArray | None:
    """Unconditional draws have no fields to take their times from, and so take the grid's."""
    timed = fit._clock is not None or fit._dates is not None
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


def _require_room(at: Places, layers: int) -> None:
    require_values(layers * at.index.size, "The result")


def _score(args: Namespace) -> Outcome:
    truth = inputs.fields(args.truth, args)
    fit, given, new = _given(args)
    with _progress("Scoring", args):
        scores = fit.score(
            truth,
            given,
            predictors=new,
            **inputs.chosen(args, "weights", "averaged", "posterior_draws"),
        )
    facts = {str(name): float(value) for name, value in scores.items()}
    return "\n".join(f"{name:<12}{value:>10.4g}" for name, value in facts.items()), facts
