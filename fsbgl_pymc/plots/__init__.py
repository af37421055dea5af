"""Maps of fields and predictions, and pictures of a fit. They need the extra `plots`."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        "Plots need Matplotlib, from the extra `plots`: pip install 'fsbgl-pymc[plots]'"
    ) from error

from ._frames import axes
from ._maps import field

__all__ = ["axes", "field"]
