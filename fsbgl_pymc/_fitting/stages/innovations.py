"""The density of a series in a PyMC model: that of its innovations, and their Jacobian."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ..._pymc.covariances import as_float
from ..._types import Floats, Ints
from ..series import FilledSeries


@dataclass(frozen=True, eq=False)
class Innovations:
    """With a = phi^lag and g^2 = (1 - phi^2) / (1 - a^2), they are g (y[t] - a y[t - 1]).

    The fields are a shared variable, so that new draws of the gaps need no new graph.
    """

    phi: TensorVariable
    values: TensorVariable
    """(times x copies, locations)."""
    log_jacobian: TensorVariable
    """For each place."""
    _fields: pytensor.compile.SharedVariable
    _used: Ints

    @classmethod
    def of(cls, series: FilledSeries, used: Ints) -> "Innovations":
        """Give the current model the variable "phi", if the fields lie in time."""
        count, copies = len(series.rows), series.drawn.shape[1]
        fields = pytensor.shared(_by_time(series, used))
        phi, jacobian = as_float(0.0), as_float(0.0)
        white, design = fields, None if series.design is None else as_float(series.design)
        if series.clock is not None:
            phi = pm.Uniform("phi", 0.0, 1.0)
            phi.tag.fsbgl_start = series.phi
            follows = np.isfinite(series.lags)
            carried = follows * phi ** np.where(follows, series.lags, 1.0)
            gain = pt.sqrt((1 - phi**2) / (1 - carried**2))

            def whiten(x: TensorVariable) -> TensorVariable:
                before = pt.concatenate([x[:1], x[:-1]])
                return gain[:, None] * x - (gain * carried)[:, None] * before

            white, jacobian = whiten(fields), pt.log(gain).sum()
            design = None if design is None else whiten(design)
        if design is not None:
            lower = pt.linalg.cholesky(pt.dot(design.T, design))
            axes = pt.linalg.solve_triangular(lower, design.T, lower=True)
            white = (white - pt.dot(axes.T, pt.dot(axes, white))) / np.sqrt(series.weight)
            jacobian -= pt.log(pt.diag(lower)).sum()
        return cls(phi, white.reshape((count * copies, len(used))), jacobian, fields, used)

    def set(self, series: FilledSeries) -> None:
        self._fields.set_value(_by_time(series, self._used), borrow=True)


def _by_time(series: FilledSeries, used: Ints) -> Floats:
    return np.ascontiguousarray(series.drawn[used].T).reshape(len(series.rows), -1)
