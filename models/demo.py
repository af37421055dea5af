"""Downscale GloSea4 surface temperature from 2.5 x 3.75 degrees to twice that resolution.

The data are the Met Office's, and come with the PyPI package `iris-sample-data`.
"""

import argparse
import warnings
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import pandas as pd
import xarray as xr

import fsbgl_pymc as fs

from . import datasets
from .downscaling import bilinear_scores

REGION = {"lat": slice(8, 58), "lon": slice(45, 140)}
BETWEEN = {"lat": slice(1, None, 2), "lon": slice(1, None, 2)}
"""The fine cells in the middle of four coarse ones."""
BAR = {"shrink": 0.75, "pad": 0.015, "aspect": 15}
MONTHS = 6


def by_month(fields: xr.DataArray) -> xr.DataArray:
    """The fields of each member of the ensemble, as a series of months."""
    return fields.drop_vars("field").coarsen(field=MONTHS).construct(field=("member", "month"))


def draw_maps(
    coarse: xr.DataArray, ours: xr.Dataset, kriged: xr.Dataset, truth: xr.DataArray, path: Path
) -> None:
    """The first test field over Asia; and the errors that were foretold and made, in all fields."""
    figure = plt.figure(figsize=(12, 6.1), layout="constrained")
    top, bottom = figure.subfigures(2)
    top.suptitle("One field, downscaled", weight="bold")
    fields = {"Coarse input": coarse, "Prediction": ours["mean"], "Truth": truth}
    for ax, (title, series) in zip(top.subplots(1, 3), fields.items(), strict=True):
        colours = {"kind": "error", "vmin": -5, "vmax": 5, "colorbar": False}
        fs.plots.field(series[0, 0].sel(REGION), ax, title=title, **colours)
        ax.set(xticks=[], yticks=[], xlabel="", ylabel="", xlim=(48, 137), ylim=(11, 55))
    top.colorbar(ax.collections[0], ax=top.axes, label="temperature anomaly (K)", **BAR)

    bottom.suptitle(
        f"How wrong will it be? Over {len(truth) * MONTHS} held-out fields", weight="bold"
    )
    errors = {
        "Kriging's sd": kriged["sd"],
        "fsbgl-pymc's sd": ours["sd"],
        "The actual error": ours["mean"] - truth,
    }
    globes = bottom.subplots(1, 3, subplot_kw={"projection": "hammer"})
    for ax, (title, series) in zip(globes, errors.items(), strict=True):
        typical = (series.isel(BETWEEN) ** 2).mean(["member", "month"]) ** 0.5
        fs.plots.field(typical, ax, title=title, kind="sd", vmin=0, vmax=1, colorbar=False)
        ax.set(xticks=[], yticks=[])
    bottom.colorbar(ax.collections[0], ax=globes, label="root mean square (K)", **BAR)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", type=Path, default=Path("output/demo.png"))
    picture = parser.parse_args().picture

    data = datasets.glosea("coarse")
    train, given, hidden = map(by_month, (data.train, data.given, data.truth))
    # The fields are anomalies, and each month of a member follows from the one before.
    known = {"mean": 0, "time": "month"}
    # The metric comes from the Laplace fit, so tuning has only the step size to find.
    fit = fs.fit(train, **known, method="nuts", draws=400, tune=50, random_seed=1)
    print(fit, end="\n\n")
    print(az.summary(fit.idata, round_to=4).to_string(), end="\n\n")
    print("Divergences:", int(fit.idata.sample_stats["diverging"].sum()), end="\n\n")
    truth = by_month(datasets.glosea_fine_test())
    # With one variance everywhere, kriging takes Tibet's weather for faults in the data.
    with warnings.catch_warnings(action="ignore", category=fs.FitWarning):
        plain = fs.fit(train, **known, basis=None, scale=None, method="map", progressbar=False)
        kriged, rival = plain.predict(truth, given), plain.score(hidden, given)
    scores = {
        "fsbgl-pymc": fit.score(hidden, given),
        "stationary kriging": rival,
        "bilinear": bilinear_scores(data),
    }
    print(pd.DataFrame(scores).T.round(4), end="\n\n")

    draw_maps(given, fit.predict(truth, given), kriged, truth, picture)
    print("The map is in", picture)


if __name__ == "__main__":
    main()
