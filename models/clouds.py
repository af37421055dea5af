"""Fill simulated clouds in hourly ERA5 temperature, beside simple ways to fill gaps.

The data are from ECMWF's ERA5 reanalysis (Hersbach et al., 2020), and contain modified Copernicus
Climate Change Service information. DINEOF is the method of Beckers and Rixen (2003), in a plain
version of our own. The other rivals are interpolation in time and a vector autoregression.
"""

import argparse
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

import fsbgl_pymc as fs

from . import era5, markdown, ridge_var
from .rivals import gaussian_scores

HOURS = 240
ROWS = ("linear", "dineof", "ridge", "space", "separable", "time")
_MOST_MODES, _PATIENCE, _SWEEPS, _HELD_SHARE = 80, 3, 30, 0.1
_TILE = 8

Filler = Callable[[np.ndarray], np.ndarray]
"""From (time, place) values with gaps to the same without."""


def clouds(shape: Sequence[int], seed: int = 0) -> np.ndarray:
    """Half of each field, in patches some ten cells wide that are new at every time."""
    noise = gaussian_filter(np.random.default_rng(seed).normal(size=shape), (0, 3, 3))
    return noise > np.median(noise)


def held_out(values: np.ndarray) -> np.ndarray:
    """A few values to tune on: those of some fields that lie under other fields' gaps."""
    rng, gaps = np.random.default_rng(1), np.isnan(values)
    chosen = rng.random(len(values)) < 2 * _HELD_SHARE
    return ~gaps & gaps[rng.permutation(len(values))] & chosen[:, None]


def in_time(values: np.ndarray) -> np.ndarray:
    return pd.DataFrame(values).interpolate(limit_direction="both").to_numpy()


def _by_modes(values: np.ndarray, most: int) -> Iterator[np.ndarray]:
    """The fillings from 1, 2, ... leading EOFs. Each is iterated from the one before."""
    gaps, mean = np.isnan(values), np.nanmean(values)
    filled = np.nan_to_num(values - mean)
    for modes in range(1, min(most, len(values) - 1) + 1):
        for _ in range(_SWEEPS):
            leading = np.linalg.eigh(filled @ filled.T)[1][:, -modes:]
            new = (leading @ (leading.T @ filled))[gaps]
            change, filled[gaps] = np.std(new - filled[gaps]), new
            if change < 1e-3 * filled.std():
                break
        yield filled + mean


def dineof_for(values: np.ndarray) -> Filler:
    """With the number of EOFs that best predicts held-out values."""
    held, errors = held_out(values), []
    for filled in _by_modes(np.where(held, np.nan, values), _MOST_MODES):
        errors.append(np.mean((filled - values)[held] ** 2))
        if len(errors) - np.argmin(errors) > _PATIENCE:
            break
    return lambda gappy: list(_by_modes(gappy, int(np.argmin(errors)) + 1))[-1]


def autoregression_for(grid: Sequence[int]) -> Filler:
    """A ridge vector autoregression in each square tile. One for the whole grid is too slow."""
    rows, columns = np.indices(grid).reshape(2, -1) // _TILE
    tiles = rows * grid[1] + columns

    def fill(values: np.ndarray) -> np.ndarray:
        filled = np.empty_like(values)
        for tile in np.unique(tiles):
            filled[:, tiles == tile] = ridge_var.fill(values[:, tiles == tile], 2, rounds=3)
        return filled

    return fill


def rival_scores(fill: Filler, values: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """Its sd is the size of its errors on held-out values."""
    held = held_out(values)
    sd = np.sqrt(np.nanmean((fill(np.where(held, np.nan, values)) - values)[held] ** 2))
    return gaussian_scores(fill(values) - truth, sd)


def study(fields: xr.DataArray, rows: Sequence[str]) -> str:
    hidden = clouds(fields.shape)
    cloudy, truth = fields.where(~hidden), fields.where(hidden)
    flat = [x.values.reshape(len(x), -1) for x in (cloudy, truth)]
    separable = fs.Autoregression("time", lags=1, separable=True)
    methods = {
        "linear": ("Linear in time", lambda: rival_scores(in_time, *flat)),
        "dineof": ("DINEOF", lambda: rival_scores(dineof_for(flat[0]), *flat)),
        "ridge": (
            f"Ridge vector autoregression in tiles of {_TILE} x {_TILE}",
            lambda: rival_scores(autoregression_for(fields.shape[1:]), *flat),
        ),
        "separable": (
            "Separable in time, with one lag",
            lambda: fs.fit(cloudy, time=separable, random_seed=0).score(truth),
        ),
        "space": ("`fs.fit(cloudy)`", lambda: fs.fit(cloudy, random_seed=0).score(truth)),
        "time": (
            '`fs.fit(cloudy, time="time")`',
            lambda: fs.fit(cloudy, time="time", random_seed=0).score(truth),
        ),
    }
    lines = []
    for label, run in (methods[row] for row in rows):
        found = run()
        lines.append([label, *(f"{found[name]:.3f}" for name in ("crps", "rmse", "coverage"))])
    return markdown.table(["Method", "CRPS (K)", "RMSE (K)", "95% coverage"], lines)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help=f"your copy of {era5.SOURCE}")
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=ROWS, help="(default: all)")
    chosen = parser.parse_args(arguments)
    try:
        fields = era5.read(chosen.path)
    except FileNotFoundError as error:
        parser.error(str(error))
    print(study(fields[:HOURS], chosen.rows))


if __name__ == "__main__":
    main()
