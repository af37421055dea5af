"""Fits with a transform: against a long run of Gibbs's sampler, formulas, and known truths."""

import numpy as np
import pytest
import reference
import xarray as xr
from prediction_cases import points, stations
from scipy import special, stats

import fsbgl_pymc as fs

QUICK = {"method": "map", "progressbar": False}
ROOT = fs.Transform(power=0.5, lower=0)
KNOWN = {
    "cov": fs.Matern(variance=1.0, range=0.4, smoothness=0.5),
    "nugget": 0.1,
    "basis": None,
    "scale": None,
} | QUICK


def covariance(a, b):
    return np.exp(-reference.distances(points(a), points(b), False) / 0.4)


def latent(n, count, mean=0.0, seed=0):
    fields = stations(False, n, count, seed).assign_coords(time=np.arange(count))
    root = np.linalg.cholesky(covariance(fields, fields) + 0.1 * np.eye(n))
    return fields.copy(data=mean + fields.values @ root.T).assign_attrs(units="mm")


def rain(n=40, count=30, mean=0.0, power=0.5):
    fields = latent(n, count, mean)
    return fields.copy(data=fields.values.clip(0) ** (1 / power))


def gibbs(values, among, low, high, rng, chains=10_000, sweeps=50):
    """The last sweep of many independent chains, for one field. NaN is a missing value."""
    precision, state = np.linalg.inv(among), np.tile(np.nan_to_num(values), (chains, 1))
    for _ in range(sweeps):
        for i in np.flatnonzero(~((low < values) & (values < high))):
            sd = precision[i, i] ** -0.5
            mean = state[:, i] - state @ precision[i] * sd**2
            side = 1 if values[i] <= low else -1
            mass = 1.0 if np.isnan(values[i]) else special.ndtr(side * (values[i] - mean) / sd)
            state[:, i] = mean + side * sd * special.ndtri(rng.random(chains) * mass)
    return state


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["auto", fs.Vecchia(30)])
def test_predictions_agree_with_a_long_run_of_mcmc(engine):
    given, at, rng = (
        latent(20, 5).clip(0, 1.2),
        stations(False, 8, seed=3),
        np.random.default_rng(0),
    )
    given[0], given[1, :3] = 0, np.nan
    fit = fs.fit(given, transform=fs.Transform(lower=0, upper=1.2), mean=0, engine=engine, **KNOWN)
    found = fit.predict(at, quantiles=0.8, exceed=0)
    own_draws = fit.simulate(at, draws=2000, random_seed=0)
    region = fit.regional_mean(at, weights=None)
    among = covariance(given, given) + 0.1 * np.eye(20)
    weights = np.linalg.solve(among, covariance(given, at))
    left = covariance(at, at) + 0.1 * np.eye(8) - covariance(at, given) @ weights
    differences = []
    for row, values in enumerate(given.values):
        kriged = gibbs(values, among, 0, 1.2, rng) @ weights
        draws = (kriged + rng.multivariate_normal(np.zeros(8), left, len(kriged))).clip(0, 1.2)
        ours = found.isel(time=row, quantile=0, threshold=0)
        differences += [
            ours["mean"].values - draws.mean(axis=0),
            ours["sd"].values - draws.std(axis=0),
            ours["exceedance"].values - (draws > 0).mean(axis=0),
            ours["quantiles"].values - np.quantile(draws, 0.8, axis=0),
            own_draws[:, row].mean("draw").values - draws.mean(axis=0),
        ]
        assert region["sd"][row] == pytest.approx(draws.mean(axis=1).std(), rel=0.2)
    assert np.abs(differences).max() < 0.07 and np.sqrt(np.mean(np.square(differences))) < 0.015


@pytest.mark.slow
@pytest.mark.parametrize(("mean", "power"), [(-0.3, 0.4), (0.3, 0.8), (6.0, 0.5)])
def test_the_power_and_the_covariance_are_recovered(mean, power):
    options = {"cov": fs.Matern(smoothness=0.5), "basis": None, "scale": None, "mean": "constant"}
    fit = fs.fit(rain(60, 300, mean, power), transform="rain", **options, **QUICK)
    found = fit.parameters
    assert fit.transform.power == pytest.approx(power, rel=0.15 if mean > 1 else 0.05)
    assert found["range"] == pytest.approx(0.4, rel=0.15)
    assert found["nugget"] / found["variance"] == pytest.approx(0.1, rel=0.25)
    if mean < 1:
        assert found["variance"] == pytest.approx(1, rel=0.15)
        assert fit.regression["estimate"].item() == pytest.approx(mean, abs=0.1)


def test_under_a_logarithm_results_are_the_log_normals():
    logs, at = latent(25, 4), stations(False, 6, seed=3)
    fields = np.exp(logs).assign_attrs(units="mm")
    fit, plain = (fs.fit(x, transform=t, **KNOWN) for x, t in ((fields, "log"), (logs, None)))
    gaussian = plain.predict(at)
    law = stats.lognorm(gaussian["sd"].values, scale=np.exp(gaussian["mean"].values))
    found = fit.predict(at, quantiles=0.9, exceed=2)
    for name, value in (
        ("mean", law.mean()),
        ("sd", law.std()),
        ("quantiles", law.ppf(0.9)),
        ("exceedance", law.sf(2)),
    ):
        np.testing.assert_allclose(found[name].squeeze(), value, rtol=1e-5)
    density = plain.log_likelihood() - logs.sum("station")
    np.testing.assert_allclose(fit.log_likelihood(), density, rtol=1e-8)
    assert fit.caic == pytest.approx(plain.caic + 2 * 0.75 * logs.sum().item())
    assert fit.simulate(at, conditional=False).min() > 0 and found["mean"].attrs["units"] == "mm"
    assert "units" not in fit.decompose()["noise"].attrs


@pytest.fixture(scope="module")
def fit():
    return fs.fit(rain(), transform=ROOT, **KNOWN)


def test_a_field_is_predicted_alike_alone_among_others_and_in_chunks(fit):
    at, given = stations(False, 6, seed=3), rain()[:4]
    together = fit.predict(at, given)["mean"]
    np.testing.assert_allclose(fit.predict(at[:, :2], given[2])["mean"], together[2, :2], atol=1e-6)
    np.testing.assert_allclose(fit.predict(at, given.chunk(time=3))["mean"], together, atol=1e-6)
    draws = [fit.simulate(at, x, draws=9, random_seed=1) for x in (given, given.chunk(time=3))]
    np.testing.assert_allclose(*draws, atol=1e-6)
    assert draws[0].min() == 0 < draws[0].max()


def test_every_assessment_takes_censored_fields(fit):
    fields = rain()
    xr.testing.assert_equal(fit.fields, fields)
    assert (fit.residuals()["error"].isnull() == (fields == 0)).all()
    whole = sum(fit.decompose().values())
    np.testing.assert_allclose(whole.clip(0) ** 2, fields, atol=1e-9)
    assert 0.9 < fit.cross_validate(folds=2, blocks=10)["coverage"] < 0.99
    assert np.isnan(fs.compare({"rain": fit})["caic"]).all()
    with pytest.raises(ValueError, match="Compare by CRPS"):
        fs.compare({"rain": fit}, held_out=fields)
    with pytest.raises(ValueError, match="`predictors`"):
        fit.predict(fields, fields, averaged=True)


def test_a_saved_fit_keeps_its_transform(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded, at = fs.load(tmp_path / "fit.nc"), stations(False, 6, seed=3)
    assert loaded.transform == ROOT and repr(loaded) == repr(fit)
    xr.testing.assert_identical(loaded.predict(at), fit.predict(at))


def test_a_value_that_the_transform_cannot_take_is_named(fit):
    bad = rain()
    bad[7, 3] = -2.5
    named = r"-2\.5 at station 3 .* time=7 lies below.*clip\(min=0\)"
    for call in (
        lambda: fs.fit(bad, transform="rain"),
        lambda: fit.predict(bad, bad),
        lambda: fit.score(bad),
    ):
        with pytest.raises(ValueError, match=named):
            call()
    with pytest.raises(ValueError, match=r"-2\.5 lies below"):
        fit.predict(bad, bad.chunk(time=10)).compute()
    with pytest.raises(ValueError, match=r"0 at .* has no logarithm.*transform='rain'"):
        fs.fit(rain(), transform="log")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": "sqrt"}, "'rain', 'log' or"),
        ({"transform": "rain", "mean": 2.0}, "Regression"),
        ({"transform": "rain", "errors": 0.1}, "Leave them out"),
        ({"transform": "rain", "nugget": 0.1}, "Fix the power"),
    ],
)
def test_options_in_the_fields_units_are_not_taken_for_latent_ones(options, message):
    with pytest.raises(ValueError, match=message):
        fs.fit(rain(), **options)


@pytest.mark.slow
def test_rain_terrain_and_predictors_work_together_on_a_grid(tmp_path):
    coarse = fs.example_fields(count=80, size=7) - 283
    axes = coarse[0].drop_vars("time")
    hill = (300 * (1 + np.sin(axes.lon) * np.cos(axes.lat))).rename("elevation")
    rng = np.random.default_rng(0)  # each day has an error of its own, which only gauges can reveal
    noise = rng.normal(0, 0.3, coarse.shape) + rng.normal(0, 0.5, (80, 1, 1))
    fine = ((coarse - coarse.mean("time") + (hill - 300) / 400 + noise).clip(0) ** 2).assign_attrs(
        units="mm"
    )
    model = {"predictors": coarse[:60, ::2, ::2], "terrain": hill, "transform": "rain"}
    fs.fit(fine[:60], **model, **QUICK).save(tmp_path / "fit.nc")
    fit, new = fs.load(tmp_path / "fit.nc"), {"predictors": coarse[60:, ::2, ::2]}
    assert fit.transform.power == pytest.approx(0.5, abs=0.1)
    alone, merged = (fit.score(fine[60:, 1::2], x, **new) for x in (None, fine[60:, ::2]))
    assert 0.9 < alone["coverage"] < 0.99 and merged["crps"] < 0.9 * alone["crps"]
    wet = fit.predict(fine, exceed=0, **new)["exceedance"].mean()
    assert wet.item() == pytest.approx((fine[60:] > 0).mean().item(), abs=0.03)
