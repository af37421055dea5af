"""Everything that differs between PyMC 5 and 6, their PyTensors and their ArviZes."""

import functools
import gc
import itertools
import sys
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Self, TypeAlias

import arviz as az
import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.abstract import _logprob
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import OpToRewriterTracker, in2out, node_rewriter
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.link.numba.dispatch.basic import get_numba_type, register_funcify_and_cache_key
from pytensor.link.vm import VMLinker

from .._types import Floats
from .._version import __version__
from .evaluator import Evaluator, NotPlain
from .settings import NO_COLLECTION, QUIET_ARVIZ, SharedSetting

_ARVIZ_0 = az.__version__.startswith("0.")
InferenceData: TypeAlias = "az.InferenceData | xr.DataTree"
Shape: TypeAlias = tuple[int, ...]
StepDensity: TypeAlias = Callable[[Floats, object], tuple[float, Floats]]


@node_rewriter([pt.add, pt.mul])
def _in_pairs(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """PyTensor 2 interprets a sum or product of many operands one element at a time."""
    if len(node.inputs) <= 2:
        return None
    operands = (operand.astype(node.outputs[0].dtype) for operand in node.inputs)
    return [functools.reduce(node.op, operands)]


INTERPRETED = Mode(
    VMLinker(use_cloop=False, c_thunks=False, allow_gc=False),
    RewriteDatabaseQuery(
        include=["fast_compile", "py_only"],
        # There is no compiler. Canonicalising changes no value: it doubles the time to build a
        # function, which a fit does at every stage, and saves little beside a factorisation.
        exclude=["cxx_only", "canonicalize"],
        # PyMC turns its parameter checks into -inf while canonicalising, so that is done here.
        extra_rewrites=[
            (in2out(local_check_parameter_to_ninf_switch), 0.02),
            (in2out(_in_pairs), 48),
        ],
    ),
)
"""For the functions that PyMC makes for itself during a fit, which are not worth compiling."""


class PythonOp(Op):
    """An Op that runs `compute` in Python, under every backend. `callbacks` takes it to JAX."""

    def __new__(cls, *_: object, **__: object) -> Self:
        _forget_ops_when_collecting()
        return super().__new__(cls)

    def compute(self, *inputs: np.ndarray) -> Sequence[np.ndarray]:
        raise NotImplementedError

    def output_shapes(self, node: Apply, shapes: Sequence[Shape]) -> list[Shape]:
        """From those of the inputs, for JAX. One that its type leaves open is the first input's."""
        return [shapes[0] if None in x.type.shape else x.type.shape for x in node.outputs]

    def perform(
        self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list[np.ndarray | None]]
    ) -> None:
        for cell, value in zip(outputs, self.compute(*inputs), strict=True):
            cell[0] = value

    def L_op(
        self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]
    ) -> list[Variable]:
        return self.pullback(inputs, outputs, cotangents)

    def pullback(
        self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]
    ) -> list[Variable]:
        raise NotImplementedError(
            f"{type(self).__name__} has no derivative. For a model's curvature, use fs.laplace."
        )

    def __str__(self) -> str:
        return type(self).__name__


# Numba's fallback would warn, and pickle the Op and its data. Compiled code holds a handle instead.
_handles = weakref.WeakKeyDictionary[PythonOp, int]()
_ops = weakref.WeakValueDictionary[int, PythonOp]()
_counter = itertools.count()


def _call(handle: int, inputs: tuple[np.ndarray, ...]) -> np.ndarray | tuple[np.ndarray, ...]:
    results = tuple(_ops[handle].compute(*inputs))
    return results if len(results) > 1 else results[0]


@register_funcify_and_cache_key(PythonOp)
def _numba_function(op: PythonOp, node: Apply, **_: object) -> tuple[Callable[..., object], str]:
    if op not in _handles:
        _handles[op] = next(_counter)
        _ops[_handles[op]] = op
    handle, types = _handles[op], [get_numba_type(output.type) for output in node.outputs]
    returned = numba.types.Tuple(types) if len(types) > 1 else types[0]

    @numba.njit
    def python_op(*inputs: np.ndarray) -> object:
        with numba.objmode(result=returned):
            result = _call(handle, inputs)
        return result  # noqa: RET504  (object mode hands values back by name)

    signature = "_".join(f"{output.type.dtype}x{output.type.ndim}" for output in node.outputs)
    # PyTensor keeps this code on disk, where it outlives an upgrade, and it finds `_call` by name.
    return python_op, f"{__name__}_{__version__}_{handle}_{signature}".replace(".", "_")


_INTERPRETING = SharedSetting(
    lambda: pytensor.config.change_flags(
        mode=INTERPRETED,
        cxx="",
        floatX="float64",
        warn_float64="ignore",
        traceback__limit=0,  # PyTensor would record the stack for every variable
    )
)


@contextmanager
def interpreted() -> Iterator[None]:
    """Make PyMC build its variables in double precision, and its functions without a compiler."""
    with _INTERPRETING, np.errstate(all="ignore"):
        yield


@contextmanager
def building() -> Iterator[None]:
    """`interpreted`, for the short while in which a graph is built, with no garbage collected.

    Its many small objects would set off a full collection, which takes longer than the building.
    """
    with NO_COLLECTION, interpreted():
        yield


def function(
    inputs: Sequence[Variable], outputs: Variable | Sequence[Variable]
) -> Callable[..., Any]:
    """A graph as a Python function, with PyMC's parameter checks turned into -inf."""
    with building():
        try:
            return Evaluator(inputs, outputs)
        except NotPlain:  # which only a user's own model can be
            whole = pm.pytensorf.compile(list(inputs), outputs, 0, on_unused_input="ignore")

    def quietly(*arguments: object) -> object:
        with np.errstate(all="ignore"):
            return whole(*arguments)

    return quietly


def initial_values(model: pm.Model, starts: Mapping[Variable, float]) -> list[Floats]:
    """Those of the model's value variables. One that is drawn from its prior has a fixed seed."""
    with building():
        values = make_initial_point_expression(
            free_rvs=model.free_RVs,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies={**model.rvs_to_initial_values, **starts},
            return_transformed=True,
        )
        values = pm.pytensorf.replace_rng_nodes(values)
    return function([], values)()


def swap_density(step: pm.NUTS, density: StepDensity) -> StepDensity:
    """Make a sampler integrate `density`, and return its own. PyMC has no public way to do so."""
    own, step.integrator._logp_dlogp_func = step.integrator._logp_dlogp_func, density
    return own


class _ForgetOps:
    """Empties PyTensor's caches of which rewrites suit which Op, before each full collection.

    They hold every Op that was ever compiled, and ours hold their engines.
    """

    def __init__(self) -> None:
        self._modules, self._trackers = 0, weakref.WeakSet[OpToRewriterTracker]()

    def __call__(self, phase: str, info: Mapping[str, int]) -> None:
        if phase != "start" or info["generation"] < 2:
            return
        if self._modules != len(sys.modules):  # the trackers that last are made by imports
            self._modules, found = len(sys.modules), gc.get_referrers(OpToRewriterTracker)
            self._trackers.update(x for x in found if type(x) is OpToRewriterTracker)
        for tracker in self._trackers:
            if clear := getattr(getattr(tracker, "get_trackers", None), "cache_clear", None):
                clear()


@functools.cache
def _forget_ops_when_collecting() -> None:
    """From the first of our Ops on, so that an import leaves the collector as it was."""
    gc.callbacks.append(_ForgetOps())


class FullScaleRV(SymbolicRandomVariable):
    """A random variable that carries its own density.

    `pm.CustomDist` makes a type for each variable and files the density under it for good, where
    no pickle reaches it and nothing frees it.
    """

    name = "FullScale"
    _print_name = ("FullScale", "\\operatorname{FullScale}")
    logp: Callable[..., Variable]
    """Of a value and the inputs after the generator."""


@_logprob.register(FullScaleRV)
def _own_density(
    op: FullScaleRV, values: Sequence[Variable], rng: Variable, *inputs: Variable, **_: object
) -> Variable:
    return op.logp(values[0], *inputs)


@_support_point.register(FullScaleRV)
def _zeros(op: FullScaleRV, variable: Variable, *_: Variable) -> Variable:
    return pt.zeros([size or 0 for size in variable.type.shape])


def groups_of(idata: InferenceData) -> dict[str, xr.Dataset]:
    """The groups of an InferenceData or a DataTree."""
    if isinstance(idata, xr.DataTree):
        return {name: child.to_dataset() for name, child in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def inference_data(groups: Mapping[str, xr.Dataset]) -> InferenceData:
    """What this ArviZ takes: an InferenceData, or a DataTree."""
    return az.InferenceData(**groups) if _ARVIZ_0 else xr.DataTree.from_dict(dict(groups))


def pareto_k(log_weights: Floats) -> float:
    """The tail index of importance weights, as Pareto smoothing estimates it."""
    with QUIET_ARVIZ, np.errstate(all="ignore"):
        if _ARVIZ_0:
            return float(az.psislw(log_weights)[1])
        from arviz_stats.base import array_stats

        return float(array_stats.psislw(-log_weights)[1])
