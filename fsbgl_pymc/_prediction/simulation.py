"""Joint draws at the targets, with no dense covariance among them.

One unconditional field is drawn over the given places and the targets together. Kriging what it
misses at the given places, and adding that to it, makes an exact conditional draw.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from .. import _memory
from .._algebra.woodbury import CoefficientPrior
from .._geometry import Geometry
from .._small_scale import Engine, Factor, Kernel, Recent, choose_engine
from .._small_scale.compact.rings import Rings
from .._small_scale.kernel import COINCIDENT
from .._types import Bools, Floats, Ints, NotPositiveDefinite
from .component import Component
from .kriging import Conditioner
from .problem import KrigingSystem

_BATCH_VALUES = 2**23
_GRID_SLACK = 12.0
"""Drawing on a whole global grid pays even when it has this many times the points needed."""


def covering_engine(
    geometry: Geometry, points: Floats, support: float, factored: bool = True
) -> tuple[Engine, Ints]:
    """An engine whose locations are distinct and include these, and the row of each among them.

    One that will only multiply, and not be `factored`, need not have room for a factor.
    """
    rings = Rings.around(geometry, points, _GRID_SLACK) if support > 0 else None
    if rings is not None:
        whole, index = rings.filled()
        return choose_engine("zonal", geometry, whole.points(), support).engine, index
    first = np.arange(len(points))
    tree = cKDTree(geometry.embed(points))
    pairs = tree.query_pairs(COINCIDENT * support, output_type="ndarray")
    np.minimum.at(first, pairs[:, 1], pairs[:, 0])
    distinct, index = np.unique(first, return_inverse=True)
    return choose_engine("auto", geometry, points[distinct], support * factored).engine, index


def _latent_factor(engine: Engine, kernel: Kernel) -> Factor:
    """K alone may be singular to rounding on a fine grid; use the least jitter that mends it."""
    for jitter in (0.0, 1e-13, 1e-11):
        try:
            return engine.factor(kernel, np.array(jitter * kernel.variance))
        except NotPositiveDefinite:
            continue
    return engine.factor(kernel, np.array(1e-9 * kernel.variance))


@dataclass(eq=False)
class Simulator:
    """Draws for one problem. With `keep`, every component's factor is kept for the next call."""

    problem: KrigingSystem
    keep: bool = False

    def __post_init__(self) -> None:
        problem = self.problem
        points = problem.targets
        if problem.averaging is None:
            points = np.vstack([points, problem.given])
        support = max(component.kernel.support for component in problem.components)
        self._engine, self._index = covering_engine(problem.geometry, points, support)
        self._factors = Recent(len(problem.components) if self.keep else 1)
        self._fixed = Recent(2)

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
        missing = np.empty((count, 0), bool) if values is None else np.isnan(values)
        conditioners = iter(conditioners or problem.conditioners(missing))
        # A row's batches of draws, and so its random numbers, do not depend on the other rows.
        step = max(1, _BATCH_VALUES // self._engine.size)
        for position, component in enumerate(problem.components[:draws]):
            own, conditioner = out[position :: len(problem.components)], None
            if values is None:
                own[:], nugget = component.target.mean, np.array(0.0)
            else:
                conditioner, nugget = next(conditioners), problem.given_nugget(component, missing)
                own[:] = problem.predict(component, conditioner, values, variance=False).mean
            for part in np.split(own, range(step, len(own), step)):
                width = max(1, step // len(part))
                for rows in (slice(start, start + width) for start in range(0, count, width)):
                    fields, seen = self._unconditional(
                        component, nugget, len(part), latent, rngs[rows]
                    )
                    doubt = self._mean_error(component, len(part), rngs[rows])
                    if conditioner is None:
                        part[:, rows] += fields + doubt
                    else:
                        errors = (fields, seen, doubt, missing[rows])
                        part[:, rows] += self._kriging_error(component, conditioner, *errors)
        out[..., ~problem.known] = np.nan
        return out

    def _kriging_error(
        self,
        component: Component,
        conditioner: Conditioner,
        fields: Floats,
        observed: Floats,
        doubt: Floats,
        missing: Bools,
    ) -> Floats:
        """What kriging from the places with data misses of (draws, N, m) unconditional fields."""
        problem = self.problem
        if problem.averaging is not None:  # the mean's error must average to 0 in a cell too
            fields, doubt = fields + doubt, np.array(0.0)
            observed = fields.reshape(-1, fields.shape[2]) @ problem.averaging.T
        observed = np.where(np.tile(missing, (len(fields), 1)), np.nan, observed)
        kriged = problem.krige(component, conditioner, observed, variance=False)[0]
        return component.sd_inflation * (fields - kriged.reshape(fields.shape)) + doubt

    def _unconditional(
        self,
        component: Component,
        nugget: Floats,
        draws: int,
        latent: bool,
        rngs: list[np.random.Generator],
    ) -> tuple[Floats, Floats]:
        """Zero-mean fields at the targets, and what given places with this nugget would observe."""
        problem, size = self.problem, len(self.problem.targets)
        target, given, spread = component.target, component.given, np.sqrt(component.inflation)

        def normals(width: int) -> Floats:
            by_row = [rng.standard_normal((draws, width)) for rng in rngs]
            return np.stack(by_row, axis=1).reshape(draws * len(rngs), width)

        fields = np.zeros((draws * len(rngs), len(self._index)))
        if component.kernel.variance > 0:
            factor = self._factors.get(
                component, lambda: _latent_factor(self._engine, component.kernel)
            )
            root = factor.root(normals(self._engine.size).T)
            fields = spread * self._engine.restore(root)[self._index].T
        at_targets, at_given = fields[:, :size], fields[:, size:]
        at_targets *= target.sd
        if has_points := bool(at_given.size):
            at_given += spread * np.sqrt(nugget) * normals(at_given.shape[1])
            at_given *= given.sd
        if (basis := problem.basis) is not None:
            rank = basis.size if basis.mixing is None else len(basis.mixing)
            prior = CoefficientPrior.of(component.precision, basis.mixing, rank)
            coefficients = spread * prior.root @ normals(rank).T
            for chunk in problem.chunks(0):
                at_targets[:, chunk] += (problem.target_basis(chunk) @ coefficients).T
            if has_points:
                rows = self._fixed.get("basis", lambda: basis.reduced(problem.given))
                at_given += (rows @ coefficients).T
        if target.loadings is not None:
            errors = normals(len(target.loadings))
            at_targets += errors @ target.loadings
            if has_points and given.loadings is not None:
                at_given += errors @ given.loadings
        if not latent:
            at_targets += np.sqrt(component.target_noise()) * normals(size)
        return at_targets.reshape(draws, len(rngs), -1), at_given

    def _mean_error(
        self, component: Component, draws: int, rngs: list[np.random.Generator]
    ) -> Floats:
        if (error := component.target.mean_error) is None:
            return np.array(0.0)

        def prepare() -> tuple[Simulator, list[Conditioner]]:
            conditioners = error.problem.conditioners(np.isnan(error.exact))
            return Simulator(error.problem), list(conditioners)

        simulator, conditioners = self._fixed.get("mean", prepare)
        errors = np.zeros((draws, len(rngs), len(self.problem.targets)))
        exact = np.repeat(error.exact, len(rngs), axis=0)
        errors[..., error.index] = simulator.draw(exact, draws, False, rngs, conditioners)
        return errors
