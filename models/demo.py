"""Downscale GloSea4 surface temperature from 2.5 x 3.75 degrees to twice that resolution."""

import argparse
from pathlib import Path

import arviz as az
import pandas as pd
import xarray as xr

import fsbgl_pymc as fs

from . import datasets
from .downscaling import bilinear_scores


def draw_maps(coarse: xr.DataArray, predicted: xr.Dataset, truth: xr.DataArray, path: Path) -> None:
    axes = fs.plots.axes(truth, 2, 2).ravel()
    limit = float(abs(truth).quantile(0.99))
    colours = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    panels = {"Coarse input": coarse, "Prediction": predicted["mean"], "Truth": truth}
    for ax, (title, field) in zip(axes[[0, 1, 3]], panels.items(), strict=True):
        fs.plots.field(field, ax, title=title, label="temperature anomaly (K)", **colours)
    sd = predicted["sd"]
    top = float(sd.quantile(0.99))
    fs.plots.field(sd, axes[2], kind="sd", title="Predictive sd", label="sd (K)", vmax=top)
    path.parent.mkdir(parents=True, exist_ok=True)
    axes[0].figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", type=Path, default=Path("output/demo.png"))
    picture = parser.parse_args().picture

    data = datasets.glosea("coarse")
    fit = fs.fit(data.train, mean=0, method="nuts", draws=500, random_seed=1)
    print(fit, end="\n\n")
    print(az.summary(fit.idata, round_to=4).to_string(), end="\n\n")
    print("Divergences:", int(fit.idata.sample_stats["diverging"].sum()), end="\n\n")
    scores = {"fsbgl-pymc": fit.score(data.truth, data.given), "bilinear": bilinear_scores(data)}
    print(pd.DataFrame(scores).T.round(4), end="\n\n")

    coarse, truth = data.given[0], datasets.glosea_fine_test()[0]
    draw_maps(coarse, fit.predict(truth, given=coarse), truth, picture)
    print("The map is in", picture)


if __name__ == "__main__":
    main()
