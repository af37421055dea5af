"""What the model asks of a process.

    Process --at(layout)--> Law --condition(values)--> Anomalies

A process reads maps, which may be a user's PyMC expressions. A law holds only arrays, so it can be
sent to a Dask worker. There are N given fields at n sites, and W wanted ones at m targets.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..._algebra.series import SeriesPrecision
from ..._data.times import Steps
from ..._types import Bools, Floats, Ints
from ..predictive import Gaussian
from .kriging import Sample, Simulator, SpatialLaw
from .queries import Query


@dataclass(frozen=True, eq=False)
class Timing:
    """When the N given fields lie, and which of them are wanted."""

    steps: Steps
    wanted: Ints
    keys: Ints
    """A seed for each of the N, which Dask's chunks do not change."""


@dataclass(frozen=True, eq=False)
class Series:
    """The fields that have data, laid end to end, at the sites that have data."""

    joint: SeriesPrecision
    rows: Ints
    used: Ints

    def of(self, fields: np.ndarray, hidden: float) -> np.ndarray:
        """From (..., N, n) to (nodes, ..., times), with this value at the hidden nodes."""
        own = np.moveaxis(fields[..., self.rows, :][..., self.used], -1, 0)
        more = np.full((self.joint.size - len(own), *own.shape[1:]), hidden, own.dtype)
        return np.concatenate([own, more])


@dataclass(frozen=True, eq=False)
class Lasting:
    """Errors in p maps of the mean. A draw has one of each, and holds it through all its fields."""

    regressors: Floats
    """(N, p): how much of each map is in each field."""
    maps: Sample
    """Each part is (draws, p, places)."""

    @classmethod
    def of_sampling(
        cls, leverage: Floats, simulate: Simulator, count: int, rng: np.random.Generator
    ) -> list["Lasting"]:
        """The sampling error of a mean estimated at each place, which has the field's own law."""
        return [cls(leverage, simulate(count, [rng] * leverage.shape[1]))] if leverage.size else []


def add_lasting(sample: Sample, errors: list[Lasting], draws: slice, rows: Ints) -> None:
    for error in errors:
        for part, maps in zip(sample, error.maps, strict=True):
            part += error.regressors[rows] @ maps[draws]


class Anomalies(Protocol):
    """A process given (S, N, n) values: S completions of the same fields, with the same gaps."""

    @property
    def simulate(self) -> Simulator:
        """Unconditional draws of one field."""

    def predict(self, values: Floats, query: Query) -> Floats:
        """The (C, W, k) conditional means, had the data been these (C, N, n) values.

        One field may stand for all the N, and one row of the result for all the W.
        """

    def moments(self, query: Query) -> Gaussian:
        """With a mean for each completion, (S, W, k)."""

    def errors(
        self, turns: Ints, latent: bool, rngs: list[np.random.Generator], lasting: list[Lasting]
    ) -> Floats:
        """(draws, W, m) errors of prediction. Draw d goes with the completion `turns[d]`."""

    def leave_one_out(self) -> tuple[Floats, Floats]:
        """Each value less its prediction from all the others, and its sd: (N, n) each."""

    def log_density(self) -> Floats:
        """That of each field given the earlier ones, (N,)."""


class Law(Protocol):
    @property
    def spatial(self) -> SpatialLaw:
        """That of one field."""

    @property
    def degrees(self) -> float:
        """Those of freedom of a field, which is a Student t; infinite for a Gaussian."""

    @property
    def phi(self) -> float:
        """The share of its slowest part that a field hands on to the next."""

    def condition(self, values: Floats, leverage: Floats, timing: Timing | None) -> Anomalies:
        """The mean was estimated, and errs by `leverage`, (N, p), times p further fields."""

    def in_series(self, missing: Bools, timing: Timing | None) -> "Series | None":
        """The joint law of fields with these (N, n) gaps; None if they are independent."""

    def is_costly(self, missing: Bools) -> bool:
        """Whether these (N, n) gaps are so many that only one posterior draw can be afforded."""
