"""Values, places and whole fields that are too far from the rest to be believed."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._data import Fields
from ..._data.directions import direction_notes
from ..._data.naming import name_field, name_place, name_value, some_of
from ..._data.outliers import (
    OddPlace,
    OddValue,
    leeway,
    odd_fields,
    odd_places,
    odd_values,
    quantile,
)
from ..._types import Floats, Ints

OPENING = "Suspect"
"""The first word of each of these warnings, by which they are found among a fit's notes."""
_TAIL, _BEYOND_TAIL = 0.998, 4.0


@dataclass(frozen=True, eq=False)
class Suspects:
    places: list[OddPlace]
    fields: Ints
    values: list[OddValue]


def search(
    fields: Fields, anomalies: Floats, errors: Floats, sds: Floats, gaussian: bool
) -> Suspects:
    """Unless the fields are `gaussian`, a suspect must also lie far beyond their long tail."""
    stations, errors = odd_places(fields.places, fields.values, anomalies), errors.copy()
    errors[:, [odd.point for odd in stations]] = np.nan
    rows, least = odd_fields(anomalies), 0.0
    if not gaussian:
        sizes = np.abs(np.delete(anomalies, rows, axis=0))
        least = _BEYOND_TAIL * leeway(sizes) * float(np.nanquantile(sizes, _TAIL, method="lower"))
    rows = rows[quantile(np.abs(anomalies[rows]), 0.5, 1) >= least]
    errors[rows] = np.nan
    found = odd_values(fields.places, anomalies, errors, sds)
    return Suspects(stations, rows, [x for x in found if abs(anomalies[x.row, x.point]) >= least])


def warnings(fields: Fields, suspects: Suspects) -> Iterator[str]:
    places, replicates = fields.places, fields.replicates
    if direction_notes(fields):  # Good values either side of north would be blamed.
        return
    if stations := suspects.places:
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
    if len(rows := suspects.fields):
        yield (
            f"{OPENING} field{'s' * (len(rows) > 1)}, far from all the others at most places: "
            f"{some_of([name_field(replicates, row) for row in rows])}. Look for other units or a "
            "code for missing values, and correct or drop the field."
        )
    if found := suspects.values:
        names = [name_value(fields, odd) for odd in found[:10]]
        yield (
            f"{OPENING} value{'s' * (len(found) > 1)}: {some_of(names, len(found))}. One wrong "
            "value can spoil the whole fit. Correct it or set it to NaN, and fit again. "
            "`fit.residuals()` has every value's residual."
        )
