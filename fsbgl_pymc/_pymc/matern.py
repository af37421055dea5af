"""The Matern correlation as a PyTensor Op, differentiable in its smoothness too."""

import math
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
import scipy.special
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable

from .._jit import jit
from .._lanes import WIDTH, exp, load, splat, store
from .._types import Floats, Ints
from .compat import PythonOp

_RUN = 128
_FADED = 42.0
"""The sum ends when the log of its terms has fallen this far from their peak."""


@jit(error_model="numpy")
def _integrate(x: Floats, nu: float, digamma: float) -> Floats:
    """2^(1 - nu) x^nu K_nu(x) / Gamma(nu), and its derivatives in x and in nu.

    K_nu(x) is the integral of exp(-x cosh t) cosh(nu t) over t > 0. The integrand is analytic
    and falls off doubly exponentially, so the trapezoid rule is exact to rounding.
    """
    out, run = np.zeros((3, len(x))), np.empty(_RUN, np.int64)
    count, low, high = 0, np.inf, 0.0
    for i in range(len(x)):
        if not (x[i] >= 0 and 0 < nu < 1e4):
            out[0, i] = np.nan
        elif x[i] < 1e-100:
            out[0, i] = 1.0
        elif x[i] < 750 + 10 * nu:
            if count == _RUN or max(high, x[i]) > 2 * min(low, x[i]):
                _integrate_run(x, run[:count], low, high, nu, digamma, out)
                count, low, high = 0, np.inf, 0.0
            run[count], count, low, high = i, count + 1, min(low, x[i]), max(high, x[i])
    if count:
        _integrate_run(x, run[:count], low, high, nu, digamma, out)
    return out


@jit(error_model="numpy")
def _integrate_run(
    x: Floats, run: Ints, low: float, high: float, nu: float, digamma: float, out: Floats
) -> None:
    """At points that lie between `low` and `high`, near enough to share their values of t."""
    width = -(-len(run) // WIDTH) * WIDTH
    own, logs = np.empty(width), np.empty(width)
    value, in_x, in_nu = np.zeros(width), np.zeros(width), np.zeros(width)
    for k in range(width):
        own[k] = x[run[min(k, len(run) - 1)]]
        logs[k] = math.log(own[k] / 2)
    step, log_gamma = min(0.2, 0.45 / math.hypot(high, nu) ** 0.5), math.lgamma(nu)
    # The integrand of the least x peaks last, and is the last to fade.
    peak = math.asinh(nu / low)
    top, node = nu * peak - math.hypot(low, nu), 0
    while True:
        t = node * step
        cosh, mirror, share = math.cosh(t), math.exp(-2 * nu * t), step if node else step / 2
        if t > peak and nu * t - low * cosh < top - _FADED:
            break
        even, odd = splat(share * (1 + mirror)), splat(share * (1 - mirror) * t)
        for k in range(0, width, WIDTH):
            front = splat(nu) * load(logs, k) + splat(nu * t - log_gamma)
            term = exp(front - load(own, k) * splat(cosh))
            store(value, k, load(value, k) + term * even)
            store(in_x, k, load(in_x, k) + term * even * splat(cosh))
            store(in_nu, k, load(in_nu, k) + term * odd)
        node += 1
    for k, i in enumerate(run):
        out[0, i] = value[k]
        out[1, i] = nu / own[k] * value[k] - in_x[k]
        out[2, i] = (logs[k] - digamma) * value[k] + in_nu[k]


class MaternCorrelation(PythonOp):
    """From (x, smoothness) to the correlation and its two derivatives."""

    def make_node(self, x: TensorVariable, smoothness: TensorVariable) -> Apply:
        x, smoothness = (pt.as_tensor(value).astype("float64") for value in (x, smoothness))
        if smoothness.ndim:
            raise ValueError("The smoothness is one number for the whole field, not an array.")
        return Apply(self, [x, smoothness], [x.type() for _ in range(3)])

    def compute(self, *inputs: np.ndarray) -> list[Floats]:
        x, nu = inputs[0], float(inputs[1])
        results = _integrate(np.array(x).ravel(), nu, scipy.special.digamma(nu))
        return [row.reshape(x.shape) for row in results]

    def pullback(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        cotangents: Sequence[TensorVariable],
    ) -> list[TensorVariable]:
        return [cotangents[0] * outputs[1], pt.sum(cotangents[0] * outputs[2])]


_MATERN = MaternCorrelation()


def matern(x: TensorVariable, smoothness: TensorVariable) -> TensorVariable:
    """At the usual fixed smoothnesses it is a polynomial times exp(-x), which is much quicker."""
    fixed = pt.as_tensor(smoothness)
    if isinstance(fixed, pt.TensorConstant) and not fixed.ndim and fixed.data in (0.5, 1.5, 2.5):
        x = pt.as_tensor(x).astype("float64")
        polynomial = {0.5: 1, 1.5: 1 + x, 2.5: 1 + x + x**2 / 3}[float(fixed.data)]
        return pt.switch(x >= 0, polynomial * pt.exp(-x), np.nan)
    return _MATERN(x, smoothness)[0]
