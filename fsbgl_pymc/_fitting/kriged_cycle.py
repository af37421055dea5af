"""The part of a mean that changes with time, at any places."""

import numpy as np

from .._data import Places
from .._maps.cycles import Cycle, Harmonics
from .._types import Floats
from .predictors import KrigedOffset, some_rows
from .record import FitResult


class KrigedCycle:
    """Harmonics are kriged, and have an error. A climatology is interpolated, as any given map."""

    def __init__(self, cycle: Cycle, record: FitResult) -> None:
        self.cycle, self.offset, fields = cycle, None, record.fields
        if isinstance(cycle.design, Harmonics):
            design = cycle.design(fields.replicates, "the fields")
            sample = design[some_rows(np.arange(len(design)))] @ cycle.maps
            known = ~np.isnan(cycle.maps[0])
            self.offset = KrigedOffset(fields.places, known, sample, record.cycle_model)

    def maps(self, places: Places, design: Floats) -> Floats:
        if self.offset is None:
            return self.cycle.interpolated(places, design)
        return self.offset.to(places)(self.cycle.maps)
