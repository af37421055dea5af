"""The precision of all the values of some series of fields.

Most of a field follows one scalar autoregression, with the correlation T in time and the covariance
C = P^-1 in space. But r patterns L, with L' P L = I, may have scores c = F' y, where F = P L, that
follow a vector autoregression of their own, with the covariance G. The scores and the rest are
independent, so the precision is

    T^-1 (x) (P - F F')  +  F G^-1 F'.

Where the places cannot determine the scores, what they leave open is held by further, hidden nodes,
which are gaps at every time.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._types import Floats, Ints
from ..precision import Precision
from .correlation import TimeCorrelation
from .vector import VectorWhitening

_DETERMINED = 1e-3
"""A score of which the places leave less than this share of the variance open counts as known."""


@dataclass(frozen=True, eq=False)
class Patterns:
    """At the places, and then at the hidden nodes."""

    loadings: Floats
    """L, (nodes, r)."""
    weights: Floats
    """F."""

    @classmethod
    def of(cls, precision: Precision, loadings: Floats, determined: bool) -> "Patterns":
        """From the covariance of each place with r standard normal scores, (places, r).

        The places explain L' P L of the scores' covariance, and the hidden nodes have the root of
        the rest. If the scores are known to be `determined`, any rest is an error of approximation.
        """
        weights = precision(loadings)
        explained, axes = np.linalg.eigh(loadings.T @ weights)
        hidden = (explained < 1 - _DETERMINED) & (not determined)
        rescaling = (axes / np.sqrt(np.where(hidden, 1.0, explained))) @ axes.T
        rest = (axes[:, hidden] * np.sqrt(1 - explained[hidden])).T
        return cls(*(np.vstack([x @ rescaling, rest]) for x in (loadings, weights)))

    def scores(self, x: Floats) -> Floats:
        return np.tensordot(self.weights.T, x, 1)


@dataclass(frozen=True, eq=False)
class SeriesPrecision:
    """It acts on (nodes, copies, times) arrays."""

    precision: Precision
    correlation: TimeCorrelation
    patterns: Patterns | None = None
    scores: VectorWhitening | None = None
    """That of the patterns' scores."""

    @property
    def size(self) -> int:
        return self.precision.size if self.patterns is None else len(self.patterns.weights)

    @property
    def order(self) -> int:
        return max(self.correlation.order, 0 if self.scores is None else self.scores.order)

    def having(self, **changes: Any) -> "SeriesPrecision":
        """With these changes to its `correlation`."""
        return replace(self, correlation=replace(self.correlation, **changes))

    def of_rest(self, x: Floats) -> Floats:
        """(P - F F') x, for an array whose first axis is the nodes."""
        if self.patterns is None:
            return self.precision(x)
        return self._in_space(x) - np.tensordot(self.patterns.weights, self.patterns.scores(x), 1)

    def _in_space(self, x: Floats) -> Floats:
        count = self.precision.size
        solved = self.precision(x[:count])
        return solved if len(x) == count else np.concatenate([solved, x[count:]])

    def columns_of_rest(self, nodes: Ints) -> Floats:
        units = np.zeros((self.size, len(nodes)))
        units[nodes, np.arange(len(nodes))] = 1
        return self.of_rest(units) if len(nodes) else units

    def __call__(self, x: Floats, noise: Floats | None = None) -> Floats:
        """The product with x, less any random force that has this precision as its covariance.

        That is made from `noise`, which holds independent fields of covariance C.
        """
        in_time = self.correlation.solve(x)
        if noise is not None:
            in_time = in_time - self.correlation.gather(noise)
        product, patterns = self._in_space(in_time), self.patterns
        if patterns is None or self.scores is None:
            return product
        damping = self.correlation.damping
        white = damping * self.scores(patterns.scores(x))
        white -= 0.0 if noise is None else patterns.scores(noise)
        change = self.scores.transposed(damping * white) - patterns.scores(in_time)
        return product + np.tensordot(patterns.weights, change, 1)

    @cached_property
    def diagonal(self) -> Floats:
        """(nodes, times)."""
        own = np.append(self.precision.diagonal(), np.ones(self.size - self.precision.size))
        if self.patterns is None or self.scores is None:
            return np.outer(own, self.correlation.diagonal)
        weights = self.patterns.weights
        rest = np.outer(own - (weights**2).sum(axis=1), self.correlation.diagonal)
        return rest + self.scores.variances(weights, self.correlation.damping**2)

    def squares(self, x: Floats) -> Floats:
        """(copies, times): the squared length of each standardised innovation of x."""
        white = self.correlation.whiten(x)
        found = np.einsum("nct,nct->ct", white, self.of_rest(white))
        if self.patterns is None or self.scores is None:
            return found
        scores = self.correlation.damping * self.scores(self.patterns.scores(x))
        return found + (scores**2).sum(axis=0)
