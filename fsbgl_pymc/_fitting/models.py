"""From a fit's result to its models, one for each posterior draw."""

from collections.abc import Callable
from dataclasses import replace
from itertools import cycle

import numpy as np

from .._algebra import Model, SiteValues
from .._algebra.model import shared_maps
from .._data import Places
from .._maps.means import EmpiricalMean, MeanValues
from .._pymc.kernels import kernels_at
from .._pymc.posterior import posterior_draws, spaced
from .._types import Floats
from .record import FitResult
from .scale import LearnedScale


def parameter_draws(result: FitResult) -> dict[str, Floats]:
    """Every small-scale parameter, with a fixed one repeated for each draw."""
    drawn = posterior_draws(result.groups["posterior"])
    total = len(next(iter(drawn.values()), [None]))
    given = ({} if result.cov is None else result.cov.parameters) | {"nugget": result.nugget}
    given |= {} if result.clock is None else {"phi": None}
    return {k: drawn[k] if v is None else np.full(total, v) for k, v in given.items()}


def spaced_models(
    result: FitResult, mean_at: Callable[[Places], MeanValues], count: int
) -> list[Model]:
    """At most `count`, evenly spaced. A bootstrap of Q gives several even for a single mode."""
    draws, resampled = parameter_draws(result), result.resampled
    rows = spaced(len(draws["nugget"]), count)
    if len(rows) == 1 and len(resampled):
        rows *= min(count, len(resampled))
    chosen = [{name: float(values[row]) for name, values in draws.items()} for row in rows]
    precisions = list(resampled) if len(resampled) and count > 1 else [result.precision]
    return models_at(result, mean_at, chosen, precisions)


def models_at(
    result: FitResult,
    mean_at: Callable[[Places], MeanValues],
    chosen: list[dict[str, float]],
    precisions: list[Floats],
) -> list[Model]:
    """One for each set of parameters. They take the precisions in turn.

    A series' parameters are its innovations'. A field has 1 / (1 - phi^2) times their variance.
    """
    phis = [draw.get("phi", 0.0) for draw in chosen]
    gains = [1 / (1 - phi**2) for phi in phis]

    def site_values(places: Places, observed: bool) -> list[SiteValues]:
        mean, scale, errors = mean_at(places), result.scale, result.errors
        shared = SiteValues(
            mean.values,
            nugget=np.array(0.0),
            scale=None if scale is None else scale(places),
            measurement=errors(places) ** 2 if observed and errors is not None else np.array(0.0),
            loadings=mean.loadings,
            mean_error=mean.error,
            sd_inflation=scale.sd_inflation(places) if isinstance(scale, LearnedScale) else None,
        )
        nuggets = (draw["nugget"] * gain for draw, gain in zip(chosen, gains, strict=True))
        return [replace(shared, nugget=np.array(nugget)) for nugget in nuggets]

    inflation = 1 + 1 / result.mean.count if isinstance(result.mean, EmpiricalMean) else 1.0
    kernels = kernels_at(result.cov, chosen, result.fields.places)
    every = zip(cycle(precisions), kernels, shared_maps(site_values, len(chosen)), gains, phis)
    return [
        Model(result.basis, q / gain, result.small_scale, kernel.times(gain), maps, inflation, phi)
        for q, kernel, maps, gain, phi in every
    ]
