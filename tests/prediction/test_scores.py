"""Scores, densities and parts of fields; the layout of results; and what is refused."""

import numpy as np
import pytest
import reference
import xarray as xr
from prediction_cases import (
    Model,
    areas,
    assert_close,
    globe,
    points,
    rows,
    sds,
    square,
    stations,
    varying_errors,
    varying_mean,
    varying_scale,
    with_gaps,
)
from scipy import stats

import fsbgl_pymc as fs
from fsbgl_pymc import _memory
from fsbgl_pymc._folds import spatial_blocks

pytestmark = pytest.mark.usefixtures("both_ways_round_gaps")

MAPS = {"scale": varying_scale, "mean": varying_mean}
MODEL, COARSE, FINE = Model.on(True, **MAPS), globe(), globe(7, 10, seed=1)


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(COARSE)


def pointwise(truth, mean, sd):
    z = (truth - mean) / sd
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    return crps, (truth - mean) ** 2, np.abs(z) <= stats.norm.ppf(0.975)


def assert_scores(scores, parts, weights=1.0, axis=None):
    weights = weights * ~np.isnan(parts[0])
    crps, square, inside = (np.nansum(x * weights, axis) / weights.sum(axis) for x in parts)
    assert_close(scores["crps"], crps)
    assert_close(scores["rmse"], np.sqrt(square))
    assert_close(scores["coverage"], inside)


@pytest.fixture(scope="module")
def normal():
    mean, latent = MODEL.krige(FINE, COARSE)
    return mean, sds(latent + MODEL.noise(points(FINE)))


@pytest.mark.parametrize(("by", "axis"), [(None, None), ("location", 0), ("replicate", 1)])
def test_scores(fit, normal, by, axis):
    truth = with_gaps(2 * FINE, np.array([0, 0.2, 0.4])[:, None, None])
    parts, plain = pointwise(rows(truth), *normal), fit.score(truth, by=by)
    assert_scores(plain, parts, axis=axis)
    assert_close(plain["median_crps"], np.nanmedian(parts[0], axis=axis))
    assert_scores(fit.score(truth, by=by, weights="area"), parts, areas(FINE), axis)
    own = fit.score(truth, by=by, weights=FINE.lon + 1)
    assert_scores(own, parts, points(FINE)[:, 0] + 1, axis)
    if by is None:
        assert list(plain) == ["crps", "median_crps", "rmse", "coverage"]
        below = np.sum(areas(FINE) * (parts[0] < fit.score(truth, weights="area")["median_crps"]))
        assert below / np.sum(areas(FINE) * ~np.isnan(parts[0])) == pytest.approx(0.5, abs=0.01)
    else:
        assert plain["crps"].dims == (("lat", "lon"), ("time",))[axis]


def test_quantiles_exceedance_and_pit(fit, normal):
    result, normals = fit.predict(FINE, quantiles=[0.9, 0.01], exceed=15), stats.norm(*normal)
    assert_close(result["quantiles"], [normals.ppf(0.9), normals.ppf(0.01)])
    np.testing.assert_allclose(rows(result["exceedance"][0]), normals.sf(15), rtol=1e-6)
    truth = with_gaps(FINE, 0.2)
    assert_close(fit.pit(truth), normals.cdf(rows(truth)))


def test_truth_is_paired_with_given_by_label(fit):
    assert fit.score(FINE[::-1].T) == pytest.approx(fit.score(FINE))
    assert fit.score(FINE.to_dataset(), COARSE[::-1]) == pytest.approx(fit.score(FINE))
    assert fit.score(FINE[1], COARSE[1:2]) == pytest.approx(fit.score(FINE[1:2], COARSE[1]))
    with pytest.raises(ValueError, match="different labels along 'time'"):
        fit.score(FINE.assign_coords(time=[1, 2, 3]))
    with pytest.raises(ValueError, match=r"replicates \{'time': 2\}.*\{'time': 3\}"):
        fit.score(FINE[:2])


def test_block_cross_validation():
    model, given = Model.on(False, errors=varying_errors, **MAPS), with_gaps(stations(False), 0.1)
    given = given.assign_coords(x=given.x * 20)  # so that every cut is across x
    given[0] = stations(False)[0].values
    (p, values), stripe = model.data(given), np.argsort(np.argsort(given.x.values)) // 10
    mean, sd = np.empty((2, *values.shape))
    for held in (stripe % 2 == 0, stripe % 2 == 1):
        found = reference.krige(np.where(held, np.nan, values), *[model.observed(p)] * 3)
        mean[:, held], sd[:, held] = found[0][:, held], sds(found[1][:, held][:, :, held])
    fit, parts = model.fit(given), pointwise(values, mean, sd)
    assert_scores(fit.cross_validate(folds=2, blocks=4), parts)
    assert_scores(fit.cross_validate(folds=2, blocks=4, weights=given.y), parts, p[:, 1])


def test_blocks_are_compact_and_hold_each_place_once():
    p = points(square(12))
    blocks = spatial_blocks(p, np.arange(144), 16)
    assert sorted(np.concatenate(blocks)) == list(range(144))
    np.testing.assert_allclose([np.ptp(p[block], axis=0) for block in blocks], 2 / 12)
    assert {len(block) for block in spatial_blocks(p, np.arange(144), 7)} == {20, 21}


OWN = {
    "globe": (MODEL, with_gaps(globe(), 0.05)),
    "stations": (
        Model.on(False, errors=varying_errors, **MAPS),
        with_gaps(stations(False), np.array([0, 0.1, 0.6])[:, None]),
    ),
}


@pytest.mark.parametrize("layout", OWN)
def test_densities_coefficients_and_parts(layout):
    model, given = OWN[layout]
    fit, (p, values) = model.fit(stations(model.sphere, 30)), model.data(given)
    observed, prior = model.observed(p), np.linalg.inv(model.precision)
    assert_close(fit.log_likelihood(given), reference.log_density(values, observed))
    mean, covariance = reference.krige(values, observed, prior @ model.basis(p).T, prior)
    coefficients = fit.coefficients(given)
    assert coefficients["mean"].dims == ("time", "function")
    assert_close(coefficients["mean"], mean)
    assert_close(coefficients["sd"], sds(covariance))
    parts = fit.decompose(given)
    assert_close(parts["mean"], np.array([model.mean(p)] * 3))
    assert_close(parts["large_scale"], mean @ model.basis(p).T)
    assert_close(parts["small_scale"], reference.krige(values, observed, model.small(p, p), 0)[0])
    assert_close(sum(parts.values()), given.values)


def test_the_density_counts_a_pole_once_and_the_error_of_an_empirical_mean():
    model, (training, new) = Model.on(True), (globe(4, 6, True, True, seed=i) for i in (0, 1))
    p, values = model.data(new - training.mean("time"))
    density = model.fit(training, mean="empirical").log_likelihood(new)
    assert_close(density, reference.log_density(values, 4 / 3 * model.observed(p)))


def test_results_keep_the_users_layout(fit):
    given = xr.concat([COARSE, -COARSE], xr.DataArray(["a", "b"], dims="member"))
    plain = fit.predict(FINE, given)
    at = FINE.assign_coords(lon=(FINE.lon + 180) % 360 - 180).sortby("lon")[:, ::-1]
    at.lat.attrs["units"] = "degrees_north"
    shuffled = given.transpose("lon", "member", "lat", "time").isel(lon=[3, 1, 0, 2, 7, 6, 5, 4])
    result = fit.predict(at, shuffled, quantiles=0.5, exceed=0)
    assert result["mean"].dims == shuffled.dims
    assert result["quantiles"].dims == ("quantile", *shuffled.dims)
    for name in ("lat", "lon"):
        xr.testing.assert_identical(result[name], at[name])
    for name in ("mean", "sd"):
        expected = plain[name].sel(lat=at.lat, lon=at.lon.values % 360).transpose(*shuffled.dims)
        assert_close(result[name], expected.values)
    units = {name: array.attrs["units"] for name, array in result.items()}
    assert units == dict.fromkeys(result, "K") | {"exceedance": "1"}
    draws = fit.simulate(at, shuffled, draws=2)
    assert (draws.dims, draws.name, draws.units) == (("draw", *shuffled.dims), "t", "K")
    for array in (fit.log_likelihood(shuffled), fit.regional_mean(at, shuffled)["sd"]):
        assert array.dims == ("member", "time") and list(array.member) == ["a", "b"]
    assert fit.regional_mean(at)["mean"].units == fit.decompose()["noise"].units == "K"


def test_single_stacked_and_bare_inputs(fit):
    whole = fit.predict(FINE)
    one = fit.predict(xr.Dataset(coords={"lat": FINE.lat, "lon": FINE.lon}), COARSE[1])
    xr.testing.assert_allclose(one, whole.isel(time=1))
    assert fit.log_likelihood(COARSE[1]).dims == fit.regional_mean(FINE, COARSE[1])["sd"].dims == ()
    cells = fit.predict(FINE.stack(cell=("lat", "lon")))
    xr.testing.assert_allclose(cells.unstack("cell"), whole)
    runs, truth = (x.expand_dims(member=[4]).stack(run=("member", "time")) for x in (COARSE, FINE))
    assert fit.predict(FINE, runs).indexes["run"].equals(runs.indexes["run"])
    assert fit.score(truth.isel(run=[2, 0, 1]), runs) == pytest.approx(fit.score(FINE))
    place = fit.predict(FINE.isel(lat=2, lon=3))
    assert_close(place["mean"], whole["mean"][:, 2, 3].values)


def test_distances_in_kilometres_give_the_same_predictions(fit):
    geometry = MODEL.fit(COARSE, unit="km")._training.places.geometry
    lengths = {key: np.radians(MODEL.cov[key]) * geometry.radius for key in ("range", "support")}
    metric = MODEL.fit(COARSE, unit="km", cov=fs.TaperedMatern(**MODEL.cov | lengths))
    for at in (FINE, stations(True, 5)):
        xr.testing.assert_allclose(metric.predict(at), fit.predict(at), rtol=1e-8)


CODES = FINE[0].copy(data=np.arange(70).reshape(7, 10))
REFUSED = {
    "of `at` lie on the plane": lambda fit: fit.predict(square()),
    "of `given` lie on the plane": lambda fit: fit.simulate(FINE, square()),
    "of `truth` lie on the plane": lambda fit: fit.score(square()),
    "of `fields` lie on the plane": lambda fit: fit.log_likelihood(square()),
    "fitted in K.*degC": lambda fit: fit.predict(FINE, COARSE.assign_attrs(units="degC")),
    "infinite values": lambda fit: fit.predict(FINE, COARSE.where(COARSE < 2, np.inf)),
    "strictly between 0 and 1": lambda fit: fit.predict(FINE, quantiles=95),
    "`exceed` must hold numbers": lambda fit: fit.predict(FINE, exceed=np.nan),
    "`posterior_draws` must be a whole": lambda fit: fit.predict(FINE, posterior_draws=0),
    "`draws` must be a whole": lambda fit: fit.simulate(FINE, draws=2.5),
    "take no `given`": lambda fit: fit.simulate(FINE, COARSE, conditional=False),
    "a dimension 'draw'": lambda fit: fit.simulate(FINE, COARSE.rename(time="draw")),
    "a dimension 'time'": lambda fit: fit.regional_mean(FINE, region=FINE > 0),
    "`by` must be": lambda fit: fit.score(FINE, by="time"),
    "`weights` must be 'area'": lambda fit: fit.score(FINE, weights="cos"),
    "zero or positive": lambda fit: fit.score(FINE, weights=FINE.lat),
    "one value per location": lambda fit: fit.score(FINE, weights=COARSE[0] ** 2),
    "holds none of the places": lambda fit: fit.regional_mean(FINE, region=FINE.lat > 90),
    "must be boolean": lambda fit: fit.regional_mean(FINE, region=CODES),
    "`region` must be a DataArray": lambda fit: fit.regional_mean(FINE, region=[True]),
    "folds <= blocks <= 40": lambda fit: fit.cross_validate(blocks=41),
    "`at` is not one": lambda fit: fit.predict(stations(True, 90), averaged=True),
    "must be a finer grid": lambda fit: fit.predict(COARSE, averaged=True),
    "cells of `given` uncovered": lambda fit: fit.predict(FINE[:, :3], averaged=True),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_arguments_are_refused(fit, message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSED[message](fit)


def test_requests_that_the_model_cannot_meet_are_refused():
    fit = Model.on(False, basis=None, errors=varying_errors).fit(square(3))
    with pytest.raises(ValueError, match="no basis"):
        fit.coefficients()
    with pytest.raises(ValueError, match="of `at` lie on the sphere"):
        fit.predict(FINE)
    with pytest.raises(ValueError, match="no measurement errors"):
        fit.predict(square(6), averaged=True)


@pytest.mark.parametrize("name", ["mean", "scale"])
def test_holes_in_a_map_are_refused_where_they_would_mislead(name):
    def holed(value):
        return Model.on(False).fit(square(3), **{name: lambda p: np.where(p[:, 0] > 0.9, value, 1)})

    fit, fine = holed(np.nan), square(6)
    with pytest.raises(ValueError, match=r"missing at 6 of the places, such as \[0.91.*`truth`"):
        fit.score(fine)
    assert fit.score(fine.where(fine.x < 0.9)) == pytest.approx(fit.score(fine[..., :5]))
    with pytest.raises(ValueError, match="missing at 6 places where `given` has data"):
        fit.predict(square(3), fine)
    with pytest.raises(ValueError, match="no value at any of the 6 places"):
        fit.predict(fine[..., 5:])
    with pytest.raises(ValueError, match=f"{name} is .*infinite at 6 of the places"):
        holed(np.inf if name == "mean" else -1).predict(fine)


def test_what_will_not_fit_in_memory_is_refused(fit, monkeypatch):
    monkeypatch.setattr(_memory, "available", lambda: 1e9)
    with pytest.raises(MemoryError, match="fewer draws"):
        fit.simulate(FINE, draws=10**7)
