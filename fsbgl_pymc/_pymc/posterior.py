"""Predictions from a user's own PyMC model and its draws."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from .._algebra import CovarianceParameters
from .._bases import Basis
from .._data import Fields, Places
from .._prediction import Predictor, SiteValues
from .._small_scale import Kernel
from .._types import Floats
from . import compat
from .observation import Observation, as_local
from .ops import as_terms


def posterior_draws(source: Any) -> dict[str, np.ndarray]:
    """Each variable with its draws on the first axis, from `idata`, its posterior, or a point."""
    if not isinstance(source, xr.Dataset) and hasattr(source, "groups"):
        groups = compat.groups_of(source)
        if "posterior" not in groups:
            raise ValueError("This `idata` has no posterior. Pass the result of pm.sample.")
        source = groups["posterior"]
    if isinstance(source, xr.Dataset):
        arrays = {str(k): v.transpose("chain", "draw", ...).values for k, v in source.items()}
        return {name: x.reshape(-1, *x.shape[2:]) for name, x in arrays.items()}
    if isinstance(source, Mapping):
        return {name: np.asarray(value)[None] for name, value in source.items()}
    raise TypeError(
        f"Expected the result of pm.sample or pm.find_MAP, not {type(source).__name__}."
    )


def spaced(total: int, count: int) -> list[int]:
    """The middles of `count` equal runs of `total` draws, or every draw if there are fewer."""
    count = min(count, total)
    return [(2 * i + 1) * total // (2 * count) for i in range(count)]


class Posterior(Predictor):
    """The `predict`, `simulate` and `score` of a fit, for a model of your own.

    `FullScale.posterior` makes one.
    """

    def __init__(self, observation: Observation, source: Any) -> None:
        self._observation, self._draws = observation, posterior_draws(source)

    @property
    def _training(self) -> Fields:
        return self._observation.fields

    @property
    def _basis(self) -> Basis | None:
        return self._observation.structure.basis

    @property
    def _engine(self) -> str:
        return self._observation.structure.prediction_engine

    def evaluate(self, outputs: list[Any], count: int) -> list[list[Floats]]:
        """The values of some of the model's expressions, at each of at most `count` draws."""
        needed = self._observation.variables_of(outputs)
        if absent := [variable.name for variable in needed if variable.name not in self._draws]:
            raise ValueError(f"The draws lack {', '.join(absent)}. Pass those of this model.")
        function = compat.function(needed, outputs)
        total = len(next(iter(self._draws.values()), [None]))
        return [
            [np.array(x) for x in function(*(self._draws[v.name][i] for v in needed))]
            for i in spaced(total, count)
        ]

    def training_terms(self) -> tuple[CovarianceParameters, Floats]:
        """The middle draw's terms, and the fields less their mean, at the engine's places."""
        observation, structure = self._observation, self._observation.structure
        ((mean, *inputs),) = self.evaluate(observation.density_inputs(), 1)
        values = observation.fields.values[:, structure.likelihood.system.used] - mean
        return as_terms(structure.lags, *inputs), values

    def _shared_terms(self, count: int) -> list[tuple[Kernel, Floats]]:
        lags = self._observation.prediction_lags
        drawn = self.evaluate(self._observation.shared_inputs(lags), count)
        return [(Kernel(lags, values, float(support)), q) for values, support, q in drawn]

    def _local_terms(self, places: Places, count: int, observed: bool) -> list[SiteValues]:
        inputs = self._observation.local_inputs(places, observed)
        return [as_local(*values) for values in self.evaluate(inputs, count)]
