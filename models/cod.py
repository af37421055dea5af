"""Where Pacific cod were caught in Queen Charlotte Sound, in 2,143 trawls over nine surveys.

The data are Fisheries and Oceans Canada's, from the R package sdmTMB (GPL-3). Download
data/pcod.rda and data/qcs_grid.rda from https://github.com/pbs-assess/sdmTMB.
"""

import argparse
import time
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import fsbgl_pymc as fs

from . import datasets, markdown

SOURCE = "data/{pcod,qcs_grid}.rda in https://github.com/pbs-assess/sdmTMB"
DEPTHS = ["depth_scaled", "depth_scaled2"]
MODEL = {
    "family": "binomial",
    "mean": fs.Regression(*DEPTHS),
    "cov": fs.Matern(smoothness=1),
    "random_seed": 1,
    "progressbar": False,
}
SDMTMB = {
    "intercept": 1.14,
    "depth_scaled": -2.17,
    "depth_scaled2": -1.59,
    "sd": 1.65,
    "range": 43.5,
}
"""The estimates in its vignette. Its range, in km, is the square root of 8 times ours."""


def read(folder: str | Path, name: str) -> pd.DataFrame:
    import rdata

    path = datasets.existing(Path(folder, f"{name}.rda"), SOURCE)
    table = rdata.read_rda(path, default_encoding="ascii")[name].rename(
        columns={"X": "x", "Y": "y"}
    )
    return table.rename(columns=str).astype(float).reset_index(drop=True)


def pooled(trawls: pd.DataFrame) -> xr.DataArray:
    """All the years as one field."""
    coords = {name: ("trawl", trawls[name]) for name in ("x", "y", *DEPTHS)}
    return xr.DataArray(trawls["present"].to_numpy(), coords, "trawl", "present")


def by_year(trawls: pd.DataFrame) -> xr.DataArray:
    years = np.unique(trawls["year"]).astype(int)
    own = xr.DataArray(years, {"year": years}) == xr.DataArray(trawls["year"].values, dims="trawl")
    return pooled(trawls).where(own).transpose("year", "trawl")


def log_loss(chances: np.ndarray, trawls: pd.DataFrame) -> float:
    return float(-np.log(np.where(trawls["present"], chances, 1 - chances)).mean())


def ours(train: pd.DataFrame, test: pd.DataFrame, method: str) -> np.ndarray:
    return fs.fit(pooled(train), method=method, **MODEL).predict(pooled(test))["mean"].values


def gpboost(train: pd.DataFrame, test: pd.DataFrame, solver: str) -> np.ndarray:
    import gpboost

    model = gpboost.GPModel(
        gp_coords=train[["x", "y"]].to_numpy(),
        cov_function="matern",
        cov_fct_shape=1.0,
        gp_approx="vecchia",
        num_neighbors=30,
        likelihood="bernoulli_logit",
        matrix_inversion_method=solver,
    )
    known, new = (x[DEPTHS].assign(one=1.0).to_numpy() for x in (train, test))
    model.fit(train["present"].to_numpy(), known)
    return model.predict(gp_coords_pred=test[["x", "y"]].to_numpy(), X_pred=new)["mu"]


def race(trawls: pd.DataFrame) -> str:
    """Every fifth row is held out. Each method runs twice, and has its quicker time."""
    test, train = trawls[::5], trawls.drop(index=trawls.index[::5])
    methods: dict[str, tuple[Callable[..., np.ndarray], str]] = {
        "fsbgl-pymc": (ours, "laplace"),
        'fsbgl-pymc, `method="map"`': (ours, "map"),
    }
    if find_spec("gpboost"):
        methods |= {f"GPBoost, {x}": (gpboost, x) for x in ("iterative", "cholesky")}
    rows = []
    for name, (predict, option) in methods.items():
        seconds = []
        for _ in range(2):
            start, chances = time.perf_counter(), predict(train, test, option)
            seconds.append(time.perf_counter() - start)
        rows.append([name, f"{log_loss(chances, test):.4f}", f"{min(seconds):.2f}"])
    return markdown.table(["Method", "Log loss", "Seconds to fit and predict"], rows)


def estimates(trawls: pd.DataFrame) -> str:
    fit = fs.fit(pooled(trawls), **MODEL)
    levels, drawn = [0.05, 0.5, 0.95], fit.idata.posterior
    found = {
        k: x["estimate"] + 1.645 * x["sd"] * np.array([-1, 0, 1])
        for k, x in fit.regression.iterrows()
    }
    found["sd"] = np.quantile(drawn["variance"], levels) ** 0.5
    found["range"] = np.quantile(drawn["range"], levels) * 8**0.5
    rows = [
        [k, f"{x[1]:.2f}", f"{x[0]:.2f} to {x[2]:.2f}", f"{SDMTMB[k]:g}"] for k, x in found.items()
    ]
    return markdown.table(["", "Median", "90% interval", "sdmTMB"], rows)


def years(trawls: pd.DataFrame) -> str:
    """The same rows are held out of each year's field."""
    held, fields, rows = trawls.index % 5 == 0, by_year(trawls), []
    for name, dim in ("Each year alone", None), ('`time="year"`', "year"):
        start, fit = time.perf_counter(), fs.fit(fields[:, ~held], time=dim, **MODEL)
        chances = fit.predict(fields[:, held])["mean"].where(fields[:, held].notnull()).sum("year")
        loss, phi = log_loss(chances.values, trawls[held]), fit.parameters.get("phi", 0)
        rows.append([name, f"{loss:.4f}", f"{phi:.2f}", f"{time.perf_counter() - start:.0f}"])
    return markdown.table(["Model", "Log loss", "phi", "Seconds"], rows)


def draw(trawls: pd.DataFrame, grid: pd.DataFrame, path: str) -> None:
    import matplotlib.pyplot as plt

    fit, shown = fs.fit(by_year(trawls), time="year", **MODEL), [2003, 2009, 2017]
    at = grid.set_index(["y", "x"])[DEPTHS].to_xarray().set_coords(DEPTHS).assign_coords(year=shown)
    found = fit.predict(at)
    figure, panels = plt.subplots(
        2, 3, figsize=(10, 5.2), sharex=True, sharey=True, layout="constrained"
    )
    layers = {"mean": ("Probability of cod", "viridis", 1), "latent_sd": ("Its sd", "magma", 0.3)}
    for row, (name, (label, colours, top)) in zip(panels, layers.items(), strict=True):
        for panel, year in zip(row, shown, strict=True):
            cells = panel.pcolormesh(
                at.x, at.y, found[name].sel(year=year), cmap=colours, vmin=0, vmax=top
            )
            panel.set(aspect=1)
        figure.colorbar(cells, ax=row, label=label)
    for panel, year in zip(panels[0], shown, strict=True):
        own = trawls[trawls["year"] == year]
        panel.scatter(own.x, own.y, 7, np.where(own["present"], "white", "black"), linewidths=0)
        panel.set_title(str(year))
    figure.supxlabel(
        "Easting (km). White trawls caught cod, and black ones none.", fontsize="medium"
    )
    figure.supylabel("Northing (km)", fontsize="medium")
    figure.savefig(path, dpi=90)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m models.cod", description=__doc__)
    parser.add_argument("folder", help=f"the folder with your copies of {SOURCE}")
    parser.add_argument("--picture", help="draw the grid in three of the years, to this file")
    chosen = parser.parse_args(arguments)
    try:
        trawls, grid = read(chosen.folder, "pcod"), read(chosen.folder, "qcs_grid")
    except FileNotFoundError as error:
        parser.error(str(error))
    for part in (race, estimates, years):
        print(part(trawls), end="\n\n", flush=True)
    if chosen.picture:
        draw(trawls, grid, chosen.picture)


if __name__ == "__main__":
    main()
