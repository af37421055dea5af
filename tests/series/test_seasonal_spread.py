"""A variance that follows the season."""

import numpy as np
import pytest
from predictor_cases import QUICK, days, said, season, weather
from scipy import stats

import fsbgl_pymc as fs

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::fsbgl_pymc.FitWarning")]
TIMES = days(730, freq="3D")


def fields(amplitude, phi=0.0):
    anomalies = weather(TIMES, phi=phi) + 0.3 * weather(TIMES, seed=1, phi=phi, length=0)
    return anomalies * np.exp(amplitude * season(anomalies)) - 2 * season(anomalies)


@pytest.mark.parametrize("option", ["none", "predictors", "time", "gaps", "censored"])
def test_sd_has_the_true_cycle(option):
    values, options, inputs = fields(0.4, 0.6 * (option == "time")), {}, {}
    if option == "predictors":
        inputs = options = {"predictors": weather(TIMES, seed=5)}
        values = values + inputs["predictors"]
    elif option == "time":
        options = {"time": "time"}
    elif option == "gaps":
        values = values.where(np.random.default_rng(0).random(values.shape) > 0.5)
    elif option == "censored":
        values, options = (
            (values + 2 * season(values)).clip(0),
            {"transform": fs.Transform(lower=0)},
        )
    fit = fs.fit(values, mean=fs.Seasonal(1), **options, **QUICK)
    first = values.where(values.time == TIMES[0])  # so the later fields are given nothing
    found = fit.predict(values[:, 1:2, 1:3], first, quantiles=[0.9, 0.99], **inputs)
    log_width = np.log(found["quantiles"].diff("quantile")).mean(["quantile", "lat", "lon"])
    assert np.polyfit(season(values)[9:], log_width[9:], 1)[0] == pytest.approx(0.4, abs=0.07)


def test_a_steady_variance_gets_no_cycle():
    assert "sd follows" not in said(fs.fit(fields(0.0), mean=fs.Seasonal(), **QUICK))


def test_densities_residuals_and_draws_have_that_cycle_too(tmp_path):
    values = fields(0.5)
    fit = fs.fit(values, mean=fs.Seasonal(1), **QUICK)
    fit.save(tmp_path / "fit.nc")
    fit, new = fs.load(tmp_path / "fit.nc"), values[[122, 182], :1, :2]
    expected = fit.predict(new.assign_coords(time=new.time + np.timedelta64(1461 * 2, "D")))
    assert (expected["sd"][0] / expected["sd"][1]).mean() == pytest.approx(np.e, rel=0.12)
    draws = fit.simulate(new, conditional=False, draws=4000, random_seed=0)
    np.testing.assert_allclose(draws.std("draw"), expected["sd"], rtol=0.05)
    one = new.where(new.lon == 0)
    density = stats.norm.logpdf(new, expected["mean"], expected["sd"])[:, 0, 0]
    np.testing.assert_allclose(fit.log_likelihood(one), density, rtol=1e-8)
    spread = fit.residuals()["standardised"].groupby("time.season").std(...)
    np.testing.assert_allclose(spread, 1, atol=0.06)
