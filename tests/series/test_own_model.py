"""Time in `FullScale`, against the dense covariance in space and time."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy.stats
import xarray as xr
from series_cases import (
    ALPHA,
    NUGGET,
    TIMES,
    at_points,
    basis,
    conditional,
    in_space,
    in_time,
    joint,
    points_of,
    series,
)

import fsbgl_pymc as fs
from fsbgl_pymc._pymc import compat

PHI, KNOWN = 0.7, fs.Matern(variance=1.0, range=0.3, smoothness=0.5)
NEW = np.array([[0.5, 0.5], [0.1, 0.9]])


def known(**options):
    return fs.FullScale(basis, ALPHA, KNOWN, NUGGET, time="time", phi=PHI, **options)


@pytest.fixture(scope="module")
def fields():
    """With an empty field, a complete one, and a place that is never seen."""
    fields = series()
    fields[6] = series(missing=0)[6]
    fields[3] = fields[:, 5] = np.nan
    return fields


@pytest.mark.parametrize(("engine", "gaps"), [("auto", True), ("vecchia", True), ("auto", False)])
def test_the_density_and_its_gradient_are_the_dense_ones(fields, engine, gaps):
    fields = fields if gaps else series(missing=0)
    members = xr.concat([fields, fields.copy(data=fields.values[::-1])], "member")
    points, x = points_of(fields), np.array([0.7, 1.3, 0.25, 0.2, 1.5, 0.4, 0.05])

    def dense(x):
        phi, variance, reach, nugget, alpha, tilt, trend = x
        sd, large = np.exp(tilt * points[:, 0]), basis(points) @ basis(points).T
        small = in_space(points, points, variance, reach) - large / ALPHA + nugget * np.eye(14)
        covariance = np.kron(in_time(TIMES, TIMES, phi), sd[:, None] * small * sd + large / alpha)
        total = 0.0
        for values in (members.values - trend * TIMES[:, None]).reshape(2, -1):
            seen = ~np.isnan(values)
            law = scipy.stats.multivariate_normal(cov=covariance[np.ix_(seen, seen)])
            total += law.logpdf(values[seen])
        return total

    with compat.interpreted(), pm.Model() as model:
        phi, variance, reach, nugget, alpha, tilt, trend = free = pm.Flat("x", shape=7)
        gp = fs.FullScale(
            basis,
            alpha,
            fs.Matern(variance=variance, range=reach, smoothness=0.5),
            nugget,
            scale=lambda points: pt.exp(tilt * points[:, 0]),
            time="time",
            phi=phi,
            engine=engine,
        )
        gp.marginal_likelihood("y", members, mu=trend * TIMES[:, None])
        logp, value = model.logp(), model.rvs_to_values[free]
        function = compat.function([value], [logp, pt.grad(logp, value)])
    density, gradient = function(x)
    expected = [(dense(x + step) - dense(x - step)) / 2e-6 for step in 1e-6 * np.eye(7)]
    assert density == pytest.approx(dense(x), rel=1e-7)
    np.testing.assert_allclose(gradient, expected, rtol=1e-5)
    assert function(np.append(1.0, x[1:]))[0] == function(np.append(-0.1, x[1:]))[0] == -np.inf


@pytest.mark.slow
def test_predictions_and_draws_about_a_mean_that_changes(fields):
    trend = 3 * TIMES[:, None]
    with pm.Model():
        gp = known()
        y = gp.marginal_likelihood("y", fields + trend, mu=trend)
        new = gp.conditional("new", at_points(points_of(fields)[4:7]), pred_noise=True)
    points, posterior = points_of(fields)[4:7], gp.posterior({})
    mean, covariance = conditional(fields, PHI, points, TIMES)
    mean, sd = mean.reshape(12, 3) + trend, np.sqrt(covariance.diagonal()).reshape(12, 3)
    found = posterior.predict(at_points(points, TIMES[[5, 3]]))
    np.testing.assert_allclose(found["mean"], mean[[5, 3]], atol=1e-7)
    np.testing.assert_allclose(found["sd"], sd[[5, 3]], rtol=1e-6)
    with pytest.raises(ValueError, match="none for other times"):
        posterior.predict(at_points(points, np.array([42.0])))

    drawn = pm.draw(new, 200, random_seed=0, mode=compat.INTERPRETED)
    assert np.abs((drawn.mean(axis=0) - mean) / sd).max() < 0.3
    np.testing.assert_allclose(drawn.std(axis=0), sd, rtol=0.2)
    drawn = pm.draw(y, 1000, random_seed=0, mode=compat.INTERPRETED)[:, :, 0] - trend.T
    expected = joint(fields[:, :1], PHI)
    assert np.abs(np.cov(drawn.T) - expected).max() < 0.17 * expected[0, 0]


def test_a_latent_series_has_the_dense_covariance_and_forecasts():
    at = series(times=np.array([3.0, 0, 1, 2, 5.5]), places=6, missing=0)
    with pm.Model() as model:
        gp = known()
        f = gp.prior("f", at, mu=2.0)
    normals, function = model["f_normals"], compat.function([model["f_normals"]], f)
    units = np.eye(np.prod(normals.type.shape)).reshape(-1, *normals.type.shape)
    root = np.array([function(unit).ravel() - 2 for unit in units])
    np.testing.assert_allclose(root.T @ root, joint(at, PHI), atol=1e-7)

    point, times = np.random.default_rng(0).normal(size=normals.type.shape), np.array([7.0, 1, 4])
    mean, covariance = conditional(at.copy(data=function(point) - 2), PHI, NEW, times)
    found = gp.posterior({"f_normals": point}).predict(at_points(NEW, times))
    np.testing.assert_allclose(found["mean"].values.ravel(), mean + 2, atol=1e-7)
    np.testing.assert_allclose(found["sd"].values.ravel() ** 2, covariance.diagonal(), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fsbgl_pymc.FitWarning")
def test_a_prior_on_phi():
    fields = series(1, times=np.arange(300.0), missing=0.2)
    with pm.Model():
        gp = fs.FullScale(basis, ALPHA, KNOWN, NUGGET, time="time", phi=pm.Beta.dist(2, 2))
        gp.marginal_likelihood("y", fields)
        idata = fs.laplace(random_seed=0)
    phi = idata.posterior["phi"]
    assert abs(phi.mean() - PHI) < 3 * phi.std() < 0.05


def test_the_precision_is_that_of_the_innovations():
    whole, gappy = (series(1, times=np.arange(300.0), missing=share) for share in (0, 0.05))
    white = (whole - PHI * whole.shift(time=1)).fillna(whole * np.sqrt(1 - PHI**2))
    found = []
    with pm.Model():
        plain, timed = fs.FullScale(basis, ALPHA, KNOWN, NUGGET), known()
        for name, gp, data in ("a", plain, white), ("b", timed, whole), ("c", timed, gappy):
            gp.marginal_likelihood(name, data)
            found.append(np.linalg.inv(gp.estimate_precision({}, 0.05, observed=name).precision))
    np.testing.assert_allclose(found[1], found[0], atol=1e-4)
    np.testing.assert_allclose(found[2], found[0], atol=0.1 / ALPHA)


def test_bad_coefficients_are_refused(fields):
    with pytest.raises(ValueError, match="belongs to `time`"):
        fs.FullScale(phi=0.5)
    for phi, words in (1.0, "to below 1"), (np.full(14, 0.5), "one number"):
        with pm.Model(), pytest.raises(ValueError, match=words):
            fs.FullScale(None, time="time", phi=phi).marginal_likelihood("y", fields)
