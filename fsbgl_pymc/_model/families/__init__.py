"""How the data arise from the latent field: as it is, or as a power of it that may be censored."""

from .censored import CensoredFamily
from .contract import DataModel, Forecast, GaussianFamily, log_jacobian
from .stacked import StackedFamily

__all__ = [
    "CensoredFamily",
    "DataModel",
    "Forecast",
    "GaussianFamily",
    "StackedFamily",
    "log_jacobian",
]
