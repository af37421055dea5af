"""Terrain and anisotropy in `FullScale`, with a user's own priors, against dense algebra."""

import numpy as np
import pymc as pm
import pytest
import reference
import xarray as xr
from gradients import check, flat
from scipy import stats
from test_latent import implied
from test_workflow import assert_moments

import fsbgl_pymc as fs
from fsbgl_pymc._pymc import compat
from fsbgl_pymc._pymc.inference.laplace import LogPosterior

RNG = np.random.default_rng(0)
KNOWN, NEW = (RNG.random((count, 3)) * [1, 1, 1000] for count in (20, 3))
VALUES = RNG.normal(size=(3, 20))
POINT = {"stretch": 0.4, "relief": 400.0, "lapse": -0.002}
PRECISION = np.array([2.0, 0.5])
ENGINES = ["dense", "banded", fs.Vecchia(25)]


def at(points):
    return {"x": points[:, 0], "y": points[:, 1], "elevation": points[:, 2]}


def observed():
    fields = fs.as_fields(VALUES, x=KNOWN[:, 0], y=KNOWN[:, 1])
    return fields.assign_coords(elevation=(fields.dims[-1], KNOWN[:, 2]))


def covariance(a, b, stretch, relief, **_):
    """A constant and the standardised map, and an exponential in three stretched dimensions."""
    ranges = [0.3 * np.exp(stretch / 2), 0.3 * np.exp(-stretch / 2), relief]
    distance = np.linalg.norm((a[:, None] - b) / ranges, axis=2)
    left, right = ((p[:, 2] - KNOWN[:, 2].mean()) / KNOWN[:, 2].std() for p in (a, b))
    large = 1 / PRECISION[0] + np.outer(left, right) / PRECISION[1]
    return large + 1.5 * np.exp(-distance) + 0.1 * (distance == 0)


def full_scale(engine, stretch, relief, terrain="elevation", **_):
    cov = fs.Matern(
        variance=1.5,
        range=0.3,
        smoothness=0.5,
        anisotropy_east=stretch,
        anisotropy_northeast=0.0,
        terrain_ranges={"elevation": relief},
    )
    return fs.FullScale(
        lambda p: np.ones((len(p), 1)), PRECISION, cov, 0.1, terrain=terrain, engine=engine
    )


def kriged(values):
    blocks = (covariance(*pair, **POINT) for pair in ((KNOWN, KNOWN), (NEW, KNOWN), (NEW, NEW)))
    means, spreads = reference.krige(values - POINT["lapse"] * KNOWN[:, 2], *blocks)
    return means + POINT["lapse"] * NEW[:, 2], spreads[0]


@pytest.mark.parametrize("engine", ENGINES, ids=str)
def test_the_density_its_gradient_and_predictions_are_the_dense_ones(engine):
    with pm.Model() as model:
        v = flat(**POINT)
        gp = full_scale(engine, **v)
        gp.marginal_likelihood("y", observed(), lambda _, elevation: v["lapse"] * elevation)

    def expected(**p):
        residuals = VALUES - p["lapse"] * KNOWN[:, 2]
        return reference.log_density(residuals, covariance(KNOWN, KNOWN, **p)).sum()

    check(LogPosterior(model), POINT, expected)
    found, (means, spread) = gp.posterior(POINT).predict(at(NEW)), kriged(VALUES)
    np.testing.assert_allclose(found["mean"], means, atol=1e-6)
    np.testing.assert_allclose(found["sd"][0] ** 2, spread.diagonal(), atol=1e-6)


def test_distributions_join_the_model_as_priors():
    priors = {"stretch": pm.Normal.dist(0.5, 0.2), "relief": pm.LogNormal.dist(6, 0.5)}
    with pm.Model() as model:
        full_scale("dense", **priors).marginal_likelihood("y", observed())
    assert [x.name for x in model.free_RVs] == ["anisotropy_east", "elevation_range"]
    prior = stats.norm.logpdf([0.4, np.log(400)], [0.5, 6], [0.2, 0.5]).sum()
    density = reference.log_density(VALUES, covariance(KNOWN, KNOWN, **POINT)).sum()
    found = LogPosterior(model)(np.array([0.4, np.log(400)]))[0]
    np.testing.assert_allclose(found, prior + density, rtol=1e-7)


@pytest.mark.parametrize("engine", ENGINES, ids=str)
def test_a_latent_field_has_the_dense_covariance(engine):
    found = implied(full_scale(engine, **POINT), at(KNOWN), 22)
    np.testing.assert_allclose(found, covariance(KNOWN, KNOWN, **POINT), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["dense", fs.Vecchia(25)], ids=str)
def test_a_latent_field_has_its_gradient_and_is_kriged_along_the_terrain(engine):
    normals = np.random.default_rng(1).standard_normal((3, 22))
    with pm.Model() as model:
        v = flat(**POINT)
        gp = full_scale(engine, **v)
        f = gp.prior("f", observed(), lambda _, elevation: v["lapse"] * elevation)
        pm.Normal("y", f, observed=VALUES)
    point = POINT | {"f_normals": normals}
    field = compat.function([model[name] for name in point], f)

    def expected(**p):
        both = stats.norm.logpdf(VALUES, field(*p.values())), stats.norm.logpdf(p["f_normals"])
        return sum(map(np.sum, both))

    check(LogPosterior(model), point, expected)
    found = gp.posterior(point).predict(at(NEW))
    np.testing.assert_allclose(found["mean"], kriged(field(*point.values()))[0], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["dense", fs.Vecchia(25)], ids=str)
def test_a_conditional_is_missing_only_where_the_terrain_is(engine):
    with pm.Model():
        gp = full_scale(engine, **POINT)
        gp.marginal_likelihood(
            "y", observed(), lambda _, elevation: POINT["lapse"] * np.nan_to_num(elevation)
        )
        new = gp.conditional("new", at(np.vstack([NEW, [0.5, 0.5, np.nan]])), pred_noise=True)
    with compat.interpreted():
        draws = pm.draw(new, 100, random_seed=0)
    means, spread = kriged(VALUES)
    assert np.isnan(draws[..., 3]).all()
    assert_moments((draws[..., :3] - means).reshape(-1, 3), 0, spread)


def test_a_raster_gives_the_terrain_at_old_and_new_places():
    axis = np.linspace(-0.5, 1.5, 21)
    raster = xr.DataArray(600 * axis + 200 * axis[:, None], {"y": axis, "x": axis}, ("y", "x"))
    known, new = (
        np.column_stack([p[:, :2], fs.interpolator(raster)(p[:, :2])]) for p in (KNOWN, NEW)
    )
    results = []
    for terrain, places in ({"elevation": raster}, ("x", "y")), ("elevation", list(at(new))):
        fields = observed().assign_coords(elevation=(observed().dims[-1], known[:, 2]))
        with pm.Model():
            gp = full_scale("dense", **POINT, terrain=terrain)
            gp.marginal_likelihood(
                "y", fields if len(places) == 3 else fields.drop_vars("elevation")
            )
        results.append(gp.posterior({}).predict({name: at(new)[name] for name in places})["mean"])
    np.testing.assert_allclose(*results, atol=1e-6)


@pytest.mark.parametrize(
    ("terrain", "mu", "message"),
    [
        (None, 0, "Add that map to `terrain`, or drop its range"),
        ("height", 0, "`terrain` names 'height'"),
        ("elevation", lambda points, sea: sea, "`mu` takes 'sea' after the points"),
    ],
)
def test_a_map_that_the_model_lacks_is_named(terrain, mu, message):
    gp = full_scale("dense", **POINT, terrain=terrain)
    for add in (gp.marginal_likelihood, gp.prior):
        with pm.Model(), pytest.raises(ValueError, match=message):
            add("y", observed(), mu)
