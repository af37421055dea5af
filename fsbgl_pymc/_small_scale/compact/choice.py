"""Which engine suits a set of locations, and how wide a support they can afford."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ... import _memory
from ..._geometry import Geometry
from ..._types import Bools, Floats
from ..cholesky import cholmod
from ..cholesky.banded import BandedSolver, depths, sweep
from ..cholesky.dense import DenseSolver, DiagonalSolver
from ..cholesky.solver import Solver
from ..contract import Choice
from .mirrored import MirroredEngine, mirrors
from .rings import Rings
from .sparse import BYTES_PER_NUMBER, BYTES_PER_PAIR, SparseEngine, count_pairs
from .zonal import ZonalEngine, zonal_bytes

_SOLVERS: dict[str, type[Solver]] = {
    "banded": BandedSolver,
    "cholmod": cholmod.CholmodSolver,
    "dense": DenseSolver,
}

FEWEST_TO_MIRROR = 500
_BUDGET_FLOPS = 3e9
"""What one factorisation may cost at the default bound on the support."""
_FEWEST_NEIGHBOURS = 70
"""Whatever the cost: a support of under four spacings sags between the places."""
_CHOLMOD_OVERHEAD = 3.0
"""The time of a CHOLMOD flop against a banded one."""


@dataclass(frozen=True)
class _Costs:
    """Estimates for one factorisation and its gradient, made without listing the pairs."""

    neighbours: float
    flops: dict[str, float]
    bytes: dict[str, float]

    @classmethod
    def estimate(cls, geometry: Geometry, tree: cKDTree, key: Floats, support: float) -> "_Costs":
        n, pairs = tree.n, count_pairs(tree, geometry.chord(support))
        band = depths(key, support)
        # Nested dissection of a sheet: the first separator is a strip as wide as the support.
        separator = min(np.sqrt(2 * pairs / np.pi), band.max())
        fill = 2 * separator**2 * np.log2(2 + n / separator) + pairs
        numbers = {"banded": n * (band.max() + 192), "cholmod": fill, "dense": n**2}
        return cls(
            2 * pairs / n,
            {"banded": float(band @ band), "cholmod": 10 * separator**3 + 300 * pairs},
            {key: BYTES_PER_NUMBER[key] * numbers[key] + BYTES_PER_PAIR * pairs for key in numbers},
        )

    def best(self) -> str:
        quicker = _CHOLMOD_OVERHEAD * self.flops["cholmod"] < self.flops["banded"]
        return "cholmod" if quicker else "banded"

    def usable(self) -> str:
        return "banded" if cholmod.unavailable() else self.best()


def complete_rings(geometry: Geometry, points: Floats) -> Rings | None:
    """The global grid whose every cell holds exactly one of the points, if there is one."""
    rings = Rings.around(geometry, points)
    return rings if rings is not None and len(np.unique(rings.cell)) == len(points) else None


def choose_engine(
    name: str,
    geometry: Geometry,
    points: Floats,
    support: float,
    obstacle: str | None = None,
    needed: Bools | None = None,
) -> Choice:
    """Build an engine, refusing at once if it will not fit in memory at this support.

    `obstacle` says why the zonal engine cannot serve, whatever the locations. It keeps every
    point of its grid; the other engines keep only those that are `needed`. Without an obstacle,
    the nugget must be the same at every location.
    """
    remedy = "Lower the support or max_support, or use fewer locations."
    if name == "zonal" or (name == "auto" and support > 0):
        rings = None if obstacle else complete_rings(geometry, points)
        if rings is not None:
            need = zonal_bytes(rings, np.degrees(support / geometry.radius))
            _memory.require(need, f"The zonal engine, at support {support:.4g},", remedy)
            reason = f"a global grid of {len(rings.latitudes)} rings by {rings.length} longitudes"
            return Choice(ZonalEngine(geometry, points, rings), reason)
        if name == "zonal":
            cause = obstacle or "these locations are not whole latitude rings, evenly spaced"
            raise ValueError(f"The zonal engine cannot be used: {cause}. Use engine='auto'.")

    points = points if needed is None else points[needed]
    n = len(points)
    if name == "auto" and support == 0:
        engine = SparseEngine("diagonal", geometry, points, np.arange(n), DiagonalSolver)
        return Choice(engine, "there is no small-scale covariance")
    tree, key = cKDTree(geometry.embed(points)), sweep(geometry, points)
    costs = _Costs.estimate(geometry, tree, key, support)
    reason, advice = "as asked", []
    if name == "auto":
        name = costs.best()
        reason = f"up to about {costs.neighbours:.0f} neighbours among {n:,} locations"
        if name == "cholmod" and (missing := cholmod.unavailable()):
            name = "banded"
            advice.append(f"The cholmod engine would be faster here. {missing}")
    if name == "cholmod":
        if missing := cholmod.unavailable():
            raise ImportError(missing)
        if cholmod.slow_blas():
            advice.append(
                "CHOLMOD is linked to the reference BLAS, which is several times slower. "
                "Install an optimised one (on Debian, libopenblas0-pthread)."
            )
    what = f"The {name} engine, at support {support:.4g},"
    _memory.require(costs.bytes[name], what, " ".join([remedy, *advice]))
    engine = _sparse_engine(name, geometry, points)
    whole, halves = needed is None or needed.all(), []
    if name != "dense" and whole and not obstacle and n >= FEWEST_TO_MIRROR:
        halves = list(mirrors(geometry, points))
    if not halves:
        return Choice(engine, reason, tuple(advice))
    rows, images = min(halves, key=lambda half: _band_flops(geometry, points[half[0]], support))
    mirrored = MirroredEngine(engine, _sparse_engine(name, geometry, points[rows]), rows, images)
    return Choice(mirrored, f"{reason}, split by their mirror symmetry", tuple(advice))


def _sparse_engine(name: str, geometry: Geometry, points: Floats) -> SparseEngine:
    if name == "cholmod":
        order = cKDTree(geometry.embed(points)).indices
    else:
        order = np.argsort(sweep(geometry, points), kind="stable")
    return SparseEngine(name, geometry, points, order, _SOLVERS[name])


def _band_flops(geometry: Geometry, points: Floats, support: float) -> float:
    return float(np.sum(depths(sweep(geometry, points), support) ** 2))


def _zonal_flops(rings: Rings, degrees: float) -> float:
    return len(rings.latitudes) * rings.length / 2 * rings.bandwidth(degrees) ** 2


def exact_flops(geometry: Geometry, points: Floats, support: float, slack: float) -> float:
    """The work of one exact factorisation; infinite if it would not fit in memory.

    The zonal engine counts if a global grid of at most `slack` times as many points holds these.
    """
    if support == 0 or len(points) < 2:
        return 0.0
    support = min(support, 2 * geometry.extent(points))
    if slack and (rings := Rings.around(geometry, points, slack)) is not None:
        degrees = np.degrees(support / geometry.radius)
        flops, need = _zonal_flops(rings, degrees), zonal_bytes(rings, degrees)
    else:
        tree, key = cKDTree(geometry.embed(points)), sweep(geometry, points)
        costs = _Costs.estimate(geometry, tree, key, support)
        flops, need = costs.flops[costs.best()], costs.bytes[costs.usable()]
    return flops if need <= _memory.available() else np.inf


def affordable_support(geometry: Geometry, points: Floats, zonal: bool, start: float) -> float:
    """A bound on the support: `start`, or less if an exact engine would then be slow or large.

    Only the memory depends on the machine, so elsewhere the same data get the same bound.
    """
    rings = complete_rings(geometry, points) if zonal else None
    tree = cKDTree(geometry.embed(points))
    key = sweep(geometry, points) if rings is None else np.empty(0)
    support, memory = start, _memory.available() / 2
    for _ in range(200):
        if rings is not None:
            degrees = np.degrees(support / geometry.radius)
            flops = _zonal_flops(rings, degrees)
            need, crowded = zonal_bytes(rings, degrees), rings.bandwidth(degrees) > 3
        else:
            costs = _Costs.estimate(geometry, tree, key, support)
            flops, need = costs.flops[costs.best()], costs.bytes[costs.usable()]
            crowded = costs.neighbours > _FEWEST_NEIGHBOURS
        if not crowded or (flops <= _BUDGET_FLOPS and need <= memory):
            break
        support *= 0.9
    return support
