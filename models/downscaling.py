"""What each ingredient adds to downscaling, on the fields of the iris-sample-data package."""

import argparse
import warnings
from typing import Any

import numpy as np

import fsbgl_pymc as fs

from . import datasets, rivals

INGREDIENTS: dict[str, dict[str, Any]] = {
    "Stationary kriging": {"basis": None, "scale": None},
    "The paper's model": {"scale": None},
    "Learned scale, no basis": {"basis": None},
    "Learned scale, Q = alpha I": {"precision": "scalar"},
    "Defaults: learned scale and Q": {},
}
SCORES = ("crps", "median_crps", "rmse", "coverage")


def bilinear_scores(data: datasets.Split) -> dict[str, float]:
    """Bilinear interpolation, granted its true overall error as an sd."""
    errors = (datasets.bilinear(data.given, data.truth) - data.truth).values
    return rivals.gaussian_scores(errors, np.sqrt(np.nanmean(errors**2)))


def study(
    data: datasets.Split, mean: Any, on_grid: bool = True, only: list[int] | None = None
) -> None:
    """Print a row for each model. The log density is a test field's, at the given places."""

    def row(name: str, scores: dict[str, float], density: str) -> None:
        print(
            "|",
            " | ".join([name, *(f"{scores[key]:.4f}" for key in SCORES), density]),
            "|",
            flush=True,
        )

    print(
        "| Model | CRPS | Median CRPS | RMSE | Coverage | Log density |", "|---" * 6 + "|", sep="\n"
    )
    if on_grid:
        row("Bilinear interpolation", bilinear_scores(data), "")
    warnings.simplefilter("ignore", fs.FitWarning)
    for position, (name, options) in enumerate(INGREDIENTS.items(), 1):
        if only is None or position in only:
            fit = fs.fit(data.train, mean=mean, random_seed=1, progressbar=False, **options)
            density = float(fit.log_likelihood(data.given).mean())
            row(name, fit.score(data.truth, data.given), f"{density:.1f}")


def parser(description: str | None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    choices = range(1, len(INGREDIENTS) + 1)
    arguments.add_argument("--rows", type=int, nargs="+", choices=choices, help="only these models")
    return arguments


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument(
        "data",
        choices=["coarse", "fine", "raw"],
        help="GloSea4 anomalies, trained on coarse or fine fields; or raw A1B temperature",
    )
    chosen = arguments.parse_args()
    if chosen.data == "raw":
        study(datasets.north_america(), "empirical", only=chosen.rows)
    else:
        study(datasets.glosea(chosen.data), 0, only=chosen.rows)


if __name__ == "__main__":
    main()
