"""A fit as one NetCDF file, which holds data and no code.

Every key written here belongs to the format that docs/saved-fits.md describes. Files of an old
format must load for ever, so a change of meaning needs a new `archive.FORMAT`.
"""

from .records import read, write

__all__ = ["read", "write"]
