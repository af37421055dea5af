"""Prediction and simulation that stay lazy over a `given` or predictors that Dask has chunked.

Each chunk is a task. A worker keeps the factors and variances that its first chunk needed, and
later chunks reuse them, so the cost of a chunk is its solves.
"""

import math
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from .._data import Fields
from .._data.values import LIMITS, Tally
from .._mean.values import Inputs
from .._model import Conditional, JointLaw, Observations
from .._threads import single_blas_thread
from .._types import Floats, Ints
from . import overlap
from .conditions import Conditions
from .inputs import ChunkReader
from .new_predictors import RegressionReader
from .timing import Timeline, timing_of

Task = Callable[..., Floats]
"""From a `Conditional`, and a block of each array alongside, to (layers, W, ...)."""


@dataclass(frozen=True, eq=False)
class _Source:
    """How to come by one variable's values and the inputs of its mean, in any chunk."""

    read: ChunkReader | None
    values: Floats | None
    """Those of all the replicates, if they are not chunked. With neither, there are none."""
    regress: RegressionReader | None
    known: Inputs
    size: int

    @classmethod
    def of(cls, on: Conditions) -> tuple["_Source", list[xr.Variable]]:
        """With the arrays whose blocks it takes, replicates first."""
        given, predictors = on.given, on.predictors
        read, values, variables = None, None, list(predictors.variables if predictors else ())
        if isinstance(given, Fields):
            values = given.values
        elif given.variable is not None:
            read, dims = given.read, (*given.replicates.dims, *given.places.dims)
            variables.insert(0, given.variable.transpose(*dims))
        regress = None if predictors is None else predictors.read
        return cls(
            read, values, regress, replace(on.trained, dates=on.dates), len(given.places)
        ), variables

    @property
    def readers(self) -> list[ChunkReader]:
        return [*filter(None, [self.read]), *(self.regress.readers if self.regress else ())]

    def tallied(self, tallies: Iterator[list[Tally]]) -> "_Source":
        """From those of each reader's chunks."""
        readers = [replace(read, tally=sum(next(tallies), Tally())) for read in self.readers]
        read = readers.pop(0) if self.read else None
        regress = self.regress and replace(self.regress, readers=tuple(readers))
        return replace(self, read=read, regress=regress)

    def __call__(self, rows: Ints, blocks: Iterator[np.ndarray]) -> tuple[Floats, Inputs]:
        values = (
            np.full((len(rows), self.size), np.nan) if self.values is None else self.values[rows]
        )
        values = values if self.read is None else self.read(next(blocks))
        known = self.known.take(rows)
        if self.regress is None:
            return values, known
        regressed = self.regress([next(blocks) for _ in self.regress.readers], known.dates, rows)
        return values, regressed.with_sizes_of(known)


@dataclass(frozen=True, eq=False)
class _Job:
    """Dask holds it, and with it the factors that its law keeps, for as long as tasks need it."""

    law: JointLaw
    task: Task
    sources: tuple[_Source, ...]
    timeline: Timeline | None

    def tallied(self, tallies: list[list[Tally]]) -> "_Job":
        remaining = iter(tallies)
        return replace(self, sources=tuple(x.tallied(remaining) for x in self.sources))


def _run(rows: np.ndarray, ranks: np.ndarray, *blocks: np.ndarray, job: _Job) -> Floats:
    """For each variable, the blocks are that of `given`, if any, and those of its predictors.
    Any further ones go to the task.

    Along time, `ranks` are negative in the overlap.
    """
    timing, shape = None, list(rows.shape)
    if (line := job.timeline) is not None:
        along = np.moveaxis(rows, line.axis, 0).reshape(len(ranks), -1)[:, 0]
        times = line.times[np.unravel_index(along, line.replicates.shape)[line.axis]]
        timing = timing_of(rows, line.axis, times, np.flatnonzero(ranks >= 0))
        shape[line.axis] = np.count_nonzero(ranks >= 0)
    with single_blas_thread():
        remaining = iter(blocks)
        values, inputs = zip(*(x(rows.ravel(), remaining) for x in job.sources), strict=True)
        known = Inputs(parts=inputs) if len(inputs) > 1 else inputs[0]
        data = Observations(np.hstack(values), known, timing, rows.ravel())
        layers = job.task(Conditional.of(job.law, data), *remaining)
    return layers.reshape(len(layers), *shape, *layers.shape[2:])


def map_chunks(
    on: Conditions,
    law: JointLaw,
    task: Task,
    sizes: tuple[int, ...],
    alongside: Sequence[xr.Variable] = (),
) -> np.ndarray:
    """The task's results as a Dask array of shape (sizes[0], *replicates, *sizes[1:]).

    The arrays `alongside` have the replicates of the result first, such as the true values.
    """
    try:
        import dask
        import dask.array as da
    except ImportError:
        raise ImportError(
            "A chunked `given` needs Dask: pip install 'fsbgl-pymc[dask]'. Or pass given.compute()."
        ) from None

    law.require_shared_mean("a chunked `given`")
    dims, shape = on.given.replicates.dims, on.given.replicates.shape
    sources, each = zip(*map(_Source.of, on.parts or (on,)), strict=True)
    variables, readers = [x for own in each for x in own], [x for s in sources for x in s.readers]
    chunks = _replicate_chunks(variables, shape)
    job, token = _Job(law, task, sources, on.timeline), uuid.uuid4().hex
    lazy_job = dask.delayed(job, name=f"law-{token}", traverse=False)
    if any(limited := [bool(set(LIMITS) & set(read.attrs)) for read in readers]):
        # Whether a valid range is stale is a matter of all the values, so each is read twice.
        blocks = [x.chunk().data.to_delayed().ravel() for x in variables]
        tallies = [
            [dask.delayed(Tally.of)(x, read.attrs, read.encoding) for x in own if needed]
            for read, own, needed in zip(readers, blocks, limited, strict=True)
        ]
        lazy_job = dask.delayed(_Job.tallied)(lazy_job, tallies)
    rows = np.arange(math.prod(shape)).reshape(shape)

    outer = [f"r{i}" for i in range(len(dims))]
    ranks: tuple[object, ...] = (np.empty(0), None)
    adjusted, wanted = {}, list(chunks)
    if (line := on.timeline) is not None:
        axis, phi = line.axis, max(component.law.phi for component in law.components)
        windows = overlap.Windows.of(line, chunks[axis], phi)
        variables = [windows.take(variable, dims[axis], chunks[axis]) for variable in variables]
        rows, chunks = (
            rows.take(windows.index, axis),
            (*chunks[:axis], windows.sizes, *chunks[axis + 1 :]),
        )
        ranks = (da.from_array(windows.ranks, (windows.sizes,)), (outer[axis],))
        adjusted = {outer[axis]: windows.kept}
        order, wanted[axis] = windows.ranks[windows.ranks >= 0], windows.kept
        alongside = [x.chunk().isel({x.dims[axis]: order}) for x in alongside]
    new = {f"t{i}": size for i, size in enumerate(sizes)}
    arrays: list[object] = []
    for k, variable in enumerate([*variables, *alongside]):
        spatial = [f"g{k}_{i}" for i in range(variable.ndim - len(dims))]
        own = zip(variable.dims, chunks if k < len(variables) else wanted, strict=False)
        arrays += [
            variable.chunk(dict.fromkeys(variable.dims, -1) | dict(own)).data,
            (*outer, *spatial),
        ]
    data = da.blockwise(
        _run,
        ("t0", *outer, *list(new)[1:]),
        *(da.from_array(rows, chunks), tuple(outer)),
        *ranks,
        *arrays,
        job=lazy_job,
        new_axes=new,
        concatenate=True,
        align_arrays=False,
        adjust_chunks=adjusted,
        meta=np.empty((0,) * (len(outer) + len(new))),
        name=f"fsbgl-{token}",
    )
    if line is not None and (np.diff(order) < 0).any():
        data = da.take(data, np.argsort(order), 1 + line.axis)
    return data


def _replicate_chunks(
    variables: list[xr.Variable], shape: tuple[int, ...]
) -> tuple[tuple[int, ...], ...]:
    """Along each dimension of the replicates, the finest chunks that any variable has."""
    chunked = [variable.chunks for variable in variables if variable.chunks is not None]
    return tuple(max((chunks[axis] for chunks in chunked), key=len) for axis in range(len(shape)))
