"""The small scale D behind one contract: exact under a compact support, or a Markov field."""

from .choice import EngineLike, ExactWhereBearable, plan, widest_support
from .compact.choice import affordable_support, choose_engine, complete_rings
from .compact.domain import Compact, zonal_obstacle
from .contract import Choice, Domain, Engine, Extension, Factor, Reach, Sampler, SmallScale
from .cross_kernel import CrossKernel, kernel_of
from .kernel import Kernel, Lags
from .markov.domain import Markov, Survey, Vecchia

__all__ = [
    "Choice",
    "Compact",
    "CrossKernel",
    "Domain",
    "Engine",
    "EngineLike",
    "ExactWhereBearable",
    "Extension",
    "Factor",
    "Kernel",
    "Lags",
    "Markov",
    "Reach",
    "Sampler",
    "SmallScale",
    "Survey",
    "Vecchia",
    "affordable_support",
    "choose_engine",
    "complete_rings",
    "kernel_of",
    "plan",
    "widest_support",
    "zonal_obstacle",
]
