"""What the data and the options settle before anything is estimated."""

from dataclasses import replace

import numpy as np

from ..._data import Fields
from ..._graph.matrices import as_penalty
from ..._maps.maps import Regression, as_map, field_map
from ..._maps.means import anomalies, first_mean
from ..._pymc.structure import Structure
from .. import precisions
from ..options import Options
from ..scale import GivenScale
from ..state import FitState


def start(fields: Fields, options: Options) -> FitState:
    places, (mean, notes) = fields.places, first_mean(options.mean, fields)
    residuals, weight = anomalies(mean, fields)
    if np.nanmax(np.abs(residuals), initial=0) <= 1e-13 * np.nanmax(np.abs(fields.values)):
        raise ValueError(
            "The fields are constant about their mean, so there is no covariance to estimate. "
            "If the replicates are copies of one field, pass just one."
        )
    errors = scale = None
    if options.errors is not None:
        errors = field_map(options.errors, fields, "`errors`", difference=True)
    if not (options.scale is None or options.learns_scale or isinstance(options.scale, Regression)):
        scale = GivenScale(as_map(options.scale, places, "`scale`"))
    # A place with a single value has no anomaly from its own mean.
    usable = fields if weight == 1 else replace(fields, values=residuals)
    structure = Structure.of(
        usable,
        residuals,
        None if scale is None else scale(places),
        None if errors is None else errors(places),
        options.basis,
        options.covariance,
        options.nugget,
        options.engine,
        free=True,
    )
    if structure.basis is not None and np.ndim(options.penalty):
        as_penalty(options.penalty, structure.basis.size)
    form, fallback = _form(options, structure, len(residuals), weight)
    return FitState(
        fields=fields,
        options=options,
        structure=structure,
        mean=mean,
        residuals=residuals,
        weight=weight,
        scale=scale,
        errors=errors,
        form=form,
        precision=None if isinstance(options.precision, str) else options.precision,
        choices={
            "mean": mean.describe(),
            "scale": "the same everywhere" if scale is None else "a given map",
            "engine": structure.describe_engine(),
        },
        notes=(*notes, *fallback),
    )


def _form(
    options: Options, structure: Structure, count: int, weight: float
) -> tuple[str, list[str]]:
    """The form of Q, with a note if it is not the one asked for."""
    if not isinstance(options.precision, str):
        return "given", []
    tuned = options.precision == "graph" and isinstance(options.penalty, str)
    fewest = precisions.FEWEST_FOR_A_GRAPH if tuned else 2
    learned = options.precision in ("graph", "diagonal", "moments")
    if structure.basis is None or not learned or round(count * weight) >= fewest:
        return options.precision, []
    return "levels", [
        f"There are too few replicates to learn a graph: that takes {fewest}"
        f"{', and one more for an empirical mean' * (weight < 1)}. So Q is parametric, "
        "with one variance for each level of the basis."
    ]
