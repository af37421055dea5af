"""Series of fields given their values: the gaps are filled from all times together."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._algebra.series import (
    DirectGaps,
    Gaps,
    InnovationSizes,
    IterativeGaps,
    Spells,
    TimeCorrelation,
)
from ..._types import Bools, Floats, Ints
from ..predictive import Gaussian
from .contract import Lasting, add_lasting
from .gap_errors import ERROR_DRAWS, Carry, drawn_precision, exact_variances, gap_errors
from .independent import BATCH_VALUES
from .kriging import Simulator
from .queries import POINTS, Query, Sums
from .series_layout import SeriesLayout
from .shared_noise import SharedNoise
from .spell_factors import SpellFactors, innovation_sizes

MEAN_ERROR, DRAW_ERROR = 0.01, 0.05
"""In sds: how closely many gaps are solved for."""


class SeriesFields:
    """The `Anomalies` of a `SeriesLaw`. With `many_gaps`, those are solved for by iteration."""

    def __init__(
        self,
        on: SeriesLayout,
        values: Floats,
        leverage: Floats,
        many_gaps: bool,
        spells: Spells | None,
    ) -> None:
        self._on, self._values, self._leverage, self._many_gaps = on, values, leverage, many_gaps
        self._missing, self._timing, self._spells = on.missing, on.timing, spells
        self._rows, self._used = on.rows, on.used
        self._positions = np.argsort(on.timing.steps.order)[on.timing.wanted]
        layout = on.spatial.layout
        size = len(on.missing) * (len(layout.sites) + len(layout.targets))
        self._batch = max(1, BATCH_VALUES // size)

    @property
    def simulate(self) -> Simulator:
        return self._on.simulate

    @cached_property
    def _gap_mask(self) -> Bools:
        return np.ascontiguousarray(self._on.series.of(self._missing, True))

    @cached_property
    def _known_positions(self) -> Ints:
        """Where the fields with data lie in time, among all."""
        return np.argsort(self._timing.steps.order)[self._rows]

    def _gaps_under(self, **changes: Any) -> Gaps:
        joint, kind = self._on.series.joint, IterativeGaps if self._many_gaps else DirectGaps
        return kind(joint.having(**changes), self._gap_mask)

    @cached_property
    def _gaps(self) -> Gaps:
        return self._gaps_under(factors=self._factors.innovation[self._known_positions])

    @cached_property
    def _excess(self) -> Floats:
        """The variance of the part of the mean's error that is new in each innovation."""
        correlation = self._on.series.joint.correlation
        new = correlation.whiten(self._leverage[self._rows].T) * correlation.fresh
        return (new**2).sum(axis=0)

    @cached_property
    def _factors(self) -> SpellFactors:
        on, empty = self._on, self._missing[self._timing.steps.order].all(axis=1)
        if self._spells is None:
            return SpellFactors.steady(len(empty))
        sizes = np.zeros((2, len(empty)))
        if not empty.all():
            gaps, series = self._gaps_under(excess=self._excess), self._series(self._values)
            sizes[:, self._known_positions] = innovation_sizes(gaps, series, on.phi)
        posterior = self._spells.given(on.whole.lags, InnovationSizes(*sizes))
        return SpellFactors.of(posterior, empty, *on.persistences)

    @cached_property
    def _whole(self) -> TimeCorrelation:
        return replace(self._on.whole, factors=self._factors.innovation)

    @cached_property
    def _field_variance(self) -> Floats:
        """(W, 1): that of the rest, as a factor on the spatial covariance."""
        return self._on.variance * self._factors.field[self._positions, None]

    @cached_property
    def _shared(self) -> SharedNoise:
        return SharedNoise.of(self._on.spatial, self._used, self._missing, self._timing)

    def _series(self, values: Floats) -> Floats:
        """(C, N, n) fields as series, with 0 in the gaps."""
        series = self._on.series.of(np.broadcast_to(values, (len(values), *self._missing.shape)), 0)
        return np.ascontiguousarray(np.where(self._gap_mask[:, None], 0.0, series))

    def predict(self, values: Floats, query: Query, error: float = MEAN_ERROR) -> Floats:
        filled = self._on.bridges(self._gaps.complete(self._series(values), error))
        shared = self._shared
        if not isinstance(query, Sums) and query is not POINTS:
            return self._on.krige(filled, query)
        means = self._on.krige(filled)
        own = np.where(shared.gaps, shared.value(means, filled), means[..., shared.targets])
        means[..., shared.targets] = own
        return query.of(means)

    def moments(self, query: Query) -> Gaussian:
        means, shared = self.predict(self._values, query), self._shared
        latent, noise = self._variances(query)
        if isinstance(query, Sums) and shared.gaps.any():  # these sums have no closed form
            count = ERROR_DRAWS * (1 if isinstance(self._gaps, IterativeGaps) else 10)
            latent, noise = self._drawn_variance(query, count), query.of_noise(self._noise())
        if (posterior := self._factors.posterior) is None:
            return Gaussian(means, latent, noise)
        return Gaussian(means, latent, noise, degrees=posterior.degrees[self._positions, None])

    @cached_property
    def _own_leverage(self) -> Floats:
        """(W, 1): the variance of the mean's error in each wanted field."""
        return (self._leverage[self._timing.wanted] ** 2).sum(axis=1, keepdims=True)

    @cached_property
    def _inflation(self) -> Floats:
        """(N,), in order of time: the factor by which the mean's error adds to that in a gap.

        An error that changes slowly is missed as the field is. One that changes from field to
        field, as that of a regression on predictors does, is not told by the times around it.
        """
        leverage, whole = self._leverage[self._timing.steps.order].T, self._whole
        rough = (whole.solve(leverage) ** 2).sum(axis=0) / whole.diagonal if leverage.size else 0.0
        return 1 + np.maximum((leverage**2).sum(axis=0) / self._factors.field, rough)

    def _noise(self) -> Floats:
        """(W, m). Of the noise in a gap, only what the other times leave open counts."""
        on, shared = self._on, self._shared
        own = on.spatial.target_noise * np.ones(len(on.spatial.layout.targets))
        noise = (self._field_variance + self._own_leverage) * own
        left_open = (self._inflation / self._whole.diagonal)[self._positions, None]
        in_gaps = left_open * own[shared.targets]
        noise[:, shared.targets] = np.where(shared.gaps, in_gaps, noise[:, shared.targets])
        return noise

    def _variances(self, query: Query) -> tuple[Floats, Floats]:
        """The latent one and the noise's, (W, k) each.

        There are three parts: what kriging misses of a complete field; what the gaps leave unknown
        of that field; and, at a time with no data, what is fresh in it, as the other times cannot
        tell. A target in a gap of a site is that site's own value, and so is carried apart.
        """
        on, shared = self._on, self._shared
        complete = on.variance_given(query, data=True)
        prior = on.variance_given(query, data=False) if on.bridges.fresh.any() else complete
        noise, size = query.of_noise(on.spatial.target_noise), len(prior)
        explained, hidden = prior - complete, (query.of(on.hidden) ** 2).sum(axis=0)
        if query is POINTS:
            left = (1 - shared.share) ** 2 * complete[shared.targets] + shared.left
            explained = np.append(explained, (prior + noise)[shared.targets] - left)
            complete, hidden = np.append(complete, left), np.append(hidden, 0 * left)

        def carry(series: Floats) -> Floats:
            kriged = on.krige(series, query)
            own = [shared.value(kriged, series)] if query is POINTS else []
            return np.concatenate([kriged, *own], axis=-1)

        in_gaps, factor = self._gap_variances(carry), self._field_variance + self._own_leverage
        total = factor * (complete - hidden) + in_gaps
        # The hidden nodes are among the gaps, so these two count much the same error of the mean.
        inflation = self._inflation[self._positions, None]
        total += np.maximum((inflation - 1) * in_gaps, self._own_leverage * hidden)
        if on.bridges.fresh.any():
            total += self._fresh_variances(explained + hidden, carry)
        latent, in_own = np.split(total, [size], axis=1)
        noise = self._noise() if query is POINTS else factor * noise
        if query is POINTS:
            own = latent[:, shared.targets]
            latent[:, shared.targets] = np.where(
                shared.gaps, in_own - noise[:, shared.targets], own
            )
        # Patterns hold some of the noise at a training place, and may leave less than all of it.
        return latent.clip(min=0), (noise + latent.clip(max=0)).clip(min=0)

    def _fresh_variances(self, explained: Floats, carry: Carry) -> Floats:
        """(W, k), for results of which the nodes explain so much under the spatial model."""
        bridges, patterns = self._on.bridges, self._on.patterns
        wanted, known = self._leverage[self._timing.wanted], self._leverage[self._rows]
        unseen = ((wanted - bridges.of_rest(known.T).T) ** 2).sum(axis=1)
        fresh = (bridges.fresh * self._factors.fresh[self._positions] + unseen)[:, None]
        if patterns is None:
            return fresh * explained
        loadings = carry(patterns.loadings)
        of_rest = fresh * (explained - (loadings**2).sum(axis=0)).clip(min=0)
        factors = self._factors.fresh_scores[self._positions]
        return of_rest + bridges.fresh_variances(loadings, factors, wanted, known)

    def _gap_errors(self) -> Iterator[tuple[Floats, Floats]]:
        keys = self._timing.keys[self._rows]
        return gap_errors(self._gaps, self._on.spatial, self._used, keys, self._batch)

    def _gap_variances(self, carry: Carry) -> Floats:
        """(W, k): the variance that the gaps leave in some linear results."""
        if isinstance(self._gaps, DirectGaps):
            return exact_variances(self._gaps, self._on.bridges, carry)
        squares = ((carry(self._on.bridges(x)) ** 2).sum(axis=0) for _, x in self._gap_errors())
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
        factors = self._factors.drawn(len(turns), in_order)
        for start in range(0, len(turns), self._batch):
            draws = slice(start, min(start + self._batch, len(turns)))
            own_factors = None if factors is None else factors[draws]
            sample = self._on.unconditional(len(turns[draws]), in_order, own_factors)
            add_lasting(sample, lasting, draws, order)
            own = shared.noise(sample, self._used)
            if latent:
                own -= (whole.solve(own.mT) / whole.diagonal).mT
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
        count, block = len(self._used), np.ix_(self._rows, self._used)
        diagonal = np.where(gaps.missing, np.nan, diagonal)[:count].T
        errors, sds = np.full((2, *self._missing.shape), np.nan)
        inflation = self._inflation[self._known_positions, None]
        errors[block] = gaps.joint(filled)[:count, 0].T / diagonal
        sds[block] = np.sqrt(inflation / diagonal)
        return errors, sds

    def log_density(self) -> Floats:
        """With spells, each field's factor is integrated out, given the earlier fields. The
        factors that the whole series implies only settle what the earlier gaps leave open."""
        series, density = self._on.series, np.zeros(len(self._missing))
        factors = self._factors.innovation[self._known_positions]
        gaps = DirectGaps(series.joint.having(excess=self._excess, factors=factors), self._gap_mask)
        values = series.of(np.nan_to_num(self._values[0]), 0)
        found = gaps.log_densities(values)
        if self._spells is not None:
            peaks, counts = gaps.log_densities(0 * values), (~self._gap_mask).sum(0, dtype=float)
            sizes = InnovationSizes(2 * (peaks - found).clip(min=0) * factors, counts)
            found = peaks + (counts * np.log(factors) - sizes.squares) / 2
            found += self._spells.log_density_gains(gaps.joint.correlation.lags, sizes)
        density[self._rows] = found
        return density
