"""Winter rain over Iberia from a reanalysis: predictors and a transform together.

The data are those of `models.iberia`. The package gets NCEP's rain as it comes.
"""

import argparse
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

import fsbgl_pymc as fs

from . import boosting, iberia, markdown, rivals
from .datasets import matrix

PREDICTORS = (*iberia.PREDICTORS, "pr")


def read(folder: str | Path) -> tuple[iberia.Split, iberia.Split]:
    fine = iberia.read_grid(folder, "EOBS", "pr")
    whole = fine.notnull().all("time") & iberia.read_grid(folder, "EOBS", "tas").notnull().all(
        "time"
    )
    coarse = [iberia.read_grid(folder, "NCEP", name) for name in PREDICTORS]
    train, test = slice(iberia.TRAINING_DAYS), slice(iberia.TRAINING_DAYS, None)
    fine = fine.where(whole)
    return (fine[train], [x[train] for x in coarse]), (fine[test], [x[test] for x in coarse])


def with_root(coarse: list[xr.DataArray]) -> list[xr.DataArray]:
    """With the root of the rain, as someone who knows the data would give it to a rival."""
    return [np.sqrt(x.clip(min=0)) if x.name == "pr" else x for x in coarse]


def boosted(train: iberia.Split, test: iberia.Split) -> dict[str, float]:
    """Boosting of the root of rain. Its distribution is the rain after like held-out forecasts."""
    held_out, new = boosting.predict(np.sqrt(train[0]), with_root(train[1]), with_root(test[1]))
    return rivals.analogue_scores(held_out, matrix(train[0]), new, matrix(test[0]))


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m models.rain", description=__doc__)
    parser.add_argument("folder", help=f"your copy of {iberia.SOURCE}")
    try:
        train, test = read(parser.parse_args(arguments).folder)
    except FileNotFoundError as error:
        parser.error(str(error))

    def row(name: str, scores: dict[str, float], seconds: str) -> list[str]:
        return [name, *(f"{scores[key]:.3f}" for key in ("crps", "rmse", "coverage")), seconds]

    rows = [
        row("Ridge regression", iberia.ridge(train, test), ""),
        row("Gradient boosting", boosted(train, test), ""),
    ]
    for name, transform in ("defaults", None), ("transform='rain'", "rain"):
        began = time.perf_counter()
        fit = fs.fit(
            train[0], predictors=train[1], transform=transform, random_seed=1, progressbar=False
        )
        seconds = f"{time.perf_counter() - began:.0f}"
        print(fit, file=sys.stderr)
        rows.append(row(f"fsbgl-pymc, {name}", fit.score(test[0], predictors=test[1]), seconds))
    print(markdown.table(["Method", "CRPS", "RMSE", "Coverage", "Fit (s)"], rows))
    wet = fit.predict(test[0], predictors=test[1], exceed=0)["exceedance"].where(test[0].notnull())
    observed = (test[0] > 0).sum() / test[0].count()
    print(f"\nWet days: {wet.mean().item():.3f} predicted, {observed.item():.3f} observed.")
    draws = fit.simulate(test[0], predictors=[x[:30] for x in test[1]], draws=20, random_seed=1)
    print(f"The least of {draws.count().item():,} drawn values is {draws.min().item():g}.")


if __name__ == "__main__":
    main()
