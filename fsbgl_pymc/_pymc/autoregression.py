"""Time in a user's own model: the coefficient, and the exact density of series as an Op."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.tensor import TensorVariable

from .._algebra import Likelihood
from .._algebra.series import SeriesLikelihood
from .._data import Replicates
from .._data.times import Clock, labels
from .._small_scale import Lags
from .._threads import single_blas_thread
from .._types import Floats, NotPositiveDefinite
from .compat import PythonOp, Shape
from .covariances import as_float
from .ops import INPUTS, Tensors, as_terms, is_constant

_INPUTS = (*INPUTS, "phi")


@dataclass(frozen=True, eq=False)
class TimeTerm:
    clock: Clock
    phi: TensorVariable

    @classmethod
    def of(cls, clock: Clock, phi: float | TensorVariable) -> "TimeTerm":
        if isinstance(phi, Real) and not 0 <= float(phi) < 1:
            raise ValueError(f"`phi` is a correlation from 0 to below 1, so it cannot be {phi}.")
        if (tensor := as_float(phi)).ndim:
            raise ValueError("`phi` is one number for all places. Give a scalar, or its prior.")
        return cls(clock, tensor)

    @property
    def fresh(self) -> TensorVariable:
        """An innovation's share of a field's variance."""
        return pt.switch((self.phi >= 0) & (self.phi < 1), 1 - self.phi**2, np.nan)

    def likelihood(self, spatial: Likelihood, replicates: Replicates) -> SeriesLikelihood:
        steps = self.clock.steps(replicates, "the fields").only(~spatial.missing.all(axis=1))
        return SeriesLikelihood(spatial.system, spatial.missing, steps.order, steps.lags)

    def colour(self, normals: TensorVariable, replicates: Replicates) -> TensorVariable:
        """(N, k) independent normals as series, by the Cholesky factor of their correlation."""
        axis, index = (
            replicates.dims.index(self.clock.dim),
            labels(self.clock.dim, replicates.coords),
        )
        count = replicates.shape[axis]
        times = np.arange(float(count)) if index is None else self.clock.times(index, "`at`")
        apart = times[:, None] - times
        lags = np.where(apart > 0, apart, np.inf).min(axis=1)
        carried = np.isfinite(lags) * self.phi ** np.where(np.isfinite(lags), lags, 1.0)
        decay = (apart > 0) * self.phi ** np.where(apart > 0, apart, 1.0) + np.eye(count)
        series = pt.moveaxis(normals.reshape((*replicates.shape, -1)), axis, -1)
        coloured = pt.dot(series.reshape((-1, count)), (decay * pt.sqrt(1 - carried**2)).T)
        return pt.moveaxis(coloured.reshape(series.shape), -1, axis).reshape(normals.shape)


class SeriesDensity(PythonOp):
    """From `LogDensity`'s inputs and phi to each field's log density, given the earlier ones."""

    def __init__(self, likelihood: SeriesLikelihood, lags: Lags) -> None:
        self.likelihood, self.lags = likelihood, lags

    def make_node(self, *inputs: TensorVariable) -> Apply:
        density = pt.tensor(dtype="float64", shape=(len(self.likelihood.missing),))
        return Apply(self, list(inputs), [density])

    def do_constant_folding(self, fgraph: FunctionGraph, node: Apply) -> bool:
        return False

    def compute(self, *inputs: np.ndarray) -> list[np.ndarray]:
        (values, *terms, phi), refused = inputs, np.full(len(inputs[0]), -np.inf)
        if not (0 <= phi < 1 and (np.isfinite(values) | self.likelihood.missing).all()):
            return [refused]
        try:
            with single_blas_thread(), np.errstate(all="ignore"):
                found = self.likelihood.log_density(as_terms(self.lags, *terms), float(phi), values)
        except NotPositiveDefinite:
            return [refused]
        return [found if np.isfinite(found).all() else refused]

    def pullback(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors
    ) -> list[TensorVariable]:
        named = dict(zip(_INPUTS, inputs, strict=True))
        wanted = tuple(x for x in _INPUTS if x != "support" and not is_constant(named[x]))
        results = SeriesGradient(self, wanted)(outputs[0], cotangents[0], *inputs, return_list=True)
        found = dict(zip(wanted, results, strict=True))
        return [found[name] if name in found else named[name].zeros_like() for name in _INPUTS]


class SeriesGradient(PythonOp):
    """From the densities, their weights and the inputs to the gradient in those that are wanted."""

    def __init__(self, density: SeriesDensity, wanted: tuple[str, ...]) -> None:
        self.density, self.wanted = density, wanted

    def make_node(
        self, density: TensorVariable, weights: TensorVariable, *inputs: TensorVariable
    ) -> Apply:
        outputs = [inputs[_INPUTS.index(name)].type() for name in self.wanted]
        return Apply(self, [density, weights.astype("float64"), *inputs], outputs)

    def output_shapes(self, node: Apply, shapes: Sequence[Shape]) -> list[Shape]:
        return [shapes[2 + _INPUTS.index(name)] for name in self.wanted]

    def compute(self, *inputs: np.ndarray) -> list[Floats]:
        densities, weights, values, *rest, phi = inputs
        if not np.isfinite(densities).all():
            return [np.zeros(inputs[2 + _INPUTS.index(name)].shape) for name in self.wanted]
        if np.ptp(weights) > 0:
            raise NotImplementedError(
                "A series has a gradient only as a whole. Give all its fields one weight."
            )
        terms = as_terms(self.density.lags, *rest)
        with single_blas_thread(), np.errstate(all="ignore"):
            found = self.density.likelihood.gradient(terms, float(phi), values, self.wanted)
        return [np.asarray(weights[0] * found[name]) for name in self.wanted]
