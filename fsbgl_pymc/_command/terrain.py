"""`--terrain`: a coordinate's name, a raster's file, or NAME=FILE for one that is both."""

import os
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import xarray as xr

from .._data import Places, open_fields
from .._data.tables.cells import Spelling, as_marks
from .._maps.terrain import terrain_map


def split(entry: str) -> tuple[str, str | None]:
    """The map's name, and its file if it has one."""
    if os.path.exists(os.path.expanduser(entry)):
        return Path(entry).stem, entry
    name, equals, path = entry.partition("=")
    if not equals and (Path(entry).suffix or os.sep in entry):
        raise FileNotFoundError(f"There is no file {entry}.")
    return name, path if equals else None


def terrain(args: Namespace) -> dict[str, xr.DataArray | None]:
    entries = map(split, args.terrain or ())
    return {name: None if path is None else open_map(path, args) for name, path in entries}


def open_map(path: str, args: Namespace) -> xr.DataArray:
    """With the marks for a missing value, except 0, which is a real height."""
    marks = Spelling(as_marks(args.missing)).missing_numbers
    return open_fields(path, missing=[mark for mark in marks if mark])


def first_raster(args: Namespace) -> str | None:
    return next(filter(None, (split(entry)[1] for entry in args.terrain or ())), None)


def supplied(args: Namespace, places: Places, training: Places) -> Places:
    """Places to predict at, with a coordinate for each raster that is given."""
    known, coords = [one.name for one in training.terrain], dict(places.coords)
    plain = replace(places, points=places.points[:, :2], terrain=(), coords={})
    for name, raster in terrain(args).items():
        if raster is None or name not in known:
            raise ValueError(
                f"Here `terrain` takes NAME=FILE for a map of the fit, which has {known or 'none'}."
            )
        one = terrain_map(name, raster, training)
        coords[name] = xr.Variable(places.dims, places.scatter(one(plain)))
    return replace(plain, coords=coords) if args.terrain else places
