"""The PyMC model of a fit's last stage, built again from its result.

A fit does not keep the original, which holds an engine and cannot be saved.
"""

from dataclasses import replace

import numpy as np
import pymc as pm

from .._folds import blocks
from .._mean.estimates import anomalies
from .._pymc import compat
from .._pymc.autoregression import TimeTerm
from .._pymc.cross_fitting import FACTOR, cross_fitted
from .._pymc.observation import Observation
from .._pymc.structure import Structure
from .._pymc.varying import ByPlace
from .._small_scale import EngineLike, Markov, Vecchia
from .order import in_time_order
from .record import FitResult
from .response.pymc_model import under_family


def knows_priors(record: FitResult) -> bool:
    """A file holds no code, and so no prior of the user's own."""
    return record.priors is not None or "priors" not in record.choices


def last_stage(record: FitResult) -> pm.Model:
    """D's parameters, and the anomalies "y" under the estimated Q, mean and scale."""
    if not knows_priors(record):
        raise ValueError(
            "This fit had priors of your own, which its file does not hold. Fit again for its "
            "model, or write one with fs.FullScale(fit.basis, fit.precision, ...)."
        )
    if record.family is not None:
        return under_family(record)
    residuals, weight = anomalies(record.mean, record.fields)
    fields, places = replace(record.fields, values=residuals), record.fields.places
    sd = None if record.scale is None else record.scale(places)
    errors = None if record.errors is None else record.errors(places)
    cov, nugget = record.priors or (record.cov, record.nugget)
    engine: EngineLike = getattr(record.small_scale, "name", "auto")
    if isinstance(record.small_scale, Markov):
        engine = Vecchia(record.small_scale.neighbours)
    with compat.building(), pm.Model(model=None) as model:
        structure = Structure.of(
            fields, residuals, sd, errors, record.basis, cov, nugget, engine, free=True
        )
        if "prior_variance" in record.figures:  # formats 1 and 2 did not keep these
            variance, roughness = (record.figures[f"prior_{x}"] for x in ("variance", "roughness"))
            scales = replace(structure.scales, variance=variance, roughness=roughness)
            structure = replace(structure, scales=scales)
        scale = None if sd is None else ByPlace(np.where(sd > 0, sd, 1.0))
        known = None if errors is None else ByPlace(np.nan_to_num(errors))
        observation = Observation.of("y", structure, fields, record.precision, 0, scale, known)
        if len(record.folds):
            rows = in_time_order(record.fields, None)[1]
            own = [rows[block] for block in blocks(len(rows))]
            factor = record.figures.get(FACTOR, 1.0)  # older files have none
            observation = cross_fitted(observation, own, record.folds, factor)
        if record.clock is not None:
            time = TimeTerm.of(record.clock, pm.Uniform("phi", 0.0, 1.0))
            observation = replace(observation, time=time)
        observation.observe("y", weight=weight)
    return model
