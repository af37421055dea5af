"""The dissection solver and the Gram matrices built on it, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csc_array, csr_array
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from fsbgl_pymc import _threads
from fsbgl_pymc._small_scale.cholesky import branches
from fsbgl_pymc._small_scale.cholesky.dissection import DissectionSolver, dissect
from fsbgl_pymc._small_scale.markov.gram import Gram
from fsbgl_pymc._types import NotPositiveDefinite


@pytest.fixture(autouse=True)
def threads_for_small_jobs(monkeypatch):
    monkeypatch.setattr(_threads, "_SMALL_JOB_FLOPS", 1e3)


def graph(kind, n=700):
    """Places, and which pairs of them are joined."""
    rng = np.random.default_rng(0)
    xyz = rng.random((1 if kind == "single" else n, 3)) * [1, 1, 0]
    if kind == "sphere":
        xyz = rng.normal(size=(n, 3))
        xyz /= 4 * np.linalg.norm(xyz, axis=1, keepdims=True)
    reach = {"islands": 0.04, "diagonal": 0, "clique": 2}.get(kind, 0.12)
    joined = cdist(xyz, xyz) <= reach
    if kind == "long edges":
        joined[:20, :20] = joined[0] = joined[:, 0] = True
    return (0 * xyz if kind == "one place" else xyz), joined


def lower_pattern(joined):
    lower = csc_array(np.tril(joined))
    columns = np.repeat(np.arange(len(joined)), np.diff(lower.indptr))
    return lower.indptr.astype(np.int64), lower.indices.astype(np.int32), columns


@pytest.mark.parametrize(
    "kind",
    ["plane", "sphere", "islands", "diagonal", "clique", "long edges", "one place", "single"],
)
def test_the_solver_matches_dense_algebra(kind):
    rng, (xyz, joined) = np.random.default_rng(1), graph(kind)
    a = rng.normal(size=joined.shape) * joined
    a += a.T
    np.fill_diagonal(a, np.abs(a).sum(axis=1) + 0.1)
    indptr, rows, columns = lower_pattern(joined)
    factor = DissectionSolver(indptr, rows, xyz).factor(a[rows, columns])
    x, inverse, root = rng.normal(size=(len(a), 3)), np.linalg.inv(a), factor.root(np.eye(len(a)))
    assert_allclose(factor.logdet, np.linalg.slogdet(a)[1], rtol=1e-12)
    assert_allclose(factor.solve(x), inverse @ x, atol=1e-12)
    assert_allclose(root @ root.T, a, atol=1e-10)
    assert_allclose(factor.inverse(), inverse[rows, columns], atol=1e-12)


@pytest.mark.parametrize("bad", [-1.0, 0.0, np.nan, np.inf])
@pytest.mark.parametrize("row", [0, 350, 699])
def test_a_matrix_that_is_not_positive_definite_is_refused(bad, row):
    xyz, joined = graph("plane")
    indptr, rows, columns = lower_pattern(joined)
    entries = (rows == columns).astype(float)
    entries[indptr[row]] = bad
    with pytest.raises(NotPositiveDefinite):
        DissectionSolver(indptr, rows, xyz).factor(entries)


def test_the_last_rows_are_the_neck_between_two_crowds():
    line = np.concatenate([np.linspace(0, 1, 200), [1.9], np.linspace(2.8, 3.8, 300)])
    xyz = np.column_stack([line, 0 * line, 0 * line])
    indptr, rows, _ = lower_pattern(cdist(xyz, xyz) < 1.01)
    order = dissect(indptr, rows, xyz)
    assert_array_equal(np.sort(order), np.arange(len(line)))
    assert order[-1] == 200


def design(p):
    """Rows of near places in no order, some of them empty, some all zeros, and one long."""
    rng = np.random.default_rng(2)
    xyz = rng.random((p, 3)) * [1, 1, 0]
    near = cKDTree(xyz).query(xyz, k=range(1, min(p, 12) + 1))[1]
    rows = [*near, near[0, :0], *near[::3, ::2], rng.permutation(p)[:150]]
    indptr = np.cumsum([0, *map(len, rows)])
    data = rng.normal(size=indptr[-1])
    data[indptr[:p]] += 8
    data[indptr[p] : indptr[-2]] = 0
    return csr_array((data, np.concatenate(rows), indptr), shape=(len(rows), p)), xyz


@pytest.mark.parametrize("p", [1, 2, 40, 900])
def test_a_gram_matrix_matches_dense_algebra(p):
    rows, xyz = design(p)
    gram, g = Gram(rows, xyz), rows.toarray()
    factor, inverse = gram.factor(rows.data), np.linalg.inv(g.T @ g)
    entries = factor.inverse()
    assert_allclose(factor.solve(np.eye(p)), inverse, atol=1e-12)
    assert_allclose(gram.diagonal(entries), inverse.diagonal())
    other = rows.copy()
    other.data = np.random.default_rng(3).normal(size=rows.nnz)
    row = np.repeat(np.arange(len(g)), np.diff(rows.indptr))
    expected = (other.toarray() @ inverse)[row, rows.indices]
    assert_allclose(gram.times(entries, other.data), expected, atol=1e-12)


@pytest.mark.parametrize("kind", ["plane", "islands"])
def test_a_tree_cut_into_many_jobs_gives_the_same_numbers(kind, monkeypatch):
    xyz, joined = graph(kind, n=1200)
    indptr, rows, columns = lower_pattern(joined)
    entries = np.where(rows == columns, 100, np.random.default_rng(4).uniform(-1, 1, len(rows)))
    monkeypatch.setattr(branches, "_LEAST_FLOPS", np.inf)
    whole = DissectionSolver(indptr, rows, xyz).factor(entries)
    monkeypatch.setattr(branches, "_LEAST_FLOPS", 0)
    solver = DissectionSolver(indptr, rows, xyz)
    assert_allclose(solver.factor(entries).inverse(), whole.inverse(), rtol=0, atol=1e-16)
    for column in range(0, 1200, 100):
        with pytest.raises(NotPositiveDefinite):
            solver.factor(np.where(columns == column, -1, entries))


def test_a_column_that_no_row_names_has_no_factor():
    rows = csr_array(np.array([[1.0, 0.0]]))
    with pytest.raises(NotPositiveDefinite):
        Gram(rows, np.zeros((2, 3))).factor(rows.data)


def test_a_factor_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setenv("FSBGL_MEMORY_GB", "0.0001")
    with pytest.raises(MemoryError, match="900 unobserved places"):
        Gram(*design(900))
