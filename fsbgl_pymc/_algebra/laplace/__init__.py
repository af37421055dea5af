"""Laplace's approximation for data that depend on a latent Gaussian field, value by value.

    y_k ~ Response(eta_k),   eta = mean + A x,   x ~ N(0, P^-1)

The unknowns x are the small scale at its `nodes`, each field's basis coefficients, and any maps and
slopes that all the fields share. Each of those has a sparse `Prior`. So the precision given the
data, P + A' W A, is one sparse matrix, whose pattern never changes.
"""

from .approximation import Approximation, Data, approximate, draw_from_prior
from .nodes import Cells, Nodes, nodes_for
from .priors import JITTER, Terms
from .responses import RESPONSES, Response
from .unknowns import Shared, Unknowns

__all__ = [
    "JITTER",
    "RESPONSES",
    "Approximation",
    "Cells",
    "Data",
    "Nodes",
    "Response",
    "Shared",
    "Terms",
    "Unknowns",
    "approximate",
    "draw_from_prior",
    "nodes_for",
]
