"""A mean at some places, as a function of what is known of each field."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from .._types import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Inputs:
    """What the law of N fields depends on, besides their places."""

    dates: Floats | None = None
    """(N, p): a cycle's functions of the date."""
    regression: Floats | None = None
    """(N, n): the regression on predictors at the training places. NaN if they are missing."""
    detail: Floats | None = None
    """(N, cells): the anomalies of the predictors that are read at the targets themselves."""
    variance: Floats | None = None
    """(N,): the factor that the regression puts on the variance of what it leaves."""
    leverage: Floats | None = None
    """(N, r): how much each field has of r independent errors in the regression's slopes."""
    sizes: Floats | None = None
    target_sizes: Floats | None = None
    """(N, sites) and (N, targets): a family's exposure, or its number of trials."""

    parts: tuple["Inputs", ...] = ()
    """With several variables, those of each, and nothing else."""

    def of(self, variable: int) -> "Inputs":
        return self.parts[variable] if self.parts else self

    def take(self, rows: Ints | slice) -> "Inputs":
        arrays = {k: x[rows] for k, x in vars(self).items() if isinstance(x, np.ndarray)}
        return Inputs(**arrays, parts=tuple(part.take(rows) for part in self.parts))

    def with_sizes_of(self, other: "Inputs") -> "Inputs":
        return replace(self, sizes=other.sizes, target_sizes=other.target_sizes)

    def lacking(self, count: int) -> Bools:
        """(N, variables): the fields that have no predictors, and so no mean."""
        each = (part.regression for part in self.parts or (self,))
        return np.column_stack(
            [np.zeros(count, bool) if x is None else np.isnan(x).all(axis=1) for x in each]
        )


Varying = Callable[[Inputs], Floats]
"""From the inputs of N fields to (N, places) values. It pickles."""


@dataclass(frozen=True, eq=False)
class MeanValues:
    """One term at n places, or a sum of terms."""

    level: Floats = field(default_factory=lambda: np.array(0.0))
    """What needs no inputs. A user's PyMC model may give it a row for each field."""
    loadings: Floats | None = None
    """(p, n): what one standard error in each direction of a regression adds."""
    varying: tuple[Varying, ...] = ()
    dated_loadings: Floats | None = None
    """(p, q, n): what the first p directions also add, for each of q functions of the date."""

    def __add__(self, other: "MeanValues") -> "MeanValues":
        loadings = [x for x in (self.loadings, other.loadings) if x is not None]
        assert other.dated_loadings is None or self.loadings is None, "that term comes first"
        return MeanValues(
            self.level + other.level,
            np.vstack(loadings) if loadings else None,
            self.varying + other.varying,
            other.dated_loadings if self.dated_loadings is None else self.dated_loadings,
        )

    def errors(self, inputs: Inputs, rows: Ints | slice = slice(None)) -> Floats:
        """(p, fields or 1, n): the `loadings` in some of the fields, with 0 where there is none."""
        assert self.loadings is not None
        errors = self.loadings[:, None]
        if self.dated_loadings is not None and inputs.dates is not None:
            errors = np.repeat(errors, len(inputs.dates[rows]), axis=1)
            errors[: len(self.dated_loadings)] += inputs.dates[rows] @ self.dated_loadings
        return np.nan_to_num(errors)

    @property
    def by_field(self) -> bool:
        return self.level.ndim == 2 and len(self.level) > 1

    def __call__(self, inputs: Inputs, rows: Ints | slice = slice(None)) -> Floats:
        """That of some of the fields. It broadcasts to (fields, n)."""
        level = self.level[rows] if self.by_field else self.level
        return sum((term(inputs.take(rows)) for term in self.varying), level)
