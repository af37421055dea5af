"""The exact log density of series with gaps, and its gradient.

By Fisher's identity the gradient is that of complete fields, averaged over the gaps' law. Complete
fields whiten to independent innovations, so the average needs their means, and a square root of
the sum of their covariances, whose columns count as further replicates.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ..._types import Bools, Floats, Ints
from ..likelihood import Likelihood
from ..precision import Precision
from ..system import CovarianceParameters, System
from .correlation import TimeCorrelation
from .direct import DirectGaps
from .joint import SeriesPrecision


@dataclass(frozen=True, eq=False)
class SeriesLikelihood:
    """For zero-mean (N, locations) fields. The terms are those of one whole field."""

    system: System
    missing: Bools
    rows: Ints
    lags: Floats
    """The fields that have any data, in order, and how far each lies after the one before."""

    def gaps(self, terms: CovarianceParameters, phi: float) -> DirectGaps:
        joint = SeriesPrecision(Precision(self.system, terms), TimeCorrelation(self.lags, phi))
        return DirectGaps(joint, self.missing[self.rows].T)

    def _series(self, values: Floats) -> Floats:
        return np.where(self.missing, 0.0, values)[self.rows].T

    def log_density(self, terms: CovarianceParameters, phi: float, values: Floats) -> Floats:
        """That of each field, given the earlier ones."""
        density = np.zeros(len(values))
        density[self.rows] = self.gaps(terms, phi).log_densities(self._series(values))
        return density

    def innovations(self, terms: CovarianceParameters, phi: float, values: Floats) -> Floats:
        """(times, locations): independent complete fields, from one fixed draw of the gaps."""
        gaps, system = self.gaps(terms, phi), self.system
        size = len(self.rows), system.engine.size + system.rank
        noise = system.draw(terms, np.random.default_rng(0).standard_normal(size)).T
        filled = gaps.complete(self._series(values)[:, None], 0.0, noise[:, None])
        return gaps.joint.correlation.whiten(filled[:, 0]).T

    def gradient(
        self, terms: CovarianceParameters, phi: float, values: Floats, wanted: Collection[str]
    ) -> dict[str, Floats]:
        """That of the sum, in "values", in "phi" and in the terms that `Likelihood` names."""
        gaps = self.gaps(terms, phi)
        correlation, size = gaps.joint.correlation, gaps.joint.precision.size
        filled = gaps.complete(self._series(values)[:, None], 0.0)[:, 0]
        solved, (spread, squares, crosses) = gaps.joint.precision(filled), _doubts(gaps)
        found = {"values": np.zeros(values.shape)}
        found["values"][self.rows] = np.where(gaps.missing, 0.0, -correlation.solve(solved)).T
        if "phi" in wanted:
            squares += np.einsum("it,it->t", filled, solved)
            crosses[1:] += np.einsum("it,it->t", filled[:, :-1], solved[:, 1:])
            found["phi"] = _slope_in_phi(correlation, size, squares, crosses)
        if spatial := set(wanted) - {"values", "phi"}:
            variances, axes = np.linalg.eigh(spread)
            roots = np.zeros((len(variances) + 1, size))
            roots[:-1, gaps.places] = (axes * np.sqrt(variances.clip(min=0))).T
            # The last, of zeros, takes off the determinants that the roots would add.
            fields = np.vstack([correlation.whiten(filled).T, roots])
            weights = np.append(np.ones(len(fields) - 1), -len(variances))
            complete = Likelihood(self.system, np.zeros(fields.shape, bool))
            found |= complete.gradient(terms, fields, weights, spatial)
        return found


def _doubts(gaps: DirectGaps) -> tuple[Floats, Floats, Floats]:
    """What the gaps add to sum(e e') at their places, to y[t]' P y[t] and to y[t-1]' P y[t]."""
    correlation, spread = gaps.joint.correlation, np.zeros((len(gaps.places),) * 2)
    squares, crosses = np.zeros((2, gaps.missing.shape[1]))
    for t, window in gaps.covariances(1):
        now, later = gaps.span(t, t), gaps.span(t + 1, t + 1)
        rows = gaps.listed[now, None]
        own, cross = window[: len(rows), : len(rows)], window[: len(rows), len(rows) :]
        spread[rows, gaps.listed[now]] += correlation.diagonal[t] * own
        squares[t] = np.vdot(gaps.block(now, now), own)
        if cross.size:
            spread[rows, gaps.listed[later]] += 2 * correlation.bands[1, t + 1] * cross
            crosses[t + 1] = np.vdot(gaps.block(now, later), cross)
    return (spread + spread.T) / 2, squares, crosses


def _slope_in_phi(
    correlation: TimeCorrelation, size: int, squares: Floats, crosses: Floats
) -> Floats:
    """Of -sum(n log f^2 + q / f^2) / 2, with f^2 = 1 - a^2 and q the square of y[t] - a y[t-1]."""
    t = np.flatnonzero(np.isfinite(correlation.lags))
    a, fresh, lags = correlation.slopes[0, t], correlation.fresh[t] ** 2, correlation.lags[t]
    q = squares[t] - 2 * a * crosses[t] + a**2 * squares[t - 1]
    in_a = (a * (size - q / fresh) + crosses[t] - a * squares[t - 1]) / fresh
    return np.asarray(in_a @ (lags * correlation.phi ** (lags - 1)))
