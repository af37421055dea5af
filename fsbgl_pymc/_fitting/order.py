"""The stages see the replicates in order of time, so that their held-out blocks are periods."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._data import Fields
from .._data.dates import is_dated
from .._data.times import labels
from .._prediction.timing import take_replicates
from .._types import Ints
from .record import FitResult


def in_time_order(fields: Fields, time: str | None) -> tuple[Fields, Ints]:
    """The fields sorted along each dimension of time, and the row that each came from."""
    replicates, orders = fields.replicates, {}
    for dim in replicates.dims:
        if dim not in replicates.stacked and (index := labels(dim, replicates.coords)) is not None:
            timed = is_dated(index) or (dim in (time, "time") and index.dtype.kind in "iufm")
            if timed and index.is_unique and not index.is_monotonic_increasing:
                orders[dim] = index.argsort()
    if not orders:
        return fields, np.arange(replicates.count)
    replicates, rows = take_replicates(replicates, orders)
    return replace(fields, values=fields.values[rows], replicates=replicates), rows


def as_given(record: FitResult, rows: Ints) -> FitResult:
    """With its fields in the user's order again."""
    if (np.diff(rows) > 0).all():
        return record
    record = record.with_each_margin(lambda margin: as_given(margin, rows))
    back, ordered = np.argsort(rows), record.fields.replicates
    positions = np.unravel_index(back, ordered.shape)
    orders = {dim: pd.unique(own) for dim, own in zip(ordered.dims, positions, strict=True)}
    replicates = take_replicates(ordered, orders)[0]

    def restored(fields: Fields) -> Fields:
        return replace(fields, values=fields.values[back], replicates=replicates)

    if (found := record.predictors) is not None:
        fields, inputs = restored(found.fields), found.inputs.take(back)
        found = replace(found, fields=fields, held_out=found.held_out[back], detail=inputs.detail)
    if (transformed := record.transformed) is not None:
        transformed = replace(transformed, fields=restored(transformed.fields))
    if (family := record.family) is not None:
        record = replace(record, family=replace(family, observed=family.observed.take(back)))
    return replace(
        record, fields=restored(record.fields), predictors=found, transformed=transformed
    )
