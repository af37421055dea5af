"""The one model behind every result:  data ~ Family(Mean + z),  z ~ Process.

A `Model` is one posterior draw of it. `JointLaw.of` places some models at the given sites and at
the targets, and `condition` then gives the `Conditional` from which all results are read.
"""

from .conditional import Conditional
from .joint import JointLaw, Observations
from .model import Model

__all__ = ["Conditional", "JointLaw", "Model", "Observations"]
