"""Laplace's marginal likelihood and its gradient as PyTensor Ops."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.tensor import TensorVariable

from ..._algebra.laplace import Approximation, Data, Response, Terms, Unknowns, approximate
from ..._algebra.laplace.approximation import CLOSE
from ..._small_scale import Lags
from ..._threads import single_blas_thread
from ..._types import Floats, NotPositiveDefinite
from ..compat import PythonOp, Shape
from ..ops import Kept, Tensors, as_terms, is_constant

OF_VALUES = ("values", "mean", "scale", "shape", "noise")
"""The first inputs. Each is 0-d, or has an entry for each value."""
Name = tuple[int | None, str]
"""That of an input: the number of its prior, or None; and what it is."""
_TICKETS = itertools.count(1)


@dataclass(frozen=True, eq=False)
class LatentProblem:
    """All that the Ops know before any parameter has a value."""

    unknowns: Unknowns
    response: type[Response]
    sizes: Floats
    names: Sequence[Name]
    lags: Sequence[Lags]
    """For each prior, the table of its kernel."""

    def read(self, *inputs: Floats) -> tuple[Unknowns, list[Terms], Data]:
        """Raises NotPositiveDefinite if the inputs are out of bounds."""
        values, mean, scale, shape, noise = (np.array(x, float) for x in inputs[: len(OF_VALUES)])
        if not all(np.all((x > 0) & (x < np.inf)) for x in (scale, shape, noise)):
            raise NotPositiveDefinite("A scale, a shape or a nugget is not positive and finite.")
        terms, named = [], list(zip(self.names, inputs, strict=True))
        for k, lags in enumerate(self.lags):
            own = {name: np.array(x, float) for (prior, name), x in named if prior == k}
            if (support := own.pop("support", None)) is not None:
                arrays = own["kernel"], support, own["nugget"], np.array(1.0), np.array(1.0)
                own["kernel"] = as_terms(lags, *arrays).kernel  # type: ignore[assignment]
            if not 0 <= own.get("phi", 0.0) < 1:
                raise NotPositiveDefinite("`phi` is a correlation from 0 to below 1.")
            terms.append(Terms(**own))  # type: ignore[arg-type]
        return (
            self.unknowns,
            terms,
            Data(values, self.response(self.sizes, shape, noise), mean, scale),
        )


class LaplaceDensity(PythonOp):
    """From the inputs to a log density for each field that has data, and a ticket.

    Each search for the latent field starts from its thread's last, which only makes it quicker.
    """

    def __init__(self, problem: LatentProblem, kept: Kept[Approximation] | None = None) -> None:
        self.problem, self.kept = problem, kept or Kept[Approximation]()
        self.tolerance = CLOSE

    def __reduce__(self) -> tuple[type, tuple[LatentProblem]]:
        return LaplaceDensity, (self.problem,)

    def make_node(self, *inputs: TensorVariable) -> Apply:
        density = pt.tensor(dtype="float64", shape=(len(self.problem.unknowns.nodes.lags),))
        return Apply(self, list(inputs), [density, pt.tensor(dtype="int64", shape=())])

    def do_constant_folding(self, fgraph: FunctionGraph, node: Apply) -> bool:
        return False

    def approximate(self, *inputs: Floats, ticket: int = 0) -> Approximation:
        with single_blas_thread(), np.errstate(all="ignore"):
            found = approximate(*self.problem.read(*inputs), self.kept.last(), self.tolerance)
        self.kept.make_room()
        self.kept.put(ticket, found)
        return found

    def compute(self, *inputs: np.ndarray) -> list[np.ndarray]:
        refused = np.full(len(self.problem.unknowns.nodes.lags), -np.inf)
        try:
            found = self.approximate(*inputs, ticket=(ticket := next(_TICKETS))).log_densities
        except NotPositiveDefinite:
            found = refused
        if not np.isfinite(found).all():
            return [refused, np.array(0, np.int64)]
        return [found.copy(), np.array(ticket, np.int64)]

    def pullback(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors
    ) -> list[TensorVariable]:
        named = dict(zip(self.problem.names, inputs, strict=True))
        wanted = [x for x, own in named.items() if x[1] != "support" and not is_constant(own)]
        gradient = LaplaceGradient(self, wanted)
        results = gradient(outputs[1], cotangents[0], *inputs, return_list=True)
        found = dict(zip(wanted, results, strict=True))
        return [found[name] if name in found else x.zeros_like() for name, x in named.items()]


class LaplaceGradient(PythonOp):
    """From a ticket, the densities' weights and the inputs to the gradient in those wanted."""

    def __init__(self, density: LaplaceDensity, wanted: list[Name]) -> None:
        self.density, self.wanted = density, wanted
        self._positions = [2 + density.problem.names.index(name) for name in wanted]

    def make_node(
        self, ticket: TensorVariable, weights: TensorVariable, *inputs: TensorVariable
    ) -> Apply:
        every = [ticket, weights.astype("float64"), *inputs]
        return Apply(self, every, [every[k].type() for k in self._positions])

    def output_shapes(self, node: Apply, shapes: Sequence[Shape]) -> list[Shape]:
        return [shapes[k] for k in self._positions]

    def compute(self, *inputs: np.ndarray) -> list[Floats]:
        ticket, weights, *rest = inputs
        if not ticket:  # the density was -inf
            return [np.zeros(inputs[k].shape) for k in self._positions]
        if np.ptp(weights) > 0:
            raise NotImplementedError(
                "Under a family, fields have a gradient only as a whole. Give them all one weight."
            )
        found = self.density.kept.find(int(ticket)) or self.density.approximate(*rest)
        with single_blas_thread(), np.errstate(all="ignore"):
            of_values, of_priors = found.gradient([x for k, x in self.wanted if k is None])
        results = []
        for (prior, name), k in zip(self.wanted, self._positions, strict=True):
            gradient = weights[0] * (of_values if prior is None else of_priors[prior])[name]
            results.append(np.asarray(gradient if inputs[k].ndim else gradient.sum()))
        return results
