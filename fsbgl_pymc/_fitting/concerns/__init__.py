"""Plain sentences about anything that could make a fit mislead."""

from ..._data import Fields
from ..._data.directions import direction_notes
from ..._maps.transform import Transform, Transformed
from ..._pymc.inference.laplace import laplace_warning
from ..._types import Floats
from ..record import FitResult
from . import dryness, marginal, mean, parameters, replicates, suspects

__all__ = ["about_data", "about_input", "concerns", "urgent"]


def about_input(fields: Fields, transform: Transform | None, done: Transformed | None) -> list[str]:
    """What the values say before any model is fitted. `done` is the outcome of `transform`."""
    fields, link = (fields, None) if done is None else (done.fields, done.link)
    return [*direction_notes(fields), *dryness.warnings(fields, transform, link)]


def about_data(fields: Fields, anomalies: Floats, errors: Floats, sds: Floats) -> list[str]:
    """What the leave-one-out residuals say of the data. A fit keeps these among its notes.

    The arrays are (N, n), with NaN at gaps: the fields less their mean, each value less its
    prediction from the rest of its field, and the sd of that prediction.
    """
    shape = list(marginal.warnings(fields, anomalies, errors))
    found = suspects.search(fields, anomalies, errors, sds, gaussian=not shape)
    return [*suspects.warnings(fields, found), *shape]


def urgent(record: FitResult) -> list[str]:
    """The concerns that `fit` also raises as warnings: faults in the data, and a failed Laplace."""
    laplace = laplace_warning(record.groups["posterior"])
    return [
        *(note for note in record.notes if note.startswith(suspects.OPENING)),
        *replicates.pooling_warnings(record),
        *([laplace] if laplace else []),
    ]


def concerns(record: FitResult) -> list[str]:
    """Every concern, the urgent ones first."""
    found = [
        *urgent(record),
        *record.notes,
        *parameters.warnings(record),
        *mean.warnings(record),
        *replicates.correlation_warnings(record),
    ]
    return list(dict.fromkeys(found))
