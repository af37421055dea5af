"""Given values on the latent scale, and the predictions from them in the field's own units."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._maps.transform import Link
from .._threads import spread
from .._types import Floats, Ints
from . import censored, mixture, transformed
from .predictive import Predictive
from .system import KrigingSystem
from .timing import Timing

_FLOPS = 2000.0
"""For each Gaussian's integral."""


@dataclass(frozen=True, eq=False)
class Evidence:
    """field = link.to_field(offset + the kriged field)."""

    values: Floats
    """(N, n), latent and less any regression. A censored value is its bound."""
    offset: Floats
    """The regression at the targets: (N, m), or 0."""
    link: Link | None = None
    sides: Ints | None = None
    """As `Link.sides` gives them; None if nothing is censored."""
    seeds: Ints | None = None
    imputed: Floats | None = None
    """(S, N, n): `values`, with draws of the censored ones."""
    timing: Timing | None = None
    """If the fields form series. `offset` and all results are then for its wanted rows alone."""

    def under(self, system: KrigingSystem) -> "Evidence":
        """With the censored values drawn."""
        if self.sides is None or self.seeds is None:
            return self
        return replace(self, imputed=censored.impute(system, self.values, self.sides, self.seeds))

    def take(self, rows: Ints) -> "Evidence":
        """That of some replicates, once any censored values are drawn."""
        offset = self.offset[rows] if self.offset.ndim else self.offset
        imputed = None if self.imputed is None else self.imputed[:, rows]
        return Evidence(self.values[rows], offset, self.link, imputed=imputed)

    def without(self, places: Ints) -> "Evidence":
        values, sides = self.values.copy(), None if self.sides is None else self.sides.copy()
        values[:, places] = np.nan
        if sides is not None:
            sides[:, places] = 0
        return replace(self, values=values, sides=sides, imputed=None)

    @property
    def typical(self) -> Floats:
        """(N, n), with one draw of the censored values."""
        return self.values if self.imputed is None else self.imputed[-1]

    @property
    def expected(self) -> Floats:
        """(N, n), with the mean of each censored value."""
        return self.values if self.imputed is None else self.imputed.mean(axis=0)

    @property
    def several(self) -> Floats:
        """(S, N, n): the values alone, or some of the draws of the censored ones."""
        return self.values[None] if self.imputed is None else self.imputed[3::4]

    def to_field(self, kriged: Floats) -> Floats:
        kriged += self.offset
        return kriged if self.link is None else self.link.to_field(kriged)

    def forecast(self, kriged: Predictive) -> "Forecast":
        if self.link is None:
            return Forecast(kriged, self.offset)
        return TransformedForecast(kriged, self.offset, self.link)


class Forecast:
    """The law of the field at the targets: that of the kriged field, plus an offset."""

    def __init__(self, kriged: Predictive, offset: Floats) -> None:
        self._kriged, self._offset = kriged, offset

    def moments(self) -> dict[str, Floats]:
        """Where the offset is NaN, so are the sds."""
        moments = self._kriged.moments()
        for name, values in moments.items():
            values += self._offset if name == "mean" else 0 * self._offset
        return moments

    def quantile(self, level: float) -> Floats:
        return self._kriged.quantile(level) + self._offset

    def exceedance(self, threshold: float) -> Floats:
        return self._kriged.exceedance(threshold - self._offset)

    def against(self, truth: Floats) -> dict[str, Floats]:
        return self._kriged.against(truth - self._offset)


class TransformedForecast(Forecast):
    def __init__(self, kriged: Predictive, offset: Floats, link: Link) -> None:
        super().__init__(kriged, offset)
        self._link, self._numbers = link, np.array([link.power, *link.latent_bounds])

    @cached_property
    def _gaussians(self) -> tuple[Floats, Floats, Floats]:
        """The latent means, sds and sds without noise, each (N, m, K)."""
        means, sds, smooth = self._kriged.gaussians()
        parts = np.broadcast_arrays(means + self._offset, sds, smooth)
        means, sds, smooth = (np.moveaxis(x, 0, -1).copy() for x in parts)
        return means, sds, smooth

    def _moments(self, sds: Floats) -> Floats:
        count, out = sds.shape[-1], np.empty((2, sds[..., 0].size))
        columns = self._gaussians[0].reshape(-1, count), sds.reshape(-1, count)
        spread(transformed.moments, out.shape[1], _FLOPS * sds.size, *columns, self._numbers, out)
        out[0] = out[0].clip(self._link.lower, self._link.upper)
        return out.reshape(2, *sds.shape[:-1])

    def moments(self) -> dict[str, Floats]:
        (mean, variance), (_, smooth) = map(self._moments, self._gaussians[1:])
        return {"mean": mean, "sd": np.sqrt(variance), "latent_sd": np.sqrt(smooth)}

    def quantile(self, level: float) -> Floats:
        return self._link.to_field(super().quantile(level))

    def exceedance(self, threshold: float) -> Floats:
        link = self._link
        latent = float(link.to_latent(np.array(threshold)))
        if threshold < link.lower or threshold >= link.upper or latent == -np.inf:
            return 0 * self._gaussians[0][..., 0] + (threshold < link.upper)
        return super().exceedance(latent)

    def against(self, truth: Floats) -> dict[str, Floats]:
        """At a bound the PIT is drawn evenly from the probability that lies there."""
        (means, sds, _), latent = self._gaussians, self._link.to_latent(truth)
        crps, count = np.empty(truth.size), means.shape[-1]
        columns = latent.ravel(), means.reshape(-1, count), sds.reshape(-1, count)
        spread(transformed.crps, truth.size, _FLOPS * sds.size, *columns, self._numbers, crps)
        below = mixture.cdf(latent, np.moveaxis(means, -1, 0), np.moveaxis(sds, -1, 0))
        sides, share = self._link.sides(truth), np.random.default_rng(0).random(truth.shape)
        return {
            "crps": crps.reshape(truth.shape),
            "squared_error": (self._moments(sds)[0] - truth) ** 2,
            "pit": np.select(
                [sides < 0, sides > 0], [share * below, 1 - share * (1 - below)], below
            ),
        }
