"""Run the benchmarks that are named, or all of them, each in a process of its own."""

import os
import platform
import subprocess
import sys
from importlib.metadata import version

NAMES = (
    "paper_size",
    "whole_fit",
    "dense_rival",
    "million",
    "scattered",
    "vecchia",
    "graphical_lasso",
    "growth",
    "variables",
    "families",
    "long_records",
    "by_hand",
    "clouds",
    "cluster",
    "sampling",
    "calibration",
)


def main() -> None:
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"There is no benchmark {unknown.pop()!r}. Choose among {', '.join(NAMES)}.")
    stack = ", ".join(f"{name} {version(name)}" for name in ("pymc", "numpy", "scipy", "numba"))
    print(
        f"{platform.machine()}, {os.cpu_count()} cores; Python {platform.python_version()}, {stack}"
    )
    for name in sys.argv[1:] or NAMES:
        print(f"\n## {name}\n", flush=True)
        subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)


if __name__ == "__main__":
    main()
