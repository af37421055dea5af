"""Arguments that hold several variables, or a value for each; and the pairing of their fields."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from .._types import warn
from .arrays import as_fields
from .datasets import field_names, pick_variable
from .dates import is_dated
from .dating import relabelled
from .grids.names import listed
from .naming import in_words
from .pairing import Series, keys_of
from .reading import read_places

T = TypeVar("T")

MOST_VARIABLES = 20


def variables_in(source: object) -> dict[str, xr.DataArray] | None:
    """The arrays of a Dataset or a mapping, by name. None for anything else."""
    if isinstance(source, xr.Dataset):
        return {str(name): pick_variable(source, name) for name in field_names(source)}
    if not isinstance(source, Mapping):
        return None
    found = {}
    for name, value in source.items():
        if isinstance(value, pd.DataFrame):
            value = as_fields(value)
        if not isinstance(value, xr.DataArray):
            raise TypeError(
                "A mapping of fields holds a DataArray or a station table for each variable, and "
                f"{name!r} is a {type(value).__name__}. Wrap an array with as_fields."
            )
        found[str(name)] = value.rename(name)
    return found


def require_supported(names: Sequence[str]) -> None:
    if len(names) > MOST_VARIABLES:
        raise ValueError(
            f"There are {len(names)} variables, and one model takes at most {MOST_VARIABLES}, "
            "since each pair has correlations of its own. Fit groups of related variables, as in "
            f"dataset[{list(names[:2])}]."
        )
    if odd := [name for name in names if "/" in name or "::" in name or not name]:
        raise ValueError(
            f"A variable's name is also that of its parameters, so it cannot be {odd[0]!r}. Rename "
            "it, without '/' or '::'."
        )


def said_of(name: Hashable, message: str) -> str:
    return f"For {name!r}: {message}"


@contextmanager
def about(name: str) -> Iterator[None]:
    """Name the variable in an error that is raised while it is read or fitted."""
    try:
        yield
    except (ValueError, TypeError) as error:
        if type(error) in (ValueError, TypeError):
            error.args = (said_of(name, str(error)),)
        raise


def is_by_variable(value: object, names: Sequence[str]) -> bool:
    """Whether an argument is a mapping from variables, and not itself one value."""
    plain = isinstance(value, Mapping) and not isinstance(value, xr.Dataset)
    return plain and any(str(key) in names for key in value)  # type: ignore[attr-defined]


def by_variable(
    value: T | Mapping[str, T], names: Sequence[str], what: str, default: T
) -> dict[str, T]:
    """An argument that is one value for all the variables, or a mapping from some of them.

    A Dataset is one value as `predictors`, and otherwise a mapping if it names any of several.
    """
    if isinstance(value, xr.Dataset) and len(names) > 1 and what not in ("predictors", "reference"):
        value = variables_in(value) if set(names) & set(value) else value  # type: ignore[assignment]
    if not isinstance(value, Mapping) or isinstance(value, xr.Dataset):
        return dict.fromkeys(names, value)  # type: ignore[arg-type]
    named = {str(name): x for name, x in value.items()}
    require_among(named, names, f"`{what}`")
    return {name: named.get(name, default) for name in names}


def require_among(named: Mapping[str, object], names: Sequence[str], what: str) -> None:
    if unknown := [name for name in named if name not in names]:
        raise ValueError(
            f"{what} names {listed(unknown)}, and the variables are {listed(names)}. Correct the "
            "name, or leave it out."
        )


def training_variables(source: object, terrain: Sequence[str]) -> dict[str, xr.DataArray] | None:
    """The arrays of a source that has several variables, on the same replicates; or else None."""
    if isinstance(source, xr.Dataset):
        source = source.set_coords([name for name in terrain if name in source.data_vars])
        if len(field_names(source)) < 2:
            return None
    if (arrays := variables_in(source)) is None:
        return None
    if not arrays:
        raise ValueError("The mapping holds no fields. Give it an array for each variable.")
    require_supported(list(arrays))
    return on_same_replicates(arrays, "the fields")


def on_same_replicates(
    arrays: Mapping[str, xr.DataArray],
    what: str,
    usual: Sequence[Hashable] = (),
    inner: bool = False,
) -> dict[str, xr.DataArray]:
    """With the same replicate dimensions, in one order, and the same labels along them.

    Those are the labels that any variable has, or if `inner`, that all have. A scalar coordinate
    is a label too, if it is named "time" or as one of the `usual` dimensions.
    """
    own = {name: _replicate_dims(array) for name, array in arrays.items()}
    first, dims = next(iter(own.items()))
    for name, other in own.items():
        if set(other) != set(dims):
            raise ValueError(
                f"In {what}, {first!r} has its replicates along {dims}, and {name!r} along "
                f"{other}. Give all variables the same ones. A map that never changes belongs in "
                "`terrain`."
            )
    _require_simultaneous(arrays, what, usual)
    labelled = dict(arrays)
    for dim in dims:
        labelled = _labelled_alike(labelled, dim)
    spatial = {dim for array in arrays.values() for dim in array.dims} - set(dims)
    try:
        aligned = xr.align(
            *labelled.values(), join="inner" if inner else "outer", exclude=spatial, copy=False
        )
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"The variables in {what} cannot be paired along {dims}: {error}. Give them the same "
            "fields, or labels of one kind and calendar that tell which belong together."
        ) from None
    found = {}
    for (name, before), array in zip(arrays.items(), aligned, strict=True):
        array = array if own[name] == dims else array.transpose(*dims, ...)
        found[name] = array.copy(deep=False)
        found[name].encoding = before.encoding
    return found


def _replicate_dims(array: xr.DataArray) -> list[Hashable]:
    spatial = read_places(array).dims
    return [dim for dim in array.dims if dim not in spatial]


def _labelled_alike(arrays: dict[str, xr.DataArray], dim: Hashable) -> dict[str, xr.DataArray]:
    """Dates that pair, as two hours of one day may, all take the first variable's label."""
    series = [Series(repr(name), array, (dim,)) for name, array in arrays.items()]
    own = [one.labels(dim) for one in series]
    if not all(x is not None and is_dated(x) for x in own) or all(x.equals(own[0]) for x in own):  # type: ignore[union-attr]
        return arrays
    labels, keys, notes = keys_of(dim, series)
    for note in notes:
        warn(note)
    shared: dict[Hashable, Hashable] = {}
    for key, index in zip(keys, labels, strict=True):
        shared = dict(zip(key, index, strict=True)) | shared
    return {
        name: relabelled(array, dim).assign_coords({dim: [shared[x] for x in key]})
        for (name, array), key in zip(arrays.items(), keys, strict=True)
    }


def _require_simultaneous(
    arrays: Mapping[str, xr.DataArray], what: str, usual: Sequence[Hashable]
) -> None:
    for label in dict.fromkeys([*usual, "time"]):
        held = {k: x for k, x in arrays.items() if label in x.coords and not x[label].ndim}
        if len(held) < 2:
            continue
        series = [Series(repr(name), array, ()).expanded([label]) for name, array in held.items()]
        labels, keys, _ = keys_of(label, series)
        if not all(np.array_equal(key, keys[0]) for key in keys):
            each = (f"{k!r} has {in_words(x[0])}" for k, x in zip(held, labels, strict=True))
            raise ValueError(
                f"In {what}, the variables are not of one {label}: {', '.join(each)}. Select the "
                "same field of each, or drop that coordinate to take them as simultaneous."
            )
