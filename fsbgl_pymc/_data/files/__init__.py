"""Fields and places from files."""

from .opening import open_fields, open_places

__all__ = ["open_fields", "open_places"]
