"""The mode, the check of the Laplace approximation, and the coordinates that NUTS moves in."""

import warnings

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytest
import reference
import xarray as xr
from scipy import stats

import fsbgl_pymc as fs
from fsbgl_pymc._pymc import compat
from fsbgl_pymc._pymc.inference.intervals import check_intervals
from fsbgl_pymc._pymc.inference.laplace import laplace_warning
from fsbgl_pymc._pymc.inference.mode import find_mode
from fsbgl_pymc._pymc.inference.nuts import widen
from fsbgl_pymc._pymc.inference.ridge import Ridge, Straight, whiten

COVARIANCE = np.array([[1.0, 0.099, 0], [0.099, 0.01, 0], [0, 0, 1e-6]])


def gaussian(x):
    gradient = -np.linalg.solve(COVARIANCE, x - 1)
    return gradient @ (x - 1) / 2, gradient


def banana(x):
    """exp(x[1]) is Gamma(2), and the others stay within 0.02 of curves through it."""
    size = np.exp(x[1])
    first, last = (x[0] - 0.2 * size) / 0.02, (x[2] + x[0] - 0.1 * size**2) / 0.02
    along = 2 - size + 10 * size * (first + last * size)
    value = 2 * x[1] - size - (first**2 + last**2) / 2
    return value, np.array([-50 * (first + last), along, -50 * last])


@pytest.fixture(scope="module")
def ridge():
    return whiten(banana, find_mode(banana, np.zeros(3)))


def test_the_mode_and_curvature_of_a_gaussian():
    mode = find_mode(gaussian, np.zeros(3))
    assert mode.converged and mode.log_density > -1e-3
    np.testing.assert_allclose(np.linalg.inv(mode.curvature), COVARIANCE, rtol=1e-5, atol=1e-9)
    assert isinstance(whiten(gaussian, mode), Straight)


def test_the_search_backs_away_from_minus_infinity():
    def walled(x):
        return gaussian(x) if x[2] < 1.0001 and x[0] < 1.5 else (-np.inf, np.zeros(3))

    mode = find_mode(walled, np.zeros(3))
    assert mode.converged and mode.log_density > -1e-3
    with pytest.raises(ValueError, match="not finite at the starting point"):
        find_mode(walled, np.full(3, 2.0))


def test_a_curved_ridge_becomes_a_standard_normal(ridge):
    assert isinstance(ridge, Ridge)
    zs = np.random.default_rng(0).standard_normal((100, 3))

    def efficiency(coordinates):
        """Of N(0, I) as an importance sampler."""
        logs = [banana(x)[0] + jacobian for x, jacobian in map(coordinates.forward, zs)]
        weights = np.exp(logs + (zs**2).sum(axis=1) / 2)
        return weights.mean() ** 2 / np.mean(weights**2)

    assert efficiency(Straight(find_mode(banana, np.zeros(3)))) < 0.5
    assert efficiency(ridge) > 0.95


@pytest.mark.parametrize("along", [-12.0, -2.1, 0.3, 1.7, 9.0])
def test_the_ridge_is_a_bijection_with_the_right_jacobian(ridge, along):
    z, weights = np.array([0.4, along, -1.3]), np.array([1.0, -2.0, 0.5])
    x, log_jacobian = ridge.forward(z)
    np.testing.assert_allclose(ridge.inverse(x), z, atol=1e-8)

    def slopes(part):
        steps = [lambda h, e=e: ridge.forward(z + h * e)[part] for e in np.eye(3)]
        return np.array([reference.slope(step, 1e-5) for step in steps])

    np.testing.assert_allclose(log_jacobian, np.linalg.slogdet(slopes(0))[1], rtol=1e-6)
    expected = slopes(0) @ weights + slopes(1)
    np.testing.assert_allclose(ridge.pull_back(z, weights), expected, rtol=1e-5)


@pytest.mark.slow
def test_nuts_start_samples_a_curved_ridge_in_few_gradients():
    with pm.Model(), compat.interpreted():
        size = pm.Gamma("size", 2, 1)
        pm.Normal("bent", 0.1 * size**2, 0.02)
        start = fs.nuts_start(1, random_seed=0)
        idata = pm.sample(600, tune=50, random_seed=0, progressbar=False, **start)
    size, bent = (idata.posterior[name].values.ravel() for name in ("size", "bent"))
    assert stats.kstest(size[::3], stats.gamma(2).cdf).pvalue > 0.01
    assert stats.kstest((bent - 0.1 * size**2)[::3] / 0.02, "norm").pvalue > 0.01
    assert idata.sample_stats["n_steps"].sum() < 10 * float(az.ess(idata)["size"])


def test_a_widened_density_has_the_stretched_covariance():
    widening = np.array([[2.0, 0.3, 0], [0, 1.5, 0], [0, 0, 1.0]])
    density, mode = widen(gaussian, find_mode(gaussian, np.zeros(3)), widening)
    expected = widening @ COVARIANCE @ widening.T
    for found in (mode, find_mode(density, mode.point)):
        np.testing.assert_allclose(np.linalg.inv(found.curvature), expected, rtol=1e-4, atol=1e-8)


@pytest.mark.slow
def test_nuts_draws_exactly_from_skewed_and_long_tailed_laws():
    with pm.Model(), compat.interpreted():
        pm.Gamma("first", 12, 1)
        pm.Gamma("second", 15, 1)
        pm.StudentT("third", 12)
        start = fs.nuts_start(1, random_seed=0)
        idata = pm.sample(6000, tune=200, random_seed=0, progressbar=False, **start)
    assert start["step"].turns is False
    assert idata.sample_stats["tree_depth"].mean() > 1.5
    laws = {"first": stats.gamma(12), "second": stats.gamma(15), "third": stats.t(12)}
    for name, law in laws.items():
        draws = idata.posterior[name].values.ravel()
        assert stats.kstest(draws[::3], law.cdf).pvalue > 0.01
        assert draws.std() == pytest.approx(law.std(), rel=0.04)
    assert not idata.sample_stats["reached_max_treedepth"].any()
    assert not idata.sample_stats["diverging"].any()


@pytest.mark.slow
def test_chains_in_one_process_each_tune_once_the_data_have_changed():
    with pm.Model(), compat.interpreted():
        pm.Normal("x", 0, pm.Data("sd", 1.0), shape=3)
        start = fs.nuts_start(2, random_seed=0)
        pm.set_data({"sd": 0.1})
        idata = pm.sample(400, tune=200, cores=1, random_seed=0, progressbar=False, **start)
    np.testing.assert_allclose(idata.posterior["x"].std(["draw", "x_dim_0"]), 0.1, rtol=0.1)
    assert idata.sample_stats["acceptance_rate"].mean("draw").min() > 0.7
    assert not idata.sample_stats["diverging"].any()


@pytest.mark.slow
def test_the_sampler_of_a_fit_can_be_sent_to_a_new_process(monkeypatch):
    sample = pm.sample

    def after_pickling(*arguments, step, model, **options):
        step, model = cloudpickle.loads(cloudpickle.dumps((step, model)))
        return sample(*arguments, step=step, model=model, **options | {"progressbar": False})

    monkeypatch.setattr(pm, "sample", after_pickling)
    options = {"method": "nuts", "draws": 5, "tune": 5, "chains": 1, "random_seed": 0}
    with warnings.catch_warnings(action="ignore", category=fs.FitWarning):
        fit = fs.fit(fs.example_fields(), **options, progressbar=True)
    assert np.isfinite(fit.idata.posterior["variance"]).all()


def test_laplace_keeps_dims_and_deterministics():
    with pm.Model(coords={"level": ["coarse", "fine"]}):
        pm.Deterministic("twice", 2 * pm.Normal("x", [1, 5], 0.1, dims="level"), dims="level")
        posterior = fs.laplace(400, random_seed=0).posterior
    assert posterior["twice"].sizes == {"chain": 1, "draw": 400, "level": 2}
    assert np.isnan(az.rhat(posterior)["x"]).all() and posterior.attrs["method"] == "laplace"
    assert float(posterior["twice"].sel(level="fine").mean()) == pytest.approx(10, abs=0.04)
    assert posterior.attrs["importance_efficiency"] == pytest.approx(1)


def test_laplace_recommends_nuts_when_its_check_fails_whatever_the_seed():
    with pm.Model(), pytest.warns(fs.FitWarning, match="interval of wild holds only.*NUTS"):
        pm.Normal("tame", shape=20)
        pm.StudentT("wild", nu=0.5)
        first, second = (fs.laplace(10, random_seed=seed).posterior.attrs for seed in (0, 1))
    assert first == second and {"pareto_k", "importance_efficiency"} < set(first)


def check(density, start):
    mode = find_mode(density, np.array(start, float), tolerance=1e-8)
    calls = []

    def counted(x):
        calls.append(x)
        return density(x)

    axes = np.arange(len(start))
    found = check_intervals(counted, lambda xs: [counted(x)[0] for x in xs], mode, axes)
    assert len(calls) == 32 + 6 * len(start)
    return mode, found


@pytest.mark.parametrize(
    "law",
    [stats.norm(), stats.loggamma(1), stats.loggamma(0.3), stats.t(3), stats.logistic()],
    ids=["normal", "against a bound", "piled at a bound", "heavy tails", "logistic"],
)
def test_the_check_finds_the_true_coverage_of_a_correlated_parameter(law):
    def density(x):
        gap = (x[1] - 3 * x[0]) / 0.1
        slope = reference.slope(lambda h: law.logpdf(x[0] + h), 1e-5)
        return law.logpdf(x[0]) - gap**2 / 2, np.array([slope + 30 * gap, -10 * gap])

    mode, found = check(density, [0.1, 0.3])
    ends = mode.point[0] + np.array([-1.645, 1.645]) * np.linalg.inv(mode.curvature)[0, 0] ** 0.5
    assert found.coverage[0] == pytest.approx(np.ptp(law.cdf(ends)), abs=0.02)
    assert found.width[0] == pytest.approx(np.ptp(ends) / np.ptp(law.interval(0.9)), rel=0.12)


def test_a_bent_ridge_fails_only_if_an_interval_is_wrong():
    def parabola(slope):
        def density(x):
            gap = (x[1] - slope * x[0] - 0.2 * x[0] ** 2) / 0.02
            gradient = [50 * gap * (slope + 0.4 * x[0]) - x[0], -50 * gap]
            return -(x[0] ** 2 + gap**2) / 2, np.array(gradient)

        return check(density, [0, 0])[1]

    sound, at_the_apex = parabola(2.0), parabola(0.0)
    assert np.ptp(sound.log_weights) > 100
    np.testing.assert_allclose(sound.coverage, 0.9, atol=0.05)
    assert sound.width.max() < 1.2
    assert at_the_apex.coverage[0] > 0.85 and at_the_apex.coverage[1] < 0.6


def test_a_flat_top_gives_intervals_that_are_too_wide():
    _, found = check(lambda x: (-(x[0] ** 4) - x[0] ** 2 / 20, -4 * x**3 - x / 10), [0])
    assert found.width[0] > 4  # 1.645 sds are 5.2, and the 95% point is 0.92


def test_an_old_fit_is_judged_by_its_pareto_k_and_a_new_one_is_not():
    old = xr.Dataset(attrs={"pareto_k": 0.9, "importance_efficiency": 0.1})
    assert "Pareto k is 0.90" in laplace_warning(old)
    assert laplace_warning(old.assign_attrs(least_coverage=0.88, greatest_width=1.1)) is None


def test_discrete_variables_are_refused():
    with pm.Model(), pytest.raises(ValueError, match="continuous"):
        pm.Poisson("count", 3)
        fs.laplace()
