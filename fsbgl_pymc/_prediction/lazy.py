"""Prediction and simulation that stay lazy over a `given` that Dask has chunked.

Each chunk is a task. A worker keeps the factors and variances that its first chunk needed, and
later chunks reuse them, so the cost of a chunk is its solves.
"""

import math
import threading
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from .._algebra import zonal_obstacle
from .._data import Places
from .._small_scale import Recent
from .._threads import single_blas_thread
from .._types import Floats
from .inputs import ChunkedFields, ChunkReader
from .kriging import Conditioner
from .problem import Gaussian, KrigingSystem
from .simulation import Simulator

LAYER = "fsbgl_layer"
"""The leading dimension of a task's results."""

_workspaces = Recent(4)


class Workspace:
    """What one process has computed for one problem. Its methods stand in for the problem's."""

    def __init__(self, problem: KrigingSystem) -> None:
        self.problem, self.targets = problem, problem.targets
        self._conditioners, self._variances, self._simulator = Recent(2), Recent(2), Recent(1)
        self._never_seen = np.ones(len(problem.given), bool)
        self._lock = threading.Lock()

    def conditioners(self, values: Floats) -> list[Conditioner]:
        """They leave out only the places at which no chunk so far has had data.

        That settles on the fixed mask within a few chunks, and all other gaps share its factors.
        """
        missing = np.isnan(values)
        with self._lock:
            self._never_seen &= missing.all(axis=0)
            key = (self._never_seen.tobytes(), zonal_obstacle(missing, False))
            missing = np.vstack([missing, self._never_seen])
            return self._conditioners.get(key, lambda: list(self.problem.conditioners(missing)))

    def gaussians(self, values: Floats) -> Iterator[Gaussian]:
        missing = np.isnan(values)
        alike = (missing == missing[0]).all()
        known: dict[int, Floats] = self._variances.get(missing[0].tobytes(), dict) if alike else {}
        for position, conditioner in enumerate(self.conditioners(values)):
            component = self.problem.components[position]
            found = self.problem.predict(component, conditioner, values, position not in known)
            yield replace(found, latent=known.setdefault(position, found.latent))

    def draw(self, values: Floats, draws: int, latent: bool, rngs: list[Any]) -> Floats:
        simulator = self._simulator.get(None, lambda: Simulator(self.problem, keep=True))
        return simulator.draw(values, draws, latent, rngs, self.conditioners(values))


Task = Callable[[Workspace | KrigingSystem, Floats, np.ndarray], Floats]
"""From a workspace, (N, n) values and their N row numbers to (layers, N, m) results."""


@dataclass(frozen=True, eq=False)
class _Job:
    token: str
    problem: KrigingSystem
    task: Task
    read: ChunkReader
    targets: Places


def _run(block: np.ndarray, rows: np.ndarray, job: _Job) -> Floats:
    values = job.read(block)
    workspace = _workspaces.get(job.token, lambda: Workspace(job.problem))
    with single_blas_thread():
        layers = job.targets.scatter(job.task(workspace, values, rows.ravel()))
    return layers.reshape(len(layers), *rows.shape, *job.targets.index.shape)


def map_chunks(
    given: ChunkedFields, targets: Places, problem: KrigingSystem, task: Task, layers: int
) -> xr.DataArray:
    """The task's results on all of `given`, lazily, along a leading dimension `LAYER`."""
    try:
        import dask
        import dask.array as da
    except ImportError:
        raise ImportError(
            "A chunked `given` needs Dask: pip install 'fsbgl-pymc[dask]'. Or pass given.compute()."
        ) from None

    problem.require_shared_mean("a chunked `given`")
    dims, places = given.replicates.dims, given.places
    ordered = given.variable.transpose(*dims, *places.dims).chunk(dict.fromkeys(places.dims, -1))
    shape, chunks = ordered.shape[: len(dims)], ordered.data.chunks[: len(dims)]
    job = _Job(uuid.uuid4().hex, problem, task, given.read, targets)

    outer = [f"r{i}" for i in range(len(dims))]
    new = {"layer": layers} | {f"t{i}": size for i, size in enumerate(targets.index.shape)}
    data = da.blockwise(
        _run,
        ("layer", *outer, *list(new)[1:]),
        *(ordered.data, (*outer, *(f"g{i}" for i in range(len(places.dims))))),
        *(da.from_array(np.arange(math.prod(shape)).reshape(shape), chunks), tuple(outer)),
        job=dask.delayed(job, name=f"problem-{job.token}", traverse=False),
        new_axes=new,
        concatenate=True,
        meta=np.empty((0,) * (len(outer) + len(new))),
        name=f"fsbgl-{job.token}",
    )
    return targets.label(data, given.replicates, leading=LAYER)
