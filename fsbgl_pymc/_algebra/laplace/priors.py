"""Sparse precisions of Gaussian unknowns, and the way back from their entries to the parameters."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import scipy.linalg

from ... import _memory
from ..._geometry import Geometry
from ..._small_scale import Kernel
from ..._small_scale.cholesky.dense import DenseSolver
from ..._small_scale.compact.sparse import SparseEngine
from ..._small_scale.markov import blocks
from ..._small_scale.markov.gram import Products
from ..._small_scale.markov.graph import Graph, Regressions, as_rows, blocks_of
from ..._types import Floats, Ints, NotPositiveDefinite
from ..woodbury import CoefficientPrior, cholesky

JITTER = 1e-6
"""The least nugget of a latent field, as a share of its variance: `pm.gp.Latent` adds the same."""

Gradients = dict[str, Floats]


@dataclass(frozen=True, eq=False)
class Terms:
    """The parameters of one prior, which reads those that it needs."""

    kernel: Kernel | None = None
    nugget: Floats = field(default_factory=lambda: np.array(0.0))
    """0-d, or with a value for each of the prior's places."""
    precision: Floats = field(default_factory=lambda: np.array(1.0))
    phi: Floats = field(default_factory=lambda: np.array(0.0))


@dataclass(frozen=True, eq=False)
class PriorValue:
    """One precision P = G' G."""

    entries: Floats
    log_pivots: Floats
    """Each unknown's share of log det P."""
    force: Callable[[Floats], Floats]
    """G' z, which for (size, k) standard normals has the law of P x."""
    pull_back: Callable[[Floats, float], Gradients]
    """From the entries of a symmetric M, and c, to the gradient of tr(M P) + c log det P / 2."""


class Prior(Protocol):
    size: int

    @property
    def pairs(self) -> tuple[Ints, Ints]:
        """The row and the column of each entry, on or below the diagonal. Repeated ones add up."""

    def at(self, terms: Terms) -> PriorValue:
        """Raises NotPositiveDefinite."""


def _like(nugget: Floats, gradient: Floats) -> Floats:
    return gradient if nugget.ndim else np.asarray(gradient.sum())


class Independent:
    """Each unknown has the nugget as its variance."""

    def __init__(self, size: int) -> None:
        self.size, self.pairs = size, (np.arange(size), np.arange(size))

    def at(self, terms: Terms) -> PriorValue:
        if not np.all(terms.nugget > 0):
            raise NotPositiveDefinite("With no small-scale covariance the nugget must be positive.")
        entries = np.ones(self.size) / terms.nugget

        def pull_back(matrix: Floats, copies: float) -> Gradients:
            return {"nugget": _like(terms.nugget, -entries * (matrix * entries + copies / 2))}

        return PriorValue(entries, np.log(entries), lambda z: (z.T * entries**0.5).T, pull_back)


def _inverse_of(covariance: Floats, back: Callable[[Floats], Gradients]) -> PriorValue:
    """For all the pairs, column by column. `back` takes the gradient in the covariance."""
    root = scipy.linalg.lapack.dtrtri(cholesky(covariance, "The covariance matrix"), lower=True)[0]
    precision, (columns, rows) = root.T @ root, np.triu_indices(len(root))

    def pull_back(entries: Floats, copies: float) -> Gradients:
        matrix = np.empty(root.shape)
        matrix[rows, columns] = matrix[columns, rows] = entries
        return back(-precision @ matrix @ precision - copies / 2 * precision)

    logs = 2 * np.log(root.diagonal())
    return PriorValue(precision[rows, columns], logs, lambda z: root.T @ z, pull_back)


def _all_pairs(size: int) -> tuple[Ints, Ints]:
    remedy = "Use engine='vecchia', or a smaller basis."
    _memory.require(80.0 * size**2, f"An exact precision of {size:,} unknowns", remedy)
    columns, rows = np.triu_indices(size)
    return rows, columns


class ExactField:
    def __init__(self, geometry: Geometry, points: Floats) -> None:
        self.size, self.pairs = len(points), _all_pairs(len(points))
        self._engine = SparseEngine("dense", geometry, points, np.arange(self.size), DenseSolver)

    def covariance(self, terms: Terms) -> Floats:
        kernel = terms.kernel
        assert kernel is not None
        (rows, columns), matrix = self.pairs, np.empty((self.size, self.size))
        entries = self._engine.entries(self._engine.pattern(np.inf, kernel.lags), kernel)
        matrix[rows, columns] = matrix[columns, rows] = entries
        return matrix + np.diag(terms.nugget * np.ones(self.size))

    def at(self, terms: Terms) -> PriorValue:
        def back(gradient: Floats) -> Gradients:
            kernel = terms.kernel
            assert kernel is not None
            (rows, columns), pattern = self.pairs, self._engine.pattern(np.inf, kernel.lags)
            entries = gradient[rows, columns] * (1 + (rows != columns))
            return {
                "kernel": self._engine.pull_back(pattern, kernel, entries),
                "nugget": _like(terms.nugget, gradient.diagonal()),
            }

        return _inverse_of(self.covariance(terms), back)


class Coefficients:
    """Those of a reduced basis, whose covariance is T Q^-1 T'."""

    def __init__(self, size: int, mixing: Floats | None) -> None:
        self.size, self.pairs, self._mixing = size, _all_pairs(size), mixing

    def at(self, terms: Terms) -> PriorValue:
        prior = CoefficientPrior.of(terms.precision, self._mixing, self.size)
        return _inverse_of(prior.root @ prior.root.T, lambda x: {"precision": prior.pull_back(x)})


def fading(times: Floats | None, phi: Floats) -> blocks.Fading:
    return (
        blocks.SIMULTANEOUS
        if times is None
        else blocks.Fading(times, -np.log(max(float(phi), 1e-300)))
    )


class MarkovField:
    """Vecchia's. Places that have `times` have phi^lag times the covariance in space."""

    def __init__(self, graph: Graph, times: Floats | None = None) -> None:
        self.graph, self._times, self.size = graph, times, len(graph)
        self._real = (columns := blocks_of(graph)) >= 0
        self._products = Products(as_rows(columns, np.ones(self._real.sum()), self.size))
        self.pairs = self._products.pairs

    def at(self, terms: Terms) -> PriorValue:
        assert terms.kernel is not None
        graph, in_time = self.graph, fading(self._times, terms.phi)
        nugget = terms.nugget * np.ones(self.size)
        inputs = graph.geometry, terms.kernel, graph.lifted, nugget, graph.neighbours
        weights, variances = blocks.regress(*inputs, fading=in_time)
        if not variances.min() > 0:
            raise NotPositiveDefinite("The covariance matrix is not positive definite.")
        root = Regressions(graph, weights, variances)
        data = root.entries[self._real]

        def pull_back(matrix: Floats, copies: float) -> Gradients:
            in_root = np.zeros(self._real.shape)
            in_root[self._real] = 2 * self._products.times(matrix, data)
            in_weights = -in_root[:, 1:] / np.sqrt(variances)[:, None]
            in_variances = -((in_root * root.entries).sum(axis=1) + copies) / (2 * variances)
            kernel, own, rate = blocks.pull_back(*inputs, in_weights, in_variances, in_time)
            phi = np.asarray(-rate / max(float(terms.phi), 1e-300))
            return {"kernel": kernel, "nugget": _like(terms.nugget, own), "phi": phi}

        entries = self._products.gram(data)
        return PriorValue(entries, -np.log(variances), lambda z: root.matrix().T @ z, pull_back)


class Repeated:
    """Copies of a prior, one after another, as an autoregression of first order.

    The precision is T^-1 (x) P, where T^-1 is tridiagonal. A copy whose lag is infinite starts a
    new series. A block below the diagonal is listed as P's lower triangle and then its upper.
    """

    def __init__(self, inner: Prior, lags: Floats) -> None:
        self._inner, self._lags, self.size = inner, lags, inner.size * len(lags)
        self._linked, (rows, columns) = np.flatnonzero(np.isfinite(lags)), inner.pairs
        _memory.require(
            100.0 * len(rows) * (len(lags) + 2 * len(self._linked)),
            f"The precision of {len(lags):,} latent fields of {inner.size:,} unknowns",
            "Take fewer fields or places, or fewer neighbours, as with engine=fs.Vecchia(8).",
        )
        own = inner.size * np.arange(len(lags))[:, None]
        later, earlier = own[self._linked], own[self._linked - 1]
        self.pairs = (
            np.vstack([own + rows, later + rows, later + columns]).ravel(),
            np.vstack([own + columns, earlier + columns, earlier + rows]).ravel(),
        )
        self._twice = 1.0 + (rows != columns)

    def _in_time(self, phi: float | complex) -> tuple[Floats, Floats, Floats]:
        """T^-1's diagonal, the entries below it, and each copy's share of its log-determinant."""
        carried, linked = np.zeros(len(self._lags), np.result_type(phi)), self._linked
        carried[linked] = phi ** self._lags[linked]
        gain = 1 / (1 - carried**2)
        return gain + np.append(gain[1:] - 1, 0), -(carried * gain)[linked], np.log(gain)

    def at(self, terms: Terms) -> PriorValue:
        if not 0 <= terms.phi < 1:
            raise NotPositiveDefinite("`phi` is a correlation from 0 to below 1.")
        inner, size, linked = self._inner.at(terms), self._inner.size, self._linked
        diagonal, below, logs = self._in_time(float(terms.phi))
        half = np.outer(below, inner.entries * self._twice / 2)

        def force(z: Floats) -> Floats:
            white = z.reshape(len(logs), size, -1) * np.exp(logs / 2)[:, None, None]
            white[linked - 1] -= (terms.phi ** self._lags[linked])[:, None, None] * white[linked]
            found = inner.force(np.hstack(list(white))).reshape(size, len(logs), -1)
            return found.transpose(1, 0, 2).reshape(self.size, -1)

        def pull_back(matrix: Floats, copies: float) -> Gradients:
            starts = [len(logs), len(logs) + len(linked)]
            own, lower, upper = np.split(matrix.reshape(-1, len(self._twice)), starts)
            across, doubled = lower + upper, inner.entries * self._twice
            found = inner.pull_back(diagonal @ own + below @ across, copies * len(logs))
            slopes = [x.imag / 1e-30 for x in self._in_time(complex(float(terms.phi), 1e-30))]
            phi = (slopes[0] @ own + slopes[1] @ across) @ doubled
            return found | {"phi": np.asarray(phi + copies * size * slopes[2].sum() / 2)}

        entries = np.vstack([np.outer(diagonal, inner.entries), half, half]).ravel()
        return PriorValue(entries, (logs[:, None] + inner.log_pivots).ravel(), force, pull_back)
