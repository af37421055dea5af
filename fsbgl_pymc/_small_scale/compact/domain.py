"""The exact small scale: every covariance within the support is used as it is."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from ..._geometry import Geometry
from ..._maps.sites import Sites
from ..._types import Bools, EngineName, Floats, Ints, NotPositiveDefinite
from ..contract import Choice, Engine, Factor, Normals, Reach
from ..gaps import few_gaps
from ..kernel import COINCIDENT, Kernel
from .averaged import AveragedEngine
from .choice import choose_engine
from .contract import CompactEngine
from .rings import Rings
from .sparse import SparseEngine

GRID_SLACK = 12.0
"""Drawing on a whole global grid pays even when it has this many times the points needed."""
_CHUNK = 2**15


def zonal_obstacle(missing: Bools, varying_nugget: bool, anisotropic: bool) -> str | None:
    """Why the zonal engine cannot take these fields even on a global grid, if it cannot."""
    if anisotropic:
        return "the covariance is anisotropic, or is that of several variables"
    if varying_nugget:
        return "the nugget or the measurement error differs between locations"
    if missing.sum(axis=1).max() > few_gaps(missing.shape[1]):
        return "too many values are missing"
    return None


@dataclass(frozen=True)
class Compact:
    name: EngineName = "auto"

    def domain(
        self, sites: Sites, targets: Floats, reach: Reach, joint: bool = False
    ) -> "CompactDomain":
        # Fields to predict from need not lie on the training grid.
        name = "auto" if self.name == "zonal" and len(targets) else self.name
        return CompactDomain(name, sites, targets, reach)


class CompactDomain:
    def __init__(self, name: EngineName, sites: Sites, targets: Floats, reach: Reach) -> None:
        self._name, self.sites, self.targets, self._reach = name, sites, targets, reach

    def engine(self, missing: Bools, varying_nugget: bool, scale: Floats | None = None) -> Choice:
        sites, seen, reach = self.sites, ~missing.all(axis=0), self._reach
        if sites.averaging is None:
            obstacle = zonal_obstacle(missing, varying_nugget, reach.anisotropic)
            return choose_engine(
                self._name, sites.geometry, sites.points, reach.support, obstacle, seen
            )
        choice = choose_engine(
            "auto", sites.geometry, sites.points, reach.support, "cell averages", seen
        )
        assert isinstance(choice.engine, SparseEngine)
        weights = sites.averaging[np.flatnonzero(seen)]
        if scale is not None:
            weights = (weights @ sparse.diags_array(scale)).tocsr()
        return replace(choice, engine=AveragedEngine(choice.engine, self.targets, weights))

    def extend(self, engine: Engine, factor: Factor, kernel: Kernel) -> "CompactExtension":
        return CompactExtension(self, cast(CompactEngine, engine), factor, kernel)

    @cached_property
    def over_targets(self) -> tuple[CompactEngine, Ints]:
        return _covering_engine(self.sites.geometry, self.targets, self._reach, factored=False)

    @cached_property
    def _over_all(self) -> tuple[CompactEngine, Ints]:
        points = self.targets
        if self.sites.averaging is None:
            points = np.vstack([points, self.sites.points])
        return _covering_engine(self.sites.geometry, points, self._reach, factored=True)

    def sampler(self, kernel: Kernel, nugget: Floats) -> "CompactSampler":
        engine, index = self._over_all
        factor = _latent_factor(engine, kernel) if kernel.variance > 0 else None
        return CompactSampler(engine, factor, index, len(self.targets), nugget)


@dataclass(frozen=True, eq=False)
class CompactSampler:
    """One draw of the latent field over the targets and the sites together, then the noise."""

    engine: Engine
    factor: Factor | None
    index: Ints
    """The row of each target, and then of each site, among the engine's locations."""
    targets: int
    nugget: Floats

    def __call__(self, normals: Normals) -> tuple[Floats, Floats]:
        if self.factor is None:
            fields = np.zeros((len(self.index), normals(0).shape[1]))
        else:
            fields = self.engine.restore(self.factor.root(normals(self.engine.size)))[self.index]
        at_targets, at_sites = np.split(fields, [self.targets])
        if len(at_sites):
            at_sites += np.sqrt(self.nugget)[..., None] * normals(len(at_sites))
        return at_targets, at_sites


class CompactExtension:
    """With k the covariances of a target, Var(z | y) = K(0) - k' D^-1 k."""

    def __init__(
        self, domain: CompactDomain, engine: CompactEngine, factor: Factor, kernel: Kernel
    ) -> None:
        self._domain, self._engine, self._factor, self._kernel = domain, engine, factor, kernel
        self._variance: Floats | None = None

    def cross(
        self, x: Floats, chunks: Iterable[slice], variance: bool
    ) -> Iterator[tuple[slice, Floats, Floats]]:
        targets, known = self._domain.targets, self._variance
        factor = self._factor if variance and known is None else None
        cross = self._engine.cross(self._kernel, x, factor, len(targets))
        found = np.empty(len(targets))
        for chunk in chunks:
            carried, explained = cross(targets[chunk])
            # Both terms are exact, so only rounding can take their difference below 0.
            found[chunk] = np.maximum(self._kernel.variance_at(targets[chunk]) - explained, 0)
            yield chunk, carried, (found if known is None else known)[chunk]
        if factor is not None:
            self._variance = found

    def variance_of_sums(self, weights: Floats) -> Floats:
        """A sum is one more target, whose covariances are the weighted sums of the targets'."""
        targets, engine = self._domain.targets, self._engine
        covering, index = self._domain.over_targets
        columns = np.zeros((len(covering.points), len(weights)))
        np.add.at(columns, index, weights.T)
        reach = covering.cross(self._kernel, columns)
        runs = np.split(targets, range(_CHUNK, len(targets), _CHUNK))
        with_targets = np.vstack([reach(run)[0] for run in runs])
        if isinstance(engine, AveragedEngine):
            with_sites = engine.weights @ with_targets
        else:
            with_sites = reach(engine.points)[0]
        with_sites = engine.transform(with_sites)
        explained = np.einsum("ik,ik->k", with_sites, self._factor.solve(with_sites))
        return np.maximum(np.einsum("km,mk->k", weights, with_targets) - explained, 0)


def _covering_engine(
    geometry: Geometry, points: Floats, reach: Reach, factored: bool
) -> tuple[CompactEngine, Ints]:
    """An engine whose locations are distinct and include these, and the row of each among them.

    One that will only multiply, and not be `factored`, need not have room for a factor.
    """
    support, obstacle = reach.support, "anisotropy" if reach.anisotropic else None
    rings = Rings.around(geometry, points, GRID_SLACK) if support > 0 and not obstacle else None
    if rings is not None:
        whole, index = rings.filled()
        choice = choose_engine("zonal", geometry, whole.points(), support)
    else:
        first = np.arange(len(points))
        tree = cKDTree(geometry.apart(points))
        pairs = tree.query_pairs(COINCIDENT * support, output_type="ndarray")
        np.minimum.at(first, pairs[:, 1], pairs[:, 0])
        distinct, index = np.unique(first, return_inverse=True)
        choice = choose_engine("auto", geometry, points[distinct], support * factored, obstacle)
    return cast(CompactEngine, choice.engine), index


def _latent_factor(engine: Engine, kernel: Kernel) -> Factor:
    """K alone may be singular to rounding on a fine grid; use the least jitter that mends it."""
    variance = np.array(kernel.variance)
    if engine.geometry.variables > 1:
        variance = kernel.variance_at(engine.points)
    for jitter in (0.0, 1e-13, 1e-11):
        try:
            return engine.factor(kernel, np.asarray(jitter * variance))
        except NotPositiveDefinite:
            continue
    return engine.factor(kernel, np.asarray(1e-9 * variance))
