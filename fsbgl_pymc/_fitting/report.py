"""A fit in words: what was chosen, what was found, and what deserves a second look."""

import textwrap
from collections.abc import Iterator, Mapping

import numpy as np

from .._data import Fields
from .._maps.terrain import parameter_name
from .._mean.estimates import RegressionMean
from .concerns import concerns
from .dynamics import describe_dynamics, describe_spells
from .joint import describe_links
from .models import given_parameters, medians, parameter_draws
from .record import FitResult
from .scale import LearnedScale, RegressionScale
from .terrain_effects import describe_terrain

_DISTANCES = ("range", "support", "long_range", "level_range")
_OF_A_VARIABLE = (
    *(
        "data",
        "sample",
        "transform",
        "predictors",
        "mean",
        "terrain",
        "precision",
        "covariance",
        "scale",
    ),
)
Row = tuple[str, str, str]
"""A parameter's label, value and interval."""


def _parameter_rows(record: FitResult) -> list[Row]:
    unit, rows = record.fields.places.geometry.unit, []
    given, draws = given_parameters(record), parameter_draws(record)
    for name, fixed in given.items():
        if draws[name].ndim > 1:  # correlations have their own table
            continue
        own = min([name, *(name.removeprefix(f"{x}_") for x in record.fields.variables)], key=len)
        label = f"{name} ({unit})" if own.startswith(_DISTANCES) else name
        for one in record.fields.places.terrain:
            if one.units and own.startswith(parameter_name(one.name)):
                label = f"{name} ({one.units})"
        if fixed is not None:
            rows.append((label, f"{fixed:.4g}", "fixed"))
            continue
        low, middle, high = np.quantile(draws[name], [0.05, 0.5, 0.95])
        interval = f"{low:.4g} to {high:.4g}" if len(draws[name]) > 1 else ""
        rows.append((label, f"{middle:.4g}", interval))
    if record.margins is None:
        return [*rows, *_mean_rows(record, "mean")]
    each = record.margins.records.items()
    return [*rows, *(row for name, x in each for row in _mean_rows(x, f"{name} mean"))]


def _mean_rows(record: FitResult, title: str) -> list[Row]:
    rows = []
    if isinstance(record.mean, RegressionMean):
        values, covariance = record.mean.natural()
        names = [getattr(x, "name", k) for k, x in enumerate(record.mean.design.covariates, 1)]
        labels = [f"{title}: intercept", *(f"{title}: slope {name}" for name in names)]
        for label, value, half in zip(
            labels, values, 1.645 * np.sqrt(covariance.diagonal()), strict=True
        ):
            rows.append((label, f"{value:.4g}", f"{value - half:.4g} to {value + half:.4g}"))
    return rows


def _aligned(rows: list[Row]) -> list[str]:
    width = max(28, *(len(label) + 1 for label, _, _ in rows))
    return [f"  {label:<{width}}{value:>10}   {rest}".rstrip() for label, value, rest in rows]


def _ellipses(record: FitResult) -> Iterator[str]:
    """Each anisotropic term's longest direction, at the posterior median."""
    assert record.cov is not None
    for term in record.cov.with_parameters(medians(record)).terms:
        if (east := term.parameters.get("anisotropy_east")) is not None:
            log_ratio = east + 1j * (term.parameters["anisotropy_northeast"] or 0.0)
            yield (
                f"the range is {np.exp(abs(log_ratio)):.2f} times its least at "
                f"{np.angle(log_ratio, deg=True) / 2:.0f} degrees anticlockwise from east"
            )


def _each(record: FitResult) -> list[FitResult]:
    return [record] if record.margins is None else list(record.margins.records.values())


def _has_estimated_scale(record: FitResult) -> bool:
    learned = isinstance(record.scale, LearnedScale) and record.scale.log_sd.any()
    return bool(learned) or isinstance(record.scale, RegressionScale)


def _plug_ins(record: FitResult) -> Iterator[str]:
    """What the intervals take as known, though it was estimated from the same data."""
    each = _each(record)
    if len(record.folds):
        yield f"Q is cross-fitted over {len(record.folds)} blocks of replicates"
    if "censored" in record.choices:
        yield record.choices["censored"]
    held = {
        "Q": record.choices.get("precision", "given") != "given" and not len(record.folds),
        "the scale map": any(map(_has_estimated_scale, each)),
        "the drawn censored values": "censored" not in record.choices
        and any(
            x.transformed is not None
            and x.transformed.link.sides(x.transformed.fields.values).any()
            for x in each
        ),
    }
    if names := [name for name, is_held in held.items() if is_held]:
        yield f"intervals take {' and '.join(names)} as known, and so may be too narrow"


def _dynamics(record: FitResult) -> str | None:
    if record.dynamics is None or record.clock is None:
        return record.choices.get("dynamics")
    return describe_dynamics(record.dynamics, record.clock)


def _spells(record: FitResult) -> str | None:
    if record.spells is None or record.clock is None:
        return None
    return describe_spells(record.spells, record.clock)


def _data(record: FitResult) -> str:
    fields, count = record.fields, record.replicate_count
    data = f"{count:,} field{'s' * (count > 1)}"
    if fields.variables:
        data += f" of {len(fields.variables)} variables"
    else:
        data += f" at {len(fields.places):,} places"
    data += f" on the {fields.places.geometry.name}"
    if not fields.variables and (missing := np.isnan(fields.values).mean()):
        data += f", {missing:.1%} missing"
    return f"{data}; distances in {fields.places.geometry.unit}"


def _sample(record: FitResult) -> str | None:
    if record.whole is None:
        return None
    sample = f"{len(record.fields.values):,} of the fields, in blocks spread over the record"
    if not record.whole.estimates:
        return f"everything comes from {sample}"
    *others, last = record.whole.estimates
    parts = f"{', '.join(others)} and {last}" if others else last
    return f"all the fields gave {parts}. The rest, and the figures here, come from {sample}"


def _covariance(record: FitResult) -> str:
    if record.cov is None or not (terms := record.cov.terms):
        return "none: a nugget alone"
    names = " + ".join(type(term).__name__ for term in terms)
    words = "each variable's own, and correlated" if record.fields.variables else names
    if all(term._compact for term in terms):
        bound = max(term.max_support or 0 for term in terms)
        words += f", support at most {bound:.4g} {record.fields.places.geometry.unit}"
    if record.fields.variables:
        return words
    return "; ".join([words, *_ellipses(record), *filter(None, [record.choices.get("covariance")])])


def _posterior(record: FitResult, draws: int) -> str:
    attrs = record.groups["posterior"].attrs
    method = {
        "map": "the mode (MAP)",
        "laplace": f"Laplace, {draws:,} draws",
        "nuts": f"NUTS, {draws:,} draws",
    }[record.choices["method"]]
    if "least_coverage" in attrs:
        method += f"; by its check, 90% intervals hold {attrs['least_coverage']:.0%} or more"
    elif "pareto_k" in attrs:
        method += f", Pareto k = {attrs['pareto_k']:.2f}"
    return "; ".join([method, *_plug_ins(record)]) if draws > 1 else method


def _facts(record: FitResult) -> dict[str, str | None]:
    choices, basis, single = record.choices, "none", not record.fields.variables
    if record.basis is not None:
        basis = f"{record.basis.description}; {record.figures['basis_share']:.0%} of the variance"
    return {
        "data": _data(record),
        "sample": _sample(record),
        "family": choices.get("family"),
        "transform": choices.get("transform"),
        "predictors": None
        if record.predictors is None
        else record.predictors.regression.describe(),
        "time": choices.get("time"),
        "dynamics": _dynamics(record),
        "spells": _spells(record),
        "gaps": choices.get("gaps"),
        "mean": choices["mean"] if single else None,
        "terrain": describe_terrain(record) if single else None,
        "basis": basis,
        "precision": choices.get("precision"),
        "covariance": _covariance(record),
        "scale": choices["scale"] if single else None,
        "local": choices.get("local"),
        "engine": choices["engine"],
    }


def _titled(fields: Fields) -> str:
    return f"{fields.name or ''}" + (
        f" ({fields.attrs['units']})" if "units" in fields.attrs else ""
    )


def _lines(facts: Mapping[str, str | None]) -> list[str]:
    return [_wrap(text, f"  {name:<12}") for name, text in facts.items() if text]


def describe(record: FitResult) -> str:
    posterior, fields = record.groups["posterior"], record.fields
    draws = posterior.sizes.get("chain", 1) * posterior.sizes.get("draw", 1)
    subject = ", ".join(fields.variables) or _titled(fields)
    lines = [f"Full-scale fit{' of ' * bool(fields.name or fields.variables)}{subject}"]
    lines += _lines(_facts(record) | {"posterior": _posterior(record, draws)})
    if record.margins is not None:
        for margin in record.margins.records.values():
            own = _facts(margin) | {"covariance": margin.choices.get("covariance")}
            lines += ["", _titled(margin.fields), *_lines({k: own[k] for k in _OF_A_VARIABLE})]
        lines += ["", *describe_links(record)]
    header = ("", "median", "90% interval") if draws > 1 else ("", "mode", "")
    lines += ["", *_aligned([header, *_parameter_rows(record)])]
    if found := concerns(record):
        lines += ["", "Warnings", *(_wrap(text, "  - ") for text in found)]
    return "\n".join(lines)


def _wrap(text: str, lead: str) -> str:
    return textwrap.fill(text, 100, initial_indent=lead, subsequent_indent=" " * len(lead))
