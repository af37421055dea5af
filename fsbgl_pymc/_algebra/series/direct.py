"""Few gaps in each field, exactly: A has a dense block for each time, and is block banded.

The gaps are listed in order of time. Each innovation links those of its own time and of the p
before. A sweep forwards adds up the innovations' terms, and eliminates each time once its last term
is in. One backwards gives solutions and covariances.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ... import _memory
from ..._types import Bools, Floats, Ints
from ..woodbury import cholesky, whiten
from .gaps import Gaps
from .joint import SeriesPrecision

_RUN, _FEW, _FEW_PLACES = 512, 200, 3000
_WHAT = "The precision of the gaps"


def are_few(missing: Bools, order: int = 1) -> bool:
    """Whether the gaps of a (places, times) mask are quick to treat exactly, with so many lags."""
    cubes = np.mean(missing.sum(axis=0, dtype=float) ** 3)
    return bool(cubes * order**2 <= _FEW**3 and missing.any(axis=1).sum() <= _FEW_PLACES)


class DirectGaps(Gaps):
    """Without a design. Gap g lies at the time `times[g]`, and at `places[listed[g]]`."""

    def __init__(self, joint: SeriesPrecision, missing: Bools) -> None:
        super().__init__(joint, missing)
        self.places, self._order = np.flatnonzero(missing.any(axis=1)), joint.order
        self.times, self.listed = np.nonzero(missing[self.places].T)
        self._starts = np.append(0, np.cumsum(counts := missing.sum(axis=0))).tolist()
        count, most = len(self.places), (2 * self._order + 1) * int(counts.max())
        _memory.require(
            8.0 * (count**2 + 3 * most**2 + (self._order + 1) * float(counts @ counts)),
            f"The exact law of gaps at {count:,} places",
            "Take a smaller region, or chunk the series with Dask.",
        )
        self._among = np.empty((count, count))
        for run in (slice(start, start + _RUN) for start in range(0, count, _RUN)):
            self._among[:, run] = joint.columns_of_rest(self.places[run])[self.places]

    def span(self, first: int, last: int) -> slice:
        """The gaps from one time to another, both included. Either may lie outside the series."""
        count = len(self._starts) - 1
        return slice(
            self._starts[min(max(first, 0), count)], self._starts[min(max(last + 1, 0), count)]
        )

    def block(self, rows: slice, columns: slice) -> Floats:
        """That of P - F F'."""
        return self._among[self.listed[rows, None], self.listed[columns]]

    def _innovation(self, t: int) -> tuple[slice, Floats, Floats | None]:
        """The gaps that enter it; each one's factor in the rest, and its column in the scores'."""
        joint, window = self.joint, self.span(t - self._order, t)
        factors = self._rows[t, t - self.times[window]]
        if joint.patterns is None or joint.scores is None:
            return window, factors, None
        rows, weights = joint.scores.rows[joint.scores.kinds[t]], joint.patterns.weights
        each = (self.places[self.listed[self.span(t - j, t - j)]] for j in range(self._order + 1))
        parts = [row @ weights[nodes].T for row, nodes in zip(rows, each, strict=True)]
        return window, factors, np.hstack(parts[::-1]) * joint.correlation.damping[t]

    @cached_property
    def _rows(self) -> Floats:
        correlation = self.joint.correlation
        rows = np.vstack([np.ones(len(correlation.fresh)), -correlation.slopes]) / correlation.fresh
        return np.pad(rows.T, ((0, 0), (0, self._order - correlation.order)))

    def _term(self, window: slice, factors: Floats, columns: Floats | None) -> Floats:
        term = self.block(window, window) * factors * factors[:, None]
        return term if columns is None else term + columns.T @ columns

    @cached_property
    def _sweep(self) -> list[tuple[int, slice, slice, Floats, Floats]]:
        """For each time that has gaps: it, they, the gaps of the p times after, their covariance
        given those, and their slopes on those."""
        found, known, count = [], np.empty((0, 0)), self.missing.shape[1]
        for t in range(count + self._order):
            first = t - self._order
            own, rest = self.span(first, first), self.span(first + 1, t)
            if own.start == rest.stop:
                continue
            term = self._term(*self._innovation(t)) if t < count else np.zeros(known.shape)
            term[: len(known), : len(known)] += known
            size = own.stop - own.start
            known = term[size:, size:]
            if size:
                root = whiten(cholesky(term[:size, :size], _WHAT), np.eye(size))
                links = root @ term[:size, size:]
                known = known - links.T @ links
                found.append((first, own, rest, root.T @ root, -root.T @ links))
        return found

    def solve(self, b: Floats, error: float) -> Floats:
        nodes = self.places[self.listed]
        x, solved = b[nodes, :, self.times], np.zeros(b.shape)
        for _, own, rest, _, slopes in self._sweep:
            x[rest] += slopes.T @ x[own]
        for _, own, rest, covariance, slopes in reversed(self._sweep):
            x[own] = covariance @ x[own] + slopes @ x[rest]
        solved[nodes, :, self.times] = x
        return solved

    def covariances(self, width: int) -> Iterator[tuple[int, Floats]]:
        """From the last time with gaps back: t, and the covariance of the gaps from t to t + width.

        The width is at least p. This is Takahashi's recursion, in blocks.
        """
        later = np.empty((0, 0))
        for t, own, _, covariance, slopes in reversed(self._sweep):
            size, kept = len(covariance), self.span(t, t + width).stop - own.stop
            window, cross = np.empty((size + kept,) * 2), slopes @ later[: slopes.shape[1], :kept]
            carried = cross[:, : slopes.shape[1]] @ slopes.T
            # With several lags, any asymmetry from rounding would grow from step to step.
            window[:size, :size] = covariance + (carried + carried.T) / 2
            window[:size, size:], window[size:, :size] = cross, cross.T
            window[size:, size:] = later[:kept, :kept]
            yield t, (later := window)

    def covariances_of(self, firsts: Ints, lasts: Ints) -> Iterator[tuple[int, slice, Floats]]:
        """For each span of times that has gaps: its position, those gaps, and their covariance."""
        spans, asked = list(map(self.span, firsts.tolist(), lasts.tolist())), dict[int, list[int]]()
        for k, span in enumerate(spans):
            if span.stop > span.start:
                asked.setdefault(int(self.times[span.start]), []).append(k)
        for t, window in self.covariances(max(self._order, int((lasts - firsts).max()))):
            for k in asked.pop(t, ()):
                size = spans[k].stop - spans[k].start
                yield k, spans[k], window[:size, :size]
            if not asked:
                return

    def observed_precision(self) -> Floats:
        """(nodes, times): the diagonal of the precision of the values, gaps integrated out.

        A value's row of the whole precision reaches the gaps of the p times on each side.
        """
        joint, order, times = self.joint, self._order, np.arange(self.missing.shape[1])
        diagonal, of_rest = joint.diagonal.copy(), joint.columns_of_rest(self.places)
        for t, span, covariance in self.covariances_of(times - order, times + order):
            links = np.zeros((joint.size, len(covariance)))
            for later in range(t, min(t + order + 1, len(times))):
                window, factors, columns = self._innovation(later)
                own = links[:, window.start - span.start : window.stop - span.start]
                own += self._rows[later, later - t] * factors * of_rest[:, self.listed[window]]
                if joint.patterns is not None and joint.scores is not None:
                    row = joint.scores.rows[joint.scores.kinds[later], later - t]
                    damping = joint.correlation.damping[later]
                    own += joint.patterns.weights @ (damping * row.T @ columns)
            diagonal[:, t] -= np.einsum("ng,ng->n", links @ covariance, links)
        return diagonal

    def log_densities(self, values: Floats) -> Floats:
        """That of each time's values given all earlier ones, from (nodes, times) with 0 in gaps.

        This is a filter on the gaps. If those of the last p times have the mean x and the precision
        F so far, they and the new ones are integrated out of the innovation's density together.
        """
        joint, correlation = self.joint, self.joint.correlation
        white = correlation.whiten(values)
        solved, scores = joint.of_rest(white), np.zeros((0, values.shape[1]))
        deviances = np.einsum("it,it->t", white, solved) + joint.precision.logdet
        deviances += 2 * joint.size * np.log(correlation.fresh)
        deviances += (~self.missing).sum(axis=0) * np.log(2 * np.pi)
        if joint.patterns is not None and joint.scores is not None:
            scores = (
                joint.scores(joint.patterns.scores(values)[:, None])[:, 0] * correlation.damping
            )
            deviances += (scores**2).sum(axis=0) + joint.scores.logdets
            deviances -= 2 * len(scores) * np.log(correlation.fresh * correlation.damping)
        solved, mean, known, known_logdet = solved[self.places], np.empty(0), np.empty((0, 0)), 0.0
        for t in range(values.shape[1] if len(self.times) else 0):
            window, factors, columns = self._innovation(t)
            term, pull = (
                self._term(window, factors, columns),
                -factors * solved[self.listed[window], t],
            )
            pull -= 0.0 if columns is None else scores[:, t] @ columns
            term[: len(mean), : len(mean)] += known
            pull[: len(mean)] += known @ mean
            lower = cholesky(term, _WHAT)
            pull, logs = whiten(lower, pull), 2 * np.log(lower.diagonal())
            deviances[t] += mean @ known @ mean - pull @ pull + logs.sum() - known_logdet
            oldest = self.span(t - self._order, t - self._order).stop - window.start
            own = lower[oldest:, oldest:]
            known, known_logdet = own @ own.T, logs[oldest:].sum()
            mean = np.linalg.solve(own.T, pull[oldest:])
        return -deviances / 2
