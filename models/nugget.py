"""The nugget of a Wendland fit to simulated fields, at the range in the paper's own script.

The paper gives the Matérn range as 0.15. `Run scripts/simulatedData.m`, in
https://github.com/mfleduc/FullScaleBGL, draws with 0.025.
"""

import argparse

import numpy as np

import fsbgl_pymc as fs

from . import design
from .trials import MAX_SUPPORT

SCRIPT_RANGE, REPLICATES, TRIALS = 0.025, 30, 5


def log_nugget(seed: int) -> float:
    rng = np.random.default_rng(seed)
    fit = fs.fit(
        design.draw_fields(design.block_diagonal(), SCRIPT_RANGE, REPLICATES, rng),
        basis=fs.Cosine(design.FREQUENCIES),
        cov=fs.Wendland(),
        max_support=MAX_SUPPORT,
        mean=0,
        scale=None,
        method="map",
        progressbar=False,
    )
    return float(np.log10(fit.parameters["nugget"]))


def main() -> None:
    argparse.ArgumentParser(prog="python -m models.nugget", description=__doc__).parse_args()
    found = np.array([log_nugget(seed) for seed in range(TRIALS)])
    print(f"Mean log10 nugget: {found.mean():.3f} ({found.min():.3f} to {found.max():.3f})")


if __name__ == "__main__":
    main()
