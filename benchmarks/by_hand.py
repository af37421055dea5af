"""Does hand-written speed pay its way? Each such piece, beside the plain or library way."""

import time
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
import scipy.linalg
from scipy import optimize, sparse
from scipy.sparse.linalg import splu
from scipy.spatial import cKDTree

import fsbgl_pymc as fs
from fsbgl_pymc._fitting.stages import mode as mode_stage
from fsbgl_pymc._pymc import compat
from fsbgl_pymc._pymc.evaluator import NotPlain
from fsbgl_pymc._pymc.inference.mode import Mode, find_mode, measure_curvature
from fsbgl_pymc._small_scale.compact import band_factors, choice
from fsbgl_pymc._small_scale.markov import products, solving
from fsbgl_pymc._small_scale.markov.gram import Gram
from fsbgl_pymc._threads import single_blas_thread

from .common import PAPER, PAPER_NUGGET, compiled, global_noise, seconds, table

RNG = np.random.default_rng(0)
FITS = 3
"""How often a whole fit is repeated."""
Times = tuple[float, float]


def both(ours: Callable[[], Any], plain: Callable[[], Any], repeats: int = 3) -> Times:
    ours()
    with single_blas_thread():
        return seconds(ours, repeats), seconds(plain, repeats)


def neighbourhoods(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, sparse.csr_array]:
    """Places, their 30 neighbours, weights on those, and the same as a matrix."""
    xyz = RNG.random((n, 3)) * [1, 1, 0]
    near = cKDTree(xyz).query(xyz, 31)[1][:, 1:]
    weights = RNG.random(near.shape) / 40
    matrix = sparse.csr_array((weights.ravel(), near.ravel(), 30 * np.arange(n + 1)), (n, n))
    return xyz, near, weights, matrix.copy()


def small_solves() -> Times:
    roots = RNG.normal(size=(10_000, 31, 40))
    blocks = roots @ roots.mT
    return both(
        lambda: solving.weights_of(blocks),
        lambda: np.linalg.solve(blocks[:, :-1, :-1], blocks[:, :-1, -1:]),
    )


def sparse_products() -> Times:
    (_, near, weights, matrix), x = neighbourhoods(20_000), RNG.normal(size=(20_000, 64))
    out = np.zeros_like(x)  # on one thread, as SciPy's product is
    arguments = *products._packed(near, weights, x), out
    return both(lambda: products._gather(0, len(x), *arguments), lambda: matrix @ x, 9)


def band_factorisations() -> Times:
    bands = RNG.random((91, 90, 14)) + 30 * (np.arange(14) == 0)
    return both(
        lambda: band_factors.factor(0, len(bands), bands.copy()),
        lambda: [scipy.linalg.cholesky_banded(x.T, lower=True, check_finite=False) for x in bands],
        99,
    )


def gradient(step: float, engine: str, repeats: int) -> float:
    call = compiled(global_noise(step, 32), fs.Needlets(3), PAPER, PAPER_NUGGET, engine)[0]
    return seconds(call, repeats)


def with_and_without(run: Callable[[], float], module: Any, name: str, plain: Any) -> Times:
    ours = run()
    with mock.patch.object(module, name, plain):
        return ours, run()


def dissection() -> Times:
    xyz, _, _, matrix = neighbourhoods(20_000)
    rows = sparse.csr_array(sparse.eye_array(len(xyz)) - matrix)
    rows.sort_indices()
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    return both(
        lambda: Gram(rows, xyz).factor(rows.data),
        lambda: splu((rows.T @ rows).tocsc(), "MMD_AT_PLUS_A", **options),
        1,
    )


def default_fit(count: int = 12) -> float:
    fields = fs.example_fields(count=count)
    return seconds(lambda: fs.fit(fields, random_seed=1, progressbar=False), FITS)


def by_lbfgs(density: Any, start: np.ndarray, _: Any, tolerance: float, confirm: bool) -> Mode:
    """SciPy's search, stopped at a like gain, and one curvature if a posterior needs it."""

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = density(point)
        return (-value, -slope) if np.isfinite(value) else (1e300, np.zeros(len(point)))

    options = {"ftol": 0.1 * tolerance / abs(loss(start)[0])}
    found = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options)
    curvature = 1e4 * np.eye(len(start))
    if confirm:
        curvature = measure_curvature(density, found.x, -found.jac, curvature)
    return Mode(found.x, -found.fun, curvature, 0.0, True)


def searches(search: Callable[..., Mode]) -> float:
    """The time that one fit spends in its searches for a mode, on average."""
    times = []

    def timed(*arguments: Any) -> Mode:
        start = time.perf_counter()
        found = search(*arguments)
        times.append(time.perf_counter() - start)
        return found

    with mock.patch.object(mode_stage, "find_mode", timed):
        default_fit(100)
    return sum(times) / FITS


def main() -> None:
    warnings.simplefilter("ignore", fs.FitWarning)
    default_fit()
    cases: dict[tuple[str, str], Callable[[], Times]] = {
        ("`_lanes.py`: 10,000 solves of size 30", "NumPy's batched solve"): small_solves,
        ("`_lanes.py`: a product with Vecchia's weights", "SciPy's CSR"): sparse_products,
        ("`_lanes.py`: the zonal factors at 2 degrees", "LAPACK"): band_factorisations,
        ("`mirrored.py`: a banded gradient at 3 degrees", "One factor"): lambda: with_and_without(
            lambda: gradient(3.0, "banded", 3), choice, "FEWEST_TO_MIRROR", np.inf
        ),
        ("`evaluator.py`: a small fit", "PyTensor's interpreter"): lambda: with_and_without(
            default_fit, compat, "Evaluator", mock.Mock(side_effect=NotPlain)
        ),
        ("`dissection.py`: a factor at 20,000 places", "SciPy's SuperLU"): dissection,
        ("`mode.py`: a fit to 100 fields", "SciPy's L-BFGS-B"): lambda: with_and_without(
            lambda: default_fit(100), mode_stage, "find_mode", by_lbfgs
        ),
        ("`mode.py`: that fit's searches alone", "SciPy's L-BFGS-B"): lambda: (
            searches(find_mode),
            searches(by_lbfgs),
        ),
    }
    rows = [[*names, *(times := case()), times[1] / times[0]] for names, case in cases.items()]
    table(["By hand", "The plain way", "Time (s)", "Plain (s)", "Ratio"], rows)


if __name__ == "__main__":
    main()
