"""The Matern with no support, and anisotropy, on every engine and against dense algebra."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytest
import reference
from gradients import check, flat
from prediction_cases import (
    Model,
    assert_close,
    cell_averages,
    globe,
    grid,
    points,
    rows,
    sds,
    square,
    varying_mean,
    varying_scale,
    with_gaps,
)
from test_joint import moments_of_draws

import fsbgl_pymc as fs
from fsbgl_pymc._pymc.inference.laplace import LogPosterior

ENGINES = {"banded": "banded", "dense": "dense", "vecchia": fs.Vecchia(120)}
KINDS = ["matern", "anisotropic", "tapered", "sum"]
QUICK_CASES = [
    ("matern", "sphere", "vecchia"),
    ("anisotropic", "plane", "vecchia"),
    ("tapered", "plane", "banded"),
    ("sum", "sphere", "dense"),
]
CASES = [
    pytest.param(*case, marks=() if case in QUICK_CASES else pytest.mark.slow)
    for case in ((k, g, e) for k in KINDS for g in ("plane", "sphere") for e in ENGINES)
]
each_case = pytest.mark.parametrize(
    ("kind", "geometry", "engine"), [*CASES, ("matern", "globe", "zonal")]
)


def parameters(kind, geometry):
    length = {"plane": 1.0, "sphere": 40.0, "globe": 150.0}[geometry]
    own = {"variance": 2.0, "range": length / 4, "smoothness": 0.8}
    if kind != "matern":
        own |= {"anisotropy_east": 0.7, "anisotropy_northeast": -0.9}
    if kind == "tapered":
        own["support"] = 0.55 * length  # shorter than the domain, but not in every direction
    return own | ({"other_support": 0.6 * length} if kind == "sum" else {})


def covariance(other_support=None, bound=None, **own):
    if "support" in own:
        return fs.TaperedMatern(**own, max_support=bound)
    if other_support is None:
        return fs.Matern(**own)
    return fs.Matern(**own) + fs.Wendland(variance=0.5, support=other_support, max_support=bound)


@dataclass(frozen=True)
class Directed(Model):
    around: np.ndarray | None = None
    """The training places, if they are on the sphere."""

    def small(self, a, b):
        p = self.cov
        stretch = (p.get("anisotropy_east", 0), p.get("anisotropy_northeast", 0))
        apart = reference.distances(a, b, self.sphere)
        d = reference.stretched_distances(a, b, *stretch, self.around) * (apart > 0)
        kernel = p["variance"] * reference.matern(d / p["range"], p["smoothness"])
        if "support" in p:
            kernel *= reference.wendland(d, p["support"])
        if "other_support" in p:
            kernel += 0.5 * reference.wendland(apart, p["other_support"])
        return np.outer(self.sd(a), self.sd(b)) * kernel


def fields_on(geometry, side):
    if geometry == "globe":
        return globe(side, 2 * side)
    steps = (np.arange(side) + 0.5) / side
    return square(side) if geometry == "plane" else grid(True, 10 + 50 * steps, 20 + 40 * steps)


def model_of(geometry, training, cov):
    sphere = geometry != "plane"
    maps = {"scale": varying_scale, "mean": varying_mean}
    return Directed.on(sphere, cov=cov, around=points(training) if sphere else None, **maps)


def fitted(kind, geometry, engine, training):
    model = model_of(geometry, training, parameters(kind, geometry))
    known = {"basis": model.basis, "precision": model.precision, "nugget": model.nugget}
    known |= {"cov": covariance(**model.cov), "mean": model.mean, "scale": model.scale}
    options = {"engine": ENGINES.get(engine, engine), "method": "map", "progressbar": False}
    fit = fs.fit(training, **known, **options)
    assert f"engine      {engine}" in str(fit)
    return model, fit


@pytest.mark.slow
@each_case
def test_density_and_gradient(kind, geometry, engine):
    fields, point = with_gaps(fields_on(geometry, 5), 0.04), parameters(kind, geometry)
    known = model_of(geometry, fields, point)
    with pm.Model() as model:
        cov = covariance(**flat(**point), bound=3 * point["range"])
        options = {"scale": known.scale, "engine": ENGINES.get(engine, engine)}
        gp = fs.FullScale(known.basis, known.precision, cov, known.nugget, **options)
        gp.marginal_likelihood("y", fields)

    def expected(**moved):
        dense = model_of(geometry, fields, moved).observed(points(fields))
        return reference.log_density(rows(fields), dense).sum()

    assert gp.engine().startswith(engine)
    check(LogPosterior(model), point, expected, atol=2e-7)  # most slopes are near 1


@pytest.mark.slow
@each_case
def test_predictions_draws_and_regional_means(kind, geometry, engine):
    given, at = with_gaps(fields_on(geometry, 4), 0.05), fields_on(geometry, 6)
    model, fit = fitted(kind, geometry, engine, given)
    mean, latent = model.krige(at, given)
    total, result = latent + model.noise(points(at)), fit.predict(at)
    assert_close(result["mean"], mean, 1e-7)
    assert_close(result["sd"], sds(total), 1e-7)
    for found, expected in zip(moments_of_draws(fit, at), (mean, total), strict=True):
        assert_close(found, expected, 1e-7)
    regional = fit.regional_mean(at, weights=None)
    assert_close(regional["mean"], mean.mean(axis=1), 1e-7)
    assert_close(regional["sd"], np.sqrt(total.mean(axis=(1, 2))), 1e-7)


@pytest.mark.parametrize(("kind", "geometry", "engine"), CASES)
def test_cell_averages(kind, geometry, engine):
    given, at = with_gaps(fields_on(geometry, 4), 0.05), fields_on(geometry, 8)
    (model, fit), p = fitted(kind, geometry, engine, given), points(at)
    weights, field = cell_averages(given, at), model.observed(p)
    residuals = rows(given) - weights @ model.mean(p)
    mean, among = reference.krige(residuals, weights @ field @ weights.T, field @ weights.T, field)
    result = fit.predict(at, given, averaged=True)
    assert_close(result["mean"], mean + model.mean(p), 1e-6)
    assert_close(result["sd"], sds(among), 1e-6)


def test_the_zonal_engine_refuses_anisotropy():
    with pytest.raises(ValueError, match=r"zonal engine cannot be used.*anisotrop"):
        fitted("anisotropic", "globe", "zonal", globe())


@pytest.mark.parametrize("engine", [pytest.param("dense", marks=pytest.mark.slow), "vecchia"])
def test_anisotropy_is_recovered(engine):
    """The fields are three times as smooth at 30 degrees from east as across that."""
    rng, angle = np.random.default_rng(0), np.radians(30)
    xy = rng.random((150, 2))
    along, across = (xy @ [np.cos(a), np.sin(a)] for a in (angle, angle + np.pi / 2))
    turned = np.column_stack([along / 0.3, across / 0.1])
    dense = np.exp(-reference.distances(turned, turned, False)) + 0.02 * np.eye(150)
    values = rng.normal(size=(40, 150)) @ np.linalg.cholesky(dense).T
    plain = {"basis": None, "scale": None, "mean": 0, "method": "map", "progressbar": False}
    cov = fs.Matern(smoothness=0.5, anisotropic=True)
    fit = fs.fit(fs.as_fields(values, x=xy[:, 0], y=xy[:, 1]), cov=cov, engine=engine, **plain)
    found = fit.parameters
    assert found["anisotropy_east"] == pytest.approx(np.log(3) * np.cos(2 * angle), abs=0.12)
    assert found["anisotropy_northeast"] == pytest.approx(np.log(3) * np.sin(2 * angle), abs=0.12)
    assert found["range"] == pytest.approx(np.sqrt(0.3 * 0.1), rel=0.15)
    words = " ".join(str(fit).split()).partition("the range is ")[2].split()
    assert (float(words[0]), float(words[5])) == pytest.approx((3, 30), rel=0.15)
