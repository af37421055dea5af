"""One posterior draw of the model: the value that fitting, prediction and the plots all read.

field = mean + Psi c + S (z + noise) + measurement error,   c ~ N(0, Q^-1),  z ~ N(0, K)
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._bases import Basis
from .._data import Places
from .._maps.means import MeanError
from .._recent import Recent
from .._small_scale import Kernel, SmallScale
from .._types import Bools, Floats, Ints
from .woodbury import CoefficientPrior

_CHUNK = 4096  # places at which the basis is held at once


@dataclass(frozen=True, eq=False)
class SiteValues:
    """The terms that may vary over a set of n places. Each is 0-d or ends in an axis of n."""

    mean: Floats
    nugget: Floats
    scale: Floats | None = None
    measurement: Floats = field(default_factory=lambda: np.array(0.0))
    """The variance of a known measurement error."""
    loadings: Floats | None = None
    """(p, n): what one standard error in each direction of a regression adds to the mean."""
    mean_error: MeanError | None = None
    sd_inflation: Floats | None = None
    """A factor on the error of a prediction here, about its mean."""

    def take(self, index: Ints | slice) -> "SiteValues":
        """At some of the places, without the mean's error."""
        varying = {k: x for k, x in vars(self).items() if isinstance(x, np.ndarray) and x.ndim}
        return replace(self, **{k: x[..., index] for k, x in varying.items()}, mean_error=None)

    def known(self, count: int) -> Bools:
        """Which of the `count` places have a value in every map. Over land, say, one may not."""
        terms = (self.mean, self.nugget, np.where(self.sd > 0, self.sd, np.nan), self.loadings)
        holes = [np.isnan(np.atleast_2d(x)).any(axis=0) for x in terms if x is not None]
        return ~np.any([np.broadcast_to(x, count) for x in holes], axis=0)

    def filled(self) -> "SiteValues":
        """With harmless numbers where a map has no value, for places that get no weight."""
        return replace(
            self,
            nugget=np.where(np.isnan(self.nugget), 1.0, self.nugget),
            scale=None if self.scale is None else np.where(self.scale > 0, self.scale, 1.0),
            measurement=np.where(np.isnan(self.measurement), 0.0, self.measurement),
            loadings=None if self.loadings is None else np.nan_to_num(self.loadings),
        )

    @property
    def sd(self) -> Floats:
        return np.array(1.0) if self.scale is None else self.scale


Maps = Callable[[Places, bool], SiteValues]
"""The terms at some places; with the errors of measurement there, if the flag is set."""


def shared_maps(every: Callable[[Places, bool], Sequence[SiteValues]], count: int) -> list[Maps]:
    """Each draw's maps, from a function that finds those of all `count` draws at once."""
    recent = Recent[Sequence[SiteValues]](2)

    def of_draw(draw: int) -> Maps:
        return lambda *where: recent.get(where, lambda: every(*where))[draw]

    return [of_draw(draw) for draw in range(count)]


@dataclass(frozen=True, eq=False)
class Model:
    basis: Basis | None
    precision: Floats
    """Q: a scalar, a diagonal or a matrix."""
    small_scale: SmallScale
    kernel: Kernel
    maps: Maps
    inflation: float = 1.0
    """A factor on every variance but the measurement's: 1 + 1/N about the mean of N fields."""
    phi: float = 0.0
    """The correlation of fields one step apart. The other terms are those of one whole field."""

    def at(self, places: Places, observed: bool = True) -> SiteValues:
        """Plain arrays, so that a worker needs no PyMC."""
        local = self.maps(places, observed)
        if not (holes := np.isnan(places.points).any(axis=1)).any():
            return local
        return replace(local, mean=np.where(holes, np.nan, local.mean))  # they have no terrain

    def variance(self, places: Places) -> Floats:
        """That of a measurement at each place, about the true mean."""
        local = self.at(places)
        variance = local.sd**2 * (self.kernel.variance + local.nugget) + local.measurement
        large = [(self.large_scale(run) ** 2).sum(axis=1) for run in _runs(places)]
        return variance + np.concatenate(large)

    def covariance(self, places: Places, centre: int) -> Floats:
        """That of each place with one of them, without the noise."""
        sd, xyz = self.at(places).sd * np.ones(len(places)), places.geometry.lift(places.points)
        small = self.kernel.between(places.geometry, xyz, xyz[[centre]])[:, 0]
        there = self.large_scale(places.points[[centre]])[0]
        large = [self.large_scale(run) @ there for run in _runs(places)]
        return sd * sd[centre] * small + np.concatenate(large)

    @cached_property
    def _root(self) -> Floats:
        assert self.basis is not None
        return coefficient_root(self.basis, self.precision)

    def large_scale(self, points: Floats) -> Floats:
        """L, with L L' the covariance of the large scale at these points."""
        if self.basis is None:
            return np.empty((len(points), 0))
        return self.basis.reduced(points) @ self._root


def coefficient_root(basis: Basis, precision: Floats) -> Floats:
    """R, with R R' the covariance of the coefficients of the reduced basis."""
    return CoefficientPrior.of(precision, basis.mixing, basis.size).root


def _runs(places: Places) -> list[Floats]:
    return np.split(places.points, range(_CHUNK, len(places), _CHUNK))
