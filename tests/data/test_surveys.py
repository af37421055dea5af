"""Long tables whose places differ in every replicate."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from fsbgl_pymc._data import as_fields, open_fields, open_places, read_fields
from fsbgl_pymc._types import FitWarning


def survey(rows=12, replicates=3):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "year": 2001 + np.arange(rows) % replicates,
            "lon": rng.uniform(-20, 0, rows).round(5),
            "lat": rng.uniform(40, 60, rows).round(5),
            "depth": rng.uniform(50, 300, rows).round(1),
            "catch": np.arange(rows) / 2,
        }
    )


def with_first_row_again(table, **changes):
    return pd.concat([table, table[:1].assign(**changes)], ignore_index=True)


def counts():
    return pd.DataFrame(
        {
            "station": list("abcabc"),
            "lon": [1.0, 2, 3] * 2,
            "lat": [50.0, 52, 51] * 2,
            "year": [2001] * 3 + [2002] * 3,
            "cases": [0, 1, 2, 3, 4, 5],
            "trials": [0, 11, 12, 13, 14, 15],
        }
    )


@pytest.fixture(params=["frame", "csv", "csv with decimal commas"])
def read(request, tmp_path):
    def read(table, **options):
        if request.param == "frame":
            return as_fields(table, **options)
        marks = {"sep": ";", "decimal": ","} if "commas" in request.param else {}
        table.to_csv(tmp_path / "table.csv", index=False, **marks)
        return open_fields(tmp_path / "table.csv", **options)

    return read


def assert_a_location_a_row(array, table):
    assert array.dims == ("year", "location")
    expected = np.where(array.year.values[:, None] == table.year.values, table.catch, np.nan)
    assert_array_equal(array, expected)
    for name in ("lon", "lat", "depth"):
        assert_array_equal(array[name], table[name])
    assert np.count_nonzero(~np.isnan(read_fields(array).values)) == len(table)


def test_a_survey_keeps_rows_that_cannot_be_joined(read):
    table = with_first_row_again(survey(), catch=9.0)
    assert_a_location_a_row(read(table, variable="catch"), table)


def test_columns_that_change_between_visits_make_one_dataset(read):
    table = with_first_row_again(survey(), year=2002, catch=9.0, depth=77.0)
    both = xr.Dataset({name: read(table, variable=name) for name in ("catch", "depth")})
    assert_array_equal(both["depth"][:, 0], [table.depth[0], 77, np.nan])


@pytest.mark.parametrize("changes", [{}, {"catch": 9.0}, {"year": 2002, "depth": 77.0}])
def test_the_places_of_a_survey_have_each_position_once(changes, tmp_path):
    with_first_row_again(survey(), **changes).to_csv(tmp_path / "places.csv", index=False)
    assert_array_equal(open_places(tmp_path / "places.csv").lon, survey().lon)


@pytest.mark.parametrize("counter", ["row", "site_id"])
def test_rows_that_differ_only_in_their_number_are_one_location(read, counter):
    table = with_first_row_again(with_first_row_again(survey()), year=2002)
    array = read(table.assign(**{counter: range(len(table))}), variable="catch")
    assert_array_equal(array.depth, survey().depth)


def test_the_column_that_changes_between_visits_holds_the_values(read):
    array = read(with_first_row_again(survey(), year=2002, catch=9.0))
    assert array.name == "catch"
    assert_array_equal(array.depth, survey().depth)


def test_without_a_named_variable_a_column_that_changes_splits_no_location(read):
    table = with_first_row_again(survey().assign(vessel="a"), year=2002, catch=9.0, vessel="b")
    assert read(table).shape == (3, 12)


def test_two_hauls_in_one_replicate_do_not_tell_the_column_of_values(read):
    with pytest.raises(ValueError, match="Several columns could hold the values"):
        read(with_first_row_again(survey(), depth=77.0))


def test_a_revisit_that_changes_only_the_value_is_the_same_location(read):
    array = read(with_first_row_again(survey(), year=2002, catch=9.0), variable="catch")
    assert_array_equal(array.depth, survey().depth)
    assert_array_equal(array[:, 0], [0, 9, np.nan])


def test_rows_of_a_survey_that_lack_a_position_are_left_out_aloud(read):
    table = survey()
    table.loc[[0, 3], ["lon", "lat"]] = np.nan
    with pytest.warns(FitWarning, match="2 locations have data but no coordinates"):
        read_fields(read(table, variable="catch"))


@pytest.mark.parametrize("dropped", [[], ["station"]], ids=["ids", "no ids"])
def test_fixed_stations_may_not_repeat_a_row(read, dropped):
    table = with_first_row_again(counts(), cases=7).drop(columns=dropped)
    with pytest.raises(ValueError, match="occur again with another value"):
        read(table, variable="cases")


@pytest.mark.parametrize(
    ("name", "option", "kept"),
    [("id", None, "id"), ("float", "float", "float"), ("location", None, "station")],
)
def test_each_row_of_a_moving_platform_is_a_location(read, name, option, kept):
    table = with_first_row_again(survey().assign(**{name: ["007", "012"] * 6}), year=2002)
    array = read(table, variable="catch", station=option)
    assert_a_location_a_row(array, table)
    assert array[kept].values.tolist() == table[name].tolist()


@pytest.mark.parametrize("rows", [[0, 3], range(6)], ids=["one station", "three"])
def test_one_mistyped_position_is_not_a_track(read, rows):
    table = counts()
    table.loc[3, "lon"] = 1.1
    with pytest.raises(ValueError, match="'a' has other coordinates"):
        read(table.iloc[list(rows)], variable="cases")


@pytest.mark.parametrize("name", ["trials", "population", "deaths"])
def test_columns_that_change_are_free_to_be_variables(read, name):
    table = counts().rename(columns={"trials": name})
    both = xr.Dataset({column: read(table, variable=column) for column in ("cases", name)})
    assert list(both.data_vars) == ["cases", name]


def test_reading_takes_little_more_memory_than_the_array():
    table = survey(5000, 365)
    tracemalloc.start()
    try:
        array = as_fields(table, variable="catch")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.5 * array.nbytes


def test_an_array_that_cannot_fit_is_refused_with_a_remedy(monkeypatch):
    monkeypatch.setenv("FSBGL_MEMORY_GB", "0.01")
    with pytest.raises(MemoryError, match=r"365 replicates at 5,000 locations.*Coarser replicates"):
        as_fields(survey(5000, 365), variable="catch")
    assert as_fields(survey(5000, 12), variable="catch").shape == (12, 5000)
