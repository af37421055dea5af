"""One law of series, laid out on the times and the sites of some given fields.

Once the gaps at the sites and the hidden nodes are filled, each field is kriged by itself. What
that kriging misses is independent of the data, and follows the autoregression of the rest.

Arrays of series are (nodes, copies, times), over the fields that have data, in their order.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._algebra.series import (
    Patterns,
    SeriesPrecision,
    TimeCorrelation,
    VectorAutoregression,
    VectorWhitening,
    whole_steps,
)
from ..._types import Bools, Floats
from .bridges import Bridges
from .contract import Series, Timing
from .dynamics import Dynamics, PlacedPatterns
from .kriging import Sample, Simulator, SpatialLaw
from .queries import POINTS, Query


class SeriesLayout:
    def __init__(
        self,
        spatial: SpatialLaw,
        phi: float,
        dynamics: Dynamics | None,
        placed: PlacedPatterns | None,
        missing: Bools,
        timing: Timing,
    ) -> None:
        if dynamics is not None:
            timing = replace(
                timing, steps=replace(timing.steps, lags=whole_steps(timing.steps.lags))
            )
        self.spatial, self.missing, self.timing, self._placed = spatial, missing, timing, placed
        self.phi = phi
        self._rest = VectorAutoregression.first_order(phi) if dynamics is None else dynamics.rest
        self._scores = None if placed is None else placed.patterns.scores
        self.variance = float(self._rest.covariance(0).item())
        """That of the rest, as a factor on the spatial covariance."""
        self.whole = TimeCorrelation(
            timing.steps.lags, phi, process=None if dynamics is None else self._rest
        )
        """In time, over all the fields."""
        self.kriging = spatial.kriging(missing.all(axis=0, keepdims=True), as_chunk=False)
        self.used, self._kept = self.kriging.used, ~missing.all(axis=1)
        # With no data at all, an empty field stands in.
        self._steps = timing.steps.only(self._kept | (np.arange(len(missing)) == 0) & missing.all())
        self.rows = self._steps.order

    @property
    def persistences(self) -> tuple[float, float]:
        """The correlations over one step of the rest, and of the first pattern."""
        each = self._rest, self._scores or self._rest
        rest, first = (abs(x.covariance(1)[0, 0] / x.covariance(0)[0, 0]) for x in each)
        return float(rest), float(first)

    @cached_property
    def series(self) -> Series:
        correlation, scores = replace(self.whole, lags=self._steps.lags), None
        if self._scores is not None:
            scores = VectorWhitening(self._scores, self._steps.lags)
        joint = SeriesPrecision(self.kriging.precision(), correlation, self.patterns, scores)
        return Series(joint, self.rows, self.used)

    @cached_property
    def bridges(self) -> Bridges:
        own = self.timing.steps, self._kept, self.timing.wanted
        return Bridges.of(*own, self._rest, self.patterns, self._scores)

    @cached_property
    def _site_loadings(self) -> Floats:
        """(sites, r), or 0 at those without data."""
        placed = self._placed
        assert placed is not None
        if placed.sites is None:
            return self.spatial.layout.sites.observe(placed.targets().T).T
        loadings = np.zeros((self.missing.shape[1], placed.patterns.scores.size))
        loadings[self.used] = placed.sites(self.used)
        return loadings

    @cached_property
    def patterns(self) -> Patterns | None:
        if (placed := self._placed) is None:
            return None
        given = np.empty(0) if placed.sites is None else placed.sites.index[self.used]
        determined = len(np.unique(given[given >= 0])) == len(placed.patterns.known)
        return Patterns.of(self.kriging.precision(), self._site_loadings[self.used], determined)

    @cached_property
    def hidden(self) -> Floats:
        """(hidden nodes, m): their effect on the targets, which is what kriging misses of the
        patterns. A target that is a site has none, since its noise is not the site's."""
        count, size = len(self.used), len(self.spatial.layout.targets)
        if self._placed is None or self.patterns is None or len(self.patterns.loadings) == count:
            return np.empty((0, size))
        targets, sites = self._placed.targets, self._placed.sites
        missed = targets().T - self._kriged(self.patterns.loadings[:count], POINTS)
        if sites is not None and not self.missing.all():
            missed[:, np.isin(targets.index, sites.index[self.used]) & (targets.index >= 0)] = 0
        own = self.patterns.loadings[count:]
        return own @ missed / (own**2).sum(axis=1, keepdims=True)

    def _kriged(self, series: Floats, query: Query) -> Floats:
        fields = np.full((series[0].size, self.missing.shape[1]), np.nan)
        fields[:, self.used] = series.reshape(len(series), -1).T
        return self.kriging(fields, query).mean.reshape(*series.shape[1:], -1)

    def krige(self, series: Floats, query: Query = POINTS) -> Floats:
        """(..., k) results, from (nodes, ...) complete fields."""
        found = self._kriged(series[: len(self.used)], query)
        if len(self.hidden):
            found += np.tensordot(series[len(self.used) :], query.of(self.hidden), (0, 0))
        return found

    def variance_given(self, query: Query, data: bool) -> Floats:
        """(k,): that of one field under the spatial model, given all the sites or else none."""
        probe, kriging = np.full((1, self.missing.shape[1]), np.nan), self.kriging
        if data:
            probe[0, self.used] = 0
        elif self.spatial.layout.on_rings:  # the zonal engine takes no empty field
            one = np.arange(probe.size) != self.used[0]
            kriging = self.spatial.kriging(np.array([one, np.isnan(probe[0])]), as_chunk=False)
        return kriging(probe, query, variance=True).variance[0]

    @cached_property
    def simulate(self) -> Simulator:
        """Independent fields."""
        return self.spatial.sampler()

    @cached_property
    def _innovations(self) -> Simulator:
        wider = self._placed and self._placed.wider
        return wider.sampler() if wider else self.simulate

    def unconditional(
        self, count: int, rngs: list[np.random.Generator], factors: Floats | None
    ) -> Sample:
        """Series at all the times, in order, as (count, times, places) arrays. Any (count, times)
        `factors` multiply the variances of their innovations."""
        # One at a time, so that a field's random numbers do not depend on the batches.
        each = zip(*(self._innovations(1, rngs) for _ in range(count)), strict=True)
        white, size = Sample(*map(np.concatenate, each)), len(self.spatial.layout.targets)
        if factors is not None:
            white = Sample(*(x * np.sqrt(factors)[..., None] for x in white))
        parts = white.latent[..., :size], white.noise[..., :size], white.observed
        sample = Sample(*(self.whole.colour(x.mT).mT for x in parts))
        if (placed := self._placed) is None or self.patterns is None:
            return sample
        scores = np.moveaxis(self._scores_of(white), -1, 0)
        own = VectorWhitening(placed.patterns.scores, self.whole.lags).colour(scores)
        change = np.moveaxis(own - self.whole.colour(scores), 0, -1)
        loadings = placed.targets().T if self.missing.all() else self.krige(self.patterns.loadings)
        latent = sample.latent + change @ loadings
        return Sample(latent, sample.noise, sample.observed + change @ self._site_loadings.T)

    def _scores_of(self, white: Sample) -> Floats:
        """(..., r). A training place has its value from a site with data, else from a target."""
        placed = self._placed
        assert placed is not None and self.patterns is not None
        if not len(self.hidden):
            return white.observed[..., self.used] @ self.patterns.weights
        values = np.zeros((*white.latent.shape[:-1], len(placed.patterns.known) + 1))
        if placed.sites is not None:
            values[..., placed.sites.index] = white.observed
        values[..., np.append(placed.targets.index, placed.absent)] = white.latent + white.noise
        if placed.sites is not None and not self.missing.all():
            values[..., placed.sites.index[self.used]] = white.observed[..., self.used]
        return values[..., :-1] @ placed.patterns.weights
