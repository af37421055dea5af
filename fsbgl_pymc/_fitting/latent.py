"""The latent Gaussian fields behind transformed ones, by stochastic EM.

Each round fits the first stage's model to the latent fields, draws the censored values afresh
under it, along time if there is any, and updates the power.
The stages then fit the last draw as they would any fields.
"""

from dataclasses import replace
from numbers import Real

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from .._data import Fields, check_training
from .._maps.maps import Regression
from .._maps.transform import Link, Transform, Transformed, require_in_range
from .._mean.cycles import Seasonal, grams_by_place
from .._mean.estimates import EmpiricalMean, departures, first_mean, with_spread
from .._mean.predictors import Choice, Training
from .._threads import single_blas_thread
from .._types import Bools, Floats, Ints
from . import progress
from .options import Options
from .power import JointPower, margin, marginal_power, most_likely, with_dry_floor
from .predictors import regress as regress_on_predictors
from .record import FitResult
from .stages.censored import draw_beyond
from .stages.mode import ROUGH, find_map, regress
from .stages.seasonal_spread import learn_spread
from .stages.start import start
from .state import FitState

_FEWEST_EXACT = 20
_ROUNDS, _ROUNDS_FOR_A_POWER = 12, 3
_ROUNDS_WITH_ALL_TERMS = 3
"""Until these last ones, a regression on predictors is linear, which is several times quicker."""
_NEIGHBOURS, _PRIOR_SAMPLE_SIZE = 8, 5.0


@single_blas_thread()
def latent_fields(
    fields: Fields, transform: Transform, options: Options, predictors: Training | None
) -> tuple[Fields, Transformed]:
    estimated = transform.power == "auto"
    link = Link.of(transform, 0.5 if isinstance(transform.power, str) else float(transform.power))
    link = with_dry_floor(link, transform, fields.values)
    _check(fields, link, options, estimated)
    if not estimated:
        return _stochastic_em(fields, link, options, predictors, False)[0], Transformed(
            link, fields
        )
    # The latent scale moves with the power, by an amount that depends on the unit. So the rounds
    # run in the data's own unit, and at single precision, which hides how they were converted.
    unit = float(np.nanmean(fields.values))
    scaled = replace(fields, values=(fields.values / unit).astype(np.float32).astype(float))
    lower, upper = (float(np.float32(bound / unit)) for bound in (link.lower, link.upper))
    own = marginal_power(Link(link.power, lower, upper), scaled.values)
    latent, own = _stochastic_em(scaled, own, options, predictors, True)
    link = replace(link, power=own.power)
    censored = link.sides(fields.values) != 0
    values = np.where(censored, latent.values * unit**link.power, link.to_latent(fields.values))
    return replace(fields, values=values), Transformed(link, fields)


def _stochastic_em(
    fields: Fields, link: Link, options: Options, predictors: Training | None, estimated: bool
) -> tuple[Fields, Link]:
    sides = link.sides(fields.values)
    latent = replace(fields, values=_first_guess(fields, link, sides))
    share = np.count_nonzero(sides) / np.count_nonzero(~np.isnan(fields.values))
    # EM slows as the share of the information that is missing grows.
    rounds = max(_ROUNDS_FOR_A_POWER * estimated, int(np.ceil(_ROUNDS * np.sqrt(share))))
    if rounds:
        rng = np.random.default_rng(0)
        expectation = _Expectation(fields, sides, options, predictors, estimated, rng)
        with progress.stage("Latent fields", options.progressbar) as report:
            for rounds_left in range(rounds, 0, -1):
                if rounds_left == min(rounds, _ROUNDS_WITH_ALL_TERMS):
                    expectation.allow_further_terms()
                latent, link = expectation.round(latent, link, report)
    return latent, link


def _check(fields: Fields, link: Link, options: Options, estimated: bool) -> None:
    require_in_range(link, fields, "the fields")
    check_training(fields)
    exact = fields.values[(link.sides(fields.values) == 0) & ~np.isnan(fields.values)]
    if len(exact) < _FEWEST_EXACT or np.ptp(exact) == 0:
        raise ValueError(
            f"Only {len(np.unique(exact))} different values lie between the transform's bounds, "
            f"and a fit needs {_FEWEST_EXACT} or more values there. Give a longer record. For "
            "presence and absence, use family='binomial' in place of a transform."
        )
    if link.power != 1 and options.errors is not None:
        raise ValueError(
            "`errors` in the field's units have no one size on the scale of a power or a "
            "logarithm. Leave them out, and the nugget will hold them."
        )
    if link.power != 1 and _mean_is_given(options):
        raise ValueError(
            "A given `mean` is that of the field, not of its power or logarithm. Use "
            "mean=fs.Regression(climatology), or leave `mean` out."
        )
    if estimated and _has_own_scale(options):
        raise ValueError(
            "A variance, nugget or precision is on the latent scale, which depends on the power. "
            "Fix the power too, as in fs.Transform(power=0.5, lower=0), or leave those out."
        )


def _mean_is_given(options: Options) -> bool:
    mean = options.mean
    if isinstance(mean, str):
        return mean not in ("empirical", "constant")
    return not isinstance(mean, Regression | Seasonal)


def _has_own_scale(options: Options) -> bool:
    given = {} if options.covariance is None else options.covariance.parameters
    variances = [value for name, value in given.items() if "variance" in name]
    nugget = None if isinstance(options.nugget, Real) and options.nugget == 0 else options.nugget
    return any(x is not None for x in (*variances, nugget)) or not isinstance(
        options.precision, str
    )


def _first_guess(fields: Fields, link: Link, sides: Ints) -> Floats:
    """Censored values fill the tail of one normal: the deepest have the driest surroundings."""
    latent, places = link.to_latent(fields.values), fields.places
    if not sides.any():
        return latent
    mean, sd, _ = margin(link, fields.values)
    near = places.geometry.neighbours(places.points, places.points, _NEIGHBOURS)[1]
    filled = np.nan_to_num(latent - np.nanmean(latent))
    around = sum(filled[:, column] for column in near.T) / near.shape[1]
    around += filled.mean(axis=1, keepdims=True) + filled.mean(axis=0)
    for side, bound in zip((-1, 1), link.latent_bounds, strict=True):
        if count := np.count_nonzero(own := sides == side):
            rank = np.argsort(np.argsort(-side * around[own], kind="stable"))
            tail = np.log((rank + 0.5) / count) + log_ndtr(side * (mean - bound) / sd)
            latent[own] = mean - side * sd * ndtri_exp(tail)
    return latent


class _Expectation:
    """The rounds of the iteration, each starting from the last one's model."""

    def __init__(
        self,
        fields: Fields,
        sides: Ints,
        options: Options,
        predictors: Training | None,
        estimated: bool,
        rng: np.random.Generator,
    ) -> None:
        self._fields, self._sides, self._predictors = fields, sides, predictors
        self._options, self._estimated, self._rng = _simplified(options), estimated, rng
        self._rescales = not (
            _has_own_scale(options) or _mean_is_given(options) or options.errors is not None
        )
        self._state: FitState | None = None
        self._choice: Choice | None = None
        self._further = False
        self._gaps: Floats | None = None

    def allow_further_terms(self) -> None:
        self._choice, self._further = None, True

    def round(self, latent: Fields, link: Link, report: progress.Report) -> tuple[Fields, Link]:
        state, centre, sds = self._maximise(latent, report)
        used, observed = state.used, self._fields.values[:, state.used]
        centre, sides = centre[:, used], self._sides[:, used]
        current = latent.values[:, used] - centre
        bounds = np.where(sides != 0, link.to_latent(observed) - centre, current)
        sides = np.where(np.isnan(bounds), 0, sides).astype(np.int8)
        begin = np.where(np.isnan(current), 0.0 if self._gaps is None else self._gaps, current)
        drawn, solve = draw_beyond(state, bounds, sides, begin, sds, self._rng)
        self._gaps = drawn
        values = latent.values.copy()
        if not self._rescales:
            values[:, used] = np.where(sides != 0, drawn + centre, values[:, used])
            return replace(latent, values=values), link

        observed = np.where(np.isnan(bounds), np.nan, observed)
        by_place = isinstance(state.mean, EmpiricalMean)
        joint = JointPower(link, observed, sides, drawn + centre, drawn, solve, by_place)
        link = most_likely(link, joint.loss) if self._estimated else link
        values = link.to_latent(self._fields.values)
        values[:, used] = np.where(sides != 0, joint.latent(link), values[:, used])
        return replace(latent, values=values), link

    def _maximise(self, latent: Fields, report: progress.Report) -> tuple[FitState, Floats, Floats]:
        """The model of these latent fields, their (N, n) mean, and the factors on their sds."""
        rest = latent
        if self._predictors is not None:
            fitted, self._choice = regress_on_predictors(
                latent, self._predictors, self._options, self._choice, self._further
            )
            explained = np.where(fitted.regression.known, fitted.held_out, 0.0)
            rest = replace(latent, values=latent.values - explained - fitted.detail_values())
        if (last := self._state) is None:
            state = start(rest, self._options, in_series=self._options.time is not None)
        else:
            mean = first_mean(self._options.mean, rest, self._options.time)[0]
            if isinstance(last.mean, EmpiricalMean) and last.mean.spread is not None:
                mean = with_spread(last.mean, rest, last.mean.spread)
            state = regress(self._in_series(replace(last, fields=rest).with_mean(mean)))
        state = self._state = learn_spread(find_map(state, report, ROUGH))
        mean = state.mean
        if isinstance(mean, EmpiricalMean) and mean.cycle is not None:
            mean = _pooled(mean, rest, (self._sides == 0) & ~np.isnan(rest.values))
        sds = mean.sd_factors(rest) if isinstance(mean, EmpiricalMean) else np.ones((1, 1))
        return state, latent.values - sds * departures(mean, rest), sds

    def _in_series(self, state: FitState) -> FitState:
        """With `time`: as the innovations of the new fields, with the last draws in their gaps."""
        if (last := state.series) is None or self._gaps is None:
            return state
        values, mean = departures(state.mean, state.fields), state.mean
        sds = mean.sd_factors(state.fields) if isinstance(mean, EmpiricalMean) else 1.0
        own = values[:, state.used]
        values[:, state.used] = np.where(np.isnan(own), self._gaps / sds, own)
        return state.with_series(replace(last, drawn=np.nan_to_num(values[last.rows].T)[:, None]))


def _pooled(mean: EmpiricalMean, fields: Fields, exact: Bools) -> EmpiricalMean:
    """A seasonal mean that follows its neighbours' wherever a place has few `exact` values.

    Through a dry season nearly all are censored. Each place's mean would then follow its own
    draws, round after round, and wander off. This is its posterior mean under a prior at the
    neighbours' average, which counts for a few values spread over the record.
    """
    assert mean.cycle is not None
    design, known = mean.design(fields), ~np.isnan(mean.values)
    maps, points = np.vstack([mean.values, mean.cycle.maps]), fields.places.points[known]
    near = fields.places.geometry.neighbours(points, points, _NEIGHBOURS + 1)[1]
    own, information = maps.T[known], grams_by_place(exact[:, known], design)
    prior, around = _PRIOR_SAMPLE_SIZE * design.T @ design / len(design), own[near].mean(axis=1)
    kept = np.linalg.solve(information + prior, information @ (own - around)[..., None])
    maps[:, known] = (around + kept[..., 0]).T
    return replace(mean, values=maps[0], cycle=replace(mean.cycle, maps=maps[1:]))


def _simplified(options: Options) -> Options:
    """The first stage's model, with a variance for each level of the basis."""
    simple = replace(options, scale=None) if options.learns_scale else options
    if options.basis is None or not isinstance(options.precision, str):
        return simple
    return replace(simple, precision="levels", penalty="cv", weight_by_distance=False, bootstrap=0)


def log_jacobian(record: FitResult, transformed: Transformed) -> float:
    """What the transform adds to the training fields' log density; NaN if any is censored."""
    link, values = transformed.link, transformed.fields.values[~np.isnan(record.fields.values)]
    if link.sides(values).any():
        return np.nan
    weight = 1 - 1 / record.mean.count if isinstance(record.mean, EmpiricalMean) else 1.0
    return weight * float(link.log_slope(values).sum())


def in_own_units(record: FitResult, transformed: Transformed) -> FitResult:
    """With the transform, and with densities that are of the field rather than the latent one."""
    link, values = transformed.link, transformed.fields.values[~np.isnan(record.fields.values)]
    words, jacobian = link.describe(), log_jacobian(record, transformed)
    if share := np.mean(link.sides(values) != 0):
        words += f"; {share:.0%} of the values are censored"
    figures = record.figures | {
        "log_likelihood": record.figures["log_likelihood"] + jacobian,
        "caic": record.figures["caic"] - 2 * jacobian,
    }
    choices = record.choices | {"transform": f"{words}. Parameters are of the latent field"}
    return replace(record, transformed=transformed, figures=figures, choices=choices)
