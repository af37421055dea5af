"""The mean and the maps of several variables, from those of each.

The process alone links the variables. Each keeps its own mean, and the error of one variable's
mean is independent of another's.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._data import Places
from .._data.stacking import variables_at
from .._maps.sites import Sites
from .._mean.values import Inputs, MeanValues
from .._types import Floats, Ints
from .model import Mean, Spread, TermError
from .process import SiteValues
from .process.kriging import Sample
from .process.queries import POINTS, Query, Sums
from .process.site_values import Maps


def _placed(values: Floats, rows: Ints, size: int) -> Floats:
    """Values for some rows of the last axis, with 0 in all the others."""
    out = np.zeros((*np.shape(values)[:-1], size))
    out[..., rows] = values
    return out


def _joined(parts: list[tuple[int, Ints, MeanValues]], size: int, inputs: Inputs) -> Floats:
    each = [(rows, replace(x, level=np.zeros(len(rows)))(inputs.of(k))) for k, rows, x in parts]
    out = np.zeros((max(len(np.atleast_2d(x)) for _, x in each), size))
    for rows, values in each:
        out[:, rows] = values
    return out


@dataclass(frozen=True, eq=False, kw_only=True)
class StackedMean(Mean):
    parts: tuple[Mean, ...]

    @classmethod
    def of(cls, parts: Sequence[Mean]) -> "StackedMean":
        return cls(inflation=float(np.median([x.inflation for x in parts])), parts=tuple(parts))

    @property
    def spreads(self) -> tuple[Spread, ...]:
        return tuple(spread for part in self.parts for spread in part.spreads)

    def at(self, places: Places, observed: bool) -> MeanValues:
        size = len(places)
        parts = [(k, rows, self.parts[k].at(x, observed)) for k, rows, x in variables_at(places)]
        level = np.sum([_placed(x.level, rows, size) for _, rows, x in parts], axis=0)
        loadings = [
            _placed(x.loadings, rows, size) for _, rows, x in parts if x.loadings is not None
        ]
        varying = (partial(_joined, parts, size),) if any(x.varying for *_, x in parts) else ()
        return MeanValues(level, np.vstack(loadings) if loadings else None, varying)

    def errors(self, sites: Sites, at: Places, joint: bool) -> Iterator[TermError]:
        of_sites = sites.geometry.rows_by_variable(sites.points)
        for k, targets, places in variables_at(at):
            rows, averaging = of_sites[k], sites.averaging
            own = Sites(
                places.geometry,
                sites.points[rows, :-1],
                None if averaging is None else averaging[rows][:, targets],
                np.broadcast_to(sites.empty, len(sites))[rows],
            )
            for error in self.parts[k].errors(own, places, joint):
                yield _VariableError(error, k, (rows, len(sites)), (targets, len(at)))


class _VariableError:
    """A `TermError` of one variable, which has some rows among so many sites and targets."""

    def __init__(
        self, error: TermError, variable: int, sites: tuple[Ints, int], targets: tuple[Ints, int]
    ) -> None:
        self._error, self.variable, self._sites, self._targets = error, variable, sites, targets
        self.informed_sites = _placed(error.informed_sites.T, *sites).T
        self.informed_targets = _placed(error.informed_targets.T, *targets).T
        self.site_variance = _placed(error.site_variance, *sites)

    def regressors(self, inputs: Inputs, count: int) -> Floats:
        return self._error.regressors(inputs.of(self.variable), count)

    def variance(self, query: Query) -> Floats:
        if isinstance(query, Sums):
            return self._error.variance(Sums(query.weights[:, self._targets[0]]))
        return query.of_noise(_placed(self._error.variance(POINTS), *self._targets))

    def draw(self, count: int, maps: int, rng: np.random.Generator) -> tuple[Sample, Floats]:
        (latent, noise, observed), rest = self._error.draw(count, maps, rng)
        seen = Sample(_placed(latent, *self._targets), noise, _placed(observed, *self._sites))
        return seen, _placed(rest, *self._targets)


def stacked_values(parts: Sequence[Maps], places: Places, observed: bool) -> SiteValues:
    each = [(rows, parts[k](own, observed)) for k, rows, own in variables_at(places)]

    def joined(read: Callable[[SiteValues], Floats]) -> Floats:
        return np.sum([_placed(read(x), rows, len(places)) for rows, x in each], axis=0)

    scaled = any(x.scale is not None for _, x in each)
    return SiteValues(
        joined(lambda x: x.nugget),
        joined(lambda x: x.sd) if scaled else None,
        joined(lambda x: x.measurement),
        joined(lambda x: x.interpolation),
    )
