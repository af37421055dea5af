"""Stations over terrain, and rain gauges: each fold of stations is predicted from the others.

`models.networks` says whose the data are, and where they are published.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr

import fsbgl_pymc as fs

from . import markdown, networks

STUDIES = {
    "croatia": (networks.croatia, {"terrain": ["elevation", "sea"]}),
    "pm10": (networks.pm10, {"terrain": "elevation"}),
    "catalonia": (networks.catalonia, {"transform": "rain"}),
}
PUBLISHED = {
    "croatia": ["The authors' random forest, on nine tenths of the values", "", "1.40"],
    "pm10": ["gstat's best space-time model, leaving out one station", "", "6.05"],
    "catalonia": ["The authors' best", "", "3.79"],
}


def by_folds(fields: xr.DataArray, **model: object) -> dict[str, float]:
    """Scores over all the held-out values. Each fold has a fit of its own."""
    rows, counts = [], []
    for fold in np.unique(fields["fold"]):
        held = (fields["fold"] == fold).values
        began = time.perf_counter()
        fit = fs.fit(fields[:, ~held], **model, random_seed=1, progressbar=False)
        row, truth = {"seconds": time.perf_counter() - began}, fields[:, held]
        row |= fit.score(truth)
        if fit.transform is not None:
            found = fit.predict(truth, quantiles=0.01, exceed=0).where(truth.notnull())
            row |= {
                "wet": found["exceedance"].mean().item(),
                "least": found["quantiles"].min().item(),
            }
        print(fit if not rows else "", f"Fold {fold}: CRPS {row['crps']:.3f}", file=sys.stderr)
        rows.append(row)
        counts.append(truth.count().item())
    pooled = {k: float(np.average([row[k] for row in rows], weights=counts)) for k in rows[0]}
    squares = np.average([row["rmse"] ** 2 for row in rows], weights=counts)
    return pooled | {"rmse": squares**0.5, "least": min(row.get("least", np.inf) for row in rows)}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m models.terrain", description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("folder", help=f"with {networks.RFSI}, or {networks.GSTAT}")
    parser.add_argument("--plain", action="store_true", help="also fit with the defaults alone")
    args = parser.parse_args(arguments)
    read, model = STUDIES[args.study]
    try:
        fields = read(args.folder)
    except FileNotFoundError as error:
        parser.error(str(error))
    warnings.simplefilter("once", fs.FitWarning)
    rows, scores = [], {}
    for options in [{}, model] if args.plain else [model]:
        scores, name = (
            by_folds(fields, **options),
            ", ".join(f"{k}={x!r}" for k, x in options.items()),
        )
        figures = [f"{scores[key]:.3f}" for key in ("crps", "rmse", "coverage")]
        rows.append([f"fsbgl-pymc, {name or 'defaults'}", *figures, f"{scores['seconds']:.0f}"])
    header = ["Method", "CRPS", "RMSE", "Coverage", "One fit (s)"]
    print(markdown.table(header, [*rows, [*PUBLISHED[args.study], "", ""]]))
    if "wet" in scores:
        truth = float((fields > 0).sum() / fields.count())
        print(f"\nWet days: {scores['wet']:.3f} predicted, {truth:.3f} observed.")
        print(f"The least 1% quantile is {scores['least']:g}.")


if __name__ == "__main__":
    main()
