"""Zero-mean laws of the anomalies: `Parametric`, `Learned`, and either as `Autoregressive`."""

from .autoregressive import Autoregressive
from .contract import Timing
from .dynamics import Dynamics
from .learned import Learned
from .parametric import Parametric, Process
from .site_values import SiteValues, shared_by_draws

__all__ = [
    "Autoregressive",
    "Dynamics",
    "Learned",
    "Parametric",
    "Process",
    "SiteValues",
    "Timing",
    "shared_by_draws",
]
