"""A fit in words: what was chosen, what was found, and what deserves a second look."""

import textwrap

import arviz as az
import numpy as np

from .._maps.means import RegressionMean, anomalies
from .._pymc.inference.laplace import laplace_warning
from .._pymc.posterior import posterior_draws
from .record import FitResult

_RHAT_LIMIT = 1.02
_BINDING = 0.97
_IDLE_BASIS = 0.01
_AUTOCORRELATION_LIMIT = 0.3
_DISTANCES = ("range", "support")


def lag_correlations(record: FitResult) -> dict[str, float]:
    """Along each replicate dimension, the median place's correlation between successive fields."""
    replicates, correlations = record.fields.replicates, {}
    values = anomalies(record.mean, record.fields)[0]
    values = values[:, :: values.shape[1] // 2000 + 1].reshape(*replicates.shape, -1)
    for axis, dim in enumerate(replicates.dims):
        series = np.moveaxis(values, axis, 0)
        pairs = (series[1:] * series[:-1]).reshape(-1, values.shape[-1])
        counts = (~np.isnan(pairs)).sum(axis=0)
        squares = np.nansum(values.reshape(-1, values.shape[-1]) ** 2, axis=0)
        usable = (counts >= 8) & (squares > 0)
        if usable.any():
            variance = squares / np.maximum(
                (~np.isnan(values)).reshape(-1, len(counts)).sum(axis=0), 1
            )
            ratio = np.nansum(pairs, axis=0)[usable] / counts[usable] / variance[usable]
            correlations[str(dim)] = float(np.median(ratio))
    return correlations


def concerns(record: FitResult) -> list[str]:
    """Plain sentences about anything that could make the results mislead."""
    posterior, found = record.groups["posterior"], list(record.notes)
    if message := laplace_warning(posterior):
        found.append(message)
    if (stats := record.groups.get("sample_stats")) is not None:
        if divergences := int(stats["diverging"].sum()):
            found.append(
                f"NUTS had {divergences} divergences, so it may have missed part of the posterior. "
                "Fix a parameter that the data do not identify, or give it a tighter prior."
            )
        if posterior.sizes["chain"] > 1 and posterior.sizes["draw"] > 3:
            rhat = {name: float(x) for name, x in az.rhat(posterior).data_vars.items()}
            if rhat[worst := max(rhat, key=rhat.__getitem__)] > _RHAT_LIMIT:
                found.append(
                    f"The chains disagree: R-hat is {rhat[worst]:.3f} for {worst}. Take more draws."
                )
    terms, unit = () if record.cov is None else record.cov.terms, record.fields.places.geometry.unit
    for k, term in enumerate(terms, 1):
        name = "support" if len(terms) == 1 else f"support_{k}"
        if name in posterior and posterior[name].median() > _BINDING * (term.max_support or np.inf):
            found.append(
                f"The {name} is at its bound, {term.max_support:.4g} {unit}: the data would take a "
                "wider one. Predictions near data change little; raising max_support costs time."
            )
    if record.basis is not None and record.figures["basis_share"] < _IDLE_BASIS:
        found.append(
            "The basis explains almost nothing: under 1% of the variance. The model is in effect "
            "stationary kriging, which basis=None fits faster. A lower max_support leaves the "
            "basis more to explain."
        )
    found += [
        f"Successive replicates along {dim!r} are correlated ({value:.2f} at a typical place), but "
        "the model takes them as independent, so the parameters' intervals are too narrow. Thin "
        "them, or remove a trend or a seasonal cycle first."
        for dim, value in lag_correlations(record).items()
        if value > _AUTOCORRELATION_LIMIT
    ]
    return found


def _parameter_rows(record: FitResult) -> list[str]:
    unit, rows = record.fields.places.geometry.unit, []
    draws = posterior_draws(record.groups["posterior"])
    given = ({} if record.cov is None else record.cov.parameters) | {"nugget": record.nugget}
    for name, fixed in given.items():
        label = f"{name} ({unit})" if name.startswith(_DISTANCES) else name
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
        bound = max(term.max_support or 0 for term in record.cov.terms)
        cov = " + ".join(type(term).__name__ for term in record.cov.terms)
        cov += f", support at most {bound:.4g} {geometry.unit}"
    draws = posterior.sizes.get("chain", 1) * posterior.sizes.get("draw", 1)
    method = {
        "map": "the mode (MAP)",
        "laplace": f"Laplace, {draws:,} draws",
        "nuts": f"NUTS, {draws:,} draws",
    }[choices["method"]]
    if "pareto_k" in posterior.attrs:
        method += f", Pareto k = {posterior.attrs['pareto_k']:.2f}"
    facts = {
        "data": f"{data}; distances in {geometry.unit}",
        "mean": choices["mean"],
        "basis": basis,
        "precision": choices.get("precision"),
        "covariance": cov,
        "scale": choices["scale"],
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
