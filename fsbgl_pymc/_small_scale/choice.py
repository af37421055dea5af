"""Which small scale suits a problem: an exact one where it is cheap, and else a Markov one."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._geometry import Geometry
from .._maps.sites import Sites
from .._types import ENGINES, Bools, EngineName, Floats, warn
from .compact.choice import affordable_support, complete_rings, exact_flops
from .compact.domain import GRID_SLACK, Compact
from .contract import Domain, Reach, SmallScale
from .markov.domain import Markov, Vecchia, usual_neighbours

EngineLike: TypeAlias = EngineName | Vecchia

_CHEAP_FLOPS = 1e9
"""One factorisation of a fit's hundreds: a dense matrix of about 1,400 places."""
_BEARABLE_FLOPS = 5e10
"""One of a prediction's few: about 5,300 places."""
_USUAL_SUPPORT, _WIDEST_SUPPORT = 0.4, 10.0
"""In extents of the domain. Within the domain, the widest taper takes off under a tenth."""


@dataclass(frozen=True)
class ExactWhereBearable:
    """For a fit whose support was left free, and so may be too wide for many other places."""

    def domain(self, sites: Sites, targets: Floats, reach: Reach, joint: bool = False) -> Domain:
        averaged = sites.averaging is not None
        points = targets if averaged else sites.points
        if joint and not averaged:
            points = np.vstack([targets, sites.points])
        slack = 0.0 if reach.anisotropic or averaged else GRID_SLACK if joint else 1.0
        flops = exact_flops(sites.geometry, points, reach.support, slack)
        if averaged and not joint:  # the fine places are summed over, and only the cells factored
            flops *= (len(sites) / len(targets)) ** 0.5 / 100
        if flops <= _BEARABLE_FLOPS or not len(targets):
            return Compact().domain(sites, targets, reach)
        markov = Markov(usual_neighbours(sites.geometry), sites.points)
        warn(
            f"An exact covariance among these {len(points):,} places would be very slow, so this "
            f"result uses Vecchia's approximation, with {markov.describe()}. For the exact one, "
            "fit with engine='banded' and a max_support."
        )
        return markov.domain(sites, targets, reach)


@dataclass(frozen=True)
class Plan:
    small_scale: SmallScale
    max_support: float
    """The default bound on a support."""
    reason: str | None = None
    """Why this small scale, where the engine's own reason is not enough."""


def widest_support(geometry: Geometry, points: Floats) -> float:
    """A bound that costs the model nothing."""
    return min(_WIDEST_SUPPORT * geometry.extent(points), geometry.max_distance)


def plan(
    engine: EngineLike,
    geometry: Geometry,
    points: Floats,
    seen: Bools,
    zonal: bool,
    support: float | None,
    free: bool,
) -> Plan:
    """For training `points`, of which those `seen` have data.

    `zonal` says that nothing but the places could rule out that engine. `support` is the longest
    that the user set, if all were set: infinite for a covariance with none. With `free`, the
    choice is `fit`'s; otherwise a problem that an exact engine can hold stays exact.
    """
    if not isinstance(engine, Vecchia) and not (isinstance(engine, str) and engine in ENGINES):
        names = ", ".join(map(repr, ENGINES))
        raise ValueError(f"engine must be one of {names} or fs.Vecchia(), not {engine!r}.")
    widest = widest_support(geometry, points[seen])
    if isinstance(engine, Vecchia) or engine == "vecchia":
        if support == 0:
            raise ValueError(
                "Vecchia's engine needs a covariance. With cov=None, leave out engine=."
            )
        count = engine.neighbours if isinstance(engine, Vecchia) else usual_neighbours(geometry)
        return Plan(Markov(int(count), points), widest, "as asked")

    on_rings = (
        zonal and engine in ("auto", "zonal") and complete_rings(geometry, points) is not None
    )
    own = points if on_rings else points[seen]
    flops = exact_flops(geometry, own, widest if support is None else support, float(on_rings))
    cheap, bounded = flops <= _CHEAP_FLOPS, support is not None and support < np.inf
    if engine == "auto":
        stays_exact = flops < np.inf if bounded else cheap or (support is None and not free)
        if not stays_exact and not (on_rings and support is None):
            cost = "not fit in memory" if flops == np.inf else "be slow"
            reason = f"an exact factor at {len(own):,} places would {cost}"
            return Plan(Markov(usual_neighbours(geometry), points), widest, reason)
    unbounded = support == np.inf or (free and support is None)
    exact = ExactWhereBearable() if engine == "auto" and unbounded else Compact(engine)
    if support is not None or (free and cheap):
        return Plan(exact, widest)
    start = widest if free and on_rings else _USUAL_SUPPORT * geometry.extent(own)
    return Plan(exact, affordable_support(geometry, own, on_rings, start))
