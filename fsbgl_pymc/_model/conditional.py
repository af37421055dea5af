"""A model given some fields. Every result is read from here, so all are of one law.

The family takes the given values to the latent scale, and completes any that are censored. For
each posterior draw, the mean is then taken off, the process is conditioned on what is left, and
the mean and its error are put back at the targets. The draws' results are mixed.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special, stats

from .. import _memory
from .._mean.values import Inputs, MeanValues
from .._recent import Recent
from .._types import Floats, Ints
from .families import Forecast
from .joint import Component, JointLaw, Observations
from .predictive import Gaussian, Predictive
from .process import Timing
from .process.contract import Anomalies, Lasting, Law
from .process.independent import BATCH_VALUES
from .process.queries import POINTS, Query
from .process.scaled import ScaledFields

_RUN_VALUES = 2**26


@dataclass(frozen=True, eq=False)
class Conditional:
    law: JointLaw
    latent: Floats
    """(S, N, n): the given values on the latent scale, with S draws of any that are censored."""
    inputs: Inputs
    timing: Timing | None
    keys: Ints
    """A name for each of the N fields, for its stream of random numbers."""
    _site_means: Recent[Floats] = field(default_factory=lambda: Recent(1), init=False)
    _target_means: Recent[Floats] = field(default_factory=lambda: Recent(1), init=False)

    @classmethod
    def of(cls, law: JointLaw, data: Observations) -> "Conditional":
        keys = np.arange(len(data.values)) if data.keys is None else data.keys
        kind = law.family.conditional if law.sites.averaging is None else None
        latent = law.family.to_latent(data.values)
        if (lacking := data.inputs.lacking(len(latent))).any():
            variables = law.sites.geometry.variable_of(law.sites.points)
            latent = np.where(lacking[:, variables], np.nan, latent)
        if kind is not None:
            return kind(law, latent[None], data.inputs, data.timing, keys)
        bounded = cls(law, latent[None], data.inputs, data.timing, keys)
        count = law.family.completions(in_series=data.timing is not None)
        if not (sides := law.family.sides(data.values)).any():
            # As many as if some were censored, so that no result depends on the other fields.
            return replace(bounded, latent=np.broadcast_to(latent, (count, *latent.shape)))
        anomalies, sds = bounded.anomalies(law.middle)[0], bounded.sd_factors
        own = law.middle.law, data.values, anomalies / sds, data.timing
        drawn = sds * law.family.complete(*own, count)
        return replace(bounded, latent=np.where(sides, drawn + (latent - anomalies), latent))

    @property
    def _wanted(self) -> Ints | slice:
        return slice(None) if self.timing is None else self.timing.wanted

    @cached_property
    def components(self) -> tuple[Component, ...]:
        middle = self.law.middle
        costly = self.timing is not None and middle.law.is_costly(np.isnan(self.latent[0]))
        return (middle,) if costly else self.law.components

    def runs(self, copies: int = 1) -> Iterator["Conditional"]:
        """Independent fields in runs, so that so many copies of their results fit in memory."""
        count, held = self.latent.shape[1], self._held(copies)
        if held == 1 or self.law.middle.at_targets.by_field or self.timing is not None:
            yield self
            return
        step = max(1, _RUN_VALUES // (held * len(self.law.known)))
        for rows in np.split(np.arange(count), range(step, count, step)):
            latent, inputs = self.latent[:, rows], self.inputs.take(rows)
            yield replace(self, latent=latent, inputs=inputs, keys=self.keys[rows])

    def _held(self, copies: int) -> int:
        """How many numbers are held at once for each result."""
        return max(copies, len(self.latent))

    @cached_property
    def _spread(self) -> tuple[Floats, Floats]:
        """The (N, variables) factors on the sd, and the (N, p) leverage of fields divided by them.

        Several variables share the middle one of their leverages. Their factors make up the
        difference, so that each has the variance that it would have alone.
        """
        factors, leverages, count = [], [], self.latent.shape[1]
        for k, spread in enumerate(self.law.spreads):
            factors.append(spread.sd_factors(self.inputs.of(k), count))
            leverages.append(spread.leverage(self.inputs.of(k), count) / factors[-1])
        inflations = 1 + np.column_stack([(x**2).sum(axis=1) for x in leverages])
        middle = np.argsort([(x.sampling_root**2).sum() for x in self.law.spreads])[
            len(factors) // 2
        ]
        return np.hstack(factors) * np.sqrt(inflations / inflations[:, [middle]]), leverages[middle]

    @cached_property
    def sd_factors(self) -> Floats:
        """(N, 1 or n): what its season and its predictors multiply each value's sd by."""
        factors, sites = self._spread[0], self.law.sites
        return (
            factors
            if factors.shape[1] == 1
            else factors[:, sites.geometry.variable_of(sites.points)]
        )

    @property
    def _leverage(self) -> Floats:
        return self._spread[1]

    def _condition(self, law: Law, values: Floats) -> Anomalies:
        if (self._spread[0] == 1).all():
            return law.condition(values, self._leverage, self.timing)
        divided = law.condition(values / self.sd_factors, self._leverage, self.timing)
        wanted, seen = self._spread[0][self._wanted], ~np.isnan(values[0])
        return ScaledFields(divided, self.sd_factors, wanted, self.law.target_variables, seen)

    def _site_mean(self, component: Component) -> Floats:
        mean, count = component.at_sites or component.at_targets, self.latent.shape[1]
        if mean.by_field and len(mean.level) != count:
            kept = ~np.isnan(self.latent[0]).all(axis=1)  # the others are only times to predict at
            if self.timing is None or len(mean.level) != kept.sum():
                raise ValueError(
                    f"The model's mean has a row for each of {len(mean.level)} replicates, and "
                    f"`given` has {count}. Use a mean that all replicates share."
                )
            mean = replace(mean, level=mean.level[(np.cumsum(kept) - 1).clip(min=0)])
        if component.at_sites is not None:
            return mean(self.inputs)
        return self.law.sites.observe(mean(self.inputs) * np.ones(len(self.law.known)))

    def anomalies(self, component: Component) -> Floats:
        """(S, N, n): the latent values less their mean."""
        key = component.at_sites or component.at_targets
        mean = self._site_means.get(key, lambda: self._site_mean(component))
        unknown = (~self.law.known_sites | np.isnan(mean)) & ~np.isnan(self.latent[0])
        if count := np.count_nonzero(unknown.any(axis=0)):
            raise ValueError(
                f"The mean, the scale or the errors are missing at {count:,} places where `given` "
                "has data. Fill them in, or mask the data there."
            )
        return self.latent - mean

    def target_mean(self, component: Component) -> Floats:
        """(W or 1, m), and NaN where there is no prediction."""

        def build(mean: MeanValues = component.at_targets) -> Floats:
            if mean.by_field and len(mean.level) != self.latent.shape[1]:
                raise ValueError(
                    f"The model's mean has a row for each of {len(mean.level)} fields, and so none "
                    "for other times. Subtract it from the fields, and add it to the result."
                )
            return np.atleast_2d(np.where(self.law.known, mean(self.inputs, self._wanted), np.nan))

        return self._target_means.get(component.at_targets, build)

    def _given(
        self, component: Component, query: Query, completions: Ints | slice = slice(None)
    ) -> tuple[Anomalies, Floats, Floats]:
        """The process given the values that it takes; those values; and what to add to results."""
        offset, guard = query.of(self.target_mean(component)), self.law.guard
        values = self.anomalies(component)[completions]
        sds = self.sd_factors
        if guard is not None and np.nan_to_num(excess := sds * guard.excess(values / sds)).any():
            guarded = self._condition(guard.law, excess)
            values, offset = values - excess, offset + guarded.predict(excess, query)
        return self._condition(component.law, values), values, offset

    def _regression_errors(self, component: Component, given: Anomalies, query: Query) -> Floats:
        """(p, W or 1, k): what kriging misses of each standard error of the mean's coefficients."""
        if component.at_targets.loadings is None:
            return np.empty((0, 1, query.size(len(self.law.known))))
        errors, own = component.at_targets.errors(self.inputs, self._wanted), component.at_sites
        if own is None:
            at_sites = self.law.sites.observe(errors[:, 0])[:, None]
        else:
            at_sites = errors[:, :1, :0] if own.loadings is None else own.errors(self.inputs)
        return query.of(errors) - given.predict(at_sites, query)

    def _gaussians(self, query: Query) -> Iterator[Gaussian]:
        """Each component's, with a mean for each completion that falls to it."""
        completions, count, _ = self.latent.shape
        components, of_terms = self.components, np.array(0.0)
        components = components if completions == 1 else components[:completions]
        for error in self.law.errors:
            squares = (error.regressors(self.inputs, count)[self._wanted] ** 2).sum(axis=1)
            squares = squares[:1] if (squares == squares[0]).all() else squares
            of_terms = of_terms + squares[:, None] * error.variance(query)
        for position, component in enumerate(components):
            own = slice(position % completions, None, len(components))
            given, _, offset = self._given(component, query, own)
            found, missed = given.moments(query), self._regression_errors(component, given, query)
            del given  # so that one draw's factor is held at a time
            found.mean[:] += offset
            yield replace(found, mean_error=of_terms + (missed**2).sum(axis=0))

    def predictive(self, query: Query = POINTS) -> Predictive:
        """The law of some linear functions of the latent field."""
        if len(self.latent) > 1:
            return Predictive.pooled(self._gaussians(query))
        each = (replace(x, mean=x.mean[0]) for x in self._gaussians(query))
        return Predictive(each, len(self.components))

    def forecast(self) -> Forecast:
        """The law of the field at each target, in its own units."""
        return self.law.family.forecast(self.predictive())

    def against(self, truth: Floats) -> dict[str, Floats]:
        """The scores of each of (W, m) true values."""
        return self.forecast().against(truth)

    def latent_values(self) -> Floats:
        """(N, n): the given values on the latent scale, or their means if they are uncertain."""
        return self.latent.mean(axis=0)

    def means(self, component: Component, query: Query = POINTS) -> Floats:
        """(W, k): one component's latent means, which are quicker to find without variances."""
        given, values, offset = self._given(component, query)
        return (given.predict(values, query) + offset).mean(axis=0)

    def draws(self, count: int, latent: bool, seed: int) -> Floats:
        """(count, W, m), in the field's own units. Draw d takes the components in turn.

        Each of the N fields has a stream of random numbers, and the errors of the mean have one
        more. So a field's draws do not depend on which others are drawn.
        """
        completions, fields, sites = self.latent.shape
        keys, size = self.keys, len(self.law.known)
        wanted = len(keys[self._wanted])
        _memory.require(
            8.0 * (3 * count * wanted + 8 * fields) * size,
            f"Simulating {count:,} draws of {wanted:,} fields at {size:,} places",
            "Ask for fewer draws or fields at a time, or chunk `given` with Dask.",
        )
        rngs, rng = (
            [np.random.default_rng([seed, k]) for k in keys],
            np.random.default_rng([seed, 0, 1]),
        )
        shuffled = self
        if completions > 1:  # fields with equal values have equal completions
            orders = [own.permutation(self.latent[:, row]) for row, own in enumerate(rngs)]
            shuffled = replace(self, latent=np.stack(orders, axis=1))
        regressors = [error.regressors(self.inputs, fields) for error in self.law.errors]
        maps = 1 + self._leverage.shape[1] + sum(x.shape[1] for x in regressors)
        out, step = np.empty((count, wanted, size)), max(1, BATCH_VALUES // (maps * (size + sites)))
        for position, component in enumerate(self.components[:count]):
            own = np.arange(position, count, len(self.components))
            needed, turns = np.unique(own % completions, return_inverse=True)
            given, values, offset = shuffled._given(component, POINTS, needed)
            means = given.predict(values, POINTS) + offset
            missed = self._regression_errors(component, given, POINTS)
            for batch in (slice(start, start + step) for start in range(0, len(own), step)):
                drawn, number = means[turns[batch]], len(own[batch])
                lasting = Lasting.of_sampling(self._leverage, given.simulate, number, rng)
                for error, each in zip(self.law.errors, regressors, strict=True):
                    seen, rest = error.draw(number, each.shape[1], rng)
                    lasting.append(Lasting(each / self._spread[0][:, [error.variable]], seen))
                    drawn += each[self._wanted] @ rest
                if len(missed):
                    drawn += np.tensordot(rng.standard_normal((number, len(missed))), missed, 1)
                out[own[batch]] = drawn + given.errors(turns[batch], latent, rngs, lasting)
        return self.law.family.to_field(out)

    def _in_place(self, component: Component) -> Anomalies:
        anomalies = replace(self, latent=self.latent[-1:]).anomalies(component)
        return self._condition(component.law, anomalies)

    def leave_one_out(self, training: bool = False) -> tuple[Floats, Floats]:
        """The middle component's errors and their sds, (N, n) each.

        About an estimated mean, a new field has 1 + h times the variance, where h is its leverage.
        One of the `training` fields has 1 - h times.
        """
        errors, sds = self._in_place(self.law.middle).leave_one_out()
        leverage = (self._leverage**2).sum(axis=1, keepdims=True) * training
        return errors, sds * np.sqrt((1 - leverage.clip(max=0.9)) / (1 + leverage))

    def given_the_rest(
        self, draw: int, values: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Under one component: each training value's log density given the others, and a new one.

        A censored value has the probability of lying beyond its bound, given one completion.
        """
        family, component = self.law.family, self.law.components[draw]
        completed, latent = self.latent[[draw % len(self.latent)]], family.to_latent(values)
        one = replace(self, law=replace(self.law, components=(component,)), latent=completed)
        (errors, sds), shape = one.leave_one_out(training=True), stats.norm()
        if component.law.degrees < np.inf:  # fields differ in variance
            others = (~np.isnan(latent)).sum(axis=1, keepdims=True) - 1
            degrees = component.law.degrees + np.maximum(others, 0)
            shape = stats.t(degrees, scale=np.sqrt(1 - 2 / degrees))
        mean = completed[0] - errors
        z = (latent - mean) / sds
        terms = shape.logpdf(z) - np.log(sds) + family.log_slopes(values)
        if (sides := family.sides(values)).any():
            terms = np.where(sides, shape.logcdf(-sides * z), terms)
        return terms, family.to_field(mean + sds * shape.rvs(z.shape, random_state=rng))

    def log_density(self) -> Floats:
        """That of each latent field given the earlier ones, under the mixture of the draws."""
        each = [self._in_place(component).log_density() for component in self.law.components]
        return special.logsumexp(each, axis=0) - np.log(len(each))
