import numpy as np
import pandas as pd
import pytest
import xarray as xr

from fsbgl_pymc._data.pairing import Series, pair

DAYS = pd.date_range("2004-02-25", periods=8)


def series(labels, what="a", dim="time"):
    """Each value is its own position."""
    if isinstance(labels, int):
        return Series(what, xr.DataArray(np.arange(labels), dims=dim), (dim,))
    return Series(what, xr.DataArray(np.arange(len(labels)), {dim: labels}), (dim,))


def positions(*all_of_them):
    paired, notes = pair(all_of_them)
    return [one.array.values.tolist() for one in paired], " ".join(notes)


def test_labels_pair_in_any_order_and_what_is_dropped_is_named():
    rows, said = positions(series(DAYS[:4]), series(DAYS[:0:-1], "b"))
    assert rows == [[1, 2, 3], [6, 5, 4]]
    assert "1 of 4 from a (2004-02-25)" in said and "4 of 7 from b" in said
    assert positions(series(DAYS), series(DAYS[::-1]))[1] == ""


def test_days_pair_across_hours_and_dimension_names():
    noon = series(DAYS[2:] + pd.Timedelta(hours=12), "b", "valid_time")
    rows, said = positions(series(DAYS), noon)
    assert rows == [[2, 3, 4, 5, 6, 7], [0, 1, 2, 3, 4, 5]] and "within a day" in said


def test_months_pair_wherever_they_are_stamped():
    starts = pd.date_range("2001-01-01", periods=4, freq="MS")
    middles = xr.date_range("2001-02-16", periods=3, freq="30D", calendar="360_day")
    rows, said = positions(series(starts), series(middles, "b"))
    assert rows == [[1, 2, 3], [0, 1, 2]] and "within a month" in said and "360_day" in said


def test_a_calendar_without_leap_days_drops_that_day():
    noleap = xr.date_range("2004-02-25", periods=7, calendar="noleap")
    rows, said = positions(series(DAYS), series(noleap, "b"))
    assert rows == [[0, 1, 2, 3, 5, 6, 7], list(range(7))] and "2004-02-29" in said


def test_hours_and_lone_days_are_not_paired_loosely():
    hours = pd.date_range("2004-02-25 00:30", periods=48, freq="h")
    for first, second in ((DAYS, hours), (DAYS[:1], DAYS[1:2]), (DAYS, range(8))):
        with pytest.raises(ValueError, match="No label along 'time' is common"):
            positions(series(first), series(second, "b"))


def test_position_pairs_only_what_has_no_labels_and_one_length():
    assert positions(series(3), series(3, "b", "replicate")) == ([[0, 1, 2]] * 2, "")
    assert "paired by position" in positions(series(DAYS), series(8, "b"))[1]
    with pytest.raises(ValueError, match=r"no labels along 'time' in b.*8 in a, 7 in b"):
        positions(series(DAYS), series(7, "b"))
    with pytest.raises(ValueError, match="time=2004-02-25 occurs twice in b"):
        positions(series(DAYS), series(DAYS[[0, 0, 1]], "b"))


def test_a_scalar_label_picks_its_partner():
    one = Series("a", series(DAYS).array[3], ())
    assert positions(one, series(DAYS[::-1], "b"))[0] == [3, 4]


def test_an_array_is_repeated_along_a_dimension_that_it_lacks():
    members = xr.DataArray([[0, 1, 2], [3, 4, 5]], {"member": ["x", "y"], "time": DAYS[:3]})
    (first, second), _ = pair([series(DAYS[1:3]), Series("b", members.T, ("time", "member"))])
    assert first.dims == second.dims == ("member", "time")
    assert first.array.values.tolist() == [[0, 1], [0, 1]]
    assert second.array.values.tolist() == [[1, 2], [4, 5]]
    assert first.array["member"].values.tolist() == ["x", "y"]
