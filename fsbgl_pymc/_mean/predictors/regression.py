"""A fitted regression of each training place on the predictors near it."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._types import Bools, Floats, Ints
from ..values import Inputs
from .climate import Climate
from .detail import Detail
from .readings import Readings
from .terms import NEIGHBOURS, NONLINEAR, SEASONAL, Regressors, Terms
from .variables import Variable

_ERROR_MAPS = 6
"""The errors of all the slopes are folded into so many, since a draw simulates a map for each."""
_WORDS = {
    NEIGHBOURS: "neighbouring times",
    SEASONAL: "slopes that follow the season",
    NONLINEAR: "a non-linear part",
}


@dataclass(frozen=True, eq=False)
class Slopes:
    """The regression for fields that lack what some of the terms need, or that lack nothing."""

    without: tuple[str, ...]
    values: Floats
    """(k, p)."""
    levels: Floats
    variance: float
    """That of its held-out errors, over that of the residuals that the spatial model was given."""


@dataclass(frozen=True, eq=False)
class SlopeErrors:
    """How far the slopes are in doubt, at K of the places, which stand for them all.

    A field whose regressors have the leverage h errs by h times the residuals' variance. That error
    lasts: fields with similar predictors, as those of one scenario, share it.
    """

    columns: Ints
    centres: Floats
    roots: Floats
    """(K, p, p): see `Ridge.error_root`."""
    held_out: float
    """The average h of the held-out residuals, whose variance thus includes that much."""

    def leverage(self, regressors: Regressors, usable: Bools) -> Floats:
        """(N, maps), with rows of squared length h. `usable` is (N, p)."""
        each = zip(self.columns, self.centres, self.roots, strict=True)
        scores = [np.nan_to_num(regressors(own) - x) * usable @ root.T for own, x, root in each]
        squares = np.mean([(x**2).sum(axis=1) for x in scores], axis=0)
        total = np.sum(scores, axis=0)
        folded = np.column_stack([total[:, k::_ERROR_MAPS].sum(axis=1) for k in range(_ERROR_MAPS)])
        return folded * np.sqrt(squares / ((folded**2).sum(axis=1) + 1e-300))[:, None]


@dataclass(frozen=True, eq=False)
class PredictorRegression:
    """It averages to 0 in training: the intercept is the mean of the spatial model."""

    names: tuple[Hashable, ...]
    """Those of the user's arrays; None for one without."""
    terms: Terms
    known: Bools
    """(n,): the k training places that have data enough for a regression of their own."""
    columns: Ints
    """(k, cells): those of each, counted through all the variables."""
    slopes: tuple[Slopes, ...]
    penalty: float
    """That of the linear term."""
    explained: float
    """The share of the fields' variance about their means, on held-out blocks of replicates."""
    pooling: sparse.csr_array | None = None
    """(k, k): from the places' own fitted values to those that are used."""
    errors: SlopeErrors | None = None
    detail: Detail | None = None
    climates: tuple[Climate, ...] = ()
    """That of each variable. Fits that were saved in formats 2 and 3 have none."""

    @property
    def variables(self) -> tuple[Variable, ...]:
        return self.terms.variables

    @cached_property
    def groups(self) -> list[Ints]:
        """The places that have the same cells."""
        label = np.unique(self.columns, axis=0, return_inverse=True)[1].ravel()
        return np.split(np.argsort(label, kind="stable"), np.cumsum(np.bincount(label))[:-1])

    def __call__(self, readings: Readings, dates: Floats | None = None) -> Inputs:
        """The regression is NaN where `known` is not, and in a field that lacks a variable."""
        regressors, count = self.terms(readings, dates), len(readings.when)
        which = np.zeros(count, int)
        for k, slopes in enumerate(self.slopes):
            fits = [has != (name in slopes.without) for name, has in regressors.available.items()]
            which[np.all([np.ones(count, bool), *fits], axis=0)] = k
        cases = [(self.slopes[k], np.flatnonzero(which == k)) for k in np.unique(which)]
        own = np.empty((len(self.columns), count))
        for members in self.groups:
            x = regressors(self.columns[members[0]])
            for slopes, rows in cases:
                found = slopes.values[members] @ (x if len(cases) == 1 else x[rows]).T
                own[members[:, None], rows] = found + slopes.levels[members, None]
        fitted = np.full((count, len(self.known)), np.nan)
        fitted[:, self.known] = (own if self.pooling is None else self.pooling @ own).T
        detail = None if self.detail is None else self.detail.anomalies(readings.fine, dates)
        if self.errors is None:
            return Inputs(dates, fitted, detail)
        sizes = self.terms.sizes(self.columns.shape[1])
        usable = [regressors.available.get(name, np.ones(count, bool)) for name in sizes]
        leverage = self.errors.leverage(regressors, np.repeat(usable, [*sizes.values()], axis=0).T)
        variance = np.array([x.variance for x in self.slopes])[which] / (1 + self.errors.held_out)
        return Inputs(dates, fitted, detail, variance, leverage)

    def describe(self) -> str:
        levels = np.bincount([variable.source for variable in self.variables])
        powers = {
            v.source: f" (to the power {v.power:.2g})" for v in self.variables if v.power != 1
        }
        names = [
            ("unnamed" if name is None else str(name))
            + f" ({count} levels)" * (count > 1)
            + powers.get(k, "")
            for k, (name, count) in enumerate(zip(self.names, levels.tolist(), strict=True))
        ]
        further = [_WORDS[name] for name in self.terms.sizes(1) if name in _WORDS]
        return (
            f"{', '.join(names)}; ridge regression on {self.columns.shape[1]} values near each "
            f"place, penalty {self.penalty:.3g}"
            + ", pooled with its neighbours'" * (self.pooling is not None)
            + f"; with {', '.join(further)}" * bool(further)
            + "; their detail between the places is read at each target" * bool(self.detail)
            + f"; {self.explained:.0%} of the variance explained on held-out replicates"
        )
