"""Weekly cases of chickenpox in Hungary's 20 counties, with 2014 held out in four of them.

The data are Rozemberczki and others' (2021), from the UCI repository. The split is the eighth of
Saad and others (2024). Give a table with the columns location, time, lat, lon and chickenpox, laid
out as those in https://github.com/google/bayesnf are.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import xarray as xr

import fsbgl_pymc as fs

from . import datasets, markdown

SOURCE = "the chickenpox table of https://github.com/google/bayesnf"
HELD_OUT, YEAR = ["HEVES", "SZABOLCS", "VESZPREM", "ZALA"], 2014
MODELS = {
    '`family="negative_binomial"`': {"family": "negative_binomial"},
    '`transform="rain"`': {"transform": "rain"},
}


def read(path: str | Path) -> xr.DataArray:
    table = pd.read_csv(datasets.existing(path, SOURCE), parse_dates=["time"])
    columns = ["location", "time", "lat", "lon", "chickenpox"]
    return fs.as_fields(table[columns], station="location", replicate="time")


def interval_score(low: xr.DataArray, high: xr.DataArray, truth: xr.DataArray) -> float:
    """That of central 95% intervals: their width, and 40 times any miss."""
    return float((high - low + 40 * ((low - truth).clip(0) + (truth - high).clip(0))).mean())


def scores(fit: fs.Fit, cases: xr.DataArray, year: int, counties: Sequence[str]) -> list[float]:
    """The squared error and the interval score of some counties' year, given the rest so far."""
    cases = cases.sel(time=slice(str(year)))
    held = (cases["time.year"] == year) & cases["station"].isin(counties)
    truth = cases.where(held, drop=True)
    found = fit.predict(truth, cases.where(~held), quantiles=[0.025, 0.975], posterior_draws=2)
    return [
        float(((found["mean"] - truth) ** 2).mean()),
        interval_score(*found["quantiles"], truth),
    ]


def study(cases: xr.DataArray) -> str:
    """Beside the test, each fifth of the counties is held out of 2013 in the same way."""
    train, rows = cases.where((cases["time.year"] < YEAR) | ~cases["station"].isin(HELD_OUT)), []
    for name, options in MODELS.items():
        fit = fs.fit(train, time="time", mean=fs.Seasonal(), random_seed=1, **options)
        print(fit, end="\n\n")
        folds = [scores(fit, train, YEAR - 1, train["station"].values[k::5]) for k in range(5)]
        both = scores(fit, cases, YEAR, HELD_OUT), pd.DataFrame(folds).mean()
        rows.append(
            [name, *(x for square, score in both for x in (f"{square**0.5:.1f}", f"{score:.0f}"))]
        )
    return markdown.table(
        ["Model", "RMSE", "Interval score", "RMSE, 2013", "Interval score, 2013"], rows
    )


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m models.chickenpox", description=__doc__)
    parser.add_argument("path", help=f"your copy of {SOURCE}")
    try:
        cases = read(parser.parse_args(arguments).path)
    except FileNotFoundError as error:
        parser.error(str(error))
    print(study(cases))


if __name__ == "__main__":
    main()
