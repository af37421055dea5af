"""Counts and exceedances over a latent field, beside PyMC's HSGP and Latent."""

import argparse
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import special, stats
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

import fsbgl_pymc as fs
from fsbgl_pymc._small_scale.markov.ordering import maximin

from . import heaton, markdown

HELD_OUT = 1000
TASKS = ("rough", "smooth", "hot")
METHODS = "vecchia:NEIGHBOURS; hsgp:SIDE or noisy-hsgp:SIDE, with SIDE x SIDE functions; or latent"
QUIET = {"random_seed": 0, "progressbar": False}
ONE_CHAIN = QUIET | {"chains": 1, "compute_convergence_checks": False}


@dataclass(frozen=True)
class Task:
    """Values at (n, 2) points within the unit square. The last `held_out` are for the score."""

    points: np.ndarray
    values: np.ndarray
    smoothness: float
    binary: bool
    held_out: int

    @property
    def known(self) -> np.ndarray:
        return self.points[: -self.held_out]

    @property
    def new(self) -> np.ndarray:
        return self.points[-self.held_out :]


def counts(places: int, held_out: int, smoothness: float) -> Task:
    """Poisson counts. The log rate is a Matern field with mean 0, sd 1 and length scale 0.1."""
    rng = np.random.default_rng(0)
    points = rng.random((places + held_out, 2))
    x = cdist(points, points) * np.sqrt(2 * smoothness) / 0.1
    covariance = np.exp(-x) * (1 if smoothness == 0.5 else 1 + x + x**2 / 3)
    root = np.linalg.cholesky(covariance + 1e-8 * np.eye(len(x)))
    values = rng.poisson(np.exp(root @ rng.standard_normal(len(x))))
    return Task(points, values, smoothness, False, held_out)


def hot_pixels(path: str | Path, places: int, held_out: int) -> Task:
    """Whether random pixels of Heaton et al.'s field of MODIS temperatures exceed its median."""
    pixels = heaton.read(path)[0].stack(cell=("lat", "lon")).dropna("cell")
    chosen = np.random.default_rng(0).choice(pixels.size, places + held_out, replace=False)
    east = pixels["lon"] * np.cos(np.radians(pixels["lat"].mean()))
    points = np.column_stack([east, pixels["lat"]])[chosen]
    points = (points - points.min(axis=0)) / np.ptp(points, axis=0).max()
    return Task(points, (pixels > pixels.median()).values[chosen].astype(int), 0.5, True, held_out)


Field = tuple[TensorVariable, Callable[[str], TensorVariable]]
"""At the known points; and what adds it to the model at the new ones, under a name."""
Method = Callable[[Task, TensorVariable, TensorVariable], Field]
"""From a task, the field's sd and its length scale."""


def ours(neighbours: int, task: Task, sd: TensorVariable, length: TensorVariable) -> Field:
    nu = task.smoothness
    cov = fs.Matern(variance=sd**2, range=length / np.sqrt(2 * nu), smoothness=nu)
    gp = fs.FullScale(basis=None, cov=cov, engine=fs.Vecchia(neighbours))
    known, new = ({"x": points[:, 0], "y": points[:, 1]} for points in (task.known, task.new))
    return gp.prior("f", known), partial(gp.conditional, at=new)


class Exponential(pm.gp.cov.Matern12):
    """With the spectral density on the plane, which HSGP needs."""

    def power_spectral_density(self, omega: TensorVariable) -> TensorVariable:
        return 2 * np.pi * self.ls**2 * (1 + self.ls**2 * pt.sum(omega**2, axis=1)) ** -1.5


def _kernel(task: Task, sd: TensorVariable, length: TensorVariable) -> pm.gp.cov.Covariance:
    return sd**2 * (Exponential if task.smoothness == 0.5 else pm.gp.cov.Matern52)(2, ls=length)


def hsgp(side: int, task: Task, sd: TensorVariable, length: TensorVariable) -> Field:
    gp = pm.gp.HSGP(m=[side, side], c=1.3, cov_func=_kernel(task, sd, length))
    return gp.prior("f", task.known), partial(gp.conditional, Xnew=task.new)


def noisy_hsgp(side: int, task: Task, sd: TensorVariable, length: TensorVariable) -> Field:
    """An independent term at each place stands in for the detail that the functions lack."""
    (field, extend), noise = hsgp(side, task, sd, length), pm.HalfNormal("noise", 0.5)

    def with_noise(name: str) -> TensorVariable:
        return pm.Normal(name, extend(f"{name}_smooth"), noise, shape=task.held_out)

    return field + noise * pm.Normal("jumps", shape=len(task.known)), with_noise


def coarse_to_fine(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points in the order of our Markov field, and the column of its normals for each."""
    stored = np.lexsort(points.T)
    columns = np.argsort(maximin(np.pad(points[stored], ((0, 0), (0, 1)))))
    return stored[columns], columns


def latent(task: Task, sd: TensorVariable, length: TensorVariable) -> Field:
    """In our order, so that each of its normals means what one of ours does."""
    gp, order = pm.gp.Latent(cov_func=_kernel(task, sd, length)), coarse_to_fine(task.known)[0]
    field = gp.prior("f", task.known[order])
    return field[np.argsort(order)], partial(gp.conditional, Xnew=task.new)


def method_named(name: str) -> Method:
    kinds = {"vecchia": ours, "hsgp": hsgp, "noisy-hsgp": noisy_hsgp}
    kind, _, size = name.partition(":")
    if name == "latent":
        return latent
    if kind in kinds and size.isdigit():
        return partial(kinds[kind], int(size))
    raise ValueError(f"A method is {METHODS}; not {name!r}.")


def build(task: Task, method: Method) -> tuple[pm.Model, Callable[[str], TensorVariable]]:
    """Every method has the same priors and likelihood."""
    with pm.Model() as model:
        sd, length = pm.LogNormal("sd", 0, 0.5), pm.LogNormal("length", np.log(0.1), 0.5)
        field, extend = method(task, sd, length)
        link = pm.Deterministic("link", pm.Normal("level", 0, 2) + field)
        values = task.values[: -task.held_out]
        if task.binary:
            pm.Bernoulli("values", logit_p=link, observed=values)
        else:
            pm.Poisson("values", pt.exp(link), observed=values)
    return model, extend


def log_densities(task: Task, links: np.ndarray) -> np.ndarray:
    """Of each held-out value, given (draws, held out) values of the linear predictor."""
    truth = task.values[-task.held_out :]
    if task.binary:
        each = special.log_expit(np.where(truth, links, -links))
    else:
        each = stats.poisson.logpmf(truth, np.exp(links))
    return special.logsumexp(each, axis=0) - np.log(len(links))


@dataclass(frozen=True)
class Tuning:
    """What PyMC's NUTS learned on our model. It suits Latent, which would take hours to tune."""

    start: dict[str, np.ndarray]
    variances: dict[str, np.ndarray]
    step: float

    @classmethod
    def on(cls, task: Task, method: Method, tune: int) -> "Tuning":
        with build(task, method)[0] as model:
            step = pm.NUTS()
            idata = pm.sample(1, tune=tune, step=step, **ONE_CHAIN)
        last = {name: x.values[0, -1] for name, x in idata.posterior.data_vars.items()}
        last |= {f"{name}_log__": np.log(last[name]) for name in ("sd", "length")}
        start = {x.name: last[x.name] for x in model.value_vars}
        ends = np.cumsum([x.size for x in start.values()])
        metric = np.split(step.potential.velocity(np.ones(ends[-1])), ends[:-1])
        variances, columns = dict(zip(start, metric, strict=True)), coarse_to_fine(task.known)[1]
        for values in (start, variances):
            values["f_rotated_"] = values["f_normals"].ravel()[columns]
        return cls(start, variances, float(idata.sample_stats["step_size_bar"][0, -1]))

    def options(self, model: pm.Model) -> dict[str, object]:
        """For `pm.sample`: a start in the posterior, a diagonal metric and a step size."""
        start = {x.name: np.asarray(self.start[x.name]) for x in model.value_vars}
        variances = np.concatenate([self.variances[name] for name in start])
        scale = self.step * len(variances) ** 0.25
        step = pm.NUTS(scaling=variances, is_cov=True, step_scale=scale, adapt_step_size=False)
        step.step(start)  # compiles
        return {"step": step, "initvals": start, "tune": 0}


def run(
    task: Task, method: Method, draws: int, tune: int | Tuning
) -> dict[str, float | np.ndarray]:
    """One chain. Its seconds include any tuning, but not compiling."""
    model, extend = build(task, method)
    with model:
        options = tune.options(model) if isinstance(tune, Tuning) else {"tune": tune}
        idata = pm.sample(draws, **options, **ONE_CHAIN)
        extend("new")
        new = pm.sample_posterior_predictive(idata, var_names=["new"], **QUIET)
    posterior, sampled = idata.posterior, idata.sample_stats
    level = posterior["level"].values[0, :, None]
    ess = az.ess(idata, var_names=["sd", "length", "level", "link"])
    return {
        "densities": log_densities(task, level + new.posterior_predictive["new"].values[0]),
        "field": float(ess["link"].median()),
        "parameters": min(float(ess[name]) for name in ("sd", "length", "level")),
        "seconds": float((dict(sampled.attrs) | dict(posterior.attrs))["sampling_time"]),
        "steps": float(sampled["n_steps"].mean()),
        "divergences": float(sampled["diverging"].sum()),
    }


def compare(task: Task, methods: dict[str, Method], draws: int, tune: int | Tuning) -> str:
    rows, first = [], None
    for name, method in methods.items():
        found = run(task, method, draws, tune)
        first = found["densities"] if first is None else first
        gap, seconds = found["densities"] - first, found["seconds"]
        rows.append(
            [
                name,
                f"{np.mean(found['densities']):.3f}",
                f"{gap.mean():+.3f} ± {stats.sem(gap):.3f}" if rows else "",
                *(f"{found[key] / seconds:.3g}" for key in ("field", "parameters")),
                *(f"{found[key]:.0f}" for key in ("seconds", "steps", "divergences")),
            ]
        )
        print(markdown.row(rows[-1]), file=sys.stderr)
    header = ["Method", "Log density", "Less the first's", "ESS/s, field", "ESS/s, parameters"]
    return markdown.table([*header, "Seconds", "Gradients a draw", "Divergences"], rows)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m models.counts", description=__doc__)
    parser.add_argument("task", choices=TASKS, help="simulated counts, or real hot pixels")
    parser.add_argument("--path", help=f"for hot: your copy of {heaton.SOURCE}")
    parser.add_argument("--places", type=int, default=2000, help="to fit")
    parser.add_argument("--held-out", type=int, default=HELD_OUT, help="places to score")
    parser.add_argument("--methods", nargs="+", default=["vecchia:10", "hsgp:30"], help=METHODS)
    parser.add_argument("--draws", type=int, default=300)
    parser.add_argument("--tune", type=int, default=200)
    parser.add_argument(
        "--tune-once",
        action="store_true",
        help="tune PyMC's NUTS on the first method, and start every method where that ended",
    )
    options = parser.parse_args(arguments)
    if options.task == "hot" and options.path is None:
        parser.error(f"hot needs --path: your copy of {heaton.SOURCE}")
    kinds = [name.partition(":")[0] for name in options.methods]
    if options.tune_once and (kinds[0] != "vecchia" or not {*kinds} <= {"vecchia", "latent"}):
        parser.error("--tune-once takes a vecchia method, and then only vecchia or latent ones")
    sizes = options.places, options.held_out
    try:
        methods = {name: method_named(name) for name in options.methods}
        if options.task == "hot":
            task = hot_pixels(options.path, *sizes)
        else:
            task = counts(*sizes, 0.5 if options.task == "rough" else 2.5)
    except (FileNotFoundError, ValueError) as error:
        parser.error(str(error))
    with threadpool_limits(1):
        tune = options.tune
        if options.tune_once:
            tune = Tuning.on(task, methods[options.methods[0]], tune)
        print(compare(task, methods, options.draws, tune))


if __name__ == "__main__":
    main()
