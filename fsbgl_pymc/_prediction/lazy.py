"""Prediction and simulation that stay lazy over a `given` that Dask has chunked.

Each chunk is a task. A worker keeps the factors and variances that its first chunk needed, and
later chunks reuse them, so the cost of a chunk is its solves.
"""

import math
import uuid
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from .._data import Places
from .._recent import Recent
from .._threads import single_blas_thread
from .._types import Floats, Ints
from .inputs import ChunkedFields, ChunkReader
from .system import KrigingSystem
from .workspace import LastingWorkspace, Workspace

LAYER = "fsbgl_layer"
"""The leading dimension of a task's results."""

_workspaces = Recent[Workspace](4)

Task = Callable[[Workspace, Floats, Ints], Floats]
"""From a workspace, (N, n) values and their N row numbers to (layers, N, m) results."""


@dataclass(frozen=True, eq=False)
class _Job:
    token: str
    system: KrigingSystem
    task: Task
    read: ChunkReader
    targets: Places


def _run(block: np.ndarray, rows: np.ndarray, job: _Job) -> Floats:
    values = job.read(block)
    workspace = _workspaces.get(job.token, lambda: LastingWorkspace(job.system))
    with single_blas_thread():
        layers = job.targets.scatter(job.task(workspace, values, rows.ravel()))
    return layers.reshape(len(layers), *rows.shape, *job.targets.index.shape)


def map_chunks(
    given: ChunkedFields, targets: Places, system: KrigingSystem, task: Task, layers: int
) -> xr.DataArray:
    """The task's results on all of `given`, lazily, along a leading dimension `LAYER`."""
    try:
        import dask
        import dask.array as da
    except ImportError:
        raise ImportError(
            "A chunked `given` needs Dask: pip install 'fsbgl-pymc[dask]'. Or pass given.compute()."
        ) from None

    system.require_shared_mean("a chunked `given`")
    dims, places = given.replicates.dims, given.places
    ordered = given.variable.transpose(*dims, *places.dims).chunk(dict.fromkeys(places.dims, -1))
    shape, chunks = ordered.shape[: len(dims)], ordered.data.chunks[: len(dims)]
    job = _Job(uuid.uuid4().hex, system, task, given.read, targets)

    outer = [f"r{i}" for i in range(len(dims))]
    new = {"layer": layers} | {f"t{i}": size for i, size in enumerate(targets.index.shape)}
    data = da.blockwise(
        _run,
        ("layer", *outer, *list(new)[1:]),
        *(ordered.data, (*outer, *(f"g{i}" for i in range(len(places.dims))))),
        *(da.from_array(np.arange(math.prod(shape)).reshape(shape), chunks), tuple(outer)),
        job=dask.delayed(job, name=f"system-{job.token}", traverse=False),
        new_axes=new,
        concatenate=True,
        meta=np.empty((0,) * (len(outer) + len(new))),
        name=f"fsbgl-{job.token}",
    )
    return targets.label(data, given.replicates, leading=LAYER)
