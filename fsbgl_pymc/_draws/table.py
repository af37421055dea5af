"""The table of indices, as observed and as drawn."""

import numbers
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from .._aliases import FieldsLike
from .._data import read_fields, read_places
from .._data.datasets import pick_variable
from .._data.reading import read_replicates
from .._types import Bools, Floats, Ints, warn
from .indices import Indices, pairs_of
from .places import shared_places, shared_units
from .rain import rain_of
from .replicates import records_of
from .statistics import mean, quantile

BATCH_BYTES = 2**30
"""Lazy draws are loaded this much at a time."""


def check_draws(
    draws: xr.DataArray | xr.Dataset,
    truth: FieldsLike,
    *,
    level: float = 0.95,
    wet: float | bool | None = None,
    time: str | None = None,
    paired: bool | None = None,
) -> pd.DataFrame:
    """Compare draws with observations, by the indices that matter to an impact study.

    This is a posterior predictive check. Each index is computed at each place, for the truth and
    for every draw alike, and averaged over the places with equal weights. The indices are of the
    distribution, persistence, correlation between places, wet days and spells, annual maxima, and
    monthly and annual totals or means. Only those that the record can give have a row.

    Parameters
    ----------
    draws
        What `simulate` returns, with a dimension "draw". It may be chunked. A dimension that the
        truth lacks, such as an ensemble's members, counts further draws.
    truth
        The observed fields. Only the places that both have are compared.
    level
        The probability within the interval.
    wet
        The least value of a wet day, in the truth's units. By default it is 1 mm, if the name, or
        the units and zeros, suggest rain. True says that the fields are rain, and False that they
        are not.
    time
        The dimension of time. By default, the one with dates, or else "time" if there is one.
    paired
        Whether to compare only the replicates that both have, with the truth's gaps masked in the
        draws. False summarises each over its own dates, as suits a free-running generator. By
        default they are paired if most of their labels agree, and otherwise a warning says so.

    Returns
    -------
    pandas.DataFrame
        A row for each index. "observed" is the truth's value, and "median", "lower" and "upper"
        are over the draws. "coverage" is the share of places, or pairs of them, whose own observed
        value lies within their own interval, and "places" is their number. `attrs` has each row's
        "units", and the "level", "wet" and "paired" that were used.

    Examples
    --------
    >>> import fsbgl_pymc as fs
    >>> fields = fs.example_fields(count=30)
    >>> fit = fs.fit(fields[:20], basis=None, scale=None, method="map", progressbar=False)
    >>> truth = fields[20:, 1::2, 1::2]
    >>> draws = fit.simulate(truth, given=fields[20:, ::2, ::2], draws=40, random_seed=1)
    >>> table = fs.check_draws(draws, truth)
    >>> list(table.columns)
    ['observed', 'median', 'lower', 'upper', 'coverage', 'places']
    >>> round(float(table.loc["mean", "median"] - table.loc["mean", "observed"]))
    0
    """
    draws = _checked(draws, truth, level, wet)
    fields = read_fields(truth, what="`truth`")
    template = draws.isel(draw=0, drop=True)
    places = read_places(template)
    replicates = read_replicates(template, places)
    units, factor = shared_units(fields.attrs.get("units"), draws.attrs.get("units"))
    columns, cells = shared_places(fields, places)
    values = fields.values[:, columns]
    records = records_of(fields.replicates, replicates, ~np.isnan(values).all(axis=1), time, paired)

    stored = draws.variable.transpose("draw", *replicates.dims, *places.dims)
    stored = stored.compute() if stored.nbytes <= BATCH_BYTES else stored
    drawn = _Drawn(stored, replicates.count, cells, records.drawn, factor)
    if len(drawn) < 2:
        raise ValueError("An interval takes two draws or more, and 100 is better. Make more.")
    observed, gaps = _shared_gaps(values[records.truth], drawn.gaps(), records.paired)

    used = ~np.isnan(observed).all(axis=(0, 1))
    rain = rain_of(fields, units, records.truth_axis, wet)
    indices = Indices(units or "", rain, pairs_of(fields.places.take(columns[used])))
    found = indices.of(observed[..., used], records.truth_axis)
    rows = {name: _Row(unit, value) for name, unit, value in found}
    for record in drawn:
        masked = np.where(gaps, np.nan, record)[..., used]
        for name, _, value in indices.of(masked, records.drawn_axis):
            if name in rows:
                rows[name].add(value)
    kept = {name: row for name, row in rows.items() if row.has_meaning(len(drawn))}
    table = pd.DataFrame(
        [row.summary(level) for row in kept.values()], pd.Index(kept, name="index")
    )
    table.attrs = {
        "units": {name: row.units for name, row in kept.items()},
        "level": level,
        "wet": None if rain is None else rain.wet,
        "paired": records.paired,
    }
    return table


def _checked(draws: object, truth: object, level: float, wet: object) -> xr.DataArray:
    if isinstance(draws, xr.Dataset):
        draws = pick_variable(draws)
    if not isinstance(draws, xr.DataArray):
        raise TypeError(f"`draws` must be what `simulate` returns, not a {type(draws).__name__}.")
    if "draw" in getattr(truth, "dims", ()):
        raise ValueError("`truth` has a dimension 'draw'. The order is check_draws(draws, truth).")
    if not draws.sizes.get("draw"):
        raise ValueError(
            f"`draws` needs a dimension 'draw', as from `simulate`, and has {dict(draws.sizes)}. "
            "Rename the one that counts them, as in draws.rename(member='draw')."
        )
    if not 0 < level < 1:
        raise ValueError(f"`level` is a probability between 0 and 1, not {level!r}.")
    if wet is not None and not (isinstance(wet, numbers.Real) and 0 <= float(wet) < np.inf):
        raise ValueError(f"`wet` is an amount of 0 or more in the truth's units, not {wet!r}.")
    return draws


@dataclass(frozen=True, eq=False)
class _Drawn:
    """The draws as (members, steps, places) records, one at a time."""

    stored: xr.Variable
    replicates: int
    cells: Ints
    rows: Ints
    factor: float

    def __len__(self) -> int:
        return len(self.stored) * len(self.rows)

    def __iter__(self) -> Iterator[Floats]:
        batch = max(1, BATCH_BYTES * len(self.stored) // self.stored.nbytes)
        for start in range(0, len(self.stored), batch):
            for draw in self.stored[start : start + batch].values:
                values = draw.reshape(self.replicates, -1)[:, self.cells].astype(float)
                yield from self.factor * values[self.rows]

    def gaps(self) -> Bools:
        """Where any record has no value."""
        gaps = np.zeros((*self.rows.shape[1:], len(self.cells)), bool)
        for record in self:
            if np.isinf(record).any():
                raise ValueError("`draws` has infinite values. Mask them, or mend the model.")
            gaps |= np.isnan(record)
        return gaps


def _shared_gaps(observed: Floats, gaps: Bools, paired: bool) -> tuple[Floats, Bools]:
    """The truth without what the draws lack, and what to mask in the draws."""
    known = ~np.isnan(observed)
    lost = known & (gaps if paired else gaps.all(axis=(0, 1)))
    if not (known & ~lost).any():
        raise ValueError("`draws` is NaN wherever `truth` has a value. Check its times and places.")
    if lost.any():
        warn(
            f"{lost.sum():,} of the {known.sum():,} values of `truth` are NaN in `draws`, and are "
            "left out."
        )
    observed = np.where(lost, np.nan, observed)
    if paired:
        return observed, np.isnan(observed)
    if (share := 1 - known[..., known.any(axis=(0, 1))].mean()) > 0.01:
        warn(
            f"{share:.0%} of `truth` is missing, and those gaps cannot be masked in draws that are "
            "not paired with it. They shorten its spells, and bias it if they favour a season."
        )
    return observed, gaps


class _Row:
    """One index: its observed value at each place, and what the draws so far have made of it."""

    def __init__(self, units: str, observed: Floats) -> None:
        self.units, self.known = units, ~np.isnan(observed)
        self.observed = observed[self.known]
        self.drawn: list[Floats] = []

    def add(self, values: Floats) -> None:
        self.drawn.append(values[self.known])

    def has_meaning(self, count: int) -> bool:
        return bool(self.known.any()) and len(self.drawn) == count

    def summary(self, level: float) -> dict[str, float]:
        """A place counts if any draw has the index there. One with no wet day has no wet spell."""
        drawn, levels = np.array(self.drawn), [0.5, (1 - level) / 2, (1 + level) / 2]
        if not (both := ~np.isnan(drawn).all(axis=0)).any():
            blank = dict.fromkeys(("median", "lower", "upper", "coverage"), np.nan)
            return {"observed": self.observed.mean(), **blank, "places": len(self.observed)}
        drawn, observed = drawn[:, both], self.observed[both]
        median, lower, upper = np.nanquantile(mean(drawn, axis=1), levels)
        low, high = (quantile(drawn, x) for x in levels[1:])
        return {
            "observed": observed.mean(),
            "median": median,
            "lower": lower,
            "upper": upper,
            "coverage": np.mean((low <= observed) & (observed <= high)),
            "places": len(observed),
        }
