"""What each ingredient adds to downscaling, on the fields of the iris-sample-data package."""

import argparse
import sys
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

import fsbgl_pymc as fs

from . import datasets, markdown, rivals

Options = Mapping[str, Any]
"""Arguments of `fs.fit`."""
Rival = Callable[[datasets.Split], dict[str, float]]

INGREDIENTS: dict[str, Options] = {
    "Stationary kriging": {"basis": None, "scale": None},
    "The paper's model": {"scale": None},
    "Learned scale, no basis": {"basis": None},
    "Learned scale, Q = alpha I": {"precision": "scalar"},
    "Defaults: learned scale and Q": {},
}
RIDGE = {"Ridge regression": rivals.ridge_scores}
KRIGING_AND_DEFAULTS: dict[str, Options] = {
    "Stationary kriging": {"basis": None, "scale": None, "method": "map"},
    "Defaults": {},
}
SCORES = {"crps": "CRPS", "median_crps": "Median CRPS", "rmse": "RMSE", "coverage": "Coverage"}


def bilinear_scores(data: datasets.Split) -> dict[str, float]:
    """Bilinear interpolation, granted its true overall error as an sd."""
    errors = (datasets.bilinear(data.given, data.truth) - data.truth).values
    return rivals.gaussian_scores(errors, np.sqrt(np.nanmean(errors**2)))


def fitted(name: str, train: xr.DataArray, options: Options) -> fs.Fit:
    """A fit, which is also printed to standard error with its warnings."""
    with warnings.catch_warnings(action="ignore", category=fs.FitWarning):
        fit = fs.fit(train, random_seed=1, progressbar=False, **options)
    print(f"{name}\n{fit}\n", file=sys.stderr, flush=True)
    return fit


def study(
    tasks: Mapping[str, datasets.Split],
    simple: Mapping[str, Rival],
    models: Mapping[str, Options],
    only: Sequence[int] | None = None,
) -> None:
    """Print a row for each method and task. The tasks share their training fields, and so a fit.

    The log density is a test field's, at the given places. `only` counts the models from 1.
    """

    def row(name: str, task: str, scores: Mapping[str, float], density: str = "") -> None:
        label = f"{name}: {task}" if len(tasks) > 1 else name
        print(markdown.row([label, *(f"{scores[key]:.4f}" for key in SCORES), density]), flush=True)

    print(markdown.table(["Model", *SCORES.values(), "Log density"], []))
    for name, rival in simple.items():
        for task, data in tasks.items():
            row(name, task, rival(data))
    for position, (name, options) in enumerate(models.items(), 1):
        if only is None or position in only:
            fit = fitted(name, next(iter(tasks.values())).train, options)
            for task, data in tasks.items():
                scores = fit.score(data.truth, data.given, averaged=data.averaged)
                density = "" if data.averaged else f"{fit.log_likelihood(data.given).mean():.1f}"
                row(name, task, scores, density)


def ingredients(mean: str | float) -> dict[str, Options]:
    return {name: {**options, "mean": mean} for name, options in INGREDIENTS.items()}


def parser(description: str | None, models: Collection[str]) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    listed = "; ".join(f"{position}, {name}" for position, name in enumerate(models, 1))
    arguments.add_argument(
        "--rows",
        type=int,
        nargs="*",
        choices=range(1, len(models) + 1),
        help=f"fit only these models: {listed}",
    )
    return arguments


def main() -> None:
    arguments = parser(__doc__, INGREDIENTS)
    arguments.add_argument(
        "data",
        choices=["coarse", "fine", "raw"],
        help="GloSea4 anomalies, trained on coarse or fine fields; or raw A1B temperature",
    )
    chosen = arguments.parse_args()
    raw = chosen.data == "raw"
    data = datasets.north_america() if raw else datasets.glosea(chosen.data)
    simple: dict[str, Rival] = {"Bilinear interpolation": bilinear_scores}
    if chosen.data == "fine":
        simple["Ridge regression on 16 neighbours"] = rivals.local_ridge_scores
    study({chosen.data: data}, simple, ingredients("empirical" if raw else 0), chosen.rows)


if __name__ == "__main__":
    main()
