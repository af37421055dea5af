"""What a fit and the posterior of a user's own model share: training fields, and models."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from functools import partial
from typing import NamedTuple, Self, TypeAlias, TypeVar

import xarray as xr

from .._aliases import FieldsLike, PlacesLike, Variables
from .._data import Fields, Places, stacking
from .._model import Conditional, JointLaw, Model
from .._recent import Recent
from . import arguments, plausibility, several
from .conditions import Conditions
from .predictor_inputs import PredictorsLike
from .reader import Reader

T = TypeVar("T")
POSTERIOR_DRAWS = 8
_FEW_PLACES = 300
_FEWEST_STREAMED = 2_000_000
"""Fewer values are read at once, which is quicker, and lets them be checked against the model."""

GivenLike: TypeAlias = FieldsLike | Variables
TargetsLike: TypeAlias = PlacesLike | Mapping[str, PlacesLike]
NewPredictorsLike: TypeAlias = PredictorsLike | Mapping[str, PredictorsLike]
Arrays: TypeAlias = xr.DataArray | xr.Dataset | dict[str, xr.DataArray]
"""One variable's array; or for several a Dataset, or a mapping if their coordinates clash."""


class Share(NamedTuple):
    """One variable's part of some sites. The only variable of a model has the name ""."""

    name: str
    number: int
    reader: Reader
    columns: slice
    places: Places


class FittedModel(Reader, ABC):
    _variables: Mapping[str, Reader] = {}
    """With several, the reader of each. The training fields are then theirs side by side."""
    _laws: Recent[JointLaw] | None = None
    """If the models never change, the last law on a few places is kept. Laying it out again would
    be most of the work of a short forecast."""

    @abstractmethod
    def _models(self, count: int) -> list[Model]:
        """At most `count` draws, evenly spaced through the posterior."""

    def _of_sample(self) -> Self:
        """If it was fitted to a long record: as if its sample were all the training fields."""
        return self

    @property
    def _readers(self) -> Mapping[str, Reader]:
        return self._variables or {"": self}

    @property
    def _takes_predictors(self) -> bool:
        return any(reader._regressed is not None for reader in self._readers.values())

    def _law(
        self, on: Conditions, at: Places, count: int, averaged: bool = False, joint: bool = False
    ) -> tuple[JointLaw, list[Model]]:
        """That of the given places and `at` together, and the models that it is made of."""
        arguments.require_count(count, "posterior_draws")
        if on.empty and averaged:
            raise ValueError("`averaged` describes `given`. Pass that too, or leave it out.")
        if averaged and any(x.reader._transformed is not None for x in self._given_shares(on)):
            raise ValueError(
                "The average of a transformed field is no linear function of its latent field, so "
                "`averaged` cannot be used with a transform. Fit with the cell averages as "
                "`predictors`."
            )
        if averaged and self._observed is not None and self._observed.name != "gaussian":
            raise ValueError(
                f"A {self._observed.name} value is of one place, so `averaged` has no meaning. "
                "Give a cell's total at its centre, with its area as the exposure."
            )
        models, empty = self._models(count), on.empty_sites
        given = None if on.unconditional else on.given.places
        options = {"averaged": averaged, "joint": joint, "lasting": on.lazy}
        build = partial(JointLaw.of, models, given, at, empty=empty, **options)
        many = max(at.index.size, on.given.places.index.size) > _FEW_PLACES
        if self._laws is None or many or on.lazy:
            return build(), models
        layout = (
            given and given.key,
            given is at,
            at.key,
            None if empty is None else empty.tobytes(),
        )
        return self._laws.get((*models, *options.values(), *layout), build), models

    @staticmethod
    def _conditional(on: Conditions, law: JointLaw, models: list[Model], new: bool) -> Conditional:
        """Fields that are `new` are checked against the model, if it tells their latent values."""
        given = Conditional.of(law, on.observations())
        if new and getattr(law.family, "name", "gaussian") == "gaussian":
            assert isinstance(on.given, Fields)
            plausibility.check(models[len(models) // 2], given, on.given)
        return given

    def _shares(self, sites: Places, names: Collection[str]) -> list[Share]:
        each = enumerate(zip(self._readers.items(), stacking.columns_of(sites), strict=True))
        return [Share(name, k, reader, *own) for k, ((name, reader), own) in each if name in names]

    def _given_shares(self, on: Conditions) -> list[Share]:
        each = zip(self._readers, on.parts or (on,), strict=True)
        return self._shares(on.given.places, [name for name, own in each if not own.empty])

    def _sites(self, asked: Mapping[str, Places]) -> tuple[Places, list[Share]]:
        """From the places of some variables."""
        sites = several.sites(self._variables, asked) if self._variables else asked[""]
        return sites, self._shares(sites, asked)

    def _target_sites(self, at: TargetsLike) -> tuple[Places, list[Share]]:
        where, read = several.places_by_variable(self._readers, at), self._readers
        return self._sites({name: read[name]._targets(own) for name, own in where.items()})

    def _all_conditions(
        self,
        given: GivenLike | None,
        predictors: NewPredictorsLike | None,
        *,
        at: TargetsLike | None = None,
        truth: GivenLike | None = None,
        lazy: bool = False,
        what: str = "`given`",
    ) -> Conditions:
        """`_conditions`, for however many variables."""
        if self._variables:
            known = given, predictors, at, truth
            return several.read_conditions(self._variables, *known, lazy, what)
        given, truth = map(self._only_variable, (given, truth))
        return self._conditions(given, predictors, at=at, truth=truth, lazy=lazy, what=what)  # type: ignore[arg-type]

    def _streams(self, given: object, predictors: object, truth: object = None) -> bool:
        """Whether a summary of these is gathered a chunk at a time. A family's never is."""
        sources = [given, predictors, truth]
        if given is None and predictors is None:
            records = (reader._whole for reader in self._readers.values())
            sources = [whole.fields for whole in records if whole is not None]
        return self._observed is None and _chunked_values(sources) > _FEWEST_STREAMED

    def _only_variable(self, source: GivenLike | None) -> GivenLike | None:
        """A fit that was given a mapping of one variable takes that form here too."""
        if isinstance(source, dict) and list(source) == [self._training.name]:
            return next(iter(source.values()))
        return source

    def _require_targets(self, on: Conditions, targets: list[Share], averaged: bool) -> None:
        asked = [share.name for share in targets]
        if averaged and (lost := [x.name for x in self._given_shares(on) if x.name not in asked]):
            raise ValueError(
                f"The averages of {lost[0]!r} are over its fine grid, so that variable must be "
                "among those that are predicted. Add it, or leave it out of `given`."
            )

    def _as_tree(self, results: Mapping[str, xr.Dataset]) -> xr.Dataset | xr.DataTree:
        return xr.DataTree.from_dict(results) if self._variables else results[""]

    def _as_arrays(self, results: Mapping[str, xr.DataArray]) -> Arrays:
        return several.as_dataset(results) if self._variables else results[""]

    def _as_mapping(self, results: dict[str, T]) -> T | dict[str, T]:
        return results if self._variables else results[""]


def _chunked_values(source: object) -> int:
    """In an argument, which may be a list or a mapping of arrays."""
    if isinstance(source, xr.DataArray):
        return 0 if source.chunks is None else source.size
    if isinstance(source, Mapping):
        source = list(source.values())
    return sum(map(_chunked_values, source)) if isinstance(source, list | tuple) else 0
