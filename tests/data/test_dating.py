"""When a field holds: for pairing, seasons, series and results."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import fsbgl_pymc as fs
from fsbgl_pymc._command import outputs
from fsbgl_pymc._data import read_fields
from fsbgl_pymc._data.dates import as_counted
from fsbgl_pymc._data.pairing import Series, pair
from fsbgl_pymc._data.times import Clock, labels
from fsbgl_pymc._mean.cycles import fit_harmonics, harmonics_of

QUICK = {"basis": None, "scale": None, "method": "map", "progressbar": False}
DAYS = pd.date_range("2022-03-01", periods=6)
MONTHS = pd.date_range("1990-01-01", periods=25, freq="MS")
HOUR = pd.Timedelta(hours=1)


def fit_seasonal(form, fields, time):
    return fit_harmonics(harmonics_of(form, fields.replicates, time), fields)


def numbered(times, **attrs):
    """Fields that each hold their own position."""
    values = np.arange(len(times))[:, None, None] + np.zeros((2, 2))
    coords = {"time": ("time", times, attrs), "lat": [50.0, 51], "lon": [3.0, 4]}
    return xr.DataArray(values, coords, ("time", "lat", "lon"), "v")


def forecast(array, hours):
    """The same fields, labelled by the start of a run that many hours before."""
    lead, valid = pd.Timedelta(hours=hours), array.indexes["time"]
    return array.assign_coords(
        time=("time", valid - lead, {"standard_name": "forecast_reference_time"}),
        step=((), lead.to_numpy(), {"standard_name": "forecast_period"}),
        valid_time=("time", valid),
    )


def bounded(array, edges, stamps):
    dataset = array.assign_coords(time=("time", stamps, {"bounds": "edges"})).to_dataset()
    dataset["time"].encoding["units"] = "minutes since 1980-01-01"
    return dataset.assign(edges=(("time", "two"), np.column_stack([edges[:-1], edges[1:]])))


def opened(dataset, folder):
    dataset.to_netcdf(path := folder / f"{len(list(folder.iterdir()))}.nc")
    return fs.open_fields(path)


def paired(*arrays):
    series = [Series(name, x, x.dims[:-2]) for name, x in zip("ab", arrays, strict=True)]
    found, notes = pair(series)
    return [one.array[..., 0, 0].values.tolist() for one in found], " ".join(notes)


def times_of(array):
    return labels("time", read_fields(array).replicates.coords)


def weather(times):
    return fs.example_fields(count=len(times), size=4).assign_coords(time=times).rename("v")


@pytest.mark.parametrize("dropped", [[], ["step"], ["valid_time"]])
@pytest.mark.parametrize("dim", ["time", "date", "valid_time"])
def test_a_forecast_pairs_at_its_valid_time(dropped, dim):
    ahead = forecast(numbered(DAYS), 48).drop_vars(dropped)
    assert paired(numbered(DAYS).rename(time=dim), ahead) == ([[0, 1, 2, 3, 4, 5]] * 2, "")


def test_one_forecast_and_the_leads_of_one_run_pair_at_their_valid_times():
    assert paired(forecast(numbered(DAYS), 24)[2], numbered(DAYS))[0] == [2, 2]
    run = numbered(DAYS[2:] - DAYS[0]).rename(time="step")
    run = run.assign_coords(time=DAYS[0], valid_time=("step", DAYS[2:]))
    assert paired(numbered(DAYS), run)[0] == [[2, 3, 4, 5], [0, 1, 2, 3]]


def test_runs_by_start_and_lead_make_one_series():
    hours = pd.date_range("2022-03-01 01:00", periods=6, freq="h")
    coords = {"time": hours[::3] - HOUR, "step": pd.to_timedelta([1, 2, 3], "h")}
    runs = xr.DataArray(np.arange(6.0).reshape(2, 3), coords).expand_dims(lat=2, lon=2, axis=[2, 3])
    runs = runs.assign_coords(valid_time=runs.time + runs.step)
    assert paired(numbered(hours[1:]), runs)[0] == [[0, 1, 2, 3, 4], [1, 2, 3, 4, 5]]
    assert paired(runs, numbered(hours[1:]))[0] == [[1, 2, 3, 4, 5], [0, 1, 2, 3, 4]]


@pytest.mark.parametrize("frequency", ["3h", "D", "MS", "YS"])
@pytest.mark.parametrize("share", [0, 0.5])
@pytest.mark.parametrize("both", [False, True])
def test_a_mean_stamped_at_its_end_pairs_by_its_bounds(frequency, share, both, tmp_path):
    edges = pd.date_range("2001-01-01", periods=5, freq=frequency)
    other = numbered(stamps := edges[:-1] + share * (edges[1:] - edges[:-1]))
    late = opened(bounded(other, edges, edges[1:]), tmp_path)
    other = opened(bounded(other, edges, stamps), tmp_path) if both else other
    rows, said = paired(other, late)
    assert rows == [[0, 1, 2, 3]] * 2 and ("end of their bounds" in said) != both
    assert_array_equal(late.time, edges[1:])
    assert_array_equal(times_of(late), edges[:-1])


def test_bounds_in_another_calendar_and_over_several_files(tmp_path):
    edges = xr.date_range("2001-01-01", periods=5, freq="MS", calendar="noleap")
    dataset = bounded(numbered(edges[1:]), edges, edges[1:])
    for k in range(4):
        dataset.isel(time=[k]).to_netcdf(tmp_path / f"{k}.nc")
    late = fs.open_fields(tmp_path / "*.nc")
    assert list(times_of(late).month) == [1, 2, 3, 4]
    starts = pd.date_range("2001-02-01", periods=2, freq="MS")
    assert paired(numbered(starts), late)[0] == [[0, 1], [1, 2]]


def test_a_day_that_begins_the_evening_before_pairs_with_its_own_date(tmp_path):
    edges = DAYS - 2 * HOUR
    local = opened(bounded(numbered(DAYS[:-1]), edges, edges[:-1]), tmp_path)
    assert paired(numbered(DAYS[:-1]), local)[0] == [[0, 1, 2, 3, 4]] * 2


def test_stamps_that_the_user_moves_are_obeyed(tmp_path):
    daily = opened(bounded(numbered(DAYS[:-1]), DAYS, DAYS[:-1]), tmp_path)
    for array in (daily, forecast(numbered(DAYS[:-1]), 0)):
        lagged = array.assign_coords(time=array.time + 24 * HOUR)
        assert paired(numbered(DAYS[:-1]), lagged)[0] == [[1, 2, 3, 4], [0, 1, 2, 3]]
    ahead = forecast(numbered(DAYS), 24)
    assert_array_equal(times_of(ahead.assign_coords(time=ahead.time + 24 * HOUR)), DAYS)


def test_bounds_that_were_left_behind_are_reported(tmp_path):
    dataset = bounded(numbered(MONTHS[:-1]), MONTHS, MONTHS[1:])
    assert "name bounds that they do not carry" in paired(numbered(MONTHS), dataset["v"])[1]
    assert paired(opened(dataset, tmp_path), dataset["v"]) == ([list(range(24))] * 2, "")


def test_seasons_follow_the_time_at_which_fields_hold(tmp_path):
    plain = weather(MONTHS[:-1])
    counted = plain.assign_coords(time=("time", range(12, 36), {"units": "months since 1989-1-1"}))
    late = opened(bounded(plain, MONTHS, MONTHS[1:]), tmp_path)
    expected = fit_seasonal(fs.Seasonal(1), read_fields(plain), None)[1].maps
    for array in (counted, late, late.rename(time="date"), forecast(plain, 2400)):
        assert_allclose(fit_seasonal(fs.Seasonal(1), read_fields(array), None)[1].maps, expected)
    by_count = [
        fit_seasonal(fs.Seasonal(1, period=12), read_fields(x), None)[1].maps
        for x in (counted, plain.assign_coords(time=range(12, 36)))
    ]
    assert_allclose(*by_count)


@pytest.mark.parametrize(
    ("units", "counts", "dates"),
    [
        ("months since 1960-01-01", [0.5, 13.5], ["1960-01-16 12:00", "1961-02-15 00:00"]),
        ("month since 2000-1-31 00:00", [1, -1], ["2000-02-29", "1999-12-31"]),
        ("years since 1850-07-01", [0, 170], ["1850-07-01", "2020-07-01"]),
        ("hours since 2020-01-01", [6, 48], ["2020-01-01 06:00", "2020-01-03 00:00"]),
    ],
)
def test_counts_since_an_origin_are_dates(units, counts, dates):
    array = numbered(counts, units=units)
    assert_array_equal(times_of(array), pd.to_datetime(dates))
    assert_allclose(as_counted(times_of(array)), counts, atol=0.02)
    assert paired(numbered(pd.to_datetime(dates[::-1])), array)[0] == [[0, 1], [1, 0]]


def test_a_clock_that_counts_months_still_reads_them():
    replicates = read_fields(numbered([3, 4, 6], units="months since 2000-01-01")).replicates
    assert_allclose(Clock("time", "numbers", 1.0).steps(replicates, "it").lags, [np.inf, 1, 2])


def table(stamps):
    rows = [(f"S{j}", j, j % 2, t, 1.0 + i) for i, t in enumerate(stamps) for j in range(3)]
    return pd.DataFrame(rows, columns=["station", "lon", "lat", "time", "v"])


@pytest.mark.parametrize("zone", ["Europe/Athens", "America/Denver", "Asia/Kolkata"])
def test_daily_values_keep_their_local_date(zone):
    days = pd.date_range("2022-03-10", periods=25)  # The clocks change in this time.
    local = days.tz_localize(zone)
    for stamps, options in [
        (local, {}),
        (local.map(pd.Timestamp.isoformat), {}),
        (local.strftime("%d/%m/%Y %H:%M %z"), {"date_format": "%d/%m/%Y %H:%M %z"}),
    ]:
        assert_array_equal(fs.as_fields(table(stamps), **options).time, days)
    zoned = numbered(days).assign_coords(time=local)
    assert_array_equal(times_of(zoned), days)
    assert_array_equal(times_of(zoned.stack(place=["lat", "lon"])), days)
    assert paired(numbered(days), zoned) == ([list(range(25))] * 2, "")


def test_a_zone_moves_hours_to_utc_and_a_morning_reading_keeps_its_date(tmp_path):
    hours = pd.date_range("2022-03-01", periods=30, freq="h", tz="Australia/Brisbane")
    assert_array_equal(fs.as_fields(table(hours.astype(str))).time, hours.tz_convert(None))
    assert_array_equal(fs.as_fields(table(DAYS.strftime("%F 09:00+10:00"))).time, DAYS)
    stored = numbered(range(6), units="days since 2022-03-01 00:00:00 +09:00")
    assert_array_equal(times_of(opened(stored, tmp_path)), DAYS)
    with pytest.warns(fs.FitWarning, match="without a zone"):
        fs.as_fields(table(["2022-03-01T00:00+02:00"]))


def test_a_refusal_over_a_clock_change_says_how_to_give_the_zone():
    hours = pd.date_range("2023-11-05", periods=4, freq="h", tz="America/New_York")
    long = table(hours.strftime("%F %H:%M"))
    apart = long.assign(date=long.time.str[:10], time=long.time.str[11:])
    for rows in (long, apart):
        with pytest.raises(ValueError, match=r"gone back at 2023-11-05 01:00.*offset"):
            fs.as_fields(rows)
    with pytest.raises(ValueError, match="summer time"):
        paired(numbered(hours[:2].tz_localize(None)), numbered(hours.tz_localize(None)))
    with pytest.raises(ValueError, match=r"again with another value.*station=\.$"):
        fs.as_fields(table(["2023-06-05 01:00"] * 2))
    assert fs.as_fields(table(hours.astype(str))).sizes["time"] == 4


def test_stamps_a_little_apart_are_one_field():
    hours = pd.date_range("2022-03-01", periods=8, freq="h")
    rows = table(hours)
    rows["time"] += pd.to_timedelta(np.tile([-420, 15, -420], 8), "s")
    with pytest.warns(fs.FitWarning, match="read as one field"):
        fields = fs.as_fields(rows)
    assert_array_equal(fields.time, hours)
    assert_array_equal(fields, fs.as_fields(table(hours)))
    split = rows.set_index(["time", "station"]).v.to_xarray()
    with pytest.warns(fs.FitWarning, match="each field lacks some"):
        read_fields(split.assign_coords(lon=fields.lon, lat=fields.lat))
    assert paired(numbered(hours - HOUR / 60), numbered(hours))[0] == [list(range(8))] * 2


def test_a_series_by_the_minute_with_gaps_is_left_alone():
    minutes = pd.date_range("2022-03-01", periods=12, freq="min")
    with warnings.catch_warnings(action="error"):
        assert_array_equal(fs.as_fields(table(minutes).drop([0, 4, 5, 9])).time, minutes)


def test_a_missing_date_is_said_to_lie_along_its_own_dimension():
    holed = numbered(DAYS.where(DAYS[2] != DAYS)).rename(time="day")
    with pytest.raises(ValueError, match="A date along 'day' is missing"):
        fit_seasonal(fs.Seasonal(), read_fields(holed), None)


@pytest.mark.slow
def test_levels_match_across_units():
    fields = weather(pd.date_range("2022-01-01", periods=20))
    upper = xr.concat([fields, fields[::-1].assign_coords(time=fields.time)], "level").rename("t")
    upper = upper.assign_coords(level=("level", [1000, 10], {"units": "hPa"}))
    fit = fs.fit(fields, predictors=upper, **QUICK)
    pascals = upper.assign_coords(level=("level", [1e5, 1e3], {"units": "Pa"}))[::-1]
    expected = fit.predict(fields, predictors=upper)["mean"]
    assert_allclose(fit.predict(fields, predictors=pascals)["mean"], expected)
    with pytest.raises(ValueError, match=r"level=10,.*It has \[100000.0\] Pa"):
        fit.predict(fields, predictors=pascals[1:])


@pytest.mark.slow
def test_results_from_forecasts_lie_at_their_valid_times():
    fields = weather(pd.date_range("2022-01-01", periods=20))
    ahead = forecast(fields.rename("model") + 0.1 * np.sin(40 * fields), 24)
    fit = fs.fit(fields, predictors=ahead, **QUICK)
    assert_array_equal(fit.predict(fields, predictors=ahead).time, fields.time)
    assert fit.predict(fields, predictors=ahead[4]).time == fields.time[4]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The times of `given` lie at the end")
def test_a_series_is_asked_for_and_scored_by_when_its_fields_hold(tmp_path):
    plain = weather(MONTHS[:-1])
    late = opened(bounded(plain, MONTHS, MONTHS[1:]), tmp_path)
    counted = plain.assign_coords(time=("time", range(24), {"units": "months since 1990-01-01"}))
    fit, some = fs.fit(counted, time="time", **QUICK), np.s_[:20, ::2, ::2]
    for at in (plain[5:7], plain[18:22]):
        expected = fit.predict(at, plain[some])["mean"], fit.score(at, plain[some])
        for given in (late, counted, forecast(plain, 48)):
            assert_allclose(fit.predict(at, given[some])["mean"], expected[0])
            assert fit.score(at, given[some]) == pytest.approx(expected[1])
    point = {"lon": [6.0], "lat": [46.0]}
    by_count, by_date = (fit.predict(point | {"time": [t]}) for t in (24, "1992-01-01"))
    assert_allclose(by_count["mean"], by_date["mean"])


@pytest.mark.slow
def test_a_whole_dataset_brings_its_bounds_and_a_variable_of_it_is_reported():
    plain = weather(MONTHS[:-1])
    dataset = bounded(plain, MONTHS, MONTHS[1:])
    with pytest.warns(fs.FitWarning, match="end of their bounds"):
        fit = fs.fit(plain + 0.1 * np.sin(40 * plain), predictors=dataset, **QUICK)
    assert fit.fields.sizes["time"] == 24
    fit = fs.fit(dataset, time="time", **QUICK)
    assert_array_equal(fit.predict(dataset, dataset).period_start, MONTHS[:-1])
    with pytest.warns(fs.FitWarning, match="Pass their whole Dataset"):
        fit.predict(dataset["v"], dataset)


@pytest.mark.slow
def test_results_keep_the_bounds(tmp_path):
    rasterio = pytest.importorskip("rasterio")
    late = opened(bounded(weather(MONTHS[:-1]), MONTHS, MONTHS[1:]), tmp_path)
    fs.fit(late, **QUICK).save(tmp_path / "fit.nc")
    result = fs.load(tmp_path / "fit.nc").predict(late).isel(time=[0, 1])
    assert list(result) == ["mean", "sd", "latent_sd"]
    result.to_netcdf(tmp_path / "own.nc")
    for name in ("out.nc", "out.zarr", "out.tif", "out.csv"):
        outputs.write(result, tmp_path / name)
    for name in ("own.nc", "out.nc", "out.zarr"):
        with xr.open_dataset(tmp_path / name) as file:
            assert_array_equal(file.time, MONTHS[1:3])
            assert_array_equal(file[file.time.attrs["bounds"]][:, 0], MONTHS[:2])
        assert_array_equal(times_of(fs.open_fields(tmp_path / name, "mean")), MONTHS[:2])
    with rasterio.open(tmp_path / "out.tif") as file:
        assert file.descriptions[:2] == ("mean 1990-01-01", "mean 1990-02-01")
    rows = pd.read_csv(tmp_path / "out.csv")
    assert len(rows) == 32 and rows.period_start[0] == "1990-01-01"
