"""What `time="time"` chooses and learns, on fields whose dynamics are known."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import scipy.linalg
import xarray as xr
from predictor_cases import rms, said
from scipy.signal import lfilter
from series_cases import at_points, in_space

import fsbgl_pymc as fs

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::fsbgl_pymc.FitWarning")]
QUICK = {"basis": None, "scale": None, "method": "map", "progressbar": False}
SEPARABLE = fs.Autoregression("time", lags=1, separable=True)
POINTS, COUNT, TRAIN = np.random.default_rng(0).random((20, 2)), 900, 600
SPACE = in_space(POINTS, POINTS)


def noise(seed, covariance=SPACE):
    return np.random.default_rng(seed).multivariate_normal(
        np.zeros(len(covariance)), covariance, COUNT
    )


def persistent(innovations, *slopes):
    return lfilter([1], [1, *(-x for x in slopes)], innovations, axis=0)


def as_fields(values):
    return at_points(POINTS, np.arange(float(COUNT)), values)


def forecasts(fit, fields):
    """The scores of the last times, each from the five before it."""
    windows = fields.values[TRAIN:].reshape(-1, 6, len(POINTS))
    cases = xr.concat([at_points(POINTS, np.arange(6.0), x) for x in windows], "case")
    return fit.score(cases[:, 5:], cases[:, :5])


def travelling():
    """A wave that moves east and lasts, over a small scale that is soon forgotten."""
    scores = lfilter([1], [1, -0.95 * np.exp(0.5j)], noise(1, np.eye(2)) @ [1, 1j])
    wave = (scores[:, None] * np.exp(-2j * np.pi * POINTS[:, 0])).real
    return as_fields(wave + 0.5 * persistent(noise(2), 0.2))


@pytest.fixture(scope="module")
def fit():
    return fs.fit(travelling()[:TRAIN], time="time", **QUICK)


def test_a_travelling_wave_is_forecast_with_its_speed(fit):
    plain = fs.fit(travelling()[:TRAIN], time=SEPARABLE, **QUICK)
    rich, simple = (forecasts(x, travelling()) for x in (fit, plain))
    assert rich["crps"] < 0.7 * simple["crps"] and 0.92 < rich["coverage"] < 0.98
    modes = np.linalg.eigvals(fit._record.dynamics.patterns.scores._companion)
    assert np.abs(modes - 0.95 * np.exp(0.5j)).min() < 0.03
    assert "leading patterns" in said(fit) and "dynamics" not in said(plain)
    assert fit.parameters == plain.parameters


def test_long_draws_stay_as_variable_and_as_persistent_as_the_record(fit):
    fields = travelling()
    draws = fit.simulate(fields, conditional=False, draws=4, random_seed=0)
    assert rms(draws) == pytest.approx(rms(fields), rel=0.15)
    for lag in (1, 6):
        ours, true = (float(xr.corr(x, x.shift(time=lag))) for x in (draws, fields))
        assert ours == pytest.approx(true, abs=0.08)


def test_the_transition_is_drawn(fit):
    scales, matrix = fs.plots.transition(fit)
    scores = fit._record.dynamics.patterns.scores
    assert matrix.images[0].get_array().shape == (scores.size, scores.size * scores.order)
    np.testing.assert_array_equal(scales.lines[1].get_ydata(), scores.time_scales())
    plt.close("all")
    with pytest.raises(ValueError, match="Fit with time="):
        fs.plots.transition(fs.fit(travelling()[:12], **QUICK))


def test_separable_fields_keep_their_one_coefficient():
    fit = fs.fit(as_fields(persistent(noise(3), 0.7))[:TRAIN], time="time", **QUICK)
    assert "only phi" in said(fit) and fit.parameters["phi"] == pytest.approx(0.7, abs=0.02)


def test_the_estimated_mean_of_a_short_record_does_not_shorten_its_memory():
    points = np.random.default_rng(1).random((100, 2))
    values = persistent(noise(12, in_space(points, points)), 0.95)[-60:]
    time = fs.Autoregression("time", lags=2, separable=True)
    fit = fs.fit(at_points(points, np.arange(60.0), values), time=time, **QUICK)
    assert fit._record.dynamics.rest.transitions.sum() == pytest.approx(0.95, abs=0.015)


def test_a_second_lag_is_found_and_can_be_asked_for():
    fields = as_fields(persistent(noise(4), 1.2, -0.5))[:TRAIN]
    fit = fs.fit(fields, time=fs.Autoregression("time", lags=2, separable=True), **QUICK)
    dynamics = fit._record.dynamics
    assert dynamics.patterns is None
    np.testing.assert_allclose(dynamics.rest.transitions.ravel(), [1.2, -0.5], atol=0.03)
    assert "lags, in place of phi" in said(fs.fit(fields, time="time", **QUICK))


@pytest.mark.parametrize("options", [{}, {"errors": 0.8}], ids=["nugget", "errors"])
def test_noise_that_does_not_persist_is_filtered_nearly_as_kalman_would(options):
    fields = as_fields(persistent(noise(5, 0.19 * SPACE), 0.9) + noise(6, 0.64 * np.eye(20)))
    steady = scipy.linalg.solve_discrete_are(
        0.9 * np.eye(20), np.eye(20), 0.19 * SPACE, 0.64 * np.eye(20)
    )
    best = np.sqrt(steady.diagonal().mean() + 0.64)
    fit = fs.fit(fields[:TRAIN], time="time", **options, **QUICK)
    assert forecasts(fit, fields)["rmse"] == pytest.approx(best, rel=0.05)


def test_gaps_and_censoring_do_not_hide_the_dynamics():
    fields = travelling()
    gappy = fields.where(np.random.default_rng(0).random(fields.shape) > 0.5)
    for values, transform in (gappy, None), (fields.clip(min=0.5), fs.Transform(lower=0.5)):
        fit = fs.fit(values[:TRAIN], time="time", transform=transform, **QUICK)
        modes = np.linalg.eigvals(fit._record.dynamics.patterns.scores._companion)
        assert np.abs(modes - 0.95 * np.exp(0.5j)).min() < 0.05


def test_rain_keeps_its_persistence():
    latent = persistent(noise(7, 0.51 * SPACE / SPACE.diagonal().mean()), 0.7)
    fit = fs.fit(as_fields((latent - 0.5).clip(0) ** 2), time=SEPARABLE, transform="rain", **QUICK)
    assert fit.parameters["phi"] == pytest.approx(0.7, abs=0.05)


def test_censored_draws_keep_the_records_mean_when_only_the_large_scale_lasts():
    large = persistent(noise(14, np.eye(1)), 0.8) * 0.6
    fields = as_fields((large + 0.3 * noise(15) - 0.5).clip(0))
    fit = fs.fit(fields, time="time", transform=fs.Transform(lower=0), **QUICK)
    draws = fit.simulate(fields, conditional=False, draws=40, random_seed=0)
    assert float((draws > 0).mean()) == pytest.approx(float((fields > 0).mean()), abs=0.015)


def test_a_second_reading_is_named_and_leaves_phi_alone():
    fields = as_fields(persistent(noise(8), 0.8))[:60]
    again = (fields[10:11] + 0.3 * noise(9)[:1]).assign_coords(time=[10.001])
    once, twice = (
        fs.fit(x, time="time", **QUICK) for x in (fields, xr.concat([fields, again], "time"))
    )
    assert twice.parameters["phi"] == pytest.approx(once.parameters["phi"], abs=0.02)
    assert any("10.001 after 10" in warning for warning in twice.warnings)


def test_cell_averages_with_patterns():
    fine = fs.example_fields(count=80).rolling(time=4, min_periods=1).mean()
    fit = fs.fit(fine, time=fs.Autoregression("time", 2, False), method="map", progressbar=False)
    coarse = fine[:6].coarsen(lat=3, lon=3).mean()
    coarse[2, 1, 1] = coarse[5] = np.nan
    draws = fit.simulate(fine[0], coarse, averaged=True, draws=400, random_seed=0)
    found = fit.predict(fine[0], coarse, averaged=True)
    assert abs(draws.coarsen(lat=3, lon=3).mean() - coarse).max() < 0.05
    np.testing.assert_allclose(draws.std("draw"), found["sd"], rtol=0.2)


def test_forms_that_cannot_be_had_are_refused():
    short = travelling()[:30]
    assert "more takes 40 fields" in said(fs.fit(short, time="time", **QUICK))
    with pytest.raises(ValueError, match="take 40 fields that each follow 2 even steps"):
        fs.fit(short, time=fs.Autoregression("time", lags=2), **QUICK)
    for arguments in {"lags": 0}, {"lags": 1.5}, {"separable": "no"}:
        with pytest.raises(ValueError, match=f"`{next(iter(arguments))}` must be"):
            fs.Autoregression("time", **arguments)
    with pytest.raises(TypeError, match="must name a dimension"):
        fs.fit(short, time=True)
    with pytest.raises(ValueError, match="FullScale has one coefficient"):
        fs.FullScale(time=fs.Autoregression("time", lags=2))


def test_the_separable_form_is_the_same_in_a_model_of_ones_own():
    def density(time):
        with pm.Model() as model:
            cov = fs.Matern(variance=1.0, range=0.3, smoothness=0.5)
            gp = fs.FullScale(basis=None, cov=cov, nugget=0.1, time=time, phi=0.6)
            gp.marginal_likelihood("y", travelling()[:5])
        return model.logp().eval(mode="FAST_COMPILE")

    assert density(SEPARABLE) == density("time")


def test_a_long_series_at_a_few_places_is_solved_stably():
    """Smooth series have large slopes, under which the sweeps could magnify their rounding."""
    fields = as_fields(persistent(noise(10), 1.7, -0.72) + 0.01 * noise(11))
    fit = fs.fit(fields[:TRAIN], time=fs.Autoregression("time", 3, False), **QUICK)
    sd = fit.predict(fields[:, 3:], fields[:, :3])["sd"][200:-200]
    np.testing.assert_allclose(sd / sd[0], 1, rtol=1e-3)
    assert fit.score(fields[:, 3:], fields[:, :3])["coverage"] > 0.9


def test_a_fit_pickles_after_it_has_predicted(fit):
    expected = fit.predict(travelling()[5:6], travelling()[:5])
    assert pickle.loads(pickle.dumps(fit)).predict(expected, travelling()[:5]).identical(expected)


def test_a_global_grid_is_forecast_as_the_dense_engine_does():
    axes = {
        "time": np.arange(13.0),
        "lat": np.arange(-75.0, 76, 30),
        "lon": np.arange(0.0, 360, 30),
    }
    fields = xr.DataArray(persistent(noise(13, np.eye(72)), 0.6)[:13].reshape(13, 6, 12), axes)
    cov = fs.Wendland(variance=1.0, support=60.0)
    fits = (
        fs.fit(fields[:12], time="time", cov=cov, engine=x, **QUICK) for x in ("zonal", "dense")
    )
    xr.testing.assert_allclose(*(fit.predict(fields[12:]) for fit in fits), atol=1e-4)
