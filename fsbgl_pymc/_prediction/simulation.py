"""Joint draws at the targets, with no dense covariance among them.

One unconditional field is drawn over the given places and the targets together. Kriging what it
misses at the given places, and adding that to it, makes an exact conditional draw.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial import cKDTree

from .. import _memory
from .._algebra.woodbury import CoefficientPrior
from .._engines import Engine, Factor, Kernel, choose_engine
from .._engines.kernel import COINCIDENT
from .._engines.rings import Rings
from .._geometry import Geometry
from .._types import Floats, Ints, NotPositiveDefinite
from .component import Component
from .kriging import Conditioner
from .problem import Problem

_BATCH_VALUES = 2**23
_GRID_SLACK = 12.0
"""Drawing on a whole global grid pays even when it has this many times the points needed."""


def covering_engine(geometry: Geometry, points: Floats, support: float) -> tuple[Engine, Ints]:
    """An engine whose locations are distinct and include these, and the row of each among them."""
    rings = Rings.around(geometry, points, _GRID_SLACK) if support > 0 else None
    if rings is not None:
        whole, index = rings.filled()
        return choose_engine("zonal", geometry, whole.points(), support).engine, index
    first = np.arange(len(points))
    tree = cKDTree(geometry.embed(points))
    pairs = tree.query_pairs(COINCIDENT * support, output_type="ndarray")
    np.minimum.at(first, pairs[:, 1], pairs[:, 0])
    distinct, index = np.unique(first, return_inverse=True)
    return choose_engine("auto", geometry, points[distinct], support).engine, index


def _latent_factor(engine: Engine, kernel: Kernel) -> Factor:
    """K alone may be singular to rounding on a fine grid; the least jitter that mends it is used."""
    for jitter in (0.0, 1e-13, 1e-11):
        try:
            return engine.factor(kernel, np.array(jitter * kernel.variance))
        except NotPositiveDefinite:
            continue
    return engine.factor(kernel, np.array(1e-9 * kernel.variance))


@dataclass(eq=False)
class Simulator:
    """Draws for one problem. With `keep`, factors are kept for the next call."""

    problem: Problem
    keep: bool = False
    _factors: dict[Component, Factor] = field(default_factory=dict)
    _mean_errors: "Simulator | None" = None

    def __post_init__(self) -> None:
        problem = self.problem
        points = problem.targets
        if problem.averaging is None:
            points = np.vstack([points, problem.given])
        support = max(component.kernel.support for component in problem.components)
        self._engine, self._index = covering_engine(problem.geometry, points, support)

    def draw(
        self,
        values: Floats | None,
        draws: int,
        latent: bool,
        rngs: list[np.random.Generator],
        conditioners: Iterable[Conditioner] | None = None,
    ) -> Floats:
        """(draws, N, m) fields, given (N, n) values or else none, with a generator for each row.

        Draw d uses component d modulo their number.
        """
        problem, count = self.problem, len(rngs)
        _memory.require(
            8.0 * 3 * draws * count * len(problem.targets),
            f"Simulating {draws:,} draws of {count:,} fields at {len(problem.targets):,} places",
            "Ask for fewer draws or fields at a time, or chunk `given` with Dask.",
        )
        out = np.empty((draws, count, len(problem.targets)))
        missing = np.empty(0, bool) if values is None else np.isnan(values)
        conditioners = iter(conditioners or problem.conditioners(missing))
        step = max(1, _BATCH_VALUES // (count * self._engine.size))
        for position, component in enumerate(problem.components[:draws]):
            own, centre = out[position :: len(problem.components)], component.target.mean
            if values is not None:
                conditioner = next(conditioners)
                centre = problem.predict(component, conditioner, values, variance=False).mean
            for start in range(0, len(own), step):
                part = own[start : start + step]
                fields, observed = self._unconditional(component, len(part), latent, rngs)
                doubt = self._mean_error(component, len(part), rngs)
                if values is not None:
                    if problem.averaging is not None:
                        fields, doubt = fields + doubt, np.array(0.0)
                        observed = fields.reshape(-1, fields.shape[2]) @ problem.averaging.T
                    seen = np.where(missing, np.nan, observed.reshape(len(part), count, -1))
                    kriged = problem.krige(component, conditioner, np.vstack(seen), False)[0]
                    fields = component.stretch * (fields - kriged.reshape(part.shape))
                part[:] = centre + fields + doubt
            if not self.keep:
                self._factors.clear()
        return out

    def _unconditional(
        self, component: Component, draws: int, latent: bool, rngs: list[np.random.Generator]
    ) -> tuple[Floats, Floats]:
        """Zero-mean fields at the targets, and what the given places would observe of them."""
        problem, size = self.problem, len(self.problem.targets)
        target, given, spread = component.target, component.given, np.sqrt(component.inflation)

        def normals(width: int) -> Floats:
            by_row = [rng.standard_normal((draws, width)) for rng in rngs]
            return np.stack(by_row, axis=1).reshape(draws * len(rngs), width)

        fields = np.zeros((draws * len(rngs), len(self._index)))
        if component.kernel.variance > 0:
            if component not in self._factors:
                self._factors[component] = _latent_factor(self._engine, component.kernel)
            root = self._factors[component].root(normals(self._engine.size).T)
            fields = spread * self._engine.restore(root)[self._index].T
        at_targets, at_given = fields[:, :size], fields[:, size:]
        at_targets *= target.sd
        if has_points := bool(at_given.size):
            at_given += spread * np.sqrt(component.given_nugget()) * normals(at_given.shape[1])
            at_given *= given.sd
        if (basis := problem.basis) is not None:
            rank = basis.size if basis.mixing is None else len(basis.mixing)
            prior = CoefficientPrior.of(component.precision, basis.mixing, rank)
            coefficients = spread * prior.root @ normals(rank).T
            for chunk in problem.chunks(0):
                at_targets[:, chunk] += (problem.target_basis(chunk) @ coefficients).T
            if has_points:
                at_given += (basis.reduced(problem.given) @ coefficients).T
        if target.loadings is not None:
            errors = normals(len(target.loadings))
            at_targets += errors @ target.loadings
            if has_points:
                at_given += errors @ given.loadings
        if not latent:
            at_targets += np.sqrt(component.target_noise()) * normals(size)
        return at_targets.reshape(draws, len(rngs), -1), at_given

    def _mean_error(
        self, component: Component, draws: int, rngs: list[np.random.Generator]
    ) -> Floats:
        if (error := component.target.mean_error) is None:
            return np.array(0.0)
        if self._mean_errors is None:
            self._mean_errors = Simulator(error.problem, keep=True)
        errors = np.zeros((draws, len(rngs), len(self.problem.targets)))
        exact = np.repeat(error.exact, len(rngs), axis=0)
        errors[..., error.index] = self._mean_errors.draw(exact, draws, False, rngs)
        return errors
