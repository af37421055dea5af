"""One observed set of fields inside a PyMC model, with every term of its covariance resolved."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from .._algebra.series import SeriesLikelihood, TimeCorrelation
from .._aliases import Matrix
from .._bases import Basis
from .._bases.stacked import StackedBasis
from .._data import Fields, Places
from .._mean.values import MeanValues
from .._model import Model
from .._model.model import Known, Mean
from .._model.process import Autoregressive, Parametric, Process, SiteValues
from .._small_scale import Lags, SmallScale, kernel_of
from .._types import Floats
from . import compat
from .autoregression import SeriesDensity, TimeTerm
from .covariances import Covariance, as_float
from .cross import CrossCovariance, as_matrix
from .derived import carry_over, mark
from .kernels import kernel_inputs
from .ops import LogDensity, SameGaps, as_terms
from .priors import Parameters
from .structure import Structure, VaryingLike, check_precision
from .variable import DimsLike, dimensions, random_fields
from .varying import ByPlace, ByVariable, Varying

Local = tuple[MeanValues, SiteValues]


def as_local(mean: Floats, nugget: Floats, scale: Floats, measurement: Floats) -> Local:
    """The values of `Observation.local_inputs`."""
    sd = np.array(scale) if scale.ndim else None
    return MeanValues(np.array(mean)), SiteValues(np.array(nugget), sd, np.array(measurement))


def _model(
    basis: Basis | None,
    small_scale: SmallScale,
    lags: Lags,
    in_time: bool,
    local: Callable[[Places, bool], Local],
    *shared: Floats,
) -> Model:
    """One draw, from the values of `local_inputs`, and then of `draw_inputs`."""
    theta, support, precision, phi = map(np.array, shared)
    kernel = kernel_of(lags, theta, float(support))
    process: Process = Parametric(basis, precision, small_scale, kernel, lambda *at: local(*at)[1])
    mean = Mean((Known(lambda *at: local(*at)[0]),))
    return Model(mean, Autoregressive(process, float(phi)) if in_time else process)


def _linked_precision(
    parameters: Parameters, structure: Structure, names: list[str]
) -> TensorVariable:
    """An alpha for each variable, and one correlation between their coefficients of a function."""
    basis = structure.basis
    assert isinstance(basis, StackedBasis)
    owners = basis.variables(False)
    powers = np.bincount(owners, structure.likelihood.system.basis_power())
    each = zip(parameters.by_variable(names).values(), powers, strict=True)
    alpha = pt.stack([own.alpha(power) for own, power in each])
    if not basis.is_shared:
        return alpha[owners]
    correlation = as_matrix(parameters.correlation("basis_correlation", names), len(names))
    links = pt.linalg.inv(correlation) * pt.sqrt(alpha * alpha[:, None])
    same = np.tile(np.eye(basis.parts[0].size), (len(names), len(names)))
    return links[owners][:, owners] * same


@dataclass(frozen=True, eq=False)
class Observation:
    model: pm.Model
    fields: Fields
    structure: Structure
    cov: Covariance | None
    precision: float | TensorVariable
    mu: Varying
    nugget: Varying
    scale: Varying | None
    errors: Varying | None
    time: TimeTerm | None = field(default=None, kw_only=True)
    """With it the terms above are an innovation's, and the inputs below those of a whole field."""
    variable: TensorVariable | None = field(default=None, kw_only=True)
    """The random variable that stands for the fields in `model`, once it has one."""
    current: pm.Model | None = field(default=None, kw_only=True)
    """The model in whose variables results are wanted, if that is not `model`; see `derived`."""
    new_mu: VaryingLike | None = field(default=None, kw_only=True)
    """The mean at the places to predict, if `mu` is known only at the observed ones."""

    @classmethod
    def of(
        cls,
        name: str,
        structure: Structure,
        fields: Fields,
        precision: float | Matrix | TensorVariable | None,
        mu: VaryingLike,
        scale: VaryingLike | ByPlace | None,
        errors: VaryingLike | ByPlace | None,
    ) -> "Observation":
        """Give the current model a variable for each parameter that has no value yet."""
        parameters = Parameters(name, structure.scales)
        cov = None if structure.cov is None else parameters.covariance(structure.cov)
        if isinstance(cov, CrossCovariance):
            nugget = ByVariable(cov.noise()[0])
        else:
            nugget = parameters.nugget(structure.nugget, alone=cov is None)
        if structure.basis is None:
            precision = 1.0
        elif precision is None and fields.variables:
            precision = _linked_precision(parameters, structure, list(fields.variables))
        elif precision is None:
            precision = parameters.alpha(structure.likelihood.system.basis_power().sum())
        else:
            precision = check_precision(parameters.resolve("alpha", precision), structure.basis)
        return cls(
            pm.modelcontext(None),
            fields,
            structure,
            cov,
            precision,
            Varying("mu", mu, fields),
            Varying("nugget", nugget, fields),
            None if scale is None else Varying("scale", scale, fields),
            None if errors is None else Varying("errors", errors, fields),
        )

    @cached_property
    def density(self) -> LogDensity:
        return LogDensity(self.structure.likelihood, self.structure.lags)

    @cached_property
    def series(self) -> SeriesLikelihood:
        assert self.time is not None
        return self.time.likelihood(self.structure.likelihood, self.fields.replicates)

    @property
    def phi(self) -> TensorVariable:
        return as_float(0.0) if self.time is None else self.time.phi

    @property
    def prediction_lags(self) -> Lags:
        lags = self.structure.lags
        return Lags.covering(lags.longest, axes=lags.axes, variables=lags.variables)

    def shared_inputs(self, lags: Lags) -> list[TensorVariable]:
        """The kernel's values, its support and the precision."""
        precision = as_float(self.precision)
        if self.time is not None:
            precision = precision * self.time.fresh
        return [*kernel_inputs(self.cov, lags, self.fields.places), precision]

    def draw_inputs(self) -> list[TensorVariable]:
        """What `model_at` takes after the terms at each place."""
        return [*self.shared_inputs(self.prediction_lags), self.phi]

    def describe_engine(self) -> str:
        return self.structure.describe_engine()

    def local_inputs(self, places: Places, observed: bool = True) -> list[TensorVariable]:
        """The mean, the nugget, the scale (0-d for none) and the measurement's variance."""
        scale, errors = as_float(1.0), as_float(0.0)
        if self.scale is not None:
            scale = self.scale.at(places) * np.ones(len(places))
        if self.time is not None:
            scale = scale / pt.sqrt(self.time.fresh) * np.ones(len(places))
        if self.errors is not None and observed:
            errors = self.errors.at(places) ** 2
        mu = self.mu
        if self.new_mu is not None and not observed:
            blank = np.zeros((len(self.fields.values), len(places)))
            mu = Varying("mu", self.new_mu, replace(self.fields, values=blank, places=places))
        return [mu.at(places), self.nugget.at(places), scale, errors]

    def density_inputs(self) -> list[TensorVariable]:
        """The mean and the Op's inputs after the values, at the locations that the engine uses."""
        places, used = self.fields.places, self.structure.likelihood.system.used
        mean, nugget, scale, errors = (
            x[..., used] if x.ndim and len(used) < len(places) else x
            for x in self.local_inputs(places)
        )
        if self.errors is not None:
            nugget = nugget + errors / scale**2
        kernel, support, precision = self.shared_inputs(self.structure.lags)
        return [mean, kernel, support, nugget, precision, scale]

    def small_scale_variables(self) -> list[TensorVariable]:
        """The model's variables on which D depends."""
        _, kernel, _, nugget, _, scale = self.density_inputs()
        return self.variables_of(self.in_current_model([kernel, nugget, scale]))

    def variables_of(self, outputs: list[TensorVariable]) -> list[TensorVariable]:
        free = (self.current or self.model).root.free_RVs
        return [variable for variable in ancestors(outputs, blockers=free) if variable in free]

    def in_current_model(self, outputs: list[TensorVariable]) -> list[TensorVariable]:
        return carry_over(outputs, self.model, self.current or self.model)

    def observed_cells(self) -> TensorVariable | None:
        """The values that the current model has for the fields, as the variable lays them out."""
        assert self.variable is not None
        model = (self.current or self.model).root
        own = model.named_vars.get(self.variable.name)
        return model.rvs_to_values[own] if own in model.observed_RVs else own

    def with_cells(self, cells: Floats | None = None) -> Self:
        """With these observed values, or else with those that the current model has now."""
        if cells is None and (held := self.observed_cells()) is not None:
            cells = compat.function([], held)()
        if cells is None:
            return self
        values = self.fields.places.gather(cells).reshape(self.fields.values.shape)
        return replace(self, fields=replace(self.fields, values=values))

    def observe(
        self,
        name: str,
        weight: float = 1.0,
        dims: DimsLike = None,
        held: TensorVariable | None = None,
    ) -> TensorVariable:
        """Register the fields as an observed variable, with a log density for each replicate.

        Each replicate counts `weight` times. The values may be `held` by a `pm.Data`.
        """
        places, replicates = self.fields.places, self.fields.replicates
        system, density = self.structure.likelihood.system, self.density
        cells, lags, count = (
            places.cell_of_point[system.used],
            self.structure.lags,
            replicates.count,
        )
        unseen, inputs = np.isnan(self.fields.values).all(axis=0), self.density_inputs()
        steps = in_series = None
        if self.time is not None:
            steps = self.time.clock.steps(replicates, "the fields")
            in_series, inputs = SeriesDensity(self.series, lags), [*inputs, self.phi]

        data = places.scatter(self.fields.values).reshape(*replicates.shape, *places.index.shape)
        gaps = SameGaps(name, np.isnan(data))

        def logp(
            value: TensorVariable, mean: TensorVariable, *terms: TensorVariable
        ) -> TensorVariable:
            values = pt.take(gaps.guard(value).reshape((count, places.index.size)), cells, axis=1)
            found = (in_series or density)(values - mean, *terms, return_list=True)
            return weight * found[0].reshape(replicates.shape)

        def sample(rng: np.random.Generator, mean: Floats, *terms: Floats) -> Floats:
            normals = rng.standard_normal((count, system.engine.size + system.rank))
            if steps is not None:
                correlation, terms = TimeCorrelation(steps.lags, float(terms[-1])), terms[:-1]
                normals[steps.order] = correlation.colour(normals.T).T
            fields = np.full((count, len(places)), np.nan)
            fields[:, system.used] = mean + system.draw(as_terms(lags, *terms), normals)
            fields[:, unseen] = np.nan
            return places.scatter(fields).reshape(count, -1)

        # As a tensor, the gaps are ours to handle; as an array, PyMC would sample each one.
        observed = pt.constant(data) if held is None else held
        shapes, names = (
            (replicates.shape, places.index.shape),
            dimensions(name, places, replicates, dims),
        )
        return mark(random_fields(name, *shapes, names, sample, inputs, logp, observed))

    @property
    def model_at(self) -> Callable[..., Model]:
        """`_model` for this observation. It holds no engine, since an Op may keep it for long."""
        parts = self.structure.basis, self.structure.small_scale, self.prediction_lags
        return partial(_model, *parts, self.time is not None)
