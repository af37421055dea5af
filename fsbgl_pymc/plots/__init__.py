"""Maps of fields and predictions, and pictures of a fit. They need the extra `plots`."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        "Plots need Matplotlib, from the extra `plots`: pip install 'fsbgl-pymc[plots]'"
    ) from error

from ._curves import covariance, penalty_path, pit, reliability
from ._draws import check_draws
from ._frames import axes
from ._graph import neighbours, sparsity
from ._links import links
from ._maps import field, gaps, prediction
from ._moments import correlation, sd
from ._suspects import suspects
from ._transition import transition

__all__ = [
    "axes",
    "check_draws",
    "correlation",
    "covariance",
    "field",
    "gaps",
    "links",
    "neighbours",
    "penalty_path",
    "pit",
    "prediction",
    "reliability",
    "sd",
    "sparsity",
    "suspects",
    "transition",
]
