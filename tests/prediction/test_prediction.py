"""Predictive means and sds against dense algebra."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
import reference
import xarray as xr
from hypothesis import given as for_all
from hypothesis import settings
from hypothesis import strategies as st
from prediction_cases import (
    Model,
    assert_close,
    assert_kriges,
    assert_predicts,
    globe,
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
    zero,
)
from scipy import stats
from support import ENGINES, SCATTERED_ENGINES

import fsbgl_pymc as fs
from fsbgl_pymc._model.process import layout
from fsbgl_pymc._model.process.kriging import Kriging

pytestmark = pytest.mark.usefixtures("both_ways_round_gaps")


@pytest.fixture
def engines_used(monkeypatch):
    names, start = set(), Kriging.__init__

    def spy(self, law, system):
        names.add(system.engine.name)
        start(self, law, system)

    monkeypatch.setattr(Kriging, "__init__", spy)
    return names


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("edges", [False, True], ids=["plain", "poles and seam"])
def test_each_engine_on_the_globe(engine, edges, engines_used):
    model = Model.on(True, scale=varying_scale, mean=varying_mean)
    given = globe(poles=edges, seam=edges, origin=-180.0)
    fit = model.fit(given, engine=engine)
    for at in (globe(11, 16, poles=True, seam=True), stations(True, 7), given):
        assert_kriges(model, fit, at, given)
    assert engines_used == {engine}


@pytest.mark.slow
@pytest.mark.parametrize("engine", SCATTERED_ENGINES)
@pytest.mark.parametrize("sphere", [False, True])
def test_each_engine_at_stations_with_errors(engine, sphere, engines_used):
    model = Model.on(sphere, scale=varying_scale, errors=varying_errors, mean=varying_mean)
    given = stations(sphere)
    fit = model.fit(given, engine=engine)
    # A few targets get their variance from solves, and many from a selected inverse.
    for at in (stations(sphere, 2), stations(sphere, 300), given):
        assert_kriges(model, fit, at, given)
    assert engines_used == {engine}


OPTIONS = {
    "seed": st.integers(0, 999),
    "reach": st.floats(0.2, 1.7),
    "smoothness": st.floats(0.3, 2.5),
    "nugget": st.floats(1e-3, 2),
    "scale": st.sampled_from([None, varying_scale]),
}


@pytest.mark.slow
@settings(max_examples=12)
@for_all(
    layout=st.tuples(st.integers(2, 6), st.integers(3, 9), st.booleans(), st.booleans()),
    origin=st.sampled_from([0.0, -180.0, 7.5]),
    **OPTIONS,
)
def test_any_global_grid(layout, origin, seed, **options):
    model, given = Model.on(True, **options), globe(*layout, origin=origin, seed=seed)
    at = globe(seed % 7 + 2, seed % 11 + 3, poles=seed % 2, origin=seed % 5)
    assert_kriges(model, model.fit(given, engine="zonal"), at, given)


@pytest.mark.slow
@pytest.mark.parametrize("engine", SCATTERED_ENGINES)
@settings(max_examples=6)
@for_all(sphere=st.booleans(), n=st.integers(12, 70), share=st.floats(0, 0.5), **OPTIONS)
def test_any_stations(engine, sphere, n, share, seed, **options):
    model, training = Model.on(sphere, **options), stations(sphere, n, seed=seed)
    given, at = with_gaps(training, share, seed), stations(sphere, seed % 90 + 1, seed=seed + 1)
    assert_kriges(model, model.fit(training, engine=engine), at, given)


@pytest.mark.parametrize("sphere", [False, True])
@pytest.mark.parametrize("without", ["basis", "cov"])
def test_a_model_with_one_scale_only(sphere, without):
    model, given = Model.on(sphere, **{without: None}), globe() if sphere else square()
    fit = model.fit(given)
    assert_kriges(model, fit, stations(sphere), with_gaps(given, 0.1))
    assert_kriges(model, fit, given, given)


@pytest.mark.parametrize("sphere", [False, True])
def test_given_may_lie_elsewhere(sphere):
    model = Model.on(sphere, scale=varying_scale, mean=varying_mean, errors=varying_errors)
    training = globe(9, 12) if sphere else square(9)
    fit = model.fit(training)
    for given in (training[:, ::2, ::2], stations(sphere, 25), stations(sphere, 1)):
        assert_kriges(model, fit, training, given)
    xr.testing.assert_identical(fit.predict(given), fit.predict(given, training))


def test_stations_at_one_place_are_separate_measurements():
    model, given = Model.on(False), stations(False).isel(station=[*range(30), 3, 3, 8])
    given = given.copy(data=stations(False, 33).values)
    assert_kriges(model, model.fit(given), square(), given)


@pytest.mark.parametrize("engine", ENGINES)
def test_gaps(engine, engines_used):
    model, whole = Model.on(True, scale=varying_scale), globe(7, 10, count=5)
    fit, at = model.fit(whole, engine=engine), stations(True, 20)
    islands = whole.where((whole.lat != 0) | (whole.lon > 100))
    for given in (islands, with_gaps(whole, 0.04), with_gaps(islands, 0.02)):
        assert_kriges(model, fit, at, given)
    assert engines_used == {engine}
    continent = whole.where(whole.lon > 100)
    mixed = with_gaps(continent, np.array([0, 0.05, 0.05, 0.6, 1])[:, None, None])
    for given in (continent, mixed):
        assert_kriges(model, fit, at, given)


def test_targets_in_chunks_with_a_sparse_basis(monkeypatch):
    given, at = with_gaps(stations(False), 0.1), stations(False, 600)
    fit = Model.on(False, scale=varying_scale).fit(given, basis=fs.WendlandBasis(1, 3), precision=2)
    basis = lambda p: fit.basis(p).toarray()  # noqa: E731
    model = Model.on(False, scale=varying_scale, basis=basis, precision=fit.precision)
    monkeypatch.setattr(layout, "_CHUNK_VALUES", 1)
    assert_kriges(model, fit, at, given)
    monkeypatch.setattr(layout, "_KEPT_BASIS_VALUES", 1)
    assert_kriges(model, fit, at, given)


@pytest.mark.slow
@pytest.mark.parametrize("sphere", [False, True])
def test_an_empirical_mean_adds_its_share_of_variance(sphere):
    """A new field less the mean of 5 has 1 + 1/5 times the covariance."""
    model = Model.on(sphere, scale=varying_scale)
    training, new = (
        globe(6, 12, count=5, seed=i) if sphere else square(count=5) * i for i in (1, 2)
    )
    fit, average = model.fit(training, mean="empirical"), training.mean("time")
    mean, latent = model.krige(new, (new - average)[:, ::2, ::2])
    expected = mean + average.values.ravel(), 1.2 * latent, 1.2 * model.noise(points(new))
    assert_predicts(fit.predict(new, new[:, ::2, ::2]), *expected)


@pytest.fixture(scope="module")
def raw():
    """A fit to raw fields, and the dense model of their empirical mean as one field."""
    model, noise = Model.on(False), square(7, count=6)
    fit = model.fit(noise + 8 * wave(points(noise)).reshape(7, 7) + 280, mean="empirical")
    inner = fs.Fit(fit._record.mean_model)
    cov = dict(inner.parameters)
    nugget, basis = cov.pop("nugget"), lambda p: inner.basis(p).toarray()
    level, doubt = inner.regression.loc["intercept"]
    return model, fit, Model(False, cov, basis, inner.precision, nugget), level, doubt


def kriged_mean(raw, at):
    """The empirical mean at new places, and the covariance of its error."""
    _, fit, inner, level, doubt = raw
    p, t, average = points(fit.fields), points(at), rows(fit.fields).mean(axis=0)
    weights = np.linalg.solve(inner.observed(p), inner.latent(p, t)).T
    left = doubt * (1 - weights.sum(axis=1))
    error = inner.observed(t) - weights @ inner.latent(p, t) + np.outer(left, left)
    return level + weights @ (average - level), error


@pytest.mark.slow
def test_the_error_of_a_mean_kriged_to_the_targets_is_in_the_sd(raw):
    (model, fit, *_), at = raw, stations(False, 15)
    climate, error = kriged_mean(raw, at)
    mean, latent = model.krige(at, fit.fields - fit.fields.mean("time"))
    latent, noise = 7 / 6 * latent + error, 7 / 6 * model.noise(points(at))
    assert_predicts(fit.predict(at), mean + climate, latent, noise)
    regional = fit.regional_mean(at)
    assert_close(regional["sd"], np.sqrt((latent + noise).mean(axis=(1, 2))))
    draws = fit.simulate(at, fit.fields[0], draws=4000, random_seed=1).values
    white = np.linalg.solve(np.linalg.cholesky(latent[0] + noise), (draws - mean[0] - climate).T)
    assert np.abs(white @ white.T / 4000 - np.eye(15)).max() < 5 * np.sqrt(2 / 4000)


def test_values_at_new_places_inform_the_error_of_the_mean_there_and_nearby(raw):
    """Anomaly and error are kriged together, as their sum."""
    (model, fit, *_), places = raw, 280 + stations(False, 23)
    given, at, t = places[:, :15], places[:, 15:], points(places)
    climate, error = kriged_mean(raw, places)
    latent, own, new = 7 / 6 * model.latent(t, t) + error, slice(15), slice(15, None)
    among = (latent + 7 / 6 * model.noise(t))[own, own]
    mean, left = reference.krige(
        rows(given) - climate[own], among, latent[new, own], latent[new, new]
    )
    noise = 7 / 6 * model.noise(t[new])
    assert_predicts(fit.predict(at, given), mean + climate[new], left, noise)


@pytest.mark.parametrize("sphere", [False, True])
def test_a_regression_mean_gives_universal_kriging(sphere):
    model, at = Model.on(sphere, scale=varying_scale), stations(sphere, 12)
    training = (globe(7, 10, count=4) if sphere else square(8, count=4)) + 3
    fit = model.fit(training, mean=fs.Regression(wave))
    p, t, given = points(training), points(at), with_gaps(training, 0.04)
    x, target = (np.column_stack([np.ones(len(q)), wave(q)]) for q in (p, t))
    solved = np.linalg.solve(model.observed(p), x)
    doubt = np.linalg.inv(4 * x.T @ solved)
    slopes = doubt @ solved.T @ rows(training).sum(axis=0)
    mean, latent = replace(model, mean=lambda q: slopes[0] + slopes[1] * wave(q)).krige(at, given)
    for row, field in enumerate(rows(given)):
        carried = reference.krige(
            x.T + 0 * field, model.observed(p), model.latent(t, p), model.latent(t, t)
        )[0]
        latent[row] += (target - carried.T) @ doubt @ (target - carried.T).T
    assert_predicts(fit.predict(at, given), mean, latent, model.noise(t))
    regional = fit.regional_mean(at, given)
    assert_close(regional["latent_sd"], np.sqrt(latent.mean(axis=(1, 2))))


@pytest.fixture(scope="module")
def mixed():
    """Three posterior draws that differ in every term, and a dense model for each."""
    drawn = {"variance": [1.0, 2.0, 4.0], "support": [0.3, 0.6, 0.45], "nugget": [0.4, 0.1, 0.2]}
    drawn |= {"alpha": [0.5, 1.0, 3.0], "level": [0.2, 0.4, 1.5]}
    base, given = Model.on(False), with_gaps(stations(False), 0.1)
    with pm.Model():
        free = {name: pm.Uniform(name, 0, 0.7 if name == "support" else 5) for name in drawn}
        own = {name: free[name] for name in ("variance", "support")}
        cov = fs.TaperedMatern(**base.cov | own, max_support=0.7)
        gp = fs.FullScale(base.basis, free["alpha"], cov, free["nugget"])
        gp.marginal_likelihood("y", given, mu=free["level"])
    models = [
        replace(
            base,
            cov=base.cov | {"variance": variance, "support": support},
            nugget=nugget,
            precision=alpha * np.eye(4),
            mean=lambda p, level=level: level + zero(p),
        )
        for variance, support, nugget, alpha, level in zip(*drawn.values(), strict=True)
    ]
    draws = xr.Dataset({name: (("chain", "draw"), [values]) for name, values in drawn.items()})
    return gp.posterior(draws), models, given


def components(models, at, given):
    means, latents = map(np.array, zip(*(model.krige(at, given) for model in models), strict=True))
    return means, latents, latents + np.array([[model.noise(points(at))] for model in models])


def test_predictions_mix_over_the_posterior(mixed):
    (posterior, models, given), at = mixed, stations(False, 9)
    means, latents, totals = components(models, at, given)
    result = posterior.predict(at, quantiles=[0.05, 0.5], exceed=[0.0, 1.0])
    spread = means.var(axis=0)[..., None] * np.eye(9)
    assert_predicts(result, means.mean(0), latents.mean(0) + spread, (totals - latents).mean(0))
    normals = stats.norm(means, [sds(total) for total in totals])
    for level in (0.05, 0.5):
        reached = normals.cdf(result["quantiles"].sel(quantile=level).values).mean(axis=0)
        np.testing.assert_allclose(reached, level, rtol=1e-8)
    for threshold in (0.0, 1.0):
        assert_close(result["exceedance"].sel(threshold=threshold), normals.sf(threshold).mean(0))
    assert_close(posterior.pit(at), normals.cdf(rows(at)).mean(axis=0))
    middle = posterior.predict(at, posterior_draws=1)
    assert_predicts(middle, means[1], latents[1], totals[1] - latents[1])


def test_regions_densities_and_draws_mix_over_the_posterior(mixed):
    (posterior, models, given), at = mixed, stations(False, 9)
    means, _, totals = components(models, at, given)
    variance = totals.mean(axis=(0, 2, 3)) + means.mean(axis=2).var(axis=0)
    assert_close(posterior.regional_mean(at)["sd"], np.sqrt(variance))
    densities = [reference.log_density(m.data(given)[1], m.observed(points(given))) for m in models]
    assert_close(posterior.log_likelihood(), np.log(np.exp(densities).mean(axis=0)))
    draws = posterior.simulate(at, draws=3000, random_seed=0).values.reshape(1000, *means.shape)
    standard = (draws - means) / [sds(total) for total in totals]
    assert np.abs(standard.mean(axis=0)).max() < 4.5 / np.sqrt(1000)
    assert np.abs(standard.var(axis=0) - 1).max() < 4.5 * np.sqrt(2 / 1000)


@pytest.mark.filterwarnings("ignore::fsbgl_pymc.FitWarning")
def test_a_fit_mixes_over_draws_spaced_through_its_posterior():
    base, given, at = Model.on(False), stations(False), square(3)
    options = {"basis": base.basis, "precision": base.precision, "mean": 0, "scale": None}
    cov = fs.TaperedMatern(**base.cov)
    fit = fs.fit(given, cov=cov, draws=20, random_seed=0, progressbar=False, **options)
    nuggets = fit.idata.posterior["nugget"].values.ravel()[[5, 15]]
    means, _, totals = components([replace(base, nugget=x) for x in nuggets], at, given)
    result = fit.predict(at, posterior_draws=2)
    assert_close(result["mean"], means.mean(axis=0))
    assert_close(result["sd"] ** 2, sds(totals.mean(axis=0)) ** 2 + means.var(axis=0))
