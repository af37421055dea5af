"""A fit in words: what was chosen, what was found, and what deserves a second look."""

import textwrap
from collections.abc import Iterator

import numpy as np

from .._maps.terrain import parameter_name
from .._mean.estimates import RegressionMean
from .._pymc.posterior import posterior_draws
from .concerns import concerns
from .dynamics import describe_dynamics
from .models import medians
from .record import FitResult
from .scale import LearnedScale, RegressionScale
from .terrain_effects import describe_terrain

_DISTANCES = ("range", "support", "long_range")


def _parameter_rows(record: FitResult) -> list[str]:
    unit, rows = record.fields.places.geometry.unit, []
    draws = posterior_draws(record.groups["posterior"])
    given = ({} if record.cov is None else record.cov.parameters) | {"nugget": record.nugget}
    given |= {} if record.clock is None else {"phi": None}
    for name, fixed in given.items():
        label = f"{name} ({unit})" if name.startswith(_DISTANCES) else name
        for one in record.fields.places.terrain:
            if one.units and name.startswith(parameter_name(one.name)):
                label = f"{name} ({one.units})"
        if fixed is not None:
            rows.append(f"  {label:<28}{fixed:>10.4g}   fixed")
            continue
        low, middle, high = np.quantile(draws[name], [0.05, 0.5, 0.95])
        interval = f"   {low:.4g} to {high:.4g}" if len(draws[name]) > 1 else ""
        rows.append(f"  {label:<28}{middle:>10.4g}{interval}")
    if isinstance(record.mean, RegressionMean):
        values, covariance = record.mean.natural()
        names = [getattr(x, "name", k) for k, x in enumerate(record.mean.design.covariates, 1)]
        labels = ["mean: intercept", *(f"mean: slope {name}" for name in names)]
        for label, value, half in zip(
            labels, values, 1.645 * np.sqrt(covariance.diagonal()), strict=True
        ):
            rows.append(f"  {label:<28}{value:>10.4g}   {value - half:.4g} to {value + half:.4g}")
    return rows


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


def _plug_ins(record: FitResult) -> Iterator[str]:
    """What the intervals take as known, though it was estimated from the same data."""
    if len(record.folds):
        yield f"Q is cross-fitted over {len(record.folds)} blocks of replicates"
    if "censored" in record.choices:
        yield record.choices["censored"]
    held = {
        "Q": record.choices.get("precision", "given") != "given" and not len(record.folds),
        "the scale map": isinstance(record.scale, RegressionScale)
        or (isinstance(record.scale, LearnedScale) and record.scale.log_sd.any()),
        "the drawn censored values": record.transformed is not None
        and "censored" not in record.choices
        and record.transformed.link.sides(record.transformed.fields.values).any(),
    }
    if names := [name for name, is_held in held.items() if is_held]:
        yield f"intervals take {' and '.join(names)} as known, and so may be too narrow"


def _dynamics(record: FitResult) -> str | None:
    if record.dynamics is None or record.clock is None:
        return record.choices.get("dynamics")
    return describe_dynamics(record.dynamics, record.clock)


def describe(record: FitResult) -> str:
    fields, posterior, choices = record.fields, record.groups["posterior"], record.choices
    geometry, count = fields.places.geometry, len(fields.values)
    data = f"{count:,} field{'s' * (count > 1)} at {len(fields.places):,} places"
    data += f" on the {geometry.name}"
    if missing := np.isnan(fields.values).mean():
        data += f", {missing:.1%} missing"
    basis, cov = "none", "none: a nugget alone"
    if record.basis is not None:
        basis = f"{record.basis.description}; {record.figures['basis_share']:.0%} of the variance"
    if record.cov is not None:
        cov = " + ".join(type(term).__name__ for term in record.cov.terms)
        if all(term._compact for term in record.cov.terms):
            bound = max(term.max_support or 0 for term in record.cov.terms)
            cov += f", support at most {bound:.4g} {geometry.unit}"
        cov = "; ".join([cov, *_ellipses(record), *filter(None, [choices.get("covariance")])])
    draws = posterior.sizes.get("chain", 1) * posterior.sizes.get("draw", 1)
    method = {
        "map": "the mode (MAP)",
        "laplace": f"Laplace, {draws:,} draws",
        "nuts": f"NUTS, {draws:,} draws",
    }[choices["method"]]
    if "least_coverage" in posterior.attrs:
        method += (
            f"; by its check, 90% intervals hold {posterior.attrs['least_coverage']:.0%} or more"
        )
    elif "pareto_k" in posterior.attrs:
        method += f", Pareto k = {posterior.attrs['pareto_k']:.2f}"
    if draws > 1:
        method = "; ".join([method, *_plug_ins(record)])
    facts = {
        "data": f"{data}; distances in {geometry.unit}",
        "transform": choices.get("transform"),
        "predictors": record.predictors and record.predictors.regression.describe(),
        "time": choices.get("time"),
        "dynamics": _dynamics(record),
        "gaps": choices.get("gaps"),
        "mean": choices["mean"],
        "terrain": describe_terrain(record),
        "basis": basis,
        "precision": choices.get("precision"),
        "covariance": cov,
        "scale": choices["scale"],
        "local": choices.get("local"),
        "engine": choices["engine"],
        "posterior": method,
    }
    title = f" of {fields.name}" if fields.name else ""
    title += f" ({fields.attrs['units']})" if "units" in fields.attrs else ""
    header = f"  {'':<28}{'median':>10}   90% interval" if draws > 1 else f"  {'':<28}{'mode':>10}"
    lines = [f"Full-scale fit{title}"]
    lines += [_wrap(text, f"  {name:<12}") for name, text in facts.items() if text]
    lines += ["", header, *_parameter_rows(record)]
    if found := concerns(record):
        lines += ["", "Warnings", *(_wrap(text, "  - ") for text in found)]
    return "\n".join(lines)


def _wrap(text: str, lead: str) -> str:
    return textwrap.fill(text, 100, initial_indent=lead, subsequent_indent=" " * len(lead))
