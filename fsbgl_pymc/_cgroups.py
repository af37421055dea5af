"""Linux's control groups, by which a container or a batch job limits a process."""

import math
from collections.abc import Iterator
from pathlib import Path

ROOT = Path("/sys/fs/cgroup")
_MEMBERSHIPS = Path("/proc/self/cgroup")


def folders(controller: str, root: Path) -> Iterator[tuple[Path, int]]:
    """The folder and the version, 1 or 2, of this process's group and of each group around it.

    Some may not exist: a container sees its own group at the root, whatever the host calls it.
    """
    try:
        memberships = _MEMBERSHIPS.read_text().splitlines()
    except OSError:
        return
    for line in memberships:
        _, controllers, group = line.split(":", 2)
        if not controllers:
            mounts, version = [root], 2
        elif controller in controllers.split(","):
            mounts, version = [root / name for name in sorted({controller, controllers})], 1
        else:
            continue
        own = Path(group.lstrip("/"))
        yield from ((mount / level, version) for mount in mounts for level in (own, *own.parents))


def cpu_quota() -> float:
    """The cores' worth of time that the tightest group allows, which may be infinite."""
    quotas = [math.inf]
    for folder, version in folders("cpu", ROOT):
        names = ["cpu.max"] if version == 2 else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        try:
            quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
        except (OSError, ValueError):  # No such group here, or its quota is "max".
            continue
        if quota > 0:
            quotas.append(quota / period)
    return min(quotas)
