"""Basis functions for the low-rank part of a field."""

from .basis import Basis, centre_distances, restore_basis
from .binding import bind
from .cosine import Cosine
from .eofs import EOFs
from .needlets import Needlets
from .wendland import WendlandBasis

__all__ = [
    "Basis",
    "Cosine",
    "EOFs",
    "Needlets",
    "WendlandBasis",
    "bind",
    "centre_distances",
    "restore_basis",
]
