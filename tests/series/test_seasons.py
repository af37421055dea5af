"""Means that change with time: harmonics, a trend and climatologies."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from series_cases import at_points, basis, known_fit, points_of, series

import fsbgl_pymc as fs

pytestmark = pytest.mark.filterwarnings("ignore::fsbgl_pymc.FitWarning")
DATES = pd.date_range("2001-01-01", periods=60, freq="19D")


def true_mean(points, dates):
    years = dates.year + (dates.day_of_year - 1) / (365 + dates.is_leap_year) - 2001
    years = np.asarray(years)[:, None]
    values = 10 + (20 + 10 * points[:, 0]) * np.cos(2 * np.pi * years) + 3 * years * points[:, 1]
    return at_points(points, dates, values)


@pytest.fixture(scope="module")
def anomalies():
    return series(places=30, times=np.arange(60.0), phi=0, missing=0).assign_coords(time=DATES)


@pytest.fixture(scope="module")
def fields(anomalies):
    return anomalies + true_mean(points_of(anomalies), DATES)


@pytest.fixture(scope="module")
def fit(fields):
    return known_fit(fields, mean=fs.Seasonal(1, trend=True), time=None)


@pytest.mark.slow
def test_each_place_has_its_least_squares_fit(fit, fields):
    years = np.asarray(DATES.year + (DATES.day_of_year - 1) / (365 + DATES.is_leap_year)) - 2001
    angles = 2 * np.pi * years
    design = np.column_stack([np.ones(60), np.cos(angles), np.sin(angles), years])
    expected = design @ np.linalg.lstsq(design, fields.values)[0]
    np.testing.assert_allclose(fit.decompose()["mean"], expected, atol=1e-8)
    assert not any("correlated" in warning for warning in fit.warnings)


@pytest.mark.slow
def test_the_cycle_reaches_new_places_and_dates_and_is_saved(fit, fields, tmp_path):
    dates = pd.to_datetime(["2004-06-30", "2005-01-01"])
    truth = true_mean(np.array([[0.4, 0.5], [0.7, 0.3]]), dates)
    given = true_mean(points_of(fields), dates)
    found = fit.predict(truth, given)
    assert (abs(found["mean"] - truth) < found["sd"]).all() and found["sd"].max() < 2
    draws = fit.simulate(truth, conditional=False, draws=200, random_seed=0)
    assert abs(draws.mean("draw") - truth).max() < 1.5
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_allclose(
        fs.load(tmp_path / "fit.nc", basis=basis).predict(truth, given), found
    )
    with pytest.raises(ValueError, match="needs the coordinate 'time'"):
        fit.predict(truth, given.drop_vars("time"))


@pytest.mark.slow
def test_a_short_record_borrows_its_cycle(fields):
    short = fields.copy()
    short[6:, 0] = np.nan
    fit = known_fit(short, mean=fs.Seasonal(1, trend=True))
    found = fit.predict(short)[["mean", "sd"]].isel(place=0)
    assert abs((found["mean"] - fields[:, 0]) / found["sd"])[6:].max() < 3.5


@pytest.mark.parametrize("group", ["month", "season", "dayofyear"])
def test_a_climatology_is_taken_off_and_added_back(group, anomalies, tmp_path):
    days = pd.date_range("2001-01-01", "2001-12-31")
    normals = true_mean(points_of(anomalies), days).groupby(f"time.{group}").mean()
    own = normals.sel({group: getattr(anomalies.time.dt, group)}).drop_vars(group)
    fit = known_fit(anomalies + own, mean=normals, time=None)
    fit.save(tmp_path / "fit.nc")
    given, at = (anomalies + own)[:, ::2], anomalies
    found = fs.load(tmp_path / "fit.nc", basis=basis).predict(at, given)
    expected = known_fit(anomalies, time=None).predict(at, anomalies[:, ::2])
    np.testing.assert_allclose(found["mean"], expected["mean"] + own, atol=1e-8)
    np.testing.assert_allclose(found["sd"], expected["sd"])
    pytest.importorskip("dask")
    xr.testing.assert_allclose(fit.predict(at, given.chunk(time=25)).compute(), found)


@pytest.mark.slow
def test_the_cycle_of_a_day_in_another_calendar(anomalies):
    hours = xr.date_range("2001-02-29", periods=60, freq="2h", calendar="360_day")
    wave = xr.DataArray(50 * np.sin(2 * np.pi * hours.hour / 24), {"time": hours})
    fit = known_fit(anomalies.assign_coords(time=hours) + wave, mean=fs.Seasonal(1, period="day"))
    assert abs(fit.decompose()["mean"] - wave).max() < 1.5


@pytest.mark.slow
def test_what_cannot_be_determined_is_refused(fields):
    with pytest.raises(ValueError, match="cannot determine 2 harmonics of the year"):
        known_fit(
            fields.assign_coords(time=pd.date_range("2001", periods=60, freq="h")),
            mean=fs.Seasonal(),
        )
    with pytest.raises(ValueError, match="not dates"):
        known_fit(fields.assign_coords(time=np.arange(60)), mean=fs.Seasonal())
    with pytest.raises(ValueError, match="has no month 12"):
        known_fit(fields, mean=fields.groupby("time.month").mean()[:11])
    for options in ({"harmonics": -1}, {"harmonics": 0}, {"period": "week"}, {"trend": 2}):
        with pytest.raises((ValueError, TypeError), match=next(iter(options))):
            fs.Seasonal(**options)
    winters = fields.sel(time=fields.time.dt.season == "DJF")
    assert "only part of the cycle" in " ".join(known_fit(winters, mean=fs.Seasonal(1)).warnings)
