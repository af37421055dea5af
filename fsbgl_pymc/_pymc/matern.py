"""The Matern correlation as a PyTensor Op, differentiable in its smoothness too."""

import math
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
import scipy.special
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable

from .._jit import jit
from .._types import Floats
from .compat import PythonOp


@jit(error_model="numpy")
def _integrate(x: Floats, nu: float, digamma: float) -> Floats:
    """2^(1 - nu) x^nu K_nu(x) / Gamma(nu), and its derivatives in x and in nu.

    K_nu(x) is the integral of exp(-x cosh t) cosh(nu t) over t > 0. The integrand is analytic
    and falls off doubly exponentially, so the trapezoid rule is exact to rounding.
    """
    out = np.zeros((3, len(x)))
    for i in range(len(x)):
        if not (x[i] >= 0 and 0 < nu < 1e4):
            out[0, i] = np.nan
        elif x[i] < 1e-100:
            out[0, i] = 1.0
        elif x[i] < 750 + 10 * nu:
            step = min(0.2, 0.45 / math.hypot(x[i], nu) ** 0.5)
            front, peak = nu * math.log(x[i] / 2) - math.lgamma(nu), math.asinh(nu / x[i])
            grow, shrink = math.exp(step), math.exp(-2 * nu * step)
            value = in_x = in_nu = t = 0.0
            rising = mirror = 1.0
            while True:
                cosh = (rising + 1 / rising) / 2
                term = step * math.exp(front + nu * t - x[i] * cosh) * (1.0 if t else 0.5)
                value += term * (1 + mirror)
                in_x += term * (1 + mirror) * cosh
                in_nu += term * (1 - mirror) * t
                if t > peak and term <= 1e-18 * value:
                    break
                t, rising, mirror = t + step, rising * grow, mirror * shrink
            out[0, i] = value
            out[1, i] = nu / x[i] * value - in_x
            out[2, i] = (math.log(x[i] / 2) - digamma) * value + in_nu
    return out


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
