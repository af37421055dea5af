"""Scores of chunked fields, which are gathered a chunk at a time and never held all at once."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TypeVar, cast

import numpy as np
import xarray as xr

from .._data import Fields, Replicates, read_places
from .._model import Conditional, JointLaw
from .._types import Floats
from . import arguments, lazy, scores
from .arguments import Weights
from .conditions import Conditions
from .fitted import Share
from .inputs import ChunkedFields, ChunkReader

T = TypeVar("T")
_MEDIAN_VALUES = 10_000_000
"""A median over replicates is that of a random sample of them, which has so many values."""


@dataclass(frozen=True, eq=False)
class _Truth:
    """How a worker reads one variable's true values."""

    read: ChunkReader
    columns: slice
    weights: Floats


def summarise(
    on: Conditions,
    law: JointLaw,
    true: Mapping[str, ChunkedFields],
    shares: list[Share],
    weights: Weights,
    by: str | None,
) -> dict[str, dict[str, float] | xr.Dataset]:
    """As `arguments.summarise` gives them, for each variable."""
    import dask
    import dask.array as da

    variables, each = [], []
    for share in shares:
        own = true[share.name]
        variables.append(_laid_out(own, on.replicates))
        each.append(_Truth(own.read, share.columns, arguments.place_weights(own.places, weights)))
    if by == "replicate":
        found = lazy.map_chunks(on, law, partial(_by_replicate, each), (4, len(each)), variables)
        wrap = partial(arguments.by_replicate, on.replicates)
        return {
            share.name: xr.Dataset(dict(zip(scores.NAMES, map(wrap, row), strict=True)))
            for share, row in zip(shares, np.moveaxis(np.asarray(found), -1, 0), strict=True)
        }
    found = lazy.map_chunks(on, law, partial(_by_value, each), (3, len(law.known)), variables)
    axes, longest = tuple(range(1, found.ndim - 1)), int(np.argmax(on.replicates.shape))
    length = on.replicates.shape[longest]
    count = max(1, _MEDIAN_VALUES * length // found[0].size)
    some = np.sort(np.random.default_rng(0).permutation(length)[:count])
    sums, counts, sample = dask.compute(
        da.nansum(found, axes), (~da.isnan(found[:1])).sum(axes), da.take(found[0], some, longest)
    )
    results: dict[str, dict[str, float] | xr.Dataset] = {}
    for share, one in zip(shares, each, strict=True):
        parts = sums[:, one.columns], counts[0, one.columns], sample[..., one.columns]
        averages = scores.from_sums(*parts, one.weights, by == "location")
        results[share.name] = arguments.labelled_scores(averages, true[share.name], by)
    return results


def _laid_out(truth: ChunkedFields, replicates: Replicates) -> xr.Variable:
    """With the result's dimensions, from which its own differ only in those of length 1."""
    assert truth.variable is not None
    cells = truth.variable.transpose(*truth.replicates.dims, *truth.places.dims).data
    dims = *(f"replicate_{k}" for k in range(len(replicates.dims))), *truth.places.dims
    return xr.Variable(dims, cells.reshape(*replicates.shape, *truth.places.index.shape))


def _against(each: list[_Truth], given: Conditional, *blocks: np.ndarray) -> dict[str, Floats]:
    known, values = given.law.known, None
    for one, block in zip(each, blocks, strict=True):
        own = Fields(one.read(block), one.read.places, Replicates())
        arguments.require_predictions(known[one.columns], own)
        values = np.full((len(own.values), len(known)), np.nan) if values is None else values
        values[:, one.columns] = own.values
    assert values is not None
    return scores.against(given, values)


def _by_value(each: list[_Truth], given: Conditional, *blocks: np.ndarray) -> Floats:
    found = _against(each, given, *blocks)
    layers = np.array([found["crps"], found["squared_error"], scores.covered(found["pit"])])
    return np.where(np.isnan(found["crps"]), np.nan, layers)


def _by_replicate(each: list[_Truth], given: Conditional, *blocks: np.ndarray) -> Floats:
    found, averages = _against(each, given, *blocks), []
    for one in each:
        own = {key: x[:, one.columns] for key, x in found.items()}
        averages.append(list(scores.averages(own, one.weights, 1).values()))
    return np.moveaxis(np.array(averages), 0, -1)


def chunked_like(source: T, truth: object) -> T:
    """An argument, with any array that is in memory cut as a chunked `truth` is."""
    if isinstance(truth, Mapping):
        truth = next((x for x in truth.values() if getattr(x, "chunks", None)), None)
    if not isinstance(truth, xr.DataArray) or truth.chunks is None:
        return source
    if isinstance(source, list | tuple):
        return cast(T, [chunked_like(x, truth) for x in source])
    if isinstance(source, dict):
        return cast(T, {name: chunked_like(x, truth) for name, x in source.items()})
    if not isinstance(source, xr.DataArray | xr.Dataset) or source.chunks:
        return source
    dims = set(truth.dims) & set(source.dims) - set(read_places(truth).dims)
    return cast(T, source.chunk({dim: max(truth.chunksizes[dim]) for dim in dims}))
