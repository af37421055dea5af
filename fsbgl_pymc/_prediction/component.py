"""One posterior draw of the model, as plain numbers at the given places and at the targets."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from .._small_scale import Kernel, Lags
from .._small_scale.kernel import COINCIDENT
from .._types import Bools, Floats, Ints

if TYPE_CHECKING:
    from .problem import KrigingSystem


@dataclass(frozen=True, eq=False)
class MeanError:
    """The error of a mean that had to be kriged to some of the places."""

    index: Ints
    variance: Floats
    problem: "KrigingSystem"
    """A zero-mean problem whose kriging error at its targets, the places `index`, is this one."""
    exact: Floats
    """Its given values: one row of zeros, with NaN where the mean is not known."""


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
        terms: dict[str, Any] = {
            name: x[..., index] if isinstance(x, np.ndarray) and x.ndim else x
            for name, x in vars(self).items()
        }
        return replace(SiteValues(**terms), mean_error=None)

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


@dataclass(frozen=True, eq=False)
class Correction:
    """What to add to the kriged mean at the targets `index`: a weighted sum of `features`."""

    index: Ints
    near: Ints
    """The nearest given places to each."""
    ratio: Floats
    """The target's scale over each of theirs."""
    weights: Floats

    def features(self, given: Floats, kriged: Floats, rows: slice) -> Floats:
        """(m, N, p): how far each near value lies from the kriged one, and then that itself."""
        kriged = kriged.T[..., None]
        near = given[:, self.near[rows]].transpose(1, 0, 2) * self.ratio[rows, None]
        return np.concatenate([np.nan_to_num(near - kriged), kriged], axis=2)

    def apply(self, given: Floats, kriged: Floats) -> None:
        step = max(1, 2**18 // len(given))
        for rows in (slice(start, start + step) for start in range(0, len(self.index), step)):
            features = self.features(given, kriged[:, self.index[rows]], rows)
            kriged[:, self.index[rows]] += np.einsum("mkp,mp->km", features, self.weights[rows])


@dataclass(frozen=True, eq=False)
class Component:
    kernel: Kernel
    precision: Floats
    given: SiteValues
    target: SiteValues
    inflation: float = 1.0
    """A factor on every variance but the measurement's: 1 + 1/N about the mean of N fields."""
    correction: Correction | None = None

    @classmethod
    def averaged(
        cls,
        kernel: Kernel,
        precision: Floats,
        local: SiteValues,
        weights: sparse.csr_array,
        inflation: float,
    ) -> "Component":
        """For given values that are weighted averages of the targets' values, nugget and all."""
        if local.nugget.ndim or local.measurement.any():
            raise ValueError(
                "Cell averages need one nugget for all places, and no measurement errors. Leave "
                "out averaged=True, or let the noise vary through `scale`."
            )
        values = kernel.values.copy()
        values[0] += local.nugget
        if kernel.support == 0:  # the least support that still reaches a target's own place
            lags = Lags.covering(COINCIDENT, COINCIDENT)
            kernel = Kernel(lags, values[0] * (lags.distances == 0), COINCIDENT)
        else:
            kernel = replace(kernel, values=values)
        none, mean = np.array(0.0), (local.mean * np.ones(weights.shape[1])) @ weights.T
        mean[..., weights.sum(axis=1) == 0] = np.nan
        return cls(
            kernel,
            precision,
            SiteValues(mean, none),
            replace(local, nugget=none, sd_inflation=None),
            inflation,
        )

    def given_nugget(self, pool: Bools | None) -> Floats:
        """All independent variance in the given values, in the units of the kernel.

        That includes the error of a mean kriged to them. To keep the nugget uniform, it may count
        by its average over the places `pool`.
        """
        local = self.given.filled()
        nugget, unit = local.nugget, self.inflation * local.sd**2
        if local.measurement.any():
            nugget = nugget + local.measurement / unit
        if (error := local.mean_error) is not None:
            share = np.bincount(error.index, error.variance, local.mean.shape[-1]) / unit
            nugget = nugget + (share if pool is None else share[pool].mean())
        return np.asarray(nugget)

    def target_noise(self) -> Floats:
        """The variance that separates a value at a target from the latent field."""
        local = self.target
        return np.asarray(self.inflation * local.nugget * local.sd**2 + local.measurement)

    @property
    def sd_inflation(self) -> Floats:
        return np.array(1.0) if self.target.sd_inflation is None else self.target.sd_inflation
