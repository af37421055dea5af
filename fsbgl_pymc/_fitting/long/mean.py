"""Each place's level and seasonal cycle from the whole record, by weighted least squares."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from ..._algebra.series import persistence_error
from ..._data import Fields
from ..._mean.cycles import grams_by_place
from ..._mean.estimates import EmpiricalMean
from ..._types import Floats, Ints
from ..models import medians
from ..progress import Report
from ..record import FitResult
from . import passes
from .reading import Departures, Stream


@dataclass(frozen=True, eq=False)
class _NormalEquations:
    read: Departures
    axes: Floats
    """(N, p): the design, with orthonormal columns."""

    def __call__(self, positions: dict[Hashable, Ints], blocks: list[np.ndarray]) -> passes.Sums:
        chunk = self.read(positions, iter(blocks))
        values, axes = chunk.fields.values, self.axes[chunk.rows]
        seen, present = ~np.isnan(values), np.zeros(len(self.axes))
        present[chunk.rows] = seen.any(axis=1)
        return {
            "grams": grams_by_place(seen, axes),
            "moments": np.where(seen, values, 0.0).T @ axes,
            "counts": seen.sum(axis=0),
            "present": present,
            "wild": np.array(chunk.wild),
        }


def refit_mean(record: FitResult, stream: Stream, report: Report) -> FitResult:
    """A place that the sample gave no mean, or no regression of its own, stays as it was."""
    mean, replicates = record.mean, stream.replicates
    assert isinstance(mean, EmpiricalMean)
    design = mean.design(Fields(np.empty((replicates.count, 0)), record.fields.places, replicates))
    (axes, triangle), size = np.linalg.qr(design), design.shape[1]
    read, arrays = stream.departures(record)
    sums = passes.total(_NormalEquations(read, axes), arrays, replicates, report)

    known, back = sums["counts"] > size, np.linalg.inv(triangle)
    inverses = np.linalg.inv(sums["grams"][known] + 1e-12 * np.eye(size))
    change = np.zeros((size, len(known)))
    change[:, known] = back @ np.einsum("npq,nq->pn", inverses, sums["moments"][known])
    covariance = back @ inverses.mean(axis=0) @ back.T
    if record.clock is not None:
        steps = record.clock.steps(replicates, "the fields").only(sums["present"] > 0)
        covariance += persistence_error(design[steps.order], steps.lags, medians(record)["phi"])
    whole = replace(
        mean,
        values=mean.values + change[0],
        count=len(axes) / float(np.trace(inverses.mean(axis=0))),
        cycle=mean.cycle and replace(mean.cycle, maps=mean.cycle.maps + change[1:]),
        covariance=covariance,
    )
    stream.wild.append(int(sums["wild"]))
    return replace(record, mean=whole)
