"""The latent field of `FullScale.prior`, against dense algebra."""

from functools import partial

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import reference
import xarray as xr
from gradients import check, flat
from pytensor.gradient import verify_grad
from pytensor.graph.replace import graph_replace
from scipy import special, stats
from test_workflow import BRIEF, QUIET, assert_moments, chains_by

import fsbgl_pymc as fs
from fsbgl_pymc._pymc import compat
from fsbgl_pymc._pymc.inference.laplace import LogPosterior

RNG = np.random.default_rng(0)
POINTS, NEW = RNG.random((24, 2)), RNG.random((3, 2))
MATERN = {"variance": 1.3, "range": 0.3, "smoothness": 0.7, "support": 0.6}
PRECISION = reference.random_precision(3, RNG)
COMPLETE = fs.Vecchia(len(POINTS) + len(NEW))


def at(points):
    return {"x": points[:, 0], "y": points[:, 1]}


def basis(points):
    return np.column_stack([np.ones(len(points)), np.cos(3 * points)])


def scale(points):
    return 0.5 + points[:, 0]


def covariance(a, b, nugget=0.1, **changes):
    distance = reference.distances(a, b, False)
    small = reference.tapered_matern(distance, **MATERN | changes) + nugget * (distance == 0)
    return basis(a) @ np.linalg.solve(PRECISION, basis(b).T) + np.outer(scale(a), scale(b)) * small


def build(engine, nugget=0.1, replicates=None, **changes):
    cov = fs.TaperedMatern(**MATERN | changes)
    gp = fs.FullScale(basis, PRECISION, cov, nugget, scale=scale, engine=engine)
    return gp, gp.prior("f", at(POINTS), lambda p: p[:, 1], replicates=replicates)


def implied(gp, places, size):
    """The covariance of a field with fixed parameters: a replicate for each unit vector."""
    with pm.Model() as model:
        f = gp.prior("f", places, replicates=size)
    rows = compat.function([model["f_normals"]], f)(np.eye(size)).reshape(size, -1)
    return rows.T @ rows


@pytest.mark.parametrize("engine", ["auto", "banded", "dense", COMPLETE], ids=str)
def test_the_field_has_the_dense_covariance(engine):
    gp = fs.FullScale(basis, PRECISION, fs.TaperedMatern(**MATERN), 0.1, scale=scale, engine=engine)
    np.testing.assert_allclose(implied(gp, at(POINTS), 27), covariance(POINTS, POINTS), atol=1e-8)


def test_a_narrow_band_has_the_dense_covariance():
    points = np.random.default_rng(1).random((330, 2)) * [10, 1]
    gp = fs.FullScale(None, cov=fs.TaperedMatern(**MATERN), engine="banded")
    expected = reference.tapered_matern(reference.distances(points, points, False), **MATERN)
    found = implied(gp, at(points), 330)
    np.testing.assert_allclose(found, expected + 1.3e-6 * np.eye(330), atol=1e-9)
    assert gp.engine().startswith("banded")


def test_many_places_get_the_markov_field_of_the_marginal_likelihood():
    points = np.random.default_rng(1).random((330, 2))
    terms = {"cov": fs.Matern(variance=1.0, range=0.2, smoothness=0.5), "nugget": 0.01}
    gp, values = fs.FullScale(None, **terms), np.random.default_rng(2).normal(size=(1, 330))
    found = implied(gp, at(points), 330)
    assert gp.engine().startswith("vecchia")
    exact = np.exp(-reference.distances(points, points, False) / 0.2) + 0.01 * np.eye(330)
    np.testing.assert_allclose(found, exact, atol=0.01)
    with pm.Model() as model:
        observed = fs.as_fields(values, **at(points))
        fs.FullScale(None, **terms, engine="vecchia").marginal_likelihood("y", observed)
    density = compat.function([], model.logp())()
    np.testing.assert_allclose(density, reference.log_density(values, found), rtol=1e-9)


def test_needlets_and_a_nugget_alone_on_a_globe_with_poles():
    grid = xr.Dataset(coords={"lat": np.linspace(-90, 90, 5), "lon": 60.0 * np.arange(6)})
    points = np.array([(lon, lat) for lat in grid.lat.values for lon in grid.lon.values])
    psi, same = fs.Needlets(1)(points), reference.distances(points, points, True) == 0
    q = np.linspace(1, 2, psi.shape[1])
    found = implied(fs.FullScale(fs.Needlets(1), q, None, 0.2), grid, 20 + len(q))
    np.testing.assert_allclose(found, psi / q @ psi.T + 0.2 * same, atol=1e-10)


@pytest.mark.slow
def test_prior_draws_have_the_dense_covariance():
    with pm.Model():
        build(COMPLETE, replicates=50)
        draws = pm.sample_prior_predictive(100, random_seed=0).prior["f"]
    assert_moments(draws.values.reshape(-1, 24), POINTS[:, 1], covariance(POINTS, POINTS))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("engine", "count", "length"), [("dense", 24, 1), (fs.Vecchia(5), 24, 1), ("banded", 330, 10)]
)
def test_gradients_pass_the_check_of_pytensor(engine, count, length):
    rng = np.random.default_rng(3)
    points = rng.random((count, 2)) * [length, 1]
    point = MATERN | {
        "anisotropy_east": 0.3,
        "anisotropy_northeast": -0.2,
        "nugget": rng.uniform(0.1, 0.3, count),
        "precision": PRECISION,
        "scale": rng.uniform(0.5, 2, count),
        "mu": 0.4,
    }
    with pm.Model() as model:
        v = flat(**point)
        cov = fs.TaperedMatern(**{name: v[name] for name in list(point)[:6]}, max_support=0.8)
        gp = fs.FullScale(basis, v["precision"], cov, v["nugget"], scale=v["scale"], engine=engine)
        f = gp.prior("f", at(points), v["mu"], replicates=2)
    point["f_normals"] = rng.standard_normal((2, count + 3))
    ways = {name: rng.standard_normal(np.shape(x)) for name, x in point.items()}

    def moved(*steps):
        """Each input goes along a direction of its own, so that a check takes few evaluations."""
        inputs = zip(point.items(), steps, strict=True)
        values = {model[k]: pt.as_tensor(np.float64(x)) + h * ways[k] for (k, x), h in inputs}
        return graph_replace(f, values)

    steps, tolerances = [np.zeros(()) for _ in point], {"abs_tol": 1e-5, "rel_tol": 1e-4}
    with compat.interpreted():
        verify_grad(moved, steps, n_tests=1, rng=rng, eps=1e-7, **tolerances)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["dense", COMPLETE], ids=str)
def test_a_compiled_gradient_matches_differences_with_the_jitter(engine):
    counts, normals = RNG.poisson(2.0, 24), RNG.normal(0, 0.5, (1, 27))
    with pm.Model() as model:
        v = flat(variance=1.3, range=0.3)
        f = build(engine, None, **v)[1]
        pm.Poisson("counts", pt.exp(f), observed=counts)
    point = {"variance": np.array(1.3), "range": np.array(0.3), "f_normals": normals}
    field = compat.function([model[name] for name in point], f)

    def expected(**p):
        rates = np.exp(field(*p.values()))
        return stats.poisson.logpmf(counts, rates).sum() + stats.norm.logpdf(p["f_normals"]).sum()

    compiled = model.logp_dlogp_function(ravel_inputs=True, initial_point=point)
    compiled.set_extra_values({})
    check(compiled._pytensor_function, point, expected)
    check(LogPosterior(cloudpickle.loads(cloudpickle.dumps(model))), point, expected)


@pytest.mark.parametrize("engine", ["dense", "vecchia"])
def test_parameters_that_make_no_covariance_are_rejected(engine):
    with pm.Model() as model:
        f = build(engine, **flat(variance=1.0))[1]
        pm.Poisson("counts", pt.exp(f), observed=np.ones(24))
    assert LogPosterior(model)(np.append(-1.0, np.zeros(27)))[0] == -np.inf


def test_the_field_has_the_layout_of_its_array():
    array = fs.example_fields()[:2, :3, :4].transpose("lon", "time", "lat")
    with pm.Model() as model:
        f = fs.FullScale(None, cov=fs.Wendland(variance=1.0, support=3.0)).prior("f", array, array)
    assert tuple(model.named_vars_to_dims["f"]) == array.dims
    np.testing.assert_allclose(compat.function([model["f_normals"]], f)(np.zeros((2, 12))), array)


def test_a_place_may_be_repeated_or_lack_coordinates():
    places = {"x": [0.0, 1.0, np.nan, 1.0, 0.5], "y": [0.0, 1.0, 0.0, 1.0, 0.2]}
    gp = fs.FullScale(None, cov=fs.Matern(variance=2.0, range=1.0, smoothness=2.5))
    found = implied(gp, places, 3)
    assert np.isnan(found[2]).all()
    np.testing.assert_allclose(found[np.ix_([1, 3], [1, 3])], 2.0, rtol=2e-6)


def test_latent_and_observed_fields_share_all_but_the_noise():
    with pm.Model() as model:
        gp = fs.FullScale(basis, cov=fs.Wendland(support=0.5))
        gp.prior("before", at(POINTS))
        gp.marginal_likelihood("y", fs.as_fields(RNG.normal(size=(3, 24)), **at(POINTS)))
        after = gp.prior("after", at(NEW))
    names = ["variance", "alpha", "before_normals", "nugget", "after_normals"]
    assert [variable.name for variable in model.free_RVs] == names
    found = gp._observation("after").variables_of([after])
    assert {variable.name for variable in found} == {"variance", "alpha", "after_normals"}


def two_draws(engine):
    """A model, a posterior of two draws, and each one's values and its kriging to `NEW`."""
    with pm.Model() as model:
        gp, f = build(engine, replicates=2, variance=pm.HalfNormal("variance"))
    variances, normals = [0.7, 1.6], np.random.default_rng(4).standard_normal((2, 2, 27))
    draws = xr.Dataset(
        {
            "variance": (("chain", "draw"), [variances]),
            "f_normals": (("chain", "draw", "row", "column"), [normals]),
        },
        {"chain": [0], "draw": [0, 1]},
    )
    field, parts = compat.function([model["variance"], model["f_normals"]], f), []
    for variance, own in zip(variances, normals, strict=True):
        values = field(variance, own).copy()
        pairs = (POINTS, POINTS), (NEW, POINTS), (NEW, NEW)
        blocks = (covariance(*pair, variance=variance) for pair in pairs)
        means, spreads = reference.krige(values - POINTS[:, 1], *blocks)
        parts.append((values, means + NEW[:, 1], spreads[0]))
    return model, gp, draws, *map(np.array, zip(*parts, strict=True))


@pytest.mark.parametrize("engine", ["dense", COMPLETE], ids=str)
def test_the_posterior_kriges_each_draw_from_its_own_values(engine):
    _, gp, draws, values, means, spreads = two_draws(engine)
    posterior = gp.posterior(draws)
    found = posterior.predict(at(NEW))
    np.testing.assert_allclose(found["mean"], means.mean(axis=0), atol=1e-7)
    variance = np.einsum("kii->i", spreads) / 2 + means.var(axis=0)
    np.testing.assert_allclose(found["sd"] ** 2, variance, atol=1e-7)
    region = posterior.regional_mean(at(NEW), weights=None)
    np.testing.assert_allclose(region["mean"], means.mean(axis=(0, 2)), atol=1e-7)
    pieces = posterior.decompose()
    np.testing.assert_allclose(sum(pieces.values()), values.mean(axis=0), atol=1e-7)
    np.testing.assert_allclose(pieces["mean"][0], POINTS[:, 1], atol=1e-9)
    known = fs.as_fields(values[1], **at(POINTS))
    given = gp.posterior(draws.isel(draw=[1])).predict(at(NEW), known)
    np.testing.assert_allclose(given["mean"], means[1], atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["dense", COMPLETE], ids=str)
def test_conditional_and_simulated_draws_follow_the_kriging(engine):
    model, gp, draws, _, means, spreads = two_draws(engine)
    repeated = draws.isel(draw=[1] * 200).assign_coords(draw=np.arange(200))
    with model:
        gp.conditional("new", at(NEW), pred_noise=True)
        drawn = pm.sample_posterior_predictive(repeated, var_names=["new"], **QUIET)
    simulated = gp.posterior(repeated).simulate(at(NEW), draws=200, random_seed=0)
    for found in (drawn.posterior_predictive["new"], simulated):
        assert_moments((found.values - means[1]).reshape(-1, 3), 0, spreads[1])


def presence():
    with pm.Model() as model:
        cov = fs.Matern(variance=pm.LogNormal("variance", 0, 0.5), range=0.5, smoothness=0.5)
        f = fs.FullScale(None, cov=cov, engine="vecchia").prior("f", at(POINTS[:6]))
        pm.Binomial("hits", 4, logit_p=f, observed=[0, 4, 3, 1, 2, 4])
    return model


def sample_presence(sampler, **options):
    with presence():
        idata = pm.sample(200, tune=60, chains=2, cores=1, nuts_sampler=sampler, **options, **BRIEF)
    return np.dstack([idata.posterior["f"], np.log(idata.posterior["variance"])]).reshape(-1, 7)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pymc", "nutpie", "numpyro", "blackjax"])
def test_every_sampler_finds_the_posterior_of_importance_sampling(sampler, request):
    rng, correlation = np.random.default_rng(0), np.exp(-reference.distances(POINTS, POINTS, 0) * 2)
    logs = rng.normal(0, 0.5, (400_000, 1))
    prior = np.exp(logs / 2) * rng.multivariate_normal(np.zeros(6), correlation[:6, :6], len(logs))
    weights = stats.binom.pmf([0, 4, 3, 1, 2, 4], 4, special.expit(prior)).prod(axis=1)
    mean = np.average(np.hstack([prior, logs]), axis=0, weights=weights)
    sd = np.sqrt(np.average((np.hstack([prior, logs]) - mean) ** 2, axis=0, weights=weights))
    if sampler == "nutpie":
        pytest.importorskip("nutpie")
    if method := {"numpyro": "vectorized", "blackjax": "parallel"}.get(sampler):
        sample = partial(sample_presence, sampler, **chains_by(method))
        draws = request.getfixturevalue("with_jax")(sample)
    else:
        draws = sample_presence(sampler)
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=0.25)
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.2)


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({}, {"at": at(POINTS[:2])}, "3 or more places"),
        ({}, {"replicates": 0}, "replicates"),
        ({}, {"mu": np.full(24, np.nan)}, "`mu` is NaN at 24 places"),
        ({"basis": fs.EOFs()}, {}, "computed from anomalies"),
        ({"cov": None, "nugget": 0.0}, {}, "singular"),
        ({"scale": np.zeros(24)}, {}, "not positive at 24 places"),
    ],
)
def test_bad_terms_are_explained(options, arguments, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        fs.FullScale(**options).prior("f", **{"at": at(POINTS)} | arguments)


@pytest.mark.slow
def test_what_needs_known_values_is_refused():
    _, gp, draws, *_ = two_draws("dense")
    for method in ("residuals", "cross_validate", "log_likelihood"):
        with pytest.raises(ValueError, match="a latent field has none"):
            getattr(gp.posterior(draws), method)()
    with pytest.raises(ValueError, match="these are latent"):
        gp.estimate_precision(draws)
