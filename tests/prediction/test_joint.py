"""What depends on the covariance between targets: draws, regional means and cell averages."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import reference
import xarray as xr
from prediction_cases import (
    Model,
    areas,
    assert_close,
    cell_averages,
    globe,
    grid,
    points,
    rows,
    sds,
    square,
    stations,
    varying_errors,
    varying_mean,
    varying_scale,
    wave,
    with_gaps,
)

import fsbgl_pymc as fs
from fsbgl_pymc._model import conditional as conditioning
from fsbgl_pymc._model.process import independent

pytestmark = pytest.mark.usefixtures("both_ways_round_gaps")

UNIT_DRAWS = 900


class Units:
    """Stands in for a generator: in draw d the d-th normal is 1, and all the others are 0.

    Draws are linear in the normals, so these are the columns of a root of their covariance.
    """

    def __init__(self, seed=None):
        # The errors of the mean have a generator of their own, with a seed of three numbers.
        self.used = UNIT_DRAWS // 2 * (np.size(seed) == 3)

    def integers(self, high, size=()):
        return np.zeros(size, int)

    def standard_normal(self, shape):
        self.used += shape[1]
        assert self.used < shape[0]
        return np.eye(*shape, k=shape[1] - self.used)


def moments_of_draws(fit, at, given=None, **options):
    """Each replicate's exact mean and covariance under `simulate`."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(np.random, "default_rng", Units)
        # Each stratum of a Student t's variance then has the mean of them all.
        patch.setattr(independent, "variance_strata", lambda degrees: np.ones((1, len(degrees))))
        draws = fit.simulate(at, given, draws=UNIT_DRAWS, **options).values
    draws = draws.reshape(UNIT_DRAWS, -1, at[0].size)
    root = (draws - draws[-1]).transpose(1, 2, 0)
    return draws[-1], root @ root.mT


MAPS = {"scale": varying_scale, "mean": varying_mean}
LAYOUTS = {
    "nested globes": (Model.on(True, **MAPS), globe(3, 6, True), globe(7, 12, True, True)),
    "offset globes": (Model.on(True), with_gaps(globe(origin=22.5), 0.1), globe(6, 12)),
    "globe to stations": (Model.on(True, **MAPS), globe(), stations(True, 20)),
    "squares": (Model.on(False, **MAPS), with_gaps(square(3), 0.2), square(9)),
    "stations": (
        Model.on(False, errors=varying_errors, **MAPS),
        with_gaps(stations(False), np.array([0, 0.1, 0.6])[:, None]),
        square(),
    ),
    "no basis": (Model.on(False, basis=None), stations(False), square()),
    "no small scale": (Model.on(True, cov=None), globe(), globe(6, 12)),
}


@pytest.fixture(scope="module", params=LAYOUTS)
def case(request):
    model, given, at = LAYOUTS[request.param]
    return model, model.fit(given), given, at


@pytest.mark.parametrize("latent", [False, True])
def test_conditional_draws_have_the_dense_covariance(case, latent):
    model, fit, given, at = case
    mean, covariance = moments_of_draws(fit, at, latent=latent)
    expected, among = model.krige(at, given)
    assert_close(mean, expected)
    assert_close(covariance, among + (not latent) * model.noise(points(at)))


def test_unconditional_draws_have_the_dense_covariance(case):
    model, fit, _, at = case
    (mean,), (covariance,) = moments_of_draws(fit, at, conditional=False)
    np.testing.assert_allclose(mean, model.mean(points(at)), atol=1e-12)
    assert_close(covariance, model.latent(points(at), points(at)) + model.noise(points(at)))


@pytest.mark.slow
def test_draws_carry_the_error_of_an_estimated_mean():
    model, given, at = Model.on(False, scale=varying_scale), square(count=4), stations(False, 9)
    for mean, places in ((fs.Regression(wave), at), ("empirical", given)):
        fit, gappy = model.fit(given, mean=mean), with_gaps(given, 0.2)
        (centre, covariance), result = (
            moments_of_draws(fit, places, gappy),
            fit.predict(places, gappy),
        )
        assert_close(result["mean"], centre)
        assert_close(result["sd"], sds(covariance))


def test_draws_and_regions_agree_with_a_prediction_that_a_rehearsal_has_corrected():
    model, fine = Model.on(False), square(7, count=40)
    p, rough = points(fine), Model.on(False, reach=1.5, smoothness=2.5, scale=varying_scale)
    fine = fine.copy(data=(rows(fine) @ np.linalg.cholesky(rough.observed(p)).T).reshape(40, 7, 7))
    record = replace(model.fit(fine, scale="sd")._record, rehearsed=True)
    fit, given = fs.Fit(record), with_gaps(fine[:2, ::2, ::2], 0.1)
    result, (mean, covariance) = fit.predict(fine, given), moments_of_draws(fit, fine, given)
    plain = model.fit(fine, scale=fit.scale).predict(fine, given)
    assert all(np.abs(result[name] - plain[name]).max() > 1e-3 for name in ("mean", "sd"))
    assert_close(result["mean"], mean)
    assert_close(result["sd"], sds(covariance))
    regional = fit.regional_mean(fine, given)
    assert_close(regional["mean"], mean.mean(axis=1))
    assert_close(regional["sd"], np.sqrt(covariance.mean(axis=(1, 2))))


def test_draws_are_seeded_and_independent_between_replicates_and_batches(monkeypatch):
    model, given, at = Model.on(False), square(count=2), stations(False, 5)
    fit, (mean, latent) = model.fit(given), model.krige(at, given)
    first, again, other = (fit.simulate(at, draws=3, random_seed=seed) for seed in (1, 1, 2))
    assert first.equals(again) and (first != other).all()
    for module in (conditioning, independent):
        monkeypatch.setattr(module, "BATCH_VALUES", 41 * 1000)
    draws = fit.simulate(at, draws=4000, random_seed=np.random.default_rng(3)).values
    assert len(np.unique(draws)) == draws.size
    root = np.linalg.cholesky(latent + model.noise(points(at)))
    white = np.linalg.solve(root, (draws - mean).transpose(1, 2, 0)).reshape(10, -1)
    assert np.abs(white @ white.T / 4000 - np.eye(10)).max() < 4 * np.sqrt(2 / 4000)


@pytest.mark.slow
@pytest.mark.parametrize("sphere", [False, True])
def test_draws_and_regions_need_no_dense_covariance(sphere):
    """It would take 0.8 GB here."""
    model, given = Model.on(sphere, reach=0.08), globe(9, 20) if sphere else square(10)
    fit, at = model.fit(given), globe(79, 140) if sphere else square(100)
    tracemalloc.start()
    try:
        draws, regional = fit.simulate(at, given[0], draws=2), fit.regional_mean(at)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert np.isfinite(draws).all() and np.isfinite(regional["sd"]).all()
    assert peak < 8 * at[0].size ** 2 / 8


def assert_regional(result, weights, mean, latent, noise):
    weights = weights / weights.sum(axis=1, keepdims=True)
    assert_close(result["mean"], mean @ weights.T)
    assert_close(result["latent_sd"], sds(weights @ latent @ weights.T))
    assert_close(result["sd"], sds(weights @ (latent + noise) @ weights.T))


def test_regional_means(case):
    model, fit, given, at = case
    dense = (*model.krige(at, given), model.noise(points(at)))
    weights = np.ones(at[0].size) if "station" in at.dims else areas(at)
    assert_regional(fit.regional_mean(at), weights[None], *dense)
    up = at["lat" if model.sphere else "y"]
    region = up > xr.DataArray([0.1, 0.4], {"part": ["wide", "narrow"]})
    result = fit.regional_mean(at, region=region)
    assert result["sd"].dims == ("time", "part") and list(result.part) == ["wide", "narrow"]
    assert_regional(result, weights * (points(at)[:, 1] > [[0.1], [0.4]]), *dense)


def test_regional_means_with_weights_of_ones_own():
    model, given, at = LAYOUTS["squares"]
    fit, dense = model.fit(given), (*model.krige(at, given), model.noise(points(at)))
    weights = at[0] ** 2
    result = fit.regional_mean(at, weights=weights.T[::-1])
    assert_regional(result, weights.values.reshape(1, -1), *dense)
    result = fit.regional_mean(at, region=at[1] > 0, weights=None)
    assert_regional(result, 1.0 * (rows(at)[1:2] > 0), *dense)


def test_area_weights_on_a_curvilinear_grid_follow_the_cells():
    model, flat = Model.on(True), grid(True, np.arange(-20.0, 21, 4), np.arange(10.0, 71, 4))
    lat, lon = (x.values for x in xr.broadcast(flat.lat, flat.lon))
    coords = {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon + lat / 7)}
    sheared = xr.DataArray(flat.values, coords, ("time", "j", "i"))
    fit = model.fit(globe())
    by_area = fit.regional_mean(sheared)
    by_cosine = fit.regional_mean(sheared, weights=np.cos(np.radians(sheared.lat)))
    assert_close(by_area["mean"], by_cosine["mean"].values, 2e-3)


def averaged_model(model, given, at, known=True):
    """The mean and covariance of the fine cells, nugget included, given their averages."""
    t, weights = points(at), cell_averages(given, at, known)
    first = ~np.tril(reference.distances(*[points(given)] * 2, model.sphere) == 0, -1).any(axis=1)
    fine, own = model.latent(t, t) + model.noise(t), np.nan_to_num(weights[first])
    values = rows(given)[:, first] - own @ model.mean(t)
    mean, covariance = reference.krige(values, own @ fine @ own.T, fine @ own.T, fine)
    return mean + model.mean(t), covariance, weights


REGION = np.arange(-27.5, 30, 5), np.arange(32.5, 60, 5)
CELLS = {
    "nested squares": (Model.on(False, **MAPS), with_gaps(square(3), 0.15), square(9)),
    "overlapping squares": (Model.on(False, reach=0.3), square(4), square(7)),
    "globes with poles": (Model.on(True, **MAPS), globe(3, 6, True), globe(7, 12, True, True)),
    "globes across seams": (Model.on(True), globe(3, 7, origin=-3.0), globe(7, 14, origin=-1.0)),
    "a region across 0": (
        Model.on(True, reach=0.2),
        grid(True, np.array([-20.0, 0, 20]), np.array([37.5, 52.5])),
        grid(True, *REGION),
    ),
    "no small scale": (Model.on(False, cov=None), square(3), square(6)),
    "no small scale on the globe": (Model.on(True, cov=None), globe(3, 6), globe(7, 12)),
}


@pytest.mark.slow
@pytest.mark.parametrize("layout", CELLS)
def test_cell_averages(layout):
    model, given, at = CELLS[layout]
    fit, (mean, covariance, weights) = model.fit(at), averaged_model(model, given, at)
    result = fit.predict(at, given, averaged=True)
    assert_close(result["mean"], mean)
    np.testing.assert_allclose(rows(result["sd"]), sds(covariance), rtol=1e-8)
    drawn = moments_of_draws(fit, at, given, averaged=True)
    assert_close(drawn[0], mean)
    assert_close(drawn[1], covariance)
    draws = fit.simulate(at, given, draws=3, averaged=True, random_seed=0).values
    back = draws.reshape(3, len(given), -1) @ weights.T + 0 * rows(given)
    assert_close(back, np.array([rows(given)] * 3))
    regional = fit.regional_mean(at, given, region=at[0] > 0, averaged=True)
    assert_regional(regional, areas(at) * (rows(at)[:1] > 0), mean, covariance, 0)
    rmse = fit.score(at, given, averaged=True, weights="area")["rmse"]
    assert_close(rmse**2, np.average(((mean - rows(at)) ** 2).mean(axis=0), weights=areas(at)))


@pytest.mark.slow
def test_draws_average_back_when_the_mean_has_to_be_kriged():
    given = square(5, count=6) + 8 * wave(points(square(5))).reshape(5, 5)
    fit, at = Model.on(False).fit(given, mean="empirical"), square(10)
    draws = fit.simulate(at, draws=4, averaged=True, random_seed=0)
    assert_close(draws.coarsen(x=2, y=2).mean(), np.array([given.values] * 4))
    assert_close(fit.predict(at, averaged=True)["mean"].coarsen(x=2, y=2).mean(), given.values)


@pytest.mark.parametrize("name", ["mean", "scale"])
def test_a_map_with_no_value_over_land_masks_the_results(name):
    model, given, at = Model.on(False, **MAPS), square(3), square(9)
    sea = (at.x > 0.45) | (at.y > 0.35)
    known = sea.transpose("y", "x").values.ravel()
    full = at[0].copy(data=getattr(model, name)(points(at)).reshape(9, 9))
    given = given.where((given.x > 0.4) | (given.y > 0.4))
    fit, noise = model.fit(given, **{name: full.where(sea)}), model.noise(points(at))
    mean, latent = model.krige(at, given)
    result, holes = fit.predict(at, quantiles=0.5), np.where(known, 0, np.nan)
    assert_close(result["mean"], mean + holes)
    assert_close(result["quantiles"], mean + holes)
    assert_close(result["sd"], sds(latent + noise) + holes)
    assert_regional(fit.regional_mean(at), 1.0 * known[None], mean, latent, noise)
    assert fit.regional_mean(at, region=~sea)["mean"].isnull().all()
    for conditional in (True, False):
        assert (fit.simulate(at, draws=2, conditional=conditional).notnull() == sea).all()
    mean, covariance, _ = averaged_model(model, given, at, known)
    assert_close(fit.predict(at, averaged=True)["sd"], sds(covariance) + holes)
    assert_close(moments_of_draws(fit, at, averaged=True)[0], mean + holes)
