"""Another model's fields, on the grids and in the climate of the training predictors."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import xarray as xr
from scipy import sparse

from .._data import Fields, Places, neighbours, read_places, units
from .._data.cf import as_cf
from .._data.pairing import Series
from .._data.reading import read_replicates
from .._maps.weights import regridding_weights, spacing
from .._mean.predictors import PredictorRegression, Variable
from .._mean.predictors.climate import Climate
from .._mean.predictors.seasons import Seasons
from .._types import Bools, Floats, Ints, warn
from .inputs import ChunkReader
from .new_predictors import ADJUSTED
from .predictor_inputs import PredictorsLike, select, stored

_CELL, _REFERENCE = "fsbgl_cell", "fsbgl_reference"
_REACH = 1.5
"""A model covers the places within so many spacings of its cells, or of the training's."""
_FEWEST_FIELDS, _FAR_YEARS, _SAME_STEP = 20, 15, 1.2
_BLOCK_VALUES, _SAMPLE_CELLS = 2**23, 50


def adjust(
    training: Fields,
    regression: PredictorRegression,
    predictors: PredictorsLike,
    reference: PredictorsLike,
) -> xr.DataArray | xr.Dataset | list[xr.DataArray]:
    """In the form in which the `predictors` came."""
    if not regression.climates:
        raise ValueError(
            "This fit was saved by an earlier release, which kept too little of its predictors' "
            "climate to adjust others to it. Fit again."
        )
    runs = select(regression, predictors), select(regression, reference, "`reference`")
    layers: list[list[tuple[Variable, xr.DataArray]]] = [[] for _ in regression.names]
    for k, (variable, run, past) in enumerate(zip(regression.variables, *runs, strict=True)):
        past = replace(past, what=f"the reference of {past.what}")
        array = _adjusted(training, variable, regression.climates[k], run, past)
        layers[variable.source].append((variable, array))
    arrays = [
        _stacked(own).rename(name) for own, name in zip(layers, regression.names, strict=True)
    ]
    if isinstance(predictors, xr.Dataset):
        return _dataset(arrays)
    return arrays if isinstance(predictors, list | tuple) else arrays[0]


def _adjusted(
    training: Fields, variable: Variable, climate: Climate, run: Series, past: Series
) -> xr.DataArray:
    _require_same_step(variable, run, past)
    future, own_places = _regridded(training, variable, climate.places, run, past)
    reference, _ = _regridded(training, variable, climate.places, past, past)
    (time, when), (past_time, past_when) = _along_time(run), _along_time(past)
    if time is None:
        future = future.expand_dims(time := "fsbgl_time")
    reference, past_when = _pooled(reference, past_time, past_when, future, time, past.what)
    if np.isnan(when[0, 0]) != np.isnan(past_when[0, 0]) and climate.seasons.size:
        raise ValueError(
            f"Either {run.what} or its reference has no dates, and the adjustment follows the "
            "seasons. Give both a coordinate of dates."
        )
    kept = _comparable(climate, run, when, past, past_when)
    reference, past_when = reference.isel({_REFERENCE: kept}), past_when[kept]
    unit = _unit(variable, climate, past, reference, past_when)
    cells = xr.DataArray(np.arange(future.sizes[_CELL]), dims=_CELL)
    chunks = dict(future.chunksizes)
    if chunks or reference.chunks:  # the change in the mean takes each cell's whole record
        width = max(1, _BLOCK_VALUES // max(len(when), len(past_when)))
        future = future.chunk({**dict.fromkeys(future.dims, 1), time: -1, _CELL: width})
        reference = reference.chunk(
            {**dict.fromkeys(reference.dims, 1), _REFERENCE: -1, _CELL: width}
        )
    found = xr.apply_ufunc(
        _Adjustment(variable.what, climate, when, past_when),
        future.transpose(..., _CELL, time).variable,
        reference.variable,
        cells.variable,
        unit,
        input_core_dims=[[time], [_REFERENCE], [], []],
        output_core_dims=[[time]],
        dask="parallelized",
        output_dtypes=[float],
    )
    if found.chunks is not None:
        found = found.chunk(chunks) if chunks else found.chunk({time: "auto", _CELL: -1})
    found = found.transpose(*future.dims) if time in run.dims else found.isel({time: 0})
    return _labelled(found.transpose(*run.dims, _CELL), variable, climate.places, run, own_places)


def _require_same_step(variable: Variable, run: Series, past: Series) -> None:
    """Monthly means vary far less than days, so matching their sds would be wrong.

    A run that is a selection of days has a longer step, and is right. So its step only warns.
    """
    for one in (past, run):
        if variable.step is None or (step := neighbours.usual_step(one)) is None:
            continue
        if 1 / _SAME_STEP < step / variable.step < _SAME_STEP:
            continue
        words = (
            f"The training had {variable.what} every {variable.step:.3g} days, and its "
            f"{'run' if one is run else 'reference'} has a step of {step:.3g}. Means over "
            "different periods vary by different amounts"
        )
        if one is past:
            raise ValueError(
                f"{words}. Resample both runs to the step of the training, or fit on theirs."
            )
        warn(f"{words}, so this is right only if the run is a selection of such fields.")


@dataclass(frozen=True, eq=False)
class _Adjustment:
    """For blocks of (..., cells, times) values. The reference broadcasts against them."""

    what: str
    climate: Climate
    when: Floats
    past_when: Floats

    def __call__(self, values: Floats, reference: Floats, cells: Ints, unit: Floats) -> Floats:
        shape, climate = values.shape[:-2], self.climate.only(cells.ravel())
        reference = np.broadcast_to(reference, (*shape, *reference.shape[-2:]))
        found, skewed = np.empty(values.shape), climate.amounts is not None
        for member in np.ndindex(shape):
            own = reference[member].T
            model = Climate.of(climate.places, own, self.past_when, skewed, climate.seasons)
            for doubt in climate.doubts(model, values[member].T, self.when):
                warn(f"The adjusted run of {self.what} {doubt}")
            factor = float(np.ravel(unit)[0])
            found[member] = climate.adjusted(model, values[member].T, self.when, factor).T
        return found


@dataclass(frozen=True, eq=False)
class _Regridder:
    read: ChunkReader
    weights: sparse.csr_array
    covered: Bools

    def __call__(self, block: np.ndarray) -> Floats:
        """From (..., *spatial shape) to (..., cells). Beside a gap, the other cells count more."""
        values = self.read(block).T
        found = self.weights @ values
        if np.isnan(found).any():
            sizes = abs(self.weights)
            total = sizes @ ~np.isnan(values)
            nearby = sizes @ np.nan_to_num(values) / np.where(total > 0, total, np.nan)
            found = np.where(np.isnan(found), nearby, found)
        shape = block.shape[: block.ndim - self.read.places.index.ndim]
        return np.where(self.covered, found.T, np.nan).reshape(*shape, -1)


def _regridded(
    training: Fields, variable: Variable, grid: Places, one: Series, past: Series
) -> tuple[xr.DataArray, Places]:
    """(..., cells), in the units of the reference; and the places that it had."""
    cells, read = stored(training, one, units.stated(past.array.attrs.get("units")))
    geometry, own = variable.geometry, read.places.points
    reach = _REACH * max(spacing(geometry, own), spacing(geometry, grid.points))
    covered = geometry.neighbours(own, grid.points, 1)[0][:, 0] <= reach
    if len(lost := variable.cells[~covered[variable.cells]]):
        raise ValueError(
            f"The grid of {one.what} does not reach {len(lost):,} of the {len(variable.cells):,} "
            f"cells that the fit uses, such as {grid.points[lost[0]].tolist()}. Give a wider "
            "region, or fit on predictors that are cut to the region which it covers."
        )
    if cells.chunks is not None:
        cells = cells.chunk(dict.fromkeys(read.places.dims, -1))
    found = xr.apply_ufunc(
        _Regridder(read, regridding_weights(geometry, own, grid.points), covered),
        cells,
        input_core_dims=[read.places.dims],
        output_core_dims=[[_CELL]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {_CELL: len(grid)}},
    )
    labels = {dim: one.array[dim].values for dim in one.dims if dim in one.array.indexes}
    return xr.DataArray(found, labels), read.places


def _along_time(one: Series) -> tuple[Hashable | None, Floats]:
    """The dimension along which the climate is taken, and `when` along it.

    Without dates it is "time", or else the longest.
    """
    dim = neighbours.time_dim(one)
    if dim is None and one.dims:
        dim = "time" if "time" in one.dims else max(one.dims, key=one.array.sizes.__getitem__)
    first = one.array.isel({other: 0 for other in one.dims if other != dim})
    return dim, neighbours.when([Series(one.what, first, () if dim is None else (dim,))])


def _pooled(
    reference: xr.DataArray,
    time: Hashable | None,
    when: Floats,
    future: xr.DataArray,
    future_time: Hashable,
    what: str,
) -> tuple[xr.DataArray, Floats]:
    """A member that both runs have takes its own reference. Other members are pooled."""
    shared = [d for d in reference.dims if d in future.dims and d not in (time, future_time, _CELL)]
    for dim in shared:
        labelled = dim in reference.indexes and dim in future.indexes
        if labelled and future[dim].isin(reference[dim]).all():
            reference = reference.sel({dim: future[dim].values})
        elif labelled or reference.sizes[dim] != future.sizes[dim]:
            raise ValueError(
                f"Along {dim!r}, {what} lacks some of the run's members. Give each its own, or "
                "rename that dimension in the reference, so that all its members are pooled."
            )
    pooled = [dim for dim in reference.dims if dim not in (*shared, time, _CELL)]
    stacked = reference.variable.stack({_REFERENCE: [*pooled, *([time] if time else [])]})
    return xr.DataArray(stacked), np.tile(when, (stacked.sizes[_REFERENCE] // len(when), 1))


def _comparable(climate: Climate, run: Series, when: Floats, past: Series, then: Floats) -> Ints:
    """The reference's fields in the seasons of the training, with warnings of what differs."""
    dated = not np.isnan(then[0, 0])
    kept = np.flatnonzero(climate.seasons.covers(then, strictly=True) | (not dated))
    if len(kept) < _FEWEST_FIELDS:
        raise ValueError(
            f"There are only {len(kept)} fields in {past.what} in the seasons of the training, and "
            f"a climate takes {_FEWEST_FIELDS} or more. Give a run of many years, of the period of "
            "the training."
        )
    if not dated:
        return kept
    if abs(apart := then[kept, 0].mean() - climate.middle) > _FAR_YEARS:
        warn(
            f"The reference lies {abs(apart):.0f} years {'after' if apart > 0 else 'before'} the "
            "training on average, so any change of climate in between is taken for the model's "
            "bias. Select the years of the training from it."
        )
    covered = climate.seasons.covers(when) & Seasons.of(then[kept], 1).covers(when)
    if not np.isnan(when[0, 0]) and not covered.all():
        warn(
            f"{np.count_nonzero(~covered):,} times of the run lie in seasons that the training or "
            "the reference lacks, and are adjusted as the nearest season is. Leave them out."
        )
    return kept


def _unit(
    variable: Variable, climate: Climate, past: Series, reference: xr.DataArray, when: Floats
) -> xr.Variable:
    """How many of the training's units make one of the model's. An amount needs no such factor."""
    theirs = units.stated(past.array.attrs.get("units"))
    if variable.skewed:
        return xr.Variable((), 1.0)
    if theirs is not None and variable.units is not None:
        if (factor := units.factor(theirs, variable.units, difference=True)) is None:
            raise ValueError(
                f"The training had {variable.what} in {variable.units}, and its reference is in "
                f"{theirs}. No conversion is known. Convert both runs, and set their `units`."
            )
        return xr.Variable((), factor)
    cells = variable.cells[:: len(variable.cells) // _SAMPLE_CELLS + 1]
    mean, sd = climate.only(cells).moments(when)
    ours = np.sqrt(np.mean(sd**2) + mean.var(axis=0).mean())
    ratio = ours / np.sqrt(reference.variable.isel({_CELL: cells}).var(_REFERENCE).mean())
    return xr.apply_ufunc(
        _power_of_ten,
        ratio,
        kwargs={"what": variable.what},
        dask="parallelized",
        output_dtypes=[float],
    )


def _power_of_ten(ratio: Floats, what: str) -> Floats:
    """Where units are not stated, a spread that differs by a power of ten gives them away."""
    factor = 10 ** np.round(np.log10(ratio))
    if factor != 1:
        warn(
            f"The units of {what} are not stated on both sides, and its spread in training is "
            f"{ratio:.3g} times the reference's. Its change was multiplied by {factor:g}. Set the "
            "`units` attribute of both, to have that checked."
        )
    return np.asarray(factor)


def _labelled(
    values: xr.Variable, variable: Variable, grid: Places, run: Series, own: Places
) -> xr.DataArray:
    """With the run's replicates, and the coordinates and units of the training predictor."""
    index = xr.Variable(grid.dims, grid.index)
    cells = values.isel({_CELL: index.clip(min=0).values.ravel()}).data
    cells = cells.reshape(*values.shape[:-1], *grid.index.shape)
    replicates = replace(read_replicates(run.array, own), order=())
    levels = {level.dim for level in variable.levels}
    coords = {name: x for name, x in replicates.coords.items() if name not in levels}
    array = grid.label(cells, replace(replicates, coords=coords))
    array = array if grid.index.min() >= 0 else array.where(index >= 0)
    names = {k: x for k, x in run.array.attrs.items() if k in ("standard_name", "long_name")}
    stated = {} if variable.units is None else {"units": variable.units}
    note = "to the climate of the training predictors, keeping the change from a reference period"
    return as_cf(array.assign_attrs(names | stated | {ADJUSTED: note}), as_given=True)


def _stacked(layers: Sequence[tuple[Variable, xr.DataArray]], depth: int = 0) -> xr.DataArray:
    """The levels of one predictor, along their dimensions again."""
    if depth == len(layers[0][0].levels):
        return layers[0][1]
    levels = {one.levels[depth].position: one.levels[depth] for one, _ in layers}
    parts = [[x for x in layers if x[0].levels[depth].position == k] for k in levels]
    dim, _, label, unit = levels[0]
    array = xr.concat([_stacked(own, depth + 1) for own in parts], cast(str, dim))
    if label is None:
        return array
    labels = [level.label for level in levels.values()]
    return array.assign_coords({dim: (dim, labels, {"units": unit} if unit else {})})


def _dataset(arrays: Sequence[xr.DataArray]) -> xr.Dataset:
    """A second grid has a number after the names of its coordinates, as in lat_2."""
    dataset = xr.Dataset()
    for position, array in enumerate(arrays, 1):
        for number in range(1, position + 1):
            names = {*read_places(array).dims, *read_places(array).coords} if number > 1 else ()
            own = array.rename({name: f"{name}_{number}" for name in names})
            with suppress(ValueError):
                named = own.to_dataset(
                    name=f"predictor_{position}" if own.name is None else own.name
                )
                dataset = xr.merge(
                    [dataset, named], compat="equals", join="exact", combine_attrs="drop_conflicts"
                )
                break
        else:
            raise ValueError("The predictors differ in their times or levels. Pass them as a list.")
    return dataset
