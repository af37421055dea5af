"""How much memory is left, so that a job too large for it is refused before it starts."""

import math
import os
import sys

import psutil

from . import _cgroups

_ALWAYS_FITS = 2**24
_CGROUPS = _cgroups.ROOT


def available() -> int:
    """The bytes that this process can still allocate.

    This is the least that the machine, the address-space limit and the control group (a
    container, or a batch job) leave. The environment variable FSBGL_MEMORY_GB overrides it.
    """
    if setting := os.environ.get("FSBGL_MEMORY_GB"):
        return _parse_gigabytes(setting)
    left = [psutil.virtual_memory().available, *_address_space_left(), *_cgroups_left()]
    return max(int(min(left)), 0)


def require(n_bytes: float, what: str, remedy: str) -> None:
    """Raise MemoryError, naming `what` and the `remedy`, unless `n_bytes` are available."""
    if n_bytes < _ALWAYS_FITS and "FSBGL_MEMORY_GB" not in os.environ:
        return
    if n_bytes > (left := available()):
        raise MemoryError(
            f"{what[:1].upper()}{what[1:]} needs about {_in_words(n_bytes)} of memory, and "
            f"{_in_words(left)} is available. {remedy[:1].upper()}{remedy[1:].rstrip('.')}. "
            "If more memory is in fact available, set FSBGL_MEMORY_GB."
        )


def _in_words(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:.3g} MB"


def _parse_gigabytes(setting: str) -> int:
    try:
        gigabytes = float(setting)
    except ValueError:
        gigabytes = math.nan
    if not 0 < gigabytes < math.inf:
        raise ValueError(f"FSBGL_MEMORY_GB must be a positive number, such as 16, not {setting!r}.")
    return int(gigabytes * 1e9)


def _address_space_left() -> list[int]:
    if sys.platform == "win32":
        return []
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return [] if limit == resource.RLIM_INFINITY else [limit - psutil.Process().memory_info().vms]


def _cgroups_left() -> list[int]:
    """What each control group around this process leaves. The file cache counts as free."""
    left = []
    for folder, version in _cgroups.folders("memory", _CGROUPS):
        names = ("max", "current") if version == 2 else ("limit_in_bytes", "usage_in_bytes")
        prefix = "" if version == 2 else "total_"
        try:
            limit, used = (int((folder / f"memory.{name}").read_text()) for name in names)
            stat = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
        except (OSError, ValueError):  # No such group here, or its limit is "max".
            continue
        cache = sum(int(stat.get(f"{prefix}{age}_file", 0)) for age in ("active", "inactive"))
        left.append(limit - used + cache)
    return left
