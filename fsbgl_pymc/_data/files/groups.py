"""Find a variable among the groups of a file."""

import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import PurePosixPath

import xarray as xr

from ..datasets import field_names
from ..grids.names import find_coordinates, listed
from ..grids.systems import is_grid_mapping

Groups = Mapping[str, xr.Dataset]
"""A file's lazy Datasets by their paths. The root is "/"."""


@contextmanager
def cf_groups(paths: list[str], open_group: Callable[[str, bool], xr.Dataset]) -> Iterator[Groups]:
    """The groups of NetCDF or Zarr, each with the coordinates that it takes from the others.

    `open_group(path, decode_times)` opens one. Times that no calendar explains stay numbers.
    """
    groups = {}
    with ExitStack() as stack:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xr.SerializationWarning)
            for path in paths:
                try:
                    groups[path] = stack.enter_context(open_group(path, True))
                except (ValueError, OverflowError):
                    groups[path] = stack.enter_context(open_group(path, False))
        yield {path: _with_inherited(path, groups) for path in groups}


def _with_inherited(path: str, groups: Groups) -> xr.Dataset:
    """A group with its ancestors' coordinates, and another group's if it still has no places."""
    dataset = groups[path]
    for parent in map(str, PurePosixPath(path).parents):
        if parent in groups:
            dataset = _borrowing(dataset, groups[parent])
    if len(groups) > 1 and not _places(dataset):
        offers = [_borrowing(dataset, other) for other in groups.values() if _places(other)]
        offers = [offer for offer in offers if _places(offer)]
        if len(offers) == 1:
            return offers[0]
    return dataset


def _places(dataset: xr.Dataset) -> tuple[Hashable, ...]:
    """The names of the spatial coordinates. A group with several pairs has its own."""
    with suppress(ValueError):
        return (find_coordinates(dataset.variables) or ())[1:]
    return tuple(dataset.variables)


def _borrowing(dataset: xr.Dataset, other: xr.Dataset) -> xr.Dataset:
    places = () if _places(dataset) else _places(other)
    return dataset.assign_coords(
        {
            name: variable
            for name, variable in other.variables.items()
            if name not in dataset.variables
            and (name in other.coords or name in places or is_grid_mapping(variable))
            and variable.sizes.items() <= dataset.sizes.items()
        }
    )


def locate(groups: Groups, variable: Hashable | None) -> tuple[xr.Dataset, Hashable | None]:
    """The group that holds the fields, and their name in it. `variable` may be a path."""
    root = groups.get("/", next(iter(groups.values())))
    if variable is None:
        found = [(path, name) for path, group in groups.items() for name in _fields(group)]
        found = [entry for entry in found if _is_replicated(groups, *entry)] or found
        if not found or any(path == "/" for path, _ in found):
            return root, None
    else:
        everything = [(path, name) for path, group in groups.items() for name in group.data_vars]
        found = [entry for entry in everything if _label(*entry) == str(variable).lstrip("/")]
        found = found or [(path, name) for path, name in everything if name == variable]
        if not found:
            labels = [_label(*entry) for entry in everything]
            raise ValueError(f"There is no variable {variable!r}. Choose from {listed(labels)}.")
    if len(found) > 1:
        names = [name for _, name in found]
        labels = [
            str(name) if names.count(name) == 1 else _label(path, name) for path, name in found
        ]
        raise ValueError(
            f"Several variables could be the fields: {listed(labels, 40)}. Choose one, as in "
            f"variable={labels[0]!r}."
        )
    return groups[found[0][0]], found[0][1]


def with_places(groups: Groups) -> xr.Dataset:
    """The group that gives a file's places, if no variable is named."""
    located = {path: group for path, group in groups.items() if _places(group)}
    if "/" in located or not located:
        return groups.get("/", next(iter(groups.values())))
    first, *others = located.values()
    names = _places(first)
    if all(
        name in o and o[name].variable.equals(first[name].variable)
        for o in others
        for name in names
    ):
        return first
    raise ValueError(
        f"The groups {listed(located)} have different grids. Name a variable on the one you mean."
    )


def _fields(dataset: xr.Dataset) -> list[Hashable]:
    """The variables that could be fields: all, if the coordinates cannot be told without one."""
    try:
        return field_names(dataset) if _places(dataset) else []
    except ValueError:
        return list(dataset.data_vars)


def _is_replicated(groups: Groups, path: str, name: Hashable) -> bool:
    """Whether a variable is more than one map, such as a mask that the groups share."""
    group = groups[path]
    return not set(group[name].dims) <= {d for place in _places(group) for d in group[place].dims}


def _label(path: str, name: Hashable) -> str:
    return f"{path}/{name}".lstrip("/")
