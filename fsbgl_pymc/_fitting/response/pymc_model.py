"""The PyMC model of one stage of a fit under a family."""

from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from ..._data import Fields
from ..._data.times import Clock
from ..._maps.maps import Design, Map
from ..._mean.estimates import MeanEstimate
from ..._model.laplace import Observed
from ..._model.laplace.conditional import log_usual_mean
from ..._pymc import compat
from ..._pymc.autoregression import TimeTerm
from ..._pymc.covariances import Parameter, as_float
from ..._pymc.observation import Observation
from ..._pymc.response.observation import ResponseObservation, cells_of
from ..._pymc.response.structure import response_structure
from ..._pymc.structure import Structure
from ..._pymc.varying import ByPlace
from ..._small_scale import EngineLike, Markov, Vecchia
from ..._types import Floats
from ..record import FitResult
from ..scale import Scale
from .mean import MeanPlan, in_training
from .predictors import effect_in

_LEAST_SPREAD = 0.1
"""A mean that varies by less than a tenth cannot show how the shape follows it."""


@dataclass(frozen=True, eq=False)
class Setting:
    """All that the stages share."""

    fields: Fields
    observed: Observed
    shape: Parameter
    structure: Structure
    mean: MeanPlan
    scale: Scale | Design | None
    """A design's slopes are still to be estimated."""
    errors: Map | None
    clock: Clock | None
    effect: Floats | float = 0.0
    """(N, n): that of any predictors."""
    gain_is_free: bool = False
    usual: Floats | None = None
    """For each value, the log of its usual mean, if the shape is to go as a power of that."""

    def has_layout_of(self, other: "Setting") -> bool:
        return self.fields is other.fields and self.structure is other.structure

    def about(self, mean: MeanEstimate) -> "Setting":
        """With a shape that follows this mean, if the family has a shape that is free to."""
        if self.observed.response.shape_name != "shape" or self.shape is not None:
            return self
        fields, sizes = self.fields, self.observed.sizes
        steps = None if self.clock is None else self.clock.steps(fields.replicates, "the fields")
        usual = log_usual_mean(in_training(mean, fields) + self.effect, sizes)
        usual = cells_of(fields.values, self.observed, steps).take(usual)
        return replace(self, usual=usual) if usual.std() > _LEAST_SPREAD else self

    def observation(self, precision: float | Floats | TensorVariable | None) -> ResponseObservation:
        """Give the current PyMC model a variable for each free parameter."""
        fields, places, scale, errors = self.fields, self.fields.places, None, None
        if isinstance(self.scale, Design):
            columns = np.nan_to_num(self.scale(places)[:, 1:])
            slopes = pm.Normal("scale_slopes", 0, 1, shape=columns.shape[1])
            scale = ByPlace(pm.math.exp((columns * slopes).sum(axis=1)))
        elif self.scale is not None and (sd := self.scale(places)) is not None:
            scale = ByPlace(np.where(sd > 0, sd, 1.0))
        if self.errors is not None:
            errors = ByPlace(np.nan_to_num(self.errors(places)))
        effect = pm.Normal("gain", 1.0, 2.0) * self.effect if self.gain_is_free else self.effect
        offset = ByPlace(as_float(np.nan_to_num(self.mean.offset(fields))) + effect)
        terms = Observation.of("y", self.structure, fields, precision, offset, scale, errors)
        if self.clock is not None:
            terms = replace(terms, time=TimeTerm.of(self.clock, pm.Uniform("phi", 0.0, 1.0)))
        found = ResponseObservation.under("y", terms, self.observed, self.shape)
        if self.usual is not None:
            power = pm.Normal("shape_power", 0.0, 0.5)
            found = replace(
                found, shape=found.shape * pm.math.exp(power * (self.usual - self.usual.mean()))
            )
        return replace(found, shared=self.mean.terms(fields, found.cells, self.structure))


def under_family(record: FitResult) -> pm.Model:
    """The parameters, and the fields "y", with the latent field and its mean integrated out."""
    assert record.family is not None
    fields, observed, places = record.fields, record.family.observed, record.fields.places
    plan, (cov, nugget) = MeanPlan.behind(record.mean), record.priors or (record.cov, record.nugget)
    sd = None if record.scale is None else record.scale(places)
    errors = None if record.errors is None else record.errors(places)
    engine: EngineLike = getattr(record.small_scale, "name", "auto")
    if isinstance(record.small_scale, Markov):
        engine = Vecchia(record.small_scale.neighbours)
    residuals = observed.working(fields.values) - plan.offset(fields)
    with compat.building(), pm.Model(model=None) as model:
        known = sd, errors, record.basis, cov, nugget, engine, record.clock is not None
        structure = response_structure(fields, observed, residuals, *known)
        variance, roughness = (record.figures[f"prior_{x}"] for x in ("variance", "roughness"))
        scales = replace(structure.scales, variance=variance, roughness=roughness)
        own = (
            replace(structure, scales=scales, small_scale=record.small_scale),
            plan,
            record.scale,
            record.errors,
            record.clock,
        )
        setting = Setting(fields, observed, record.family.shape, *own)
        if record.predictors is not None:
            setting = replace(setting, effect=effect_in(record.predictors))
        if record.family.centre is not None:
            setting = setting.about(record.mean)
        setting.observation(record.precision).observe("y")
    return model
