"""The steps of stochastic EM: draw the gaps under the model, and find its mode given them."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from ..._algebra import CovarianceParameters, Precision, System
from ..._algebra.series import IterativeGaps
from ..._mean.estimates import EmpiricalMean
from ..._pymc import compat
from ..._pymc.inference.laplace import LogPosterior
from ..._pymc.inference.mode import Mode, find_mode
from ..._pymc.observation import Observation
from ..._pymc.ops import as_terms
from ..._types import Floats, NotPositiveDefinite
from ..series import FilledSeries
from ..state import FitState
from .innovations import Innovations

_MOST_ROUNDS, _ROUNDS_WITHOUT_NOISE = 60, 2
_ROUGH_GAIN = 3e-4
"""In log density for each value: an error of 3% in a variance."""
_STEP_TOLERANCE = 0.5
_MOST_MISSING = 0.97
"""The share of the information in any direction."""
UNSETTLED = (
    f"The estimates were still drifting after {_MOST_ROUNDS} draws of the gaps, since so much is "
    "missing. Leave out the emptiest fields or places."
)


class Expectation:
    """For one PyMC model of a series. `series` holds the latest draws."""

    def __init__(
        self,
        series: FilledSeries,
        observation: Observation,
        innovations: Innovations,
        target: LogPosterior,
    ) -> None:
        self.series, self._innovations, self._target = series, innovations, target
        self._system, self._lags = (
            observation.structure.likelihood.system,
            observation.structure.lags,
        )
        model = target.model
        with compat.building():
            outputs = model.replace_rvs_by_values(
                [innovations.phi, *observation.density_inputs()[1:]]
            )
        self._terms = compat.function(model.value_vars, outputs)

    def _at(self, point: Floats) -> tuple[FilledSeries, CovarianceParameters]:
        phi, *inputs = self._terms(*self._target.point(point).values())
        return replace(self.series, phi=float(phi)), as_terms(self._lags, *inputs)

    def settle(
        self, point: Floats, curvature: Floats | None, final: bool
    ) -> tuple[Floats, Floats | None, bool]:
        """Alternate until a step is no longer than the draws' noise, and say whether it was.

        The first fillings have no noise, since EM recovers slowly from gaps that are too rough.
        """
        copies, count = self.series.drawn.shape[1], np.count_nonzero(~self.series.missing)
        limit, calm = max(len(point) / copies, 0.0 if final else _ROUGH_GAIN * count), 0
        for _ in range(_MOST_ROUNDS):
            series, terms = self._at(point)
            noisy = series.draws >= _ROUNDS_WITHOUT_NOISE
            self.series = _redrawn(series, self._system, terms, noisy)
            self._innovations.set(self.series)
            before = self._target(point)[0]
            mode = find_mode(self._target, point, curvature, _STEP_TOLERANCE / copies, False)
            point, curvature = mode.point, mode.curvature
            calm += noisy and mode.log_density - before <= limit
            if calm > (min(series.rounds, 4) if final else 0):
                return point, curvature, True
        return point, curvature, False

    def widening(self, mode: Mode) -> Floats:
        """S, which takes steps from the mode given complete fields to steps given the data.

        Drawing the same gaps under other parameters moves the gradient by the information that
        is missing (supplemented EM).
        """
        system, (base, terms) = self._system, self._at(mode.point)
        used, normals = system.used, _normals(base, system)
        gaps = _gaps(base, system, terms)
        base = base.filled(gaps, used, _noise(base, system, terms, normals))

        def pull(series: FilledSeries, terms: CovarianceParameters) -> Floats:
            noise = series.spread * _noise(series, system, terms, normals)
            force = series.correlation.gather(noise) - series.correlation.solve(base.drawn[used])
            precision = Precision(system, terms)
            return precision(force) * gaps.missing[:, None] / series.spread**2

        def gradient(change: Floats | float) -> Floats:
            drawn = base.drawn.copy()
            drawn[used] += change
            self._innovations.set(replace(base, drawn=drawn))
            return self._target(mode.point)[1]

        root = np.linalg.cholesky(np.linalg.inv(mode.curvature))
        start, first, shares = pull(base, terms), gradient(0.0), np.zeros(root.shape)
        for k, axis in enumerate(root.T):
            length = min(1.0, 0.1 / np.abs(axis).max())
            try:
                moved = pull(*self._at(mode.point + length * axis)) - start
            except NotPositiveDefinite:
                continue
            change = gaps.solve_roughly(moved * base.spread**2, 0.05)
            shares[k] = root.T @ (gradient(change) - first) / length
        self._innovations.set(self.series)
        return widening_for(root, shares, base.drawn.shape[1])


def widening_for(root: Floats, shares: Floats, copies: int) -> Floats:
    """S, from the `shares` F of the information that are missing along the axes of `root`.

    The variance in such a direction is 1 / (1 - F) times as large, and the noise of K `copies` of
    the drawn values adds F / (1 + F) / K of that again.
    """
    missing, axes = np.linalg.eigh((shares + shares.T) / 2)
    missing = missing.clip(0, _MOST_MISSING)
    factors = (1 + missing / (1 + missing) / copies) / (1 - missing)
    inverse = scipy.linalg.solve_triangular(root, np.eye(len(root)), lower=True)
    return root @ (axes * np.sqrt(factors)) @ axes.T @ inverse


def _gaps(series: FilledSeries, system: System, terms: CovarianceParameters) -> IterativeGaps:
    return series.gaps(Precision(system, terms), system.used)


def _normals(series: FilledSeries, system: System) -> Floats:
    return series.rng.standard_normal((series.drawn[0].size, system.engine.size + system.rank))


def _noise(
    series: FilledSeries, system: System, terms: CovarianceParameters, normals: Floats
) -> Floats:
    return np.ascontiguousarray(system.draw(terms, normals).T).reshape(-1, *series.drawn.shape[1:])


def _redrawn(
    series: FilledSeries, system: System, terms: CovarianceParameters, noisy: bool
) -> FilledSeries:
    noise = _noise(series, system, terms, _normals(series, system)) if noisy else None
    return series.filled(_gaps(series, system, terms), system.used, noise)


def redraw(state: FitState, terms: CovarianceParameters) -> FitState:
    """With new draws of a series' gaps."""
    assert state.series is not None
    return state.with_series(_redrawn(state.series, state.likelihood.system, terms, True))


def refit_mean(state: FitState) -> FitState:
    """A mean at each place, as it is expected to be without the gaps and given the correlation."""
    series, mean = state.series, state.mean
    if series is None or not isinstance(mean, EmpiricalMean):
        return state
    expected = series
    if series.share:
        expected = _redrawn(series, state.likelihood.system, state.map.parameters, False)
    series, better = series.with_own_mean(mean, expected)
    return replace(state, mean=better).with_series(series)
