"""From a covariance function to the tables that the engines read."""

from collections.abc import Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from .._data import Places
from .._small_scale import Kernel, Lags
from .._types import Floats
from . import compat
from .covariances import Covariance, as_float

_HORIZON = 100.0
"""In extents of the training places: where the table of a covariance with no support ends."""


def horizon(places: Places) -> float:
    return _HORIZON * places.geometry.extent(places.points)


def kernel_inputs(cov: Covariance | None, lags: Lags, places: Places) -> list[TensorVariable]:
    """A kernel's `theta` and its support, for a model trained at these places."""
    plain = as_float(np.zeros(len(lags.distances)))
    if cov is None:
        return [plain, as_float(0.0)]
    tables, metrics = [], []
    for term in cov.terms:
        if term._metric() is None and not term._terrain:
            plain += term(lags.distances, places.geometry)
        else:
            tables.append(term(lags.distances))
            metrics.append(_whole_metric(term, places).ravel())
    ends = [as_float(term.support if term._compact else lags.longest) for term in cov.terms]
    return [pt.concatenate([plain, *tables, *metrics]) if tables else plain, pt.max(pt.stack(ends))]


def axes_of(cov: Covariance | None) -> int:
    """The coordinates that a covariance reads: 3, and its terrain."""
    return 3 if cov is None else 3 + max(len(term._terrain) for term in cov.terms)


def _whole_metric(term: Covariance, places: Places) -> TensorVariable:
    """On chords and terrain. A step of one range along a map counts as one of `range`."""
    metric = term._metric()
    spatial = as_float(np.eye(3)) if metric is None else _in_space(metric, places)
    if not term._terrain:
        return spatial
    stretch = as_float(term.parameters["range"]) / pt.stack(
        [*map(as_float, term._terrain.values())]
    )
    count = len(term._terrain)
    top = pt.concatenate([spatial, np.zeros((3, count))], axis=1)
    return pt.concatenate([top, stretch[:, None] * np.eye(3 + count)[3:]])


def _in_space(metric: TensorVariable, places: Places) -> TensorVariable:
    """From a metric on (east, north) to one on chords. Up goes as east does, as on a zone."""
    axes = _local_axes(places)
    return pt.concatenate([pt.dot(metric, axes[:2]), metric[0, 0] * axes[2:]])


def _local_axes(places: Places) -> Floats:
    """East, north and up at the centre of the places; on the equator if they span the globe."""
    if not places.geometry.sphere:
        return np.eye(3)
    centre = places.geometry.embed(places.points).mean(axis=0) / places.geometry.radius
    up = centre / np.linalg.norm(centre) if np.linalg.norm(centre) > 0.25 else np.eye(3)[0]
    east = np.cross([0.0, 0.0, 1.0], up)
    east = east / np.linalg.norm(east) if np.linalg.norm(east) > 1e-6 else np.eye(3)[1]
    return np.array([east, np.cross(up, east), up])


def kernels_at(
    cov: Covariance | None, draws: Sequence[Mapping[str, float]], places: Places
) -> list[Kernel]:
    """One for each set of parameters, on one table of lags."""
    if cov is None:
        lags = Lags.covering(0.0)
        return [Kernel(lags, np.zeros(len(lags.distances)), 0.0)] * len(draws)
    terms = [term for draw in draws for term in cov.with_parameters(draw).terms]
    supports = [term.support for term in terms if term.support is not None]
    longest = max([*supports, horizon(places)] if len(supports) < len(terms) else supports)
    lags = Lags.covering(longest, axes=axes_of(cov))
    inputs = {name: pt.dscalar(name) for name in cov.parameters}
    with compat.building():
        outputs = kernel_inputs(cov.with_parameters(inputs), lags, places)
        function = compat.function([*inputs.values()], outputs)
    found = (function(*(draw[name] for name in inputs)) for draw in draws)
    return [Kernel(lags, theta, float(support)) for theta, support in found]
