"""PyMC's NUTS, in coordinates that the posterior's mode and curvature suggest."""

from dataclasses import replace
from functools import partial

import numpy as np
import pymc as pm
from pymc.blocking import RaveledVars, StatsType
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiag

from ..._types import Floats
from .. import compat
from .mode import Density, Mode
from .ridge import Ridge, Straight


def widen(density: Density, mode: Mode, widening: Floats) -> tuple[Density, Mode]:
    """The density of mode + widening (x - mode), up to a constant, and its mode."""
    back = np.linalg.inv(widening)
    wider = partial(_stretched, density, mode.point, back)
    return wider, replace(mode, curvature=back.T @ mode.curvature @ back)


def _stretched(density: Density, centre: Floats, back: Floats, x: Floats) -> tuple[float, Floats]:
    value, gradient = density(centre + back @ (x - centre))
    return value, back.T @ gradient


def _in_z(density: Density, coordinates: Ridge | Straight, z: Floats) -> tuple[float, Floats]:
    x, log_jacobian = coordinates.forward(z)
    value, gradient = density(x)
    return value + log_jacobian, coordinates.pull_back(z, gradient)


class WhitenedNUTS(pm.NUTS):
    """Moves in the z of `coordinates`, with a unit metric, and reports the model's own values.

    With `Straight` coordinates, that is NUTS with the Laplace covariance as its metric. The model's
    log density is `density` if that is given, and otherwise the one that PyMC compiles.
    """

    turns = False
    """Always: every trajectory runs to its U-turn. It is kept for programs that ask."""

    def __init__(
        self,
        *,
        model: pm.Model,
        coordinates: Ridge | Straight,
        density: Density | None = None,
        **options: object,
    ) -> None:
        # z is in double precision, whatever the model's variables are in.
        potential = QuadPotentialDiag(np.ones(coordinates.size), dtype="float64")
        options |= {"dtype": "float64", "casting": "safe", "step_scale": 1.0}
        super().__init__(model=model, potential=potential, **options)
        self._dtype_of_x = np.result_type(*(variable.dtype for variable in self.vars))
        self.coordinates, self._given = coordinates, density
        self._compiled = compat.swap_density(self, self._density_of_z)
        self._visited: dict[bytes, tuple[float, Floats]] = {}
        self._last: tuple[Floats, Floats] = np.empty(0), np.empty(0)

    def _density_of_z(self, z: Floats, layout: object) -> tuple[float, Floats]:
        def compiled(x: Floats) -> tuple[float, Floats]:
            return self._compiled(x.astype(self._dtype_of_x), layout)

        if (key := z.tobytes()) not in self._visited:
            with np.errstate(all="ignore"):
                self._visited[key] = _in_z(self._given or compiled, self.coordinates, z)
        value, gradient = self._visited[key]
        return value, gradient.copy()

    def astep(self, q0: RaveledVars) -> tuple[RaveledVars, StatsType]:
        x, z = self._last
        if np.array_equal(x, q0.data):
            # A trajectory starts at a point of the last one, whose gradient is known.
            self._visited = {z.tobytes(): self._visited[z.tobytes()]}
        else:
            z, self._visited = self.coordinates.inverse(q0.data), {}
        moved, stats = super().astep(RaveledVars(z, q0.point_map_info))
        x, log_jacobian = self.coordinates.forward(moved.data)
        x = x.astype(self._dtype_of_x)
        self._last = x.copy(), moved.data
        stats[0]["model_logp"] = stats[0]["model_logp"] - log_jacobian
        return RaveledVars(x, q0.point_map_info), stats
