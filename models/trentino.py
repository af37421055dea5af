"""Monthly means at ungauged Alpine stations, from draws of daily minimum temperature.

A total over time is honest only if a draw holds the error of the mean through all its days, and a
day's interval only if the spread follows the season. The data are those of Cordano and Eccel's R
package RMAWGEN (GPL). Download data/trentino.rda from
https://github.com/cran/RMAWGEN.
"""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import fsbgl_pymc as fs

from . import datasets, markdown

SOURCE = "data/trentino.rda in https://github.com/cran/RMAWGEN"
FAULTY = ["T0355", "T0018"]
VARIABLES = {
    "tmin": ("TEMPERATURE_MIN", "degC"),
    "tmax": ("TEMPERATURE_MAX", "degC"),
    "pr": ("PRECIPITATION", "mm"),
}
FOLDS, DRAWS = 5, 200
PERIODS = {"Days": "D", "Months": "MS", "Years": "YS"}
SEASONS = ("DJF", "MAM", "JJA", "SON")
Checks = dict[str, xr.DataArray]
"""Whether the 95% interval holds the mean of each period; and each day's "error" and "variance"."""


def read(path: str | Path) -> xr.DataArray:
    """2000 to 2004, at the stations that are over 80% complete and not faulty."""
    fields = whole_record(path, "tmin").sel(time=slice("2000", "2004"))
    return fields[:, fields.notnull().mean("time") > 0.8]


def whole_record(path: str | Path, name: str) -> xr.DataArray:
    """One of `VARIABLES` on every day, at the stations that are not faulty."""
    import rdata

    record = rdata.read_rda(datasets.existing(path, SOURCE), default_encoding="ascii")
    key, units = VARIABLES[name]
    table, names = record[key], np.asarray(record["STATION_NAMES"])
    lon, lat, _ = np.asarray(record["STATION_LATLON"]).T
    coords = {
        "time": pd.to_datetime(table[["year", "month", "day"]].astype(int)).to_numpy(),
        "station": names,
        "lon": ("station", lon, datasets.LON),
        "lat": ("station", lat, datasets.LAT),
        "elevation": ("station", np.asarray(record["ELEVATION"]), {"units": "m"}),
    }
    values = datasets.plain(table[names].to_numpy(float))
    fields = xr.DataArray(values, coords, ("time", "station"), name, {"units": units})
    return fields.drop_sel(station=FAULTY)


def held_out(fields: xr.DataArray, fold: int) -> tuple[Checks, Checks]:
    """At every fifth station in the last two years: given the others, and given nothing."""
    held = np.arange(fields.sizes["station"]) % FOLDS == fold
    training, later = fields.sel(time=slice("2002")), fields.sel(time=slice("2003", None))
    model = {"mean": fs.Seasonal(), "time": "time", "terrain": "elevation"}
    fit = fs.fit(training[:, ~held], **model, random_seed=1, progressbar=False)
    truth = later[:, held]
    given = fit.simulate(truth, later[:, ~held], draws=DRAWS, random_seed=1)
    free = fit.simulate(truth, conditional=False, draws=DRAWS, random_seed=1)
    return checks(given, truth), checks(free, truth)


def checks(draws: xr.DataArray, truth: xr.DataArray) -> Checks:
    draws = draws.where(truth.notnull())
    found = {
        "error": draws.mean("draw") - truth,
        "variance": draws.var("draw", ddof=1, skipna=False),
    }
    for name, period in PERIODS.items():
        true, drawn = (
            x if period == "D" else x.resample(time=period).mean() for x in (truth, draws)
        )
        low, high = drawn.quantile([0.025, 0.975], "draw", skipna=False)
        found[name] = ((low <= true) & (true <= high)).where(true.notnull())
    return found


def by_season(folds: Sequence[Checks]) -> pd.DataFrame:
    """The coverage of the daily intervals, and the errors beside the predicted sd."""
    inside, error, variance = (
        xr.concat([fold[name] for fold in folds], "station")
        for name in ("Days", "error", "variance")
    )

    def mean(days: xr.DataArray) -> pd.Series:
        return days.groupby("time.season").mean(...).to_series()

    columns = {"Coverage": mean(inside), "RMSE": mean(error**2) ** 0.5, "Sd": mean(variance) ** 0.5}
    return pd.DataFrame(columns).loc[list(SEASONS)]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m models.trentino", description=__doc__)
    parser.add_argument("path", help=f"your copy of {SOURCE}")
    try:
        fields = read(parser.parse_args(arguments).path)
    except FileNotFoundError as error:
        parser.error(str(error))
    warnings.simplefilter("once", fs.FitWarning)
    folds, free = zip(*(held_out(fields, fold) for fold in range(FOLDS)), strict=True)
    rows = []
    for name in PERIODS:
        inside = np.concatenate([fold[name].values.ravel() for fold in folds])
        rows.append([name, f"{np.isfinite(inside).sum():,}", f"{np.nanmean(inside):.3f}"])
    print(f"{fields.sizes['station']} stations\n")
    print(markdown.table(["Means over", "Count", "Coverage"], rows))
    for title, found in {"Given the other stations": folds, "Given nothing": free}.items():
        seasons = by_season(found)
        rows = [[str(name), *(f"{x:.3f}" for x in row)] for name, row in seasons.iterrows()]
        print(f"\n{markdown.table([title, *seasons.columns], rows)}")
        print(f"\nCoverage differs by {np.ptp(seasons['Coverage'].values):.3f} between seasons.")


if __name__ == "__main__":
    main()
