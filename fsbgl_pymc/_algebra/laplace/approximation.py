"""The mode of the unknowns, Laplace's marginal likelihood about it, and the exact gradient of that.

With H = P + A' W A at the mode x, the log likelihood is

    sum log p(y | eta) - x' P x / 2 + (log det P - log det H) / 2.

Its gradient has an explicit part, which needs H^-1 on the pattern, and a part for the movement of
the mode, which needs one more solve (Rasmussen and Williams, 2006, section 5.5.1).
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._small_scale.cholesky.supernodal import SupernodalCholesky
from ..._types import Floats, NotPositiveDefinite
from .priors import Gradients, Terms
from .responses import Response, Slopes, normal_expectation, normal_nodes
from .unknowns import Unknowns

CLOSE, ROUGH = 1e-9, 0.3
"""Twice the gain in log density that the last Newton step may promise: for a gradient that is to
be differenced, and for a density that is only needed to about 0.01."""
_MOST_STEPS, _MOST_HALVINGS = 200, 40
_STALE_STEPS = 8
"""An earlier factor preconditions Newton's equations, until they take more steps than this."""
_LEAST_WEIGHT, _STEP = 1e-100, 1e-30


@dataclass(frozen=True, eq=False)
class Data:
    """Arrays are 0-d, or have an entry for each value."""

    values: Floats
    response: Response
    mean: Floats
    scale: Floats
    """The factor on the small scale."""


Objective = Callable[[Floats], tuple[float, Slopes]]
"""From eta to the data's log density, and its slopes."""


class _Equations:
    """Newton's method for one set of parameters."""

    def __init__(self, unknowns: Unknowns, terms: Sequence[Terms], data: Data) -> None:
        self.unknowns, self.pattern, self.data = unknowns, unknowns.pattern, data
        self.priors = [prior.at(own) for prior, own in zip(unknowns.priors, terms, strict=True)]
        self._entries = self.pattern.assemble(prior.entries for prior in self.priors)
        self._half, self.design = self.pattern.half(self._entries), unknowns.design(data.scale)
        self._other_half, self.transposed = self._half.T, self.design.T

    def precision(self, x: Floats) -> Floats:
        """P x."""
        return self._half @ x + self._other_half @ x

    def force(self, normals: Floats) -> Floats:
        """P x for draws x from the prior, from (size, k) standard normals."""
        each = zip(self.priors, np.split(normals, self.unknowns.starts[1:-1]), strict=True)
        return np.vstack([prior.force(z) for prior, z in each])

    def factor(self, weights: Floats) -> SupernodalCholesky:
        roots = self.design.data * np.repeat(np.sqrt(weights), np.diff(self.design.indptr))
        return self.pattern.solver.factor(self._entries + self.pattern.products.gram(roots))

    def solve(
        self, curvature: Floats, b: Floats, factor: SupernodalCholesky, error: float, steps: int
    ) -> tuple[Floats, bool]:
        """(P + A' diag(curvature) A)^-1 b by conjugate gradients, and whether they converged.

        They stop short at a direction whose curvature is negative.
        """
        x, residual = np.zeros(len(b)), b
        direction = factor.solve(b[:, None])[:, 0]
        size = first = b @ direction
        for done in range(steps):
            product = self.precision(direction)
            product += self.transposed @ (curvature * (self.design @ direction))
            if not (bend := direction @ product) > 0:
                return x if done else direction, not first
            x, residual = x + size / bend * direction, residual - size / bend * product
            solved = factor.solve(residual[:, None])[:, 0]
            last, size = size, residual @ solved
            if size <= error**2 * first:
                return x, True
            direction = solved + size / last * direction
        return x, False

    def maximise(
        self, objective: Objective, x: Floats, factor: SupernodalCholesky, tolerance: float = CLOSE
    ) -> Floats:
        """The x that maximises the objective less x' P x / 2, by damped Newton steps."""
        eta, pulled = self.data.mean + self.design @ x, self.precision(x)
        value, slopes = objective(eta)
        for _ in range(_MOST_STEPS):
            if not np.isfinite(value):
                break
            gradient = self.transposed @ slopes.first - pulled
            step, settled = self.solve(slopes.curvature, gradient, factor, 0.01, _STALE_STEPS)
            if not settled:
                factor = self.factor(slopes.weight)
                step, _ = self.solve(slopes.curvature, gradient, factor, 0.01, 4 * _STALE_STEPS)
            if (gain := gradient @ step) < tolerance:
                return x + step
            moved, pull, length = self.design @ step, self.precision(step), 1.0
            for _ in range(_MOST_HALVINGS):
                new_value, slopes = objective(eta + length * moved)
                change = new_value - value - length * step @ (pulled + length * pull / 2)
                if change > 0.1 * length * gain - 1e-11 * abs(value):
                    break
                length /= 2
            x, eta, value = x + length * step, eta + length * moved, new_value
            pulled = pulled + length * pull
        raise NotPositiveDefinite("The latent field has no mode under these parameters.")


def approximate(
    unknowns: Unknowns,
    terms: Sequence[Terms],
    data: Data,
    near: "Approximation | None" = None,
    tolerance: float = CLOSE,
) -> "Approximation":
    """`near` is one for other parameters, whose mode and factor start the search."""
    equations, y, response = _Equations(unknowns, terms, data), data.values, data.response

    def objective(eta: Floats) -> tuple[float, Slopes]:
        return float(response.log_density(y, eta).sum()), response.slopes(y, eta)

    def height(x: Floats) -> float:
        value = objective(data.mean + equations.design @ x)[0] - x @ equations.precision(x) / 2
        return float(value) if np.isfinite(value) else -np.inf

    with np.errstate(all="ignore"):
        if near is not None and height(near.mode) > height(np.zeros(unknowns.size)):
            start, factor = near.mode, near.factor
        else:
            start, factor = _first_step(equations)
        mode = equations.maximise(objective, start, factor, tolerance)
    return Approximation(equations, mode)


def draw_from_prior(
    unknowns: Unknowns, terms: Sequence[Terms], data: Data, rng: np.random.Generator
) -> Floats:
    """New values, in place of those of `data`."""
    equations = _Equations(unknowns, terms, data)
    force = equations.force(rng.standard_normal((unknowns.size, 1)))
    x = equations.factor(np.zeros(len(unknowns.fields))).solve(force)[:, 0]
    return data.response.draw(data.mean + equations.design @ x, rng)


def _first_step(equations: _Equations) -> tuple[Floats, SupernodalCholesky]:
    """Kriging of the working values, as in a generalised linear model's first iteration.

    Where errors are added, the weights are those about the mean, so that outliers count little.
    """
    data, response = equations.data, equations.data.response
    working = response.working(data.values)
    weights = response.slopes(data.values, data.mean if response.additive else working).weight
    factor, pull = equations.factor(weights), weights * (working - data.mean)
    return factor.solve((equations.transposed @ pull)[:, None])[:, 0], factor


class Approximation:
    """The Gaussian law N(mode, H^-1) of the unknowns given the data."""

    def __init__(self, equations: _Equations, mode: Floats) -> None:
        self._equations, self.mode, self.data = equations, mode, equations.data
        self.unknowns, self.design = equations.unknowns, equations.design
        self.eta = self.data.mean + self.design @ mode
        self.slopes = self.data.response.slopes(self.data.values, self.eta)
        self.weights = np.maximum(self.slopes.weight, _LEAST_WEIGHT)
        self.factor = equations.factor(self.weights)

    @cached_property
    def log_densities(self) -> Floats:
        """By field. Those that depend on each other share their joint one out evenly."""
        unknowns, starts = self.unknowns, np.isinf(self.unknowns.nodes.lags)
        group = np.zeros(len(starts), int) if unknowns.shared else np.cumsum(starts) - 1
        own = np.concatenate([prior.log_pivots for prior in self._equations.priors])
        own -= self.factor.log_pivots() + self.mode * self._equations.precision(self.mode)
        values = self.data.response.log_density(self.data.values, self.eta)
        totals = np.bincount(group[unknowns.fields], values, group[-1] + 1)
        totals += np.bincount(group[unknowns.owners], own / 2, len(totals))
        return (totals / np.bincount(group))[group]

    @cached_property
    def covariances(self) -> Floats:
        """H^-1, on the pattern."""
        return self.factor.inverse()

    @cached_property
    def _with_values(self) -> Floats:
        """A H^-1, on the structure of A."""
        return self.unknowns.pattern.products.times(self.covariances, self.design.data)

    @cached_property
    def variances(self) -> Floats:
        """Those of eta."""
        products = np.add.reduceat(self._with_values * self.design.data, self.design.indptr[:-1])
        return products.clip(min=1e-300)

    def krige(self, pseudo_data: Floats) -> Floats:
        """(size, k): the unknowns given (values, k) data whose noise has the precision W."""
        return self.factor.solve(self._equations.transposed @ (self.weights[:, None] * pseudo_data))

    def errors(self, of_unknowns: Floats, of_values: Floats) -> Floats:
        """Draws from N(0, H^-1) by Matheron's rule, from (size, k) and (values, k) normals."""
        noise = self._equations.transposed @ (np.sqrt(self.weights)[:, None] * of_values)
        return self.factor.solve(self._equations.force(of_unknowns) - noise)

    @cached_property
    def _movement(self) -> tuple[Floats, Floats]:
        """The slope in eta of -log det H / 2; and the true Hessian's solve for it."""
        slope = -self.variances * self.slopes.weight_slope / 2
        pull, curvature = self._equations.transposed @ slope, self.slopes.curvature
        return slope, self._equations.solve(curvature, pull, self.factor, 1e-8, _MOST_STEPS)[0]

    def gradient(self, wanted: Collection[str]) -> tuple[Gradients, list[Gradients]]:
        """In the mean, the scale and any wanted "values", "shape" or "noise"; then by prior."""
        (slope, shift), x, pattern = self._movement, self.mode, self.unknowns.pattern
        moved, first = self.design @ shift, self.design.indptr[:-1]
        in_eta = self.slopes.first + slope - self.slopes.curvature * moved
        node = self.design.indices[first]
        in_scale = x[node] * in_eta + shift[node] * self.slopes.first
        found = {"mean": in_eta, "scale": in_scale - self.weights * self._with_values[first]}
        for name in {"values", "shape", "noise"} & set(wanted):
            y: Any = self.data.values + 1j * _STEP * (name == "values")
            response = self.data.response
            if name != "values":
                response = replace(response, **{name: getattr(response, name) + 1j * _STEP})
            slopes = response.slopes(y, self.eta)
            total = response.log_density(y, self.eta) + moved * slopes.first
            found[name] = (total - self.variances * slopes.weight / 2).imag / _STEP
        other, (rows, columns) = x / 2 + shift, (pattern.rows, pattern.columns)
        matrix = -(self.covariances + x[rows] * other[columns] + other[rows] * x[columns]) / 2
        each = zip(self._equations.priors, pattern.of_priors, strict=True)
        return found, [prior.pull_back(matrix[own], 1.0) for prior, own in each]

    @cached_property
    def centre(self) -> Floats:
        """The posterior mean, which a skewed likelihood moves off the mode.

        It is the mean of the Gaussian with these variances that is nearest to the posterior
        (the variational correction of van Niekerk and Rue, 2024).
        """
        if self.data.response.additive:
            return self.mode
        with np.errstate(all="ignore"):
            return self._equations.maximise(self._smoothed, self.mode, self.factor)

    def _smoothed(self, eta: Floats) -> tuple[float, Slopes]:
        response, y, nodes = self.data.response, self.data.values, normal_nodes(eta, self.variances)
        slopes = Slopes(*map(normal_expectation, response.slopes(y, nodes)))
        return float(normal_expectation(response.log_density(y, nodes)).sum()), slopes

    @cached_property
    def _about_centre(self) -> tuple[Floats, Floats]:
        """eta at the `centre`, and each value's pull on it."""
        eta = self.data.mean + self.design @ self.centre
        return eta, (self.slopes if self.data.response.additive else self._smoothed(eta)[1]).first

    @property
    def centre_eta(self) -> Floats:
        return self._about_centre[0]

    @property
    def pseudo_data(self) -> Floats:
        """Those that `krige` takes to the `centre`."""
        eta, pull = self._about_centre
        return eta - self.data.mean + pull / self.weights

    def cavities(self) -> tuple[Floats, Floats]:
        """The mean and the variance of each value's eta given all the other values."""
        (eta, pull), left = self._about_centre, 1 - self.weights * self.variances
        variances = self.variances / left.clip(min=1e-12)
        return eta - variances * pull, variances

    def next_order(self) -> float:
        """An estimate of the true log likelihood less Laplace's.

        Each value's own term is integrated exactly, and the leading term that links two values
        comes from the expansion of Shun and McCullagh (1995).
        """
        y, response = self.data.values, self.data.response
        nodes = normal_nodes(np.array(0.0), self.variances)
        excess = response.log_density(y, self.eta + nodes) - response.log_density(y, self.eta)
        excess -= nodes * (self.slopes.first - self.weights * nodes / 2)
        slope, shift = self._movement
        linked = slope @ (self.design @ shift) - slope**2 @ self.variances
        return float(np.log(normal_expectation(np.exp(excess))).sum() + linked / 2)
