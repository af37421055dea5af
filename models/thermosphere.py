"""Fit every model of the paper to the authors' thermosphere sample, and compare them.

Download data/testdata.mat from https://github.com/mfleduc/FullScaleBGL.
"""

import argparse
import sys
from collections.abc import Sequence
from typing import Any

import fsbgl_pymc as fs

from . import datasets
from .markdown import table

DEFAULT, STATIONARY = "The package's defaults", "Stationary kriging"
MAX_SUPPORT = 70.392249
"""In degrees: two fifths of the distance across the sample's grid."""
COLUMNS = {
    "caic": ("cAIC", ",.0f"),
    "hat_trace": ("Trace of H", ".1f"),
    "log_density": ("Held-out log density", ",.1f"),
    "crps": ("CRPS (K)", ".3f"),
    "median_crps": ("Median CRPS (K)", ".3f"),
    "rmse": ("RMSE (K)", ".2f"),
    "coverage": ("95% coverage", ".3f"),
}


def models(levels: int = 3) -> dict[str, dict[str, Any]]:
    """The arguments of `fs.fit` for each model.

    All but the first follow the paper in having a stationary small scale, estimated at its mode,
    with a bounded support.
    """
    wendlands = fs.WendlandBasis(levels)
    matern = fs.TaperedMatern(max_support=MAX_SUPPORT)
    short, long = (fs.Wendland(max_support=share * MAX_SUPPORT) for share in (0.5, 1))
    changes: dict[str, dict[str, Any]] = {
        "Needlets, tapered Matérn": {},
        "The same, with λ by cAIC": {"penalty": "caic"},
        "Needlets, Gaspari-Cohn": {"cov": fs.GaspariCohn(max_support=MAX_SUPPORT)},
        "Needlets, one Wendland": {"cov": long},
        "Needlets, two Wendlands": {"cov": short + long},
        "Wendland basis, tapered Matérn": {"basis": wendlands},
        STATIONARY: {"basis": None},
        "EOF full-scale approximation": {"basis": fs.EOFs(), "precision": "diagonal"},
        "Basis graphical lasso": {"cov": None},
        "LatticeKrig": {"basis": wendlands, "cov": None, "precision": "lattice"},
        "Fixed rank kriging": {"basis": wendlands, "cov": None, "precision": "moments"},
    }
    shared = {"basis": fs.Needlets(levels), "cov": matern, "scale": None, "method": "map"}
    return {DEFAULT: {}} | {name: shared | change for name, change in changes.items()}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m models.thermosphere", description=__doc__)
    parser.add_argument("path", help=f"your copy of {datasets.THERMOSPHERE_SOURCE}")
    parser.add_argument(
        "--levels", type=int, default=3, help="levels of each basis (default: the paper's 3)"
    )
    options = parser.parse_args(arguments)
    try:
        every = models(options.levels)
        split, whole = datasets.thermosphere(options.path), datasets.thermosphere_test(options.path)
    except (FileNotFoundError, ValueError) as error:
        parser.error(str(error))

    fits = {}
    for name, choices in every.items():
        fits[name] = fs.fit(split.train, random_seed=0, progressbar=False, **choices)
        print(f"{name}\n{fits[name]}\n", file=sys.stderr)
    scores = fs.compare(fits, split.truth, split.given, held_out=whole)
    rows = [
        [name, *(format(scores.loc[name, column], form) for column, (_, form) in COLUMNS.items())]
        for name in fits
    ]
    print(table(["Model", *(title for title, _ in COLUMNS.values())], rows))
    excess = scores.loc[DEFAULT, "crps"] / scores.loc[STATIONARY, "crps"] - 1
    print(f"\nThe CRPS of the defaults is {excess:+.2%} against stationary kriging's.")


if __name__ == "__main__":
    main()
