"""Where the search for the joint mode starts: at the margins', and at rough correlations."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from ..._data import Fields
from ..._data.stacking import unstack
from ..._maps.surface import match
from ..._pymc.cross import CrossCovariance, partial_correlations
from ..._pymc.priors import VINE
from ..._types import Floats
from ..models import medians
from ..record import FitResult
from ..state import FitState

_NEIGHBOURS, _MOST_FIELDS, _LEAST_EIGENVALUE = 4, 200, 0.05
_INSIDE = 0.9
"""A support starts below this share of its bound."""


def starting_values(state: FitState, margins: Mapping[str, FitResult]) -> dict[str, Floats | float]:
    """By the names of the model's free variables."""
    cov, own = state.structure.cov, {name: medians(x) for name, x in margins.items()}
    assert isinstance(cov, CrossCovariance)
    starts = {f"{v}_{name}": x for v, values in own.items() for name, x in values.items()}
    bounds = iter(term.max_support for term in cov.terms if term.max_support)
    for name in cov.shared:
        values = [x[name] for x in own.values()]
        starts[name] = np.median(values)
        if name.startswith("support"):
            starts[name] = min(max(values), _INSIDE * next(bounds))
    vine = (partial_correlations(_local_correlation(state.fields)) + 1) / 2
    return starts | {name + VINE: vine for name in cov.correlation_names}


def _contrasts(fields: Fields) -> Floats:
    """Each value less the mean of its neighbours', which leaves mostly the small scale."""
    places, values = fields.places, fields.values[:: len(fields.values) // _MOST_FIELDS + 1]
    seen = np.flatnonzero(~np.isnan(values).all(axis=0))
    near = places.geometry.neighbours(places.points[seen], places.points, _NEIGHBOURS + 1)[1]
    around = values[:, seen[near[:, 1:]]]
    return values - np.nansum(around, axis=2) / (~np.isnan(around)).sum(axis=2).clip(min=1)


def _local_correlation(fields: Fields) -> Floats:
    """That of those contrasts at the places that two variables share, made positive definite."""
    parts = unstack(fields)
    contrasts, found = list(map(_contrasts, parts)), np.eye(len(parts))
    for v, w in combinations(range(len(parts)), 2):
        ours, theirs = parts[v].places, parts[w].places
        index = match(ours.geometry, ours.points, theirs.points)
        a, b = contrasts[v][:, index[index >= 0]], contrasts[w][:, index >= 0]
        if (count := np.count_nonzero(both := ~np.isnan(a + b))) > 1:
            sizes = np.linalg.norm(a[both]) * np.linalg.norm(b[both]) + 1e-300
            found[v, w] = found[w, v] = a[both] @ b[both] / sizes * count / (count + 10)
    values, axes = np.linalg.eigh(found)
    found = (axes * values.clip(min=_LEAST_EIGENVALUE)) @ axes.T
    return found / np.sqrt(np.outer(found.diagonal(), found.diagonal()))
