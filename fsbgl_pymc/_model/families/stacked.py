"""A family for each of several variables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._types import Floats, Ints
from ..predictive import Predictive
from ..process.contract import Law, Timing
from .censored import draw_censored
from .contract import DataModel, Forecast


@dataclass(frozen=True, eq=False)
class StackedFamily:
    parts: tuple[DataModel, ...]
    sites: Sequence[Ints] = ()
    targets: Sequence[Ints] = ()
    """The rows of each variable, which lie in runs and in order."""
    conditional = None

    def at(self, sites: Sequence[Ints], targets: Sequence[Ints]) -> "StackedFamily":
        return replace(self, sites=sites, targets=targets)

    @property
    def linear(self) -> Sequence[bool]:
        return [linear for part in self.parts for linear in part.linear]

    def _each(self, method: str, values: Floats, rows: Sequence[Ints]) -> np.ndarray:
        each = zip(self.parts, rows, strict=True)
        return np.concatenate([getattr(x, method)(values[..., own]) for x, own in each], axis=-1)

    def to_latent(self, values: Floats) -> Floats:
        return self._each("to_latent", values, self.sites)

    def to_field(self, latent: Floats) -> Floats:
        return self._each("to_field", latent, self.targets)

    def log_slopes(self, values: Floats) -> Floats:
        return self._each("log_slopes", values, self.sites)

    def sides(self, values: Floats) -> Ints:
        return self._each("sides", values, self.sites)

    def completions(self, in_series: bool) -> int:
        return max(part.completions(in_series) for part in self.parts)

    def complete(
        self, law: Law, values: Floats, anomalies: Floats, timing: Timing | None, count: int
    ) -> Floats:
        return draw_censored(law, values, anomalies, self.sides(values), timing, count)

    def forecast(self, latent: Predictive) -> "StackedForecast":
        each = zip(self.parts, self.targets, strict=True)
        return StackedForecast([x.forecast(latent.at(rows)) for x, rows in each], self.targets)


@dataclass(frozen=True, eq=False)
class StackedForecast:
    parts: list[Forecast]
    targets: Sequence[Ints]

    def _joined(self, read: Callable[[Forecast, Ints], dict[str, Floats]]) -> dict[str, Floats]:
        each = list(map(read, self.parts, self.targets))
        return {name: np.hstack([x[name] for x in each]) for name in each[0]}

    def moments(self) -> dict[str, Floats]:
        return self._joined(lambda part, _: part.moments())

    def against(self, truth: Floats) -> dict[str, Floats]:
        return self._joined(lambda part, rows: part.against(truth[:, rows]))

    def quantile(self, level: float) -> Floats:
        return np.hstack([part.quantile(level) for part in self.parts])

    def exceedance(self, threshold: float) -> Floats:
        return np.hstack([part.exceedance(threshold) for part in self.parts])
