"""From new predictors to the inputs of a fit's mean, at once or chunk by chunk."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from .._data import Fields, neighbours
from .._data.pairing import Series
from .._mean.predictors import PredictorRegression, Readings
from .._mean.values import Inputs
from .._types import Bools, Floats, Ints, warn
from .inputs import ChunkReader
from .predictor_inputs import PredictorsLike, select, stored, with_neighbours

ADJUSTED = "fsbgl_adjusted"
"""The attribute of what `adjust` returns. Its mean differs from the training's on purpose."""


def _sides(regression: PredictorRegression) -> tuple[int, ...]:
    return () if regression.terms.lags is None else regression.terms.lags.sides


def new_series(regression: PredictorRegression, predictors: PredictorsLike) -> list[Series]:
    """Its variables, and then any neighbouring times that it takes, ready to be paired."""
    steps = [variable.step for variable in regression.variables]
    return with_neighbours(select(regression, predictors), steps, _sides(regression))


@dataclass(frozen=True, eq=False)
class RegressionReader:
    """It takes a chunk of each of `new_series`. It pickles."""

    regression: PredictorRegression
    readers: tuple[ChunkReader, ...]
    cells: tuple[Ints, ...]
    """Where each variable's cells lie among the new places."""
    fine_cells: dict[int, Ints]
    when: Floats
    neighboured: Bools
    """(sides, N): which replicates have that neighbour."""

    def __call__(
        self, blocks: Sequence[np.ndarray], dates: Floats | None, rows: Ints | slice = slice(None)
    ) -> Inputs:
        """`rows` says which of the replicates these are."""
        readings = self.readings(blocks, rows)
        for note in self._notes(readings):
            warn(note)
        return self.regression(readings, dates)

    def readings(self, blocks: Sequence[np.ndarray], rows: Ints | slice = slice(None)) -> Readings:
        count, values, fine = len(self.cells), [], []
        for k, (read, block) in enumerate(zip(self.readers, blocks, strict=True)):
            values.append(_at(whole := read(block), self.cells[k % count]))
            fine += [_at(whole, self.fine_cells[k])] if k in self.fine_cells else []
        shifted = {}
        for k, side in enumerate(_sides(self.regression)):
            there, own = self.neighboured[k, rows, None], values[count * (k + 1) : count * (k + 2)]
            shifted[side] = [np.where(there, x, np.nan) for x in own]
        return Readings(values[:count], shifted, fine, self.when[rows])

    def _notes(self, readings: Readings) -> Iterator[str]:
        regression = self.regression
        fine = dict(zip(self.fine_cells, readings.fine, strict=True))
        for k, (variable, x) in enumerate(zip(regression.variables, readings.now, strict=True)):
            yield from variable.gap_notes(fine.get(k, x), "whose results are NaN")
            adjusted = ADJUSTED in self.readers[k].attrs
            yield from (far := variable.range_notes(x, adjusted))
            if far or adjusted or not regression.climates:
                continue
            if size := regression.climates[k].only(variable.cells).departure(x, readings.when):
                yield (
                    f"The long-term mean of {variable.what} departs from that of the training by "
                    f"about {size:.2g} sds, and the predictions shift with it. That is right for a "
                    "real change of climate. If it comes from another source, such as a climate "
                    "model, remove its bias first: fit.adjust(predictors, reference=historical)."
                )


def _at(values: Floats, cells: Ints) -> Floats:
    return np.where(cells < 0, np.nan, values[:, cells])


@dataclass(frozen=True, eq=False)
class NewPredictors:
    """Predictors that have been checked against the training, of which no value has been read."""

    variables: tuple[xr.Variable, ...]
    read: RegressionReader

    @classmethod
    def of(
        cls,
        training: Fields,
        regression: PredictorRegression,
        paired: Sequence[Series],
        first: Series,
    ) -> "NewPredictors":
        """They take their dates from the `first` series of the pairing, if they have none."""
        known, count = regression.variables, len(regression.variables)
        found = [stored(training, one, known[k % count].units) for k, one in enumerate(paired)]
        variables, readers = zip(*found, strict=True)
        cells = tuple(v.cells_among(read.places) for v, read in zip(known, readers, strict=False))
        finer = {} if regression.detail is None else regression.detail.variables
        fine_cells = {k: variable.cells_among(readers[k].places) for k, variable in finer.items()}
        there = np.array([neighbours.found(one) for one in paired]).reshape(-1, count, first.count)
        when = neighbours.when([*paired[:count], first])
        reader = RegressionReader(
            regression, readers, cells, fine_cells, when, there[1:].all(axis=1)
        )
        return cls(variables, reader)

    def load(self, dates: Floats | None) -> Inputs:
        return self.read([variable.values for variable in self.variables], dates)
