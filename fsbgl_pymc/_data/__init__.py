"""Read users' grids and station tables into one form, and give results back in theirs."""

from .arrays import as_fields
from .fields import Fields, check_training, require_same_geometry
from .files import open_fields, open_places
from .places import Places, Replicates
from .reading import read_fields, read_places

__all__ = [
    "Fields",
    "Places",
    "Replicates",
    "as_fields",
    "check_training",
    "open_fields",
    "open_places",
    "read_fields",
    "read_places",
    "require_same_geometry",
]
