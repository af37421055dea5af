"""Prediction and simulation that stay lazy over a `given` or predictors that Dask has chunked.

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
from . import overlap
from .conditions import Conditions
from .evidence import Evidence
from .inputs import ChunkedFields, ChunkReader
from .offsets import Offsets
from .predictor_inputs import RegressionReader
from .system import KrigingSystem
from .timing import Timeline, timing_of
from .workspace import Workspace

LAYER = "fsbgl_layer"
"""The leading dimension of a task's results."""

_workspaces = Recent[Workspace](4)

Task = Callable[[Workspace, Evidence, Ints], Floats]
"""From a workspace, the evidence of N replicates and their row numbers to (layers, N, m)."""


@dataclass(frozen=True, eq=False)
class _Job:
    token: str
    system: KrigingSystem
    task: Task
    read: ChunkReader | None
    regress: RegressionReader | None
    offsets: Offsets
    targets: Places
    design: Floats | None
    timeline: Timeline | None


def _run(rows: np.ndarray, ranks: np.ndarray, *blocks: np.ndarray, job: _Job) -> Floats:
    """The blocks are that of `given`, if there is one, and then those of any predictors.

    Along time, `ranks` are negative in the overlap.
    """
    timing, shape = None, list(rows.shape)
    if (line := job.timeline) is not None:
        along = np.moveaxis(rows, line.axis, 0).reshape(len(ranks), -1)[:, 0]
        times = line.times[np.unravel_index(along, line.replicates.shape)[line.axis]]
        timing = timing_of(rows, line.axis, times, np.flatnonzero(ranks >= 0))
        shape[line.axis] = np.count_nonzero(ranks >= 0)
    design = None if job.design is None else job.design[rows.ravel()]
    if job.read is None:
        values = np.full((rows.size, len(job.system.sites)), np.nan)
    else:
        values, blocks = job.read(blocks[0]), blocks[1:]
    workspace = _workspaces.get(job.token, lambda: Workspace(job.system, lasting=True))
    with single_blas_thread():
        evidence = job.offsets.split(
            values, job.regress(blocks) if job.regress else None, design, timing
        )
        layers = job.targets.scatter(job.task(workspace, evidence.under(job.system), rows.ravel()))
    return layers.reshape(len(layers), *shape, *job.targets.index.shape)


def map_chunks(
    on: Conditions,
    targets: Places,
    system: KrigingSystem,
    offsets: Offsets,
    task: Task,
    layers: int,
) -> xr.DataArray:
    """The task's results on all the replicates, lazily, along a leading dimension `LAYER`."""
    try:
        import dask
        import dask.array as da
    except ImportError:
        raise ImportError(
            "A chunked `given` needs Dask: pip install 'fsbgl-pymc[dask]'. Or pass given.compute()."
        ) from None

    system.require_shared_mean("a chunked `given`")
    given, predictors = on.given, on.predictors
    assert isinstance(given, ChunkedFields)
    dims, shape = given.replicates.dims, given.replicates.shape
    variables = (
        [] if given.variable is None else [given.variable.transpose(*dims, *given.places.dims)]
    )
    variables += predictors.variables if predictors else ()
    chunks = _replicate_chunks(variables, len(dims))
    read = None if given.variable is None else given.read
    regress = None if predictors is None else predictors.read
    job = _Job(
        uuid.uuid4().hex, system, task, read, regress, offsets, targets, on.design, on.timeline
    )
    rows = np.arange(math.prod(shape)).reshape(shape)

    outer = [f"r{i}" for i in range(len(dims))]
    ranks: tuple[object, ...] = (np.empty(0), None)
    adjusted = {}
    if (line := on.timeline) is not None:
        axis, phi = line.axis, max(component.phi for component in system.components)
        windows = overlap.Windows.of(line, chunks[axis], phi)
        variables = [windows.take(variable, dims[axis], chunks[axis]) for variable in variables]
        rows, chunks = (
            rows.take(windows.index, axis),
            (*chunks[:axis], windows.sizes, *chunks[axis + 1 :]),
        )
        ranks = (da.from_array(windows.ranks, (windows.sizes,)), (outer[axis],))
        adjusted = {outer[axis]: windows.kept}
    new = {"layer": layers} | {f"t{i}": size for i, size in enumerate(targets.index.shape)}
    arrays: list[object] = []
    for k, variable in enumerate(variables):
        spatial = [f"g{k}_{i}" for i in range(variable.ndim - len(dims))]
        whole = dict.fromkeys(variable.dims, -1) | dict(zip(dims, chunks, strict=True))
        arrays += [variable.chunk(whole).data, (*outer, *spatial)]
    data = da.blockwise(
        _run,
        ("layer", *outer, *list(new)[1:]),
        *(da.from_array(rows, chunks), tuple(outer)),
        *ranks,
        *arrays,
        job=dask.delayed(job, name=f"system-{job.token}", traverse=False),
        new_axes=new,
        concatenate=True,
        adjust_chunks=adjusted,
        meta=np.empty((0,) * (len(outer) + len(new))),
        name=f"fsbgl-{job.token}",
    )
    if line is not None and (np.diff(order := windows.ranks[windows.ranks >= 0]) < 0).any():
        data = da.take(data, np.argsort(order), 1 + line.axis)
    return targets.label(data, on.replicates, leading=LAYER)


def _replicate_chunks(variables: list[xr.Variable], count: int) -> tuple[tuple[int, ...], ...]:
    """Along each of the first `count` dimensions, the finest chunks that any variable has."""
    chunked = [variable.chunks for variable in variables if variable.chunks is not None]
    return tuple(max((chunks[axis] for chunks in chunked), key=len) for axis in range(count))
