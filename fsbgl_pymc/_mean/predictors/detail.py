"""What a fine predictor, such as a radar, shows between the training places.

The regressions of those places can only be kriged to others, which smooths that detail away. So
the mean also has a term  slope(s) x(s, t),  with the predictor x read at the place s itself, as in
kriging with an external drift. The slope that matters is that of the detail. It is found by leaving
out each place, kriging both the field and the predictor to it, and regressing one error on the
other. The places' own regressions are then fitted to what this term leaves.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from ..._data import Places
from ..._folds import blocks, clearly_better
from ..._geometry import Geometry
from ..._maps.surface import Surface, best_surface
from ..._maps.weights import average_weights, leave_one_out_krigings, plane_weights, spacing
from ..._types import Bools, Floats, warn
from ..values import Inputs, MeanValues
from .terms import MeanCycle, less_cycle
from .variables import Variable

_FINER = 0.8
"""A predictor may have detail if its spacing is under this share of the training places'."""
_FEWEST_PLACES, _MOST_VALUES = 6, 10**6
_OUTSIDE = 0.9
"""A place this many spacings from the nearest cell lies outside a predictor."""


def cells_with_detail(variable: Variable, points: Floats) -> Variable | None:
    """The variable with all its cells around these training places, if it is finer than they."""
    geometry, own = variable.geometry, variable.points[variable.cells]
    if min(len(points), len(own)) < _FEWEST_PLACES:
        return None
    if spacing(geometry, own) >= _FINER * spacing(geometry, points):
        return None
    near = geometry.neighbours(points, own, 1)[0][:, 0] <= geometry.extent(points)
    return variable.only(np.flatnonzero(near)) if near.sum() >= _FEWEST_PLACES else None


@dataclass(frozen=True, eq=False)
class Detail:
    variables: dict[int, Variable]
    """By their position among the regression's variables."""
    cycle: Floats | None
    """(p, cells): as `Terms.cycle`."""
    slopes: Floats
    """(variables, 2): on the value at a place, and on the less noisy average around it."""
    variance: float = 0.0
    """That of the detail, at places that are held out."""
    level: tuple[float, float] = (0.0, 0.0)
    """The factor on those slopes that the predictors' long-term means have, and an offset."""
    factors: Surface | None = None
    """A factor on the slopes at each place, if they vary."""

    def anomalies(self, values: Sequence[Floats], dates: Floats | None) -> Floats:
        """(N, cells), through all the variables. A fit keeps these, in single precision."""
        each = zip(self.variables.values(), values, strict=True)
        found = np.hstack([variable.standardise(x) * variable.moments[1] for variable, x in each])
        return less_cycle(found, dates, self.cycle).astype(np.float32)

    def readers(self, points: Floats) -> Iterator[sparse.csr_array]:
        """The (points, cells) matrix that goes with each of the `slopes`."""
        start, size = 0, sum(len(variable.cells) for variable in self.variables.values())
        for variable in self.variables.values():
            for weights in (plane_weights, average_weights):
                own = weights(variable.geometry, variable.points[variable.cells], points)
                entries = own.data, own.indices + start, own.indptr
                yield sparse.csr_array(entries, (len(points), size))
            start += len(variable.cells)

    def at(self, places: Places, observed: bool = True) -> MeanValues:
        points = places.points[:, :2]
        first, *others = map(sparse.csr_array.__mul__, self.readers(points), self.slopes.ravel())
        matrix = sum(others, first)
        if self.factors is not None:
            matrix = sparse.diags_array(self.factors(points)) @ matrix
        means = np.concatenate([variable.moments[0] for variable in self.variables.values()])
        level = self.level[0] * (sum(others, first) @ means) + self.level[1]
        return MeanValues(level, varying=(partial(_read, matrix),))

    def _unreached(self, places: Places) -> Iterator[tuple[Variable, Bools]]:
        """The places that lie beyond each variable, or whose own cell of it has no values."""
        for variable in self.variables.values():
            geometry, own = variable.geometry, variable.points[variable.cells]
            used, any_cell = (
                geometry.neighbours(x, places.points, 1)[0][:, 0] for x in (own, variable.points)
            )
            step = spacing(geometry, own)
            yield variable, (used > _OUTSIDE * step) | (used > any_cell + 1e-6 * step)

    def at_new(self, places: Places, observed: bool) -> MeanValues:
        """As `at`, with a warning of places that a predictor does not reach."""
        for variable, outside in self._unreached(places):
            if outside.any():
                warn(
                    f"{outside.sum():,} places, such as {places.points[outside][0, :2].tolist()}, "
                    f"lie beyond the cells of {variable.what} that the fit uses, or in a hole. "
                    "They take the detail of its nearest cells, and a wider `sd`."
                )
        return self.at(places)

    def doubt(self, places: Places) -> Floats:
        """The variance that such places gain. At worst they miss their own detail and have an
        unrelated cell's, which is twice the detail's variance."""
        outside = np.any([own for _, own in self._unreached(places)], axis=0)
        return np.where(outside, 2 * self.variance, 0.0)


def _read(matrix: sparse.csr_array, inputs: Inputs) -> Floats:
    assert inputs.detail is not None
    return (matrix @ inputs.detail.T).T


def estimate_detail(
    variables: Mapping[int, Variable],
    values: Sequence[Floats],
    mean: MeanCycle | None,
    fields: Floats,
    places: Places,
    levels: Floats | None,
) -> Detail | None:
    """From (N, n) fields. None unless it is clearly better at places that are held out.

    The fields' mean follows the predictors' too, unless `levels`, which it has lost, is None.
    """
    if not variables or len(places) < _FEWEST_PLACES:
        return None
    detail = Detail(dict(variables), None, np.empty(0))
    if mean is not None:
        detail = replace(detail, cycle=mean.of(detail.anomalies(values, None)))
    rows = slice(None, None, fields.size // _MOST_VALUES + 1)
    anomalies = detail.anomalies(values, None if mean is None else mean.dates)
    geometry, points = places.geometry, places.points[:, :2]
    read = [(matrix @ anomalies[rows].T).T for matrix in detail.readers(points)]
    seen = ~np.isnan(fields[rows])
    both = np.where(seen, [*read, fields[rows]], 0.0)
    both = (both - both.sum(axis=1, keepdims=True) / seen.sum(axis=0).clip(min=1)) * seen

    def errors(kriging: sparse.csr_array) -> Floats:
        """(regressors + 1, N, n)."""
        return np.array([(x - x @ kriging.T) * seen for x in both])

    krigings = leave_one_out_krigings(geometry, points)
    sums = [np.einsum("atn,btn->nab", x, x) for x in map(errors, krigings)]
    without = min((x[:, -1, -1] for x in sums), key=np.sum)
    held_out = [_squares(x, _slopes(x.sum(axis=0) - x)) for x in sums]
    best = int(np.argmin(np.sum(held_out, axis=1)))
    if not clearly_better(without - held_out[best]):
        return None
    slopes, found = _slopes(sums[best].sum(axis=0)), errors(krigings[best])
    factors = _factors(geometry, points, np.tensordot(slopes, found[:-1], 1), found[-1])
    variance = float(np.sum(without - held_out[best]) / seen.sum())
    detail = replace(detail, slopes=slopes.reshape(-1, 2), variance=variance, factors=factors)
    if levels is None:
        return detail
    left = levels + np.nanmean(fields - detail.at(places)(Inputs(detail=anomalies)), axis=0)
    means = replace(detail, level=(1.0, 0.0)).at(places).level
    factor = _level_factor(*(x - krigings[best] @ x for x in (means, left)))
    return replace(detail, level=(factor, -factor * float(means.mean())))


def _slopes(sums: Floats) -> Floats:
    """From the sums of products of the regressors and, last, the response."""
    gram = sums[..., :-1, :-1]
    gram = gram + np.eye(gram.shape[-1]) * (1e-3 * gram + 1e-300)  # they may be collinear
    return np.linalg.solve(gram, sums[..., :-1, -1:])[..., 0]


def _squares(sums: Floats, slopes: Floats) -> Floats:
    """Each place's sum of squared residuals, under its own row of slopes."""
    weights = np.column_stack([-slopes, np.ones(len(slopes))])
    return np.einsum("na,nab,nb->n", weights, sums, weights)


def _factors(geometry: Geometry, points: Floats, x: Floats, y: Floats) -> Surface | None:
    """Each place's slope of (N, n) errors y on x, smoothed, and shrunk towards 1.

    One half of the replicates and the other places predict the other half, to judge how far.
    """

    def smoothed(rows: slice | np.ndarray) -> Floats:
        own = (x[rows] * (y - x)[rows]).sum(axis=0) / ((x[rows] ** 2).sum(axis=0) + 1e-300)
        return best_surface(geometry, points, own.clip(-1, 1)).left_out()

    cuts, changes = blocks(len(x), 10), np.empty(x.shape)
    halves = [np.concatenate(cuts[start::2]) for start in (0, 1)]
    for own, other in zip(halves, reversed(halves), strict=True):
        changes[own] = x[own] * smoothed(other)
    share = np.clip(np.vdot(changes, y - x) / (np.vdot(changes, changes) + 1e-300), 0, 1)
    if not clearly_better(((y - x) ** 2 - (y - x - share * changes) ** 2).sum(axis=0)):
        return None
    return Surface(geometry, points, 1 + share * smoothed(slice(None)), bounded=False)


def _level_factor(x: Floats, y: Floats) -> float:
    """The slope of y on x, under a normal prior of mean 1 and sd 1.

    Neighbours' errors of kriging share their noise, and so each counts as half a value.
    """
    noise = 2 * np.mean((y - x * (x @ y) / (x @ x + 1e-300)) ** 2) + 1e-300
    return float((x @ y + noise) / (x @ x + noise))
