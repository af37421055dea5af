"""A climate model with its own grid, units and calendar, taken to the training's climate."""

import shlex
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from predictor_cases import QUICK, days, rms, season, weather

import fsbgl_pymc as fs
from fsbgl_pymc._command import main

pytestmark = pytest.mark.slow

DAYS, WARMING = 12 * 360, 3.0


def climate(anomalies, level, cycle, sd):
    return (level + cycle * season(anomalies) + sd * anomalies).rename("tas")


def rain(anomalies, threshold, size):
    return (size * (anomalies - threshold).clip(0) ** 2).rename("pr")


def model(start, seed):
    """On a finer grid of 360-day years, with stronger seasons, more variance and more drizzle."""
    times = xr.date_range(start, periods=DAYS, calendar="360_day", use_cftime=True)
    tas, wet = (weather(times, 6, seed + k, length=1.6, step=0.6) for k in (0, 1))
    tas = climate(tas, 280, -9, 3).assign_attrs(units="K")
    return xr.Dataset({"tas": tas, "pr": rain(wet, -0.5, 3e-5).assign_attrs(units="kg m-2 s-1")})


_TAS, _WET = weather(days(4383)), weather(days(4383), seed=1)  # twelve years
TRAINING = xr.Dataset(
    {
        "tas": climate(_TAS, 10, -6, 2 + 0.6 * season(_TAS)).assign_attrs(units="degC"),
        "pr": rain(_WET, 0.3 - 0.3 * season(_WET), 8).assign_attrs(units="mm"),
    }
).transpose("time", ...)
FIELDS = (TRAINING.tas + 0.5 * weather(_TAS.time, seed=2)).rename("t")[:, :2, :2]
PAST, FUTURE = (x.transpose("time", ...) for x in (model("2001", 10), model("2081", 20)))
_TREND = xr.DataArray(np.linspace(-1, 1, DAYS), dims="time")
FUTURE["tas"].values += (WARMING + _TREND).values[:, None, None]
FUTURE["pr"].values *= 1.3


@pytest.fixture(scope="module")
def fit():
    return fs.fit(FIELDS, predictors=TRAINING, **QUICK)


def by_season(x, statistic):
    return getattr(x.groupby("time.season"), statistic)().mean(["lat", "lon"])


def test_the_reference_takes_the_trainings_grid_units_and_seasonal_climate(fit):
    found = fit.adjust(PAST, reference=PAST)
    assert found.indexes["time"].equals(PAST.indexes["time"]) and found.tas.units == "degC"
    xr.testing.assert_equal(found.lat, TRAINING.lat)
    assert rms(found.tas.mean("time") - TRAINING.tas.mean("time")) < 0.02
    for name, statistic in [("tas", "mean"), ("tas", "std"), ("pr", "mean"), ("pr", "std")]:
        ours, theirs = (by_season(x[name], statistic) for x in (TRAINING, found))
        np.testing.assert_allclose(theirs, ours, rtol=0.06)
    wet = [by_season(x.pr > 0.5, "mean") for x in (TRAINING, found)]
    np.testing.assert_allclose(*wet, atol=0.02)
    assert found.pr.min() == 0


def test_the_change_and_its_trend_are_kept_whatever_the_sd_is_scaled_by(fit):
    before, after = (fit.adjust(run, reference=PAST) for run in (PAST, FUTURE))
    change = float(FUTURE.tas.mean() - PAST.tas.mean())
    assert after.tas.mean() - before.tas.mean() == pytest.approx(change, abs=0.05)
    ratio = float(FUTURE.pr.mean() / PAST.pr.mean())
    assert after.pr.mean() / before.pr.mean() == pytest.approx(ratio, rel=0.05)

    def trend(x):
        return float(x[-DAYS // 3 :].mean() - x[: DAYS // 3].mean())

    assert trend(after.tas) == pytest.approx(trend(FUTURE.tas), abs=0.1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        predicted = fit.predict(FIELDS, predictors=after)["mean"]
    assert not [x for x in caught if "long-term mean" in str(x.message)]
    assert predicted.mean() - FIELDS.mean() == pytest.approx(change, abs=0.15)


def test_a_biased_run_is_named_and_another_sample_of_the_climate_is_not(fit):
    with pytest.warns(fs.FitWarning, match="long-term mean of the predictor 'tas'.*fit.adjust"):
        fit.predict(FIELDS, predictors=TRAINING.assign(tas=TRAINING.tas - 1.5))
    with warnings.catch_warnings():
        warnings.simplefilter("error", fs.FitWarning)
        for part in (slice(180, 240), slice(1000, 2000)):
            fit.predict(FIELDS, predictors=TRAINING.isel(time=part))


def test_members_are_adjusted_by_their_own_reference_or_by_all_together(fit):
    def members(run, shifts, dim="member"):
        each = [run.assign(tas=(run.tas + x).assign_attrs(units="K")) for x in shifts]
        return xr.concat(each, pd.Index(["a", "b"], name=dim))

    expected, runs = fit.adjust(FUTURE, reference=PAST), members(FUTURE, [0, 4])
    own = fit.adjust(runs, reference=members(PAST, [0, 4]).isel(member=[1, 0]))
    assert rms(own.tas - expected.tas) < 1e-9 and rms(own.pr - expected.pr) < 1e-9
    shared = fit.adjust(runs, reference=PAST).tas
    np.testing.assert_allclose(shared.diff("member"), 4)
    pooled = fit.adjust(FUTURE, reference=members(PAST, [0, 1], "run")).tas
    assert (pooled - expected.tas).mean() == pytest.approx(-0.5, abs=0.01)
    with pytest.raises(ValueError, match="lacks some of the run's members"):
        fit.adjust(runs, reference=members(PAST, [0, 4]).isel(member=[0]))


@pytest.mark.parametrize("stated", [True, False])
def test_chunked_runs_are_adjusted_lazily_to_the_same_values(fit, stated, monkeypatch):
    dask = pytest.importorskip("dask")
    monkeypatch.setattr("fsbgl_pymc._prediction.adjustment._BLOCK_VALUES", 5 * DAYS)
    future, past = (x if stated else x.drop_attrs() for x in (FUTURE, PAST))

    def refuse(*_, **__):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        lazy = fit.adjust(future.chunk(time=1500, lat=3), reference=past.chunk(time=2000))
        predicted = fit.predict(FIELDS, predictors=lazy)
    assert predicted.chunksizes["time"] == (1500, 1500, 1320)
    xr.testing.assert_allclose(lazy, fit.adjust(future, reference=past))


def test_units_convert_the_change_and_unstated_ones_are_told_by_the_spread(fit):
    expected = fit.adjust(FUTURE, reference=PAST).tas

    def spelt(run, factor, **attrs):
        return run.assign(tas=(factor * run.tas).drop_attrs().assign_attrs(attrs))

    found = fit.adjust(spelt(FUTURE, 1.8, units="degF"), reference=spelt(PAST, 1.8, units="degF"))
    xr.testing.assert_allclose(found.tas, expected)
    with pytest.warns(fs.FitWarning, match="multiplied by 0.01"):
        xr.testing.assert_allclose(
            fit.adjust(spelt(FUTURE, 100), reference=spelt(PAST, 100)).tas, expected
        )
    with pytest.raises(ValueError, match="reference is in Pa"):
        fit.adjust(spelt(FUTURE, 1, units="Pa"), reference=spelt(PAST, 1, units="Pa"))


def test_levels_several_grids_and_replicates_without_dates():
    surface = _TAS[:200].drop_vars("time")
    upper = xr.concat([surface, -surface[::-1]], pd.Index([850.0, 500.0], name="level"))[
        ..., :3, :3
    ]
    fit = fs.fit(
        surface[:, :2, :2] + _WET[:200, :2, :2].values,
        predictors=[surface, upper.rename("ta")],
        **QUICK,
    )
    past = xr.Dataset(
        {
            "tas": surface + 5,
            "ta": (2 * upper).reindex(lat=surface.lat, lon=surface.lon, method="nearest"),
        }
    )
    found = fit.adjust(past, reference=past)
    assert found.ta.dims == ("level", "time", "lat_2", "lon_2")
    np.testing.assert_allclose(found.ta.std("time"), upper.std("time"), rtol=0.05)
    xr.testing.assert_allclose(found.tas, surface)
    listed = fit.adjust([past.tas, past.ta], reference=past)
    xr.testing.assert_allclose(*(fit.predict(FIELDS, predictors=x) for x in (found, listed)))


def test_a_single_field_a_distant_reference_and_other_seasons(fit):
    assert fit.adjust(FUTURE.isel(time=5), reference=PAST).tas.dims == ("lat", "lon")
    with pytest.warns(fs.FitWarning, match="lies 80 years after the training"):
        fit.adjust(PAST, reference=FUTURE)
    with pytest.warns(fs.FitWarning, match="seasons that the training or the reference lacks"):
        fit.adjust(FUTURE, reference=PAST.isel(time=PAST.time.dt.month < 4))


@pytest.mark.parametrize(
    ("run", "reference", "message"),
    [
        (FUTURE, PAST.tas, "as `reference`"),
        (FUTURE, PAST.isel(time=slice(10)), "only 10 fields"),
        (FUTURE.assign_coords(lon=FUTURE.lon + 4), PAST, "does not reach"),
        (FUTURE.drop_vars("time"), PAST, "has no dates"),
        (FUTURE, PAST.resample(time="MS").mean(), "reference has a step of 30"),
    ],
)
def test_bad_runs_are_named(fit, run, reference, message):
    with pytest.raises(ValueError, match=message):
        fit.adjust(run, reference=reference)


def test_what_a_reference_cannot_tell_is_named(fit):
    summer, north = PAST.time.dt.season == "JJA", PAST.lat > 42
    with pytest.warns(fs.FitWarning, match="keeps too few wet days at 16 cells"):
        found = fit.adjust(FUTURE, reference=PAST.assign(pr=PAST.pr.where(~summer, 0)))
    ours, theirs = (by_season(x.pr, "mean").sel(season="JJA").item() for x in (TRAINING, found))
    assert theirs == pytest.approx(ours, rel=0.01)
    with pytest.warns(fs.FitWarning, match="is NaN at 4 cells"):
        found = fit.adjust(FUTURE, reference=PAST.assign(tas=PAST.tas.where(summer | ~north)))
    assert found.tas.isnull().all("time").sum() == 4 and abs(found.tas).max() < 50
    frozen = PAST.assign(tas=PAST.tas.where(~north, 271.35))
    assert abs(fit.adjust(frozen, reference=frozen).tas).max() < 50
    with pytest.warns(fs.FitWarning, match="step of 30"):
        fit.adjust(FUTURE.resample(time="MS").mean(), reference=PAST)
    for name, other in ("tas", PAST.tas - 273.15), ("pr", 86400 * PAST.pr):
        with pytest.warns(fs.FitWarning, match=f"{name}' differs from its reference far more"):
            fit.adjust(FUTURE, reference=PAST.assign({name: other.drop_attrs()}))


def test_a_skewed_temperature_is_no_amount():
    kelvin = (280 + np.exp(_TAS[:400])).rename("tas")
    fit = fs.fit(FIELDS[:400] + kelvin, predictors=kelvin, **QUICK)
    found = fit.adjust(kelvin - 270, reference=kelvin - 273)
    assert found.mean() - kelvin.mean() == pytest.approx(3)


def test_a_fit_without_predictors_has_nothing_to_adjust_to():
    with pytest.raises(ValueError, match="fitted without predictors"):
        fs.fit(FIELDS[:20], **QUICK).adjust(FUTURE, reference=PAST)


@pytest.mark.filterwarnings("ignore::fsbgl_pymc.FitWarning")
def test_the_command_adjusts_the_whole_run_and_then_selects(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fit.save("fit.nc")
    FUTURE.to_netcdf("future.nc")
    PAST.to_netcdf("past.nc")
    line = "predict fit.nc --predictors future.nc --reference past.nc --select time=:9 -q -o"
    assert main([*shlex.split(line), "out.nc"]) == 0
    scenario = fit.adjust(FUTURE, reference=PAST).isel(time=slice(9))
    xr.testing.assert_allclose(xr.load_dataset("out.nc"), fit.predict(FIELDS, predictors=scenario))
    assert main([*shlex.split(line), "past.nc", "--overwrite"]) == 1
    assert main(shlex.split("predict fit.nc --reference past.nc -o more.nc")) == 1
    assert "--reference adjusts the run in --predictors" in capsys.readouterr().err
