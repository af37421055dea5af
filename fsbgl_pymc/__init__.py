"""Exact, fast Gaussian models of large nonstationary spatial fields, for PyMC.

`fit` runs the whole method, and `FullScale` puts the model in a PyMC model of your own.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from ._types import FitWarning
from ._version import __version__

if TYPE_CHECKING:
    from . import plots as plots
    from ._bases import Cosine, EOFs, Needlets, WendlandBasis
    from ._data import as_fields, open_fields, open_places
    from ._data.examples import example_fields
    from ._draws import check_draws
    from ._fitting import Fit, Regression, compare, fit, load
    from ._maps.surface import interpolator
    from ._maps.transform import Transform
    from ._mean.cycles import Seasonal
    from ._model.autoregression import Autoregression
    from ._model.family import Family
    from ._pymc import (
        Covariance,
        FullScale,
        GaspariCohn,
        Matern,
        Posterior,
        TaperedMatern,
        Wendland,
    )
    from ._pymc.inference.laplace import laplace, nuts_start
    from ._small_scale import Vecchia

__all__ = [
    "Autoregression",
    "Cosine",
    "Covariance",
    "EOFs",
    "Family",
    "Fit",
    "FitWarning",
    "FullScale",
    "GaspariCohn",
    "Matern",
    "Needlets",
    "Posterior",
    "Regression",
    "Seasonal",
    "TaperedMatern",
    "Transform",
    "Vecchia",
    "Wendland",
    "WendlandBasis",
    "__version__",
    "as_fields",
    "check_draws",
    "compare",
    "example_fields",
    "fit",
    "interpolator",
    "laplace",
    "load",
    "nuts_start",
    "open_fields",
    "open_places",
]

# Names are imported on first use, lightest layer first, so that the command's help and a Dask
# worker never wait for PyMC.
_LAYERS = (
    "._data",
    "._data.examples",
    "._draws",
    "._bases",
    "._maps.surface",
    "._mean.cycles",
    "._maps.transform",
    "._small_scale",
    "._model.autoregression",
    "._model.family",
    "._pymc",
    "._fitting",
)


def __getattr__(name: str) -> object:
    if name == "plots":
        return import_module(".plots", __name__)
    for layer in _LAYERS if name in __all__ else ():
        if hasattr(module := import_module(layer, __name__), name):
            return globals().setdefault(name, getattr(module, name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "plots"]
