"""A latent field in a PyMC model: f = mu + Psi Q^(-1/2) u + S R z, with u and z standard normal."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from ..._algebra.laplace import JITTER
from ..._aliases import BasisLike, DistanceUnit, Matrix, PlacesLike
from ..._bases import Basis, EOFs, bind
from ..._data import Fields, Places, Replicates, read_places
from ..._data.fields import MIN_LOCATIONS
from ..._data.places import sort_keys
from ..._data.reading import read_replicates
from ..._prediction.arguments import require_count
from ..._small_scale import EngineLike
from ..._small_scale.markov.engine import VecchiaEngine
from ..covariances import Covariance, as_float
from ..derived import mark
from ..observation import Observation
from ..structure import Structure, VaryingLike
from ..variable import DimsLike, dimensions
from ..varying import Varying
from .ops import Combine, Correlate
from .roots import ExactRoots, MarkovRoots

MOST_EXACT = 300
"""Places. A sampler takes thousands of gradients, and beyond this a Markov field's are cheaper."""


def blank_fields(at: PlacesLike, count: int | None, unit: DistanceUnit | None) -> Fields:
    """Zeros at the places of `at`, for its own replicates or for `count` of them."""
    places = read_places(at, unit)
    if (distinct := len(np.unique(places.points, axis=0))) < MIN_LOCATIONS:
        raise ValueError(
            f"A latent field needs {MIN_LOCATIONS} or more places, and `at` has {distinct}. "
            "Check the coordinates and the selection."
        )
    if count is not None:
        require_count(count, "replicates")
        replicates = Replicates(("replicate",), (int(count),))
    else:
        replicates = read_replicates(at, places) if isinstance(at, xr.DataArray) else Replicates()
    return Fields(np.zeros((replicates.count, len(places))), places, replicates)


def has_no_nugget(nugget: VaryingLike | None) -> bool:
    return nugget is None or (isinstance(nugget, int | float) and nugget == 0)


def distinct_places(blank: Fields) -> Fields:
    """With one point for all the rows that have the same position and the same terrain."""
    places = blank.places
    if not places.has_repeats:
        return blank
    across, up = sort_keys(places.geometry, *places.points[:, :2].T)
    keys = np.column_stack([up, across, places.points[:, 2:]])
    _, first, owner = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    index = np.where(places.index < 0, -1, owner.ravel()[places.index])
    merged = replace(places, points=places.points[first], index=index)
    return replace(blank, values=blank.values[:, first], places=merged)


def latent_structure(
    blank: Fields,
    scale: np.ndarray | None,
    basis: BasisLike | Basis,
    cov: Covariance | None,
    nugget: VaryingLike | None,
    engine: EngineLike,
) -> Structure:
    """With no data to scale them to, default priors are for a variance near 1, as on a link."""
    places = blank.places
    if markov := engine == "auto" and cov is not None and len(places) > MOST_EXACT:
        engine = "vecchia"
    if not isinstance(basis, Basis):
        unsized = isinstance(basis, EOFs) and basis.patterns is None
        basis = bind(basis, places.geometry, places.points, None if unsized else blank.values)
    found = Structure.of(blank, blank.values, scale, None, basis, cov, nugget, engine, free=False)
    reason = f"a latent field at over {MOST_EXACT} places" if markov else found.reason
    return replace(found, scales=replace(found.scales, variance=1.0, roughness=1.0), reason=reason)


@dataclass(frozen=True, eq=False)
class LatentField(Observation):
    """Kriging sees it as observed zeros, about a mean of mu - f that differs from draw to draw."""

    normals: TensorVariable
    """(replicates, places + functions): z, and then u."""
    jittered: bool
    """The nugget is only `JITTER`."""
    field_name: str = ""
    """That of f in the model, once it is there."""

    @classmethod
    def on(
        cls,
        name: str,
        structure: Structure,
        blank: Fields,
        precision: float | Matrix | TensorVariable | None,
        mu: VaryingLike,
        scale: VaryingLike | None,
    ) -> "LatentField":
        """Give the current model the parameters that have no value yet, and the normals."""
        if jittered := has_no_nugget(structure.nugget) and structure.cov is not None:
            structure = replace(structure, nugget=0.0)
        terms = Observation.of(name, structure, blank, precision, mu, scale, None)
        if jittered and terms.cov is not None:
            variance = sum(as_float(term.variance) for term in terms.cov.terms)
            terms = replace(terms, nugget=Varying("nugget", JITTER * variance, blank))
        count, size = blank.values.shape
        size += 0 if structure.basis is None else structure.basis.size
        normals = pm.Normal(f"{name}_normals", shape=(count, size))
        shared = {field.name: getattr(terms, field.name) for field in fields(terms)}
        return cls(**shared | {"variable": mark(normals)}, normals=normals, jittered=jittered)

    @cached_property
    def _roots(self) -> MarkovRoots | ExactRoots:
        engine, places = self.structure.likelihood.system.engine, self.fields.places
        if isinstance(engine, VecchiaEngine):
            return MarkovRoots(engine.graph)
        dense = engine.name == "dense" or len(places) <= MOST_EXACT
        return ExactRoots(places.geometry, places.points, self.structure.lags.longest, dense)

    def describe_engine(self) -> str:
        if self.cov is None or isinstance(self._roots, MarkovRoots):
            return self.structure.describe_engine()
        return f"{'dense' if self._roots.dense else 'banded'} (a latent field; exact)"

    @cached_property
    def anomalies(self) -> TensorVariable:
        """f - mu, (replicates, places)."""
        structure, places, normals = self.structure, self.fields.places, as_float(self.normals)
        if self.time is not None:
            normals = self.time.colour(normals, self.fields.replicates)
        _, nugget, scale, _ = super().local_inputs(places)
        kernel, support, precision = self.shared_inputs(structure.lags)
        z, u = normals[:, : len(places)], normals[:, len(places) :]
        if self.cov is None:
            small = pt.sqrt(nugget) * z
        else:
            small = Correlate(self._roots, structure.lags)(z, kernel, support, nugget)
        if scale.ndim:
            small = pt.switch(scale > 0, scale, np.nan) * small
        if (basis := structure.basis) is None:
            return small
        if precision.ndim == 2:
            half = pt.linalg.cholesky((precision + precision.T) / 2)
            coefficients = pt.linalg.solve_triangular(half.T, u.T, check_finite=False).T
        else:
            coefficients = u / pt.sqrt(precision)
        if basis.mixing is not None:
            coefficients = Combine(basis.mixing)(coefficients)
        return small + Combine(structure.likelihood.system.basis)(coefficients)

    @property
    def values(self) -> TensorVariable:
        """f, (replicates, places)."""
        return self.mu.at(self.fields.places) + self.anomalies

    def observed_cells(self) -> None:
        """There are none. Raises if the current model has cut f off from its normals."""
        named = (self.current or self.model).root.named_vars
        field, normals = named.get(self.field_name), named.get(self.normals.name)
        if field is not None and normals not in ancestors([field]):
            raise ValueError(
                f"The current model has replaced the latent field {self.field_name!r}. To predict "
                "from values of your own, pass them as `given`, in the model that holds the field."
            )

    def local_inputs(self, places: Places, observed: bool = True) -> list[TensorVariable]:
        mean, *others = super().local_inputs(places, observed)
        return [-self.anomalies if observed and places is self.fields.places else mean, *others]

    def register(self, name: str, dims: DimsLike) -> TensorVariable:
        """Add f to the model, in the layout of the array that gave its places."""
        places, replicates = self.fields.places, self.fields.replicates
        index, shape = places.index.ravel(), (*replicates.shape, *places.index.shape)
        cells = pt.take(self.anomalies, np.maximum(index, 0), axis=1)
        rows = self.mu.fields.places  # those at one place may differ in their mean
        mean = self.mu.at(rows)
        cells += mean[..., np.maximum(rows.index.ravel(), 0)] if mean.ndim else mean
        if index.min() < 0:
            cells = pt.switch(index < 0, np.nan, cells)
        if set(self.variables_of([self.anomalies])) != {self.normals}:
            self.normals.tag.fsbgl_hierarchical = True  # for the check of `laplace`
        own = (*replicates.dims, *places.dims)
        order = replicates.order if set(replicates.order) == set(own) else own
        axes = [own.index(dim) for dim in order]
        field = pt.specify_shape(cells.reshape(shape), shape).transpose(axes)
        return pm.Deterministic(name, field, dims=dimensions(name, places, replicates, dims, order))
