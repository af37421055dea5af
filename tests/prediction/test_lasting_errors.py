"""The error of an estimated mean is the same in every field, and grows where it extrapolates."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from prediction_cases import assert_close, rows, stations
from series_cases import NUGGET, at_points, in_space, known_fit, points_of, series
from test_joint import moments_of_draws

import fsbgl_pymc as fs

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::fsbgl_pymc.FitWarning")]


@pytest.mark.parametrize("time", [None, "time"])
def test_a_trend_errs_as_least_squares_says(time):
    fields = series(places=12, times=np.arange(30.0), phi=0.5 * bool(time), missing=0)
    fit = known_fit(fields, mean=fs.Seasonal(0, trend=True, period=1), time=time)
    phi, times, later = fit.parameters.get("phi", 0.0), np.arange(30), np.array([90.0, 300.0])
    design, new = (np.column_stack([np.ones(len(t)), t]) for t in (times, later))
    information = design.T @ np.linalg.solve(phi ** abs(times[:, None] - times), design)
    leverage = np.einsum("tp,pt->t", new, np.linalg.solve(information, new.T))
    p = points_of(fields)
    variance = (in_space(p, p).diagonal() + NUGGET) / (1 - phi**2)
    found = fit.predict(at_points(p, later))
    np.testing.assert_allclose(found["sd"] ** 2, np.outer(1 + leverage, variance), rtol=1e-6)
    draws = fit.simulate(at_points(p, later), draws=800, random_seed=0)
    shared = new[0] @ np.linalg.solve(information, new[1]) / np.sqrt(np.prod(1 + leverage))
    assert xr.corr(draws[:, 0], draws[:, 1], "draw").mean() == pytest.approx(shared, abs=0.03)


def test_unconditional_draws_of_one_field_have_its_sampling_error():
    fields = series(places=6, times=np.arange(4.0), phi=0, missing=0)
    fit, p = known_fit(fields, mean="empirical", time=None), points_of(fields)
    _, (covariance,) = moments_of_draws(fit, fields, conditional=False)
    assert_close(covariance, 1.25 * (in_space(p, p) + NUGGET * np.eye(6)))


@pytest.mark.parametrize("time", [None, "time"])
def test_intervals_of_long_means_hold_at_new_places(time):
    days = series(places=110, times=np.arange(150.0), phi=0, missing=0)
    fields = days + np.random.default_rng(1).normal(size=110)
    fit, new = known_fit(fields[:, :50], mean="empirical", time=time), fields[:, 50:]
    means = fit.simulate(new, draws=60, random_seed=0).mean("time")
    errors = (new.mean("time") - means.mean("draw")) / means.std("draw")
    assert 0.75 < errors.std() < 1.3


def test_sd_grows_beyond_the_terrain_that_was_seen():
    fields = stations(False, 40, count=6)
    height = np.random.default_rng(0).uniform(200, 800, 40)
    fields = fields.copy(data=0.3 * rows(fields) + 0.012 * height).assign_coords(
        h=("station", height)
    )
    fit = fs.fit(fields, terrain="h", method="map", progressbar=False)
    at = {"x": [0.5] * 3, "y": [0.5] * 3, "h": [500.0, 850.0, 3500.0]}
    with pytest.warns(fs.FitWarning, match="'h'"):
        inside, near, summit = fit.predict(at)["sd"].values[0]
    assert near < 1.5 * inside
    assert summit == pytest.approx(0.012 * (3500 - height.max()), rel=0.1)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize("options", [{}, {"time": None}, {"time": None, "mean": fs.Seasonal(1)}])
def test_listed_times_are_honoured_or_refused(calendar, options):
    dates = xr.date_range("2001-01-01", periods=24, freq="20D", calendar=calendar, use_cftime=True)
    fields = series(times=np.arange(24.0)).assign_coords(time=dates)
    fit, where = known_fit(fields, **options), {"x": [0.5], "y": [0.5]}
    found = fit.predict(where | {"time": ["2005-03-01", "2001-01-21"]})
    assert [str(date)[:10] for date in found.time.values] == ["2005-03-01", "2001-01-21"]
    xr.testing.assert_allclose(found.isel(time=1), fit.predict(where).isel(time=1))
    assert found["sd"][0] > found["sd"][1]
    with pytest.raises(ValueError, match="no date of the"):
        fit.predict(where | {"time": ["2005-02-31"]})
    with pytest.raises(ValueError, match="calendar"):
        fit.predict(where | {"time": pd.to_datetime(["2005-03-01"])})
