"""From a covariance function to the tables that the engines read."""

from collections.abc import Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from .._data import Places
from .._small_scale import Kernel, Lags
from . import compat
from .covariances import Covariance, as_float


def kernel_inputs(cov: Covariance | None, lags: Lags, places: Places) -> list[TensorVariable]:
    """A kernel's `theta` and its support, for a model trained at these places."""
    if cov is None:
        return [as_float(np.zeros(len(lags.distances))), as_float(0.0)]
    supports = [as_float(term.support) for term in cov.terms]
    return [cov(lags.distances, places.geometry), pt.max(pt.stack(supports))]


def kernels_at(
    cov: Covariance | None, draws: Sequence[Mapping[str, float]], places: Places
) -> list[Kernel]:
    """One for each set of parameters, on one table of lags."""
    if cov is None:
        lags = Lags.covering(0.0)
        return [Kernel(lags, np.zeros(len(lags.distances)), 0.0)] * len(draws)
    lags = Lags.covering(max(t.support for draw in draws for t in cov.with_parameters(draw).terms))
    inputs = {name: pt.dscalar(name) for name in cov.parameters}
    outputs = kernel_inputs(cov.with_parameters(inputs), lags, places)
    function = compat.function([*inputs.values()], outputs)
    with np.errstate(all="ignore"):
        found = (function(*(draw[name] for name in inputs)) for draw in draws)
        return [Kernel(lags, theta.copy(), float(support)) for theta, support in found]
