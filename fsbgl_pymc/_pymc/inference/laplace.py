"""The Laplace approximation to a PyMC model's posterior, and NUTS started from it."""

import copy
from collections.abc import Callable, Mapping
from typing import TypedDict

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.replace import clone_replace
from pytensor.tensor import TensorVariable

from ..._aliases import Seed
from ..._threads import single_blas_thread
from ..._types import Floats, warn
from .. import compat
from .intervals import check_intervals
from .mode import Density, Mode, find_mode
from .nuts import WhitenedNUTS, widen
from .ridge import whiten

_LEAST_COVERAGE, _GREATEST_WIDTH = 0.7, 2.0
"""A parameter against a bound, as a nugget or a support often is, has a coverage near 0.8."""
_MOST_CHECKED = 8
_MANY, _FEW_WEIGHTS = 30, 0.1
"""With more unknowns than this, an efficiency at which three of the check's 32 points count."""
_PARETO_K_LIMIT = 0.7
"""For saved fits that hold no other check."""


class SampleArguments(TypedDict):
    step: WhitenedNUTS
    initvals: list[dict[str, Floats]]
    chains: int


def _initial_point(model: pm.Model) -> dict[str, Floats]:
    starts = {v: v.tag.fsbgl_start for v in model.free_RVs if hasattr(v.tag, "fsbgl_start")}
    names = [variable.name for variable in model.value_vars]
    return dict(zip(names, compat.initial_values(model, starts), strict=True))


class LogPosterior:
    """A model's log posterior, with its Jacobian, as a function of one unconstrained vector."""

    def __init__(
        self, model: pm.Model, tick: Callable[[], None] = lambda: None, stabilise: bool = True
    ) -> None:
        """PyMC's densities rely on PyTensor's rewrites, as a count with no exposure does for its
        gradient. They take time, and a fit's own models have no need to `stabilise` them.
        """
        if model.discrete_value_vars:
            raise ValueError("A mode needs continuous variables. Marginalise the discrete ones.")
        self.model, self._tick, variables = model, tick, model.value_vars
        self._stabilise = stabilise
        with compat.building():
            self._initial = _initial_point(model) if variables else {}
            (self._logp,) = self._stable([model.logp(jacobian=True)])
            gradients = pytensor.grad(self._logp, variables, disconnected_inputs="ignore")
            self._both = compat.function(variables, self._stable([self._logp, *gradients]))
        ends = np.cumsum([value.size for value in self._initial.values()])
        self._slices = dict(zip(self._initial, map(slice, [0, *ends], ends), strict=False))

    def _stable(self, outputs: list[TensorVariable]) -> list[TensorVariable]:
        """The rewrites work in place, so they get a copy."""
        return rewrite_pregrad(clone_replace(outputs)) if self._stabilise and outputs else outputs

    def silent(self) -> "LogPosterior":
        """The same with no progress to report, which can be sent to another process."""
        other = copy.copy(self)
        other._tick = lambda: None
        return other

    @property
    def owners(self) -> list[str]:
        """For each entry of the vector, the name of its variable in the posterior."""
        return [
            self.model.values_to_rvs[value].name
            for value in self.model.value_vars
            for _ in range(self._initial[value.name].size)
        ]

    def flatten(self, point: Mapping[str, Floats]) -> Floats:
        """A vector from unconstrained values by name. Absent ones take their initial values."""
        parts = [np.ravel(point.get(name, self._initial[name])) for name in self._initial]
        return np.concatenate([np.empty(0), *parts])

    def point(self, x: Floats) -> dict[str, Floats]:
        """The unconstrained values by name, each in its variable's shape and precision."""
        return {
            name: x[self._slices[name]].reshape(like.shape).astype(like.dtype)
            for name, like in self._initial.items()
        }

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        self._tick()
        value, *gradients = self._both(*self.point(x).values())
        value = -np.inf if np.isnan(value) else float(value)
        return value, np.concatenate([np.empty(0), *map(np.ravel, gradients)])

    def log_densities(self, xs: Floats) -> Floats:
        function, values = compat.function(self.model.value_vars, self._logp), []
        for x in xs:
            values.append(float(function(*self.point(x).values())))
            self._tick()
        return np.array(values)

    def dataset(self, xs: Floats) -> xr.Dataset:
        """The model's variables at (chains, draws, size) vectors, as ArviZ lays out a posterior."""
        model = self.model
        named = [*model.free_RVs, *model.deterministics]
        with compat.building():
            outputs = self._stable(model.replace_rvs_by_values(named))
            function = compat.function(model.value_vars, outputs)
        draws = xs.reshape(xs.shape[0] * xs.shape[1], -1)
        rows = [function(*self.point(x).values()) for x in draws]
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


def approximate(
    target: LogPosterior,
    mode: Mode,
    draws: int,
    rng: np.random.Generator,
    widening: Floats | None = None,
) -> xr.Dataset:
    """Laplace draws. The attributes hold their check, which no seed changes.

    They form one chain, since two would have an R-hat of 1 however poor the approximation.
    A `widening` multiplies each draw's step from the mode, and is no part of the check.
    """
    normals = rng.standard_normal((1, draws, len(mode.point)))
    root = np.linalg.cholesky(np.linalg.inv(mode.curvature))
    root = root if widening is None else widening @ root
    posterior = target.dataset(mode.point + normals @ root.T).assign_attrs(method="laplace")
    return posterior.assign_attrs(_check(target, mode) if len(mode.point) else {})


def _check(target: LogPosterior, mode: Mode) -> dict[str, float | str]:
    owners, variances = target.owners, np.linalg.inv(mode.curvature).diagonal()
    _, owner_of, counts = np.unique(owners, return_inverse=True, return_counts=True)
    # Scalars come before the entries of vectors, and then the least determined.
    axes = np.lexsort((-variances, counts[owner_of]))[:_MOST_CHECKED]
    check = check_intervals(target, target.log_densities, mode, axes)
    log_weights = np.fmax(check.log_weights, -1e3)
    weights = np.exp(log_weights - log_weights.max())
    narrowest, widest = np.argmin(check.coverage), np.argmax(check.width)
    return {
        "least_coverage": float(check.coverage[narrowest]),
        "least_coverage_of": owners[axes[narrowest]],
        "greatest_width": float(check.width[widest]),
        "greatest_width_of": owners[axes[widest]],
        "pareto_k": compat.pareto_k(log_weights) if np.ptp(log_weights) > 0.05 else 0.0,
        "importance_efficiency": float(weights.mean() ** 2 / np.mean(weights**2)),
    }


def laplace_warning(posterior: xr.Dataset) -> str | None:
    found = posterior.attrs
    if found.get("least_coverage", 1.0) < _LEAST_COVERAGE:
        fault = (
            f"the 90% interval of {found['least_coverage_of']} holds only about "
            f"{found['least_coverage']:.0%} of its posterior"
        )
    elif found.get("greatest_width", 1.0) > _GREATEST_WIDTH:
        fault = (
            f"the 90% interval of {found['greatest_width_of']} is about "
            f"{found['greatest_width']:.2g} times too wide"
        )
    elif "least_coverage" not in found and found.get("pareto_k", 0.0) > _PARETO_K_LIMIT:
        fault = f"Pareto k is {found['pareto_k']:.2f}, so the parameters' intervals may be off"
    else:
        return None
    return (
        f"The Laplace approximation failed its check: {fault}. Use NUTS (method='nuts') if the "
        "intervals matter."
    )


def _hierarchy_warning(target: LogPosterior, posterior: xr.Dataset) -> str | None:
    """Profiles leave out the volume of the other unknowns, which matters when those are many."""
    if any(hasattr(x.tag, "fsbgl_hierarchical") for x in target.model.free_RVs):
        cause = "a latent field whose covariance is estimated"
    elif len(target.owners) > _MANY and posterior.attrs["importance_efficiency"] < _FEW_WEIGHTS:
        cause = f"{len(target.owners):,} unknowns whose joint law is far from Gaussian"
    else:
        return None
    return (
        f"This model has {cause}. Its joint mode may lie far from the bulk of the posterior, with "
        "variances many times too large or too small. Use pm.sample in place of fs.laplace."
    )


def mode_warning(mode: Mode) -> str | None:
    if mode.converged:
        return None
    return (
        f"The search for the mode stopped about {mode.gain:.2g} short of it in log density. "
        "Fix or bound a parameter that the data do not identify."
    )


def start_arguments(
    target: LogPosterior,
    mode: Mode,
    chains: int,
    rng: np.random.Generator,
    compiled: bool,
    widening: Floats | None = None,
) -> SampleArguments:
    """Unless it is to run the model as PyMC has `compiled` it, the sampler calls `target`.

    With a `widening`, it then draws from that posterior stretched about its mode.
    """
    density: Density = target.silent()
    if widening is not None:
        density, mode = widen(density, mode, widening)
    with single_blas_thread():
        coordinates = whiten(density, mode)
    starts = [
        coordinates.forward(z)[0] for z in rng.standard_normal((chains, coordinates.size)) / 2
    ]
    step = WhitenedNUTS(
        model=target.model, coordinates=coordinates, density=None if compiled else density, rng=rng
    )
    return {"step": step, "initvals": [target.point(x) for x in starts], "chains": chains}


def _mode(model: pm.Model | None) -> tuple[LogPosterior, Mode]:
    target = LogPosterior(pm.modelcontext(model).root)
    mode = find_mode(target, target.flatten({}))
    if message := mode_warning(mode):
        warn(message)
    return target, mode


@single_blas_thread()
def laplace(
    draws: int = 1000, *, model: pm.Model | None = None, random_seed: Seed = None
) -> compat.InferenceData:
    """Draws from the Gaussian about a model's mode, in PyMC's unconstrained space.

    The 90% intervals are checked against the posterior at a few fixed points, and a `FitWarning`
    recommends NUTS if one is far off. `idata.posterior.attrs` holds the check's figures.

    Parameters
    ----------
    draws : int
        How many. They are independent, and are laid out as one chain, which has no R-hat.
    model : pymc.Model, optional
        By default the model of the enclosing `with` block.
    random_seed : int or numpy.random.Generator, optional
        For the draws. The check does not depend on it.

    Examples
    --------
    >>> with pm.Model():
    ...     level = pm.Normal("level", 5, 0.1)
    ...     posterior = laplace(200, random_seed=0).posterior
    >>> round(float(posterior["level"].mean()), 1), round(posterior.attrs["least_coverage"], 2)
    (5.0, 0.9)
    """
    target, mode = _mode(model)
    posterior = approximate(target, mode, draws, np.random.default_rng(random_seed))
    if message := _hierarchy_warning(target, posterior) or laplace_warning(posterior):
        warn(message)
    return compat.inference_data({"posterior": posterior})


def nuts_start(
    chains: int = 2, *, model: pm.Model | None = None, random_seed: Seed = None
) -> SampleArguments:
    """Arguments that start `pm.sample` near the mode, with the Laplace covariance as its metric.

    The parameters of a covariance are strongly correlated, often along a curved ridge. If so, the
    ridge is traced first and the metric follows it. This takes many times fewer gradients than
    the default diagonal metric, and needs only a short tuning: `pm.sample(tune=200, **start)`.

    Parameters
    ----------
    chains : int
        How many chains to start.
    model : pymc.Model, optional
        By default the model of the enclosing `with` block.
    random_seed : int or numpy.random.Generator, optional
        For the starting points.

    Examples
    --------
    >>> with pm.Model():
    ...     level = pm.Normal("level", 5, 0.1)
    ...     start = nuts_start(chains=4, random_seed=0)
    >>> sorted(start), len(start["initvals"])
    (['chains', 'initvals', 'step'], 4)
    """
    with single_blas_thread():
        target, mode = _mode(model)
    return start_arguments(target, mode, chains, np.random.default_rng(random_seed), True)
