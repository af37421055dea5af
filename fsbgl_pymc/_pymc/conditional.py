"""Fields at new places as a variable of a PyMC model, for `pm.sample_posterior_predictive`."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pymc as pm
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from .._aliases import FieldsLike, PlacesLike
from .._data import Places
from .._mean.values import Inputs
from .._model import Conditional, JointLaw, Observations
from .._prediction.several import fields_for, targets_for
from .._prediction.timing import Timeline
from .._recent import Recent
from .._types import Floats
from . import compat
from .covariances import as_float
from .observation import Observation, as_local
from .response.observation import ResponseObservation
from .variable import DimsLike, dimensions, random_fields


@dataclass(frozen=True, eq=False)
class _Targets:
    """New places and the model's terms there. Coordinates that are `pm.Data` may change.

    The terms are then a function of the model's variables, built anew for each set of places.
    """

    observation: Observation
    at: PlacesLike
    _built: Recent[tuple[Places, Callable[..., list[Floats]]]] = field(
        default_factory=lambda: Recent(1)
    )

    @property
    def moving(self) -> dict[str, SharedVariable]:
        items = self.at.items() if isinstance(self.at, dict) else ()
        return {name: x for name, x in items if isinstance(x, SharedVariable)}

    def places(self, *coordinates: Floats) -> Places:
        at = self.at
        if isinstance(at, dict):
            at = at | dict(zip(self.moving, coordinates, strict=True))
        return targets_for(self.observation.fields, at)

    def terms(self, places: Places) -> list[TensorVariable]:
        return self.observation.local_inputs(places, observed=False)

    def evaluate(
        self, variables: list[TensorVariable], *arrays: Floats
    ) -> tuple[Places, list[Floats]]:
        """From the moving coordinates, and then the values of `variables`."""
        coordinates = arrays[: len(self.moving)]

        def build() -> tuple[Places, Callable[..., list[Floats]]]:
            places = self.places(*coordinates)
            return places, compat.function(variables, self.terms(places))

        places, function = self._built.get(tuple(x.tobytes() for x in coordinates), build)
        return places, function(*arrays[len(coordinates) :])


def register_conditional(
    observation: Observation,
    name: str,
    at: PlacesLike,
    source: FieldsLike | None,
    latent: bool,
    dims: DimsLike,
) -> TensorVariable:
    """Each draw is conditioned on the `source`, or else on what the current model has observed."""
    given = None if source is None else fields_for(observation.fields, source)
    # PyTensor keeps an Op for as long as its variable lives, so the Op must not hold the model.
    bare = replace(observation, model=None, variable=None, current=None)
    known, targets, time = given or observation.fields, _Targets(bare, at), observation.time
    cells = observation.observed_cells() if given is None else None
    if cells is None:
        cells = known.places.scatter(known.values)
    line = time and Timeline.of(time.clock, known.replicates, None, "`given`")
    moving = list(targets.moving.values())
    first = targets.places(*(x.get_value() for x in moving))
    terms = targets.terms(first)
    named = {
        *observation.model.root.named_vars.values(),
        *pm.modelcontext(None).root.named_vars.values(),
    }
    variables = [x for x in ancestors(terms, blockers=named) if x in named]
    shared = observation.draw_inputs()
    fixed = observation.in_current_model([*shared, *observation.local_inputs(known.places)])
    start, middle = len(shared), len(fixed)

    def sizes(places: Places) -> Inputs:
        if not isinstance(bare, ResponseObservation):
            return Inputs()
        return bare.observed.inputs(bare.fields, known, source, places, at)

    def sample(rng: np.random.Generator, cells: Floats, *arrays: Floats) -> Floats:
        rest = arrays[middle:]
        places, there = targets.evaluate(variables, *rest) if moving else (first, list(rest))
        own, new = as_local(*arrays[start:middle]), as_local(*there)
        model = bare.model_at(lambda _, seen: own if seen else new, *arrays[:start])
        law = JointLaw.of([model], known.places, places, joint=True)
        values = known.places.gather(cells).reshape(known.values.shape)
        data = Observations(values, sizes(places), line.timing() if line else None)
        fields = Conditional.of(law, data).draws(1, latent, int(rng.integers(2**63)))
        return places.scatter(fields[0]).reshape(len(values), -1)

    def logp(*_: TensorVariable) -> None:
        raise NotImplementedError(
            f"The conditional {name!r} is for pm.sample_posterior_predictive, and has no log "
            "density. Add it to the model after sampling."
        )

    if moving and first.index.ndim != 1:
        raise ValueError("Coordinates that are pm.Data must list points. Flatten them.")
    varying = observation.in_current_model([*moving, *variables] if moving else terms)
    inputs = [as_float(cells), *fixed, *varying]
    names = None if moving and dims is None else dimensions(name, first, known.replicates, dims)
    layout = (None,) if moving else first.index.shape
    return random_fields(name, known.replicates.shape, layout, names, sample, inputs, logp)
