"""Local covariance learned from replicates, and a variance that differs between them."""

from dataclasses import replace

import numpy as np
import pytest
import reference
import xarray as xr
from prediction_cases import Model, assert_close, points, rows, sds, square, stations, wave
from scipy import stats
from test_joint import moments_of_draws

import fsbgl_pymc as fs
from fsbgl_pymc._fitting.local import blending
from fsbgl_pymc._fitting.local.blending import Neighbourhoods, blend
from fsbgl_pymc._fitting.volatility import estimate_volatility

MODEL, SIDE = Model.on(False, nugget=0.02), 8
POINTS = points(square(SIDE))
COAST = np.where(POINTS[:, 0] < 0.5, 1.0, -1.0)
"""Anomalies change sign across a coast, which no covariance of distance can know."""
TRUTH = Model.on(False, reach=3, smoothness=1.5, nugget=0.02).observed(POINTS) * np.outer(
    COAST, COAST
)


def draw(count, seed, covariance=TRUTH):
    normals = square(SIDE, count=count, seed=seed)
    return normals.copy(
        data=(rows(normals) @ np.linalg.cholesky(covariance).T).reshape(normals.shape)
    )


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(draw(60, 0), scale="auto")


def learned_covariance(fit):
    graph, sd = fit._record.local.graph, fit.scale.values.ravel()
    weights = np.zeros((len(graph), len(graph) + 1))
    np.put_along_axis(weights, graph.neighbours, graph.weights, axis=1)
    root = np.linalg.inv(np.eye(len(graph)) - weights[:, :-1])[graph.row] * sd[:, None]
    return root * graph.variances @ root.T


def with_hole(fields):
    return fields.where((abs(fields.x - 0.5) > 0.2) | (abs(fields.y - 0.5) > 0.3))


def test_a_regression_is_a_ridge_about_the_models_on_whitened_neighbours(monkeypatch):
    monkeypatch.setattr(blending, "PRIOR_SAMPLE_SIZES", np.array([2.0]))
    rng, count = np.random.default_rng(0), 400
    truth = np.array([[1, 0.2, -0.7], [0.2, 1, 0.4], [-0.7, 0.4, 1]])
    values = np.linalg.cholesky(truth) @ rng.normal(size=(3, count))
    model, neighbours = 0.5 + np.eye(3), np.array([[-1, -1], [0, -1], [0, 1]])

    def covariance(rows):
        real = (rows >= 0)[..., None]
        return np.where(real & real.mT, model[rows[..., None], rows[:, None]], np.eye(3))

    places = Neighbourhoods(neighbours, values, np.ones(values.shape, bool), covariance)
    found = blend(places, np.arange(3), np.array([False, False, True]))
    root, prior = np.linalg.cholesky(model[:2, :2]), np.linalg.solve(model[:2, :2], model[:2, 2])
    white, residuals = np.linalg.solve(root, values[:2]), values[2] - prior @ values[:2]
    weights = 2 / (1 + (white**2).sum(axis=0) / (white**2).sum(axis=0).mean())

    def regression(used):
        x = white[:, used] * weights[used]
        gram = x @ white[:, used].T + np.diag([2, 2 * 1.25**2])
        return prior + np.linalg.solve(root.T, np.linalg.solve(gram, x @ residuals[used]))

    folds = np.split(np.arange(count), 5)
    left = [
        values[2, f] - regression(np.delete(np.arange(count), f)) @ values[:2, f] for f in folds
    ]
    np.testing.assert_allclose(found.weights[2], regression(slice(None)))
    np.testing.assert_allclose(found.variances, [1.5, 1.5 - 0.25 / 1.5, np.mean(np.square(left))])
    np.testing.assert_allclose(found.weights[1], [1 / 3, 0])


def test_gaps_are_kriged_under_the_learned_covariance(fit):
    given, covariance = with_hole(draw(2, 1)), learned_covariance(fit)
    mean, among = reference.krige(rows(given), covariance, covariance, covariance)
    result, hidden = fit.predict(given, given), np.isnan(rows(given)[0])
    assert "local       learned" in str(fit) and not fit._record.local.volatility
    assert_close(rows(result["mean"])[:, hidden], mean[:, hidden])
    assert_close(rows(result["sd"])[:, hidden], sds(among[:, hidden][:, :, hidden]))


def test_cell_averages_are_kriged_under_it_and_draws_average_back(fit):
    fine, covariance = draw(2, 1), learned_covariance(fit)
    given, halves = fine.coarsen(x=2, y=2).mean(), np.kron(np.eye(SIDE // 2), [0.5, 0.5])
    weights = np.kron(halves, halves)
    cross = covariance @ weights.T
    mean, among = reference.krige(rows(given), weights @ cross, cross, covariance)
    result = fit.predict(fine, given, averaged=True)
    assert_close(result["mean"], mean, 1e-7)
    assert_close(result["sd"], sds(among), 1e-5)
    draws = fit.simulate(fine, given, draws=3, averaged=True, random_seed=0)
    assert abs(draws.coarsen(x=2, y=2).mean() - given).max() < 1e-7


@pytest.mark.parametrize("volatility", [0.0, 0.5])
@pytest.mark.parametrize("thinned", [False, True])
def test_draws_and_sums_agree_with_predictions_at_old_and_new_places(fit, thinned, volatility):
    local = replace(fit._record.local, volatility=volatility)
    fit, fields = fs.Fit(replace(fit._record, local=local)), draw(3, 2)
    given = (
        fields[:, ::2, ::2] if thinned else xr.concat([fields[:1], with_hole(fields[1:])], "time")
    )
    x, y = np.vstack([POINTS[::3], points(stations(False, 9))]).T
    at = fs.as_fields(np.zeros((1, len(x))), x=x, y=y)
    result, (mean, covariance) = fit.predict(at, given), moments_of_draws(fit, at, given)
    assert_close(result["mean"], mean, 1e-7)
    np.testing.assert_allclose(rows(result["sd"]), sds(covariance), rtol=2e-3)
    regional = fit.regional_mean(at, given)
    assert_close(regional["mean"], mean.mean(axis=1), 1e-7)
    assert_close(regional["sd"], np.sqrt(covariance.mean(axis=(1, 2))), 1e-6)
    for name, lazy in fit.predict(at, given.chunk(time=2)).items():
        assert_close(lazy, result[name].values)
    assert_close(fit.predict(at[:, -3:], given)["sd"], result["sd"].values[:, -3:])


def test_a_whole_field_is_kriged_to_new_places_as_the_parametric_model_does(fit):
    given, at = draw(2, 3), stations(False, 9)
    parametric = fs.Fit(replace(fit._record, local=None, volatility=0.0))
    found, expected = fit.predict(at, given), parametric.predict(at, given)
    assert abs((found["mean"] - expected["mean"]) / expected["sd"]).max() < 0.01
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=1e-3)


def test_a_station_that_is_moved_or_empty_does_not_cost_the_learned_covariance(fit):
    test = draw(40, 4)
    hole = np.isnan(rows(with_hole(test))[0])
    truth = fs.as_fields(rows(test)[:, hole], x=POINTS[hole, 0], y=POINTS[hole, 1])
    (x, y), values = POINTS[~hole].T, rows(test)[:, ~hole]
    plain = fit.score(truth, fs.as_fields(values, x=x, y=y))
    moved = fit.score(truth, fs.as_fields(values, x=x + 0.003 * (np.arange(len(x)) == 9), y=y))
    padded = np.column_stack([values, np.full(40, np.nan)])
    assert fit.score(truth, fs.as_fields(padded, x=[*x, 0.51], y=[*y, 0.52])) == pytest.approx(
        plain
    )
    assert moved["crps"] == pytest.approx(plain["crps"], rel=0.02)


def test_it_pays_across_a_coast_even_if_learned_through_gaps():
    training, test = draw(60, 0), draw(40, 4)
    training = training.where(np.random.default_rng(0).random(training.shape) > 0.1)
    given = with_hole(test)
    learned, plain = (
        MODEL.fit(training, scale=scale).score(test.where(given.isnull()), given)
        for scale in ("auto", "sd")
    )
    assert learned["crps"] < 0.7 * plain["crps"] and 0.9 < learned["coverage"] < 0.99


def test_none_is_used_if_the_model_is_right_or_an_exact_engine_is_named():
    assert "did no better" in str(MODEL.fit(draw(60, 0, MODEL.observed(POINTS)), scale="auto"))
    assert MODEL.fit(draw(60, 0), scale="auto", engine="banded")._record.local is None


def test_it_is_saved(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    given = with_hole(draw(2, 1))
    loaded = fs.load(tmp_path / "fit.nc", functions=[MODEL.mean])
    xr.testing.assert_identical(loaded.predict(given, given), fit.predict(given, given))
    assert xr.load_dataset(tmp_path / "fit.nc").attrs["fsbgl_format"] == 6


def test_volatility_is_the_variance_of_the_replicates_factors():
    rng, xyz = np.random.default_rng(0), np.random.default_rng(1).random((160, 3))
    normals, factors = rng.normal(size=(4000, 160)), rng.lognormal(-0.125, 0.5, (4000, 1))
    assert estimate_volatility(normals, xyz) == 0
    found = estimate_volatility(normals * np.sqrt(factors), xyz)
    assert found == pytest.approx(np.expm1(0.25), rel=0.1)


def test_a_stormy_field_gets_a_wider_sd():
    fields = draw(60, 0, MODEL.observed(POINTS))
    fields *= np.exp(0.5 * wave(np.random.default_rng(0).random((60, 2))))[:, None, None]
    fit, at = MODEL.fit(fields, scale="sd"), stations(False, 5)
    w, calm = fit._record.volatility, fs.Fit(replace(fit._record, volatility=0.0))
    given, nu = fields[:3], 4 + 2 / w
    covariance = replace(MODEL, scale=lambda _: fit.scale.values.ravel()).observed(POINTS)
    q = np.einsum("ki,ik->k", rows(given), np.linalg.solve(covariance, rows(given).T))
    ratio = fit.predict(at, given)["sd"] / calm.predict(at, given)["sd"]
    np.testing.assert_allclose(ratio**2, (nu - 2 + q[:, None]) / (nu - 2 + SIDE**2) * np.ones(5))
    student = stats.multivariate_t(shape=covariance * (nu - 2) / nu, df=nu)
    np.testing.assert_allclose(fit.log_likelihood(given), student.logpdf(rows(given)))
