"""What the training fields add to a kriging system, beyond the fitted parameters."""

from .._algebra import Model
from .._maps.means import anomalies
from .._prediction import KrigingSystem
from .._prediction.calibration import calibrate
from .._prediction.guard import guarded
from .local import localised
from .record import FitResult
from .scale import LearnedScale


def refined(result: FitResult, system: KrigingSystem, middle: Model) -> KrigingSystem:
    """A fit that learned its scale is guarded, and uses its local covariance or a correction."""
    if not isinstance(result.scale, LearnedScale):
        return system
    places, system = result.fields.places, guarded(system)
    if system.sites.points is system.targets:  # densities and residuals are the parametric model's
        return system
    if result.local is not None and (local := localised(system, middle, places, result.local)):
        return local
    if system.sites.averaging is not None:
        return system
    return calibrate(system, middle, places, anomalies(result.mean, result.fields)[0])
