"""The readers and rivals of the studies that downscale from predictors."""

import numpy as np
import pandas as pd
import pytest
import rdata
import rioxarray  # noqa: F401
import xarray as xr

import fsbgl_pymc as fs
from models import (
    boosting,
    iberia,
    rain,
    rivals,
    scenario,
    station_rain,
    trentino,
    valparaiso,
    warming,
)


def dated(count, seed=0, size=3):
    fields = fs.example_fields(count, size, seed)
    return fields.assign_coords(time=pd.date_range("2000", periods=count))


def as_stations(grid):
    return grid.stack(station=("lat", "lon"), create_index=False)


def halves(fine, coarse, count):
    return [(fine[days], [coarse[days]]) for days in (slice(count), slice(count, None))]


@pytest.mark.slow
def test_boosting_learns_a_curve_that_ridge_regression_cannot(monkeypatch):
    monkeypatch.setattr(boosting, "TREES", 40)
    monkeypatch.setattr(rivals, "FOLDS", 2)
    coarse = dated(800)
    fine = (coarse - coarse.mean("time")) ** 2
    data = halves(fine, coarse, 600)
    scores = iberia.boosted(*data)
    assert scores["rmse"] < 0.6 * iberia.ridge(*data)["rmse"] and scores["coverage"] > 0.9
    assert rain.boosted(*data)["crps"] < 0.5 * iberia.ridge(*data)["crps"]


def test_analogue_scores_are_those_of_each_class_as_an_ensemble():
    rng = np.random.default_rng(0)
    classes = np.repeat([0.0, 1.0], 40)
    outcomes, truth = rng.gamma(1 + 3 * classes), np.array([0.3, 2.0, 50.0])
    crps = [
        np.abs(x - y).mean() - np.abs(x - x[:, None]).mean() / 2
        for x, y in zip((outcomes[:40], outcomes[40:], outcomes[40:]), truth, strict=True)
    ]
    scores = rivals.analogue_scores(classes, outcomes, np.array([0.0, 1.0, 1.0]), truth)
    assert scores["crps"] == pytest.approx(np.mean(crps))
    assert scores["coverage"] == pytest.approx(2 / 3)


def test_quantile_delta_mapping_removes_the_bias_and_keeps_each_quantiles_change():
    rng = np.random.default_rng(0)
    observed, model = 1 + rng.gamma(2, size=500), 1 + rng.gamma(5, size=500)
    for ratios, future, expected in (
        (False, 2 * model, np.sort(observed) + np.sort(model)),
        (True, 1.2 * model, 1.2 * np.sort(observed)),
    ):
        found = scenario.quantile_delta_mapping(np.append(observed, np.nan), model, future, ratios)
        np.testing.assert_allclose(found[np.argsort(model)], expected)
    dry = np.where(observed < 3, 0, observed)
    assert np.sum(scenario.quantile_delta_mapping(dry, model, model, True) == 0) == np.sum(dry == 0)


def test_the_scenarios_rivals_undo_a_models_bias_and_keep_its_warming():
    reanalysis = (dated(300) - 273.15).rename("tas").assign_attrs(units="degC")
    historical = (reanalysis + 273.15 - 4).assign_attrs(units="K")
    future = (historical + 3).assign_attrs(units="K")
    stations = (as_stations(reanalysis) + 1).assign_attrs(units="degC")
    stations[0, 0] = np.nan
    data = scenario.Data(stations, [reanalysis], [historical], [future])
    for rival in scenario.ridge, scenario.mapped:
        assert scenario.summary(data, rival(data)) == pytest.approx((0, 3), abs=0.02)
    own = [x.mean(axis=0) for x in scenario.own_series(data)]
    assert scenario.summary(data, own) == pytest.approx((5, 3), abs=0.02)


def test_the_logistic_gamma_model_reproduces_rain_of_its_own_kind():
    coarse, rng = dated(3000), np.random.default_rng(1)
    signal = as_stations(coarse - coarse.mean("time"))[:, :3]
    wet = rng.random(signal.shape) < 1 / (1 + np.exp(-signal))
    gauges = (wet * rng.gamma(0.8, 5 * np.exp(signal / 3))).rename("pr").assign_attrs(units="mm")
    train, test = halves(gauges, coarse, 2700)
    table = fs.check_draws(station_rain.logistic_gamma(train, test)[:30], test[0])
    for name in "mean", "sd", "share of wet days":
        assert table.loc[name, "median"] == pytest.approx(table.loc[name, "observed"], rel=0.2)
    missed = table.assign(lower=1e9)
    missed.attrs = table.attrs
    assert station_rain.side_by_side({"A": missed}).endswith(f"| 0 of {len(table)} |")


def test_the_warming_study_tests_on_years_far_beyond_its_training():
    train, test = warming.read()
    assert train[0]["time"].dt.year.max() == 1999 and test[0]["time"].dt.year.min() == 2070
    assert test[1][0][0, 0, 0] == pytest.approx(test[0].values[0, :4, :4].mean())
    shifted = (train[0][:5] + 3, [train[1][0][:5] + 3])
    unshifted = (train[0][:5], [train[1][0][:5]])
    np.testing.assert_allclose(
        warming.delta(train, shifted)[0] - warming.delta(train, unshifted)[0], 3
    )
    mean, rms = warming.scores(test[0], *warming.ridge(train, test))[:2]
    assert abs(mean) < rms < 0.2 * (test[0].mean() - train[0].mean())


def test_inverse_distance_skips_gaps_and_ridge_regression_adds_a_products_detail():
    product = dated(200, size=5) - 270
    every = as_stations(product).assign_coords(elevation=("station", np.zeros(25)))
    line = every[:2, [0, 15]].copy(data=[[1.0, 6.0], [np.nan, 6.0]])
    np.testing.assert_allclose(valparaiso.inverse_distance(line, every[:2, [5]]), [[2], [6]])
    gauges, truth = every[:, ::2], every[:, 1::2]
    plain = valparaiso.efficiency(valparaiso.inverse_distance(gauges, truth), truth)
    assert (
        plain
        < 0.9
        < 0.99
        < valparaiso.efficiency(valparaiso.ridge(gauges, truth, [product]), truth)
    )
    assert valparaiso.efficiency(truth.values.mean(axis=0), truth) == pytest.approx(0)


def test_the_valparaiso_reader_matches_gauges_by_their_codes(tmp_path, monkeypatch):
    grid = dated(4).rename(time="band", lon="x", lat="y").assign_coords(band=np.arange(1, 5))
    (rasters := tmp_path / "inst").mkdir()
    for name in *valparaiso.PRODUCTS.values(), "ValparaisoDEM5km.tif":
        (grid[0] if "DEM" in name else grid).rio.write_crs(4326).rio.to_raster(rasters / name)
    contents = {
        "ValparaisoPPts": xr.DataArray(
            np.arange(8.0).reshape(4, 2), {"dim_1": ["b", "a"]}, ("dim_0", "dim_1")
        ),
        "ValparaisoPPgis": pd.DataFrame({"Code": ["a", "b"], "lon": [5.1, 7], "lat": [46, 45.2]}),
    }
    for name in contents:
        (tmp_path / f"{name}.RData").touch()
    monkeypatch.setattr(rdata, "read_rda", lambda path: contents)
    gauges, products = valparaiso.read([tmp_path])
    assert gauges.sel(station="a", time="1983-01-04") == 7
    np.testing.assert_allclose(gauges["elevation"], grid.values[0, [1, 0], [0, 2]])
    assert products[1].sel(time="1983-01-02", lon=6, lat=47) == grid.values[1, 2, 1]


def test_the_iberian_reader_gives_stations_and_runs_their_units(tmp_path, monkeypatch):
    dates = {"start": ["2080-12-01 12:00:00 GMT"]}
    places = {"x": [-3.0, 1.0], "y": [40.0, 41.0]}
    contents = {
        "VALUE_Iberia_pr": {"Data": [[0.0, 2.0]], "Metadata": {"name": ["A", "B"]}},
        "CMIP5_Iberia_tas.rcp85": {"Data": [[[1.0, 2.0], [3.0, 4.0]]]},
    }
    for name, content in contents.items():
        (tmp_path / f"{name}.rda").touch()
        content.update(Dates=dates, xyCoords=places)
    monkeypatch.setattr(rdata, "read_rda", lambda path: contents)
    station = iberia.read_grid(tmp_path, "VALUE", "pr").sel(station="B", time="2080-12-01")
    assert (station.item(), station.lon, station.lat, station.units) == (2, 1, 41, "mm")
    cell = iberia.read_grid(tmp_path, "CMIP5", "tas", ".rcp85").sel(lat=41, lon=-3)
    assert (cell.item(), cell.units) == (3, "K")


def test_seasons_pool_the_days_of_all_folds():
    days = pd.date_range("2003", "2003-12-31")
    winter = xr.DataArray(1.0 * days.month.isin([12, 1, 2]), {"time": days})
    folds = [
        {name: x.expand_dims(station=names) for name, x in found.items()}
        for names, found in (
            (["a"], {"Days": 1 - winter, "error": 2 * winter, "variance": 4 + 0 * winter}),
            (["b", "c", "d"], {"Days": winter**0, "error": 0 * winter, "variance": 4 + 0 * winter}),
        )
    ]
    np.testing.assert_allclose(trentino.by_season(folds), [[0.75, 1, 2], *3 * [[1, 0, 2]]])


@pytest.mark.parametrize("study", [scenario, station_rain, valparaiso])
def test_a_missing_file_names_its_source(study, tmp_path, capsys):
    with pytest.raises(SystemExit):
        study.main([str(tmp_path)])
    assert "https://github.com/" in capsys.readouterr().err
