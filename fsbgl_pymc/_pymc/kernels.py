"""From a covariance function to the tables that the engines read."""

from collections.abc import Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from .._data import Places
from .._small_scale import Kernel, Lags, kernel_of
from .._small_scale.kernel import COINCIDENT
from .._types import Floats
from .covariances import Covariance, Parameter, as_float, at_draws
from .cross import CrossCovariance, inverse_support, pair_forms, pair_tables

_HORIZON = 100.0
"""In extents of the training places: where the table of a covariance with no support ends."""


def horizon(places: Places) -> float:
    return _HORIZON * places.geometry.extent(places.points)


def kernel_inputs(cov: Covariance | None, lags: Lags, places: Places) -> list[TensorVariable]:
    """A kernel's `theta` and its support, for a model trained at these places."""
    if isinstance(cov, CrossCovariance):
        return _cross_inputs(cov, lags, places)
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
    return [pt.concatenate([plain, *tables, *metrics]) if tables else plain, _support(cov, lags)]


def _support(cov: Covariance, lags: Lags) -> TensorVariable:
    ends = [term.support if term._compact else lags.longest for term in cov.terms]
    return pt.max(pt.stack([*map(as_float, ends or [lags.longest])]))


def _cross_inputs(cov: CrossCovariance, lags: Lags, places: Places) -> list[TensorVariable]:
    tables, forms, inverses = [], [], []
    for terms, correlation in cov.by_term():
        planar, metrics = [term._metric() for term in terms], None
        if any(metric is not None for metric in planar):
            metrics = [_in_space(metric, places) for metric in planar]
        form, factor = pair_forms(terms, metrics, lags.axes)
        tables.append((correlation * factor)[:, None] * pair_tables(terms, lags, places.geometry))
        forms.append(form)
        inverses.append(inverse_support(terms[0]))
    noise = cov.noise()[1][:, None] * (lags.distances == 0)
    if not tables:
        plain = pair_forms([Covariance()] * lags.variables, None, lags.axes)[0]
        tables, forms, inverses = [0.0], [plain], [as_float(0.0)]
    theta = [x.ravel() for x in (tables[0] + noise, *tables[1:], *forms, pt.stack(inverses))]
    return [pt.concatenate(theta), _support(cov, lags)]


def table_end(cov: Covariance | None, places: Places, supports: Sequence[float | None]) -> float:
    """The longest lag that a covariance needs, if its terms have these supports."""
    ends = [support or horizon(places) for support in supports]
    if isinstance(cov, CrossCovariance):  # its tables are not tapered, and always hold some noise
        ends.append(horizon(places) * (1.0 if ends else COINCIDENT / _HORIZON))
    return max(ends, default=0.0)


def axes_of(cov: Covariance | None) -> int:
    """The coordinates that a covariance reads: 3, and its terrain."""
    return 3 if cov is None else 3 + max((len(term._terrain) for term in cov.terms), default=0)


def _whole_metric(term: Covariance, places: Places) -> TensorVariable:
    """On chords and terrain. A step of one range along a map counts as one of `range`."""
    spatial = _in_space(term._metric(), places)
    if not term._terrain:
        return spatial
    stretch = as_float(term.parameters["range"]) / pt.stack(
        [*map(as_float, term._terrain.values())]
    )
    count = len(term._terrain)
    top = pt.concatenate([spatial, np.zeros((3, count))], axis=1)
    return pt.concatenate([top, stretch[:, None] * np.eye(3 + count)[3:]])


def _in_space(metric: TensorVariable | None, places: Places) -> TensorVariable:
    """From a metric on (east, north) to one on chords. Up goes as east does, as on a zone."""
    if metric is None:
        return as_float(np.eye(3))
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
    cov: Covariance | None, draws: Sequence[Mapping[str, Parameter]], places: Places
) -> list[Kernel]:
    """One for each set of parameters, on one table of lags."""
    if cov is None:
        lags = Lags.covering(0.0)
        return [Kernel(lags, np.zeros(len(lags.distances)), 0.0)] * len(draws)
    terms = [term for draw in draws for term in cov.with_parameters(draw).terms]
    longest = table_end(cov, places, [term.support for term in terms])
    lags = Lags.covering(longest, axes=axes_of(cov), variables=places.geometry.variables)
    found = at_draws(cov, draws, lambda free: kernel_inputs(free, lags, places))
    return [kernel_of(lags, theta, float(support)) for theta, support in found]
