"""Latent fields that are integrated out: 100,000 binary values, and surveys that grow."""

import multiprocessing
import sys
import time

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import expit

import fsbgl_pymc as fs
from fsbgl_pymc._pymc.inference.laplace import LogPosterior

from .common import alone, seconds, table

COUNT, NEW, VARIANCE, RANGE = 100_000, 10_000, 1.5, 0.02
PATIENCE, DRAWING = 1.0, 30.0
"""The rival gets so many times our time, and so many seconds more to draw the data."""


def binary(count: int) -> xr.DataArray:
    """Under a Matern field of smoothness 1.5 on the unit square, as a sum of 4,000 waves."""
    rng = np.random.default_rng(0)
    points, eta = rng.random((count, 2)), np.zeros(count)
    for _ in range(40):
        waves = rng.standard_normal((2, 100)) / (RANGE * np.sqrt(rng.chisquare(3, 100)))
        eta += np.cos(points @ waves + rng.uniform(0, 2 * np.pi, 100)).sum(axis=1)
    values = rng.binomial(1, expit(eta * np.sqrt(VARIANCE / 2000)))
    return fs.as_fields(values, x=points[:, 0], y=points[:, 1])


def ours(given: xr.DataArray, at: xr.DataArray, method: str) -> tuple[np.ndarray, list[float]]:
    options = {"mean": "constant", "cov": fs.Matern(smoothness=1.5), "progressbar": False}
    fit = fs.fit(given, family="binomial", method=method, **options)
    return fit.predict(at)["mean"].values, [fit.parameters[x] for x in ("variance", "range")]


def gpboost(given: xr.DataArray, at: xr.DataArray, solver: str) -> tuple[np.ndarray, list[float]]:
    """With its defaults for so many values: 20 neighbours, and iterative methods."""
    import gpboost

    known, new = (np.column_stack([x["x"], x["y"]]) for x in (given, at))
    model = gpboost.GPModel(
        gp_coords=known,
        cov_function="matern",
        cov_fct_shape=1.5,
        gp_approx="vecchia",
        likelihood="bernoulli_logit",
        matrix_inversion_method=solver,
    )
    model.fit(given.values, np.ones((len(known), 1)))
    variance, length = model.get_cov_pars().values[0]
    chances = model.predict(gp_coords_pred=new, X_pred=np.ones((len(new), 1)))["mu"]
    return chances, [variance, length / np.sqrt(3)]


METHODS = {
    'fsbgl-pymc, `method="map"`': (ours, "map"),
    "GPBoost": (gpboost, "iterative"),
}


def run(name: str) -> list[float]:
    values, (method, option) = binary(COUNT + NEW), METHODS[name]
    start, truth = time.perf_counter(), values[COUNT:]
    chances, parameters = method(values[:COUNT], truth, option)
    loss = -np.log(np.where(truth, chances, 1 - chances)).mean()
    return [time.perf_counter() - start, f"{loss:.4f}", *parameters]


def survey_seconds(fields: int, time_dim: str | None) -> float:
    """A value and its gradient, for Gaussian fields that each have 100 places of their own."""
    rng, count = np.random.default_rng(0), 100 * fields
    values = np.where(np.arange(count) // 100 == np.c_[:fields], rng.normal(size=count), np.nan)
    with pm.Model() as model:
        gp = fs.FullScale(None, cov=fs.Matern(smoothness=1.5), time=time_dim, engine=fs.Vecchia(15))
        gp.marginal_likelihood("y", fs.as_fields(values, x=rng.random(count), y=rng.random(count)))
    target = LogPosterior(model)
    start = target.flatten({})
    target(start)
    return seconds(lambda: target(start + rng.normal(0, 0.01, len(start))), 3)


def main() -> None:
    parts = sys.argv[1:] or ["surveys", "binary"]
    if "surveys" in parts:
        counts = (25, 100, 400)
        rows = [
            [n, 100 * n, survey_seconds(n, None), survey_seconds(n, "replicate")] for n in counts
        ]
        table(["Fields", "Values", "Independent (s)", "With `time` (s)"], rows)
    if "binary" in parts:
        name, rival = METHODS
        found, peak = alone(run, name)
        rows, limit = [[name, *found]], PATIENCE * found[0]
        print(f"Our fit and prediction peaked at {peak:.2g} GB.\n", flush=True)
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            pool.apply(binary, (10,))  # so that its imports are not counted
            try:
                rows.append([rival, *pool.apply_async(run, (rival,)).get(limit + DRAWING)])
            except multiprocessing.TimeoutError:
                rows.append([rival, f"Stopped after {limit:.0f}", "", "", ""])
        table(["Method", "Time (s)", "Log loss", "Variance", "Range"], rows)


if __name__ == "__main__":
    main()
