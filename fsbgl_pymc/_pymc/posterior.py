"""Predictions from a user's own PyMC model and its draws."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from .._algebra import CovarianceParameters
from .._data import Places
from .._model import Model
from .._model.process import shared_by_draws
from .._prediction import Predictor
from .._prediction.several import readers_of
from .._types import Floats
from . import compat
from .criticism import Criticised, spaced
from .observation import Local, Observation, as_local
from .ops import as_terms
from .response.observation import ResponseObservation

if TYPE_CHECKING:
    from arviz import InferenceData

DrawsLike: TypeAlias = "xr.DataTree | InferenceData | xr.Dataset | Mapping[str, ArrayLike]"
"""What `pm.sample` or `fs.laplace` returns, its posterior group, or one point."""


def posterior_draws(source: DrawsLike) -> dict[str, np.ndarray]:
    """Each variable with its draws on the first axis, from `idata`, its posterior, or a point."""
    posterior = _groups(source)["posterior"]
    arrays = {str(k): v.transpose("chain", "draw", ...).values for k, v in posterior.items()}
    return {name: x.reshape(-1, *x.shape[2:]) for name, x in arrays.items()}


def observed_in(source: DrawsLike, name: str) -> Floats | None:
    """The values of a variable on which some draws were conditioned, if they record them."""
    if isinstance(source, xr.Dataset) or not hasattr(source, "groups"):
        return None
    observed = compat.groups_of(source).get("observed_data", xr.Dataset())
    return observed[name].values if name in observed.data_vars else None


def _groups(source: DrawsLike) -> dict[str, xr.Dataset]:
    """The "posterior" and any "sample_stats". A point is one chain of one draw."""
    if isinstance(source, xr.DataTree) and "draw" in source.dims and not source.children:
        source = source.to_dataset()
    if isinstance(source, xr.Dataset):
        return {"posterior": source}
    if hasattr(source, "groups"):
        groups = compat.groups_of(source)
        if "posterior" not in groups:
            raise ValueError("This `idata` has no posterior. Pass the result of pm.sample.")
        return {name: groups[name] for name in ("posterior", "sample_stats") if name in groups}
    if not isinstance(source, Mapping):
        raise TypeError(
            f"Expected the result of pm.sample or pm.find_MAP, not {type(source).__name__}."
        )
    point = {
        name: ([f"{name}_dim_{axis}" for axis in range(np.ndim(x))], np.asarray(x))
        for name, x in source.items()
    }
    return {"posterior": xr.Dataset(point).expand_dims(chain=[0], draw=[0])}


class Posterior(Predictor, Criticised):
    """The `predict`, `simulate` and `score` of a fit, for a model of your own.

    Parameters
    ----------
    observation, source
        `FullScale.posterior` supplies them: the observed fields' terms, and the draws.

    Examples
    --------
    >>> import pymc as pm, fsbgl_pymc as fs
    >>> fields = fs.example_fields()
    >>> with pm.Model():
    ...     gp = fs.FullScale(basis=None, cov=fs.Wendland(support=8.0))
    ...     _ = gp.marginal_likelihood("y", fields, mu=283)
    >>> posterior = gp.posterior({"variance": 2.0, "nugget": 0.02})
    >>> posterior.predict({"lon": [7.5], "lat": [48.5]})["mean"].shape
    (12, 1)
    """

    def __init__(self, observation: Observation, source: DrawsLike) -> None:
        self._observation, self._draws = observation, posterior_draws(source)
        fields, time = observation.fields, observation.time
        clock = None if time is None else time.clock
        super().__init__(fields, clock)
        self._variables = readers_of(fields, clock)
        self._groups = _groups(source)
        if isinstance(observation, ResponseObservation):
            self._observed = observation.observed
        if observation.variable is not None:
            self._variable_name = observation.variable.name

    def _sampled_groups(self) -> dict[str, xr.Dataset]:
        return self._groups

    def _prior_model(self) -> pm.Model:
        return (self._observation.current or self._observation.model).root

    def evaluate(self, outputs: list[TensorVariable], count: int) -> list[list[Floats]]:
        """The values of some of the model's expressions, at each of some posterior draws.

        Parameters
        ----------
        outputs
            Expressions in the model's free variables.
        count
            The most draws to take, evenly spaced.

        Examples
        --------
        >>> import pymc as pm, fsbgl_pymc as fs
        >>> with pm.Model() as model:
        ...     gp = fs.FullScale(basis=None, cov=None)
        ...     _ = gp.marginal_likelihood("y", fs.example_fields(), mu=283)
        >>> gp.posterior({"nugget": 4.0}).evaluate([model["nugget"] ** 0.5], 1)
        [[array(2.)]]
        """
        outputs = self._observation.in_current_model(outputs)
        needed = self._observation.variables_of(outputs)
        if absent := [variable.name for variable in needed if variable.name not in self._draws]:
            raise ValueError(f"The draws lack {', '.join(absent)}. Pass those of this model.")
        function = compat.function(needed, outputs)
        total = len(next(iter(self._draws.values()), [None]))
        return [function(*(self._draws[v.name][i] for v in needed)) for i in spaced(total, count)]

    def training_terms(self) -> tuple[CovarianceParameters, Floats]:
        """The middle draw's terms, and the fields less their mean, at the engine's places.

        Examples
        --------
        >>> import pymc as pm, fsbgl_pymc as fs
        >>> with pm.Model():
        ...     gp = fs.FullScale(basis=None, cov=None)
        ...     _ = gp.marginal_likelihood("y", fs.example_fields(), mu=283)
        >>> gp.posterior({"nugget": 4.0}).training_terms()[1].shape
        (12, 81)
        """
        observation, structure = self._observation, self._observation.structure
        ((mean, *inputs),) = self.evaluate(observation.density_inputs(), 1)
        values = observation.fields.values[:, structure.likelihood.system.used] - mean
        return as_terms(structure.lags, *inputs), values

    def _models(self, count: int) -> list[Model]:
        observation = self._observation

        def local(places: Places, observed: bool) -> list[Local]:
            drawn = self.evaluate(observation.local_inputs(places, observed), count)
            return [as_local(*values) for values in drawn]

        drawn = self.evaluate(observation.draw_inputs(), count)
        every = zip(drawn, shared_by_draws(local, len(drawn)), strict=True)
        return [observation.model_at(maps, *shared) for shared, maps in every]
