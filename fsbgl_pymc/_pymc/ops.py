"""The likelihood, its gradient and its draws as PyTensor Ops.

They take the covariance as values on a table of distances, so a covariance function is an
ordinary expression, and PyTensor differentiates it. The density leaves its factorisation for
the gradient to pick up, so the two share one; a graph that needs no gradient pays for none.
"""

import itertools
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, TypeVar

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable

from .._algebra import CovarianceParameters, Evaluation, Likelihood
from .._small_scale import Lags, kernel_of
from .._threads import cores, single_blas_thread
from .._types import Bools, Floats, NotPositiveDefinite
from . import callbacks  # noqa: F401  (registers the Ops with JAX, once that is in use)
from .compat import PythonOp, Shape, function

T = TypeVar("T")
Tensors = Sequence[TensorVariable]
INPUTS = ("values", "kernel", "support", "nugget", "precision", "scale")


def as_terms(lags: Lags, *arrays: Floats) -> CovarianceParameters:
    """From the inputs after "values". Raises NotPositiveDefinite if they are out of bounds."""
    values, support, nugget, precision, scale = (np.array(array) for array in arrays)
    valid = (
        np.isfinite(values).all()
        and values[0] >= 0
        and (0 < support <= lags.longest * (1 + 1e-12) or support == lags.longest)
        and np.all((nugget >= 0) & (nugget < np.inf))
        and np.all((scale > 0) & (scale < np.inf))
    )
    if not valid:
        raise NotPositiveDefinite(
            "These parameters do not make a covariance: a variance, nugget or scale is negative or "
            f"not finite, or the support, {support:.4g}, is not within (0, {lags.longest:.4g}]. "
            "Check the priors and max_support."
        )
    kernel = kernel_of(lags, values, float(support))
    return CovarianceParameters(kernel, nugget, precision, scale if scale.ndim else None)


def is_constant(variable: TensorVariable) -> bool:
    return all(isinstance(root, Constant) for root in graph_inputs([variable]))


class Kept(Generic[T]):
    """Each thread's last factorisation, so that chains do not replace each other's.

    Any thread may find it: JAX need not ask for a gradient on the thread that had the value.
    """

    def __init__(self) -> None:
        self._by_thread: dict[int, tuple[Hashable, T]] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Kept, ()

    def make_room(self) -> None:
        self._by_thread.pop(threading.get_ident(), None)
        if len(self._by_thread) > 2 * cores():  # left by threads that have ended
            self._by_thread.clear()

    def put(self, key: Hashable, work: T) -> None:
        self._by_thread[threading.get_ident()] = key, work

    def last(self) -> T | None:
        """This thread's."""
        return self._by_thread.get(threading.get_ident(), (None, None))[1]

    def find(self, key: Hashable, take: bool = False) -> T | None:
        """None if later work has replaced it."""
        for thread, (own, work) in self._by_thread.copy().items():
            if own == key:
                if take:
                    self._by_thread.pop(thread, None)
                return work
        return None


class LogDensity(PythonOp):
    """From `INPUTS` to each replicate's log density, and a ticket for the factorisation."""

    def __init__(self, likelihood: Likelihood, lags: Lags) -> None:
        self.likelihood, self.lags = likelihood, lags
        self._gradients: dict[tuple[str, ...], Gradient] = {}
        self._tickets = itertools.count(1)
        self.kept = Kept[Evaluation]()
        self._masked = bool(likelihood.missing.any())

    def __reduce__(self) -> tuple[type, tuple[Likelihood, Lags]]:
        return LogDensity, (self.likelihood, self.lags)

    def release(self) -> None:
        """Drop the engine and any factor, for good, without waiting for a full collection."""
        del self.likelihood, self.kept

    def make_node(self, *inputs: TensorVariable) -> Apply:
        density = pt.tensor(dtype="float64", shape=(len(self.likelihood.missing),))
        return Apply(self, list(inputs), [density, pt.tensor(dtype="int64", shape=())])

    def do_constant_folding(self, fgraph: FunctionGraph, node: Apply) -> bool:
        return False

    def evaluate(self, values: Floats, *terms: Floats) -> Evaluation:
        # Without a mask, a value that is not finite shows in the density, which is a quicker test.
        if self._masked and np.count_nonzero(np.isfinite(values)) != self.likelihood.count:
            raise NotPositiveDefinite("The values less their mean are not finite.")
        return self.likelihood.evaluate(as_terms(self.lags, *terms), values)

    def mask(self, values: Floats) -> Floats:
        return np.where(self.likelihood.missing, np.nan, values) if self._masked else values

    def compute(self, *inputs: np.ndarray) -> list[np.ndarray]:
        self.kept.make_room()
        try:
            with single_blas_thread(), np.errstate(all="ignore"):
                evaluation = self.evaluate(self.mask(inputs[0]), *inputs[1:])
        except NotPositiveDefinite:
            evaluation = None
        if evaluation is None or not np.isfinite(evaluation.log_density).all():
            return [np.full(len(self.likelihood.missing), -np.inf), np.array(0, np.int64)]
        ticket = next(self._tickets)
        self.kept.put(ticket, evaluation)
        return [evaluation.log_density, np.array(ticket, np.int64)]

    def pullback(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors
    ) -> list[TensorVariable]:
        named = dict(zip(INPUTS, inputs, strict=True))
        # The support only tells the engine how far to look: its effect is in the kernel's values.
        wanted = tuple(
            name for name in INPUTS if name != "support" and not is_constant(named[name])
        )
        gradient = self._gradients.setdefault(wanted, Gradient(self, wanted))
        results = gradient(outputs[1], cotangents[0], *inputs, return_list=True)
        found = dict(zip(wanted, results, strict=True))
        return [found[name] if name in found else named[name].zeros_like() for name in INPUTS]


class Gradient(PythonOp):
    """From a ticket, a weight for each replicate and `INPUTS` to the gradient in those wanted."""

    def __init__(self, density: LogDensity, wanted: tuple[str, ...]) -> None:
        self.density, self.wanted = density, wanted

    def make_node(
        self, ticket: TensorVariable, weights: TensorVariable, *inputs: TensorVariable
    ) -> Apply:
        outputs = [inputs[INPUTS.index(name)].type() for name in self.wanted]
        return Apply(self, [ticket, weights.astype("float64"), *inputs], outputs)

    def output_shapes(self, node: Apply, shapes: Sequence[Shape]) -> list[Shape]:
        return [shapes[2 + INPUTS.index(name)] for name in self.wanted]

    def compute(self, *inputs: np.ndarray) -> list[Floats]:
        ticket, weights, values, *rest = inputs
        if not ticket:  # the density was -inf
            return [np.zeros(inputs[2 + INPUTS.index(name)].shape) for name in self.wanted]
        density = self.density
        terms, kept = as_terms(density.lags, *rest), density.kept.find(int(ticket), take=True)
        with single_blas_thread(), np.errstate(all="ignore"):
            found = density.likelihood.gradient(
                terms, density.mask(values), weights, self.wanted, kept
            )
        return [np.asarray(found[name]) for name in self.wanted]


class SameGaps(PythonOp):
    """Passes observed values on, if their gaps are those for which the engine was built."""

    def __init__(self, name: str, missing: Bools) -> None:
        self.name, self.missing = name, missing

    def guard(self, values: TensorVariable) -> TensorVariable:
        """Constants are checked now, and `pm.Data` at each evaluation. Unknowns have no gaps."""
        if is_constant(values):
            self.compute(function([], values)())
        elif all(isinstance(x, Constant | SharedVariable) for x in graph_inputs([values])):
            return self(values)
        return values

    def make_node(self, values: TensorVariable) -> Apply:
        return Apply(self, [values], [values.type()])

    def compute(self, *inputs: np.ndarray) -> list[Floats]:
        if not np.array_equal(np.isnan(inputs[0]), self.missing):
            raise ValueError(
                f"The new values of {self.name!r} do not have the shape and the gaps of those that "
                "the model was built for. Build it again, with marginal_likelihood on the new ones."
            )
        return [inputs[0].copy()]


class Draw(PythonOp):
    """From a seed and some arrays to a matrix, which `sample(rng, *arrays)` draws."""

    def __init__(self, sample: Callable[..., Floats]) -> None:
        self.sample = sample

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, [pt.as_tensor(x) for x in inputs], [pt.matrix(dtype="float64")])

    def output_shapes(self, node: Apply, shapes: Sequence[Shape]) -> list[Shape]:
        raise NotImplementedError(
            "Predictive draws of these fields cannot run under JAX. "
            "Draw them on the default backend, whichever sampler gave the posterior."
        )

    def compute(self, *inputs: np.ndarray) -> Sequence[Floats]:
        with single_blas_thread():
            return [self.sample(np.random.default_rng(int(inputs[0])), *inputs[1:])]
