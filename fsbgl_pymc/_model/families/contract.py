"""What the model asks of a family, and the family that has nothing to do."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ..._types import Floats, Ints
from ..predictive import Predictive
from ..process.contract import Law, Timing


class Forecast(Protocol):
    """The law of the field at each of (W, m) targets, in its own units."""

    def moments(self) -> dict[str, Floats]:
        """The "mean", the "sd" and the "latent_sd"."""

    def quantile(self, level: float) -> Floats: ...

    def exceedance(self, threshold: float) -> Floats: ...

    def against(self, truth: Floats) -> dict[str, Floats]:
        """The "crps", the "squared_error" and the "pit" of each true value."""


class DataModel(Protocol):
    @property
    def linear(self) -> Sequence[bool]:
        """For each variable, whether a sum of the data is that sum of the latent field."""

    def at(self, sites: Sequence[Ints], targets: Sequence[Ints]) -> "DataModel":
        """For values at these rows of the sites and of the targets, variable by variable."""

    def to_latent(self, values: Floats) -> Floats:
        """A censored value becomes its bound."""

    def to_field(self, latent: Floats) -> Floats: ...

    def log_slopes(self, values: Floats) -> Floats:
        """The log of the latent field's slope in each value; 0 if it is missing or censored."""

    def completions(self, in_series: bool) -> int:
        """S: how many draws of the censored values a result mixes over."""

    def complete(
        self, law: Law, values: Floats, anomalies: Floats, timing: Timing | None, count: int
    ) -> Floats:
        """(S, N, n) anomalies, with draws in place of those whose `values` are censored."""

    def sides(self, values: Floats) -> Ints:
        """-1 for a value that is censored below, 1 for one censored above, and else 0."""

    def forecast(self, latent: Predictive) -> Forecast: ...

    @property
    def conditional(self) -> type | None:
        """Its own kind of `Conditional`, if its values do not tell the latent field's."""


def log_jacobian(family: DataModel, values: Floats) -> Floats:
    """For each of (N, n) fields: its log density, less that of its latent field."""
    if censored := np.count_nonzero(family.sides(values)):
        raise ValueError(
            f"{censored:,} of these values are censored. At a bound a field has a probability, "
            "which cannot be compared with another fit's density. Compare by CRPS: fit.score, "
            "or fs.compare(fits, truth, given)."
        )
    return family.log_slopes(values).sum(axis=1)


class GaussianFamily:
    linear: Sequence[bool] = (True,)
    conditional: type | None = None

    def at(self, sites: Sequence[Ints], targets: Sequence[Ints]) -> "GaussianFamily":
        return self

    def to_latent(self, values: Floats) -> Floats:
        return values

    def to_field(self, latent: Floats) -> Floats:
        return latent

    def log_slopes(self, values: Floats) -> Floats:
        return np.zeros(values.shape)

    def completions(self, in_series: bool) -> int:
        return 1

    def complete(
        self, law: Law, values: Floats, anomalies: Floats, timing: Timing | None, count: int
    ) -> Floats:
        return anomalies[None]

    def sides(self, values: Floats) -> Ints:
        return np.zeros(values.shape, np.int8)

    def forecast(self, latent: Predictive) -> Forecast:
        return latent
