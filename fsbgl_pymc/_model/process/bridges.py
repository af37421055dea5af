"""A time with no data at all, from the p nearest times on each side that have some."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._algebra.series import Patterns, VectorAutoregression
from ..._data.times import Steps
from ..._types import Bools, Floats, Ints


class ScoreBridge(NamedTuple):
    """The same for the patterns' scores, at the `wanted` times that have one set of lags."""

    wanted: Ints
    columns: Ints
    slopes: Floats
    """(columns, r, r)."""
    fresh: Floats


@dataclass(frozen=True, eq=False)
class Bridges:
    """Each wanted field is a sum of `slopes` times 2p successive fields, and a fresh part.

    Positions are among the fields that have data, in their order. Such a field is only itself.
    """

    first: Ints
    """(W,): the position of the first of those fields, which may lie before the start."""
    slopes: Floats
    """(W, 2p)."""
    fresh: Floats
    """(W,): its variance, as a factor on the spatial covariance."""
    linked: Bools
    """(W, 2p): which of those fields there are, and count."""
    patterns: Patterns | None
    of_scores: list[ScoreBridge]

    @classmethod
    def of(
        cls,
        steps: Steps,
        kept: Bools,
        wanted: Ints,
        rest: VectorAutoregression,
        patterns: Patterns | None = None,
        scores: VectorAutoregression | None = None,
    ) -> "Bridges":
        """`kept` and `wanted` go by row."""
        order, starts = max(rest.order, scores.order if scores else 0), np.isinf(steps.lags)
        series, times = np.cumsum(starts), np.cumsum(np.where(starts, 0.0, steps.lags))
        own, full = np.argsort(steps.order)[wanted], np.flatnonzero(kept[steps.order])
        first = np.searchsorted(full, own, side="right") - order
        positions = first[:, None] + np.arange(2 * order)
        other = np.append(full, 0)[positions.clip(0, len(full))]
        linked = (positions >= 0) & (positions < len(full)) & (series[other] == series[own, None])
        empty = np.flatnonzero(~kept[wanted])
        offsets = np.where(linked, times[other] - times[own, None], np.inf)[empty]
        slopes, fresh = np.zeros(linked.shape), np.zeros(len(wanted))
        slopes[kept[wanted], order - 1] = 1
        linked[kept[wanted]] = np.arange(2 * order) == order - 1
        for rows, columns, found, left in rest.regressions(offsets):
            slopes[empty[rows, None], columns], fresh[empty[rows]] = found[:, 0, 0], left.item()
        groups = () if scores is None else scores.regressions(offsets)
        of_scores = [ScoreBridge(empty[x[0]], *x[1:]) for x in groups]
        return cls(first, slopes, fresh, linked, patterns, of_scores)

    @property
    def spans(self) -> tuple[Ints, Ints]:
        """The first and the last position that each wanted field takes; none if it takes none."""
        start = self.first + self.linked.argmax(axis=1)
        return start, start + self.linked.sum(axis=1) - 1

    def around(self, x: Floats, column: int, wanted: Ints | slice = slice(None)) -> Floats:
        return x[..., (self.first[wanted] + column).clip(0, x.shape[-1] - 1)]

    def of_rest(self, x: Floats) -> Floats:
        """The mean of the wanted fields without patterns, from those with data on the last axis."""
        columns = np.flatnonzero(self.slopes.any(axis=0)).tolist() or [0]
        first, *others = (self.around(x, column) * self.slopes[:, column] for column in columns)
        return sum(others, first)

    def __call__(self, x: Floats) -> Floats:
        """The same with them, for (nodes, copies, times)."""
        means = self.of_rest(x)
        if self.patterns is None or not self.of_scores:
            return means
        scores, empty = self.patterns.scores(x), np.flatnonzero(self.fresh)
        change = -self.of_rest(scores)
        for wanted, columns, slopes, _ in self.of_scores:
            for column, matrix in zip(columns, slopes, strict=True):
                change[..., wanted] += np.tensordot(matrix, self.around(scores, column, wanted), 1)
        means[..., empty] += np.tensordot(self.patterns.loadings, change[..., empty], 1)
        return means

    @cached_property
    def _bridge_of(self) -> dict[int, ScoreBridge]:
        return {w: bridge for bridge in self.of_scores for w in bridge.wanted.tolist()}

    def extra_scores(self, wanted: int, columns: Ints, scores: Floats) -> Floats:
        """For (g, r) scores at some of a wanted field's 2p times: how much more of them reaches it
        than the `slopes` would carry."""
        if (bridge := self._bridge_of.get(wanted)) is None:
            return np.zeros(scores.shape)
        extra = -self.slopes[wanted, columns, None] * scores
        for column, matrix in zip(bridge.columns, bridge.slopes, strict=True):
            extra[columns == column] += scores[columns == column] @ matrix.T
        return extra

    def fresh_variances(
        self, loadings: Floats, factors: Floats, wanted: Floats, known: Floats
    ) -> Floats:
        """(W, k): the patterns' part in the fresh variance of results with these (r, k) loadings.

        Spells multiply it by the (W,) `factors`. It then gains the part of the mean's error that
        the other times do not tell, which has the (W, q) leverage `wanted`, and the (times, q)
        leverage `known` in the fields with data.
        """
        variances = np.zeros((len(wanted), loadings.shape[1]))
        for rows, columns, slopes, fresh in self.of_scores:
            carried = np.concatenate([loadings[None], -slopes.mT @ loadings])
            leverage = np.array([wanted[rows].T, *(self.around(known.T, x, rows) for x in columns)])
            products = np.einsum("aqw,bqw->wab", leverage, leverage)
            variances[rows] = np.tensordot(products, np.einsum("ark,brk->abk", carried, carried), 2)
            own = np.einsum("rk,rk->k", fresh @ loadings, loadings)
            variances[rows] += factors[rows, None] * own
        return variances
