"""Test problems, the direct recipe that sets the unit of time, and measuring."""

import multiprocessing
import resource
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pymc as pm
import scipy.linalg
import xarray as xr
from scipy import sparse, special
from scipy.spatial import cKDTree

import fsbgl_pymc as fs
from fsbgl_pymc._data import read_fields

PAPER = {"variance": 1032.0, "range": 7.5, "smoothness": 0.63, "support": 27.6}
PAPER_NUGGET, PAPER_ALPHA = 0.15, 0.02


def seconds(function: Callable[[], Any], repeats: int = 1) -> float:
    """The median time of some calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def _with_peak(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    # Spawning makes this a child process, which the package would keep to one core.
    multiprocessing.process._parent_process = None
    return function(*arguments), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def alone(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """A function's result from a new process, and that process's peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        cells = (f"{x:,.0f}" if isinstance(x, float) and x >= 100 else x for x in row)
        print("|", " | ".join(f"{x:.3g}" if isinstance(x, float) else str(x) for x in cells), "|")
    print(flush=True)


def global_noise(step: float, count: int, poles: bool = False) -> xr.DataArray:
    """White noise on a global grid. The cost of an evaluation does not depend on the values."""
    rows = round(180 / step)
    lat = np.linspace(-90, 90, rows + 1) if poles else -90 + step * (np.arange(rows) + 0.5)
    values = 30 * np.random.default_rng(0).standard_normal((count, len(lat), 2 * rows))
    if poles:
        values[:, [0, -1]] = values[:, [0, -1], :1]
    coords = {"lat": lat, "lon": step * np.arange(2 * rows)}
    return xr.DataArray(values, coords, ("replicate", "lat", "lon"))


def scattered_noise(n: int, count: int) -> xr.DataArray:
    rng = np.random.default_rng(0)
    return fs.as_fields(rng.standard_normal((count, n)), x=rng.random(n), y=rng.random(n))


def known_model(fields: xr.DataArray, basis: Any, cov: dict[str, float], nugget: float) -> fs.Fit:
    """A fit with nothing to estimate."""
    options = {"mean": 0, "scale": None, "method": "map", "progressbar": False}
    matern = fs.TaperedMatern(**cov)
    return fs.fit(fields, basis=basis, cov=matern, nugget=nugget, precision=PAPER_ALPHA, **options)


def paper_draws(like: xr.DataArray) -> xr.DataArray:
    """32 fields drawn from the paper's model, on the grid of `like`."""
    truth = known_model(like, fs.Needlets(3), PAPER, PAPER_NUGGET)
    return truth.simulate(like, conditional=False, draws=32, random_seed=1).rename(draw="field")


def compiled(
    fields: xr.DataArray, basis: Any, cov: dict[str, float], nugget: float, engine: str = "auto"
) -> tuple[Callable[[], Any], Any]:
    """Value and gradient in all five small-scale parameters, as PyMC's NUTS calls them.

    The support lies at its bound, less 0.01%, and every call is at a slightly different point.
    """
    with pm.Model() as model:
        free = {name: pm.LogNormal(name, np.log(x), 1.0) for name, x in cov.items()}
        matern = fs.TaperedMatern(**free, max_support=cov["support"] * 1.0001)
        noise = pm.LogNormal("nugget", np.log(nugget), 1.0)
        gp = fs.FullScale(basis, PAPER_ALPHA, matern, noise, engine=engine)
        gp.marginal_likelihood("y", fields)
    return nuts_call(model, np.log([*cov.values(), nugget])), gp


def nuts_call(model: pm.Model, point: np.ndarray) -> Callable[[], Any]:
    function, rng = model.logp_dlogp_function(ravel_inputs=True), np.random.default_rng(0)
    function.set_extra_values({})

    def call() -> Any:
        value, gradient = function._pytensor_function(
            point + 1e-9 * rng.standard_normal(len(point))
        )
        assert np.isfinite(value) and np.isfinite(gradient).all()
        return value

    call()
    return call


class DirectRecipe:
    """One log density at the paper's size, the direct way.

    Bessel K on every pair within the support, CHOLMOD's factor in latitude order, and solves for
    the basis and the data. The pairs, their distances and the symbolic analysis are not timed.
    """

    def __init__(self, fields: xr.DataArray) -> None:
        from sksparse.cholmod import analyze

        data = read_fields(fields)
        geometry, points, n = data.places.geometry, data.places.points, len(data.places)
        xyz = geometry.embed(points)
        i, j = cKDTree(xyz).query_pairs(geometry.chord(PAPER["support"]), output_type="ndarray").T
        distances = geometry.arc(np.linalg.norm(xyz[i] - xyz[j], axis=1))
        self.matrix = sparse.csc_matrix((distances, (j, i)), (n, n)) + sparse.identity(
            n, format="csc"
        )
        self.distances, self.diagonal = self.matrix.data.copy(), self.matrix.indptr[:-1]
        self.factor = analyze(self.matrix, mode="supernodal", ordering_method="natural")
        self.basis, self.values = fs.Needlets(3)(points), data.values.T

    def __call__(self) -> float:
        nu, x, t = (
            PAPER["smoothness"],
            self.distances / PAPER["range"],
            self.distances / PAPER["support"],
        )
        matern = 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)
        self.matrix.data = PAPER["variance"] * matern * (1 - t) ** 6 * (35 * t**2 + 18 * t + 3) / 3
        self.matrix.data[self.diagonal] = PAPER["variance"] + PAPER_NUGGET
        self.factor.cholesky_inplace(self.matrix)
        (n, count), size = self.values.shape, self.basis.shape[1]
        both = self.factor.solve_L(
            np.hstack([self.basis, self.values]), use_LDLt_decomposition=False
        )
        basis, values = np.split(both, [size], axis=1)
        inner = np.linalg.cholesky(np.eye(size) + basis.T @ basis / PAPER_ALPHA)
        explained = scipy.linalg.solve_triangular(inner, basis.T @ values, lower=True)
        logdet = self.factor.logdet() + 2 * np.log(inner.diagonal()).sum()
        quadratic = np.sum(values**2) - np.sum(explained**2) / PAPER_ALPHA
        return float(-(count * (n * np.log(2 * np.pi) + logdet) + quadratic) / 2)


def direct_seconds() -> float:
    """The unit of time, after checking that the recipe and the package agree."""
    fields = global_noise(2.0, 32)
    recipe = DirectRecipe(fields)
    ours = known_model(fields, fs.Needlets(3), PAPER, PAPER_NUGGET).log_likelihood().sum()
    np.testing.assert_allclose(recipe(), ours, rtol=1e-8)
    return seconds(recipe, 3)
