"""What the training fields add to a kriging system, beyond the fitted parameters."""

from dataclasses import replace

from .._algebra import Model
from .._maps.means import anomalies
from .._prediction import KrigingSystem
from .._prediction.calibration import calibrate
from .record import FitResult
from .scale import LearnedScale


def refined(result: FitResult, system: KrigingSystem, middle: Model) -> KrigingSystem:
    """With a learned scale, guard the kriging, and correct it by its errors in training."""
    if not isinstance(result.scale, LearnedScale):
        return system
    system = replace(system, guarded=True)
    if system.sites.averaging is not None:
        return system
    return calibrate(system, middle, result.fields.places, anomalies(result.mean, result.fields)[0])
