"""Any process, as a first-order autoregression in time.

The covariance is a product of one in time and one in space. So once the gaps at the sites are
filled, from all times together, each field is kriged by itself, with the factor of a complete one.
What that kriging misses is independent of the data, and follows the same autoregression.

Arrays of series are (places, copies, times), over the fields that have data, in their order.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._algebra.series import DirectGaps, Gaps, IterativeGaps, TimeCorrelation, are_few
from ..._data import Places
from ..._maps.sites import Sites
from ..._small_scale import Reach
from ..._types import Bools, Floats, Ints
from ..predictive import Gaussian
from .bridges import Bridges
from .contract import Anomalies, Lasting, Law, Timing, add_lasting
from .gap_errors import ERROR_DRAWS, Carry, drawn_precision, exact_variances, gap_errors
from .independent import BATCH_VALUES
from .kriging import Sample, Simulator, SpatialLaw
from .layout import Layout
from .parametric import Parametric, Process
from .queries import POINTS, Query, Sums
from .shared_noise import SharedNoise

MEAN_ERROR, DRAW_ERROR = 0.01, 0.05
"""In sds: how closely many gaps are solved for."""


@dataclass(frozen=True, eq=False)
class Autoregressive:
    process: Process
    """That of one whole field, and not of an innovation."""
    phi: float
    """The correlation of fields one step apart."""

    @property
    def parametric(self) -> Parametric:
        return self.process.parametric

    def layout(self, sites: Sites, given: Places, at: Places, reach: Reach, joint: bool) -> Layout:
        return self.process.layout(sites, given, at, reach, joint)

    def at(self, layout: Layout, given: Places, at: Places, measured: bool) -> "SeriesLaw":
        return SeriesLaw(self.process.at(layout, given, at, measured), self.phi)


@dataclass(frozen=True, eq=False)
class SeriesLaw:
    field: Law
    phi: float
    degrees = np.inf

    @property
    def spatial(self) -> SpatialLaw:
        return self.field.spatial

    def condition(self, values: Floats, leverage: Floats, timing: Timing | None) -> Anomalies:
        """Fields that have no times are independent."""
        if timing is None:
            return self.field.condition(values, leverage, None)
        return SeriesFields(self, values, leverage, timing)

    def is_costly(self, missing: Bools) -> bool:
        kept = missing[~missing.all(axis=1)][:, ~missing.all(axis=0)]
        return bool(kept.size) and not are_few(kept.T)


class SeriesFields:
    """The `Anomalies` of a `SeriesLaw`."""

    def __init__(self, law: SeriesLaw, values: Floats, leverage: Floats, timing: Timing) -> None:
        self._law, self._values, self._leverage, self._timing = law, values, leverage, timing
        self._missing = missing = np.isnan(values[0])
        self._kriging = law.spatial.kriging(missing.all(axis=0, keepdims=True), as_chunk=False)
        self._used, kept = self._kriging.used, ~missing.all(axis=1)
        kept[0] |= not kept.any()
        steps = timing.steps.only(kept)
        self._rows, self._correlation = steps.order, TimeCorrelation(steps.lags, law.phi)
        self._bridges = Bridges.of(timing.steps, kept, timing.wanted, law.phi)
        self._whole = TimeCorrelation(timing.steps.lags, law.phi)
        self._positions = np.argsort(timing.steps.order)[timing.wanted]
        layout = law.spatial.layout
        size = len(missing) * (len(layout.sites) + len(layout.targets))
        self._batch = max(1, BATCH_VALUES // size)

    @cached_property
    def simulate(self) -> Simulator:
        return self._law.spatial.sampler()

    @cached_property
    def _gaps(self) -> Gaps:
        missing = np.ascontiguousarray(self._missing[np.ix_(self._rows, self._used)].T)
        kind = IterativeGaps if self._law.is_costly(self._missing) else DirectGaps
        return kind(self._kriging.precision(), self._correlation, missing)

    @cached_property
    def _shared(self) -> SharedNoise:
        return SharedNoise.of(self._law.spatial, self._used, self._missing, self._timing)

    def _series(self, values: Floats) -> Floats:
        """(C, N, n) fields as series, with 0 in the gaps."""
        values = np.broadcast_to(values, (len(values), *self._missing.shape))
        series = values[:, self._rows][..., self._used].transpose(2, 0, 1)
        return np.ascontiguousarray(np.where(self._gaps.missing[:, None], 0.0, series))

    def _krige(self, series: Floats, query: Query = POINTS) -> Floats:
        """(..., k) results, from (locations, ...) complete fields."""
        fields = np.full((series[0].size, self._missing.shape[1]), np.nan)
        fields[:, self._used] = series.reshape(len(series), -1).T
        return self._kriging(fields, query).mean.reshape(*series.shape[1:], -1)

    def predict(self, values: Floats, query: Query, error: float = MEAN_ERROR) -> Floats:
        filled, shared = (
            self._bridges(self._gaps.complete(self._series(values), error)),
            self._shared,
        )
        if not isinstance(query, Sums) and query is not POINTS:
            return self._krige(filled, query)
        means = self._krige(filled)
        own = np.where(shared.gaps, shared.value(means, filled), means[..., shared.targets])
        means[..., shared.targets] = own
        return query.of(means)

    def moments(self, query: Query) -> Gaussian:
        means, shared = self.predict(self._values, query), self._shared
        latent, noise = self._variances(query)
        if isinstance(query, Sums) and shared.gaps.any():  # these sums have no closed form
            count = ERROR_DRAWS * (1 if isinstance(self._gaps, IterativeGaps) else 10)
            latent, noise = self._drawn_variance(query, count), query.of_noise(self._noise())
        return Gaussian(means, latent, noise)

    @cached_property
    def _inflation(self) -> Floats:
        return 1 + (self._leverage[self._timing.wanted] ** 2).sum(axis=1, keepdims=True)

    def _noise(self) -> Floats:
        """(W, m). Of the noise in a gap, only what the other times leave open counts."""
        law, shared = self._law.spatial, self._shared
        noise = self._inflation * law.target_noise * np.ones(len(law.layout.targets))
        open_share = 1 / self._whole.diagonal[self._positions, None]
        noise[:, shared.targets] *= np.where(shared.gaps, open_share, 1.0)
        return noise

    def _variances(self, query: Query) -> tuple[Floats, Floats]:
        """The latent one and the noise's, (W, k) each.

        A share of the field, and of the mean's error, is fresh: no data at other times tell of it.
        That has the prior variance, and the rest has the variance given a complete field.
        """
        bridges, shared, inflation = self._bridges, self._shared, self._inflation
        unseen = self._leverage[self._timing.wanted] - bridges(self._leverage[self._rows].T).T
        fresh = np.minimum(bridges.fresh + (unseen**2).sum(axis=1), inflation[:, 0])[:, None]
        probes = np.full((1 + bool(fresh.any()), self._missing.shape[1]), np.nan)
        probes[0, self._used] = 0
        complete, prior = self._kriging(probes, query, variance=True).variance[[0, -1]]
        noise = query.of_noise(self._law.spatial.target_noise)

        def carry(series: Floats) -> Floats:
            kriged = self._krige(series, query)
            own = [shared.value(kriged, series)] if query is POINTS else []
            return np.concatenate([kriged, *own], axis=-1)

        in_gaps, in_own = np.split(inflation * self._gap_variances(carry), [len(prior)], axis=1)
        latent = (inflation - fresh) * complete + fresh * prior + in_gaps
        if query is not POINTS:
            return latent, inflation * noise
        left = (1 - shared.share) ** 2 * complete[shared.targets] + shared.left
        total = in_own + (inflation - fresh) * left + fresh * (prior + noise)[shared.targets]
        noise = self._noise()
        alone = np.where(shared.gaps, total, np.inf).clip(max=noise[:, shared.targets])
        latent[:, shared.targets] = np.where(shared.gaps, total - alone, latent[:, shared.targets])
        noise[:, shared.targets] = alone
        return latent, noise

    def _gap_errors(self) -> Iterator[tuple[Floats, Floats]]:
        keys = self._timing.keys[self._rows]
        return gap_errors(self._gaps, self._law.spatial, self._used, keys, self._batch)

    def _gap_variances(self, carry: Carry) -> Floats:
        """(W, k): the variance that the gaps leave in some linear results."""
        if isinstance(self._gaps, DirectGaps):
            return exact_variances(self._gaps, self._bridges, carry)
        squares = ((carry(self._bridges(x)) ** 2).sum(axis=0) for _, x in self._gap_errors())
        return np.asarray(sum(squares)) / ERROR_DRAWS

    def _drawn_variance(self, query: Query, count: int) -> Floats:
        rngs, total = [np.random.default_rng(key) for key in self._timing.keys], np.array(0.0)
        rng = np.random.default_rng([0, 1])
        for turns in np.split(np.arange(count), range(self._batch, count, self._batch)):
            lasting = Lasting.of_sampling(self._leverage, self.simulate, len(turns), rng)
            total = total + (query.of(self.errors(turns, True, rngs, lasting)) ** 2).sum(axis=0)
        return total / count

    def errors(
        self, turns: Ints, latent: bool, rngs: list[np.random.Generator], lasting: list[Lasting]
    ) -> Floats:
        """By Matheron's rule: what the prediction misses of an unconditional series."""
        order, shared, found = self._timing.steps.order, self._shared, []
        in_order, whole = [rngs[row] for row in order], self._whole

        def along_time(operation: Carry, x: Floats) -> Floats:
            return np.moveaxis(operation(np.moveaxis(x, 1, -1)), -1, 1)

        for start in range(0, len(turns), self._batch):
            # One at a time, so that a field's random numbers do not depend on the batches.
            draws = slice(start, min(start + self._batch, len(turns)))
            each = zip(*(self.simulate(1, in_order) for _ in turns[draws]), strict=True)
            sample = Sample(*(along_time(whole.colour, np.concatenate(x)) for x in each))
            add_lasting(sample, lasting, draws, order)
            own = shared.noise(sample, self._used)
            if latent:
                own -= along_time(whole.solve, own) / whole.diagonal[:, None]
            noise = sample.noise[:, self._positions] * (not latent)
            own = np.where(shared.gaps, own[:, self._positions], noise[..., shared.targets])
            noise[..., shared.targets] = own
            predicted = self.predict(sample.observed[:, np.argsort(order)], POINTS, DRAW_ERROR)
            found.append(sample.latent[:, self._positions] + noise - predicted)
        return np.concatenate(found)

    def leave_one_out(self) -> tuple[Floats, Floats]:
        """With L the precision of all the values: (L y)_i / L_ii, whose variance is 1 / L_ii."""
        gaps = self._gaps
        filled = gaps.complete(self._series(self._values[-1:]), MEAN_ERROR)
        if isinstance(gaps, DirectGaps):
            diagonal = gaps.observed_precision()
        else:
            diagonal = drawn_precision(gaps, self._gap_errors())
        diagonal = np.where(gaps.missing, np.nan, diagonal).T
        errors, sds = np.full((2, *self._missing.shape), np.nan)
        block, leverage = np.ix_(self._rows, self._used), self._leverage[self._rows]
        errors[block] = gaps.precision(gaps.correlation.solve(filled))[:, 0].T / diagonal
        sds[block] = np.sqrt((1 + (leverage**2).sum(axis=1, keepdims=True)) / diagonal)
        return errors, sds

    def log_density(self) -> Floats:
        """Each innovation has the variance of the part of the mean's error that is new in it."""
        correlation, density = self._correlation, np.zeros(len(self._missing))
        new = correlation.whiten(self._leverage[self._rows].T) * correlation.fresh
        correlation = replace(correlation, excess=(new**2).sum(axis=0))
        missing = self._missing[np.ix_(self._rows, self._used)].T
        values = np.nan_to_num(self._values[0][np.ix_(self._rows, self._used)].T)
        gaps = DirectGaps(self._kriging.precision(), correlation, missing)
        density[self._rows] = gaps.log_densities(values)
        return density
