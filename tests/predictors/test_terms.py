"""The regression's further terms: each is learned where it is true, and falls back cleanly."""

import numpy as np
import pytest
import xarray as xr
from predictor_cases import QUICK, days, rms, said, season, weather

import fsbgl_pymc as fs

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::fsbgl_pymc.FitWarning")]
TRAIN, TEST, NOISE = slice(900), slice(900, None), 0.3
X = weather(days(1100))
PARTS = {
    "neighbouring times": 0.6 * X.roll(time=1) + 0.4 * X.roll(time=-1),
    "follow the season": 0.7 * X * season(X),
    "non-linear": 0.8 * abs(X),
}
ERROR = NOISE * weather(X.time, seed=1, phi=0)
EVERYTHING = X + sum(PARTS.values()) + ERROR


@pytest.fixture(scope="module")
def fit():
    return fs.fit(EVERYTHING[TRAIN], predictors=X[TRAIN], **QUICK)


@pytest.mark.parametrize("name", [None, *PARTS])
def test_a_term_is_kept_if_it_is_true_and_only_then(name):
    fields = X + PARTS.get(name, 0) + ERROR
    fit = fs.fit(fields[TRAIN], predictors=X[TRAIN], **QUICK)
    assert [words for words in PARTS if words in said(fit)] == [name] * bool(name)
    scores = fit.score(fields[900:-1], predictors=X)
    assert scores["rmse"] < NOISE * (1.35 if name == "non-linear" else 1.1)
    assert 0.92 < scores["coverage"] < 0.975


def test_a_field_without_neighbours_or_dates_has_the_best_regression_that_it_allows(fit):
    truth, alone = EVERYTHING[900:-1:2], X[900:-1:2]
    whole, apart = (fit.score(truth, predictors=x) for x in (X, alone))
    undated = fit.score(truth.drop_vars("time"), predictors=alone.drop_vars("time"))
    assert 1.3 * whole["rmse"] < apart["rmse"] < 0.9 * undated["rmse"]
    assert all(0.92 < scores["coverage"] < 0.98 for scores in (whole, apart, undated))
    # What the neighbours add to an AR(1) of 0.5 has the variance (0.6^2 + 0.4^2) (1 - 0.5^2).
    assert apart["rmse"] ** 2 - whole["rmse"] ** 2 == pytest.approx(0.39, rel=0.25)


def test_ends_and_breaks_fall_back_as_a_single_field_does(fit):
    record = X.isel(time=[*range(900, 905), *range(910, 915)])
    found, whole = (fit.predict(X, predictors=x) for x in (record, X))
    for k in (0, 4, 5, 9):
        xr.testing.assert_allclose(found.isel(time=k), fit.predict(X, predictors=record[k]))
    inner = found.isel(time=[1, 2, 3, 6, 7, 8])
    xr.testing.assert_allclose(inner, whole.sel(time=inner.time))


def test_neighbours_are_found_in_any_order_in_members_and_across_chunks(fit):
    new = X[900:920]
    expected = fit.predict(X, predictors=new)
    shuffled = new[np.random.default_rng(0).permutation(20)]
    xr.testing.assert_allclose(fit.predict(X, predictors=shuffled).sortby("time"), expected)
    members = xr.concat([new + 1, new], "member").transpose("time", "member", ...)
    xr.testing.assert_allclose(fit.predict(X, predictors=members).isel(member=1), expected)
    lazy = fit.predict(X, predictors=new.chunk(time=3))
    assert lazy.chunksizes["time"] == (3, 3, 3, 3, 3, 3, 2)
    xr.testing.assert_allclose(lazy, expected)
    pit = fit.pit(EVERYTHING[905:906], predictors=new)
    xr.testing.assert_allclose(pit, fit.pit(EVERYTHING[900:920], predictors=new)[5:6])


def test_slopes_of_winter_are_not_carried_into_summer():
    x = weather(days(3000))
    fields = x * (1 + 3 * (season(x) - 0.9)) + 0.1 * weather(x.time, seed=1)
    winter = season(x) > 0.7
    fit = fs.fit(fields[winter], predictors=x[winter], **QUICK)
    assert "follow the season" in said(fit)
    summer = x[season(x) < -0.7]
    slope = (fit.predict(x, predictors=summer)["mean"] * summer).mean() / (summer**2).mean()
    assert slope == pytest.approx(1, abs=0.1)


def test_a_forecast_from_earlier_fields_does_not_see_its_answer():
    fields = weather(days(400), phi=0.8)
    earlier = fields.shift(time=1)[1:]
    fit = fs.fit(fields[1:300], predictors=earlier[:299], **QUICK)
    assert any("taken for a forecast" in note for note in fit.warnings)
    assert fit.score(fields[300:], predictors=earlier)["rmse"] == pytest.approx(0.6, rel=0.15)


def test_a_skewed_predictor_gets_its_power_and_a_desert_the_sd_of_the_rest():
    latent = weather(days(400), phi=0) + xr.DataArray([-4, -1, 0, 0.5], dims="lon")
    rain = (latent.clip(0) ** 2 + 1e-6 * latent.clip(max=0) ** 2).rename("pr")
    fields = np.sqrt(rain) + 0.1 * weather(rain.time, seed=1)
    fit = fs.fit(fields, predictors=rain, **QUICK)
    assert "pr (to the power 0.5)" in said(fit)
    shower = rain[0].where(rain.lon > 0, 1.0)
    assert abs(fit.predict(fields, predictors=shower)["mean"]).max() < 3
    assert "to the power" not in said(
        fs.fit(rain + fields - np.sqrt(rain), predictors=rain, **QUICK)
    )


def test_sd_grows_with_the_leverage_as_least_squares_says_and_that_error_lasts():
    x = weather(days(60), size=2, phi=0, length=0).drop_vars("time")
    fields = 3 * x + 0.1 * weather(days(60), size=2, seed=1, phi=0).drop_vars("time")
    fit = fs.fit(fields, predictors=x, **QUICK)
    new = xr.concat([x.mean("time") + shift for shift in (0, 8, 8)], "time")
    variance = fit.predict(fields, predictors=new)["sd"] ** 2
    centred = (x - x.mean("time")).values.reshape(60, -1)
    leverage = 64 * np.linalg.inv(centred.T @ centred).sum()
    np.testing.assert_allclose(variance[1] / variance[0], 1 + leverage, rtol=0.03)
    draws = fit.simulate(fields, predictors=new, draws=2000, random_seed=0)
    np.testing.assert_allclose(draws.var("draw"), variance, rtol=0.12)
    shared = xr.corr(draws[:, 1], draws[:, 2], "draw")
    np.testing.assert_allclose(shared, leverage / (1 + leverage), atol=0.04)


def test_only_the_linear_part_carries_an_extrapolation():
    fields = X + np.cos(2 * X) + ERROR
    fit = fs.fit(fields[TRAIN], predictors=X[TRAIN], **QUICK)
    assert "non-linear" in said(fit)
    near, far = (fit.predict(X, predictors=X[TEST] + shift)["mean"] for shift in (10, 20))
    assert (far - near).mean() == pytest.approx(10, rel=0.1) and rms(
        (far - near).std("time")
    ) < 1e-6


def test_pooling_smooths_what_differs_by_chance_and_keeps_what_is_real():
    x = weather(days(200), size=12, phi=0, length=2)
    error, sites = weather(x.time, size=12, seed=1, phi=0, length=3), {"lat": slice(2, 10)}
    gains = xr.DataArray(np.random.default_rng(0).uniform(1, 9, (12, 12)), dims=("lat", "lon"))
    plain, rugged = ((a * x + error).isel(sites) for a in (0.5, gains))
    assert "pooled" in said(fs.fit(plain, predictors=x, **QUICK))
    assert "pooled" not in said(fs.fit(rugged, predictors=x, **QUICK))


def test_a_saved_fit_keeps_every_term(fit, tmp_path):
    assert all(words in said(fit) for words in PARTS)
    fit.save(tmp_path / "fit.nc")
    loaded, new = fs.load(tmp_path / "fit.nc"), X[900:905]
    assert loaded.predict(X, predictors=new).identical(fit.predict(X, predictors=new))
    assert loaded.adjust(new, reference=X).identical(fit.adjust(new, reference=X))
