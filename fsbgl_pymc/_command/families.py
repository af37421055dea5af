"""`--family`, and the exposure or trials that go with it, which are here called sizes."""

from argparse import Namespace
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import xarray as xr

from .._data import open_fields
from .._data.files.gridded import OPENERS
from .._data.files.opening import common_format, existing_files
from .._data.tables.columns import NoSuchVariable
from . import inputs
from .variables import Source

if TYPE_CHECKING:
    from .._fitting import Fit
    from .._model.family import Family

_TAKEN_BY = {"exposure": ("poisson", "negative_binomial", "gamma"), "trials": ("binomial",)}


def check_options(args: Namespace) -> None:
    for option, size in inputs.chosen(args, *_TAKEN_BY).items():
        if args.family not in _TAKEN_BY[option]:
            needed = " or ".join(f"--family {name}" for name in _TAKEN_BY[option])
            raise ValueError(f"`{option}` needs {needed}. Choose that family, or leave it out.")
        if option == "trials" and isinstance(size, float) and not size.is_integer():
            raise ValueError(f"`trials` takes a whole number or a column's name, not {size:g}.")


def family(args: Namespace) -> "Family":
    from .._model.family import Family

    return Family(args.family or "gaussian", **inputs.chosen(args, *_TAKEN_BY))


def name_in_options(args: Namespace) -> str | None:
    """The name under which files give their sizes. For a number it is that of the option."""
    sizes = inputs.chosen(args, *_TAKEN_BY).items()
    return next((size if isinstance(size, str) else option for option, size in sizes), None)


def name_in_fit(fit: "Fit") -> str | None:
    return None if fit._observed is None else fit._observed.coordinate


def facts(fit: "Fit") -> dict[str, object]:
    """The family's name, and its sizes as the option gave them."""
    if (observed := fit._observed) is None:
        return {"name": "gaussian"}
    size = observed.coordinate if observed.sizes.ndim else float(observed.sizes)
    role = observed.response.size_name
    return {"name": observed.name, **({role: size} if role else {})}


def for_training(source: Source, args: Namespace) -> Source:
    """With the sizes that an option names, which the files must have."""
    if isinstance(source, dict):
        if args.family not in (None, "gaussian"):
            raise ValueError(f"--family {args.family} is for one variable. Fit each one alone.")
        return source
    for option, name in inputs.chosen(args, *_TAKEN_BY).items():
        if isinstance(name, str):
            source = with_sizes(source, args.data, name, args)
            if name not in source.coords:
                raise ValueError(
                    f"`{option}` names {name!r}, and {args.data[0]} has no such column or "
                    "variable. Check the name, add it to the file, or give a number."
                )
    return source


def for_fit(source: Source, paths: list[str], fit: "Fit", args: Namespace) -> Source:
    """New fields, with any sizes that their files have under the fit's name for them."""
    name = name_in_fit(fit)
    if name is None or isinstance(source, dict):
        return source
    return with_sizes(source, paths, name, args)


def fields_of(fit: "Fit") -> xr.DataArray:
    """The training fields, with any sizes that change between replicates."""
    observed = fit._observed
    if observed is None or observed.sizes.shape != fit._training.values.shape:
        return fit.fields
    sizes = replace(fit._training, values=observed.sizes).to_xarray()
    return fit.fields.assign_coords({observed.coordinate: (sizes.dims, sizes.values)})


def with_sizes(fields: xr.DataArray, paths: list[str], name: str, args: Namespace) -> xr.DataArray:
    """Fields from these files, with their column or variable `name`, if any, as a coordinate."""
    if fields.name == name:
        raise ValueError(
            f"{name!r} cannot be both the values and their exposure or trials. Name the column or "
            "variable of values with `variable`."
        )
    if name in fields.coords:
        return fields.assign_coords({name: as_numbers(fields[name])})
    sizes = _open(paths, name, inputs.table_options(args))
    # A table with a column for each station gives its values under any name that is asked for.
    if sizes is None or (args.stations and inputs.select(sizes, args).equals(fields)):
        return fields
    return fields.assign_coords({name: _aligned(sizes, fields, args)})


def at_places(path: str, name: str, options: dict[str, Any]) -> xr.DataArray | None:
    """The sizes in a file of places, as an array that also has them as a coordinate."""
    sizes = _open([path], name, options)
    return None if sizes is None else sizes.assign_coords({name: sizes.variable})


def _open(paths: list[str], name: str, options: dict[str, Any]) -> xr.DataArray | None:
    files = existing_files(paths)
    if not (kind := common_format(files)).is_table:
        with OPENERS[kind](files[0]) as groups:
            if not any(name in dataset.variables for dataset in groups.values()):
                return None
    try:
        return open_fields(paths, name, **options)
    except NoSuchVariable:
        return None
    except ValueError as error:
        error.add_note(f"That was in reading {name!r}, which must hold a number for each place.")
        raise


def as_numbers(sizes: xr.DataArray) -> xr.Variable:
    try:
        return sizes.variable.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The exposure or trials must be numbers, and {sizes.name!r} holds text ({error}). "
            "Correct it, or give a mark for a missing value with `missing`."
        ) from None


def _aligned(sizes: xr.DataArray, fields: xr.DataArray, args: Namespace) -> xr.Variable:
    """The sizes of the fields that `--select` has kept: by label, or else by position."""
    for dim in set(sizes.dims) - set(fields.dims):  # Each of several files may repeat one map.
        first = sizes.isel({dim: 0}, drop=True)
        if not sizes.variable.broadcast_equals(first.variable):
            raise ValueError(
                f"{sizes.name!r} changes along {dim!r}, which the values lack. Give it their "
                "dimensions in the file."
            )
        sizes = first
    for dim, positions in args.select or ():
        if dim in sizes.dims and dim not in sizes.indexes:
            sizes = sizes.isel({dim: positions})
    labels = {dim: fields[dim] for dim in sizes.dims if dim in sizes.indexes}
    return sizes.reindex(labels).variable
