"""Stochastic EM for the dynamics: the gaps and the censored values are drawn along time, under
each estimate in turn. The spatial model stays as it was fitted."""

from dataclasses import replace

import numpy as np

from ..._algebra.series import DirectGaps, IterativeGaps, SeriesChain, whole_steps
from ..._mean.estimates import EmpiricalMean, anomalies, departures
from ..._model import JointLaw, Model
from ..._model.autoregression import Autoregression
from ..._model.model import Mean
from ..._model.process import Autoregressive, Dynamics, Timing
from ..._model.process.contract import Law, Series
from ..._types import Floats, Ints
from ..models import medians, processes_of
from ..progress import Report
from ..record import FitResult
from ..series import DRAW_ERROR
from ..stages import Censored
from .estimation import estimate_dynamics
from .regressions import windows
from .selection import USUAL_LAGS, choose_form

FEWEST_WINDOWS = 40
_MOST_ROUNDS, _STEPS = 10, 200


def learn_dynamics(
    result: FitResult, asked: Autoregression, censored: Censored | None, report: Report
) -> FitResult:
    if asked.lags == 1 and asked.separable:
        return result
    training = _Training(result, censored)
    rows = windows(whole_steps(training.lags), asked.lags or USUAL_LAGS)
    if len(rows) < FEWEST_WINDOWS:
        need = f"{FEWEST_WINDOWS} fields that each follow {rows.shape[1] - 1} even steps"
        if asked.separable is False or (asked.lags or 1) > 1:
            raise ValueError(
                f"These dynamics take {need}, and there are {len(rows)}. Give a longer record, "
                f"resample it to even steps, or use time={asked.dim!r}."
            )
        return _having_chosen(result, f"only phi (more takes {need})")
    dynamics, phi = None, training.process.phi
    # EM leaves a share of the bias each round, which is at most that of the values that are drawn.
    share = training.drawn_share
    rounds = 1 + (int(min(np.log(0.02) / np.log(share), _MOST_ROUNDS)) if share else 0)
    for done in range(rounds):
        fields = training.completed(dynamics)
        if (chosen := choose_form(fields / training.units, rows, phi, asked)) is None:
            return _having_chosen(result, "only phi (nothing richer did better on held-out times)")
        spatial = training.precision, training.large_scale, training.used, training.units
        dynamics = estimate_dynamics(fields, rows, chosen, phi, *spatial)
        report(done + 1, rounds)
    return replace(result, dynamics=dynamics)


def _having_chosen(result: FitResult, words: str) -> FitResult:
    return replace(result, choices=result.choices | {"dynamics": words})


def _units(values: Floats, variables: Ints) -> Floats:
    """Each place's variable's sd, over the first's. Patterns are found with these divided out."""
    sds = np.sqrt([np.nanmean(values[variables == k] ** 2) for k in range(variables.max() + 1)])
    return sds[variables] / sds[0]


class _Training:
    """The anomalies as series, with the latest draws of what is not known of them."""

    def __init__(self, result: FitResult, censored: Censored | None) -> None:
        fields, mean, self._places = result.fields, result.mean, result.fields.places
        assert result.clock is not None
        middle = medians(result)
        process = Autoregressive(
            processes_of(result, [middle], [result.precision])[0], middle["phi"]
        )
        self.process, self._rng = process, np.random.default_rng(0)
        self._missing = np.isnan(anomalies(mean, fields)[0])
        steps = result.clock.steps(fields.replicates, "the fields")
        self._timing = Timing(steps, steps.order, steps.order)
        self.lags = steps.only(~self._missing.all(axis=1)).lags
        series = self._law(None).in_series(self._missing, self._timing)
        assert series is not None
        self.used, self.precision = series.used, series.joint.precision
        points = self._places.points[self.used]
        self.large_scale = process.parametric.large_scale(points)[
            :, : None if result.local is None else 0
        ]
        self._values = series.of(np.where(self._missing, np.nan, departures(mean, fields)), np.nan)
        self._drawn, self._bounds = np.nan_to_num(self._values), self._values
        self.units = _units(self._values, self._places.geometry.variable_of(points))
        self._sides: Ints = np.zeros(self._values.shape, np.int8)
        self._mean_error = np.zeros((len(series.rows), len(self.used)))
        if isinstance(mean, EmpiricalMean) and mean.covariance is None:
            self._mean_error = self._drawn_error(mean.design(fields)[series.rows], series)
        if censored is not None:
            sds = mean.sd_factors(fields) if isinstance(mean, EmpiricalMean) else 1.0
            self._bounds = self._values - series.of(censored.depths / sds, 0)
            self._sides = series.of(np.where(self._missing, 0, censored.sides).astype(np.int8), 0)

    @property
    def drawn_share(self) -> float:
        return float(np.mean(np.isnan(self._values) | (self._sides != 0)))

    def _law(self, dynamics: Dynamics | None) -> Law:
        process = replace(self.process, dynamics=dynamics, training=self._places)
        empty = self._missing.all(axis=0)
        return JointLaw.of(
            [Model(Mean(), process)], self._places, self._places, empty=empty
        ).middle.law

    def _drawn_error(self, design: Floats, series: Series) -> Floats:
        """(times, places): one of a mean that was estimated at each place.

        That estimate has taken in the slowest part of the anomalies, so they seem to fade too fast.
        With a draw of its error put back, they persist as anomalies about the true mean do.
        """
        white = series.joint.correlation.whiten(design.T)
        root = np.linalg.cholesky(np.linalg.inv(white @ white.T))
        return design @ root @ self._independent_fields(self._law(None), len(root))[:, 0]

    def _independent_fields(self, law: Law, count: int) -> Floats:
        """(count, 1, places)."""
        return law.spatial.sites_alone().sampler()(count, [self._rng]).observed[..., self.used]

    def completed(self, dynamics: Dynamics | None) -> Floats:
        """(times, places)."""
        if not self.drawn_share:
            return self._mean_error + self._drawn.T
        law, missing = self._law(dynamics), np.isnan(self._values)
        series = law.in_series(self._missing, self._timing)
        assert series is not None
        if missing.any():
            kind = IterativeGaps if law.is_costly(self._missing) else DirectGaps
            gaps = kind(series.joint, missing)
            noise = self._independent_fields(law, len(series.rows))
            self._drawn = gaps.complete(self._drawn[:, None], DRAW_ERROR, noise.T)[:, 0]
        if self._sides.any():
            seed = int(self._rng.integers(2**62))
            chain = SeriesChain(series.joint, self._bounds, self._sides, seed, self._drawn)
            self._drawn = chain.advance(_STEPS)
        return self._mean_error + self._drawn.T
