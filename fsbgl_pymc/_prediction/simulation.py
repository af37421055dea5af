"""Joint draws at the targets, with no dense covariance among them.

One unconditional field is drawn over the given places and the targets together. Kriging what it
misses at the given places, and adding that to it, makes an exact conditional draw.
"""

from collections.abc import Iterable

import numpy as np

from .. import _memory
from .._algebra.model import coefficient_root
from .._aliases import Matrix
from .._recent import Recent
from .._small_scale import Sampler
from .._types import Bools, Floats
from .censored import predict_each
from .component import Component
from .kriging import Conditioner
from .system import KrigingSystem

_BATCH_VALUES = 2**23


class Simulator:
    """Draws for one system. With `keep`, every component's factor is kept for the next call."""

    def __init__(self, system: KrigingSystem, keep: bool = False) -> None:
        self.system = system
        self._samplers = Recent[Sampler](len(system.components) if keep else 1)
        self._given_basis = Recent[Matrix](1)

    def draw(
        self,
        values: Floats | None,
        draws: int,
        latent: bool,
        rngs: list[np.random.Generator],
        conditioners: Iterable[Conditioner] | None = None,
    ) -> Floats:
        """(draws, N, m) fields, given (N, n) values or else none, with a generator for each row.

        Draw d uses component d modulo their number. Values that come as (S, N, n) are draws of
        censored ones, and are used in turn likewise.
        """
        system, count = self.system, len(rngs)
        _memory.require(
            8.0 * 3 * draws * count * len(system.targets),
            f"Simulating {draws:,} draws of {count:,} fields at {len(system.targets):,} places",
            "Ask for fewer draws or fields at a time, or chunk `given` with Dask.",
        )
        out = np.empty((draws, count, len(system.targets)))
        values = values[None] if values is not None and values.ndim == 2 else values
        missing = np.empty((count, 0), bool) if values is None else np.isnan(values[0])
        conditioners = iter(conditioners or system.conditioners(missing))
        # A row's batches of draws, and so its random numbers, do not depend on the other rows.
        step = max(1, _BATCH_VALUES // (len(system.targets) + len(system.sites)))
        for position, component in enumerate(system.components[:draws]):
            own, conditioner = out[position :: len(system.components)], None
            if values is None:
                own[:], nugget = component.target.mean, np.array(0.0)
            else:
                conditioner, nugget = next(conditioners), system.given_nugget(component, missing)
                turns = np.arange(position, draws, len(system.components)) % len(values)
                needed, turn = np.unique(turns, return_inverse=True)
                means, kriged = predict_each(system, component, conditioner, values[needed], False)
                own[:] = means if len(needed) == 1 else means[turn]
                spread = np.sqrt(kriged.volatility * np.ones((count, 1)))
            for part in np.split(own, range(step, len(own), step)):
                width = max(1, step // len(part))
                for rows in (slice(start, start + width) for start in range(0, count, width)):
                    fields, seen = self.unconditional(
                        component, nugget, len(part), latent, rngs[rows]
                    )
                    doubt = self.mean_error(component, len(part), rngs[rows])
                    if conditioner is None:
                        part[:, rows] += fields + doubt
                    else:
                        errors = (fields, seen, doubt, missing[rows], spread[rows])
                        part[:, rows] += self._kriging_error(component, conditioner, *errors)
        out[..., ~system.known] = np.nan
        return out

    def _kriging_error(
        self,
        component: Component,
        conditioner: Conditioner,
        fields: Floats,
        observed: Floats,
        doubt: Floats,
        missing: Bools,
        spread: Floats,
    ) -> Floats:
        """What kriging from the places with data misses of (draws, N, m) unconditional fields."""
        system = self.system
        if system.sites.averaging is not None:  # the mean's error must average to 0 in a cell too
            fields, doubt = fields + doubt / spread, np.array(0.0)
            observed = system.sites.observe(fields.reshape(-1, fields.shape[2]))
        observed = np.where(np.tile(missing, (len(fields), 1)), np.nan, observed)
        kriged = system.krige(component, conditioner, observed, variance=False).mean
        return spread * component.sd_inflation * (fields - kriged.reshape(fields.shape)) + doubt

    def unconditional(
        self,
        component: Component,
        nugget: Floats,
        draws: int,
        latent: bool,
        rngs: list[np.random.Generator],
    ) -> tuple[Floats, Floats]:
        """Zero-mean fields at the targets, and what given places with this nugget would observe."""
        system, size = self.system, len(self.system.targets)
        target, given, spread = component.target, component.given, np.sqrt(component.inflation)

        def normals(width: int) -> Floats:
            by_row = [rng.standard_normal((draws, width)) for rng in rngs]
            return np.stack(by_row, axis=1).reshape(draws * len(rngs), width)

        sampler = self._samplers.get(
            (component, nugget.tobytes()), lambda: system.domain.sampler(component.kernel, nugget)
        )
        at_targets, at_given = (spread * x.T for x in sampler(lambda count: normals(count).T))
        at_targets *= target.sd
        if has_points := bool(at_given.size):
            at_given *= given.sd
        if (basis := system.basis) is not None:
            root = coefficient_root(basis, component.precision)
            coefficients = spread * root @ normals(len(root)).T
            for chunk in system.chunks(0):
                at_targets[:, chunk] += (system.target_basis(chunk) @ coefficients).T
            if has_points:
                rows = self._given_basis.get(None, lambda: basis.reduced(system.sites.points))
                at_given += (rows @ coefficients).T
        if target.loadings is not None:
            errors = normals(len(target.loadings))
            at_targets += errors @ target.loadings
            if has_points and given.loadings is not None:
                at_given += errors @ given.loadings
        if not latent:
            at_targets += np.sqrt(component.target_noise()) * normals(size)
        return at_targets.reshape(draws, len(rngs), -1), at_given

    def mean_error(
        self, component: Component, draws: int, rngs: list[np.random.Generator]
    ) -> Floats:
        if (error := component.target.mean_error) is None:
            return np.array(0.0)
        errors = np.zeros((draws, len(rngs), len(self.system.targets)))
        errors[..., error.index] = error.draw(draws, rngs)
        return errors
