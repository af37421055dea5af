"""The `fsbgl` command."""

from .run import main

__all__ = ["main"]
