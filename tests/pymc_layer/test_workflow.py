"""A user's own model, through PyMC's and ArviZ's functions on their default backends."""

import multiprocessing
from types import SimpleNamespace

import arviz as az
import numpy as np
import pymc as pm
import pytest
import reference
import xarray as xr
from scipy import optimize, stats

import fsbgl_pymc as fs
from fsbgl_pymc._pymc import compat
from fsbgl_pymc._pymc.inference.intervals import fixed_normals

pytestmark = pytest.mark.slow

X, Y = np.linspace(0, 1, 5), np.linspace(0, 1, 4)
POINTS = np.array([(x, y) for y in Y for x in X])
NEW = np.array([[0.1, 0.2], [0.15, 0.25], [0.9, 0.5]])
AT = fs.as_fields(np.zeros((1, 3)), x=NEW[:, 0], y=NEW[:, 1])
PRECISION = np.array([[2.0, -0.8, 0], [-0.8, 1.0, 0], [0, 0, 0.5]])
MATERN = {"range": 0.4, "smoothness": 0.8, "support": 0.9}
MEAN, COUNT = 3.0, 24
QUIET = {"progressbar": False, "random_seed": 0}
BRIEF = QUIET | {"compute_convergence_checks": False}


def basis(points):
    return np.column_stack([np.ones(len(points)), np.cos(3 * points)])


def covariance(a, b, variance=1.0, nugget=0.3):
    distance = reference.distances(a, b, False)
    small = reference.tapered_matern(distance, variance, **MATERN) + nugget * (distance == 0)
    return basis(a) @ np.linalg.solve(PRECISION, basis(b).T) + small


def repeated(draws, **point):
    """A posterior that is one point."""
    columns = {name: (("chain", "draw"), np.full((1, draws), x)) for name, x in point.items()}
    posterior = xr.Dataset(columns, {"chain": [0], "draw": np.arange(draws)})
    return compat.inference_data({"posterior": posterior})


def assert_moments(draws, mean, expected):
    """Whitened draws have mean 0 and covariance I, to within 4.5 standard errors."""
    white = np.linalg.solve(np.linalg.cholesky(expected), (draws - mean).T)
    count, identity = white.shape[1], np.eye(len(white))
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(count)
    errors = (white @ white.T / count - identity) / np.sqrt(1 + identity)
    assert np.abs(errors).max() < 4.5 / np.sqrt(count)


@pytest.fixture(scope="module")
def fields():
    rng = np.random.default_rng(0)
    values = MEAN + rng.multivariate_normal(np.zeros(20), covariance(POINTS, POINTS), COUNT)
    values[2, 7] = np.nan
    coords = {"year": 2000 + np.arange(COUNT), "y": Y, "x": X}
    return xr.DataArray(values.reshape(COUNT, 4, 5), coords, ("year", "y", "x"))


def build(fields):
    with pm.Model() as model:
        cov = fs.TaperedMatern(variance=pm.LogNormal("variance"), **MATERN)
        gp = fs.FullScale(basis, PRECISION, cov, pm.LogNormal.dist(-1, 0.5), engine="dense")
        gp.marginal_likelihood("y", fields, mu=MEAN)
    return SimpleNamespace(model=model, gp=gp, residuals=fields.values.reshape(COUNT, -1) - MEAN)


@pytest.fixture(scope="module")
def own(fields):
    return build(fields)


@pytest.fixture(scope="module")
def exact(own):
    """The posterior of the log variance and the log nugget, by quadrature."""

    def density(logs):
        found = reference.log_density(own.residuals, covariance(POINTS, POINTS, *np.exp(logs)))
        return found.sum() - logs[0] ** 2 / 2 - 2 * (logs[1] + 1) ** 2

    grid = np.array([(a, b) for a in np.linspace(-1, 0.8, 15) for b in np.linspace(-3, 0, 15)])
    weights = np.array([density(logs) for logs in grid])
    weights = np.exp(weights - weights.max())
    mean = np.average(grid, axis=0, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, axis=0, weights=weights))
    return SimpleNamespace(density=density, mean=mean, sd=sd)


def assert_posterior(idata, exact):
    """As close as some 100 effective draws can be expected to come."""
    logs = np.log([idata.posterior[name].values.ravel() for name in ("variance", "nugget")])
    np.testing.assert_allclose((logs.mean(axis=1) - exact.mean) / exact.sd, 0, atol=0.4)
    np.testing.assert_allclose(logs.std(axis=1), exact.sd, rtol=0.3)


@pytest.fixture(scope="module")
def idata(own):
    with own.model:
        idata = pm.sample(200, tune=100, chains=2, cores=1, nuts_sampler="pymc", **BRIEF)
        pm.compute_log_likelihood(idata, progressbar=False)
    return idata


def test_nuts_finds_the_posterior(idata, exact):
    assert_posterior(idata, exact)
    assert list(az.summary(idata).index) == ["variance", "nugget"]


def test_nutpie_finds_the_posterior_with_chains_on_threads(own, exact):
    pytest.importorskip("nutpie")
    with own.model:
        idata = pm.sample(200, tune=100, chains=2, cores=2, nuts_sampler="nutpie", **BRIEF)
    assert_posterior(idata, exact)


def test_nuts_start_finds_the_posterior_in_few_gradients(own, exact):
    with own.model:
        idata = pm.sample(200, tune=50, cores=1, **fs.nuts_start(random_seed=0), **BRIEF)
    assert_posterior(idata, exact)
    assert idata.sample_stats["n_steps"].sum() < 10 * float(az.ess(idata)["nugget"])
    first = np.log([float(idata.posterior[name][0, 0]) for name in ("variance", "nugget")])
    constant = -np.log(np.pi)  # of the two priors
    np.testing.assert_allclose(idata.sample_stats["lp"][0, 0], exact.density(first) + constant)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_workers_give_the_serial_log_density(own, exact, method):
    if method not in multiprocessing.get_all_start_methods():
        pytest.skip(f"this system cannot {method}")
    with own.model:
        idata = pm.sample(
            5, tune=5, cores=2, mp_ctx=method, **fs.nuts_start(random_seed=0), **BRIEF
        )
    logs = np.log([idata.posterior[name].values.ravel() for name in ("variance", "nugget")]).T
    expected = [exact.density(x) - np.log(np.pi) for x in logs]
    np.testing.assert_allclose(idata.sample_stats["lp"].values.ravel(), expected, rtol=1e-9)
    assert len(np.unique(expected)) > 2


def chains_by(method):
    key = "nuts_sampler_kwargs" if pm.__version__.startswith("5.") else "nuts"
    return {key: {"chain_method": method}}


def sample_with(fields, sampler, method):
    with build(fields).model:
        idata = pm.sample(
            150, tune=60, chains=2, nuts_sampler=sampler, **chains_by(method), **BRIEF
        )
    return SimpleNamespace(posterior=compat.groups_of(idata)["posterior"])


@pytest.mark.parametrize(
    ("sampler", "method"), [("numpyro", "parallel"), ("blackjax", "vectorized")]
)
def test_jax_samplers_find_the_posterior(with_jax, fields, exact, sampler, method):
    """`test_latent` pairs them the other way."""
    assert_posterior(with_jax(sample_with, fields, sampler, method), exact)


def test_log_likelihood_by_replicate_feeds_loo_and_compare(own, idata, fields):
    found = idata.log_likelihood["y"]
    assert found.dims == ("chain", "draw", "year")
    np.testing.assert_array_equal(found.year, fields.year)
    point = [float(idata.posterior[name][1, 5]) for name in ("variance", "nugget")]
    expected = reference.log_density(own.residuals, covariance(POINTS, POINTS, *point))
    np.testing.assert_allclose(found[1, 5], expected, rtol=1e-9)

    with pm.Model(), compat.interpreted():
        fs.FullScale(None, cov=None).marginal_likelihood("y", fields, mu=MEAN)
        noise = pm.compute_log_likelihood(fs.laplace(200, random_seed=0), progressbar=False)
    assert az.loo(idata, pointwise=True).pareto_k.shape == (COUNT,)
    assert list(az.compare({"noise": noise, "full": idata}).index) == ["full", "noise"]


@pytest.mark.filterwarnings("ignore:`find_MAP` will:FutureWarning")
def test_find_map(own, exact):
    with own.model:
        point = pm.find_MAP(progressbar=False)
    best = optimize.minimize(lambda x: x.sum() - exact.density(x), exact.mean).x
    np.testing.assert_allclose([point["variance"], point["nugget"]], np.exp(best), rtol=1e-3)
    assert np.isfinite(own.gp.posterior(point).predict(AT)["sd"]).all()


@pytest.mark.filterwarnings("ignore:The Laplace approximation failed")
def test_laplace_has_the_mode_and_curvature_of_dense_algebra(own, exact):
    posterior = fs.laplace(4000, model=own.model, random_seed=0).posterior
    mode = optimize.minimize(lambda x: -exact.density(x), exact.mean).x
    hessian = [
        [
            reference.slope(
                lambda h, a=a, b=b: reference.slope(
                    lambda k: exact.density(mode + h * a + k * b), 1e-2
                ),
                1e-2,
            )
            for a in np.eye(2)
        ]
        for b in np.eye(2)
    ]
    logs = np.log([posterior[name].values.ravel() for name in ("variance", "nugget")]).T
    assert_moments(logs, mode, -np.linalg.inv(hessian))
    proposal = stats.multivariate_normal(mode, -np.linalg.inv(hessian))
    checked = mode + fixed_normals(2) @ np.linalg.cholesky(proposal.cov).T
    log_weights = np.array([exact.density(x) - proposal.logpdf(x) for x in checked])
    weights = np.exp(log_weights - log_weights.max())
    efficiency = weights.mean() ** 2 / np.mean(weights**2)
    assert posterior.attrs["importance_efficiency"] == pytest.approx(efficiency, rel=0.1)


def test_prior_predictive_draws_have_the_mean_and_covariance_of_the_model(fields):
    with pm.Model():
        cov = fs.TaperedMatern(variance=1.0, **MATERN)
        mu = pm.Normal("level", MEAN, 0.5, shape=(COUNT, 1, 1))
        fs.FullScale(basis, PRECISION, cov, 0.3).marginal_likelihood("y", fields, mu)
        draws = pm.sample_prior_predictive(200, random_seed=0).prior_predictive["y"]
    assert draws.dims == ("chain", "draw", "year", "y_y", "x")
    np.testing.assert_array_equal(draws.y_y, Y)
    assert_moments(draws.values.reshape(-1, 20), MEAN, covariance(POINTS, POINTS) + 0.25)


def test_posterior_predictive_and_conditional_draws(fields):
    own, point = build(fields), {"variance": 0.7, "nugget": 0.5}
    with own.model:
        own.gp.conditional("f", AT)
        own.gp.conditional("noisy", AT, given=fields[:, :2], pred_noise=True)
        names = ["y", "f", "noisy"]
        drawn = pm.sample_posterior_predictive(repeated(100, **point), var_names=names, **QUIET)
        with pytest.raises(NotImplementedError, match="after sampling"):
            own.model.logp()
    drawn = drawn.posterior_predictive
    assert_moments(drawn["y"].values.reshape(-1, 20), MEAN, covariance(POINTS, POINTS, **point))
    for name, n, nugget in (("f", 20, 0.0), ("noisy", 10, 0.5)):
        means, covariances = reference.krige(
            own.residuals[3:, :n],
            covariance(POINTS[:n], POINTS[:n], **point),
            covariance(NEW, POINTS[:n], **point),
            covariance(NEW, NEW, 0.7, nugget),
        )
        assert drawn[name].dims[2] == "year"
        assert_moments((drawn[name].values[0, :, 3:] - means).reshape(-1, 3), MEAN, covariances[0])


def test_graphviz_shows_the_parameters_above_the_fields(own):
    pytest.importorskip("graphviz")
    source = pm.model_to_graphviz(own.model).source
    assert all(
        text in source for text in ("variance -> y", "nugget -> y", "FullScale", "year (24)")
    )


def test_posterior_mixes_kriging_over_the_draws(own, idata):
    found = own.gp.posterior(idata).predict(AT, posterior_draws=2)
    means, variances = [], []
    for chain in (0, 1):
        point = [float(idata.posterior[name][chain, 100]) for name in ("variance", "nugget")]
        pairs = (POINTS, POINTS), (NEW, POINTS), (NEW, NEW)
        mean, spread = reference.krige(own.residuals, *(covariance(*p, *point) for p in pairs))
        means.append(MEAN + mean)
        variances.append(np.einsum("kii->ki", spread))
    np.testing.assert_allclose(found["mean"], np.mean(means, axis=0), rtol=1e-8)
    expected = np.mean(variances, axis=0) + np.var(means, axis=0)
    np.testing.assert_allclose(found["sd"] ** 2, expected, rtol=1e-8)


def test_posterior_gives_what_a_fit_gives(own, fields):
    ours = own.gp.posterior({"variance": 0.7, "nugget": 0.5})
    known = {"cov": fs.TaperedMatern(variance=0.7, **MATERN), "nugget": 0.5, "precision": PRECISION}
    fit = fs.fit(fields, basis=basis, mean=MEAN, scale=None, method="map", **known, **QUIET)
    xr.testing.assert_allclose(ours.predict(AT), fit.predict(AT))
    xr.testing.assert_allclose(*(m.simulate(AT, draws=1, random_seed=1) for m in (ours, fit)))
    scores = [m.score(fields[:, 2:], given=fields[:, :2]) for m in (ours, fit)]
    assert scores[0] == pytest.approx(scores[1])


def test_coefficients_and_the_split_of_each_field(own, fields):
    posterior = own.gp.posterior({"variance": 1.0, "nugget": 0.3})
    prior = np.linalg.inv(PRECISION)
    means, spreads = reference.krige(
        own.residuals, covariance(POINTS, POINTS), prior @ basis(POINTS).T, prior
    )
    found, parts = posterior.coefficients(), posterior.decompose()
    np.testing.assert_allclose(found["mean"], means, atol=1e-9)
    np.testing.assert_allclose(found["sd"] ** 2, np.einsum("kii->ki", spreads))
    np.testing.assert_allclose(parts["large_scale"][0].values.ravel(), basis(POINTS) @ means[0])
    np.testing.assert_allclose(parts.to_dataarray().sum("variable", skipna=False), fields)


def test_estimate_precision_solves_the_penalised_problem(own, fields):
    small = covariance(POINTS, POINTS) - basis(POINTS) @ np.linalg.solve(PRECISION, basis(POINTS).T)
    q = own.gp.estimate_precision(repeated(3, variance=1.0, nugget=0.3), 0.02).precision

    def objective(q):
        whole = small + basis(POINTS) @ np.linalg.solve(q, basis(POINTS).T)
        penalty = 0.02 * (np.abs(q).sum() - np.trace(q))
        return penalty - 2 * reference.log_density(own.residuals, whole).mean()

    for noise in np.random.default_rng(0).normal(0, 0.02, (10, 3, 3)):
        assert objective(q) < objective(q + noise + noise.T)


def test_misuse_is_explained(own, fields):
    with pytest.raises(ValueError, match="marginal_likelihood first"):
        fs.FullScale().posterior({})
    with pytest.raises(ValueError, match="lack nugget"):
        own.gp.posterior({"variance": 1.0}).predict(AT)
    with pytest.raises(TypeError, match=r"pm\.sample or pm\.find_MAP"):
        own.gp.posterior([1.0])
    with pm.Model():
        gp = fs.FullScale(None, cov=None, nugget=1.0)
        gp.marginal_likelihood("y", fields, mu=np.ones((4, 5)))
    with pytest.raises(ValueError, match="no basis"):
        gp.estimate_precision({})
    with pytest.raises(ValueError, match="give it as a function"):
        gp.posterior({}).predict(AT)


@pytest.mark.parametrize("replicates", [{}, {"member": 2, "year": 3}], ids=["one", "nested"])
def test_any_replicate_dimensions_on_a_grid_with_poles(replicates):
    coords = {"lat": np.linspace(-90, 90, 5), "lon": 60.0 * np.arange(6)}
    values = np.random.default_rng(0).standard_normal((*replicates.values(), 5, 6))
    values[..., [0, -1], :] = values[..., [0, -1], :1]
    fields = xr.DataArray(values, coords, (*replicates, "lat", "lon"))
    with pm.Model(), compat.interpreted():
        gp = fs.FullScale(None, cov=fs.Wendland(support=100.0), nugget=0.5)
        gp.marginal_likelihood("t", fields)
        idata = pm.compute_log_likelihood(repeated(2, variance=1.5), progressbar=False)
        drawn = pm.sample_posterior_predictive(idata, **QUIET).posterior_predictive["t"]
    assert drawn.dims[2:] == fields.dims
    assert not np.ptp(drawn.values[..., 0, :], axis=-1).any()  # a pole is one place
    points = reference.global_grid(3, 6, poles=True)
    small = 1.5 * reference.wendland(reference.distances(points, points, True), 100.0)
    expected = reference.log_density(values.reshape(-1, 30)[:, 5:25], small + 0.5 * np.eye(20))
    found = idata.log_likelihood["t"][0, 0]
    assert dict(found.sizes) == replicates
    np.testing.assert_allclose(found.values.ravel(), expected, rtol=1e-9)
