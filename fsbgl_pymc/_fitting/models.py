"""From a fit's result to its models, one for each posterior draw."""

from dataclasses import replace
from functools import partial
from itertools import cycle
from typing import Any, TypeAlias

import numpy as np

from .._algebra.series import persistence_error
from .._data import Places
from .._maps.surface import match
from .._mean.cycles import Harmonics
from .._mean.estimates import EmpiricalMean, RegressionMean
from .._mean.pooled import PooledMean
from .._mean.values import MeanValues
from .._model import Model
from .._model.families import CensoredFamily, DataModel, GaussianFamily, StackedFamily
from .._model.kriged import Kriged
from .._model.laplace import LaplaceFamily
from .._model.model import Known, Mean, Term
from .._model.process import Autoregressive, Learned, Parametric, Process, SiteValues
from .._model.process.site_values import shared_by_draws
from .._model.several import StackedMean, stacked_values
from .._pymc.covariances import Parameter, at_draws
from .._pymc.cross import CrossCovariance, pair_labels
from .._pymc.kernels import kernels_at
from .._pymc.posterior import posterior_draws, spaced
from .._types import Floats
from .mean_roughness import Residuals
from .record import FitResult
from .rehearsal import Rehearsal, Rehearsed
from .response.terms import MAP_PARAMETERS, pooled_terms
from .scale import LearnedScale

Draw: TypeAlias = dict[str, Any]
"""A number for each parameter, and an array for each correlation."""
_SAMPLE = 200
"""So many training fields show how the error of kriging a term differs between fields."""


def given_parameters(result: FitResult) -> dict[str, Parameter]:
    """Every small-scale parameter, and any "phi": its value if it was fixed, or else None."""
    given = {} if result.cov is None else result.cov.parameters
    given |= {} if result.fields.variables else {"nugget": result.nugget}
    given |= {} if result.clock is None else {"phi": None}
    if result.family is None:
        return given
    if name := result.family.observed.response.shape_name:
        given[name] = result.family.shape if isinstance(result.family.shape, float) else None
    further = [x for x in ("shape_power", *MAP_PARAMETERS) if x in result.groups["posterior"]]
    return given | dict.fromkeys(further)


def parameter_draws(result: FitResult) -> dict[str, Floats]:
    """With a fixed one repeated for each draw. Correlations have a column for each pair."""
    drawn = posterior_draws(result.groups["posterior"])
    total = len(next(iter(drawn.values()), [None]))
    given = given_parameters(result)
    return {k: drawn[k] if v is None else np.full(total, v) for k, v in given.items()}


def scalar_draws(result: FitResult) -> dict[str, Floats]:
    """With each of those columns under a name of its own, as "correlation[tmin, tmax]"."""
    found, labels = dict[str, Floats](), pair_labels(list(result.fields.variables))
    for name, draws in parameter_draws(result).items():
        names = [name] if draws.ndim == 1 else [f"{name}[{pair}]" for pair in labels]
        found |= dict(zip(names, np.atleast_2d(draws.T), strict=True))
    return found


def medians(result: FitResult) -> Draw:
    """Correlations take their means, since those still make a valid matrix."""
    each = parameter_draws(result).items()
    return {name: float(np.median(x)) if x.ndim == 1 else x.mean(axis=0) for name, x in each}


def models_of(result: FitResult, mean: Mean, count: int) -> list[Model]:
    """At most `count`, evenly spaced. A bootstrap of Q gives several even for a single mode.

    A learned covariance, or learned dynamics, are one estimate about the parameters' medians.
    """
    chosen, precisions = [medians(result)], [result.precision]
    if result.local is None and result.dynamics is None:
        draws, resampled = parameter_draws(result), result.resampled
        rows = spaced(len(next(iter(draws.values()))), count)
        if len(rows) == 1 and len(resampled):
            rows *= min(count, len(resampled))
        chosen = [{name: values[row] for name, values in draws.items()} for row in rows]
        precisions = list(resampled) if len(resampled) and count > 1 else precisions
    processes = processes_of(result, chosen, precisions)
    if result.rehearsed and result.local is None:
        rehearsal = Rehearsal(result, processes[len(chosen) // 2].parametric, mean.inflation)
        processes = [Rehearsed(process.parametric, rehearsal) for process in processes]
    each = [result] if result.margins is None else list(result.margins.records.values())
    families = tuple(map(_family, each))
    family = families[0] if result.margins is None else StackedFamily(families)
    guarded = any(isinstance(x.scale, LearnedScale) and x.scale.log_sd.any() for x in each)

    def model(process: Process, draw: Draw) -> Model:
        guard: Process | None = _stationary(process.parametric) if guarded else None
        if result.clock is not None:
            learned = result.dynamics, result.fields.places, result.spells
            process = Autoregressive(process, draw["phi"], *learned)
            guard = guard and Autoregressive(guard, draw["phi"])
        if result.family is None:
            return Model(mean, process, family, guard)
        observed = result.family.observed
        shape = float(draw.get(str(observed.response.shape_name), 1.0))
        power = float(draw.get("shape_power", 0.0)), result.family.centre or 0.0
        return Model(mean, process, LaplaceFamily(observed.name, shape, *power))

    return list(map(model, processes, chosen))


def _family(result: FitResult) -> DataModel:
    transformed = result.transformed
    return GaussianFamily() if transformed is None else CensoredFamily(transformed.link)


def processes_of(result: FitResult, chosen: list[Draw], precisions: list[Floats]) -> list[Process]:
    """Those of a single field: as `parametric_at` gives them, or as learned about that."""
    each = parametric_at(result, chosen, precisions)
    if (local := result.local) is None:
        return list(each)
    return [Learned(each[0], local.graph, result.fields.places, local.volatility)]


def _stationary(process: Parametric) -> Parametric:
    def maps(places: Places, observed: bool) -> SiteValues:
        return replace(process.maps(places, observed), scale=None, interpolation=np.array(0.0))

    return replace(process, maps=maps, volatility=0.0)


def median_process(result: FitResult) -> Parametric:
    return parametric_at(result, [medians(result)], [result.precision])[0]


def parametric_at(
    result: FitResult, chosen: list[Draw], precisions: list[Floats]
) -> list[Parametric]:
    """One for each set of parameters. They take the precisions in turn.

    A series' parameters are its innovations'. A field has 1 / (1 - phi^2) times their variance.
    """
    gains = [1 / (1 - draw.get("phi", 0.0) ** 2) for draw in chosen]
    kernels = kernels_at(result.cov, chosen, result.fields.places)
    kernels = [kernel.times(gain) for kernel, gain in zip(kernels, gains, strict=True)]
    nuggets = [np.array(x * gain) for x, gain in zip(_nuggets(result, chosen), gains, strict=True)]
    margins = [] if result.margins is None else list(result.margins.records.values())
    volatility = tuple(margin.volatility for margin in margins) or result.volatility
    own_maps = [median_process(margin).maps for margin in margins]

    def site_values(places: Places, observed: bool) -> list[SiteValues]:
        if own_maps:
            shared = stacked_values(own_maps, places, observed)
            variables = places.geometry.variable_of(places.points)
            return [replace(shared, nugget=nugget[variables]) for nugget in nuggets]
        scale, errors, middle = result.scale, result.errors, len(chosen) // 2
        shared = SiteValues(nuggets[middle], None if scale is None else scale(places))
        if observed and errors is not None:
            shared = replace(shared, measurement=errors(places) ** 2)
        if isinstance(scale, LearnedScale) and not result.rehearsed:
            extra = scale.extra_nugget(places, kernels[middle], float(nuggets[middle]))
            shared = replace(shared, interpolation=extra)
        if (doubt := _doubt_of_detail(result, places)).any():
            shared = replace(shared, interpolation=shared.interpolation + doubt / shared.sd**2)
        return [replace(shared, nugget=nugget) for nugget in nuggets]

    every = zip(cycle(precisions), kernels, shared_by_draws(site_values, len(chosen)), gains)
    return [
        Parametric(result.basis, q / gain, result.small_scale, kernel, maps, volatility)
        for q, kernel, maps, gain in every
    ]


def _nuggets(result: FitResult, chosen: list[Draw]) -> list[Floats]:
    """For several variables, the noise that each does not share with the others."""
    if isinstance(result.cov, CrossCovariance):
        return [own for own, _ in at_draws(result.cov, chosen, CrossCovariance.noise)]
    return [np.array(draw["nugget"]) for draw in chosen]


def _doubt_of_detail(result: FitResult, places: Places) -> Floats:
    """The noise at new places that a fine predictor does not reach."""
    if result.predictors is None or (detail := result.predictors.regression.detail) is None:
        return np.array(0.0)
    new = match(places.geometry, result.fields.places.points, places.points) < 0
    return detail.doubt(places) * new


def mean_of(result: FitResult) -> Mean:
    """Terms that were estimated at each place are kriged, under the models that the result has."""
    if result.margins is not None:
        return StackedMean.of([mean_of(margin) for margin in result.margins.records.values()])
    estimate, places, terms = result.mean, result.fields.places, list[Term]()
    if (found := result.predictors) is not None:
        assert found.model is not None
        terms.append(kriged(found.model, sample_of(found.held_out, _SAMPLE)))
        if found.regression.detail is not None:
            terms.append(Known(found.regression.detail.at_new))
    if isinstance(estimate, PooledMean):
        terms += pooled_terms(result, estimate, medians(result))
    if isinstance(estimate, RegressionMean) and places.terrain:
        terms.append(Known(estimate.extrapolation(result.fields).at))
    if isinstance(estimate, PooledMean):
        return Mean(tuple(terms))
    if not isinstance(estimate, EmpiricalMean):
        return Mean((*terms, Known(estimate.at)))
    if (level := result.mean_model) is None:
        terms.append(Known(partial(_flat, float(np.nanmean(estimate.values)))))
    else:
        term = kriged(level, estimate.values[None])
        if level.smoothing is not None:
            residuals = Residuals.of(term.model, places, term.sample)[0]
            term = replace(term, sd_factor=partial(residuals.sd_factor, level.smoothing))
        terms.append(term)
    if estimate.cycle is not None and isinstance(estimate.cycle.design, Harmonics):
        assert result.cycle_model is not None
        dates = estimate.cycle.design(result.fields.replicates, "the fields")
        sample = sample_of(dates, _SAMPLE) @ estimate.cycle.maps
        terms.append(replace(kriged(result.cycle_model, sample), cycle=estimate.cycle.maps))
    design, covariance = estimate.design(result.fields), estimate.covariance
    if covariance is None:
        covariance = estimate.sampling_covariance(result.fields)
        if result.clock is not None:
            steps = result.clock.steps(result.fields.replicates, "the fields")
            steps = steps.only(~np.isnan(result.fields.values).all(axis=1))
            covariance += persistence_error(design[steps.order], steps.lags, medians(result)["phi"])
    root = np.linalg.cholesky(covariance)
    inflation = 1 + float(np.mean(np.sum((design @ root) ** 2, axis=1)))
    return Mean(tuple(terms), root, inflation, estimate.spread)


def kriged(maps: FitResult, sample: Floats) -> Kriged:
    """A term whose values in some training fields are `sample`, under the fit to its maps."""
    return Kriged(maps.fields.places, models_of(maps, mean_of(maps), 1)[0], sample)


def sample_of(rows: Floats, count: int) -> Floats:
    """Some of the rows that have values, the same ones every time."""
    usable = np.flatnonzero(~np.isnan(rows).all(axis=1))
    return rows[np.sort(np.random.default_rng(0).permutation(usable)[:count])]


def _flat(level: float, places: Places, observed: bool) -> MeanValues:
    return MeanValues(np.full(len(places), level))
