"""A weather generator for daily rain in Trentino, by the indices of `fs.check_draws`.

Each method is fitted to 1978 to 1987, and draws those years afresh, given no observation. The data
are those of Cordano and Eccel's R package RMAWGEN (GPL). Download data/trentino.rda from
https://github.com/cran/RMAWGEN.
"""

import argparse
import sys
import time as clock
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import xarray as xr

import fsbgl_pymc as fs

from . import rain_generators, station_rain, trentino

YEARS, COMPLETE, DRAWS = slice("1978", "1987"), 0.99, 40


def read(path: str | Path) -> xr.DataArray:
    """The ten years, at the stations that are nearly complete and not faulty."""
    rain = trentino.whole_record(path, "pr").sel(time=YEARS)
    return rain[:, rain.notnull().mean("time") > COMPLETE]


def ours(rain: xr.DataArray, draws: int, time: str | fs.Autoregression) -> xr.DataArray:
    start = clock.perf_counter()
    model = {"transform": "rain", "time": time, "mean": fs.Seasonal()}
    fit = fs.fit(rain, **model, random_seed=1, progressbar=False)
    print(f"{fit}\nFitted in {clock.perf_counter() - start:.0f} s.\n", file=sys.stderr)
    return fit.simulate(rain, conditional=False, draws=draws, random_seed=1)


METHODS = {
    "defaults": ("fsbgl-pymc", partial(ours, time="time")),
    "separable": ("Separable", partial(ours, time=fs.Autoregression("time", 1, separable=True))),
    "ridge": ("Censored ridge VAR", rain_generators.censored_var),
    "markov": ("Markov chain and gamma", rain_generators.markov_gamma),
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m models.generator", description=__doc__)
    parser.add_argument("path", help=f"your copy of {trentino.SOURCE}")
    parser.add_argument(
        "--rows", nargs="+", choices=METHODS, default=METHODS, help="(default: all)"
    )
    chosen = parser.parse_args(arguments)
    try:
        rain = read(chosen.path)
    except FileNotFoundError as error:
        parser.error(str(error))
    methods = (METHODS[row] for row in chosen.rows)
    checks = {label: fs.check_draws(generate(rain, DRAWS), rain) for label, generate in methods}
    print(f"{rain.sizes['station']} stations, {rain.sizes['time']:,} days, {DRAWS} draws\n")
    print(station_rain.side_by_side(checks))


if __name__ == "__main__":
    main()
