"""Families whose values only hint at the latent field: counts, presence, amounts, heavy tails.

Laplace's approximation replaces each value by Gaussian pseudo-data. Given those, the latent field
is Gaussian again, and all results are read from it as they are for any other family.
"""

from .conditional import LaplaceFamily
from .observed import Observed

__all__ = ["LaplaceFamily", "Observed"]
