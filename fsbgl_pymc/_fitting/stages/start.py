"""What the data and the options settle before anything is estimated."""

from dataclasses import replace

import numpy as np

from ..._data import Fields
from ..._data.times import Clock
from ..._graph.matrices import as_penalty
from ..._maps.maps import Map, Regression, as_map, field_map
from ..._mean.estimates import anomalies, first_mean
from ..._pymc.priors import Scales
from ..._pymc.structure import Structure, require_known
from .. import precisions
from ..options import Options
from ..scale import GivenScale, Scale
from ..series import FilledSeries, has_many_gaps, repeated_readings
from ..state import FitState


def start(
    fields: Fields,
    options: Options,
    in_series: bool = False,
    maps: tuple[Scale | None, Map | None] = (None, None),
) -> FitState:
    """Unless it is `in_series`, the state takes the fields as independent, gaps and all.

    `maps` are a scale and errors that are known already.
    """
    clock = None if options.time is None else Clock.of(options.time, fields.replicates)
    places, (mean, notes) = fields.places, first_mean(options.mean, fields, options.time)
    residuals, weight = anomalies(mean, fields)
    if np.nanmax(np.abs(residuals), initial=0) <= 1e-13 * np.nanmax(np.abs(fields.values)):
        raise ValueError(
            "The fields are constant about their mean, so there is no covariance to estimate. "
            "If the replicates are copies of one field, pass just one."
        )
    scale, errors = maps
    if options.errors is not None:
        errors = field_map(options.errors, fields, "`errors`", difference=True)
    if not (options.scale is None or options.learns_scale or isinstance(options.scale, Regression)):
        scale = GivenScale(as_map(options.scale, places, "`scale`"))
    # A place with a single value has no anomaly from its own mean.
    usable = fields if weight == 1 else replace(fields, values=residuals)
    missing, series, sd = np.isnan(usable.values), None, None if scale is None else scale(places)
    if in_series and (clock or (not options.stays_exact and has_many_gaps(missing))):
        require_known(np.isfinite(residuals), missing, "The mean is missing")
        series = FilledSeries.of(fields, mean, missing, clock)
        notes += repeated_readings(clock, fields)
        residuals, weight = series.innovations(), series.weight
        usable = replace(fields, values=residuals)
    structure = Structure.of(
        usable,
        residuals,
        sd,
        None if errors is None else errors(places),
        options.basis,
        options.covariance,
        options.nugget,
        options.engine,
        free=True,
    )
    if series is not None:
        rough = (series.rough_innovations() / (1.0 if sd is None else sd))[:, series.seen]
        scales = Scales.of(places.geometry, places.points[series.seen], rough)
        structure = replace(structure, scales=scales)
    if structure.basis is not None and np.ndim(options.penalty):
        as_penalty(options.penalty, structure.basis.size)
    form, fallback = form_of_precision(options, structure, len(residuals), weight)
    return FitState(
        fields=fields,
        options=options,
        structure=structure,
        mean=mean,
        residuals=residuals,
        weight=weight,
        series=series,
        scale=scale,
        errors=errors,
        form=form,
        precision=None if isinstance(options.precision, str) else options.precision,
        choices={
            "mean": mean.describe(),
            "scale": "the same everywhere" if scale is None else "a given map",
            "engine": structure.describe_engine(),
            **({} if series is None else series.describe()),
        },
        notes=(*notes, *fallback),
    )


def form_of_precision(
    options: Options, structure: Structure, count: int, weight: float
) -> tuple[str, list[str]]:
    """The form of Q, with a note if it is not the one asked for."""
    if not isinstance(options.precision, str):
        return "given", []
    tuned = options.precision == "graph" and isinstance(options.penalty, str)
    fewest = precisions.FEWEST_FOR_A_GRAPH if tuned else 2
    learned = options.precision in precisions.LEARNED
    if structure.basis is None or not learned or round(count * weight) >= fewest:
        return options.precision, []
    return "levels", [
        f"There are too few replicates to learn a graph: that takes {fewest}"
        f"{', and one more for an empirical mean' * (weight < 1)}. So Q is parametric, "
        "with one variance for each level of the basis."
    ]
