"""The small scale D behind one contract: exact under a compact support, or a Markov field."""

from .compact.choice import affordable_support, choose_engine, complete_rings
from .compact.domain import Compact, zonal_obstacle
from .contract import Choice, Domain, Engine, Extension, Factor, Reach, Sampler, SmallScale
from .kernel import Kernel, Lags

__all__ = [
    "Choice",
    "Compact",
    "Domain",
    "Engine",
    "Extension",
    "Factor",
    "Kernel",
    "Lags",
    "Reach",
    "Sampler",
    "SmallScale",
    "affordable_support",
    "choose_engine",
    "complete_rings",
    "zonal_obstacle",
]
