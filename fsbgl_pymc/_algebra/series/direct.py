"""Few gaps in each field, exactly: A has a dense block for each time, and is block tridiagonal.

With P = C^-1, block (t, u) is T^-1[t, u] P[m_t, m_u]. A sweep forwards leaves the inverse G_t of
each Schur complement, and one backwards gives solutions and covariances.
"""

import itertools
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ... import _memory
from ..._types import Bools, Floats
from ..precision import Precision
from ..woodbury import cholesky, whiten
from .correlation import TimeCorrelation
from .gaps import Gaps

_RUN, _FEW, _FEW_PLACES = 512, 200, 3000


def are_few(missing: Bools) -> bool:
    """Whether the gaps of a (places, times) mask are quick to treat exactly."""
    cubes = np.mean(missing.sum(axis=0, dtype=float) ** 3)
    return bool(cubes <= _FEW**3 and missing.any(axis=1).sum() <= _FEW_PLACES)


class DirectGaps(Gaps):
    """Without a design. `gaps[t]` lists the gaps at time t among all their `places`."""

    def __init__(self, precision: Precision, correlation: TimeCorrelation, missing: Bools) -> None:
        super().__init__(precision, correlation, missing)
        self.places = np.flatnonzero(missing.any(axis=1))
        self.gaps = [np.flatnonzero(column) for column in missing[self.places].T]
        count, most = len(self.places), max(map(len, self.gaps), default=0)
        _memory.require(
            8.0 * (count**2 + 6 * most**2),
            f"The exact law of gaps at {count:,} places",
            "Take a smaller region.",
        )
        self._among = np.empty((count, count))
        for run in (slice(start, start + _RUN) for start in range(0, count, _RUN)):
            self._among[:, run] = precision.columns(self.places[run])[self.places]

    def block(self, t: int, u: int) -> Floats:
        return self._among[np.ix_(self.gaps[t], self.gaps[u])]

    @cached_property
    def _sweep(self) -> list[tuple[Floats, Floats]]:
        """G_t, and the gain -G_(t-1) A[t - 1, t] that carries a solution back from t."""
        found, last = [], np.empty((0, 0))
        for t, below in enumerate(self.correlation.below):
            schur, gain = self.correlation.diagonal[t] * self.block(t, t), np.empty((0, 0))
            if t:
                link = below * self.block(t - 1, t)
                gain = -last @ link
                schur += link.T @ gain
            last = _inverse(schur)
            found.append((last, gain))
        return found

    def solve(self, b: Floats, error: float) -> Floats:
        parts = [b[self.places[gaps], :, t] for t, gaps in enumerate(self.gaps)]
        for t in range(1, len(parts)):
            parts[t] += self._sweep[t][1].T @ parts[t - 1]
        x = np.zeros(b.shape)
        for t in reversed(range(len(parts))):
            parts[t] = self._sweep[t][0] @ parts[t]
            if t + 1 < len(parts):
                parts[t] += self._sweep[t + 1][1] @ parts[t + 1]
            x[self.places[self.gaps[t]], :, t] = parts[t]
        return x

    def covariances(self) -> Iterator[tuple[int, Floats, Floats | None]]:
        """From the last time back: t, the covariance of its gaps, and that with those of t + 1."""
        later = None
        for t in reversed(range(len(self.gaps))):
            own, cross = self._sweep[t][0], None
            if later is not None:
                gain = self._sweep[t + 1][1]
                cross = gain @ later
                own = own + cross @ gain.T
            yield t, (later := own), cross

    def observed_precision(self) -> Floats:
        """(places, times): the diagonal of the precision of the values, gaps integrated out.

        A value's row of T^-1 (x) P reaches the gaps of its own time, and of those on each side.
        """
        correlation, count = self.correlation, len(self.gaps)
        diagonal = np.outer(self.precision.diagonal(), correlation.diagonal)
        columns, covariance = self.precision.columns(self.places), {}
        for t, own, cross in self.covariances():
            covariance[t, t], covariance[t, t + 1] = own, own if cross is None else cross
            if t + 2 < count:
                covariance[t, t + 2] = self._sweep[t + 1][1] @ covariance[t + 1, t + 2]
        for t in range(count):
            links = {
                t - 1: correlation.below[t],
                t: correlation.diagonal[t],
                t + 1: correlation.below[(t + 1) % count],
            }
            rows = {u: x * columns[:, self.gaps[u]] for u, x in links.items() if 0 <= u < count}
            for u, v in itertools.combinations_with_replacement(rows, 2):
                lost = np.einsum("ng,ng->n", rows[u] @ covariance[u, v], rows[v])
                diagonal[:, t] -= lost if u == v else 2 * lost
        return diagonal

    def log_densities(self, values: Floats) -> Floats:
        """That of each time's values given all earlier ones, from (places, times) with 0 in gaps.

        This is a filter on the gaps. If those of t - 1 have the mean x and the precision F so far,
        the gaps of both times are integrated out of the innovation's density together.
        """
        correlation, size = self.correlation, self.precision.size
        white = correlation.whiten(values)
        solved, densities = self.precision(white), np.empty(len(self.gaps))
        squares, solved = np.einsum("it,it->t", white, solved), solved[self.places]
        before, mean, known, known_logdet = self.gaps[0][:0], np.empty(0), np.empty((0, 0)), 0.0
        for t, gaps in enumerate(self.gaps):
            both, old = np.append(before, gaps), len(before)
            signs = (
                np.repeat([-correlation.carried[t], 1.0], [old, len(gaps)]) / correlation.fresh[t]
            )
            joint = self._among[np.ix_(both, both)] * np.outer(signs, signs)
            joint[:old, :old] += known
            pull = -signs * solved[both, t]
            pull[:old] += known @ mean
            lower = cholesky(joint, "The precision of the gaps")
            scores, logs = whiten(lower, pull), 2 * np.log(lower.diagonal())
            deviance = squares[t] + mean @ known @ mean - scores @ scores
            deviance += self.precision.logdet + 2 * size * np.log(correlation.fresh[t])
            deviance += logs.sum() - known_logdet + (size - len(gaps)) * np.log(2 * np.pi)
            densities[t], own = -deviance / 2, lower[old:, old:]
            before, known, known_logdet = gaps, own @ own.T, logs[old:].sum()
            mean = np.linalg.solve(own.T, scores[old:])
        return densities


def _inverse(matrix: Floats) -> Floats:
    root = whiten(cholesky(matrix, "The precision of the gaps"), np.eye(len(matrix)))
    return root.T @ root
