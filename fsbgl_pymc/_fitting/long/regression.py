"""The slopes on the predictors from the whole record, under the terms that its sample chose.

It is one step of Newton's method from the sample's slopes, which without gaps solves the ridge
regression exactly. Places with the same cells share one X'X, whatever their gaps. So a place's
X'r is scaled up for the fields that it lacks, and one that lacks most of them moves only part way.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..._mean.estimates import EmpiricalMean, MeanEstimate, departures, first_mean
from ..._mean.predictors import Choice, PredictorRegression, Readings
from ..._mean.predictors.climate import Climate
from ..._mean.predictors.regression import SlopeErrors
from ..._mean.predictors.ridge import inverse_root, penalised_solution
from ..._mean.predictors.terms import MeanCycle
from ..._mean.predictors.training import ERROR_PLACES
from ..._mean.values import Inputs
from ..._prediction.new_predictors import RegressionReader
from ..._prediction.timing import take_replicates
from ..._types import Floats, Ints
from ..options import Options
from ..progress import Report
from ..record import PredictorFit
from . import passes
from .reading import FieldReader, Stream
from .sampling import spread_over

_PREDICTOR_VALUES = 20_000_000
"""The predictors' own climate and cycle come from up to so many of their values."""
_GRAM_VALUES = 2**24
"""A pass gathers X'X for as many groups of places as this allows."""
_MOST_SCALING = 2.0


@dataclass(frozen=True, eq=False)
class _NormalEquations:
    fields: FieldReader
    predictors: RegressionReader
    mean: MeanEstimate
    dates: Floats | None
    nuisance: Floats
    """(N, q): 1 and the mean's cycle, which are fitted too, and have no penalty."""
    groups: list[Ints]

    def __call__(self, positions: dict[Hashable, Ints], blocks: list[np.ndarray]) -> passes.Sums:
        chunk, regression = self.fields(positions, blocks[0]), self.predictors.regression
        readings, own = self.predictors.readings(blocks[1:], chunk.rows), regression.slopes[0]
        dates = None if self.dates is None else self.dates[chunk.rows]
        regressors, y = regression.terms(readings, dates), departures(self.mean, chunk.fields)
        if (detail := regression.detail) is not None:
            y = y - detail.at(chunk.fields.places)(
                Inputs(detail=detail.anomalies(readings.fine, dates))
            )
        y = y.T[regression.known]
        usable = np.flatnonzero(~np.isnan(regressors.x[:, 0]) & ~np.isnan(y).all(axis=0))
        y, nuisance = y[:, usable], self.nuisance[chunk.rows[usable]]
        grams, moments, counts = [], [], []
        for members in self.groups:
            x = regressors(regression.columns[members[0]])[usable]
            residuals = y[members] - own.values[members] @ x.T - own.levels[members, None]
            design, seen = np.hstack([nuisance, x]), ~np.isnan(residuals)
            grams.append(design.T @ design)
            moments.append(np.where(seen, residuals, 0.0) @ design)
            counts.append(seen.sum(axis=1))
        return {
            "grams": np.array(grams),
            "moments": np.vstack(moments),
            "counts": np.hstack(counts),
            "wild": np.array(chunk.wild),
        }


def refit_regression(
    found: PredictorFit,
    choice: Choice,
    readings: Readings,
    stream: Stream,
    options: Options,
    report: Report,
) -> PredictorFit:
    """`readings` are those of the sample, whose residuals are then no longer held out."""
    sample = found.fields
    mean = first_mean(options.mean, sample, options.time)[0]
    dates, sampled_dates, nuisance = None, None, np.ones((stream.replicates.count, 1))
    cycle = None
    if mean.cycle is not None:
        design = mean.cycle.design
        dates, sampled_dates = (
            design(x, "the fields") for x in (stream.replicates, sample.replicates)
        )
        cycle = MeanCycle(dates, design.smooth_functions())
        nuisance = _independent_columns(np.hstack([nuisance, dates @ cycle.smooth]))
    regression = _with_own_climate(found.regression, stream, cycle)
    if isinstance(mean, EmpiricalMean):
        # It is that of what the regression leaves, so that gaps do no harm.
        left = sample.values - np.nan_to_num(found.held_out)
        mean = first_mean(options.mean, replace(sample, values=left), options.time)[0]

    new, groups = stream.predictors(regression, stream.whole), regression.groups
    size = regression.slopes[0].values.shape[1] + nuisance.shape[1]
    batches = np.array_split(np.arange(len(groups)), -(-len(groups) * size**2 // _GRAM_VALUES))
    solver = _Solver(regression, choice, nuisance.shape[1])
    for done, batch in enumerate(batches):
        own = [groups[k] for k in batch]
        job = _NormalEquations(stream.read, new.read, mean, dates, nuisance, own)
        each = report if len(batches) == 1 else lambda *_: None
        sums = passes.total(job, [stream.array, *new.variables], stream.replicates, each)
        solver.solve(own, sums)
        stream.wild.append(int(sums["wild"]))
        report(done + 1, len(batches))
    regression = solver.result(len(sample.values) / stream.replicates.count)
    inputs = regression(readings, sampled_dates)
    assert inputs.regression is not None
    return PredictorFit(regression, sample, inputs.regression, inputs.detail)


def _independent_columns(design: Floats) -> Floats:
    """1, and centred functions that span the rest."""
    axes, sizes, _ = np.linalg.svd(design - design.mean(axis=0), full_matrices=False)
    return np.hstack([design[:, :1], axes[:, sizes > 1e-4 * np.sqrt(len(design))]])


def _with_own_climate(
    regression: PredictorRegression, stream: Stream, cycle: MeanCycle | None
) -> PredictorRegression:
    """From as much of the predictors' record as is cheap to hold, which is often all of it."""
    whole, count = stream.whole, stream.replicates.count
    wanted = _PREDICTOR_VALUES * count // sum(one.array.size for one in whole.series)
    kept = spread_over(whole.fields, min(count, max(wanted, len(stream.sample.values))), None)
    new = stream.predictors(regression, whole.at(kept))
    blocks = [variable.values for variable in new.variables]
    readings, terms = new.read.readings(blocks), regression.terms
    climates = tuple(
        Climate.of(read.places, read(block), readings.when, old.amounts is not None)
        for old, read, block in zip(regression.climates, new.read.readers, blocks, strict=False)
    )
    if cycle is not None:
        cycle = replace(cycle, dates=cycle.dates[take_replicates(stream.replicates, kept)[1]])
        terms = terms.about(cycle, readings)
    return replace(regression, terms=terms, climates=climates)


class _Solver:
    """It gathers the slopes of one batch of groups after another."""

    def __init__(self, regression: PredictorRegression, choice: Choice, nuisances: int) -> None:
        self._regression, self._nuisances = regression, nuisances
        terms, cells = regression.terms, regression.columns.shape[1]
        each = (
            {k: v for k, v in choice.penalties.items() if k not in x.without}
            for x in regression.slopes
        )
        self._penalties = [terms.by_regressor(penalties, cells) for penalties in each]
        self._values = np.array([x.values for x in regression.slopes])
        self._levels = np.array([x.levels for x in regression.slopes])
        self._errors: list[tuple[Ints, Floats, Floats, float]] = []
        groups = regression.groups
        self._judged = {
            groups[k][0] for k in np.linspace(0, len(groups) - 1, ERROR_PLACES, dtype=int)
        }

    def solve(self, groups: list[Ints], sums: passes.Sums) -> None:
        q, start, count = self._nuisances, self._regression.slopes[0].values, sums["grams"][0, 0, 0]
        scaling = np.minimum(count / sums["counts"].clip(min=1), _MOST_SCALING)
        scaled = sums["moments"] * scaling[:, None]
        moments = np.split(scaled, np.cumsum([len(members) for members in groups])[:-1])
        for members, full, moment in zip(groups, sums["grams"], moments, strict=True):
            projection = np.linalg.lstsq(full[:q, :q], full[:q, q:], rcond=1e-10)[0]
            gram, centre = full[q:, q:] - full[q:, :q] @ projection, full[0, q:] / count
            moment = (moment[:, q:] - moment[:, :q] @ projection + start[members] @ gram).T
            for k, penalties in enumerate(self._penalties):
                self._values[k, members] = slopes = penalised_solution(gram, moment, penalties).T
                self._levels[k, members] = -slopes @ centre
            if members[0] in self._judged:
                root = inverse_root(gram, self._penalties[0])
                leverage = float(np.sum(root @ gram * root) / count)
                self._errors.append((self._regression.columns[members[0]], centre, root, leverage))

    def result(self, share: float) -> PredictorRegression:
        """Pooling hides chance differences, which the sample's `share` of the fields scales."""
        regression, pooling = self._regression, self._regression.pooling
        if pooling is not None:
            pooling = (share * pooling + (1 - share) * sparse.eye_array(pooling.shape[0])).tocsr()
        each = zip(regression.slopes, self._values, self._levels, strict=True)
        columns, centres, roots, leverages = map(np.array, zip(*self._errors, strict=True))
        return replace(
            regression,
            slopes=tuple(replace(x, values=values, levels=levels) for x, values, levels in each),
            pooling=pooling,
            # Residuals that the slopes have seen fall short of the noise by their leverage.
            errors=SlopeErrors(columns, centres, roots, -float(leverages.mean())),
        )
