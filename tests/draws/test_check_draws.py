"""Each index against a plain computation with pandas, and draws that do not line up."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fsbgl_pymc as fs
from fsbgl_pymc._draws import table as tables

DAYS = pd.date_range("2000-01-01", "2003-12-31")
WINTERS = DAYS[DAYS.month.isin([12, 1, 2])]
X = [0.0, 1.0, 3.0]


def weather(times=DAYS, rain=True, draws=4, units=None, seed=0):
    """Draws and a truth from one law."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(draws + 1, len(times) + 1, 4))
    z = z[:, 1:, :3] + z[:, :-1, :3] + z[:, 1:, 3:]
    coords = {"time": times, "x": ("station", X), "y": ("station", [0.0] * 3)}
    attrs = {"units": units or ("mm" if rain else "K")}
    values = z.clip(0) ** 2 if rain else 280 + z
    both = xr.DataArray(values, coords, ("draw", "time", "station"), attrs=attrs)
    return both[1:].copy(), both[0].copy()


def by_hand(fields, winters, rain):
    """Each index at each place or pair."""
    frame = fields.to_pandas().asfreq("D")
    year = frame.index.year + (winters & (frame.index.month == 12))
    anomalies = frame - frame.groupby(frame.index.month).transform("mean")
    found = {"mean": frame.mean(), "sd": frame.std(), "99% quantile": frame.quantile(0.99)}
    for suffix, x in ("", frame), (", anomalies", anomalies):
        matrix = x.corr().values
        found[f"lag-one correlation{suffix}"] = x.corrwith(x.shift())
        found[f"correlation between neighbours{suffix}"] = matrix[[0, 1, 2], [1, 0, 1]]
        found[f"correlation between places{suffix}"] = matrix[[0, 0, 1], [1, 2, 2]]
    groups = 3 if winters else 12
    found["sd of anomalies"] = np.sqrt((anomalies**2).sum() / (frame.count() - groups))
    found["sd of the regional mean"] = (frame - frame.mean()).mean(axis=1).std()

    years, kind = frame.groupby(year), "total" if rain else "mean"
    length = pd.Series({y: (90 if winters else 365) + (y % 4 == 0) for y in set(year)}).sort_index()
    complete = years.count().ge(0.9 * length, axis=0)

    def annual(statistic):
        return years.apply(lambda x: x.apply(statistic)).where(complete).mean()

    found["annual maximum, one day"] = annual(lambda x: x.max())
    found[f"annual maximum, five-day {kind}"] = annual(
        lambda x: x.rolling(5).sum().max() / (1 if rain else 5)
    )
    yearly = years.mean().where(complete).mul(length if rain else 1, axis=0)
    months = frame.resample("MS")
    size = months.size().index.days_in_month.values
    monthly = months.mean().where(months.count().ge(0.9 * size, axis=0))
    monthly = monthly.mul(size if rain else 1, axis=0)
    squares = (monthly - monthly.groupby(monthly.index.month).transform("mean")) ** 2
    found[f"sd of monthly {kind}s"] = np.sqrt(squares.sum() / (monthly.count() - groups))
    found |= {f"monthly {kind}": monthly.mean(), f"annual {kind}": yearly.mean()}
    found[f"sd of annual {kind}s"] = yearly.std()
    if not rain:
        low = {"1% quantile": frame.quantile(0.01)}
        return found | low | {"annual minimum, one day": annual(lambda x: x.min())}
    found["share of wet days"] = (frame >= 1).sum() / frame.count()
    found["mean of wet days"] = frame[frame >= 1].mean()
    for name, holds in {"wet": lambda x: x >= 1, "dry": lambda x: x < 1}.items():

        def spells(x, holds=holds):
            return [len(list(run)) for state, run in itertools.groupby(holds(x)) if state] or [0]

        found[f"mean {name} spell"] = frame.apply(lambda x: np.mean(spells(x)))
        found[f"longest {name} spell"] = frame.apply(lambda x: max(spells(x)))
        found[f"annual longest {name} spell"] = annual(lambda x: max(spells(x)))
    return found


@pytest.mark.parametrize("rain", [True, False])
@pytest.mark.parametrize("winters", [True, False])
def test_every_index_equals_a_plain_computation_with_the_truths_gaps(rain, winters):
    draws, truth = weather(WINTERS if winters else DAYS, rain)
    truth.values[np.random.default_rng(1).random(truth.shape) < 0.03] = np.nan
    truth[70:125, 0] = np.nan
    table = fs.check_draws(draws, truth, level=0.8)
    observed = by_hand(truth, winters, rain)
    drawn = [by_hand(x.where(truth.notnull()), winters, rain) for x in draws]
    assert set(table.index) == set(observed)
    for name, row in table.iterrows():
        own = np.atleast_1d(observed[name])
        each = np.array([np.atleast_1d(x[name]) for x in drawn])
        low, high = np.quantile(each, [0.1, 0.9], axis=0)
        spread = np.quantile(each.mean(axis=1), [0.5, 0.1, 0.9])
        expected = [own.mean(), *spread, np.mean((low <= own) & (own <= high)), len(own)]
        np.testing.assert_allclose(row, expected, rtol=1e-8, err_msg=name)


def test_layout_order_chunks_and_blank_summers_change_nothing(monkeypatch):
    draws, truth = weather(WINTERS)
    expected = fs.check_draws(draws, truth)
    shuffled = draws[:, ::-1, ::-1].transpose("station", "draw", "time").rename(time="date")
    pd.testing.assert_frame_equal(fs.check_draws(shuffled, truth[::-1]), expected)
    padded = (x.reindex(time=DAYS) for x in (draws, truth))
    pd.testing.assert_frame_equal(fs.check_draws(*padded), expected)
    monkeypatch.setattr(tables, "BATCH_BYTES", 3 * truth.nbytes)
    pd.testing.assert_frame_equal(fs.check_draws(draws.chunk(time=100), truth), expected)


@pytest.mark.parametrize(("calendar", "length"), [("360_day", 360), ("noleap", 365)])
def test_other_calendars_have_their_own_years(calendar, length):
    times = xr.date_range("2000", periods=2 * length + 40, calendar=calendar, use_cftime=True)
    draws, truth = weather(times)
    observed = fs.check_draws(draws, truth)["observed"]
    assert observed["annual total"] == pytest.approx(truth.values[: 2 * length].sum() / 6)


@pytest.mark.parametrize(("units", "mm"), [("kg m-2 s-1", 86_400), ("m", 1000), ("mm/day", 1)])
def test_a_wet_day_is_one_millimetre_in_any_units(units, mm):
    draws, truth = weather()
    expected = fs.check_draws(draws, truth)
    table = fs.check_draws(
        *((x / mm).rename("pr").assign_attrs(units=units) for x in (draws, truth))
    )
    np.testing.assert_allclose(table.loc["mean dry spell"], expected.loc["mean dry spell"])
    in_mm = table.loc["annual total", "observed"] * (mm if units == "m" else 1)
    assert in_mm == pytest.approx(expected.loc["annual total", "observed"])
    assert table.attrs["units"]["annual total"] == ("m" if units == "m" else "mm")


def test_only_rain_has_wet_days():
    for units in "m s-1", "%":
        assert "share of wet days" not in fs.check_draws(*weather(units=units)).index
    draws, truth = weather()
    assert "share of wet days" not in fs.check_draws(draws, truth, wet=False).index
    share = fs.check_draws(draws, truth, wet=5).loc["share of wet days", "observed"]
    assert share == pytest.approx((truth.values >= 5).mean())
    with pytest.warns(fs.FitWarning, match="any value above 0"):
        table = fs.check_draws(draws.drop_attrs(), truth.drop_attrs())
    assert table.loc["share of wet days", "observed"] == pytest.approx((truth.values > 0).mean())


def test_six_hourly_amounts_add_up_to_whole_days():
    draws, truth = weather(pd.date_range("2001", "2002-12-31 18:00", freq="6h"))
    truth[5, 0] = np.nan
    table = fs.check_draws(draws, truth)
    daily = fs.check_draws(
        *(x.coarsen(time=4, coord_func="min").reduce(np.sum) for x in (draws, truth))
    )
    names = [x for x in daily.index if "day" in x or "spell" in x]
    assert len(names) == 10
    pd.testing.assert_frame_equal(table.loc[names], daily.loc[names])
    highest = truth.groupby("time.year").max().mean()
    assert table.loc["annual maximum, one step", "observed"] == pytest.approx(highest)


@pytest.mark.parametrize("units", ["mm", "mm/day"])
def test_monthly_steps_have_totals_and_no_days(units):
    times = pd.date_range("2000", periods=60, freq="MS")
    draws, truth = weather(times, units=units)
    observed = fs.check_draws(draws, truth)["observed"]
    amounts = truth.values * (1 if units == "mm" else times.days_in_month.values[:, None])
    assert observed["annual total"] == pytest.approx(amounts.sum() / 15)
    assert observed["monthly total"] == pytest.approx(amounts.mean())
    lagged = truth.to_pandas().apply(pd.Series.autocorr).mean()
    assert observed["lag-one correlation"] == pytest.approx(lagged)
    assert not [x for x in observed.index if "day" in x or "spell" in x]
    with pytest.raises(ValueError, match="threshold of a wet day"):
        fs.check_draws(draws, truth, wet=1)


def test_a_few_months_are_no_year_and_undated_replicates_no_series():
    draws, truth = weather(DAYS[:100])
    names = fs.check_draws(draws, truth).index
    assert "monthly total" in names and not names.str.contains("annual|anomalies").any()
    draws, truth = (x.drop_vars("time").rename(time="case") for x in (draws, truth))
    names = fs.check_draws(draws, truth).index
    assert "share of wet days" in names and not names.str.contains("lag|spell|total").any()
    assert "mean dry spell" in fs.check_draws(draws, truth, time="case").index
    assert list(fs.check_draws(draws[:, 0], truth[0], wet=False).index[:1]) == ["mean"]


def test_members_are_further_draws_or_else_series_of_their_own():
    draws, truth = weather(rain=False, draws=6)
    members = xr.concat([draws[:3], draws[3:]], "member")
    pd.testing.assert_frame_equal(fs.check_draws(members, truth), fs.check_draws(draws, truth))
    both = xr.concat([truth, draws[0]], "member")
    before, after = both.values[:, :-1].reshape(-1, 3), both.values[:, 1:].reshape(-1, 3)
    lagged = np.mean([np.corrcoef(before[:, k], after[:, k])[0, 1] for k in range(3)])
    table = fs.check_draws(members, both)
    assert table.loc["lag-one correlation", "observed"] == pytest.approx(lagged)


def test_a_free_running_generator_is_compared_in_the_truths_season():
    truth = weather(WINTERS)[1]
    draws = weather(xr.date_range("2100", periods=1440, calendar="360_day", use_cftime=True))[0]
    with pytest.warns(fs.FitWarning) as caught:
        table = fs.check_draws(draws, truth)
    assert ["part of the year" in str(x.message) for x in caught] == [True, False]
    assert "free-running" in str(caught[1].message) and not table.attrs["paired"]
    winter = draws[:, draws.time.dt.month.isin([12, 1, 2])]
    assert table.loc["mean", "median"] == pytest.approx(winter.mean(["time", "station"]).median())
    assert table.loc["mean", "observed"] == pytest.approx(truth.mean())
    later, truth = weather(DAYS + pd.Timedelta(days=14610))[0], weather()[1]
    assert not fs.check_draws(later, truth, paired=False).attrs["paired"]
    with pytest.warns(fs.FitWarning, match="as long as a draw"):
        fs.check_draws(later[:, :731], truth, paired=False)
    with pytest.warns(fs.FitWarning, match="cannot be masked"):
        fs.check_draws(later, truth.where(truth.time.dt.day != truth.station + 1), paired=False)
    with pytest.raises(ValueError, match="No label along 'time'"):
        fs.check_draws(later, truth, paired=True)


def test_what_only_one_side_has_is_left_out_with_a_warning():
    draws, truth = weather()
    expected = fs.check_draws(draws[:, :1000, :2], truth[:1000, :2])
    blank = draws[:, :1000].where(draws.station < 2)
    for changed, observed, words in (
        (draws[:, :1000, :2], truth[:1000], "have no draws"),
        (draws[:, :1000], truth[:, :2], "without a partner"),
        (blank, truth[:1000], "are NaN in `draws`"),
        ((blank / 10).assign_attrs(units="cm"), truth[:1000, :2], "was converted"),
    ):
        with pytest.warns(fs.FitWarning, match=words):
            pd.testing.assert_frame_equal(fs.check_draws(changed, observed), expected)


def test_what_cannot_be_compared_is_refused():
    draws, truth = weather(rain=False)
    for first, second, words in (
        (truth, draws, "The order is"),
        (truth, truth, "needs a dimension 'draw'"),
        (draws[:1], truth, "two draws"),
        (draws.assign_attrs(units="degC"), truth, "no factor converts"),
        (draws.assign_coords(x=draws.x + 0.3), truth, "no place in common"),
        (draws, truth.resample(time="MS").mean(), "same step"),
        (draws.assign_coords(time=np.arange(len(DAYS))), truth, "dates to both"),
        (draws[:, 0].drop_vars("time"), truth, "Draw a field for each time"),
        (draws, truth[[0, 1, 1, 2]], "occurs twice"),
        (draws * np.nan, truth, "NaN wherever"),
        (draws * np.inf, truth, "infinite"),
    ):
        with pytest.raises(ValueError, match=words):
            fs.check_draws(first, second)


def test_a_large_grid_takes_a_sample_of_pairs():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(3, 200, 1, 1)) + rng.normal(size=(3, 200, 50, 60))
    coords = {"lat": np.arange(50) / 10, "lon": np.arange(60) / 10 - 3}
    both = xr.DataArray(values, coords, ("draw", "case", "lat", "lon"))
    draws = both[1:].assign_coords(lon=(both.lon % 360).astype("f4"))
    table = fs.check_draws(draws, both[0])
    exact = np.corrcoef(values[0].reshape(200, -1).T).mean()
    assert table.loc["correlation between places", "observed"] == pytest.approx(exact, abs=0.01)
    assert table["places"][["mean", "correlation between places"]].tolist() == [3000, 1000]
