"""A `PooledMean` as terms of the model: its maps are kriged under the process that pooled them."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from ..._data import Places
from ..._mean.pooled import PooledMean
from ..._mean.values import Inputs, MeanValues
from ..._model import Model
from ..._model.kriged import Kriged
from ..._model.model import Known, Mean, Term
from ..._model.process import Parametric, SiteValues
from ..._pymc import Matern
from ..._pymc.kernels import kernels_at
from ..._types import Floats
from ..record import FitResult
from .mean import MAP_SMOOTHNESS, small_scale_of_maps

MAP_PARAMETERS = ("level_variance", "level_range", "level_nugget", "cycle_share")
_SAMPLE = 200


def pooled_terms(
    record: FitResult, mean: PooledMean, parameters: Mapping[str, float]
) -> list[Term]:
    places, maps = record.fields.places, list[Kriged]()

    def model(factor: float) -> Model:
        own = {
            "variance": factor * parameters["level_variance"],
            "range": parameters["level_range"],
        }
        (kernel,) = kernels_at(
            Matern(smoothness=MAP_SMOOTHNESS), [own | {"smoothness": MAP_SMOOTHNESS}], places
        )
        noise = SiteValues(np.array(factor * parameters["level_nugget"]))
        small_scale = small_scale_of_maps(record.small_scale)
        return Model(Mean(), Parametric(None, np.array(1.0), small_scale, kernel, lambda *_: noise))

    if mean.level.size:
        maps.append(Kriged(places, model(1.0), mean.level[None]))
    if mean.level.size and mean.cycle is not None:
        dates = mean.cycle.design(record.fields.replicates, "the fields")
        factor = parameters["cycle_share"] * float((dates**2).sum(axis=1).mean())
        sample = dates[:: len(dates) // _SAMPLE + 1] @ mean.cycle.maps
        maps.append(Kriged(places, model(factor), sample, mean.cycle.maps))
    return [Known(partial(_common, mean, maps[0] if maps else None)), *maps]


def _common(mean: PooledMean, level: Kriged | None, places: Places, observed: bool) -> MeanValues:
    """The regression and the common cycle, with the errors of those and of the maps together."""
    design, count = mean.design(places), len(mean.coefficients)
    errors = np.zeros((*mean.map_errors.shape[:2], len(places)))
    if level is not None:
        own = mean.map_errors.reshape(-1, mean.map_errors.shape[-1])
        errors = level.interpolation(places)(own).reshape(errors.shape)
    values = MeanValues(
        design @ mean.coefficients, errors[:, 0] + mean.slope_errors[:, :count] @ design.T
    )
    if mean.cycle is None:
        return values
    dated = errors[:, 1:] + mean.slope_errors[:, count:, None]
    return replace(values, varying=(partial(_cycle, mean.common),), dated_loadings=dated)


def _cycle(common: Floats, inputs: Inputs) -> Floats:
    assert inputs.dates is not None
    return inputs.dates @ common[:, None]
