"""An empirical mean at new places, which takes a fit of its own to the mean as one field."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._data import Fields, Places, Replicates
from .._maps.means import EmpiricalMean, MeanValues
from .._maps.surface import match
from .._prediction import KrigingSystem
from .._prediction.mean_error import KrigedMeanError
from .._small_scale import Markov, Vecchia
from . import stages
from .models import spaced_models
from .options import Options
from .record import FitResult


class KrigedMean:
    def __init__(self, mean: EmpiricalMean, owner: FitResult) -> None:
        self._values, self._owner = mean.values, owner

    @cached_property
    def fit(self) -> FitResult | None:
        """Made when it is first needed. None if the mean is flat, as that of anomalies is."""
        owner, values = self._owner, self._values
        if owner.mean_model is not None:
            return owner.mean_model
        if np.nanstd(values) < 1e-5 * np.nanstd(owner.fields.values):
            return None
        field = Fields(values[None], owner.fields.places, Replicates())
        options = Options(mean="constant", precision="levels", method="map")
        if isinstance(markov := owner.small_scale, Markov):
            options = replace(options, engine=Vecchia(markov.neighbours))
        return stages.run(field, options)

    def at(self, places: Places) -> MeanValues:
        training, known = self._owner.fields.places, self._values
        index = match(places.geometry, training.points, places.points)
        values = np.where(index >= 0, known[index], np.nan)
        unknown = np.flatnonzero(np.isnan(values))
        if not len(unknown) or (fit := self.fit) is None:
            return MeanValues(np.where(np.isnan(values), np.nanmean(known), values))
        assert not isinstance(fit.mean, EmpiricalMean)
        models = spaced_models(fit, fit.mean.at, 1)
        system = KrigingSystem.of(models, training, places.take(unknown))
        kriged = system.predictive(known[None]).moments()
        values[unknown] = kriged["mean"][0]
        error = KrigedMeanError(unknown, kriged["sd"][0] ** 2, system.centred(), known)
        return MeanValues(values, error=error)
