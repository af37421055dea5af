"""Plain sentences about anything that could make a fit mislead."""

from collections.abc import Callable

from ..._data import Fields
from ..._data.directions import direction_notes
from ..._data.variables import said_of
from ..._maps.transform import Transform, Transformed
from ..._pymc.inference.laplace import laplace_warning
from ..._types import Floats
from ..record import FitResult, Margins
from ..response.checks import URGENT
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
    if record.margins is not None:
        return [*_of_each(record.margins, urgent), *filter(None, [laplace])]
    if record.family is not None:
        return [*(x for x in record.notes if x.startswith(URGENT)), *filter(None, [laplace])]
    return [
        *(note for note in record.notes if note.startswith(suspects.OPENING)),
        *replicates.pooling_warnings(record),
        *filter(None, [laplace]),
    ]


def _of_each(margins: Margins, find: Callable[[FitResult], list[str]]) -> list[str]:
    """What holds for every variable is said once."""
    each = {name: find(record) for name, record in margins.records.items()}
    common = set.intersection(*map(set, each.values()))
    said = (x if x in common else said_of(name, x) for name, own in each.items() for x in own)
    return list(dict.fromkeys(said))


def concerns(record: FitResult) -> list[str]:
    """Every concern, the urgent ones first."""
    found = [*urgent(record), *record.notes, *parameters.warnings(record)]
    if record.margins is not None:
        found += _of_each(record.margins, _of_margin)
    elif record.family is None:
        found += [*mean.warnings(record), *replicates.correlation_warnings(record)]
    return list(dict.fromkeys(found))


def _of_margin(record: FitResult) -> list[str]:
    """The joint fit has its own parameters."""
    return [x for x in concerns(record) if x not in set(parameters.warnings(record))]
