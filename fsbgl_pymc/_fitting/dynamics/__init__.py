"""The last stage of a fit with `time`: dynamics beyond one coefficient, if they pay."""

from .learning import learn_dynamics
from .words import describe_dynamics, describe_spells

__all__ = ["describe_dynamics", "describe_spells", "learn_dynamics"]
