"""Winter rain over Iberia from a reanalysis: predictors and a transform together.

The data are those of `models.iberia`. NCEP's rain enters by its root.
"""

import argparse
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import fsbgl_pymc as fs

from . import iberia, markdown


def read(folder: str | Path) -> tuple[iberia.Split, iberia.Split]:
    fine = iberia.read_grid(folder, "EOBS", "pr")
    whole = fine.notnull().all("time") & iberia.read_grid(folder, "EOBS", "tas").notnull().all(
        "time"
    )
    coarse = [iberia.read_grid(folder, "NCEP", name) for name in iberia.PREDICTORS]
    coarse.append(np.sqrt(iberia.read_grid(folder, "NCEP", "pr").clip(min=0)))
    train, test = slice(iberia.TRAINING_DAYS), slice(iberia.TRAINING_DAYS, None)
    fine = fine.where(whole)
    return (fine[train], [x[train] for x in coarse]), (fine[test], [x[test] for x in coarse])


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m models.rain", description=__doc__)
    parser.add_argument("folder", help=f"your copy of {iberia.SOURCE}")
    try:
        train, test = read(parser.parse_args(arguments).folder)
    except FileNotFoundError as error:
        parser.error(str(error))

    def row(name: str, scores: dict[str, float], seconds: str) -> list[str]:
        return [name, *(f"{scores[key]:.3f}" for key in ("crps", "rmse", "coverage")), seconds]

    rows = [row("Ridge regression", iberia.ridge(train, test), "")]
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
