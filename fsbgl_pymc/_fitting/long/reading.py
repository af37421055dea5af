"""One variable of a long record, read a chunk at a time as its sample was read at once."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from ..._data import Fields, Replicates
from ..._data.reading import read_replicates
from ..._data.values import LIMITS, Tally
from ..._maps.transform import Link, require_in_range
from ..._mean.estimates import MeanEstimate, departures
from ..._mean.predictors import PredictorRegression
from ..._prediction.inputs import ChunkReader
from ..._prediction.new_predictors import NewPredictors, RegressionReader
from ..._prediction.timing import take_replicates
from ..._types import Floats, Ints
from ..pairing import Pairing
from ..record import FitResult
from .passes import require_readable
from .sampling import Sampled

WILD_SDS = 25


@dataclass(frozen=True, eq=False)
class Chunk:
    fields: Fields
    """On the latent scale."""
    rows: Ints
    """Among all the replicates."""
    wild: int
    """So many values were left out, since they lie far beyond the sample's."""


@dataclass(frozen=True, eq=False)
class FieldReader:
    """Workers get a copy."""

    read: ChunkReader
    replicates: Replicates
    link: Link | None
    centres: Floats
    reach: Floats
    """How far a value may lie from its place's centre."""

    def __call__(self, positions: dict[Hashable, Ints], block: np.ndarray) -> Chunk:
        replicates, rows = take_replicates(self.replicates, positions)
        fields = Fields(self.read(np.asarray(block)), self.read.places, replicates)
        if self.link is not None:
            require_in_range(self.link, fields, "the fields")
            fields = replace(fields, values=self.link.to_latent(fields.values))
        wild = np.abs(fields.values - self.centres) > self.reach
        fields.values[wild] = np.nan
        return Chunk(fields, rows, int(wild.sum()))


@dataclass(frozen=True, eq=False)
class Departures:
    """The fields of any chunk, less their mean and any regression on predictors."""

    fields: FieldReader
    mean: MeanEstimate
    predictors: RegressionReader | None

    def __call__(self, positions: dict[Hashable, Ints], blocks: Iterator[np.ndarray]) -> Chunk:
        """It takes a block of each of `Stream.departures`' arrays."""
        chunk = self.fields(positions, next(blocks))
        fields, cycle = chunk.fields, self.mean.cycle
        if (read := self.predictors) is not None:
            dates = None if cycle is None else cycle.design(fields.replicates, "the fields")
            readings = read.readings([next(blocks) for _ in read.readers], chunk.rows)
            inputs, detail = read.regression(readings, dates), read.regression.detail
            assert inputs.regression is not None
            values = fields.values - inputs.regression
            values -= 0.0 if detail is None else detail.at(fields.places)(inputs)
            fields = replace(fields, values=values)
        return replace(chunk, fields=replace(fields, values=departures(self.mean, fields)))


@dataclass(frozen=True, eq=False)
class Stream:
    whole: Pairing
    sample: Fields
    """On the latent scale."""
    read: FieldReader
    wild: list[int] = field(default_factory=lambda: [0])
    """Each pass adds how many values it left out."""

    @classmethod
    def of(cls, record: Sampled, sample: Fields, link: Link | None) -> "Stream":
        array, stored = record.whole.fields.array, record.sample.fields.array
        for one in (record.whole.fields, *record.whole.series):
            require_readable(one.array, one.dims, one.what)
        attrs, encoding, places = dict(array.attrs), dict(array.encoding), sample.places
        tally = Tally.of(stored.values, attrs, encoding) if set(LIMITS) & set(attrs) else None
        counts = (~np.isnan(sample.values)).sum(axis=0)
        centres = np.nansum(sample.values, axis=0) / np.where(counts > 0, counts, np.nan)
        variances = np.nansum((sample.values - centres) ** 2, axis=0) / counts.clip(min=1)
        reach = WILD_SDS * np.sqrt(np.maximum(variances, variances[counts > 0].mean()))
        read = ChunkReader(places, attrs, encoding, 1.0, "the fields", tally)
        replicates = read_replicates(array, places)
        return cls(record.whole, sample, FieldReader(read, replicates, link, centres, reach))

    @property
    def replicates(self) -> Replicates:
        return self.read.replicates

    @property
    def array(self) -> xr.Variable:
        dims = *self.replicates.dims, *self.sample.places.dims
        return self.whole.fields.array.variable.transpose(*dims)

    def predictors(self, regression: PredictorRegression, part: Pairing) -> NewPredictors:
        """Those that the regression takes, in a `part` of the record."""
        count, lags = len(part.layers), regression.terms.lags
        layers = [0, *(1 + part.sides.index(side) for side in (lags.sides if lags else ()))]
        series = [part.series[count * layer + k] for layer in layers for k in range(count)]
        return NewPredictors.of(self.sample, regression, series, part.fields)

    def departures(self, record: FitResult) -> tuple[Departures, list[xr.Variable]]:
        if record.predictors is None:
            return Departures(self.read, record.mean, None), [self.array]
        new = self.predictors(replace(record.predictors.regression, errors=None), self.whole)
        return Departures(self.read, record.mean, new.read), [self.array, *new.variables]

    @property
    def notes(self) -> list[str]:
        """What to tell the user, after the passes."""
        note = (
            f"{max(self.wild):,} values outside the sample lie over {WILD_SDS} sds from their "
            "place's mean, and were left out of the estimates. They may be codes for missing data: "
            "set them to NaN."
        )
        return [note] if any(self.wild) else []
