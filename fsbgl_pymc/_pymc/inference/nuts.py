"""PyMC's NUTS, in coordinates that the posterior's mode and curvature suggest."""

import numpy as np
import pymc as pm
from pymc.blocking import RaveledVars, StatsType
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiag

from ..._types import Floats
from .. import compat
from .ridge import Ridge, Straight


class WhitenedNUTS(pm.NUTS):
    """Moves in the z of `coordinates`, with a unit metric, and reports the model's own values.

    With `Straight` coordinates, that is NUTS with the Laplace covariance as its metric.
    """

    def __init__(
        self, *, model: pm.Model, coordinates: Ridge | Straight, **options: object
    ) -> None:
        # z is in double precision, whatever the model's variables are in.
        potential = QuadPotentialDiag(np.ones(coordinates.size), dtype="float64")
        options |= {"dtype": "float64", "casting": "safe", "step_scale": 1.0}
        super().__init__(model=model, potential=potential, **options)
        self._dtype_of_x = np.result_type(*(variable.dtype for variable in self.vars))
        self.coordinates = coordinates
        self._density = compat.swap_density(self, self._density_of_z)
        self._visited: dict[bytes, tuple[float, Floats]] = {}
        self._last: tuple[Floats, Floats] = np.empty(0), np.empty(0)

    def _density_of_z(self, z: Floats, layout: object) -> tuple[float, Floats]:
        if (key := z.tobytes()) not in self._visited:
            with np.errstate(all="ignore"):
                x, log_jacobian = self.coordinates.forward(z)
                value, gradient = self._density(x.astype(self._dtype_of_x), layout)
                self._visited[key] = value + log_jacobian, self.coordinates.pull_back(z, gradient)
        return self._visited[key]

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
