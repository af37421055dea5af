"""What the training fields add to a kriging system, beyond the fitted parameters."""

from dataclasses import replace

from .._algebra import Model
from .._maps.means import anomalies
from .._prediction import KrigingSystem
from .._prediction.calibration import Pooling, calibrate
from .._prediction.fitted import Use
from .._prediction.guard import guarded
from .local import localised
from .record import FitResult
from .scale import LearnedScale


def refined(result: FitResult, system: KrigingSystem, middle: Model, use: Use) -> KrigingSystem:
    """A fit that learned its scale is guarded, and adds what else it can learn."""
    if not isinstance(result.scale, LearnedScale):
        return system
    places, system = result.fields.places, system if use == "prior" else guarded(system)
    if use == "in place":
        return system
    system = replace(system, volatility=result.figures.get("volatility", 0.0))
    calibration = None
    if use == "kriging" and system.sites.averaging is None and result.correction != "none":
        residuals = anomalies(result.mean, result.fields)[0]
        calibration = calibrate(system, middle, places, residuals, result.correction == "by place")
    corrected = system if calibration is None else calibration.apply(system)
    if result.local is None or (local := localised(system, middle, places, result.local)) is None:
        return corrected
    local = replace(local, volatility=result.figures["local_volatility"])
    return local if calibration is None else replace(local, correction=Pooling(corrected))
