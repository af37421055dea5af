"""Every engine, under the Woodbury algebra, against dense algebra."""

import pickle
from dataclasses import dataclass, replace

import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from support import ENGINES, SCATTERED_ENGINES

from fsbgl_pymc import _threads
from fsbgl_pymc._algebra import (
    CovarianceParameters,
    Likelihood,
    ScaleLikelihood,
    System,
    generalised_least_squares,
    leave_one_out,
    project,
    scales,
    tall,
)
from fsbgl_pymc._bases import Needlets, WendlandBasis, bind
from fsbgl_pymc._geometry import Geometry
from fsbgl_pymc._maps.sites import Sites
from fsbgl_pymc._small_scale import Compact, Kernel, Lags, Reach, affordable_support, choose_engine
from fsbgl_pymc._small_scale.cholesky import cholmod
from fsbgl_pymc._small_scale.compact import rings
from fsbgl_pymc._types import NotPositiveDefinite

pytestmark = pytest.mark.usefixtures("both_ways_round_gaps")

SPHERE, PLANE = Geometry(True), Geometry(False, "m")


@dataclass
class Case:
    geometry: Geometry
    points: np.ndarray
    basis: object
    values: np.ndarray
    theta: np.ndarray
    nugget: np.ndarray
    precision: np.ndarray
    scale: np.ndarray | None
    longest: float

    @classmethod
    def make(cls, geometry, points, support, seed=0, gaps=0.0, scaled=False, form=2):
        rng = np.random.default_rng(seed)
        spec = Needlets(levels=1) if geometry.sphere else WendlandBasis(levels=1)
        basis = bind(spec, geometry, points)
        values = rng.normal(size=(4, len(points)))
        values[rng.random(values.shape) < np.reshape(gaps, (-1, 1))] = np.nan
        precision = reference.random_precision(basis.size, rng)
        return cls(
            geometry,
            points,
            basis,
            values,
            np.array([1.3, support / 3, rng.uniform(0.3, 2.5), support]),
            np.array(0.05),
            [np.array(0.7), precision.diagonal().copy(), precision][form],
            np.exp(0.3 * rng.normal(size=len(points))) if scaled else None,
            min(1.3 * support, geometry.max_distance),
        )

    def psi(self):
        psi = self.basis(self.points)
        return psi if isinstance(psi, np.ndarray) else psi.toarray()

    def small_scale(self):
        d = reference.distances(self.points, self.points, self.geometry.sphere)
        small = reference.tapered_matern(d, *self.theta) + self.nugget * np.eye(len(d))
        return small if self.scale is None else np.outer(self.scale, self.scale) * small

    def covariance(self):
        q, psi = self.precision, self.psi()
        q = q if q.ndim == 2 else q * np.eye(self.basis.size)
        return self.small_scale() + psi @ np.linalg.solve(q, psi.T)

    def likelihood(self, engine):
        missing = np.isnan(self.values)
        sites, reach = Sites(self.geometry, self.points), Reach(self.longest)
        domain = Compact(engine).domain(sites, np.empty((0, 2)), reach)
        system = System.build(domain, missing, self.basis, self.nugget.ndim)
        return Likelihood(system, missing[:, system.used])

    def terms(self, used=slice(None)):
        lags = Lags.covering(self.longest)
        kernel = Kernel(lags, reference.tapered_matern(lags.distances, *self.theta), self.theta[3])
        scale = None if self.scale is None else self.scale[used]
        nugget = self.nugget[used] if self.nugget.ndim else self.nugget
        return CovarianceParameters(kernel, nugget, self.precision, scale)


def check_density_and_gradient(case, engine):
    likelihood = case.likelihood(engine)
    used = likelihood.system.used
    terms, values = case.terms(used), case.values[:, used]
    evaluation = likelihood.evaluate(terms, values)
    expected = reference.log_density(case.values, case.covariance())
    np.testing.assert_allclose(evaluation.log_density, expected, rtol=1e-10)

    rng, weights = np.random.default_rng(1), np.array([1.0, 0.5, -2.0, 0.0])
    gradient = likelihood.gradient(terms, values, weights, evaluation=evaluation)
    for name in ("theta", "nugget", "precision", "scale", "values"):
        if (start := getattr(case, name)) is None:
            continue
        step = 0.1 * np.nan_to_num(start) * rng.normal(size=start.shape)
        step = (step + step.T) / 2 if name == "precision" else step

        def moved(h, name=name, start=start, step=step):
            return replace(case, **{name: np.asarray(start + h * step)})

        expected = reference.slope(
            lambda h: weights @ reference.log_density(moved(h).values, moved(h).covariance()), 1e-3
        )
        if name == "theta":
            ours = gradient["kernel"] @ reference.slope(lambda h: moved(h).terms().kernel.values)
        else:
            by_location = name != "precision" and step.ndim
            ours = np.sum(gradient[name] * (step[..., used] if by_location else step))
        assert ours == pytest.approx(expected, rel=1e-6, abs=1e-8), name


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("options", [{}, {"scaled": True, "gaps": 0.02, "form": 1}])
def test_global_grid_with_poles(engine, options):
    points = reference.global_grid(8, 14, poles=True)
    check_density_and_gradient(Case.make(SPHERE, points, 70.0, **options), engine)


@pytest.mark.slow
@given(
    rings=st.integers(2, 7),
    length=st.integers(5, 12),
    poles=st.booleans(),
    origin=st.floats(-180, 180),
    support=st.floats(10, 175),
    seed=st.integers(0, 99),
)
def test_any_global_grid(rings, length, poles, origin, support, seed):
    points = reference.global_grid(rings, length, poles, origin)
    points[:, 1] = 90 * np.sign(points[:, 1]) * np.abs(points[:, 1] / 90) ** 1.2
    points = np.random.default_rng(seed).permutation(points)
    case = Case.make(SPHERE, points, support, seed, scaled=seed % 2, form=seed % 3)
    check_density_and_gradient(case, "zonal")


@pytest.mark.slow
@pytest.mark.parametrize("engine", SCATTERED_ENGINES)
@given(n=st.integers(10, 110), support=st.floats(0.03, 1.5), seed=st.integers(0, 99))
def test_any_scattered_points(engine, n, support, seed):
    rng = np.random.default_rng(seed)
    points = rng.random((n, 2))
    points[1] = points[0]
    case = Case.make(PLANE, points, support, seed, [0, 0.03, 0.03, 0.4], seed % 2, seed % 3)
    case.values[:, 2] = np.nan
    case.nugget = rng.uniform(0.02, 0.2, n) if seed % 4 < 2 else case.nugget
    check_density_and_gradient(case, engine)


@pytest.mark.parametrize("count", [97, 100, 109])
def test_a_global_grid_in_runs_of_rings_and_strips_of_replicates(count, monkeypatch):
    monkeypatch.setattr(_threads, "_SMALL_JOB_FLOPS", 1.0)
    monkeypatch.setattr(rings, "_RUN_VALUES", 3 * 8 * count)
    rng = np.random.default_rng(0)
    case = Case.make(SPHERE, rng.permutation(reference.global_grid(23, 8, poles=True)), 150.0)
    check_density_and_gradient(case, "zonal")
    case.values = rng.normal(size=(count, len(case.points)))
    likelihood, terms = case.likelihood("zonal"), case.terms()
    expected = reference.log_density(case.values, case.covariance())
    slopes = -np.linalg.solve(case.covariance(), case.values.T).T
    for _ in range(2):
        found = likelihood.evaluate(terms, case.values).log_density
        np.testing.assert_allclose(found, expected, rtol=1e-10)
        found = likelihood.gradient(terms, case.values, np.ones(count))["values"]
        np.testing.assert_allclose(found, slopes, atol=1e-8)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_values_that_are_changed_in_place_do_not_change_what_is_kept(dtype, monkeypatch):
    case = Case.make(PLANE, np.random.default_rng(0).random((20, 2)), 0.4)
    likelihood, values = case.likelihood("dense"), case.values.astype(dtype)
    monkeypatch.setattr(likelihood.system.engine, "transform", lambda x, trim=False: x)
    again = values.copy()
    first = likelihood.evaluate(case.terms(), values).log_density
    values[:] = 7
    np.testing.assert_array_equal(likelihood.evaluate(case.terms(), again).log_density, first)


@pytest.mark.parametrize("formed", [False, True])
@pytest.mark.parametrize(
    ("engine", "gaps"), [("zonal", 0), ("zonal", 0.03), ("banded", [0, 0.03, 0.03, 0.8])]
)
def test_the_likelihood_of_a_scale(engine, gaps, formed, monkeypatch):
    monkeypatch.setattr(scales, "_SOLVES_TO_FORM", 1e9 * formed)
    case = Case.make(SPHERE, reference.global_grid(7, 12, poles=True), 80.0, gaps=gaps)
    likelihood, terms = case.likelihood(engine), case.terms()
    ours = ScaleLikelihood(likelihood, terms, likelihood.system.woodbury(terms), case.values)
    log_sd, step = 0.3 * np.random.default_rng(0).normal(size=(2, len(case.points)))

    def dense(x):
        return reference.log_density(case.values, np.exp(x + x[:, None]) * case.covariance())

    (value, gradient), change = ours(log_sd), dense(log_sd) - dense(0 * log_sd)
    assert (ours._formed is not None) == formed
    assert value - ours(0 * log_sd)[0] == pytest.approx(change.sum(), rel=1e-9)
    slope = reference.slope(lambda h: dense(log_sd + h * step).sum())
    assert gradient @ step == pytest.approx(slope, rel=1e-6)
    found = ours.log_densities(log_sd) - ours.log_densities(0 * log_sd)
    np.testing.assert_allclose(found, change, rtol=1e-9)


@pytest.mark.parametrize("shape", [(1, 1, 1), (50, 1, 3), (50, 4, 1), (37, 5, 6), (9, 0, 2)])
def test_tall_products_shared_between_threads(shape, monkeypatch):
    monkeypatch.setattr(_threads, "_SMALL_JOB_FLOPS", 1.0)
    (n, r, k), rng = shape, np.random.default_rng(0)
    a, b, small = rng.normal(size=(n, r)), rng.normal(size=(n, k)), rng.normal(size=(k, r)).T
    np.testing.assert_allclose(tall.inner(a, b), a.T @ b, atol=1e-13)
    np.testing.assert_allclose(tall.times(a, small), a @ small, atol=1e-13)
    np.testing.assert_allclose(tall.column_products(b, b + 1), np.sum(b * (b + 1), 0), atol=1e-13)
    tall.subtract(out := b.copy(), a, small)
    np.testing.assert_allclose(out, b - a @ small, atol=1e-13)


@pytest.mark.parametrize("engine", ENGINES)
def test_draws_have_exactly_the_covariance(engine):
    case = Case.make(SPHERE, reference.global_grid(7, 12, poles=True), 80.0, scaled=True)
    system = case.likelihood(engine).system
    root = system.draw(case.terms(), np.eye(system.engine.size + system.rank))
    np.testing.assert_allclose(root.T @ root, case.covariance(), atol=1e-11)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("count", [3, 4000])
def test_reaching_other_places(engine, count):
    rng = np.random.default_rng(0)
    case = Case.make(SPHERE, reference.global_grid(13, 20, poles=True), 40.0)
    targets = np.vstack(
        [reference.global_grid(9, 40, poles=True), rng.uniform([-180, -90], [180, 90], (50, 2))]
    )
    ours, terms = case.likelihood(engine).system.engine, case.terms()
    x = rng.normal(size=(len(case.points), 3))
    cross = ours.cross(terms.kernel, x, ours.factor(terms.kernel, terms.nugget), count)
    product, explained = cross(targets)
    k = reference.tapered_matern(reference.distances(targets, case.points, True), *case.theta)
    np.testing.assert_allclose(product, k @ x, atol=1e-10)
    expected = np.sum(k.T * np.linalg.solve(case.small_scale(), k.T), axis=0)
    np.testing.assert_allclose(explained, expected, atol=1e-10)


@pytest.mark.parametrize("engine", ENGINES)
def test_statistics(engine):
    gaps = [0, 0.02, 0.02, 0.02 if engine == "zonal" else 0.4]
    case = Case.make(SPHERE, reference.global_grid(8, 12, poles=True), 60.0, 0, gaps, True)
    likelihood, c, d = case.likelihood(engine), case.covariance(), case.small_scale()
    arguments = (likelihood, case.terms(), case.values)
    gram, pattern, cross, density = project(*arguments)
    residuals, h = leave_one_out(*arguments), case.basis.reduced(case.points)
    x = np.column_stack([np.ones(len(c)), case.points[:, 1]])
    information, score = 0, 0
    np.testing.assert_allclose(density, reference.log_density(case.values, d), rtol=1e-10)
    for i, y in enumerate(case.values):
        seen = ~np.isnan(y)
        p, w = (np.linalg.inv(m[np.ix_(seen, seen)]) for m in (c, d))
        np.testing.assert_allclose(gram[pattern[i]], h[seen].T @ w @ h[seen], atol=1e-9)
        np.testing.assert_allclose(cross[i], h[seen].T @ w @ y[seen], atol=1e-9)
        np.testing.assert_allclose(residuals[i, seen], p @ y[seen] / np.sqrt(p.diagonal()), 1e-8)
        information, score = information + x[seen].T @ p @ x[seen], score + x[seen].T @ p @ y[seen]
    coefficients, covariance = generalised_least_squares(*arguments, x)
    np.testing.assert_allclose(coefficients, np.linalg.solve(information, score), rtol=1e-8)
    np.testing.assert_allclose(covariance, np.linalg.inv(information), rtol=1e-8)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("nugget", [-5.0, np.nan])
def test_a_matrix_that_is_not_positive_definite_is_refused(engine, nugget):
    case = Case.make(SPHERE, reference.global_grid(5, 8), 60.0)
    with pytest.raises(NotPositiveDefinite):
        case.likelihood(engine).evaluate(
            replace(case.terms(), nugget=np.array(nugget)), case.values
        )


@pytest.mark.parametrize("engine", ENGINES)
def test_pickling_leaves_the_factor_behind(engine):
    case = Case.make(SPHERE, reference.global_grid(5, 8), 60.0)
    likelihood = case.likelihood(engine)
    expected = likelihood.evaluate(case.terms(), case.values).log_density
    copy = pickle.loads(pickle.dumps(likelihood))
    assert not copy.system.engine._recent._items
    np.testing.assert_array_equal(copy.evaluate(case.terms(), case.values).log_density, expected)


@given(smoothness=st.floats(0.1, 6), range=st.floats(0.003, 5), support=st.floats(0.02, 1))
def test_the_table_of_lags_is_exact_to_1e_12(smoothness, range, support):
    theta, lags = (1.0, range, smoothness, support), Lags.covering(1.0)
    kernel = Kernel(lags, reference.tapered_matern(lags.distances, *theta), support)
    d = np.concatenate([[0], np.geomspace(1e-8, 1, 5000), np.linspace(0, 1, 5000)])
    np.testing.assert_allclose(kernel(d), reference.tapered_matern(d, *theta), rtol=0, atol=1e-12)


def test_auto_follows_the_geometry_and_the_cost(monkeypatch):
    scattered = np.random.default_rng(0).random((60_000, 2))
    grid = reference.global_grid(20, 40)
    assert choose_engine("auto", SPHERE, grid, 30).engine.name == "zonal"
    assert choose_engine("auto", SPHERE, grid[1:], 30).engine.name == "banded"
    assert choose_engine("auto", SPHERE, grid, 0).engine.name == "diagonal"
    assert choose_engine("auto", PLANE, scattered[:2000], 0.3).engine.name == "banded"
    monkeypatch.setattr(cholmod, "unavailable", lambda: None)
    monkeypatch.setattr(cholmod, "slow_blas", lambda: True)
    choice = choose_engine("auto", PLANE, scattered, 0.01)
    assert choice.engine.name == "cholmod" and "reference BLAS" in choice.advice[0]
    monkeypatch.setattr(cholmod, "unavailable", lambda: "Install the extra.")
    choice = choose_engine("auto", PLANE, scattered, 0.01)
    assert choice.engine.name == "banded" and "Install the extra." in choice.advice[0]
    with pytest.raises(ValueError, match="not whole latitude rings"):
        choose_engine("zonal", SPHERE, grid[1:], 30)


def test_what_will_not_fit_is_refused_and_the_default_bound_fits(monkeypatch):
    points = np.random.default_rng(0).random((5000, 2))
    roomy = affordable_support(PLANE, points, False, 0.5)
    monkeypatch.setenv("FSBGL_MEMORY_GB", "0.1")
    with pytest.raises(MemoryError, match=r"needs about .* Lower the support"):
        choose_engine("banded", PLANE, points, 0.5)
    bound = affordable_support(PLANE, points, False, 0.5)
    assert bound < roomy
    assert choose_engine("auto", PLANE, points, bound).engine.size == 5000


def test_few_places_share_one_factor_whatever_their_gaps(monkeypatch):
    monkeypatch.undo()
    points = np.random.default_rng(0).random((60, 2))
    case = Case.make(PLANE, points, 0.6, gaps=[0.0, 0.2, 0.4, 0.6], scaled=True)
    (batch,) = case.likelihood("banded").batches
    assert not len(batch.blocked) and max(len(gaps) for _, gaps in batch.groups) > 30
    check_density_and_gradient(case, "banded")
