"""What each terrain map does, in its own units."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._data.places import TerrainSource
from .._maps.maps import Coordinate
from .._maps.terrain import parameter_name
from .._mean.estimates import RegressionMean
from .models import parameter_draws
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
    if not record.fields.places.terrain:
        return ""
    plain = record.transformed is None or record.transformed.link.power == 1
    plain &= record.family is None or record.family.observed.response.additive
    unit = record.fields.attrs.get("units") if plain else "latent units"
    effects, sentences = terrain_effects(record), []
    for one in record.fields.places.terrain:
        found = "; ".join(_effects(record, one, effects.loc[one.name], unit))
        sentences.append(f"{one.name}: {found or 'not used'}")
    if record.cov is None or not any(term._terrain for term in record.cov.terms):
        sentences.append("Only a Matern covariance lets terrain separate places")
    return ". ".join(sentences)


def _effects(record: FitResult, one: TerrainSource, row: pd.Series, unit: object) -> Iterator[str]:
    per = f"{f'{unit} ' if unit else ''}per {one.units or 'unit'}"
    if not np.isnan(row["slope"]):
        error = f"standard error {row['slope_error']:.2g}"
        yield f"the mean's slope is {row['slope']:+.3g} {per} ({error})"
    if not np.isnan(row["slope_spread"]):
        yield f"a replicate's slope differs by an sd of {row['slope_spread']:.2g} {per}"
    draws = parameter_draws(record)
    if (name := parameter_name(one.name)) in draws:
        distance = np.median(draws["range"] / draws[name])
        yield (
            f"a difference of 1 {one.units or 'unit'} separates places as {distance:.3g} "
            f"{record.fields.places.geometry.unit} do"
        )
