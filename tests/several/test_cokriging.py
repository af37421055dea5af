"""Several variables in `FullScale`, against dense cokriging with closed-form cross-covariances."""

from dataclasses import replace
from itertools import product

import numpy as np
import pymc as pm
import pytest
import reference
import xarray as xr
from numpy.testing import assert_allclose
from scipy import linalg, special, stats
from support import SCATTERED_ENGINES

import fsbgl_pymc as fs
from fsbgl_pymc._pymc import compat
from fsbgl_pymc._pymc.cross import from_partial_correlations, partial_correlations
from fsbgl_pymc._pymc.inference.laplace import LogPosterior

NAMES, PAIRS = ("a", "b", "c"), np.triu_indices(3, 1)
OWN = {
    "variance": [1.5, 400.0, 0.02],
    "range": [0.15, 0.3, 0.08],
    "smoothness": [0.6, 1.4, 2.2],
    "nugget": [0.2, 30.0, 0.004],
    "alpha": [2.0, 0.01, 50.0],
    "height_range": [0.7, 2.0, 1.1],
    "anisotropy_east": [0.4, -0.3, 0.0],
    "anisotropy_northeast": [0.2, 0.1, -0.5],
}
CORRELATIONS = {
    name: np.array([[1, x, y], [x, 1, z], [y, z, 1.0]])
    for name, (x, y, z) in {
        "correlation": (0.7, -0.4, -0.1),
        "nugget_correlation": (0.3, 0.5, -0.2),
        "basis_correlation": (-0.6, 0.2, 0.3),
    }.items()
}
POINT = {f"{v}_{name}": x for name, each in OWN.items() for v, x in zip(NAMES, each, strict=True)}
POINT |= {f"{k}_vine": (partial_correlations(x) + 1) / 2 for k, x in CORRELATIONS.items()}
POINT["support"], MEANS = 0.9, {"a": 1.0, "b": -30.0, "c": 0.0}
RNG = np.random.default_rng(0)
PLACES = RNG.random((26, 3))
"""x, y and height."""
SITES, TARGETS = [np.r_[:12], np.r_[6:20], np.r_[2:9, 18:22]], np.r_[22:26, 7]


def basis(points):
    return np.column_stack([np.ones(len(points)), np.sin(4 * points[:, 0]), points[:, 1] ** 2])


def array(rows, values):
    coords = {name: ("station", PLACES[rows, k]) for k, name in enumerate(("x", "y", "height"))}
    return xr.DataArray(values, coords, ("replicate", "station"))


def spread(v, stretched):
    """The matrix whose inverse measures a step in x, y, up and height."""
    if not stretched:
        return np.diag([1, 1, 1, 1e30])
    east, northeast = OWN["anisotropy_east"][v], OWN["anisotropy_northeast"][v]
    flat = linalg.expm(-np.array([[east, northeast], [northeast, -east]]) / 2)
    metric = linalg.block_diag(flat, flat[0, 0], OWN["range"][v] / OWN["height_range"][v])
    return np.linalg.inv(metric.T @ metric)


def block(v, w, a, b, stretched):
    """The multivariate Matern with the mean smoothness and the mean inverse squared range."""
    variances, ranges, nus, nuggets, alphas = (np.array(x)[[v, w]] for x in list(OWN.values())[:5])
    nu, length = nus.mean(), np.mean(ranges**-2.0) ** -0.5
    overlap = (
        special.gamma(nu) * length ** (2 * nu) / np.prod(special.gamma(nus) ** 0.5 * ranges**nus)
    )
    spreads = np.array([spread(v, stretched), spread(w, stretched)])
    overlap *= np.prod(np.linalg.det(spreads)) ** 0.25 / np.linalg.det(spreads.mean(axis=0)) ** 0.5
    steps = np.insert(PLACES[a][:, None] - PLACES[b], 2, 0.0, axis=2)
    distance = np.einsum("abi,ij,abj->ab", steps, np.linalg.inv(spreads.mean(axis=0)), steps) ** 0.5
    taper = reference.wendland(reference.distances(PLACES[a], PLACES[b], False), POINT["support"])
    small, noise, large = (x[v, w] for x in CORRELATIONS.values())
    found = small * np.prod(variances) ** 0.5 * overlap * reference.matern(distance / length, nu)
    found = found * taper + noise * np.prod(nuggets) ** 0.5 * (a[:, None] == b)
    if stretched:
        return found
    return found + large / np.prod(alphas) ** 0.5 * basis(PLACES[a]) @ basis(PLACES[b]).T


def covariance(first, second, stretched=False):
    each = [
        [block(v, w, a, b, stretched) for w, b in enumerate(second)] for v, a in enumerate(first)
    ]
    return np.block(each)


ANOMALIES = RNG.normal(size=(3, 37)) @ np.linalg.cholesky(covariance(SITES, SITES)).T
ANOMALIES[[0, 1, 1], [3, 14, 30]] = np.nan
FIELDS = {
    name: array(rows, values + MEANS[name])
    for name, rows, values in zip(NAMES, SITES, np.split(ANOMALIES, [12, 26], axis=1), strict=True)
}


def observe(engine="dense", stretched=False):
    cov = fs.TaperedMatern(max_support=1.2, anisotropic=stretched)
    options = {"basis": None, "terrain": "height"} if stretched else {"basis": basis}
    with pm.Model() as model:
        gp = fs.FullScale(cov=cov, engine=engine, **options)
        gp.marginal_likelihood("y", FIELDS, mu=MEANS)
    return model, gp


@pytest.mark.slow
@pytest.mark.parametrize("stretched", [False, True])
@pytest.mark.parametrize("engine", [*SCATTERED_ENGINES, fs.Vecchia(80)])
def test_the_density_and_its_gradient(engine, stretched):
    model, gp = observe(engine, stretched)
    expected = reference.log_density(ANOMALIES, covariance(SITES, SITES, stretched))
    assert_allclose(gp.posterior(POINT).log_likelihood(), expected, rtol=1e-6)
    for variable in model.free_RVs:
        variable.tag.fsbgl_start = POINT[variable.name]
    target = LogPosterior(model)
    x = target.flatten({})
    sampled = compat.function(model.value_vars, model.observedlogp)(*target.point(x).values())
    assert sampled == pytest.approx(expected.sum(), rel=1e-6)
    steps = 1e-5 * np.eye(len(x))
    differences = (target.log_densities(x + steps) - target.log_densities(x - steps)) / 2e-5
    assert_allclose(target(x)[1], differences, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("engine", ["banded", fs.Vecchia(110)])
@pytest.mark.parametrize("given", [NAMES, ("b",)])
def test_predictions_and_draws(engine, given):
    new, posterior = [TARGETS[:-1]] * 3, observe(engine)[1].posterior(POINT)
    values = np.where(np.repeat([x in given for x in NAMES], [12, 14, 11]), ANOMALIES, np.nan)
    dense = covariance(SITES, SITES), covariance(new, SITES), covariance(new, new)
    means, covariances = reference.krige(values, *dense)
    means, sds = means + np.repeat([*MEANS.values()], 4), np.einsum("nii->ni", covariances) ** 0.5
    at, fields = array(new[0], np.zeros((1, 4))), {name: FIELDS[name] for name in given}
    found = posterior.predict(at, fields)
    assert_allclose(np.hstack([found[x]["mean"] for x in NAMES]), means, rtol=1e-5)
    assert_allclose(np.hstack([found[x]["sd"] for x in NAMES]), sds, rtol=1e-5)
    draws = posterior.simulate(at, fields, draws=6000, random_seed=0)
    errors = (np.concatenate([draws[x] for x in NAMES], axis=-1) - means) / sds
    expected = covariances / sds[:, None] / sds[..., None]
    assert_allclose(np.einsum("dni,dnj->nij", errors, errors) / 6000, expected, atol=0.07)


def test_noise_that_variables_share_is_predicted_at_a_place_where_another_is_measured():
    new = [np.array([19]), np.array([3]), np.array([10])]
    dense = covariance(SITES, SITES), covariance(new, SITES), covariance(new, new)
    means, covariances = reference.krige(ANOMALIES, *dense)
    at = {name: array(rows, np.zeros((1, 1))) for name, rows in zip(NAMES, new, strict=True)}
    found = observe()[1].posterior(POINT).predict(at)
    assert_allclose(np.hstack([found[x]["mean"] - MEANS[x] for x in NAMES]), means, rtol=1e-5)
    variances = np.hstack([found[x]["sd"] ** 2 for x in NAMES])
    assert_allclose(variances, np.einsum("nii->ni", covariances), rtol=1e-5)


@pytest.mark.parametrize("cov", [fs.Wendland(support=0.5), None])
def test_other_covariances_have_one_shape(cov):
    with pm.Model():
        gp = fs.FullScale(basis=None, cov=cov)
        gp.marginal_likelihood("y", FIELDS, mu=MEANS)
    rows, variable = np.concatenate(SITES), np.repeat(range(3), list(map(len, SITES)))
    apart = reference.distances(PLACES[rows], PLACES[rows], False)

    def between(name, correlation):
        sds = np.sqrt(OWN[name])
        return (CORRELATIONS[correlation] * np.outer(sds, sds))[np.ix_(variable, variable)]

    dense = between("nugget", "nugget_correlation") * (apart == 0)
    if cov is not None:
        dense += between("variance", "correlation") * reference.wendland(apart, 0.5)
    expected = reference.log_density(ANOMALIES, dense)
    assert_allclose(gp.posterior(POINT).log_likelihood(), expected, rtol=1e-7)


@pytest.mark.parametrize("volatilities", [(0.3, 0.0, 0.0), (0.3, 0.0, 0.15)])
def test_calm_and_stormy_variables_have_the_density_of_quadrature(volatilities):
    posterior, variable = observe()[1].posterior(POINT), np.repeat(range(3), [12, 14, 11])
    (model,) = posterior._models(1)
    stormy = replace(model, process=replace(model.process, volatility=volatilities))
    posterior._models = lambda count: [stormy]
    levels, dense = (np.arange(60) + 0.5) / 60, covariance(SITES, SITES)
    grids = [
        stats.invgamma.ppf(levels, 2 + 1 / w, scale=1 + 1 / w) if w else [1] for w in volatilities
    ]
    sds = np.sqrt(list(product(*grids)))[:, variable]
    for row, found in zip(ANOMALIES, posterior.log_likelihood(), strict=True):
        seen = ~np.isnan(row)
        normal = stats.multivariate_normal(cov=dense[np.ix_(seen, seen)])
        each = normal.logpdf((row / sds)[:, seen]) - np.log(sds[:, seen]).sum(axis=1)
        assert found == pytest.approx(special.logsumexp(each) - np.log(len(sds)), abs=0.02)


def test_the_vine_gives_every_correlation_matrix_back():
    matrix = np.corrcoef(RNG.normal(size=(6, 9)))
    found = from_partial_correlations(partial_correlations(matrix), 6)
    assert_allclose(compat.function([], found)(), matrix[np.triu_indices(6, 1)], atol=1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fsbgl_pymc.FitWarning")
def test_a_model_of_ones_own_is_sampled_predicted_and_given_a_graph():
    rows = np.r_[:20]
    values = RNG.normal(size=(12, 60)) @ np.linalg.cholesky(covariance([rows] * 3, [rows] * 3)).T
    fields = xr.Dataset(
        {k: array(rows, x) for k, x in zip("ab", np.hsplit(values, 3), strict=False)}
    )
    with pm.Model():
        gp = fs.FullScale(basis, cov={"a": fs.Matern(smoothness=0.5), "b": fs.Matern()})
        observed = gp.marginal_likelihood("y", fields, mu={"b": pm.Normal("level", 0, 10)})
        idata = fs.laplace(50, random_seed=0)
        assert pm.modelcontext(None).named_vars_to_dims["correlation_vine"] == ("pair",)
        new = gp.conditional("new", {"x": [0.5, 0.6], "y": [0.5, 0.5]})
        with compat.interpreted():
            drawn = pm.sample_posterior_predictive(idata, var_names=["new"], progressbar=False)
    assert observed.type.shape == (12, 2, 20) and new.type.shape == (12, 2, 2)
    assert 0.3 < idata.posterior["correlation"].sel(pair="a, b").mean() < 0.95
    expected = gp.posterior(idata).predict({"x": [0.5, 0.6], "y": [0.5, 0.5]})["b"]
    mean = drawn.posterior_predictive["new"].sel(variable="b").mean(["chain", "draw"])
    assert abs((mean.values - expected["mean"]) / expected["sd"]).max() < 0.6
    assert gp.estimate_precision(idata, penalty=0.1).precision.shape == (6, 6)
