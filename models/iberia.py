"""Winter temperature over Iberia from a reanalysis: downscaling with predictors.

The fine fields are E-OBS, from the ECA&D project, and the predictors are NCEP's reanalysis, as the
Santander Meteorology Group publishes them. Download the files EOBS_Iberia_*.rda and
NCEP_Iberia_*.rda from https://github.com/SantanderMetGroup/climate4R.datasets.
"""

import argparse
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import fsbgl_pymc as fs

from . import datasets, markdown, rivals

SOURCE = "the Iberian .rda files of https://github.com/SantanderMetGroup/climate4R.datasets"
PREDICTORS = ("tas", "psl", "ta850", "hus850")
TRAINING_DAYS = 1354
Split = tuple[xr.DataArray, list[xr.DataArray]]
"""Fine fields, and their predictors."""


def read_grid(folder: str | Path, source: str, variable: str) -> xr.DataArray:
    import rdata

    name = f"{source}_Iberia_{variable}"
    grid = rdata.read_rda(datasets.existing(Path(folder, f"{name}.rda"), SOURCE))[name]
    days = pd.to_datetime([str(day)[:10] for day in grid["Dates"]["start"]])
    coords = {"time": days, "lat": grid["xyCoords"]["y"], "lon": grid["xyCoords"]["x"]}
    return xr.DataArray(np.asarray(grid["Data"]), coords, list(coords), variable)


def read(folder: str | Path) -> tuple[Split, Split]:
    """The training days and the rest, with E-OBS at the 324 cells where it lacks no tas or pr."""
    fine, rain = (read_grid(folder, "EOBS", name) for name in ("tas", "pr"))
    fine = fine.where(fine.notnull().all("time") & rain.notnull().all("time"))
    coarse = [read_grid(folder, "NCEP", name) for name in PREDICTORS]
    train, test = slice(TRAINING_DAYS), slice(TRAINING_DAYS, None)
    return (fine[train], [x[train] for x in coarse]), (fine[test], [x[test] for x in coarse])


def ours(train: Split, test: Split) -> dict[str, float]:
    fit = fs.fit(train[0], predictors=train[1], random_seed=1, progressbar=False)
    print(fit, file=sys.stderr)
    return fit.score(test[0], predictors=test[1])


def ridge(train: Split, test: Split) -> dict[str, float]:
    """Each cell on all the standardised predictors. Held-out blocks give the penalty and sds."""
    (x, y), (new_x, new_y) = (
        (np.hstack([_matrix(one) for one in coarse]), _matrix(fine))
        for fine, coarse in (train, test)
    )
    centre, spread = x.mean(axis=0), x.std(axis=0)
    mean, sd = rivals.ridge((x - centre) / spread, y, (new_x - centre) / spread)
    return rivals.gaussian_scores(new_y - mean, sd)


def kriging(train: Split, test: Split) -> dict[str, float]:
    """NCEP's anomalies of tas, kriged and added to the E-OBS means, with the training errors' sds.

    The covariance is exponential, with the range that does best on the training days.
    """
    fine, coarse = train[0], train[1][0]
    known, targets = _kilometres(coarse), _kilometres(fine)

    def errors(split: Split, scale: float) -> np.ndarray:
        among, across = (
            np.exp(-np.linalg.norm(known[:, None] - points, axis=2) / scale)
            for points in (known, targets)
        )
        anomalies = _matrix(split[1][0] - coarse.mean("time"))
        return _matrix(split[0] - fine.mean("time")) - anomalies @ np.linalg.solve(among, across)

    scale = min(50 * 2.0 ** np.arange(8), key=lambda value: np.mean(errors(train, value) ** 2))
    return rivals.gaussian_scores(errors(test, scale), errors(train, scale).std(axis=0))


def _matrix(fields: xr.DataArray) -> np.ndarray:
    """(days, cells that have data)."""
    return fields.stack(cell=("lat", "lon")).dropna("cell").values


def _kilometres(fields: xr.DataArray) -> np.ndarray:
    cells = fields.stack(cell=("lat", "lon")).dropna("cell")
    return 111.2 * np.column_stack([cells["lon"] * np.cos(np.radians(40)), cells["lat"]])


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m models.iberia", description=__doc__)
    parser.add_argument("folder", help=f"your copy of {SOURCE}")
    try:
        data = read(parser.parse_args(arguments).folder)
    except FileNotFoundError as error:
        parser.error(str(error))
    methods = {
        "fsbgl-pymc, defaults": ours,
        "Ridge regression": ridge,
        "Kriging of NCEP's temperature": kriging,
    }
    rows = []
    for name, method in methods.items():
        began = time.perf_counter()
        scores = method(*data)
        figures = [f"{scores[key]:.3f}" for key in ("crps", "rmse", "coverage")]
        rows.append([name, *figures, f"{time.perf_counter() - began:.0f}"])
    print(markdown.table(["Method", "CRPS", "RMSE", "Coverage", "Fit and prediction (s)"], rows))


if __name__ == "__main__":
    main()
