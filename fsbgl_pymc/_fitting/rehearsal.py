"""How some saved fits of formats 1 and 2 predict. No new fit does so.

They have a learned scale and no learned covariance. When the given places are training places,
their prediction is rehearsed on the training fields, where its errors are known. At each target a
ridge regression of those errors on the nearest given values corrects the mean, and the errors that
it leaves on held-out blocks of replicates rescale the sd.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from .._data import Places
from .._folds import blocks, shrunk_variances
from .._maps.sites import Sites
from .._maps.surface import match
from .._mean.estimates import anomalies
from .._model.predictive import Gaussian
from .._model.process import Parametric, Timing
from .._model.process.contract import Lasting
from .._model.process.independent import IndependentFields, IndependentLaw
from .._model.process.layout import Layout, MeanDoubt
from .._model.process.queries import POINTS, Coefficients, Query, Sums
from .._recent import Recent
from .._small_scale import Reach
from .._types import Floats, Ints
from .record import FitResult
from .scale import LearnedScale

_FEWEST, _NEIGHBOURS, _TUNING_TARGETS, _RUN_VALUES = 10, 16, 1500, 2**18
_RIDGES = (3.0, 10.0, 30.0, 100.0, 300.0)
"""In replicates' worth of evidence that the kriging is right."""


@dataclass(frozen=True, eq=False)
class Correction:
    """At the targets `index`: the nearest sites, the ratios of scales, and the weights."""

    index: Ints
    near: Ints
    ratio: Floats
    weights: Floats

    def features(self, given: Floats, kriged: Floats, rows: Ints) -> Floats:
        """(k, N, p): how far each near value lies from the kriged one, and then that itself."""
        near = given[:, self.near[rows]] * self.ratio[rows] - kriged[:, self.index[rows], None]
        return np.dstack([np.nan_to_num(near), kriged[:, self.index[rows]]]).swapaxes(0, 1)

    def runs(self, fields: int, every: int = 1) -> list[Ints]:
        rows, step = np.arange(0, len(self.index), every), _RUN_VALUES // (_NEIGHBOURS * fields) + 1
        return np.split(rows, range(step, len(rows), step))


@dataclass(frozen=True, eq=False)
class Rehearsal:
    record: FitResult
    middle: Parametric
    inflation: float
    _last: Recent[tuple[Correction | None, Floats]] = field(default_factory=lambda: Recent(1))

    def of(self, layout: Layout, at: Places, measured: bool) -> tuple[Correction | None, Floats]:
        """The correction at these targets, and the factor on their errors."""

        def build() -> tuple[Correction | None, Floats]:
            sites, training, scale = layout.sites, self.record.fields.places, self.record.scale
            assert isinstance(scale, LearnedScale)
            factors = scale.sd_inflation(at) if sites.averaging is None else np.ones(len(at))
            if measured or not len(sites) or (found := self._rehearse(sites)) is None:
                return None, factors
            (learned, own), rows = found, np.full(len(training) + 1, -1)
            rows[learned.index] = np.arange(len(learned.index))
            rows = rows[match(sites.geometry, training.points, at.points)]
            index, rows = np.flatnonzero(rows >= 0), rows[rows >= 0]
            factors[index] = own[rows]
            parts = (x[rows] for x in (learned.near, learned.ratio, learned.weights))
            return Correction(index, *parts), factors

        return self._last.get(layout, build)

    def _rehearse(self, sites: Sites) -> tuple[Correction, Floats] | None:
        """At all the other training places, so that no result depends on the targets asked for."""
        training, process = self.record.fields.places, self.middle
        truth = anomalies(self.record.mean, self.record.fields)[0]
        enough, sources = (~np.isnan(truth)).sum(axis=0) >= _FEWEST, np.full(len(sites), -1)
        given_sites = np.flatnonzero(~sites.empty | np.zeros(len(sites), bool))
        own = sources[given_sites] = match(
            sites.geometry, training.points, sites.points[given_sites]
        )
        hidden, usable = np.setdiff1d(np.flatnonzero(enough), own), given_sites[enough[own]]
        if own.min() < 0 or not len(usable) or not len(hidden):
            return None
        padded = np.where(np.isin(np.arange(len(training)), own), truth, np.nan)
        whole = Sites(sites.geometry, training.points)
        layout = process.layout(whole, training, training, Reach.of([process.kernel]), False)
        law = process.at(
            replace(layout, doubt=MeanDoubt(self.inflation)), training, training, False
        )
        kriged, latent, _ = law.spatial.kriging(np.isnan(padded))(padded, POINTS, True)
        sd = np.sqrt(self.inflation * (latent + law.spatial.target_noise)) * np.ones(truth.shape)
        errors, sd = ((truth - kriged) / sd).T[hidden], sd.T[hidden, :, None]
        near = sites.geometry.neighbours(sites.points[usable], training.points[hidden], _NEIGHBOURS)
        near, scale = usable[near[1]], law.spatial.target.sd * np.ones(len(training))
        blank = Correction(hidden, near, scale[hidden, None] / scale[sources[near]], np.empty(0))

        def regress(ridge: float, every: int) -> tuple[Floats, Floats]:
            given, runs = truth[:, sources], blank.runs(len(truth), every)
            found = (
                _ridge(blank.features(given, kriged, x) / sd[x], errors[x], ridge) for x in runs
            )
            weights, left = zip(*found, strict=True)
            return np.concatenate(weights), np.concatenate(left)

        every = len(hidden) // _TUNING_TARGETS + 1
        left, ridge = min((np.nanmean(regress(x, every)[1] ** 2), x) for x in _RIDGES)
        weights = np.zeros((len(hidden), near.shape[1] + 1))
        if left < np.nanmean(errors[::every] ** 2):
            weights, errors = regress(ridge, 1)
        # The anomalies had the variance of the process itself, before its inflation.
        factors = shrunk_variances(errors**2 * self.inflation)[0]
        return replace(blank, weights=weights), np.sqrt(factors)


def _ridge(x: Floats, errors: Floats, ridge: float) -> tuple[Floats, Floats]:
    """From (k, N, p) features: (k, p) weights, and the (k, N) errors left on held-out blocks."""
    x, y = x * ~np.isnan(errors)[..., None], np.nan_to_num(errors)[..., None]
    sizes = np.sqrt(np.mean(x**2, axis=1, keepdims=True))
    sizes[sizes == 0] = np.inf
    x, left = x / sizes, errors.copy()
    gram, moment = x.mT @ x + ridge * np.eye(x.shape[2]), x.mT @ y
    for block in blocks(errors.shape[1]):
        own = x[:, block]
        weights = np.linalg.solve(gram - own.mT @ own, moment - own.mT @ y[:, block])
        left[:, block] -= (own @ weights)[..., 0]
    return np.linalg.solve(gram, moment)[..., 0] / sizes[:, 0], left


@dataclass(frozen=True, eq=False)
class Rehearsed:
    """A `Process`."""

    parametric: Parametric
    rehearsal: Rehearsal

    def layout(self, sites: Sites, given: Places, at: Places, reach: Reach, joint: bool) -> Layout:
        return self.parametric.layout(sites, given, at, reach, joint)

    def at(self, layout: Layout, given: Places, at: Places, measured: bool) -> IndependentLaw:
        law = self.parametric.at(layout, given, at, measured)
        assert isinstance(law, IndependentLaw)
        return _Law(law.spatial, law.volatility, *self.rehearsal.of(layout, at, measured))


@dataclass(frozen=True, eq=False)
class _Law(IndependentLaw):
    correction: Correction | None
    factors: Floats

    def condition(self, values: Floats, leverage: Floats, timing: Timing | None) -> "_Fields":
        return _Fields(self, values, leverage, timing)


class _Fields(IndependentFields):
    _law: _Law

    def predict(self, values: Floats, query: Query) -> Floats:
        if (correction := self._law.correction) is None or isinstance(query, Coefficients):
            return super().predict(values, query)
        means = super().predict(values, POINTS) * np.ones((len(self._missing), 1))
        values = values[:, self._wanted] if values.shape[1] > 1 else values
        for given, kriged in zip(np.where(self._missing, np.nan, values), means, strict=True):
            for rows in correction.runs(len(given)):
                change = (
                    correction.features(given, kriged, rows) @ correction.weights[rows, :, None]
                )
                kriged[:, correction.index[rows]] += change[..., 0].T
        return query.of(means)

    def moments(self, query: Query) -> Gaussian:
        factors, means = self._law.factors, self.predict(self._all_values, query)
        if isinstance(query, Sums):
            return replace(super().moments(Sums(query.weights * factors)), mean=means)
        found, squares = super().moments(query), factors**2 if query is POINTS else 1.0
        return replace(
            found, mean=means, latent=found.latent * squares, noise=found.noise * squares
        )

    def errors(
        self, turns: Ints, latent: bool, rngs: list[np.random.Generator], lasting: list[Lasting]
    ) -> Floats:
        return self._law.factors * super().errors(turns, latent, rngs, lasting)
