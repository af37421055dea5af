"""The step that every stage under a family shares: the mode of the parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import pymc as pm
import xarray as xr

from ..._algebra.laplace import Approximation, Terms
from ..._graph import Projection
from ..._pymc import compat
from ..._pymc.covariances import as_float
from ..._pymc.cross_fitting import FACTOR
from ..._pymc.inference.laplace import LogPosterior
from ..._pymc.inference.mode import Mode, find_mode
from ..._pymc.priors import Parameters
from ..._pymc.response.observation import ResponseObservation
from ..._pymc.response.projection import pseudo_projection
from ..._types import Floats
from .. import precisions, progress
from ..stages.mode import FINAL
from ..state import warm_start
from .pymc_model import Setting


@dataclass(frozen=True, eq=False)
class Stage:
    """One stage's model at its mode."""

    setting: Setting
    observation: ResponseObservation
    target: LogPosterior
    mode: Mode

    @cached_property
    def point(self) -> xr.Dataset:
        return self.target.dataset(self.mode.point[None, None])

    @cached_property
    def _inputs(self) -> Callable[..., list[Floats]]:
        model = self.target.model
        with compat.building():
            outputs = [as_float(self.observation.precision), *self.observation.inputs.values()]
            return compat.function(model.value_vars, model.replace_rvs_by_values(outputs))

    def inputs(self, x: Floats) -> list[Floats]:
        """Q, and then the Op's inputs, at an unconstrained point."""
        return self._inputs(*self.target.point(x).values())

    def approximation(self, x: Floats) -> Approximation:
        return self.observation.laplace.approximate(*self.inputs(x)[1:])

    @cached_property
    def at_mode(self) -> Approximation:
        return self.approximation(self.mode.point)

    @cached_property
    def precision(self) -> Floats:
        return self.inputs(self.mode.point)[0]

    @cached_property
    def terms(self) -> list[Terms]:
        return self.observation.laplace.problem.read(*self.inputs(self.mode.point)[1:])[1]

    @cached_property
    def projection(self) -> Projection:
        return pseudo_projection(self.observation, self.at_mode, self.terms[0])


def find_stage(
    setting: Setting,
    precision: str | float | Floats,
    last: Stage | None,
    report: progress.Report,
    tolerance: float,
    loose: bool = False,
) -> Stage:
    """`precision` is Q, or the name of its form. Pseudo-data understate a variance, so a Q that
    came from them is `loose`: it has a free factor."""
    structure = setting.structure
    with compat.building(), pm.Model(model=None) as model:
        if isinstance(precision, str):
            own = precisions.first_stage(precision, structure, Parameters("y", structure.scales))
        else:
            own = precision * pm.LogNormal(FACTOR, 0.0, 0.5) if loose else precision
        observation = setting.observation(own)
        if last is not None and last.setting.has_layout_of(setting):
            observation = observation.after(last.observation)
        pm.Potential("y", observation.laplace(*observation.inputs.values())[0].sum())
    target = LogPosterior(model, report, stabilise=False)
    start, curvature = target.flatten({}), None
    if last is not None:
        start, curvature = warm_start(last.target, last.mode, target, {})
    mode = find_mode(target, start, curvature, tolerance, confirm=tolerance == FINAL)
    return Stage(setting, observation, target, mode)
