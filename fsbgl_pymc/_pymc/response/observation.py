"""One observed set of fields of any family, inside a PyMC model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from dataclasses import fields as fields_of
from functools import cached_property, partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse

from ..._algebra.laplace import JITTER, Cells, Shared, Unknowns, draw_from_prior, nodes_for
from ..._data.times import Steps
from ..._model import Model
from ..._model.laplace import LaplaceFamily, Observed
from ..._small_scale import Lags
from ..._types import Floats
from ..covariances import Parameter, as_float
from ..derived import mark
from ..observation import Observation
from ..ops import SameGaps
from ..priors import Parameters
from ..variable import DimsLike, dimensions, random_fields
from .ops import OF_VALUES, LaplaceDensity, LatentProblem, Name


@dataclass(frozen=True, eq=False)
class SharedTerm:
    """Unknowns that all the fields have in common, with the parameters of their prior."""

    unknowns: Shared
    inputs: dict[str, TensorVariable]
    lags: Lags


def cells_of(values: Floats, observed: Observed, steps: Steps | None) -> Cells:
    """A value that had no exposure, or no trial, tells nothing."""
    seen = ~np.isnan(values) & (observed.sizes > 0)
    return Cells.of(seen, steps or Steps.independent(len(seen)))


def _with_family(make: Callable[..., Model], name: str, *arguments: Floats) -> Model:
    return replace(make(*arguments[:-1]), family=LaplaceFamily(name, float(arguments[-1])))


@dataclass(frozen=True, eq=False)
class ResponseObservation(Observation):
    observed: Observed
    shape: TensorVariable
    """The family's shape or its degrees of freedom; 1 if it has neither. In a fit it may have an
    entry for each value."""
    shared: tuple[SharedTerm, ...] = ()
    earlier: LaplaceDensity | None = None

    @classmethod
    def under(
        cls, name: str, terms: Observation, observed: Observed, shape: Parameter
    ) -> "ResponseObservation":
        """Give the current model a variable for the shape, if that has no value yet."""
        label = observed.response.shape_name
        if label is None:
            shape = 1.0
        elif shape is None and label == "degrees":  # so that the noise has a variance
            shape = pm.Pareto.dist(1.0, 2.0)
        elif shape is None:
            shape = pm.LogNormal.dist(np.log(3.0), 2.0)
        tensor = as_float(Parameters(name, terms.structure.scales).resolve(str(label), shape))
        if tensor.ndim:
            raise ValueError(
                f"`{label}` is one number for all places. Give a scalar, or its prior."
            )
        own = {field.name: getattr(terms, field.name) for field in fields_of(Observation)}
        return cls(**own, observed=observed, shape=tensor)

    def after(self, other: "ResponseObservation") -> "ResponseObservation":
        """With the layout and the last mode of the same fields, under other parameters."""
        return replace(self, earlier=other.laplace)

    def describe_engine(self) -> str:
        return str(self.structure.reason)

    @cached_property
    def cells(self) -> Cells:
        steps = (
            None
            if self.time is None
            else self.time.clock.steps(self.fields.replicates, "the fields")
        )
        return cells_of(self.fields.values, self.observed, steps)

    @cached_property
    def unknowns(self) -> Unknowns:
        if self.earlier is not None:
            return self.earlier.problem.unknowns
        structure, places, cells = self.structure, self.fields.places, self.cells
        system, correlated = structure.likelihood.system, self.cov is not None
        nodes = nodes_for(structure.small_scale, correlated, places.geometry, places.points, cells)
        basis = sparse.csr_array(system.basis)[np.searchsorted(system.used, cells.sites)]
        return Unknowns(
            nodes, cells.fields, basis, system.mixing, [x.unknowns for x in self.shared]
        )

    @cached_property
    def inputs(self) -> dict[Name, TensorVariable]:
        """The Op's, with the fields' own values."""
        cells, additive, places = self.cells, self.observed.response.additive, self.fields.places
        mean, nugget, scale, errors = self.local_inputs(places)
        kernel, support, precision = self.shared_inputs(self.structure.lags)
        terms = () if self.cov is None else self.cov.terms
        variance = sum(as_float(term.variance) for term in terms) if terms else pt.mean(nugget)
        noise, latent = as_float(1.0), JITTER * variance
        if additive:
            noise = nugget * scale**2 + errors
        else:
            latent = latent + (nugget[self.unknowns.nodes.site] if nugget.ndim else nugget)
        mean = pt.broadcast_to(mean, self.fields.values.shape) if mean.ndim == 2 else mean
        mean, scale, noise = map(cells.take, (mean, scale, noise))
        of_values = as_float(cells.take(self.fields.values)), mean, scale, self.shape, noise
        found: dict[Name, TensorVariable] = {
            (None, k): x for k, x in zip(OF_VALUES, of_values, strict=True)
        }
        priors = [{"nugget": latent, "phi": self.phi}]
        priors[0] |= {"kernel": kernel, "support": support} if terms else {}
        priors += [{"precision": precision, "phi": self.phi}] * bool(self.unknowns.rank)
        for k, own in enumerate([*priors, *(x.inputs for x in self.shared)]):
            found |= {(k, name): x for name, x in own.items()}
        return found

    @cached_property
    def laplace(self) -> LaplaceDensity:
        own = [self.structure.lags] * (len(self.unknowns.priors) - len(self.shared))
        sizes, lags = self.cells.take(self.observed.sizes), [*own, *(x.lags for x in self.shared)]
        problem = LatentProblem(
            self.unknowns, self.observed.response, sizes, list(self.inputs), lags
        )
        return LaplaceDensity(problem, None if self.earlier is None else self.earlier.kept)

    def observe(
        self,
        name: str,
        weight: float = 1.0,
        dims: DimsLike = None,
        held: TensorVariable | None = None,
    ) -> TensorVariable:
        places, replicates, cells = self.fields.places, self.fields.replicates, self.cells
        data = places.scatter(self.fields.values).reshape(*replicates.shape, *places.index.shape)
        gaps, density = SameGaps(name, np.isnan(data)), self.laplace
        index = cells.rows * places.index.size + places.cell_of_point[cells.sites]
        shape, values = self.fields.values.shape, cells.take(self.fields.values)

        def logp(value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
            found = density(as_float(gaps.guard(value)).ravel()[index], *inputs)[0]
            by_row = pt.set_subtensor(
                pt.zeros(replicates.count, "float64")[cells.steps.order], found
            )
            return by_row.reshape(replicates.shape)

        def sample(rng: np.random.Generator, *inputs: Floats) -> Floats:
            fields = np.full(shape, np.nan)
            drawn = draw_from_prior(*density.problem.read(values, *inputs), rng)
            fields[cells.rows, cells.sites] = drawn
            return places.scatter(fields).reshape(shape[0], -1)

        layout = replicates.shape, places.index.shape, dimensions(name, places, replicates, dims)
        observed, inputs = pt.constant(data) if held is None else held, list(self.inputs.values())
        return mark(random_fields(name, *layout, sample, inputs[1:], logp, observed))

    def draw_inputs(self) -> list[TensorVariable]:
        return [*super().draw_inputs(), self.shape]

    @property
    def model_at(self) -> Callable[..., Model]:
        return partial(_with_family, super().model_at, self.observed.name)
