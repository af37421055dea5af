"""Prediction and simulation that stay lazy over a `given` that Dask has chunked.

Each chunk is a task. A worker keeps the factors and variances that its first chunk needed, and
later chunks reuse them, so the cost of a chunk is its solves.
"""

import math
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from .._algebra import zonal_obstacle
from .._data import Places, Replicates, read_fields
from .._engines import Recent
from .._threads import single_blas_thread
from .._types import Floats
from .kriging import Conditioner
from .problem import Gaussian, Problem
from .simulation import Simulator

_workspaces = Recent(2)


def is_lazy(given: Any) -> bool:
    return isinstance(given, xr.DataArray | xr.Dataset) and bool(given.chunksizes)


@dataclass(eq=False)
class Workspace:
    """What one process has computed for one problem. Its methods stand in for the problem's."""

    problem: Problem
    _conditioners: Recent = field(default_factory=lambda: Recent(2))
    _variances: Recent = field(default_factory=lambda: Recent(2))
    _simulator: Recent = field(default_factory=lambda: Recent(1))

    @property
    def targets(self) -> Floats:
        return self.problem.targets

    def conditioners(self, values: Floats) -> list[Conditioner]:
        missing = np.isnan(values)
        key = (missing.all(axis=0).tobytes(), zonal_obstacle(missing, False))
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


Task = Callable[[Workspace | Problem, Floats, np.ndarray], Floats]
"""From a workspace, (N, n) values and their N row numbers to (layers, N, m) results."""


@dataclass(frozen=True, eq=False)
class _Job:
    token: str
    problem: Problem
    task: Task
    template: xr.DataArray
    """The given places, with no replicates."""
    targets: Places


def _run(block: np.ndarray, rows: np.ndarray, job: _Job) -> Floats:
    template = job.template
    stack = block.reshape(-1, *template.shape)
    array = xr.DataArray(
        stack, template.coords, ("replicate_", *template.dims), attrs=template.attrs
    )
    values = read_fields(array).values
    workspace = _workspaces.get(job.token, lambda: Workspace(job.problem))
    with single_blas_thread():
        layers = job.targets.scatter(job.task(workspace, values, rows.ravel()))
    return layers.reshape(len(layers), *rows.shape, *job.targets.index.shape)


def map_chunks(
    given: Any, places: Places, targets: Places, problem: Problem, task: Task, layers: int
) -> xr.DataArray:
    """The task's results on all of `given`, lazily, with a leading dimension "layer"."""
    import dask
    import dask.array as da

    if isinstance(given, xr.Dataset):
        if len(given.data_vars) != 1:
            raise ValueError("A chunked `given` must be one variable: pass dataset['name'].")
        (given,) = given.data_vars.values()
    dims = tuple(dim for dim in given.dims if dim not in places.dims)
    ordered = given.transpose(*dims, *places.dims).chunk(dict.fromkeys(places.dims, -1))
    shape, chunks = ordered.shape[: len(dims)], ordered.chunks[: len(dims)]
    empty = np.broadcast_to(0.0, places.index.shape)
    template = xr.DataArray(empty, places.coords, places.dims, attrs=given.attrs)
    job = _Job(uuid.uuid4().hex, problem, task, template, targets)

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
    coords = {key: c.variable for key, c in given.coords.items() if set(c.dims) <= set(dims)}
    replicates = Replicates(dims, shape, coords, given.dims)
    return targets.label(data, replicates, leading="layer")
