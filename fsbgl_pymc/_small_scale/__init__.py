"""Engines: exact factorisations of the sparse part of the covariance, D."""

from .compact.choice import Choice, affordable_support, choose_engine, complete_rings
from .contract import Engine, Factor, Recent
from .kernel import Kernel, Lags

__all__ = [
    "Choice",
    "Engine",
    "Factor",
    "Kernel",
    "Lags",
    "Recent",
    "affordable_support",
    "choose_engine",
    "complete_rings",
]
