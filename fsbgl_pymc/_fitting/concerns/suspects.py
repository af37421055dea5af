"""Values, places and whole fields that are too far from the rest to be believed."""

from collections.abc import Iterator

import numpy as np

from ..._data import Fields
from ..._data.naming import name_field, name_place, some_of
from ..._data.outliers import odd_fields, odd_places, odd_values
from ..._types import Floats

OPENING = "Suspect"
"""The first word of each of these warnings, by which they are found among a fit's notes."""


def warnings(fields: Fields, anomalies: Floats, errors: Floats, sds: Floats) -> Iterator[str]:
    places, replicates, values = fields.places, fields.replicates, fields.values
    standardised = errors / sds
    if stations := odd_places(places, values, anomalies):
        names = [
            f"{name_place(places, odd.point)} has a {odd.statistic} of {odd.own:.4g} where its "
            f"neighbours have {odd.usual:.4g}"
            for odd in stations
        ]
        yield (
            f"{OPENING} place{'s' * (len(names) > 1)}: {some_of(names)}. Look for other units, a "
            "code for missing values or wrong coordinates, and correct or drop the place: it "
            "spoils predictions around it. If a level is real, as on a peak, give `mean` a "
            "covariate that explains it."
        )
        standardised[:, [odd.point for odd in stations]] = np.nan
    if len(rows := odd_fields(anomalies)):
        yield (
            f"{OPENING} field{'s' * (len(rows) > 1)}, far from all the others at most places: "
            f"{some_of([name_field(replicates, row) for row in rows])}. Look for other units or a "
            "code for missing values, and correct or drop the field."
        )
        standardised[rows] = np.nan
    if found := odd_values(places, anomalies, errors, standardised):
        names = [
            f"{values[odd.row, odd.point]:.6g} at {name_place(places, odd.point)} in "
            f"{name_field(replicates, odd.row)} is {odd.size:.0f} sd from what its neighbours imply"
            for odd in found[:10]
        ]
        yield (
            f"{OPENING} value{'s' * (len(found) > 1)}: {some_of(names, len(found))}. One wrong "
            "value can spoil the whole fit. Correct it or set it to NaN, and fit again. "
            "`fit.residuals()` has every value's residual."
        )
