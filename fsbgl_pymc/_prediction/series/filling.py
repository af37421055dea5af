"""The gaps of some given series under one posterior draw, and their way to the targets."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._algebra.series import Chain, DirectGaps, Gaps, IterativeGaps, SpatialPrecision, are_few
from ..._maps.surface import match
from ..._types import Bools, Floats, Ints
from ..component import Component
from ..kriging import Conditioner
from ..system import KrigingSystem
from ..timing import Timing
from .bridges import Bridges

MEAN_ERROR, DRAW_ERROR = 0.01, 0.05
"""In sds: how closely many gaps are solved for."""
_BATCH_VALUES = 2**23


def fillings(
    system: KrigingSystem, missing: Bools, timing: Timing
) -> tuple[int, Iterator["Filling"]]:
    """Their number, and one for each posterior draw; with many gaps, for the middle one alone."""
    unseen, kept = missing.all(axis=0), ~missing.all(axis=1)
    if not (few := not kept.any() or are_few(missing[kept][:, ~unseen].T)):
        system = replace(system, components=(system.middle,))
    conditioners = system.conditioners(unseen[None])
    return len(system.components), (
        Filling(system, component, next(conditioners), missing, timing, few)
        for component in system.components
    )


def _has_rows(mean: Floats) -> bool:
    return mean.ndim == 2 and len(mean) > 1


def _without_row_means(component: Component, missing: Bools) -> tuple[Component, Component]:
    """A mean that differs by field is kept apart: the component less it, and with it by row.

    At the sites it is needed only for the fields that have data.
    """
    given, target, kept = component.given, component.target, ~missing.all(axis=1)
    if not (_has_rows(given.mean) or _has_rows(target.mean)):
        return component, component
    if _has_rows(target.mean) and len(target.mean) != len(missing):
        raise ValueError(
            f"The model's mean has a row for each of {len(target.mean)} fields, and so none for "
            "other times. Subtract it from the fields, and add it to the result."
        )
    if _has_rows(given.mean) and len(given.mean) == kept.sum():
        given = replace(given, mean=given.mean[(np.cumsum(kept) - 1).clip(min=0)])
    zero = np.array(0.0)
    centred = replace(component, given=replace(given, mean=zero), target=replace(target, mean=zero))
    return centred, replace(component, given=given)


class Filling:
    """Arrays of series are (places, copies, times), over the fields that have data, in order."""

    def __init__(
        self,
        system: KrigingSystem,
        component: Component,
        conditioner: Conditioner,
        missing: Bools,
        timing: Timing,
        few: bool,
    ) -> None:
        self.system, self.conditioner = system, conditioner
        self.component, self._by_row = _without_row_means(component, missing)
        self.missing, self.timing, self._few = missing, timing, few
        self.used, kept = conditioner.system.used, ~missing.all(axis=1)
        kept[0] |= not kept.any()
        steps = timing.steps.only(kept)
        self.rows, self._chain = steps.order, Chain(steps.lags, component.phi)
        self.bridges = Bridges.of(timing.steps, kept, timing.wanted, component.phi)
        self.whole = Chain(timing.steps.lags, component.phi)
        """That of all the fields."""
        self.positions = np.argsort(timing.steps.order)[timing.wanted]
        """Those of the wanted fields in it."""

    @cached_property
    def gaps(self) -> Gaps:
        conditioner = self.conditioner
        precision = SpatialPrecision(conditioner.system, conditioner.terms, conditioner.complete)
        missing = np.ascontiguousarray(self.missing[np.ix_(self.rows, self.used)].T)
        return (DirectGaps if self._few else IterativeGaps)(precision, self._chain, missing)

    @property
    def batch(self) -> int:
        """How many copies to take at once."""
        size = len(self.missing) * (len(self.system.sites) + len(self.system.targets))
        return max(1, _BATCH_VALUES // size)

    @cached_property
    def own(self) -> tuple[Ints, Ints, Bools]:
        """The targets that are given places; their locations; and their (wanted, own) gaps.

        A place's noise persists too, so its gap is filled with the value that is missing.
        """
        sites, seen = self.system.sites, ~self.missing[:, self.used].all(axis=0)
        index = np.full(len(self.system.targets), -1)
        if sites.averaging is None and seen.any():
            index = match(sites.geometry, sites.points[self.used], self.system.targets)
        targets = np.flatnonzero((index >= 0) & seen[index] & self.system.known)
        gaps = self.missing[np.ix_(self.timing.wanted, self.used[index[targets]])]
        return targets, index[targets], gaps

    def filled(self, fields: Floats, error: float) -> Floats:
        """The mean of the wanted fields at the locations, from (copies, N, n) zero-mean ones."""
        series = fields[:, self.rows][..., self.used].transpose(2, 0, 1)
        series = np.ascontiguousarray(np.where(self.gaps.missing[:, None], 0.0, series))
        return self.bridges(self.gaps.complete(series, error))

    def at_sites(self, series: Floats) -> Floats:
        """As rows of fields, with NaN where nothing is ever given."""
        fields = np.full((series[0].size, len(self.system.sites)), np.nan)
        fields[:, self.used] = series.reshape(len(series), -1).T
        return fields

    def krige(self, series: Floats) -> Floats:
        """Zero-mean fields at the targets, (..., m), from (locations, ...) complete ones."""
        kriged = self.system.krige(self.component, self.conditioner, self.at_sites(series), False)
        return kriged.mean.reshape(*series.shape[1:], -1)

    def means(self, values: Floats) -> Floats:
        """(S, wanted, m), from (S, N, n) values that all have the same gaps."""
        system, component, (targets, places, gaps) = self.system, self.component, self.own
        residuals = np.array([system.residuals(self._by_row, one) for one in values])
        filled = self.filled(residuals, MEAN_ERROR)
        fields = self.at_sites(filled) + component.given.mean
        means = system.predict(component, self.conditioner, fields, variance=False).mean
        means = means.reshape(len(values), -1, means.shape[1])
        own = fields[:, self.used[places]].reshape(*means.shape[:2], -1)
        means[..., targets] = np.where(gaps, own, means[..., targets])
        if self._by_row is component:
            return means
        mean = self._by_row.target.mean
        return means + (mean[self.timing.wanted] if _has_rows(mean) else mean)

    def probes(self) -> Floats:
        """A complete field at its mean; and an empty one, if any wanted field is."""
        complete = self.at_sites(np.zeros((len(self.used), 1))) + self.component.given.mean
        return np.vstack([complete, *[np.nan * complete] * bool(self.bridges.fresh.any())])
