"""With every place a neighbour, a Vecchia fit answers each question as the dense model does."""

import numpy as np
import pytest
import reference
from prediction_cases import (
    Model,
    assert_close,
    cell_averages,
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
from test_joint import moments_of_draws

import fsbgl_pymc as fs

pytestmark = pytest.mark.usefixtures("both_ways_round_gaps")

EVERY = fs.Vecchia(neighbours=120)
MAPS = {"scale": varying_scale, "mean": varying_mean}
GAPS = np.array([0, 0.1, 0.6])[:, None]
LAYOUTS = {
    "trained fine": (Model.on(False, **MAPS), square(), square()[:, ::2, ::2], square()),
    "other stations": (
        Model.on(False, errors=varying_errors, **MAPS),
        stations(False, 20),
        with_gaps(stations(False), GAPS),
        square(),
    ),
    "globe": (Model.on(True, **MAPS), globe(), with_gaps(globe(), 0.3), stations(True, 20)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_predictions_draws_and_sums(layout):
    model, training, given, at = LAYOUTS[layout]
    fit, (mean, latent) = model.fit(training, engine=EVERY), model.krige(at, given)
    total, result = latent + model.noise(points(at)), fit.predict(at, given)
    assert_close(result["mean"], mean, 1e-7)
    assert_close(result["sd"], sds(total), 1e-7)
    for found, expected in zip(moments_of_draws(fit, at, given), (mean, total), strict=True):
        assert_close(found, expected, 1e-7)
    regional = fit.regional_mean(at, given, weights=None)
    assert_close(regional["sd"], np.sqrt(total.mean(axis=(1, 2))), 1e-7)
    prior = model.latent(points(at), points(at)) + model.noise(points(at))
    assert_close(moments_of_draws(fit, at, conditional=False)[1][0], prior, 1e-7)
    places, values = model.data(given)
    assert_close(fit.log_likelihood(given), reference.log_density(values, model.observed(places)))


@pytest.mark.parametrize("share", [0, 0.15, 0.7])
def test_cell_averages(share):
    model, at = Model.on(False, **MAPS), square(10)
    given, p = with_gaps(square(4), share), points(at)
    fit, weights, field = (
        model.fit(given, engine=EVERY),
        cell_averages(given, at),
        model.observed(p),
    )
    residuals = rows(given) - weights @ model.mean(p)
    mean, among = reference.krige(residuals, weights @ field @ weights.T, field @ weights.T, field)
    result = fit.predict(at, given, averaged=True)
    assert_close(result["mean"], mean + model.mean(p), 1e-7)
    assert_close(result["sd"], sds(among), 1e-6)
    assert_close(moments_of_draws(fit, at, given, averaged=True)[1], among, 1e-6)
    regional = fit.regional_mean(at, given, region=at.x < 0.33, weights=None, averaged=True)
    inside = p[:, 0] < 0.33
    assert_close(regional["sd"], np.sqrt(among[:, inside][:, :, inside].mean(axis=(1, 2))), 1e-5)


@pytest.fixture(scope="module")
def sparse():
    model = Model.on(False, reach=4, smoothness=1.2)
    return model, model.fit(stations(False, 300), engine=fs.Vecchia(20))


def test_with_few_neighbours_draws_spread_as_the_sd_says(sparse):
    (model, fit), at = sparse, square(15)
    given = fit.fields[:1].where(abs(fit.fields.x - 0.5) > 0.12)
    result, (mean, covariance) = fit.predict(at, given), moments_of_draws(fit, at, given)
    assert_close(result["mean"], mean)
    np.testing.assert_allclose(sds(covariance), rows(result["sd"]), rtol=0.03)
    exact = model.krige(at, given)[1] + model.noise(points(at))
    np.testing.assert_allclose(rows(result["sd"]), sds(exact), rtol=0.08)


def test_neither_other_targets_nor_chunks_change_a_result(sparse):
    fit, at = sparse[1], square(9)
    given = with_gaps(fit.fields, GAPS)
    whole, one = fit.predict(at, given), fit.predict(at[:, 4:5, 2:3], given)
    for name in ("mean", "sd"):
        assert_close(one[name], whole[name][:, 4:5, 2:3].values)
        assert_close(fit.predict(at, given.chunk(time=1))[name], whole[name].values)
    draws = [fit.simulate(at, x, draws=2, random_seed=0) for x in (given, given.chunk(time=1))]
    assert_close(draws[1], draws[0].values)
