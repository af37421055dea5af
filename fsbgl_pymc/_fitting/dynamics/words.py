"""Dynamics in words."""

import numpy as np

from ..._algebra.series import Spells
from ..._data.times import Clock
from ..._model.process import Dynamics


def describe_dynamics(dynamics: Dynamics, clock: Clock) -> str:
    rest, patterns, order = dynamics.rest, dynamics.patterns, dynamics.order
    opening = f"{order} lag{'s' * (order > 1)}, in place of phi"
    of_rest = clock.describe(rest.time_scales()[0])
    if patterns is None:
        return f"{opening}; the correlation falls to 1/e in {of_rest}"
    scores = patterns.scores
    links = np.count_nonzero(scores.transitions.any(axis=0) & ~np.eye(scores.size, dtype=bool))
    scales = scores.time_scales()
    first, least, most = map(clock.describe, (scales[0], scales.min(), scales.max()))
    return (
        f"{opening}; {scores.size} leading patterns, with {links:,} of the "
        f"{scores.size * (scores.size - 1):,} possible links between them. The correlation falls "
        f"to 1/e in {first} for the first, {least} to {most} for them all, and {of_rest} for the "
        "rest"
    )


def describe_spells(spells: Spells, clock: Clock) -> str:
    spread = 1.645 * np.sqrt(spells.lasting + spells.passing)
    low, high = np.exp((spells.level + np.array([-spread, spread])) / 2)
    return (
        f"calm and stormy; an innovation's sd is {low:.2f} to {high:.2f} times the usual at 90% of "
        f"times, and a spell lasts about {clock.describe(-1 / np.log(spells.persistence))}"
    )
