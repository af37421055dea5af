"""One pass over a record: a function of each chunk, added up.

Chunked arrays make a Dask graph, which runs on whatever scheduler is in force. So a cluster shares
the chunks out, and computes those of a lost worker again.
"""

import uuid
from collections.abc import Callable, Hashable, Sequence
from functools import reduce
from typing import TypeAlias

import numpy as np
import xarray as xr

from ... import _memory
from ..._data import Replicates
from ..._folds import blocks
from ..._threads import single_blas_thread
from ..._types import Floats, Ints
from ..progress import Report

Sums: TypeAlias = dict[str, Floats]
Task: TypeAlias = tuple[dict[Hashable, Ints], list[np.ndarray]]
Job: TypeAlias = Callable[[dict[Hashable, Ints], list[np.ndarray]], Sums]
"""From the positions of some replicates, and each array's values there."""

_CHUNK_VALUES, _FEWEST_FIELDS = 500_000, 128
_BYTES_PER_VALUE = 80


def total(job: Job, arrays: Sequence[xr.Variable], replicates: Replicates, report: Report) -> Sums:
    return reduce(_add, by_period(job, arrays, replicates, report))


def by_period(
    job: Job, arrays: Sequence[xr.Variable], replicates: Replicates, report: Report
) -> list[Sums]:
    """The sums of a few stretches of the record, which can serve as held-out blocks."""
    dim = replicates.dims[int(np.argmax(replicates.shape))]
    length, chunked = max(replicates.shape), any(array.chunks is not None for array in arrays)
    periods, step, found = blocks(length), _chunk_length(arrays, length, replicates.count), []
    for period in periods:
        tasks: list[Task] = [
            ({dim: own}, [x.isel({dim: slice(own[0], own[-1] + 1)}).data for x in arrays])
            for own in np.array_split(period, max(len(period) // step, 1))
        ]
        here = (_run(job, *task) for task in tasks)
        found.append(_on_dask(job, tasks) if chunked else reduce(_add, here))
        report(len(found), len(periods))
    return found


def require_readable(array: xr.DataArray, dims: Sequence[Hashable], what: str) -> None:
    """A field is read with every Dask chunk that holds a part of it."""
    if array.chunks is None or not dims:
        return
    dim = max(dims, key=array.sizes.__getitem__)
    longest = max(array.chunksizes[dim])
    _memory.require(
        4.0 * array.dtype.itemsize * array.size / array.sizes[dim] * longest,
        f"Reading {what} in chunks of {longest:,} along {dim!r}",
        f"Open them with shorter chunks, as in chunks={{{dim!r}: 100}}",
    )


def _chunk_length(arrays: Sequence[xr.Variable], length: int, count: int) -> int:
    """It is not Dask's own, so that a fit does not depend on how its fields are stored."""
    per_field = sum(array.size for array in arrays) / count
    fields = max(_CHUNK_VALUES / per_field, _FEWEST_FIELDS)
    while fields > 1 and 4 * _BYTES_PER_VALUE * per_field * fields > _memory.available():
        fields /= 2  # in such large steps, the memory that happens to be free seldom matters
    return max(int(fields * length / count), 1)


def _run(job: Job, positions: dict[Hashable, Ints], values: list[np.ndarray]) -> Sums:
    with single_blas_thread():
        return job(positions, values)


def _add(first: Sums, second: Sums) -> Sums:
    return {name: first[name] + second[name] for name in first}


def _on_dask(job: Job, tasks: list[Task]) -> Sums:
    import dask

    shared = dask.delayed(job, name=f"fsbgl-pass-{uuid.uuid4().hex}", traverse=False)
    sums = [dask.delayed(_run)(shared, *task) for task in tasks]
    while len(sums) > 1:
        pairs = zip(sums[::2], sums[1::2], strict=False)
        sums = [*(dask.delayed(_add)(*two) for two in pairs), *sums[len(sums) // 2 * 2 :]]
    return dict(sums[0].compute())
