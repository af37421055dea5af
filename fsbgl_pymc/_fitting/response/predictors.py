"""Predictors under a family. They are regressed on a guess at each value's latent field.

That guess is attenuated where a value says little, as one trial does. So the first stage finds a
gain on the regression, and the guess is then regressed again at that scale.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._pymc.response.structure import without_outliers
from ..._types import Floats
from ..predictors import take_off
from ..problems import Problem
from ..record import PredictorFit


@dataclass(frozen=True, eq=False)
class Regressed:
    fit: PredictorFit
    effect: Floats
    """(N, n): the held-out regression, with NaN where there is no value or no predictor."""
    notes: list[str]


def regress_working_values(problem: Problem, gain: float) -> Regressed:
    assert problem.paired is not None
    working = gain * without_outliers(problem.observed.working(problem.fields.values))
    rest, found, notes = take_off(
        replace(problem.fields, values=working), problem.paired, problem.options
    )
    return Regressed(replace(found, fields=problem.fields), working - rest.values, notes)


def effect_in(found: PredictorFit) -> Floats:
    """That of a finished fit."""
    return np.nan_to_num(found.held_out + found.detail_values())
