"""PyMC's NUTS, in coordinates that the posterior's mode and curvature suggest.

Where many data make the posterior all but N(0, I) in those coordinates, its trajectories are
circles. A leapfrog step of length sin(a), with the force multiplied by 1 / cos(a / 2)^2, turns such
a circle by the angle a with no error in energy. So one gradient can take a quarter turn, to a draw
that is independent of the last. Like any leapfrog step it is reversible and keeps volume, and the
energies are exact, so the draws are too.
"""

from collections import deque

import numpy as np
import pymc as pm
from pymc.blocking import RaveledVars, StatsType
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiag

from ..._types import Floats
from .. import compat
from .mode import Density
from .ridge import Ridge, Straight

_PROBES = 32
_LEAST_ACCEPTANCE = 0.85
"""Of quarter turns. With less, they gain little on a tuned step, and some of them diverge."""
_WHOLE_TREES = 8
"""One trajectory in so many goes on to its U-turn in shorter steps, which a long tail needs."""
_TRIED, _POOR = 10, 0.5
"""Tuning gives up on turns if so many draws had this mean acceptance, as after `pm.set_data`."""


def turns_freely(density: Density, coordinates: Ridge | Straight) -> bool:
    """Whether quarter turns between some fixed points would nearly all be accepted."""
    z = np.random.default_rng(0).standard_normal((_PROBES, coordinates.size))
    with np.errstate(all="ignore"):
        values, gradients = map(
            np.array, zip(*(_in_z(density, coordinates, x) for x in z), strict=True)
        )
        # The momentum at each point, on a step that joins it to each other one.
        momenta = z - (z + gradients)[:, None]
        energies = np.sum(momenta**2, axis=2) / 2 - values[:, None]
        accepted = np.nan_to_num(np.exp(np.minimum(energies - energies.T, 0)))
    return bool(accepted[~np.eye(_PROBES, dtype=bool)].mean() >= _LEAST_ACCEPTANCE)


def _in_z(density: Density, coordinates: Ridge | Straight, z: Floats) -> tuple[float, Floats]:
    x, log_jacobian = coordinates.forward(z)
    value, gradient = density(x)
    return value + log_jacobian, coordinates.pull_back(z, gradient)


class WhitenedNUTS(pm.NUTS):
    """Moves in the z of `coordinates`, with a unit metric, and reports the model's own values.

    With `Straight` coordinates, that is NUTS with the Laplace covariance as its metric. The model's
    log density is `density` if that is given, and otherwise the one that PyMC compiles. With
    `turns`, steps are set angles of a circle and need no tuning.
    """

    max_treedepth: int
    early_max_treedepth: int

    def __init__(
        self,
        *,
        model: pm.Model,
        coordinates: Ridge | Straight,
        density: Density | None = None,
        turns: bool = False,
        **options: object,
    ) -> None:
        # z is in double precision, whatever the model's variables are in.
        potential = QuadPotentialDiag(np.ones(coordinates.size), dtype="float64")
        options |= {"dtype": "float64", "casting": "safe", "step_scale": 1.0}
        options |= {"step_rand": self._length, "adapt_step_size": not turns}
        super().__init__(model=model, potential=potential, **options)
        self._dtype_of_x = np.result_type(*(variable.dtype for variable in self.vars))
        self.coordinates, self.turns, self._given = coordinates, turns, density
        self._compiled = compat.swap_density(self, self._density_of_z)
        self._visited: dict[bytes, tuple[float, Floats]] = {}
        self._last: tuple[Floats, Floats] = np.empty(0), np.empty(0)
        self._angle, self._accepted = 0.0, deque[float](maxlen=_TRIED)

    def _density_of_z(self, z: Floats, layout: object) -> tuple[float, Floats]:
        def compiled(x: Floats) -> tuple[float, Floats]:
            return self._compiled(x.astype(self._dtype_of_x), layout)

        if (key := z.tobytes()) not in self._visited:
            with np.errstate(all="ignore"):
                self._visited[key] = _in_z(self._given or compiled, self.coordinates, z)
        value, gradient = self._visited[key]
        return value, gradient / np.cos(self._angle / 2) ** 2

    def astep(self, q0: RaveledVars) -> tuple[RaveledVars, StatsType]:
        x, z = self._last
        if np.array_equal(x, q0.data):
            # A trajectory starts at a point of the last one, whose gradient is known.
            self._visited = {z.tobytes(): self._visited[z.tobytes()]}
        else:
            z, self._visited = self.coordinates.inverse(q0.data), {}
        start = RaveledVars(z, q0.point_map_info)
        moved, stats = self._turn(start) if self.turns else super().astep(start)
        x, log_jacobian = self.coordinates.forward(moved.data)
        x = x.astype(self._dtype_of_x)
        self._last = x.copy(), moved.data
        stats[0]["model_logp"] = stats[0]["model_logp"] - log_jacobian
        return RaveledVars(x, q0.point_map_info), stats

    def _turn(self, start: RaveledVars) -> tuple[RaveledVars, StatsType]:
        """One draw: a tree of a single quarter turn, or now and then a whole one of sixths."""
        single = bool(self.rng.integers(_WHOLE_TREES))
        depths = self.max_treedepth, self.early_max_treedepth
        self._angle = np.pi / 2 if single else np.pi / 3
        if single:
            self.max_treedepth = self.early_max_treedepth = 1
        try:
            moved, stats = super().astep(start)
        finally:
            self.max_treedepth, self.early_max_treedepth = depths
        stats[0]["reached_max_treedepth"] &= not single
        stats[0]["step_size"] = stats[0]["step_size_bar"] = np.sin(self._angle)
        self._accepted.append(stats[0]["mean_tree_accept"])
        if self.tune and len(self._accepted) == _TRIED and np.mean(self._accepted) < _POOR:
            self.turns, self.adapt_step_size, self._angle = False, True, 0.0
        return moved, stats

    def _length(self, tuned: float, rng: np.random.Generator) -> float:
        return float(np.sin(self._angle)) if self.turns else tuned
