"""Matern covariances: tapered or not, isotropic or not, of one scale or of two."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from .._maps.terrain import parameter_name
from .covariances import Covariance, Parameter, as_float, wendland
from .matern import matern

_ANISOTROPY = ("anisotropy_east", "anisotropy_northeast")


@dataclass(frozen=True, kw_only=True, eq=False)
class _MaternFamily(Covariance):
    range: Parameter = None
    smoothness: Parameter = None
    anisotropic: bool = False
    anisotropy_east: Parameter = None
    anisotropy_northeast: Parameter = None
    terrain_ranges: Mapping[str, Parameter] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.anisotropic, bool):
            raise TypeError(f"`anisotropic` must be True or False, not {self.anisotropic!r}.")
        if any(getattr(self, name) is not None for name in _ANISOTROPY):
            object.__setattr__(self, "anisotropic", True)
        for name, value in self.terrain_ranges.items():
            if isinstance(value, Real) and not 0 < float(value) < np.inf:
                raise ValueError(f"The range of {name!r} must be positive and finite, not {value}.")

    @property
    def _settings(self) -> tuple[str, ...]:
        idle = () if self.anisotropic else _ANISOTROPY
        return (*super()._settings, "anisotropic", "terrain_ranges", *idle)

    @property
    def parameters(self) -> dict[str, Parameter]:
        return super().parameters | {parameter_name(k): x for k, x in self.terrain_ranges.items()}

    def with_parameters(self, values: Mapping[str, Parameter]) -> Covariance:
        own: dict[str, Any] = {k: values[k] for k in super().parameters if k in values}
        ranges = {k: values.get(parameter_name(k), x) for k, x in self.terrain_ranges.items()}
        return replace(self, **own, terrain_ranges=ranges)

    @property
    def _terrain(self) -> Mapping[str, Parameter]:
        return self.terrain_ranges

    def _over(self, terrain: Sequence[str]) -> Covariance:
        if unknown := [name for name in self.terrain_ranges if name not in terrain]:
            raise ValueError(
                f"The covariance has a range for {unknown[0]!r}, and the model's terrain is "
                f"{list(terrain)}. Add that map to `terrain`, or drop its range."
            )
        return replace(self, terrain_ranges={k: self.terrain_ranges.get(k) for k in terrain})

    def _metric(self) -> TensorVariable | None:
        """exp(-S / 2), with S = [[east, northeast], [northeast, -east]]. Its determinant is 1."""
        if not self.anisotropic:
            return None
        east, northeast = (as_float(getattr(self, name)) / 2 for name in _ANISOTROPY)
        size = pt.sqrt(east**2 + northeast**2 + 1e-30)
        even, odd = pt.cosh(size), pt.sinh(size) / size
        entries = [even - odd * east, -odd * northeast, -odd * northeast, even + odd * east]
        return pt.stack(entries).reshape((2, 2))


@dataclass(frozen=True, kw_only=True, eq=False)
class TaperedMatern(_MaternFamily):
    """A Matern covariance times a Wendland taper that ends at `support`.

    Parameters
    ----------
    variance, support, max_support
        As in `Covariance`.
    range, smoothness, anisotropic, anisotropy_east, anisotropy_northeast, terrain_ranges
        As in `Matern`. Anisotropy stretches the support as it does the range.

    Examples
    --------
    >>> cov = TaperedMatern(variance=2.0, range=1.0, smoothness=0.5, support=4.0)
    >>> cov([0.0, 1.0, 4.0]).eval(mode="FAST_COMPILE").round(3).tolist()
    [2.0, 0.423, 0.0]
    """

    def correlation(self, distance: TensorVariable) -> TensorVariable:
        return matern(distance / self.range, self.smoothness) * self._taper(distance)

    def _taper(self, distance: TensorVariable) -> TensorVariable:
        return wendland(distance / self.support, 3 + len(self.terrain_ranges))


@dataclass(frozen=True, kw_only=True, eq=False)
class TwoScaleMatern(TaperedMatern):
    """What a default fit may choose: under the same taper, a rough term of long range is added.

    That term is long_variance exp(-d / long_range), and `variance` is the other one's.
    """

    long_variance: Parameter = None
    long_range: Parameter = None

    def correlation(self, distance: TensorVariable) -> TensorVariable:
        long = as_float(self.long_variance) / self.variance * pt.exp(-distance / self.long_range)
        return super().correlation(distance) + long * self._taper(distance)


@dataclass(frozen=True, kw_only=True, eq=False)
class Matern(_MaternFamily):
    """A Matern covariance that never ends. On the sphere it is a function of chordal distance.

    Beyond about 1,400 places, off a global grid, it takes the Vecchia engine.

    Parameters
    ----------
    variance
        As in `Covariance`.
    range, smoothness
        r and nu in 2^(1 - nu) (d / r)^nu K_nu(d / r) / Gamma(nu). Smoothness 0.5 is exp(-d / r).
        The `ls` of `pm.gp` is sqrt(2 nu) r, and the range of INLA is sqrt(8 nu) r.
    anisotropic : bool
        Let the range depend on the direction. `range` is then the geometric mean of the longest
        and the shortest. On the sphere, directions are those at the centre of the places.
    anisotropy_east, anisotropy_northeast
        The log of the ratio of the ranges along x (east) and y (north), and of those along the
        two diagonals. Together they give any ellipse. Each has a standard normal prior by default.
    terrain_ranges : mapping, optional
        For a model with terrain, a range by map, in the map's own units: places that differ by so
        much are as unlike as places one `range` apart. In a posterior it is "elevation_range", say.

    Examples
    --------
    >>> cov = Matern(variance=2.0, range=1.0, smoothness=0.5)
    >>> cov([0.0, 1.0, 4.0]).eval(mode="FAST_COMPILE").round(3).tolist()
    [2.0, 0.736, 0.037]
    """

    support: Parameter = field(default=None, init=False, repr=False)
    max_support: float | None = field(default=None, init=False, repr=False)
    chordal: ClassVar[bool] = True
    _compact: ClassVar[bool] = False

    def correlation(self, distance: TensorVariable) -> TensorVariable:
        return matern(distance / self.range, self.smoothness)


CovarianceLike: TypeAlias = Literal["auto"] | Covariance | None


def as_covariance(cov: CovarianceLike) -> Covariance | None:
    if isinstance(cov, str) and cov == "auto":
        return TaperedMatern()
    if cov is not None and not isinstance(cov, Covariance):
        raise TypeError(
            f"`cov` must be 'auto', None or a covariance such as fs.TaperedMatern(), not {cov!r}."
        )
    return cov
