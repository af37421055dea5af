"""How time and memory grow at ten times the locations, the replicates and the targets.

With the neighbours held fixed, the algebra needs 10 times the work for 10 times n on a grid, and
10^1.5 = 32 times for scattered points, whose factor needs about 13 times the room. Work and room
are at most linear in the replicates and in the targets. Memory is what NumPy allocates at the
peak of one call.
"""

import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import fsbgl_pymc as fs

from .common import (
    PAPER,
    PAPER_NUGGET,
    compiled,
    global_noise,
    known_model,
    scattered_noise,
    seconds,
    table,
)


def narrow(n: int) -> dict[str, float]:
    """About 60 neighbours for each of n points on the unit square."""
    return {"variance": 1.0, "range": 0.05, "smoothness": 0.5, "support": (19.6 / n) ** 0.5}


def on_grid(rows: int, count: int) -> Callable[[], Any]:
    cov = PAPER | {"support": PAPER["support"] * 90 / rows}
    return compiled(global_noise(180 / rows, count), fs.Needlets(3), cov, PAPER_NUGGET)[0]


def on_points(n: int, count: int) -> Callable[[], Any]:
    return compiled(scattered_noise(n, count), fs.Cosine(11), narrow(n), 0.1, "cholmod")[0]


def grid_targets(step: float) -> Callable[[], Any]:
    fit = known_model(global_noise(2.0, 1), fs.Needlets(3), PAPER, PAPER_NUGGET)
    at = global_noise(step, 1)
    return lambda: fit.predict(at)


def point_targets(count: int) -> Callable[[], Any]:
    fit = known_model(scattered_noise(10_000, 1), fs.Cosine(11), narrow(10_000), 0.1)
    at = scattered_noise(count, 1)
    return lambda: fit.predict(at)


def on_markov(n: int, count: int) -> Callable[[], Any]:
    return compiled(scattered_noise(n, count), fs.Cosine(11), narrow(10_000), 0.1, "vecchia")[0]


def markov_targets(count: int) -> Callable[[], Any]:
    cov = fs.Matern(variance=1.0, range=0.05, smoothness=0.5)
    options = {"mean": 0, "scale": None, "method": "map", "progressbar": False}
    fit = fs.fit(scattered_noise(10_000, 1), basis=None, cov=cov, nugget=0.1, **options)
    at = scattered_noise(count, 1)
    return lambda: fit.predict(at)


def network(days: int, rain: bool) -> Callable[[], Any]:
    """A fit and prediction at 81 places: with terrain and gaps, or with predictors and rain."""
    fields, rng = fs.example_fields(days) - 283, np.random.default_rng(0)
    height = (("lat", "lon"), rng.uniform(0, 1000, fields.shape[1:]))
    fields = fields.assign_coords(elevation=height).where(rng.random(fields.shape) > 0.05)
    shared = {"predictors": fields[:, 1::4, 1::4].fillna(0).rename("coarse")} if rain else {}
    own = {"transform": "rain"} if rain else {"terrain": "elevation"}
    fields = fields.clip(min=0) ** 2 if rain else fields

    def call() -> None:
        with warnings.catch_warnings(action="ignore", category=fs.FitWarning):
            fit = fs.fit(fields, **own, **shared, method="map", progressbar=False)
        fit.predict(fields, fields[:, ::2, ::2], **shared)

    return call


def regression(days: int) -> Callable[[], Any]:
    """A fit and prediction at 81 places, on daily predictors that call for every further term."""
    fields = fs.example_fields(days) - 283
    fields["time"] = pd.date_range("1991-01-01", periods=days)
    season = np.cos(2 * np.pi * fields.time.dt.dayofyear / 365.25)
    coarse = (fields - fields.mean("time"))[:, 1::4, 1::4].rename("coarse")
    level = coarse.mean(["lat", "lon"])
    fields = fields + level.roll(time=1) + level * season + abs(level)

    def call() -> None:
        with warnings.catch_warnings(action="ignore", category=fs.FitWarning):
            fit = fs.fit(fields, predictors=coarse, method="map", progressbar=False)
        fit.predict(fields, predictors=coarse)

    return call


def measure(call: Callable[[], Any]) -> tuple[float, float]:
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    time = seconds(call)
    return time if time > 2 else seconds(call, 3), peak


CASES = (
    ("Grid, n from 16,200 to 162,450", on_grid, (90, 32), (285, 32)),
    ("Scattered, n from 10,000 to 100,000", on_points, (10_000, 1), (100_000, 1)),
    ("Grid, N from 32 to 320", on_grid, (90, 32), (90, 320)),
    ("Scattered, N from 32 to 320", on_points, (10_000, 32), (10_000, 320)),
    ("Grid, targets from 103,968 to 1,036,800", grid_targets, (180 / 228,), (0.25,)),
    ("Scattered, targets from 30,000 to 300,000", point_targets, (30_000,), (300_000,)),
    ("Vecchia, n from 10,000 to 100,000", on_markov, (10_000, 1), (100_000, 1)),
    ("Vecchia, N from 32 to 320", on_markov, (10_000, 32), (10_000, 320)),
    ("Vecchia, targets from 30,000 to 300,000", markov_targets, (30_000,), (300_000,)),
    ("A fit with terrain and gaps, N from 50 to 500", network, (50, False), (500, False)),
    ("A fit to rain with predictors, N from 50 to 500", network, (50, True), (500, True)),
    ("A fit on predictors with every term, N from 1,000 to 10,000", regression, (1000,), (10_000,)),
)


def main() -> None:
    rows = []
    for name, build, *sizes in CASES:
        (time, memory), (more_time, more_memory) = (measure(build(*size)) for size in sizes)
        rows.append([name, time, more_time / time, memory, more_memory / memory])
    table(["Ten times", "Time (s)", "grows by", "Memory (MB)", "grows by"], rows)


if __name__ == "__main__":
    main()
