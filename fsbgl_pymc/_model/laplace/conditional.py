"""A model given fields whose family is not Gaussian, or whose places differ in every field."""

import hashlib
from dataclasses import dataclass, field, replace

import numpy as np

from ..._algebra.laplace import RESPONSES, Approximation, Response
from ..._data.times import Steps
from ..._types import Bools, Floats, Ints
from ..conditional import Conditional
from ..families import Forecast, GaussianFamily
from ..joint import Component
from ..predictive import Predictive
from ..process.autoregressive import SeriesLaw
from ..process.contract import Anomalies
from ..process.queries import POINTS, Query
from .fields import LatentFields
from .forecast import ResponseForecast, log_density
from .layout import LatentLayout
from .observed import Observed

_HELD = 128
"""About so many numbers are held for each result: its weights, and the errors of its mean."""


@dataclass(frozen=True, eq=False)
class LaplaceConditional(Conditional):
    """`latent` has the values as they are. With `variances`, factors are laid out to give those."""

    asked: Bools | None = None
    """(W, m): results are only needed here."""
    variances: bool = False
    _last: list[Approximation] = field(default_factory=list, init=False)

    @property
    def components(self) -> tuple[Component, ...]:  # type: ignore[override]
        return self.law.components

    @property
    def _spread(self) -> tuple[Floats, Floats]:  # type: ignore[override]
        """A field's sd is the same in all seasons, and under any predictors."""
        return np.ones((self.latent.shape[1], 1)), np.empty((self.latent.shape[1], 0))

    def _held(self, copies: int) -> int:
        return copies + _HELD

    def _family(self, component: Component) -> "LaplaceFamily":
        assert isinstance(component.family, LaplaceFamily)
        return component.family

    def _seen(self) -> Bools:
        """A value that had no exposure, or no trial, tells nothing."""
        values, sizes = self.latent[0], self._sizes(self.inputs.sizes)
        for wrong, fault, remedy in Observed(self._family(self.law.middle).name).faults(
            values, sizes
        ):
            raise ValueError(f"In `given`, {wrong.sum():,} of the values {fault}. {remedy}")
        return ~np.isnan(values) & (sizes > 0)

    @staticmethod
    def _sizes(sizes: Floats | None) -> Floats:
        return np.array(1.0) if sizes is None else sizes

    def _latent_layout(self, component: Component, seen: Bools) -> LatentLayout:
        layout, wanted = component.law.spatial.layout, np.arange(len(seen))[self._wanted]
        in_time = self.timing is not None and isinstance(component.law, SeriesLaw)
        steps = self.timing.steps if self.timing and in_time else Steps.independent(len(seen))
        key = hashlib.sha256(bytes([self.variances]))
        for part in (seen, steps.order, steps.lags, wanted, self.asked):
            key.update(b"" if part is None else np.ascontiguousarray(part).data)
        own = layout, seen, steps, wanted, self.asked, self.variances
        return layout.latent_layouts.get(key.digest(), lambda: LatentLayout(*own))

    def _in_place(self, component: Component) -> Anomalies:
        anomalies, seen = self.anomalies(component), self._seen()
        if not seen.any():
            return self._condition(component.law, np.full(anomalies.shape, np.nan))
        on, mean = self._latent_layout(component, seen), self._site_mean(component)
        own = self._sizes(self.inputs.sizes), component.law.spatial.site_noise, mean
        response = self._family(component).response(*own)
        near = self._last.pop() if self._last else None
        found = LatentFields(on, component.law, response, self.latent[0], mean, near)
        self._last.append(found.approximation)
        return found

    def _given(
        self, component: Component, query: Query, completions: Ints | slice = slice(None)
    ) -> tuple[Anomalies, Floats, Floats]:
        given, values = self._in_place(component), np.full(self.latent.shape, np.nan)
        if isinstance(given, LatentFields):
            values = given.spread(given.approximation.pseudo_data)[None]
        return given, values, query.of(self.target_mean(component))

    def _at_targets(self, component: Component, noise: Floats) -> Response:
        sizes = self._sizes(self.inputs.take(self._wanted).target_sizes)
        if sizes.ndim and (lacking := np.isnan(sizes).all(axis=1)).any():
            raise ValueError(
                f"{lacking.sum():,} of the {len(sizes):,} fields that are to be predicted have no "
                "exposure or trials. Give the places that coordinate for the replicates of "
                "`given`, or with one value for each place."
            )
        return self._family(component).response(sizes, noise, self.target_mean(component))

    def predictive(self, query: Query = POINTS) -> Predictive:
        own = self if self.variances or query is not POINTS else replace(self, variances=True)
        return Conditional.predictive(own, query)

    def forecast(self) -> Forecast:
        """The draws' latent fields are pooled into one Gaussian, and take their median shape."""
        latent, family = self.predictive(), self._family(self.law.middle)
        if family.name == "gaussian":
            return latent
        found, each = latent.moments(), [self._family(x) for x in self.components]
        variance, smooth = found["sd"] ** 2, found["latent_sd"] ** 2
        shape, power = np.median([(x.shape, x.power) for x in each], axis=0)
        middle = replace(
            self.law.middle, family=LaplaceFamily(family.name, shape, power, family.centre)
        )
        response = self._at_targets(middle, variance - smooth)
        return ResponseForecast(
            response, found["mean"], smooth if response.additive else variance, smooth
        )

    def against(self, truth: Floats) -> dict[str, Floats]:
        return replace(self, asked=~np.isnan(truth)).forecast().against(truth)

    def draws(self, count: int, latent: bool, seed: int) -> Floats:
        """If they are `latent`, these are of the expected value, and otherwise of new data."""
        additive = RESPONSES[self._family(self.law.middle).name].additive
        found, components = super().draws(count, latent or additive, seed), self.components[:count]
        rngs = [np.random.default_rng([seed, key, 2]) for key in self.keys[self._wanted]]
        for position, component in enumerate(components):
            response = self._at_targets(component, component.law.spatial.target_noise)
            for row, rng in enumerate(rngs):
                eta = found[position :: len(components), row]
                own = response.mapped(found.shape[1:], row)
                known = ~np.isnan(eta + own.size)
                own = own.mapped(eta.shape, known)
                eta[known] = own.mean(eta[known]) if latent else own.draw(eta[known], rng)
                eta[~known] = np.nan
        return found

    def latent_values(self) -> Floats:
        if RESPONSES[self._family(self.law.middle).name].additive:
            return self.latent[0]
        each, found = map(self._in_place, self.components), np.zeros(self.latent.shape[1:])
        for given in each:
            found += (
                given.spread(given.approximation.centre_eta)
                if isinstance(given, LatentFields)
                else np.nan
            )
        return found / len(self.components)

    def given_the_rest(
        self, draw: int, values: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """From the cavity distributions, as in Vehtari and others (2016)."""
        given = self._in_place(self.law.components[draw])
        assert isinstance(given, LatentFields)
        found, (mean, variance) = given.approximation, given.approximation.cavities()
        response, y = found.data.response, found.data.values
        terms = given.spread(log_density(response, y, mean, variance, found.eta, found.variances))
        new = given.spread(response.draw(rng.normal(mean, np.sqrt(variance)), rng))
        certain = ~np.isnan(values) & np.isnan(terms)
        return np.where(certain, 0.0, terms), np.where(certain, 0.0, new)


class LaplaceFamily(GaussianFamily):
    """A `DataModel`, under one posterior draw of its shape or its degrees of freedom."""

    linear, conditional = (False,), LaplaceConditional

    def __init__(
        self, name: str, shape: float = 1.0, power: float = 0.0, centre: float = 0.0
    ) -> None:
        """The shape goes as this `power` of the usual mean, whose log is `centre` on average."""
        self.name, self.shape, self.power, self.centre = name, shape, power, centre

    def response(self, sizes: Floats, noise: Floats, mean: Floats) -> Response:
        """`mean` is that of the latent field."""
        shape = np.array(self.shape)
        if self.power:
            shape = shape * np.exp(self.power * (log_usual_mean(mean, sizes) - self.centre))
        return RESPONSES[self.name](sizes, shape, noise)


def log_usual_mean(mean: Floats, sizes: Floats) -> Floats:
    """That of a value whose latent field is at its `mean`."""
    return mean + np.log(np.where(sizes > 0, sizes, 1.0))
