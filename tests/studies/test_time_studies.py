import numpy as np
import pandas as pd
import pytest
import xarray as xr

from models import beijing, clouds, forecasts, generator, irish_wind, rain_generators, ridge_var


def drifting(times, places=6, slope=0.9, seed=0):
    """Each place follows its neighbour's last value, with innovations of sd 1."""
    values = np.random.default_rng(seed).normal(size=(times, places))
    for t in range(1, times):
        values[t] += slope * np.roll(values[t - 1], 1)
    return values


def daily(values):
    days = pd.date_range("2001", periods=len(values))
    return xr.DataArray(values, {"time": days}, ("time", "station"))


@pytest.fixture
def published(monkeypatch, tmp_path):
    """The path of an R file that is read as the given record."""

    def path_of(record):
        monkeypatch.setattr(pytest.importorskip("rdata"), "read_rda", lambda *_, **__: record)
        (tmp_path / "record.rda").touch()
        return tmp_path / "record.rda"

    return path_of


@pytest.mark.parametrize("lead", [1, 2])
def test_the_ridge_forecast_finds_a_drift_that_persistence_misses(lead):
    task = forecasts.Task(daily(drifting(1500) + 10), 1000, range(1000, 1500), lead)
    ridge, last = forecasts.ridge(task), forecasts.persistence(task)
    assert ridge["rmse"] == pytest.approx(np.sqrt(1 + 0.81 * (lead - 1)), rel=0.05)
    assert last["rmse"] > 2 * ridge["rmse"]
    assert [ridge["coverage"], last["coverage"]] == pytest.approx([0.95, 0.95], abs=0.03)


def test_held_out_blocks_find_a_second_lag():
    values = np.random.default_rng(0).normal(size=(500, 3))
    for t in range(2, 500):
        values[t] -= 0.8 * values[t - 2]
    assert ridge_var.choose(values).sd == pytest.approx(1, abs=0.1)
    assert ridge_var.choose(values, most_lags=1).sd.min() > 1.3


def test_windows_end_a_lead_before_their_targets():
    task = forecasts.Task(daily(np.arange(30.0)[:, None]), 10, range(16, 30, 5), lead=6, window=2)
    truth, given = forecasts.windows(task)
    assert truth.values.ravel().tolist() == [16, 21, 26]
    assert given.values[..., 0].tolist() == [[9, 10], [14, 15], [19, 20]]
    assert truth["time"].values[0] - given["time"].values[-1] == np.timedelta64(6, "D")


def test_the_daily_cycle_is_learned_from_the_training_alone():
    values = 5 + np.sin(np.arange(96) * np.pi / 6 + 1) + (np.arange(96) >= 48)
    fields = xr.DataArray(values, {"time": pd.date_range("2001", periods=96, freq="h")})
    anomalies = forecasts.Task(fields, 48, range(48, 96), harmonics=2).anomalies()
    np.testing.assert_allclose(anomalies[:, 0], np.arange(96) >= 48, atol=1e-10)


def test_filling_is_dense_kriging_in_space_and_time():
    rng, whole = np.random.default_rng(1), drifting(300)
    process = ridge_var.Process.fitted(whole, ridge_var.choose(whole))
    values, gaps = whole[:10], rng.random((10, 6)) < 0.3
    root = np.array([process.whiten(unit.reshape(10, 6)).ravel() for unit in np.eye(60)])
    cov, hidden = np.linalg.inv(root @ root.T), gaps.ravel()
    kriged = cov[hidden][:, ~hidden] @ np.linalg.solve(cov[~hidden][:, ~hidden], values[~gaps])
    np.testing.assert_allclose(process.fill(values, gaps, 0.0)[gaps], kriged, atol=0.02)


def test_the_autoregression_fills_gaps_in_a_drift():
    whole = drifting(600)
    gaps = np.random.default_rng(1).random(whole.shape) < 0.15
    values = np.where(gaps, np.nan, whole)
    filled = ridge_var.fill(values)
    np.testing.assert_allclose(filled[~gaps], whole[~gaps])
    assert np.std((filled - whole)[gaps]) < 1 < np.std((clouds.in_time(values) - whole)[gaps])


@pytest.mark.slow
def test_the_rain_generators_keep_what_they_model():
    latent = drifting(3000, places=1, slope=0.7) + 0.3 * drifting(3000, 2, slope=0, seed=1)
    rain = daily(latent.clip(min=0) ** 1.5)

    def indices(x):
        wet = x.values > 0
        spell, both = wet[..., 1:, :] & wet[..., :-1, :], wet.all(axis=-1)
        return np.array([wet.mean(), x.mean(), spell.mean(), both.mean()])

    observed = indices(rain)
    np.testing.assert_allclose(indices(rain_generators.censored_var(rain, 5)), observed, rtol=0.08)
    apart = [*observed[:3], observed[0] ** 2]
    np.testing.assert_allclose(indices(rain_generators.markov_gamma(rain, 5)), apart, rtol=0.08)


def test_beijing_scores_the_removed_values_of_four_months(tmp_path):
    hours = ["2014/05/31 23:00:00", "2014/06/01 00:00:00", "2014/06/01 01:00:00"]
    for name, rows in {"ground": ["1,2", "3,4", "5,"], "missing": ["1,", ",4", "5,"]}.items():
        lines = ["datetime,001001,001002", *map(",".join, zip(hours, rows, strict=True))]
        (tmp_path / f"pm25_{name}.txt").write_text("\n".join(lines))
    sites = "sensor_id,latitude,longitude\n001002,41,117\n001001,40,116"
    (tmp_path / "pm25_latlng.txt").write_text(sites)
    given, truth = beijing.read(tmp_path)
    assert given["lat"].values.tolist() == [40, 41]
    assert truth.count() == 1 and truth[1, 0] == 3
    assert beijing.last_value(given).tolist() == [[1, 4], [1, 4], [5, 4]]
    assert "2.00" in beijing.study(given, truth, ["persistence"])


def test_wind_anomalies_are_from_the_training_years(published):
    days = pd.date_range("1961", "1971-12-31")
    roots = 2 + days.month / 12 + (days.year > 1970)
    speeds = {
        code: (roots + k) ** 2 / irish_wind.KNOT for k, code in enumerate(["VAL", "DUB", "ROS"])
    }
    sites = {"Code": list(speeds), "Latitude": 3 * ["51d30'N"], "Longitude": 3 * ["10d15'36\"W"]}
    table = pd.DataFrame({"month": days.month, "day": days.day, **speeds})
    fields = irish_wind.read(published({"wind": table, "wind.loc": pd.DataFrame(sites)}))
    assert fields.shape == (11 * 365, 2)
    assert [fields["lat"][0], fields["lon"][0]] == pytest.approx([51.5, -10.26])
    np.testing.assert_allclose(fields[:, 0], fields["time"] >= 3650, atol=1e-10)


def test_the_generator_keeps_complete_and_sound_stations(published):
    days, names = pd.date_range("1987-12-01", periods=40), ["T0001", "T0010", "T0355", "T0018"]
    table = pd.DataFrame({"year": days.year, "month": days.month, "day": days.day})
    table[names] = 1.0
    table.loc[3, "T0010"] = np.nan
    places = {"STATION_NAMES": names, "STATION_LATLON": np.ones((4, 3)), "ELEVATION": np.ones(4)}
    rain = generator.read(published({"PRECIPITATION": table, **places}))
    assert rain["station"].values.tolist() == ["T0001"] and len(rain) == 31
    assert rain.attrs["units"] == "mm"


def test_each_tile_of_a_grid_is_filled_from_its_own_cells():
    values = drifting(60, places=10)
    values[::7, ::3] = np.nan
    fill, other = clouds.autoregression_for((1, 10)), values.copy()
    other[:, 8:] *= 2
    filled = fill(values)
    assert np.isfinite(filled).all()
    np.testing.assert_allclose(fill(other), filled * np.repeat([1, 2], [8, 2]), atol=0.01)
