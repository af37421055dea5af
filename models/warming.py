"""Downscale a climate that is warmer than any in training, where the fine truth is known.

The fields are annual mean temperatures over North America, and the predictors their means over 4 x
4 cells. The years 1860 to 1999 train, and 2070 to 2099 are downscaled. The data are a Met Office
projection for the A1B scenario, under the Open Government Licence, from `iris-sample-data`.
"""

import argparse
import sys
from collections.abc import Sequence

import numpy as np
import xarray as xr

import fsbgl_pymc as fs

from . import datasets, iberia, markdown, rivals

FACTOR, YEARS = 4, 30


def read() -> tuple[iberia.Split, iberia.Split]:
    """The 36 x 48 cells that fill whole coarse ones."""
    fine = datasets.a1b().reset_coords(drop=True).rename(latitude="lat", longitude="lon")
    fine = fine[:, :36, :48].astype(float)
    coarse = fine.coarsen(lat=FACTOR, lon=FACTOR).mean()
    early = fine["time"].dt.year.values < 2000
    return (fine[early], [coarse[early]]), (fine[-YEARS:], [coarse[-YEARS:]])


def ours(train: iberia.Split, test: iberia.Split) -> tuple[np.ndarray, np.ndarray]:
    fit = fs.fit(train[0], predictors=train[1], random_seed=1, progressbar=False)
    print(fit, file=sys.stderr)
    result = fit.predict(test[0], predictors=test[1])
    return datasets.matrix(result["mean"]), datasets.matrix(result["sd"])


def ridge(train: iberia.Split, test: iberia.Split) -> tuple[np.ndarray, np.ndarray]:
    """Each fine cell on all the standardised coarse ones."""
    x, new = rivals.standardised(*(datasets.matrix(split[1][0]) for split in (train, test)))
    return rivals.ridge(x, datasets.matrix(train[0]), new)


def delta(train: iberia.Split, test: iberia.Split) -> tuple[np.ndarray, np.ndarray]:
    """The delta method: the fine climatology, plus the coarse anomaly interpolated bilinearly."""

    def predicted(coarse: xr.DataArray) -> np.ndarray:
        at = {name: train[0][name].values for name in ("lat", "lon")}
        at = {name: x.clip(*coarse[name].values[[0, -1]]) for name, x in at.items()}
        anomalies = (coarse - train[1][0].mean("time")).interp(at).values
        return (train[0].values.mean(axis=0) + anomalies).reshape(len(coarse), -1)

    return predicted(test[1][0]), (predicted(train[1][0]) - datasets.matrix(train[0])).std(axis=0)


def scores(truth: xr.DataArray, mean: np.ndarray, sd: np.ndarray) -> list[float]:
    """The mean and RMS over cells of the error in the warming; and the years' CRPS and coverage."""
    errors = mean - datasets.matrix(truth)
    lasting, yearly = errors.mean(axis=0), rivals.gaussian_scores(errors, sd)
    return [lasting.mean(), np.sqrt(np.mean(lasting**2)), yearly["crps"], yearly["coverage"]]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m models.warming", description=__doc__)
    parser.parse_args(arguments)
    train, test = read()
    methods = {"fsbgl-pymc, defaults": ours, "Ridge regression": ridge, "The delta method": delta}
    rows = [
        [name, *(f"{x:.3f}" for x in scores(test[0], *method(train, test)))]
        for name, method in methods.items()
    ]
    warming = test[0].mean().item() - train[0].mean().item()
    print(f"The cells warm by {warming:.2f} K on average, from the mean of the training years.\n")
    header = ["Method", "Mean error in the warming (K)", "RMS error (K)", "CRPS", "Coverage"]
    print(markdown.table(header, rows))


if __name__ == "__main__":
    main()
