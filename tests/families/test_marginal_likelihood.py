"""`gp.marginal_likelihood(family=...)` and its posterior, against dense algebra."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from family_cases import (
    FAMILIES,
    dense_laplace,
    matern,
    one_visit_each,
    options_of,
    slopes,
    stations,
)
from gradients import flat
from numpy.testing import assert_allclose

import fsbgl_pymc as fs
from fsbgl_pymc._pymc.inference.laplace import LogPosterior

POINT = {
    "variance": 0.7,
    "reach": 0.25,
    "stretch": 0.3,
    "nugget": 0.15,
    "precision": np.array([[2.0, 0.5], [0.5, 1.0]]),
    "shape": 5.0,
    "level": 0.2,
    "tilt": 0.3,
    "phi": 0.6,
}
LAYOUTS = {  # with so many neighbours, Vecchia's field is the exact one
    "exact": {"engine": "dense"},
    "markov": {"engine": fs.Vecchia(30)},
    "series": {"engine": fs.Vecchia(30), "time": "time"},
    "exact series": {"engine": "auto", "time": "time"},
    "survey": {"engine": fs.Vecchia(30)},
    "survey series": {"engine": fs.Vecchia(30), "time": "time"},
}


def basis(points):
    return np.column_stack([points[:, 0], np.cos(3 * points[:, 1])])


class Case:
    """Uneven times, gaps, two rows at one place, a basis, a scale and anisotropy."""

    def __init__(self, family, layout):
        fields = stations(family, 20, 5).assign_coords(time=[0, 1, 2, 4.5, 5.5])
        for name in "xy":
            fields[name].values[5] = fields[name].values[0]
        gaps = np.random.default_rng(1).random(fields.shape) < 0.15
        self.fields = one_visit_each(fields) if "survey" in layout else fields.where(~gaps)
        self.family, self.in_time = family, "series" in layout
        self.rows, self.sites = np.nonzero(self.fields.notnull().values)
        self.points = np.column_stack([fields.x, fields.y])
        self.additive = family in ("student_t", "gaussian")
        with pm.Model() as self.model:
            x = flat(**POINT)
            shape = {"student_t": "degrees", "gamma": "shape", "negative_binomial": "shape"}
            own = options_of(family) | ({shape[family]: x["shape"]} if family in shape else {})
            cov = fs.Matern(
                variance=x["variance"],
                range=x["reach"],
                smoothness=1.5,
                anisotropy_east=x["stretch"],
                anisotropy_northeast=0.0,
            )
            self.gp = fs.FullScale(
                basis,
                x["precision"],
                cov,
                x["nugget"],
                scale=lambda points: pm.math.exp(x["tilt"] * points[:, 1]),
                phi=x["phi"] if self.in_time else None,
                **LAYOUTS[layout],
            )
            self.gp.marginal_likelihood(
                "y", self.fields, x["level"], family=fs.Family(family, **own)
            )

    def covariance(self, times, points, x):
        """Of the latent field without its nugget; and the scale."""
        phi, times = x["phi"] * self.in_time, self.fields.time.values[times]
        scale = np.exp(x["tilt"] * points[:, 1]) / np.sqrt(1 - phi**2)
        stretched = points * np.exp(np.array([-0.5, 0.5]) * x["stretch"])
        small = matern(stretched, stretched, x["variance"], x["reach"]) * np.outer(scale, scale)
        precision = (x["precision"] + x["precision"].T) / 2 * (1 - phi**2)
        large = basis(points) @ np.linalg.solve(precision, basis(points).T)
        return (small + large) * phi ** np.abs(times - times[:, None]), scale

    def laplace(self, **x):
        points, y = self.points[self.sites], self.fields.values[self.rows, self.sites]
        covariance, scale = self.covariance(self.rows, points, x)
        times, persists = self.fields.time.values[self.rows], x["phi"] * self.in_time
        same = (points[:, 0] == points[:, :1]) * persists ** np.abs(times - times[:, None])
        nugget = 1e-6 * x["variance"] + (0 if self.additive else x["nugget"])
        covariance = covariance + nugget * same * np.outer(scale, scale)
        size = self.fields["size"].values[self.rows, self.sites]
        own = {"size": size, "shape": x["shape"], "noise": x["nugget"] * scale**2}
        return *dense_laplace(self.family, y, x["level"], covariance, **own), covariance, own


EVERY_FAMILY = [(family, "exact") for family in FAMILIES]
EVERY_LAYOUT = [("negative_binomial", layout) for layout in list(LAYOUTS)[1:]]
SURVEYS = [("gaussian", "survey"), ("gaussian", "survey series")]


@pytest.mark.slow
@pytest.mark.parametrize(("family", "layout"), EVERY_FAMILY + EVERY_LAYOUT + SURVEYS)
def test_value_and_gradient_are_those_of_a_dense_approximation(family, layout):
    case, rng = Case(family, layout), np.random.default_rng(0)
    target = LogPosterior(case.model)
    target(target.flatten(POINT) * 1.1)  # the next search starts from this one's mode
    value, gradient = target(target.flatten({name: np.array(x) for name, x in POINT.items()}))
    assert value == pytest.approx(case.laplace(**POINT)[0], abs=2e-6)
    for name, own in target.point(gradient).items():
        way = rng.standard_normal(own.shape)
        up, down = (case.laplace(**POINT | {name: POINT[name] + h * way})[0] for h in (1e-5, -1e-5))
        assert np.sum(own * way) == pytest.approx((up - down) / 2e-5, rel=1e-4, abs=2e-5), name


@pytest.mark.slow
@pytest.mark.parametrize(("family", "layout"), [("student_t", x) for x in LAYOUTS] + SURVEYS)
def test_predictions_and_draws_are_those_of_kriging_the_pseudo_data(family, layout):
    case, new = Case(family, layout), np.array([[0.3, 0.4], [0.35, 0.4], [1.2, 0.1]])
    _, eta, weights, covariance, own = case.laplace(**POINT)
    times, count = np.append(case.rows, np.repeat(np.arange(5), 3)), len(eta)
    whole, _ = case.covariance(times, np.vstack([case.points[case.sites], *[new] * 5]), POINT)
    cross = whole[count:, :count]
    score = slopes(family, case.fields.values[case.rows, case.sites], eta, **own)[0]
    left = whole[count:, count:] - cross @ np.linalg.solve(
        covariance + np.diag(1 / weights), cross.T
    )

    posterior, at = case.gp.posterior(POINT), {"x": new[:, 0], "y": new[:, 1]}
    found = posterior.predict(at)
    assert_allclose(found["mean"].values.ravel(), POINT["level"] + cross @ score, atol=1e-5)
    assert_allclose(found["latent_sd"].values.ravel(), np.sqrt(left.diagonal()), atol=1e-5)
    draws = posterior.simulate(at, draws=40_000, latent=True, random_seed=0).values.reshape(-1, 15)
    sds = np.sqrt(left.diagonal())
    assert np.abs((np.cov(draws.T) - left) / np.outer(sds, sds)).max() < 0.03


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_the_predicted_mean_is_nearer_to_the_exact_one_than_the_mode_is(family):
    """The exact posterior is by importance sampling from the prior."""
    fields, rng = stations(family, 6, 1)[0].copy(data=[0, 1, 0, 0, 0, 0]), np.random.default_rng(0)
    points = np.column_stack([fields.x, fields.y])
    with pm.Model():
        gp = fs.FullScale(None, cov=fs.Matern(variance=2.0, range=0.3, smoothness=1.5))
        gp.marginal_likelihood("y", fields, -1.0, family=family)
    covariance, y = matern(points, points, 2.0), fields.values
    eta = rng.multivariate_normal(-np.ones(6), covariance, 400_000)
    mean = np.exp(eta) if family == "poisson" else 1 / (1 + np.exp(-eta))
    weights = (mean**y * (np.exp(-mean) if family == "poisson" else (1 - mean) ** (1 - y))).prod(1)
    exact, mode = weights @ eta / weights.sum(), dense_laplace(family, y, -1.0, covariance)[1]
    parts = gp.posterior({}).decompose()
    assert np.abs(sum(parts.values()) - exact).max() < np.abs(mode - exact).max() / 4
    assert_allclose(gp.posterior({}).predict(fields)["mean"], weights @ mean / weights.sum(), 0.05)


def test_each_independent_field_has_its_own_density():
    case = Case("poisson", "markov")
    each = case.gp.posterior(POINT).log_likelihood()
    logp = case.model.compile_logp(case.model["y"], sum=False, mode="FAST_COMPILE")(POINT)[0]
    assert_allclose(each, logp, atol=1e-6)
    case.rows, case.sites = case.rows[case.rows == 2], case.sites[case.rows == 2]
    assert logp[2] == pytest.approx(case.laplace(**POINT)[0], abs=1e-6)


@pytest.mark.slow
def test_the_usual_workflow_of_pymc():
    fields = stations("poisson", 30, 6)
    with pm.Model() as model:
        gp = fs.FullScale(fs.Cosine(2), cov=fs.Matern(range=0.3, smoothness=1.5))
        family = fs.Family("poisson", exposure="size")
        gp.marginal_likelihood("cases", fields, pm.Normal("level"), family=family)
        idata = pm.sample(60, tune=60, progressbar=False, random_seed=0, **fs.nuts_start(1))
        pm.compute_log_likelihood(idata, progressbar=False)
        gp.conditional("new", {"x": [0.5], "y": [0.5], "size": [100]}, pred_noise=True)
        drawn = pm.sample_posterior_predictive(idata, var_names=["cases", "new"], progressbar=False)
    assert 0.15 < idata.posterior["variance"].median() < 1.5
    assert idata.log_likelihood["cases"].shape == (1, 60, 6)
    cases, new = (drawn.posterior_predictive[name] for name in ("cases", "new"))
    assert (cases % 1 == 0).all() and 0.3 < cases.median() / fields.median() < 3
    at = xr.Dataset(coords={"x": ("site", [0.5]), "y": ("site", [0.5]), "size": ("site", [100])})
    expected = gp.posterior(idata).predict(at)["mean"]
    assert_allclose(new.mean(["chain", "draw"]), expected, rtol=0.2)
    with model:
        assert gp.estimate_precision(idata, 0.1).precision.shape == (4, 4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["variance", "nugget", "shape", "phi"])
def test_a_parameter_out_of_bounds_is_a_rejected_proposal(name):
    target = LogPosterior(Case("student_t", "series").model)
    assert target(target.flatten(POINT | {name: -0.5}))[0] == -np.inf
    assert np.isfinite(target(target.flatten(POINT))[0])
