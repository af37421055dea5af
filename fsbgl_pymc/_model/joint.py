"""Some posterior draws of a model, placed at the sites of given values and at the targets."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from .._data import Places
from .._maps.cells import averaging_weights
from .._maps.sites import Sites
from .._mean.values import Inputs, MeanValues
from .._small_scale import Reach
from .._types import Bools, Floats, Ints
from .families import DataModel
from .guard import Guard
from .model import Model, Spread, TermError
from .process import Timing
from .process.contract import Law
from .process.layout import MeanDoubt


@dataclass(frozen=True, eq=False)
class Observations:
    values: Floats
    """(N, n), in the field's own units, with NaN where one is missing."""
    inputs: Inputs = field(default_factory=Inputs)
    timing: Timing | None = None
    """If they have it, all results are for its wanted fields alone."""
    keys: Ints | None = None
    """The row of each among all the fields, if these are one chunk of them."""


@dataclass(frozen=True, eq=False)
class Component:
    """One posterior draw."""

    at_sites: MeanValues | None
    """None for cell averages, whose mean is that of the targets."""
    at_targets: MeanValues
    law: Law
    family: DataModel


@dataclass(frozen=True, eq=False)
class JointLaw:
    """All that prediction needs but the given values. It holds only arrays, and so it pickles."""

    sites: Sites
    components: tuple[Component, ...]
    family: DataModel
    known: Bools
    known_sites: Bools
    """Where the model's maps have values. Results are NaN at other targets."""
    spreads: tuple[Spread, ...]
    errors: tuple[TermError, ...]
    guard: Guard | None

    @classmethod
    def of(
        cls,
        models: Sequence[Model],
        given: Places | None,
        at: Places,
        *,
        averaged: bool = False,
        joint: bool = False,
        lasting: bool = False,
        empty: Bools | None = None,
    ) -> "JointLaw":
        """If `given` is `at` itself, the targets are the measurements, errors and all.

        `joint` prepares for draws and sums, and `lasting` for several chunks of fields. Sites that
        are `empty` will never have data.
        """
        middle, measured = models[len(models) // 2], averaged or given is at
        at_targets = _means(models, at, measured)
        known = _known(middle, at_targets[0], at, measured)
        sites = Sites(at.geometry, at.points[:0] if given is None else given.points)
        at_sites: Sequence[MeanValues | None]
        if given is None:
            given, at_sites, known_sites = at, [MeanValues()] * len(models), known[:0]
        elif averaged:
            sites = replace(
                sites, averaging=(weights := averaging_weights(given, at, known, empty))
            )
            at_sites, known_sites = [None] * len(models), weights.sum(axis=1) > 0
        else:
            at_sites = own = at_targets if given is at else _means(models, given, True)
            known_sites = _known(middle, own[0], given, True)
            sites = sites if empty is None or empty.all() else replace(sites, empty=empty)
        errors = tuple(middle.mean.errors(sites, at, joint))
        if joint:  # seeded draws are the same in chunks, which cannot know the empty sites
            sites = replace(sites, empty=np.False_)
        kernels = [model.process.parametric.kernel for model in models]
        reach = Reach.of([x.with_nugget(1.0) for x in kernels] if averaged else kernels)
        shared = partial(replace, doubt=_doubt(middle.mean.inflation, errors), lasting=lasting)
        layout = shared(middle.process.layout(sites, given, at, reach, joint))
        laws = (model.process.at(layout, given, at, measured) for model in models)
        families = (model.family for model in models)
        components, guard = tuple(map(Component, at_sites, at_targets, laws, families)), None
        if middle.guard is not None and len(sites):
            own_layout = shared(middle.guard.layout(sites, given, at, reach, False))
            law = middle.guard.at(own_layout, given, at, measured)
            guard = Guard.of(middle.process.parametric, sites, at if averaged else given, law)
        family = middle.family.at(*map(at.geometry.rows_by_variable, (sites.points, at.points)))
        spreads = middle.mean.spreads
        return cls(sites, components, family, known, known_sites, spreads, errors, guard)

    @property
    def target_variables(self) -> Ints:
        return self.sites.geometry.variable_of(self.middle.law.spatial.layout.targets)

    @property
    def middle(self) -> Component:
        return self.components[len(self.components) // 2]

    def require_shared_mean(self, purpose: str) -> None:
        if self.middle.at_targets.by_field:
            raise ValueError(
                f"The model's mean differs between replicates, and {purpose} needs one that they "
                "share. Subtract it from the fields, and add it to the result."
            )


def _means(models: Sequence[Model], places: Places, observed: bool) -> list[MeanValues]:
    """Draws that have one mean share its values."""
    found = {mean: mean.at(places, observed) for mean in {model.mean for model in models}}
    return [found[model.mean] for model in models]


def _doubt(inflation: float, errors: Sequence[TermError]) -> MeanDoubt:
    if not errors:
        return MeanDoubt(inflation)
    return MeanDoubt(
        inflation,
        np.hstack([error.informed_sites for error in errors]) / np.sqrt(inflation),
        np.hstack([error.informed_targets for error in errors]) / np.sqrt(inflation),
        np.sum([error.site_variance for error in errors], axis=0) / inflation,
    )


def _known(model: Model, mean: MeanValues, places: Places, observed: bool) -> Bools:
    """A map may mask some places with NaN, as over land; it may not hold nonsense, or mask all."""
    local = model.process.parametric.maps(places, observed)
    known = local.known(len(places)) & ~np.isnan(places.points).any(axis=1)
    for name, values in {"mean": mean.level, "scale": local.sd, "covariate": mean.loadings}.items():
        if values is None:
            continue
        values = np.atleast_2d(values) * np.ones(len(places))
        known &= ~np.isnan(values).any(axis=0)
        if (wrong := (np.isinf(values) | (values < 0) & (name == "scale")).any(axis=0)).any():
            raise ValueError(
                f"The model's {name} is {'negative or ' * (name == 'scale')}infinite at "
                f"{some_places(places, wrong)}. Correct it, or mask those places with NaN."
            )
    if not known.any():
        raise ValueError(
            f"The model's mean, scale or a covariate has no value at any of the {len(places):,} "
            "places asked for. Fit with maps that cover them."
        )
    return known


def some_places(places: Places, chosen: Bools) -> str:
    return f"{chosen.sum():,} of the places, such as {places.points[chosen][0, :2].tolist()}"
