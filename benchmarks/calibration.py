"""Simulation-based calibration on a small problem, and what it costs to plug in an estimate of Q.

Each trial draws the five small-scale parameters from their priors, and then fields by dense
algebra. If the posterior is right, the truth's rank among its draws is uniform.
"""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy import special, stats
from scipy.spatial.distance import cdist

import fsbgl_pymc as fs
from fsbgl_pymc._pymc.inference.mode import Mode, find_mode
from fsbgl_pymc._pymc.inference.nuts import WhitenedNUTS
from fsbgl_pymc._pymc.inference.ridge import whiten
from fsbgl_pymc._threads import single_blas_thread
from models.design import random_graph

from . import default_fits
from .common import table

TRIALS, REPLICATES, TUNE, KEPT, THIN = 200, 30, 40, 39, 2
PREDICTION_TRIALS, BOOTSTRAP, GIVEN_SITES = 20, 8, 12

POINTS = np.indices((8, 8)).reshape(2, -1).T / 7
BASIS, PRECISION = fs.Cosine(4), random_graph(4)
LOG_NORMAL = {
    "variance": (1.0, 0.4),
    "range": (0.3, 0.3),
    "smoothness": (0.7, 0.3),
    "nugget": (0.1, 0.5),
}
"""The median of each prior, and the sd of its log."""
SUPPORT = (0.5, 0.9)
NAMES = (*LOG_NORMAL, "support")


def draw_truth(rng: np.random.Generator) -> np.ndarray:
    """Parameters from the priors, in PyMC's unconstrained space."""
    medians, sds = np.array([*LOG_NORMAL.values()]).T
    return np.append(rng.normal(np.log(medians), sds), rng.logistic())


def natural(x: np.ndarray) -> dict[str, float]:
    support = SUPPORT[0] + (SUPPORT[1] - SUPPORT[0]) * special.expit(x[4])
    return dict(zip(NAMES, [*np.exp(x[:4]), support], strict=True))


def draw_fields(p: dict[str, float], count: int, rng: np.random.Generator) -> xr.DataArray:
    distance, nu, basis = cdist(POINTS, POINTS), p["smoothness"], BASIS(POINTS)
    x, t = np.maximum(distance / p["range"], 1e-30), np.minimum(distance / p["support"], 1)
    matern = 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)
    covariance = p["variance"] * matern * (1 - t) ** 6 * (35 * t**2 + 18 * t + 3) / 3
    covariance += p["nugget"] * np.eye(len(POINTS)) + basis @ np.linalg.solve(PRECISION, basis.T)
    values = rng.standard_normal((count, len(POINTS))) @ np.linalg.cholesky(covariance).T
    return fs.as_fields(values, x=POINTS[:, 0], y=POINTS[:, 1])


class Compiled:
    """A model that is compiled once. New fields enter through its mean, and Q as data."""

    def __init__(self, first: xr.DataArray, free_alpha: bool) -> None:
        self.first = first.values
        with pm.Model() as self.model:
            free = {k: pm.LogNormal(k, np.log(m), sd) for k, (m, sd) in LOG_NORMAL.items()}
            nugget = free.pop("nugget")
            cov = fs.TaperedMatern(**free, support=pm.Uniform("support", *SUPPORT))
            precision = None if free_alpha else pm.Data("precision", PRECISION)
            self.gp = fs.FullScale(BASIS, precision, cov, nugget, engine="dense")
            self.gp.marginal_likelihood("y", first, mu=pm.Data("shift", 0 * self.first))
        self.start = self.model.initial_point()
        self.function = self.model.logp_dlogp_function(ravel_inputs=True, initial_point=self.start)
        self.function.set_extra_values({})

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self.function._pytensor_function(x)
        return float(value), gradient

    def mode(self, fields: xr.DataArray, **data: np.ndarray) -> Mode:
        pm.set_data({"shift": self.first - fields.values, **data}, model=self.model)
        return find_mode(self, np.array([*self.start.values()]))

    def sample(self, mode: Mode, rng: np.random.Generator) -> tuple[np.ndarray, int]:
        """Thinned draws with their log density last, from the step that `fs.nuts_start` makes."""
        shared = {
            "model": self.model,
            "logp_dlogp_func": self.function,
            "initial_point": self.start,
        }
        coordinates = whiten(self, mode)
        step = WhitenedNUTS(coordinates=coordinates, rng=rng.spawn(1)[0], **shared)
        step.potential.set_rng(rng.spawn(1)[0])
        point, rows, divergences = dict(zip(self.start, mode.point, strict=True)), [], 0
        for i in range(TUNE + KEPT * THIN):
            step.tune = i < TUNE
            point, (report,) = step.step(point)
            rows.append([*point.values(), report["model_logp"]])
            divergences += report["diverging"] and not step.tune
        return np.array(rows[TUNE + THIN - 1 :: THIN]), divergences


def covers(mode: Mode, truth: np.ndarray) -> np.ndarray:
    """Whether each 90% interval of the Laplace approximation holds the truth."""
    sds = np.sqrt(np.linalg.inv(mode.curvature).diagonal())
    return np.abs(truth - mode.point) < special.ndtri(0.95) * sds


def parameters(trials: int = TRIALS) -> None:
    rng = np.random.default_rng(0)
    first = draw_fields(natural(draw_truth(rng)), REPLICATES, rng)
    given_q, first_stage = Compiled(first, False), Compiled(first, True)
    ranks, laplace, plugged, divergences = [], [], [], 0
    for _ in range(trials):
        truth = draw_truth(rng)
        fields = draw_fields(natural(truth), REPLICATES, rng)
        mode = given_q.mode(fields, precision=PRECISION)
        draws, diverged = given_q.sample(mode, rng)
        ranks.append((draws < [*truth, given_q(truth)[0]]).sum(axis=0))
        laplace.append(covers(mode, truth))
        divergences += diverged
        x = first_stage.mode(fields).point
        estimate = first_stage.gp.estimate_precision(natural(x) | {"alpha": np.exp(x[5])})
        plugged.append(covers(given_q.mode(fields, precision=estimate.precision), truth))

    rows: list[list[Any]] = []
    for i, (name, rank) in enumerate(
        zip([*NAMES, "log density"], np.transpose(ranks), strict=True)
    ):
        counts = np.bincount(rank * 10 // (KEPT + 1), minlength=10)
        inside = np.abs(rank - KEPT / 2) < 0.45 * (KEPT + 1)
        shares = [inside, *(np.array(x)[:, i] for x in (laplace, plugged) if i < len(NAMES))]
        coverage = [f"{share.mean():.1%}" for share in shares] + [""] * (3 - len(shares))
        rows.append([name, " ".join(map(str, counts)), stats.chisquare(counts).pvalue, *coverage])
    print(f"{trials} trials; {divergences} of {trials * KEPT * THIN:,} NUTS steps diverged\n")
    header = ["", "NUTS ranks, by tenth", "p (uniform)", "NUTS", "Laplace", "Laplace, Q estimated"]
    table(header, rows)


def predictions(trials: int = PREDICTION_TRIALS) -> None:
    """Only Q is estimated. New fields are predicted from a few sites, so that Q matters."""
    rng, rows = np.random.default_rng(1), []
    ways = {"Q known": {"precision": PRECISION}, "Plug-in": {}}
    ways[f"bootstrap={BOOTSTRAP}"] = {"bootstrap": BOOTSTRAP}
    for count in (10, 30):
        coverage = np.empty((trials, len(ways)))
        for trial in range(trials):
            p = natural(draw_truth(rng))
            fields, new = draw_fields(p, count, rng), draw_fields(p, 100, rng)
            sites = rng.permutation(len(POINTS))
            given, truth = new[:, sites[:GIVEN_SITES]], new[:, sites[GIVEN_SITES:]]
            known = {"nugget": p.pop("nugget"), "cov": fs.TaperedMatern(**p), "basis": BASIS}
            known |= {"mean": 0, "scale": None, "method": "map", "progressbar": False}
            for k, options in enumerate(ways.values()):
                pit = fs.fit(fields, random_seed=rng, **known, **options).pit(truth, given)
                coverage[trial, k] = np.mean(np.abs(pit.values - 0.5) < 0.45)
        errors = coverage.std(axis=0, ddof=1) / np.sqrt(trials)
        cells = [f"{m:.1%} ± {e:.1%}" for m, e in zip(coverage.mean(axis=0), errors, strict=True)]
        rows.append([count, *cells])
    print(f"Coverage of 90% prediction intervals over {trials} trials, with its standard error\n")
    table(["Training fields", *ways], rows)


def main() -> None:
    with single_blas_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore", fs.FitWarning)
        parameters()
        predictions()
    default_fits.main()


if __name__ == "__main__":
    main()
