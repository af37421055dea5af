"""Whether a record is long, and which of its replicates stand for it: blocks from every season."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
import xarray as xr

from ..._data import neighbours, variables
from ..._data.dates import days, is_dated, years
from ..._data.limits import require_values
from ..._data.long import FEWEST_SAMPLED, LongRecord
from ..._data.pairing import Series
from ..._data.values import decode
from ..._prediction.arguments import require_count
from ..._types import Floats, Ints
from ..pairing import Pairing

SampleSize: TypeAlias = Literal["auto"] | int | None
Positions: TypeAlias = Mapping[Hashable, Ints]

_VALUES, _CENSORED_VALUES, _MOST_VALUES = 2_500_000, 12_000_000, 13_000_000
"""A sample has so many. Censored fields take more, since nothing is refined from the rest."""
_USUAL_REPLICATES = 256
_MARGIN = 1.5
"""A record is long if it has this many times a sample's replicates."""
_MOST_BLOCKS, _SHORTEST_BLOCK, _SHORTEST_SERIES = 32, 4, 16
_FEWEST_TIMES = 128
"""Members of an ensemble are left out before a sample is given fewer times than this."""


@dataclass(frozen=True, eq=False)
class Sampled:
    """One variable's record, and the part of it that is read into memory."""

    whole: Pairing
    sample: Pairing

    @property
    def record(self) -> LongRecord:
        return LongRecord(self.whole.fields.count, self.whole.fields.array, self.whole.predictors)


def may_be_long(values: int, size: SampleSize) -> bool:
    """A quick answer from the size of the arrays, so that short records are read only once."""
    if size not in ("auto", None):
        require_count(size, "sample_size", 20)  # type: ignore[arg-type]
    return size is not None and (size != "auto" or values > _MARGIN * _VALUES)


def sampled(
    each: Mapping[str, Pairing], size: SampleSize, time: str | None, censored: bool
) -> dict[str, Sampled] | None:
    """The same replicates of every variable; or None, if the record is not long."""
    if len(each) > 1:
        arrays = {name: one.fields.array for name, one in each.items()}
        shared = variables.on_same_replicates(arrays, "the fields", inner=True)
        each = {name: one.for_fields(shared[name]) for name, one in each.items()}
    first = next(iter(each.values())).fields
    cells = sum(one.fields.array.size for one in each.values()) / max(first.count, 1)
    wanted = size if isinstance(size, int) else _usual_size(cells, censored)
    if first.count <= (_MARGIN * wanted if size == "auto" else wanted):
        return None
    samples = _read(each, spread_over(first, wanted, time), time)
    if size == "auto" and (share := _observed_share(list(samples.values()))) < 1 / _MARGIN:
        if share * first.count <= _MARGIN * wanted:
            return None
        samples = _read(each, spread_over(first, int(wanted / share), time), time)
    return {name: Sampled(one.with_own_copies(), samples[name]) for name, one in each.items()}


def _usual_size(cells: float, censored: bool) -> int:
    usual = max((_CENSORED_VALUES if censored else _VALUES) / cells, _USUAL_REPLICATES)
    return int(min(usual, max(_MOST_VALUES / cells, FEWEST_SAMPLED)))


def _read(each: Mapping[str, Pairing], kept: Positions, time: str | None) -> dict[str, Pairing]:
    samples = {}
    for name, whole in each.items():
        one = (sample := whole.at(kept)).fields
        require_values(one.array.size, "The sample of the fields")
        array = one.array.compute()
        if time in kept and one.labels(time) is None:  # or else the blocks would seem to adjoin
            array = array.assign_coords({time: kept[time]})
        samples[name] = replace(sample, fields=replace(one, array=array))
    return samples


def _observed_share(samples: Sequence[Pairing]) -> float:
    """That of the values, at the places that have any."""
    observed = possible = 0.0
    for one in (sample.fields for sample in samples):
        array: xr.DataArray = one.array.transpose(*one.dims, ...)
        cells = decode(array.values, array.attrs, one.what, array.encoding, whole=False)[0]
        counts = (~np.isnan(cells)).reshape(one.count, -1).sum(axis=0)
        observed, possible = (
            observed + int(counts.sum()),
            possible + one.count * int((counts > 0).sum()),
        )
    return observed / possible if possible else 0.0


def spread_over(series: Series, count: int, time: str | None) -> Positions:
    """About `count` replicates: blocks along time, and some of each other dimension."""
    sizes = {dim: series.array.sizes[dim] for dim in series.dims}
    main = time if time in sizes else neighbours.time_dim(series)
    main = max(sizes, key=sizes.__getitem__) if main is None else main
    length = sizes.pop(main)
    times = min(length, max(count // math.prod(sizes.values()), min(count, _FEWEST_TIMES)))
    dating = series.dating(main)
    order, phases = np.arange(length), np.empty((0, length))
    if dating is not None and (is_dated(dating.times) or main == time):
        order = np.asarray(dating.times.argsort())
        if is_dated(dating.times):
            phases = np.array([years(dating.times), days(dating.times)])[:, order] % 1
    shortest = _SHORTEST_SERIES if main == time else _SHORTEST_BLOCK
    kept, left = {main: np.sort(order[_blocks(phases, times, shortest)])}, count / times
    for done, dim in enumerate(sorted(sizes, key=sizes.__getitem__)):
        own = int(np.clip(round(left ** (1 / (len(sizes) - done))), 1, sizes[dim]))
        kept[dim], left = np.linspace(0, sizes[dim] - 1, own).round().astype(int), left / own
    return kept


def _blocks(phases: Floats, count: int, shortest: int) -> Ints:
    """One in each stretch of the record, at the time of year and of day that is least covered.

    `phases` is (cycles, times). This is stratified sampling, with a greedy choice in each stratum.
    """
    blocks = int(np.clip(count // shortest, 1, _MOST_BLOCKS))
    rng, crowding, chosen = np.random.default_rng(0), np.zeros(phases.shape[1]), []
    strata = np.array_split(np.arange(phases.shape[1]), blocks)
    for stratum, part in zip(strata, np.array_split(np.arange(count), blocks), strict=True):
        starts = stratum[: max(len(stratum) - len(part), 0) + 1]
        start = starts[np.argmin(crowding[starts] + 1e-3 * rng.random(len(starts)))]
        chosen.append(np.arange(start, min(start + len(part), stratum[-1] + 1)))
        distances = np.abs((phases - phases[:, [start]] + 0.5) % 1 - 0.5)
        crowding += np.exp(-blocks * distances).sum(axis=0)
    return np.concatenate(chosen)
