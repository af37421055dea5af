"""What each terrain map does, in its own units."""

import numpy as np
import pandas as pd

from .._maps.maps import Coordinate
from .._maps.means import RegressionMean
from .record import FitResult


def terrain_effects(record: FitResult) -> pd.DataFrame:
    """For each map: the mean's slope, its standard error, and the sd of a replicate's slope."""
    names = [one.name for one in record.fields.places.terrain]
    table = pd.DataFrame(np.nan, names, ["slope", "slope_error", "slope_spread"])
    if isinstance(mean := (record.mean_model or record).mean, RegressionMean):
        values, covariance = mean.natural()
        for k, covariate in enumerate(mean.design.covariates, 1):
            if isinstance(covariate, Coordinate) and covariate.name in names:
                table.loc[covariate.name, ["slope", "slope_error"]] = (
                    values[k],
                    covariance[k, k] ** 0.5,
                )
    if record.basis is not None and record.basis.terrain is not None:
        variances = np.linalg.inv(record.precision).diagonal()[-len(names) :]
        table["slope_spread"] = np.sqrt(variances) / record.basis.terrain[1]
    return table


def describe_terrain(record: FitResult) -> str:
    places, link = record.fields.places, record.transformed and record.transformed.link
    own = record.fields.attrs.get("units") if link is None or link.power == 1 else None
    sentences = []
    for one, (_, effect) in zip(places.terrain, terrain_effects(record).iterrows(), strict=True):
        unit = f"{f'{own} ' if own else ''}per {one.units or 'unit'}"
        parts = []
        if not np.isnan(effect["slope"]):
            parts.append(
                f"{effect['slope']:+.3g} {unit} (standard error {effect['slope_error']:.2g})"
            )
        if not np.isnan(effect["slope_spread"]):
            tail = "" if parts else f" {unit}"
            parts.append(
                f"the slope varies between replicates with sd {effect['slope_spread']:.2g}{tail}"
            )
        sentences.append(f"{one.name}: {', and '.join(parts) or 'in the covariance alone'}")
    if sentences and (record.cov is None or not any(t._terrain for t in record.cov.terms)):
        sentences.append("only a Matern covariance lets terrain separate places")
    return "; ".join(sentences)
