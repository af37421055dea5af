"""Draws of winter rain at 11 Iberian stations, by the indices of `fs.check_draws`.

The stations and NCEP's predictors are those of `models.scenario`. Fifteen winters train, and the
last five are drawn. The rival is the usual generalised linear model: logistic for whether it rains,
and gamma for how much.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import fsbgl_pymc as fs

from . import datasets, iberia, markdown, rain, rivals

DRAWS, COMPONENTS = 200, 20


def read(folder: str | Path) -> tuple[iberia.Split, iberia.Split]:
    gauges = iberia.read_grid(folder, "VALUE", "pr")
    coarse = [iberia.read_grid(folder, "NCEP", name) for name in rain.PREDICTORS]
    train, test = slice(iberia.TRAINING_DAYS), slice(iberia.TRAINING_DAYS, None)
    return (gauges[train], [x[train] for x in coarse]), (gauges[test], [x[test] for x in coarse])


def ours(train: iberia.Split, test: iberia.Split, time: str | None = None) -> xr.DataArray:
    fit = fs.fit(
        train[0], predictors=train[1], transform="rain", time=time, random_seed=1, progressbar=False
    )
    print(fit, file=sys.stderr)
    return fit.simulate(test[0], predictors=test[1], draws=DRAWS, random_seed=1)


def logistic_gamma(train: iberia.Split, test: iberia.Split) -> xr.DataArray:
    """Each station on the leading principal components. Days and stations are drawn apart.

    The gamma has a log link, and one shape for each station, from the Pearson residuals.
    """
    from sklearn.linear_model import GammaRegressor, LogisticRegression

    both = (np.hstack([datasets.matrix(x) for x in rain.with_root(s[1])]) for s in (train, test))
    x, new = rivals.components(*both, COMPONENTS)
    rng, size, columns = np.random.default_rng(1), (DRAWS, len(new)), []
    for y in train[0].values.T:
        known, wet = ~np.isnan(y), y > 0
        chance = LogisticRegression().fit(x[known], wet[known]).predict_proba(new)[:, 1]
        amount = GammaRegressor(alpha=1 / wet.sum()).fit(x[wet], y[wet])
        pearson = np.sum((y[wet] / amount.predict(x[wet]) - 1) ** 2)
        shape = (wet.sum() - x.shape[1] - 1) / pearson
        amounts = rng.gamma(shape, amount.predict(new) / shape, size)
        columns.append(np.where(rng.random(size) < chance, amounts, 0))
    return test[0].expand_dims(draw=DRAWS).copy(data=np.stack(columns, axis=-1))


def side_by_side(checks: dict[str, pd.DataFrame]) -> str:
    """Each method's median and interval, starred where that misses the observed value."""
    first = next(iter(checks.values()))
    units = first.attrs["units"]
    columns = [
        [f"{name} ({units[name]})" if units[name] else name for name in first.index],
        [*map(_figure, first["observed"])],
    ]
    held = ["Indices within the interval", ""]
    for table in checks.values():
        table = table.reindex(first.index)
        inside = table["observed"].between(table["lower"], table["upper"])
        figures = table[["median", "lower", "upper"]].map(_figure).to_numpy()
        stars = np.where(inside, "", " \\*")
        columns.append(
            [f"{a} ({b} to {c}){s}" for (a, b, c), s in zip(figures, stars, strict=True)]
        )
        held.append(f"{inside.sum()} of {len(inside)}")
    return markdown.table(["Index", "Observed", *checks], [*zip(*columns, strict=True), held])


def _figure(value: float) -> str:
    return f"{value:.{2 if abs(value) < 10 else 1}f}"


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m models.station_rain", description=__doc__)
    parser.add_argument("folder", help=f"your copy of {iberia.SOURCE}")
    parser.add_argument("--time", action="store_true", help="add a fit with time='time'")
    chosen = parser.parse_args(arguments)
    try:
        train, test = read(chosen.folder)
    except FileNotFoundError as error:
        parser.error(str(error))
    draws = {"fsbgl-pymc, transform='rain'": ours(train, test)}
    if chosen.time:
        draws["With time='time'"] = ours(train, test, "time")
    draws["Logistic and gamma"] = logistic_gamma(train, test)
    print(side_by_side({name: fs.check_draws(x, test[0]) for name, x in draws.items()}))


if __name__ == "__main__":
    main()
