"""A field that is a power of the latent one, and is censored at its bounds: a Tobit model.

Censored values are drawn many times from their law given the rest of their field, or of their
series. Kriging is linear in them, so each completion costs one more solve with the same factor.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ... import _memory
from ..._algebra.censoring import CensoredChain
from ..._algebra.precision import MarginalPrecision
from ..._algebra.series import SeriesChain
from ..._maps.transform import Link
from ..._threads import spread
from ..._types import Floats, Ints
from .. import mixture
from ..predictive import Predictive
from ..process.contract import Law, Series, Timing
from . import integrals

COMPLETIONS, _FEW_COMPLETIONS = 64, 16
"""Each completion of a series is solved along time, so a series takes fewer."""
_BURN_IN, _THINNING = 300, 60
_MOST_INTEGRATED = 500
"""So many gaps in a field are integrated out of its chain. With more, the chain draws them too."""
_FLOPS = 2000.0
"""For each Gaussian's integral."""


@dataclass(frozen=True)
class CensoredFamily:
    link: Link
    linear = (False,)
    conditional = None

    def at(self, sites: Sequence[Ints], targets: Sequence[Ints]) -> "CensoredFamily":
        return self

    def to_latent(self, values: Floats) -> Floats:
        if (fault := self.link.fault(values)) is not None:
            raise ValueError(f"In `given`, the value {values[fault[0]]:.6g} {fault[1]}")
        return self.link.to_latent(values)

    def to_field(self, latent: Floats) -> Floats:
        return self.link.to_field(latent)

    def log_slopes(self, values: Floats) -> Floats:
        slopes, exact = np.zeros(values.shape), (self.sides(values) == 0) & ~np.isnan(values)
        slopes[exact] = self.link.log_slope(values[exact])
        return slopes

    def sides(self, values: Floats) -> Ints:
        return self.link.sides(values)

    def completions(self, in_series: bool) -> int:
        if np.isinf(self.link.latent_bounds).all():
            return 1
        return _FEW_COMPLETIONS if in_series else COMPLETIONS

    def complete(
        self, law: Law, values: Floats, anomalies: Floats, timing: Timing | None, count: int
    ) -> Floats:
        return draw_censored(law, values, anomalies, self.sides(values), timing, count)

    def forecast(self, latent: Predictive) -> "TransformedForecast":
        return TransformedForecast(latent, self.link)


def draw_censored(
    law: Law, values: Floats, anomalies: Floats, sides: Ints, timing: Timing | None, count: int
) -> Floats:
    """By Langevin dynamics, with a Gibbs step for the variance of a Student t field."""
    sides = sides * ~np.isnan(anomalies)
    if not len(rows := np.flatnonzero(sides.any(axis=1))):
        return np.repeat(anomalies[None], count, axis=0)
    _memory.require(
        8.0 * 2 * count * values.size,
        f"Drawing the censored values of {len(values):,} fields",
        "Take fewer fields at a time, or chunk `given` with Dask.",
    )
    if (series := law.in_series(np.isnan(anomalies), timing)) is not None:
        inflation = law.spatial.layout.doubt.inflation
        return _along_time(series, values, anomalies, sides, inflation, count)
    kriging = law.spatial.kriging(np.isnan(anomalies[rows]).all(axis=0, keepdims=True))
    block, inflation = np.ix_(rows, kriging.used), law.spatial.layout.doubt.inflation
    own, sides, seeds = anomalies[block], sides[block], _seeds(values[rows])
    gaps = np.isnan(own) & (np.isnan(own).sum(axis=1, keepdims=True) <= _MOST_INTEGRATED)
    precision = MarginalPrecision(kriging.precision(), gaps)
    start = np.nan_to_num(own) + sides * precision.diagonal**-0.5
    chain = CensoredChain(precision, own, sides, seeds, start)
    burn_in, factors = -(-_BURN_IN // _THINNING), np.full(len(rows), inflation)
    thin, degrees = COMPLETIONS // count, law.degrees + (~gaps).sum(axis=1)
    if volatile := law.degrees < np.inf:
        each = zip(map(np.random.default_rng, seeds), degrees, strict=True)
        chi_squares = np.array([rng.chisquare(d, burn_in + COMPLETIONS) for rng, d in each]).T
    drawn = np.repeat(anomalies[None], count, axis=0)
    for step in range(-burn_in, COMPLETIONS):
        state = chain.advance(_THINNING, factors)
        if volatile:
            factors = ((law.degrees - 2) * inflation + chain.squares()) / chi_squares[step]
        if step >= 0 and step % thin == 0:
            drawn[step // thin][block] = np.where(sides, state, own)
    return drawn


def _along_time(
    series: Series, values: Floats, anomalies: Floats, sides: Ints, inflation: float, count: int
) -> Floats:
    own, own_sides = series.of(anomalies, np.nan), series.of(sides, 0)
    start = np.nan_to_num(own) + own_sides * series.joint.diagonal**-0.5
    (seed,) = _seeds(series.of(values, np.nan).reshape(1, -1))
    chain = SeriesChain(series.joint, own, own_sides, seed, start)
    block, drawn = np.ix_(series.rows, series.used), np.repeat(anomalies[None], count, axis=0)
    chain.advance(_BURN_IN, inflation)
    for completion in drawn:
        state = chain.advance(_THINNING * COMPLETIONS // count, inflation)[: len(series.used)]
        completion[block] = np.where(sides[block], state.T, anomalies[block])
    return drawn


def _seeds(values: Floats) -> Ints:
    """From the order of each field's values, which no unit, gap or other field changes."""
    orders = (np.argsort(row[~np.isnan(row)], kind="stable") for row in values)
    return np.array([zlib.crc32(order.astype(np.int64).tobytes()) for order in orders], np.int64)


class TransformedForecast:
    def __init__(self, latent: Predictive, link: Link) -> None:
        self._latent, self._link = latent, link
        self._numbers = np.array([link.power, *link.latent_bounds])

    @cached_property
    def _gaussians(self) -> tuple[Floats, Floats, Floats]:
        """The latent means, sds and sds without noise, each (N, m, K)."""
        parts = *self._latent.members, self._latent.latent_sds()
        means, sds, smooth = (np.moveaxis(x, 0, -1).copy() for x in parts)
        return means, sds, smooth

    def _moments(self, sds: Floats) -> Floats:
        count, out = sds.shape[-1], np.empty((2, sds[..., 0].size))
        columns = self._gaussians[0].reshape(-1, count), sds.reshape(-1, count)
        spread(integrals.moments, out.shape[1], _FLOPS * sds.size, *columns, self._numbers, out)
        out[0] = out[0].clip(self._link.lower, self._link.upper)
        return out.reshape(2, *sds.shape[:-1])

    def moments(self) -> dict[str, Floats]:
        (mean, variance), (_, smooth) = map(self._moments, self._gaussians[1:])
        return {"mean": mean, "sd": np.sqrt(variance), "latent_sd": np.sqrt(smooth)}

    def quantile(self, level: float) -> Floats:
        return self._link.to_field(self._latent.quantile(level))

    def exceedance(self, threshold: float) -> Floats:
        link = self._link
        latent = float(link.to_latent(np.array(threshold)))
        if threshold < link.lower or threshold >= link.upper or latent == -np.inf:
            return 0 * self._gaussians[0][..., 0] + (threshold < link.upper)
        return self._latent.exceedance(latent)

    def against(self, truth: Floats) -> dict[str, Floats]:
        """At a bound the PIT is drawn evenly from the probability that lies there."""
        (means, sds, _), latent = self._gaussians, self._link.to_latent(truth)
        crps, count = np.empty(truth.size), means.shape[-1]
        columns = latent.ravel(), means.reshape(-1, count), sds.reshape(-1, count)
        spread(integrals.crps, truth.size, _FLOPS * sds.size, *columns, self._numbers, crps)
        below = mixture.cdf(latent, np.moveaxis(means, -1, 0), np.moveaxis(sds, -1, 0))
        sides, share = self._link.sides(truth), np.random.default_rng(0).random(truth.shape)
        return {
            "crps": crps.reshape(truth.shape),
            "squared_error": (self._moments(sds)[0] - truth) ** 2,
            "pit": np.select(
                [sides < 0, sides > 0], [share * below, 1 - share * (1 - below)], below
            ),
        }
