"""One `Model` at the given places and at the targets, as plain arrays."""

from dataclasses import dataclass, replace

import numpy as np

from .._algebra import Model, SiteValues
from .._maps.sites import Sites
from .._small_scale import Kernel
from .._types import Bools, Floats


@dataclass(frozen=True, eq=False)
class Component:
    kernel: Kernel
    precision: Floats
    given: SiteValues
    target: SiteValues
    inflation: float = 1.0
    phi: float = 0.0
    """As in `Model`."""

    @classmethod
    def of(cls, model: Model, given: SiteValues, target: SiteValues) -> "Component":
        return cls(model.kernel, model.precision, given, target, model.inflation, model.phi)

    @classmethod
    def averaged(cls, model: Model, sites: Sites, target: SiteValues) -> "Component":
        """For given values that are weighted averages of the targets' values, nugget and all."""
        assert sites.averaging is not None
        if target.nugget.ndim or target.measurement.any():
            raise ValueError(
                "Cell averages need one nugget for all places, and no measurement errors. Leave "
                "out averaged=True, or let the noise vary through `scale`."
            )
        none, mean = np.array(0.0), sites.observe(target.mean * np.ones(sites.averaging.shape[1]))
        mean[..., sites.averaging.sum(axis=1) == 0] = np.nan
        return cls(
            model.kernel.with_nugget(float(target.nugget)),
            model.precision,
            SiteValues(mean, none),
            replace(target, nugget=none, sd_inflation=None),
            model.inflation,
            model.phi,
        )

    def stationary(self) -> "Component":
        """With one scale for all places."""
        given, target = (replace(local, scale=None) for local in (self.given, self.target))
        return replace(self, given=given, target=target)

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
