"""A family as a model keeps it: which values it allows, and each one's exposure or trials."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Protocol, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from ..._algebra.laplace import RESPONSES, Response
from ..._data import Fields, Places, Replicates, as_fields
from ..._data.naming import name_field, name_place
from ..._maps.surface import match
from ..._maps.terrain import as_coordinates
from ..._mean.values import Inputs
from ..._types import Bools, Floats, Ints, warn
from ..family import Family

Source = TypeVar("Source")


class Given(Protocol):
    """Fields, whose values may not have been read."""

    @property
    def places(self) -> Places: ...

    @property
    def replicates(self) -> Replicates: ...


@dataclass(frozen=True, eq=False)
class Observed:
    name: str
    coordinate: str | None = None
    """The one that has the sizes, which are the exposures or the trials; None if all are 1."""
    sizes: Floats = field(default_factory=lambda: np.array(1.0))
    """Those of the training fields: 0-d, or (N or 1, n)."""

    @classmethod
    def of(cls, family: Family, source: object, fields: Fields) -> "Observed":
        """For fields that were read from this source. Their values are checked."""
        size, role = family._size, str(family._response.size_name)
        if size is None or isinstance(size, Real):
            found = cls(family.name, None if size is None else role, np.array(size or 1, float))
        else:
            name = size if isinstance(size, str) else str(getattr(size, "name", None) or role)
            if not isinstance(size, str):
                source = _with_array(fields.to_xarray(), fields, name, size)
            if (sizes := _read(source, name, fields.places, fields.replicates)) is None:
                raise ValueError(
                    f"`{role}` names {name!r}, and the fields have no such coordinate. Add it "
                    "with assign_coords, or pass its values."
                )
            found = cls(family.name, name, sizes)
        found.check(fields, found.sizes, "the fields")
        return found

    @property
    def response(self) -> type[Response]:
        return RESPONSES[self.name]

    def take(self, rows: Ints) -> "Observed":
        """For the training fields in another order."""
        return (
            replace(self, sizes=self.sizes[rows])
            if self.sizes.ndim and len(self.sizes) > 1
            else self
        )

    def working(self, values: Floats) -> Floats:
        """A guess at each training value's latent field; NaN if it had no exposure, or no trial."""
        with np.errstate(all="ignore"):
            return np.where(self.sizes > 0, self.response(self.sizes).working(values), np.nan)

    def describe(self) -> str:
        role, link = self.response.size_name, self.response.link
        size = repr(self.coordinate) if self.sizes.ndim else f"{self.sizes:g}"
        words = f"{self.name}, with the {link} link"
        return f"{words} and the {role} {size}" if self.coordinate else words

    def as_coordinate(self, source: Source) -> Source:
        """A Dataset may have the sizes as a variable."""
        several = self.coordinate and isinstance(source, xr.Dataset)
        return as_coordinates(source, [str(self.coordinate)]) if several else source

    def inputs(
        self,
        training: Fields,
        given: Given,
        source: object,
        targets: Places,
        at: object,
        empty: bool = False,
    ) -> Inputs:
        """The sizes of some fields that were read from a `source`, and of the places of `at`.

        Fields that are `empty` need none.
        """
        count, sizes = given.replicates.count, None
        if not empty:
            own = self.sizes_at(training, source, given.places, given.replicates)
            sizes = np.broadcast_to(np.nan if own is None else own, (count, len(given.places)))
        if isinstance(given, Fields) and sizes is not None:
            self.check(given, sizes, "`given`")
        wanted = self.or_one(self.sizes_at(training, at, targets, given.replicates))
        return Inputs(sizes=sizes, target_sizes=np.broadcast_to(wanted, (count, len(targets))))

    def sizes_at(
        self, training: Fields, source: object, places: Places, replicates: Replicates
    ) -> Floats | None:
        """The source's own; or else the training fields', if it has only their places."""
        if self.coordinate is None:
            return self.sizes
        if (own := _read(source, self.coordinate, places, replicates)) is not None:
            return own
        if not self.sizes.ndim:
            return self.sizes
        index = match(places.geometry, training.places.points, places.points)
        if index.min() < 0:
            return None
        if len(self.sizes) == 1:
            return self.sizes[:, index]
        old = training.replicates
        rows = xr.DataArray(np.arange(float(old.count)).reshape(old.shape), old.coords, old.dims)
        found = _by_replicate(rows, replicates, (), str(self.coordinate)).ravel()
        return np.where(
            np.isnan(found)[:, None], np.nan, self.sizes[np.nan_to_num(found).astype(int)][:, index]
        )

    def or_one(self, sizes: Floats | None) -> Floats:
        """For targets. A binomial's one trial gives probabilities, which need no remark."""
        role = self.response.size_name
        if sizes is None and role == "exposure":
            warn(
                f"These places have no coordinate {self.coordinate!r}, so results are for an "
                "exposure of 1. Add it with assign_coords."
            )
        if sizes is not None and (wrong := sizes[self._impossible(sizes)]).size:
            raise ValueError(f"The {role} cannot be {wrong[0]:g}. Correct {self.coordinate!r}.")
        return np.array(1.0) if sizes is None else sizes

    def _impossible(self, sizes: Floats) -> Bools:
        fractional = (sizes % 1 > 0) & (self.response.size_name == "trials")
        return (sizes < 0) | np.isinf(sizes) | fractional

    def check(self, fields: Fields, sizes: Floats, what: str) -> None:
        for wrong, fault, remedy in self.faults(fields.values, sizes):
            row, point = map(int, np.argwhere(wrong)[0])
            raise ValueError(
                f"In {what}, {wrong.sum():,} of the values {fault}. The first is "
                f"{fields.values[row, point]:g}, at {name_place(fields.places, point)} in "
                f"{name_field(fields.replicates, row)}. {remedy}"
            )

    def faults(self, values: Floats, sizes: Floats) -> Iterator[tuple[Bools, str, str]]:
        """Which values cannot be of this family; what is wrong with them; and what to do."""
        response, role = self.response, self.response.size_name
        if response.additive:
            return
        correct = "Correct them, or set them to NaN."
        tests = [
            (
                np.isnan(sizes),
                f"have no {role}",
                f"Fill {self.coordinate!r} in, or set them to NaN.",
            ),
            (self._impossible(sizes), f"have impossible {role}", f"Correct {self.coordinate!r}."),
            (values < 0, f"are negative, which no {self.name} value is", correct),
            (
                (values % 1 > 0) & response.counts,
                "are not whole numbers, as counts are",
                f"For a rate or a share, give counts, with fs.Family({self.name!r}, {role}=...).",
            ),
            (
                (values > sizes) & (role == "trials"),
                "have more successes than trials",
                "Give the number of trials, as in fs.Family('binomial', trials='tested').",
            ),
            ((values > 0) & (sizes == 0), "are positive where the exposure is 0", correct),
            (
                (values == 0) & (not response.counts),
                "are 0, which no gamma value is",
                "For amounts that can be 0, use transform='rain' in place of a family.",
            ),
        ]
        seen = ~np.isnan(values)
        yield from ((x & seen, *words) for x, *words in tests if (x & seen).any())  # type: ignore[misc]


def _with_array(array: xr.DataArray, fields: Fields, name: str, values: object) -> xr.DataArray:
    if isinstance(values, xr.DataArray) and set(values.dims) <= set(array.dims):
        return array.assign_coords({name: values.reindex_like(array).variable})
    given = np.asarray(values, float)
    for dims in (array.dims, fields.places.dims, fields.replicates.dims):
        if given.shape == tuple(array.sizes[dim] for dim in dims):
            return array.assign_coords({name: (dims, given)})
    raise ValueError(
        f"The family's {name} has the shape {given.shape}, and the fields have "
        f"{dict(array.sizes)}. Give one value for each place, or for each of their values."
    )


def _read(source: object, name: str, places: Places, replicates: Replicates) -> Floats | None:
    """(N or 1, n), from a coordinate on any of the places' and the replicates' dimensions."""
    if name in places.coords:
        return places.align(xr.DataArray(places.coords[name].astype(float)))[None]
    if isinstance(source, pd.DataFrame) and name in source:
        source = as_fields(source, variable=name).to_dataset()
    if not isinstance(source, xr.DataArray | xr.Dataset):
        return None
    if name not in (source.variables if isinstance(source, xr.Dataset) else source.coords):
        return None
    array, sizes = (
        source[name].astype(float),
        dict(zip(places.dims, places.index.shape, strict=True)),
    )
    array = array.expand_dims({dim: size for dim, size in sizes.items() if dim not in array.dims})
    return places.gather(_by_replicate(array, replicates, places.dims, name))


def _by_replicate(array: xr.DataArray, replicates: Replicates, last: tuple, name: str) -> Floats:
    """(N or 1, ...), paired by label, with NaN for a replicate that the array lacks."""
    if set(array.dims) <= set(last):
        return array.transpose(*last).values[None]
    sizes = dict(zip(replicates.dims, replicates.shape, strict=True))
    for dim in set(array.dims) - set(last):
        if dim in array.indexes and (labels := replicates.coords.get(dim)) is not None:
            wanted = pd.Index(np.atleast_1d(labels.values))
            if not array.indexes[dim].equals(wanted):
                array = array.reindex({dim: wanted})
        if array.sizes[dim] != sizes.get(dim, 1):
            raise ValueError(
                f"The coordinate {name!r} varies along {dim!r}, and the fields do not say which "
                "of its values is theirs. Give both the same labels there."
            )
    array = array.squeeze([dim for dim in array.dims if dim not in (*sizes, *last)])
    whole = array.variable.set_dims(sizes | {dim: array.sizes[dim] for dim in last})
    return whole.values.reshape(replicates.count, *whole.shape[len(sizes) :])
