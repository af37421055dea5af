"""The CHOLMOD solver against dense algebra."""

import gc
import multiprocessing
import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import cho_factor, cho_solve, cython_blas
from scipy.spatial.distance import cdist

from fsbgl_pymc._small_scale.cholesky import blas, cholmod
from fsbgl_pymc._small_scale.cholesky.cholmod import CholmodSolver, slow_blas, unavailable
from fsbgl_pymc._types import NotPositiveDefinite

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def installed():
    if reason := unavailable():
        (pytest.fail if os.environ.get("FSBGL_REQUIRE_CHOLMOD") else pytest.skip)(reason)


needs_cholmod = pytest.mark.usefixtures("installed")


def analyse(mask):
    """A solver for a symmetric mask, and the index that takes its entries from a matrix."""
    columns, rows = np.nonzero(np.triu(mask))
    indptr = np.searchsorted(columns, np.arange(len(mask) + 1))
    return CholmodSolver(indptr, rows.astype(np.int32)), (rows, columns)


def wendland(n, support, nugget=0.1):
    points = np.random.default_rng(n).random((n, 2))
    d = np.minimum(cdist(points, points) / support, 1)
    return (1 - d) ** 4 * (4 * d + 1) + nugget * np.eye(n)


def check(matrix, mask=None, columns=3):
    solver, at = analyse(matrix != 0 if mask is None else mask)
    factor = solver.factor(matrix[at])
    inverse = np.linalg.inv(matrix)
    x = np.random.default_rng(0).normal(size=(len(matrix), columns))
    root = factor.root(np.eye(len(matrix)))
    assert_allclose(factor.logdet, np.linalg.slogdet(matrix)[1], atol=1e-9)
    assert_allclose(factor.solve(x), inverse @ x, atol=1e-10)
    assert_allclose(factor.inverse(), inverse[at], atol=1e-10)
    assert_allclose(root @ root.T, matrix, atol=1e-10)


@needs_cholmod
@pytest.mark.parametrize(
    ("n", "support"), [(1, 0.5), (2, 2.0), (50, 1e-6), (400, 0.04), (900, 0.12), (700, 0.5)]
)
def test_matches_dense_algebra(n, support):
    check(wendland(n, support), columns=122)


@needs_cholmod
@given(
    n=st.integers(1, 200),
    degree=st.floats(0, 12),
    zeros=st.sampled_from([0, 0.5, 1]),
    columns=st.integers(0, 5),
    seed=st.integers(0, 2**32),
)
def test_any_pattern_with_explicit_zeros(n, degree, zeros, columns, seed):
    rng = np.random.default_rng(seed)
    mask = np.tril(rng.random((n, n)) < degree / n, -1)
    half = mask * rng.normal(size=(n, n)) * (rng.random((n, n)) >= zeros)
    matrix = half + half.T
    matrix += np.diag(np.abs(matrix).sum(axis=1) + rng.uniform(0.1, 1, n))
    check(matrix, mask | mask.T | np.eye(n, dtype=bool), columns)


@needs_cholmod
def test_ill_conditioned_matrix_is_as_accurate_as_its_condition_allows():
    matrix = wendland(500, 0.4, nugget=0)
    matrix = matrix @ matrix
    limit = np.linalg.cond(matrix) * np.finfo(float).eps
    assert 1e-7 < limit < 1e-1
    solver, at = analyse(matrix != 0)
    factor = solver.factor(matrix[at])
    inverse = cho_solve(cho_factor(matrix), np.eye(500))
    assert_allclose(factor.inverse(), inverse[at], rtol=0, atol=limit * inverse.max())
    truth = np.random.default_rng(0).normal(size=(500, 2))
    assert_allclose(factor.solve(matrix @ truth), truth, rtol=0, atol=limit)


@needs_cholmod
def test_64_bit_indices(monkeypatch):
    monkeypatch.setattr(cholmod, "_LARGE", 0)
    check(wendland(300, 0.2))


@needs_cholmod
def test_order_without_nested_dissection(monkeypatch):
    workspace = cholmod._Workspace

    def without(matrix, mode, order):
        if order == "nesdis":
            raise cholmod._cholmod().CholmodNotInstalledError
        return workspace(matrix, mode, order)

    monkeypatch.setattr(cholmod, "_Workspace", without)
    check(wendland(300, 0.2))


@needs_cholmod
def test_cost_is_known_before_factoring():
    full, _ = analyse(np.ones((100, 100), bool))
    assert (full.size, full.flops) == (100**2, sum(k**2 for k in range(101)))
    matrix = wendland(900, 0.1)
    solver, at = analyse(matrix != 0)
    size, flops = solver.size, solver.flops
    counts = np.count_nonzero(solver.factor(matrix[at]).root(np.eye(900)), axis=0)
    assert counts.sum() <= size <= 3 * counts.sum()
    assert (counts**2).sum() <= flops <= 3 * (counts**2).sum()
    assert counts.sum() < np.count_nonzero(np.linalg.cholesky(matrix)) / 4


@needs_cholmod
@pytest.mark.parametrize("bad", [-1.0, 0.0, 1e300, np.nan, np.inf])
@pytest.mark.parametrize("n", [3, 300])
def test_refuses_quietly_and_recovers(n, bad, capfd):
    matrix = wendland(n, 2 if n == 3 else 0.2)
    solver, at = analyse(matrix != 0)
    before = solver.factor(matrix[at])
    entries = matrix[at]
    entries[0 if bad <= 0 else 1] = bad
    with pytest.raises(NotPositiveDefinite):
        solver.factor(entries)
    after = solver.factor(2 * matrix[at])
    assert_allclose(before.inverse(), np.linalg.inv(matrix)[at], atol=1e-10)
    assert_allclose(2 * after.inverse(), before.inverse(), atol=1e-10)
    assert capfd.readouterr() == ("", "")


@needs_cholmod
def test_arguments_are_checked_and_left_alone():
    matrix = wendland(60, 0.3)
    solver, at = analyse(matrix != 0)
    factor = solver.factor(matrix[at])
    for x in (matrix.copy(), np.asfortranarray(matrix), matrix[:, ::2], np.ones((60, 1), int)):
        x.flags.writeable = False
        solved = factor.solve(x)
        assert solved.flags.c_contiguous
        assert_allclose(matrix @ solved, x, atol=1e-12)
    with pytest.raises(ValueError, match=r"shape \(60, k\)"):
        factor.solve(np.ones((59, 1)))
    with pytest.raises(ValueError, match="entries of shape"):
        solver.factor(np.ones(3))


@needs_cholmod
def test_threads_share_a_solver_and_a_factor():
    matrix = wendland(600, 0.15)
    solver, at = analyse(matrix != 0)
    shared, inverse = solver.factor(matrix[at]), np.linalg.inv(matrix)

    def work(scale):
        own = solver.factor(scale * matrix[at])
        assert_allclose(scale * own.inverse(), inverse[at], atol=1e-10)
        assert_allclose(shared.inverse(), inverse[at], atol=1e-10)
        assert_allclose(shared.solve(np.eye(600, scale)), inverse[:, :scale], atol=1e-10)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(1, 17)))


@needs_cholmod
@pytest.mark.skipif(sys.platform != "linux", reason="Workers are forked only on Linux.")
def test_forked_child_factors_after_its_parent():
    matrix = wendland(900, 0.3)
    solver, at = analyse(matrix != 0)
    expected = solver.factor(matrix[at]).inverse()
    child = multiprocessing.get_context("fork").Process(
        target=lambda: assert_allclose(solver.factor(matrix[at]).inverse(), expected, atol=1e-10)
    )
    with warnings.catch_warnings():  # a mark would lose to the module's own
        warnings.filterwarnings("ignore", ".*fork")
        child.start()
    child.join(60)
    code = child.exitcode
    child.kill()
    assert code == 0


@needs_cholmod
@pytest.mark.parametrize(("folder", "slow"), [("blas", True), ("openblas-pthread", False)])
def test_tells_the_reference_blas_from_a_tuned_one(folder, slow):
    found = list(Path("/usr/lib").glob(f"*/{folder}/libblas.so.3"))
    if not found or not (cholmod._blas_path() or "").startswith(("/lib/", "/usr/lib/")):
        pytest.skip("Needs a CHOLMOD on Debian's interchangeable BLAS libraries.")
    script = "from fsbgl_pymc._small_scale.cholesky.cholmod import slow_blas; print(slow_blas())"
    result = subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | {"LD_LIBRARY_PATH": str(found[0].parent)},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        check=True,
    )
    assert result.stdout.strip() == str(slow)


@needs_cholmod
def test_the_cycle_collector_never_frees_a_factor():
    """Under scikit-sparse 0.4, CHOLMOD would then write into the interpreter's memory."""
    matrix = wendland(60, 0.3)
    gc.collect()
    solver, at = analyse(matrix != 0)
    kind = type(solver.factor(matrix[at]) and solver._idle[0]._held[0])
    with pytest.raises(NotPositiveDefinite) as refusal:
        solver.factor(-matrix[at])
    solver.cycle = solver, refusal
    del solver, refusal
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        gc.collect()
        collected = set(map(type, gc.garbage))
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert CholmodSolver in collected
    assert kind not in collected or kind.__name__ == "CholeskyFactor"


def test_a_blas_with_wide_integers_is_refused(monkeypatch):
    assert blas.address("blas", "dgemm")
    monkeypatch.setitem(cython_blas.__pyx_capi__, "dgemm", "void (char *, char *, int64_t *)")
    with pytest.raises(ImportError, match=r"32-bit integers.*Install SciPy"):
        blas.address("blas", "dgemm")


def test_a_missing_package_gives_the_remedy(monkeypatch):
    cause = "could not import"
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", None)
    for words in (cause, "[cholmod]", "libsuitesparse-dev", "libopenblas0-pthread"):
        assert words in unavailable()
    assert not slow_blas()
    with pytest.raises(ImportError, match=cause):
        CholmodSolver(np.array([0, 1]), np.array([0], np.int32))
