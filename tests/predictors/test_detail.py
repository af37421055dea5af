"""Gauges merged with a radar, whose detail between them is read at each target."""

import numpy as np
import pytest
import xarray as xr
from predictor_cases import QUICK, days, rms, said, weather

import fsbgl_pymc as fs

pytestmark = pytest.mark.slow

TRAIN, TEST = slice(150), slice(150, None)
TRUTH = weather(days(190), size=24, phi=0, length=1.2, step=0.1, name="truth")
NOISE = 0.15 * weather(TRUTH.time, size=24, seed=1, phi=0, length=0, step=0.1)
RADAR = (0.8 * TRUTH + 0.3 + NOISE).rename("radar")
_ROWS, _COLUMNS = np.unravel_index(np.random.default_rng(0).choice(576, 30, False), (24, 24))
GAUGES = {"lat": xr.DataArray(_ROWS, dims="gauge"), "lon": xr.DataArray(_COLUMNS, dims="gauge")}


def merged(truth, radar):
    fit = fs.fit(truth[TRAIN].isel(GAUGES), predictors=radar[TRAIN], **QUICK)
    return fit, fit.score(truth[TEST], truth[TEST].isel(GAUGES), predictors=radar[TEST])


@pytest.fixture(scope="module")
def fit():
    return merged(TRUTH, RADAR)[0]


def test_the_merged_map_beats_the_best_slope_on_the_radar(fit):
    scores = fit.score(TRUTH[TEST], TRUTH[TEST].isel(GAUGES), predictors=RADAR[TEST])
    assert scores["rmse"] < 0.15 / np.hypot(0.8, 0.15) and 0.92 < scores["coverage"] < 0.99


def test_the_training_days_are_mapped_with_their_own_radar_also_once_saved(fit, tmp_path):
    found = fit.predict(TRUTH)
    assert rms(found["mean"] - TRUTH[TRAIN]) < 0.19
    fit.save(tmp_path / "fit.nc")
    assert fs.load(tmp_path / "fit.nc").predict(TRUTH).identical(found)


def test_chunks_draws_and_gaps_in_the_radar_see_the_same_detail(fit):
    radar = RADAR[150:154]
    expected = fit.predict(TRUTH, predictors=radar)
    xr.testing.assert_allclose(fit.predict(TRUTH, predictors=radar.chunk(time=3)), expected)
    draws = fit.simulate(TRUTH, predictors=radar[:1], draws=200, random_seed=0)
    assert rms((draws.mean("draw") - expected["mean"]) / expected["sd"]) < 0.1
    with pytest.warns(fs.FitWarning, match="filled from the nearest cells"):
        found = fit.predict(TRUTH, predictors=radar.where(NOISE[150:154] < 0.25))
    assert 0 < rms((found - expected)["mean"]) < 0.15 and found["mean"].notnull().all()


def test_detail_that_is_only_noise_is_left_out():
    smooth = weather(TRUTH.time, size=24, phi=0, length=8, step=0.1)
    fit, scores = merged(smooth + 0.02 * NOISE.roll(time=1), 6 * NOISE.rename("radar"))
    assert "detail" not in said(fit) and scores["rmse"] < 0.1


def test_the_mean_follows_the_radars_own_unless_that_is_clutter():
    pattern = 2 * TRUTH[0].drop_vars("time")
    assert merged(TRUTH + pattern, RADAR + 0.8 * pattern)[1]["rmse"] < 0.3
    assert merged(TRUTH, RADAR + pattern)[1]["rmse"] < 0.3


def test_a_slope_that_changes_across_the_region_is_followed():
    fading = (RADAR * np.exp(-0.6 * TRUTH.lon)).rename("radar")
    fit, scores = merged(TRUTH, fading)
    assert fit._record.predictors.regression.detail.factors is not None
    assert scores["rmse"] < 0.3


def test_places_beyond_the_radar_are_named(fit):
    with pytest.warns(fs.FitWarning, match=r"1 places, such as \[2.9, 41.0\], lie beyond.*'radar'"):
        fit.predict({"lon": [1.0, 2.9], "lat": [41.0, 41.0]})


def test_a_hole_in_the_radar_is_named_and_has_a_wider_sd():
    hole = (abs(TRUTH.lat - 41.15) < 0.3) & (abs(TRUTH.lon - 1.15) < 0.3)
    radar = RADAR.where(~hole)
    fit = fs.fit(TRUTH[TRAIN].isel(GAUGES), predictors=radar[TRAIN], **QUICK)
    with pytest.warns(fs.FitWarning, match="or in a hole"):
        assert 0.9 < fit.score(TRUTH[TEST].where(hole), predictors=radar[TEST])["coverage"] < 0.995
