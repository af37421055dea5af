"""The Laplace approximation to a PyMC model's posterior, and NUTS started from it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.initial_point import make_initial_point_fn

from ..._threads import single_blas_thread
from ..._types import Floats, warn
from .. import compat
from .mode import Mode, find_mode
from .nuts import WhitenedNUTS
from .ridge import whiten

PARETO_K_LIMIT = 0.7
CHECK_DRAWS = 200


def _initial_point(model: Any) -> dict[str, Floats]:
    starts = {v: v.tag.fsbgl_start for v in model.free_RVs if hasattr(v.tag, "fsbgl_start")}
    point = make_initial_point_fn(model=model, overrides=starts)(0)
    return {name: np.asarray(value) for name, value in point.items()}


class LogPosterior:
    """A model's log posterior, with its Jacobian, as a function of one unconstrained vector."""

    def __init__(self, model: Any, tick: Callable[[], None] = lambda: None) -> None:
        if model.discrete_value_vars:
            raise ValueError("A mode needs continuous variables. Marginalise the discrete ones.")
        self.model, self._tick, variables = model, tick, model.value_vars
        with compat.interpreted():
            self._initial = _initial_point(model) if variables else {}
            self._logp = model.logp(jacobian=True)
            gradients = pytensor.grad(self._logp, variables) if variables else []
        self._both = compat.function(variables, [self._logp, *gradients])
        self._names = [variable.name for variable in variables]

    def flatten(self, point: Mapping[str, Any]) -> Floats:
        """A vector from unconstrained values by name. Absent ones take their initial values."""
        parts = [np.ravel(point.get(name, self._initial[name])) for name in self._names]
        return np.concatenate([np.empty(0), *parts])

    def point(self, x: Floats) -> dict[str, Floats]:
        shapes = [self._initial[name].shape for name in self._names]
        parts = np.split(x, np.cumsum([np.prod(shape, dtype=int) for shape in shapes]))
        return {k: p.reshape(s) for k, p, s in zip(self._names, parts, shapes, strict=False)}

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        self._tick()
        with np.errstate(all="ignore"):
            value, *gradients = self._both(*self.point(x).values())
        return float(value), np.concatenate([np.empty(0), *map(np.ravel, gradients)])

    def log_densities(self, xs: Floats) -> Floats:
        function, values = compat.function(self.model.value_vars, self._logp), []
        with np.errstate(all="ignore"):
            for x in xs:
                values.append(float(function(*self.point(x).values())))
                self._tick()
        return np.array(values)

    def dataset(self, xs: Floats) -> xr.Dataset:
        """The model's variables at (chains, draws, size) vectors, as ArviZ lays out a posterior."""
        model = self.model
        named = [*model.free_RVs, *model.deterministics]
        function = compat.function(model.value_vars, model.replace_rvs_by_values(named))
        rows = [
            [np.array(value) for value in function(*self.point(x).values())]
            for x in xs.reshape(xs.shape[0] * xs.shape[1], -1)
        ]
        variables, coords = {}, {"chain": np.arange(xs.shape[0]), "draw": np.arange(xs.shape[1])}
        for variable, column in zip(named, zip(*rows, strict=True), strict=True):
            given = model.named_vars_to_dims.get(variable.name) or [None] * variable.ndim
            dims = [dim or f"{variable.name}_dim_{axis}" for axis, dim in enumerate(given)]
            coords |= {
                d: np.array(model.coords[d]) for d in dims if model.coords.get(d) is not None
            }
            values = np.reshape(column, (*xs.shape[:2], *column[0].shape))
            variables[variable.name] = (("chain", "draw", *dims), values)
        return xr.Dataset(variables, coords)


def gaussian_draws(mode: Mode, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Draws about a mode, and their log densities up to a constant."""
    normals = rng.standard_normal((count, len(mode.point)))
    root = np.linalg.cholesky(np.linalg.inv(mode.curvature))
    return mode.point + normals @ root.T, -(normals**2).sum(axis=1) / 2


def approximate(
    target: LogPosterior, mode: Mode, draws: int, rng: np.random.Generator
) -> xr.Dataset:
    """Two chains of Laplace draws. The attributes hold the Pareto k of their weights."""
    each = -(-draws // 2)
    xs, proposal = gaussian_draws(mode, max(2 * each, CHECK_DRAWS), rng)
    log_weights = target.log_densities(xs[:CHECK_DRAWS]) - proposal[:CHECK_DRAWS]
    log_weights = np.nan_to_num(log_weights - np.nanmax(log_weights), nan=-1e3, neginf=-1e3)
    weights = np.exp(log_weights)
    return target.dataset(xs[: 2 * each].reshape(2, each, len(mode.point))).assign_attrs(
        pareto_k=compat.pareto_k(log_weights) if np.ptp(log_weights) > 0.05 else 0.0,
        importance_efficiency=float(weights.mean() ** 2 / np.mean(weights**2)),
    )


def laplace_warning(posterior: xr.Dataset) -> str | None:
    if (k := posterior.attrs.get("pareto_k", 0.0)) <= PARETO_K_LIMIT:
        return None
    return (
        f"The Laplace approximation failed its check (Pareto k = {k:.2f}, above {PARETO_K_LIMIT}), "
        "so the parameters' intervals may be off. Use NUTS (method='nuts') if they matter."
    )


def mode_warning(mode: Mode) -> str | None:
    if mode.converged:
        return None
    return (
        f"The search for the mode stopped about {mode.gain:.2g} short of it in log density. "
        "Fix or bound a parameter that the data do not identify."
    )


def start_arguments(
    target: LogPosterior, mode: Mode, chains: int, rng: np.random.Generator
) -> dict[str, Any]:
    with single_blas_thread():
        coordinates = whiten(target, mode)
    starts = [
        coordinates.forward(z)[0] for z in rng.standard_normal((chains, coordinates.size)) / 2
    ]
    step = WhitenedNUTS(model=target.model, coordinates=coordinates, rng=rng)
    return {"step": step, "initvals": [target.point(x) for x in starts], "chains": chains}


def _mode(model: Any) -> tuple[LogPosterior, Mode]:
    target = LogPosterior(pm.modelcontext(model))
    mode = find_mode(target, target.flatten({}))
    if message := mode_warning(mode):
        warn(message)
    return target, mode


@single_blas_thread()
def laplace(draws: int = 1000, *, model: Any = None, random_seed: Any = None) -> Any:
    """Draws from the Gaussian about a model's mode, checked by Pareto-smoothed importance sampling.

    The mode and the Gaussian are in PyMC's unconstrained space. A `FitWarning` recommends NUTS if
    the check fails; `idata.posterior.attrs["pareto_k"]` holds its result.
    """
    posterior = approximate(*_mode(model), draws, np.random.default_rng(random_seed))
    if message := laplace_warning(posterior):
        warn(message)
    return compat.inference_data({"posterior": posterior})


def nuts_start(chains: int = 2, *, model: Any = None, random_seed: Any = None) -> dict[str, Any]:
    """Arguments that start `pm.sample` near the mode, with the Laplace covariance as its metric.

    The parameters of a covariance are strongly correlated, often along a curved ridge. If so, the
    ridge is traced first and the metric follows it. This takes many times fewer gradients than
    the default diagonal metric, and needs only a short tuning.

    Examples
    --------
    >>> idata = pm.sample(tune=200, **nuts_start())  # doctest: +SKIP
    """
    with single_blas_thread():
        target, mode = _mode(model)
    return start_arguments(target, mode, chains, np.random.default_rng(random_seed))
