"""The training anomalies as series, with the latest draws of their gaps and censored values."""

from dataclasses import replace

import numpy as np

from ..._algebra.series import (
    DirectGaps,
    Gaps,
    InnovationSizes,
    IterativeGaps,
    SeriesChain,
    SeriesPrecision,
)
from ..._mean.estimates import EmpiricalMean, anomalies, departures
from ..._model import JointLaw, Model
from ..._model.model import Mean
from ..._model.process import Autoregressive, Dynamics, Timing
from ..._model.process.contract import Law, Series
from ..._model.process.spell_factors import innovation_sizes
from ..._types import Floats, Ints
from ..models import medians, processes_of
from ..record import FitResult
from ..series import DRAW_ERROR, REPEATED
from ..stages import Censored

_STEPS = 200


def _units(values: Floats, variables: Ints) -> Floats:
    """Each place's variable's sd, over the first's. Patterns are found with these divided out."""
    sds = np.sqrt([np.nanmean(values[variables == k] ** 2) for k in range(variables.max() + 1)])
    return sds[variables] / sds[0]


class TrainingSeries:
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
        large = process.parametric.large_scale(points)
        self.large_scale = large if result.local is None else large[:, :0]
        self._values = series.of(np.where(self._missing, np.nan, departures(mean, fields)), np.nan)
        self._drawn, self._bounds = np.nan_to_num(self._values), self._values
        self.units = _units(self._values, self._places.geometry.variable_of(points))
        self._sides: Ints = np.zeros(self._values.shape, np.int8)
        self._mean_error = np.zeros((len(series.rows), len(self.used)))
        if isinstance(mean, EmpiricalMean) and mean.covariance is None:
            self._mean_error = self._drawn_error(mean.design(fields)[series.rows], series)
        self.mean, self._level_column = mean, np.ones(len(series.rows))
        if censored is not None:
            sds = mean.sd_factors(fields) if isinstance(mean, EmpiricalMean) else np.ones((1, 1))
            self._level_column = (np.ones((len(fields.values), 1)) / sds)[series.rows, 0]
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

    def _gaps(self, law: Law, joint: SeriesPrecision) -> Gaps:
        kind = IterativeGaps if law.is_costly(self._missing) else DirectGaps
        return kind(joint, np.isnan(self._values))

    def sizes(self, dynamics: Dynamics | None) -> InnovationSizes:
        """Those of the innovations. A second reading is mostly noise, and does not count."""
        law = self._law(dynamics)
        series = law.in_series(self._missing, self._timing)
        assert series is not None
        gaps = self._gaps(law, series.joint)
        found = innovation_sizes(gaps, self._drawn[:, None], self.process.phi)
        return InnovationSizes(*(x * (self.lags >= REPEATED) for x in found))

    def completed(self, dynamics: Dynamics | None, factors: Floats) -> Floats:
        """(times, places), with gaps drawn under these `factors` on the innovations' variances.

        Censored values are drawn at the usual variance, as they are for predictions. The factors
        take them for data, and would feed on them from round to round.
        """
        if not self.drawn_share:
            return self._mean_error + self._drawn.T
        law, missing = self._law(dynamics), np.isnan(self._values)
        series = law.in_series(self._missing, self._timing)
        assert series is not None
        if missing.any():
            gaps = self._gaps(law, series.joint.having(factors=factors))
            noise = self._independent_fields(law, len(series.rows))
            self._drawn = gaps.complete(self._drawn[:, None], DRAW_ERROR, noise.T)[:, 0]
        if self._sides.any():
            seed = int(self._rng.integers(2**62))
            chain = SeriesChain(series.joint, self._bounds, self._sides, seed, self._drawn)
            self._drawn = chain.advance(_STEPS)
            self._refit_level()
        return self._mean_error + self._drawn.T

    def _refit_level(self) -> None:
        """Censored values lie deeper in spells that last, so each place's level moves with them."""
        if not isinstance(mean := self.mean, EmpiricalMean):
            return
        column, values = self._level_column, mean.values.copy()
        change = self._drawn @ column / (column @ column)
        values[self.used] += change
        self.mean, shift = replace(mean, values=values), np.outer(change, column)
        self._drawn, self._bounds = self._drawn - shift, self._bounds - shift
