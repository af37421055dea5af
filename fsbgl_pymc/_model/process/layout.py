"""Where the given values and the targets lie, and the structure that posterior draws share."""

import threading
from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse

from ..._algebra import System
from ..._aliases import Matrix
from ..._bases import Basis
from ..._maps.sites import Sites
from ..._recent import Recent
from ..._small_scale import Domain, Reach, SmallScale, complete_rings, zonal_obstacle
from ..._types import Bools, Floats

_CHUNK_VALUES = 2**22
_KEPT_BASIS_VALUES = 2**27


@dataclass(frozen=True, eq=False)
class MeanDoubt:
    """What the error of an estimated mean adds to the covariance of the given values.

    `inflation` times the process's covariance has the sampling error of the mean in it. The other
    terms are those of kriging the mean to new sites, and are divided by `inflation`.
    """

    inflation: float = 1.0
    at_sites: Floats = field(default_factory=lambda: np.empty((0, 0)))
    at_targets: Floats = field(default_factory=lambda: np.empty((0, 0)))
    """(places, k) each: k more basis functions, whose coefficients are standard normal."""
    noise: Floats = field(default_factory=lambda: np.array(0.0))
    """The variance at the sites that those leave out."""


@dataclass(frozen=True, eq=False)
class Layout:
    """It pickles without its caches."""

    sites: Sites
    targets: Floats
    basis: Basis | None
    small_scale: SmallScale
    reach: Reach
    joint: bool
    doubt: MeanDoubt = field(default_factory=MeanDoubt)
    lasting: bool = False
    """Keep every draw's factor, since more chunks of fields will come."""
    _systems: Recent[System] = field(default_factory=lambda: Recent(2), init=False)
    latent_layouts: Recent[Any] = field(default_factory=lambda: Recent(1), init=False)
    """The last structure of a Laplace approximation."""

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def domain(self) -> Domain:
        return self.small_scale.domain(self.sites, self.targets, self.reach, self.joint)

    @cached_property
    def on_rings(self) -> bool:
        return complete_rings(self.sites.geometry, self.sites.points) is not None

    @cached_property
    def sites_alone(self) -> "Layout":
        return replace(self, targets=self.targets[:0])

    def chunks(self, columns: int) -> Iterator[slice]:
        """Runs of targets for which so many columns take bounded memory."""
        step = max(256, _CHUNK_VALUES // max(columns, 128))
        return (slice(start, start + step) for start in range(0, len(self.targets), step))

    def _basis(self, points: Floats) -> Matrix:
        return np.empty((len(points), 0)) if self.basis is None else self.basis.reduced(points)

    @cached_property
    def site_basis(self) -> Matrix:
        return self._basis(self.sites.points)

    @cached_property
    def _kept_basis(self) -> Matrix | None:
        """The basis at all the targets; None if that is too large."""
        sample = self._basis(self.targets[:: len(self.targets) // 50 + 1])
        fits = len(self.targets) * sample.size <= _KEPT_BASIS_VALUES * sample.shape[0]
        return self._basis(self.targets) if fits else None

    def target_basis(self, chunk: slice, doubt: bool = True) -> Matrix:
        """With the functions that stand for the mean's `doubt`, or without."""
        kept = self._kept_basis
        basis = self._basis(self.targets[chunk]) if kept is None else kept[chunk]
        return _beside(basis, self.doubt.at_targets[chunk]) if doubt else basis

    def summed_basis(self, weights: Matrix) -> Matrix:
        """The basis of weighted sums of the targets, one for each row of `weights`."""
        first, *rest = (weights[:, chunk] @ self.target_basis(chunk) for chunk in self.chunks(0))
        return sum(rest, first)

    def precision(self, own: Floats) -> Floats:
        """Q, with the precision of the coefficients that stand for the mean's doubt."""
        if not (more := self.doubt.at_sites.shape[1]):
            return own
        size = 0 if self.basis is None else self.basis.size
        if own.ndim == 2 and size:
            return scipy.linalg.block_diag(own, np.eye(more))
        return np.append(own * np.ones(size), np.ones(more))

    @cached_property
    def _never_seen(self) -> tuple[threading.Lock, Bools]:
        return threading.Lock(), np.ones(len(self.sites), bool)

    def system(self, missing: Bools, varying_nugget: bool, as_chunk: bool) -> System:
        """For point sites, and fields whose (N, n) mask is `missing`.

        A chunk's system leaves out only the places at which no chunk so far has had data. That
        settles on the fixed mask within a few chunks, and all other gaps share its factors.
        """
        if as_chunk:
            lock, never_seen = self._never_seen
            with lock:
                never_seen &= missing.all(axis=0)
                missing = np.vstack([missing, never_seen])
        if missing.all():  # an engine needs some places
            missing = np.vstack([missing, self.sites.empty | np.zeros(len(self.sites), bool)])
        key = missing.all(axis=0).tobytes(), zonal_obstacle(missing, False, False), varying_nugget
        return self._systems.get(key, lambda: self._system(missing, varying_nugget))

    def _system(self, missing: Bools, varying_nugget: bool) -> System:
        system = System.build(self.domain, missing, self.basis, varying_nugget)
        if not (more := self.doubt.at_sites).size:
            return system
        mixing = system.mixing
        if mixing is not None:
            mixing = scipy.linalg.block_diag(mixing, np.eye(more.shape[1]))
        return System(system.choice, system.used, _beside(system.basis, more[system.used]), mixing)

    def averaged_system(self, missing: Bools, scale: Floats | None) -> System:
        """For cell averages. The `scale` lies inside them, so each draw has its own engine."""
        assert self.sites.averaging is not None
        if missing.all():
            missing = np.zeros((1, len(self.sites)), bool)
        missing = missing | (self.sites.averaging.sum(axis=1) == 0)
        used = np.flatnonzero(~missing.all(axis=0))
        mixing = None if self.basis is None else self.basis.mixing
        choice = self.domain.engine(missing, False, scale)
        return System(choice, used, self.summed_basis(self.sites.averaging[used]), mixing)


def _beside(basis: Matrix, more: Floats) -> Matrix:
    if not more.size:
        return basis
    if isinstance(basis, np.ndarray):
        return np.hstack([basis, more])
    return sparse.hstack([basis, sparse.csr_array(more)], format="csr")
