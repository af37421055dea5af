import io
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fsbgl_pymc._data import as_fields, open_fields, open_places, read_fields, read_places
from fsbgl_pymc._types import FitWarning

LONG = """station,name,lon,lat,elevation,date,temp
007,Zürich,8.55,47.378,556,2024-01-02,1.5
012,Genève,6.128,46.25,411,2024-01-02,-2.25
103,Natal,-35.2,-5.8,30,2024-01-02,24
007,Zürich,8.55,47.378,556,2024-01-15,
012,Genève,6.128,46.25,411,2024-01-15,3.125
103,Natal,-35.2,-5.8,30,2024-01-15,25
"""
WIDE = """id,lon,lat,elevation,2024-01-02,2024-01-15
007,8.55,47.378,556,1.5,
012,6.128,46.25,411,-2.25,3.125
103,-35.2,-5.8,30,24,25
"""
SITES = "id,lon,lat\n103,-35.2,-5.8\n999,0,0\n007,8.55,47.378\n012,6.128,46.25\n"
BY_STATION = "date,007,012,103\n2024-01-02,1.5,-2.25,24\n2024-01-15,,3.125,25\n"


@pytest.fixture
def write(tmp_path):
    def write(text, name="table.csv"):
        (tmp_path / name).write_bytes(text.encode() if isinstance(text, str) else text)
        return tmp_path / name

    return write


def assert_clean(array):
    assert_array_equal(array, [[1.5, -2.25, 24], [np.nan, 3.125, 25]])
    assert list(array.station.values) == ["007", "012", "103"]
    assert_array_equal(array[array.dims[0]], np.array(["2024-01-02", "2024-01-15"], "M8[D]"))
    assert read_fields(array).places.points.tolist() == [
        [-35.2, -5.8],
        [6.128, 46.25],
        [8.55, 47.378],
    ]


def dated(text, form):
    return re.sub(r"2024-01-\d\d", lambda day: pd.Timestamp(day[0]).strftime(form), text)


FORMS = {
    "clean": lambda t: t,
    **{e: lambda t, e=e: t.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "windows lines": lambda t: t.replace("\n", "\r\n"),
    "mac lines": lambda t: t.replace("\n", "\r"),
    "tabs": lambda t: t.replace(",", "\t"),
    "semicolons": lambda t: t.replace(",", ";"),
    "decimal commas": lambda t: t.replace(",", ";").replace(".", ","),
    "quoted decimal commas": lambda t: re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', t),
    "declared delimiter": lambda t: "sep=;\n" + t.replace(",", ";"),
    "title": lambda t: "Air temperature, by lon, lat\nExported 2024,,,,\n\n" + t,
    "notes": lambda t: "# a comment\n" + t + "\nSource: the weather service\n",
    "units": lambda t: t.replace("\n", "\n,deg,deg,deg\n", 1),
    "empty rows": lambda t: t.replace("\n", "\n\n,,,,,\n"),
    "empty columns": lambda t: "," + t.replace("\n", ",,\n,"),
    "padding": lambda t: t.replace(",", " , "),
    "headings": lambda t: t.replace("lon,lat", "Longitude (°E),LATITUDE"),
    "minus sign": lambda t: t.replace(",-", ",\u2212"),
    **{m: lambda t, m=m: t.replace(",\n", f",{m}\n") for m in ("NA", "#N/A", "null", "-", "NaN")},
    **{
        form: lambda t, form=form: dated(t, form)
        for form in (
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%Y",
            "%Y/%m/%d",
            "%Y%m%d",
            "%d-%b-%Y",
            '"%B %d, %Y"',
            "%Y-%m-%dT02:00:00+02:00",
            "%m/%d/%Y 12:00 AM",
        )
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("text", [LONG, WIDE], ids=["long", "wide"])
def test_a_table_in_any_form_reads_as_the_clean_one(write, text, form):
    array = open_fields(write(FORMS[form](text)))
    assert_clean(array)
    assert array.elevation.values.tolist() == [556, 411, 30]


def test_a_code_page_is_guessed_aloud_or_named(write):
    with pytest.warns(FitWarning, match="encoding="):
        array = open_fields(write(LONG.encode("cp1252")))
    assert_clean(array)
    assert array["name"][0] == "Zürich"
    path = write(LONG.replace("Natal", "Łódź").replace("è", "e").encode("cp1250"))
    assert open_fields(path, encoding="cp1250")["name"][2] == "Łódź"


@pytest.mark.parametrize(
    "text",
    [
        BY_STATION,
        "Daily means\n" + BY_STATION.replace(",", ";").replace(".", ","),
        BY_STATION.removeprefix("date"),
        re.sub(r"(?m)^([^,]*)(,[^,]*){4}", r"\1", LONG),
    ],
)
def test_coordinates_may_come_from_a_table_of_stations(write, text):
    assert_clean(open_fields(write(text), stations=write(SITES, "sites.csv")))


def test_dataframes_read_as_files_do():
    def frame(text, **options):
        return pd.read_csv(io.StringIO(text), dtype={"station": str, "id": str}, **options)

    long = frame(LONG, parse_dates=["date"])
    for table in (long, long.set_index(["date", "station"]), long.convert_dtypes(), frame(WIDE)):
        assert_clean(as_fields(table))
        assert_array_equal(read_places(table).points, read_fields(table).places.points)
    sites = frame(SITES).set_index("id")
    assert_clean(as_fields(frame(BY_STATION, index_col=0, parse_dates=True), stations=sites))


@given(st.permutations(range(6)), st.permutations(range(7)), st.booleans())
def test_the_order_of_rows_and_columns_changes_nothing(rows, columns, ids):
    table = pd.read_csv(io.StringIO(LONG)).iloc[rows, columns]
    fields = read_fields(table if ids else table.drop(columns="station"))
    assert_array_equal(fields.values, [[24, -2.25, 1.5], [25, 3.125, np.nan]])


def test_several_columns_may_tell_replicates_apart(write):
    array = open_fields(write(dated(LONG, "%Y,%d").replace("date", "year,day")))
    assert array.dims == ("replicate", "station")
    assert array["day"].values.tolist() == [2, 15]


def test_a_row_may_hold_a_year_and_a_column_a_month(write):
    rows = "a,0,0,2001,1,2\na,0,0,2002,3,4\nb,1,0,2002,5,6\n"
    array = open_fields(write("site,x,y,year,Jan,Feb\n" + rows))
    assert_array_equal(array.sel(replicate="Feb"), [[2, np.nan], [4, 6]])


def test_tables_in_several_files_are_joined(write):
    header, *rows = LONG.splitlines(keepends=True)
    assert_clean(
        open_fields([write(header + "".join(rows[i : i + 3]), f"{i}.csv") for i in (0, 3)])
    )


@pytest.mark.parametrize(
    ("text", "message", "options"),
    [
        (LONG.replace(",\n", ",gone\n"), "'gone' .line 5, column 'temp'", {"missing": "gone"}),
        (LONG.replace(",\n", ",-9999\n"), "undeclared fill", {"missing": -9999}),
        (dated(LONG, "%d/%m/%y"), "four-digit year", {"date_format": "%d/%m/%y"}),
        (
            LONG.replace("\n", ",1\n").replace("p,1", "p,rain").replace("5,1", "5,2"),
            "Several columns",
            {"variable": "temp"},
        ),
        (dated(LONG, "%Y%m%d").replace("date", "when"), "Several columns", {"replicate": "when"}),
    ],
)
def test_the_option_that_a_message_names_settles_it(write, text, message, options):
    with pytest.raises(ValueError, match=message):
        read_fields(open_fields(write(text)))
    assert_clean(open_fields(write(text), **options))


def test_day_or_month_first_is_never_guessed(write):
    path = write(dated(LONG, "%d/%m/%Y").replace("15/", "03/"))
    with pytest.raises(ValueError, match=r"'02/01/2024' \(line 2\).*dayfirst"):
        open_fields(path)
    assert open_fields(path, dayfirst=True).date.dt.month.values.tolist() == [1, 1]
    assert open_fields(path, dayfirst=False).date.dt.month.values.tolist() == [2, 3]


@pytest.mark.parametrize(("cell", "mark", "other"), [("1,234", ",", "."), ("1.234", ".", ",")])
def test_decimals_or_thousands_are_never_guessed(write, cell, mark, other):
    path = write(f"x;y;rain\n0;0;{cell}\n1;0;987\n")
    with pytest.raises(ValueError, match="decimals or thousands"):
        open_fields(path)
    assert open_fields(path, decimal=mark).values.tolist() == [1.234, 987]
    assert open_fields(path, decimal=other).values.tolist() == [1234, 987]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no data"),
        ("lon,lat,temp\n", "no data"),
        (SITES, "no data"),
        (BY_STATION, "stations="),
        (b"PK\x03\x04....", "spreadsheet"),
        (bytes(range(256)), "neither NetCDF nor CSV"),
        (LONG.replace("3.125", "3,125"), "Line 6 .* has 8 cells"),
        (LONG.replace("3.125", '"3,5"'), "decimal mark"),
        (LONG.replace("3.125", "inf"), "infinite"),
        (LONG.replace("Natal", '"Natal', 1), "quotation mark"),
        (LONG.replace("elevation", "temp"), "more than one column"),
        (LONG.replace("8.55", "8.6", 1), "'007' has other coordinates at line 5"),
        (LONG.replace("2024-01-15", "2024-01-02"), "again with another value"),
        (LONG.replace("2024-01-15", "2024-02-31"), "not a date"),
        (LONG.replace("2024-01-15", "", 1), "empty at line 5"),
        (WIDE.replace("012", "007"), "'007' occurs more than once"),
        (WIDE.replace("2024-01-02,2024-01-15", "temp,rain"), "'temp', 'rain'"),
        (WIDE.replace("2024-01-02,2024-01-15", "pm10,pm25"), "'pm10', 'pm25'"),
        (WIDE.replace("3.125", "x").replace(",25", ",x"), "'x' .* is not a number"),
    ],
)
def test_a_bad_table_gets_a_message_that_names_the_cause(write, text, message):
    with pytest.raises(ValueError, match=message):
        read_fields(open_fields(write(text)))


def test_ids_that_lost_their_zeros_are_reported(write):
    with pytest.raises(ValueError, match=r"lacks '007'.*leading zeros"):
        open_fields(write(BY_STATION), stations=write(SITES.replace("007", "7"), "sites.csv"))


def test_a_list_of_points_keeps_its_order_and_its_other_columns(write):
    points = open_places(write("name;Lon;Lat\nb;8,5;47\na;6,25;46\nb;1;2\n"))
    result = read_places(points).wrap(np.arange(3.0))
    assert result.values.tolist() == [2, 1, 0]
    assert result.Lon.values.tolist() == [8.5, 6.25, 1]
    assert len(read_places(open_places(write(LONG)))) == 3


def numbered(text, name="ID"):
    header, *rows = text.splitlines()
    return "\n".join([f"{name},{header}", *(f"{k + 1},{row}" for k, row in enumerate(rows))])


def test_a_column_that_numbers_the_rows_is_not_the_station(write):
    assert_clean(open_fields(write(numbered(LONG.replace("station", "station_name")))))
    assert_clean(open_fields(write(numbered(LONG, "point_id"))))
    unnamed = numbered(re.sub(r"(?m)^[^,]*,[^,]*,", "", LONG))
    assert_array_equal(open_fields(write(unnamed)), [[1.5, -2.25, 24], [np.nan, 3.125, 25]])
    assert len(read_places(open_places(write(unnamed)))) == 3
    assert_clean(open_fields(write(numbered(BY_STATION)), stations=write(SITES, "sites.csv")))


def test_row_numbers_do_not_hide_a_column_of_replicates(write):
    rows = [f"{k},{k % 3},50,{'ab'[k // 3]},{k}.5" for k in range(6)]
    with pytest.warns(FitWarning, match="'id' may only number them.*replicate="):
        open_fields(write("\n".join(["id,lon,lat,trial,temp", *rows])))


def test_the_parts_of_a_date_sort_replicates_by_time(write):
    rows = "a,0,0,1,2024,3\na,0,0,12,2023,2\na,0,0,2,2023,1\n"
    assert open_fields(write("site,x,y,month,year,v\n" + rows)).values.tolist() == [[1], [2], [3]]


@pytest.mark.parametrize(
    ("x", "y", "names", "degrees"),
    [
        ([-113.5, -52.7, -80.1], [53.3, 47.6, 60.2], ("x", "y"), True),
        ([-7.5, 1.2, -2.0], [50.3, 58.6, 54.2], ("X", "Y"), True),
        ([-170.0, 10.0, 175.0], [-60.0, 5.0, 62.0], ("x", "y"), True),
        ([-113.5, -52.7, -80.1], [53.3, 47.6, 60.2], ("x_km", "y_km"), False),
        ([0.3, 0.9, 0.5], [0.7, 0.4, 0.6], ("x", "y"), False),
        ([1, 50, 20], [2, 30, 48], ("x", "y"), False),
        ([-40, 42, 3], [-30, 29, 5], ("x", "y"), False),
        ([400, 410, 420], [50, 52, 51], ("x", "y"), False),
    ],
)
def test_x_and_y_that_look_like_degrees_get_a_warning(recwarn, x, y, names, degrees):
    as_fields(pd.DataFrame({names[0]: x, names[1]: y, "temp": [1.0, 2.0, 4.0]}))
    assert any("name them lon and lat" in str(w.message) for w in recwarn) == degrees


def day_numbers(text):
    return text.replace("2024-01-02", "45293").replace("2024-01-15", "45306")


def test_a_spreadsheets_day_numbers_are_dates(write):
    path = write(day_numbers(LONG))
    with pytest.warns(FitWarning, match="45293 is 2024-01-02"):
        assert_clean(open_fields(path))
    assert_clean(open_fields(path, date_format="spreadsheet"))
    assert open_fields(path, date_format="text").date.values.tolist() == ["45293", "45306"]
    table = pd.DataFrame({"lon": 1, "lat": 2, "Date": [45293.25, 45293.5], "v": [1.0, 2.0]})
    assert as_fields(table, date_format="spreadsheet").Date.dt.hour.values.tolist() == [6, 12]


@pytest.mark.parametrize("text", [WIDE, LONG.replace("date", "time")], ids=["header", "time"])
def test_numbers_that_may_be_days_are_kept_with_a_warning(write, text):
    path = write(day_numbers(text))
    with pytest.warns(FitWarning, match="kept as numbers"):
        array = open_fields(path)
    assert array[array.dims[0]].values.tolist() == [45293, 45306]
    assert_clean(open_fields(path, date_format="spreadsheet"))


@pytest.mark.parametrize(
    ("written", "utc"),
    [
        (" 10:00 UTC+02:00", "08:00"),
        ("T10:00:00GMT+0200", "08:00"),
        (" 10:00 (utc+2)", "08:00"),
        (" 10:00 UTC\u22123", "13:00"),
        (" 10:00 AM UTC +5:30", "04:30"),
        (" 10:00:00 GMT-0330 (Newfoundland Standard Time)", "13:30"),
        (" 10:00 UTC", "10:00"),
        (" UTC-04:00", "04:00"),
    ],
)
def test_an_offset_from_utc_keeps_its_sign(written, utc):
    table = pd.DataFrame({"lon": [1], "lat": [2], "date": [f"2024-01-13{written}"], "v": [1.0]})
    assert as_fields(table).date.values[0] == np.datetime64(f"2024-01-13T{utc}")


@pytest.mark.parametrize(
    ("lon", "lat"),
    [
        ("97°27'36\"W", "0°30'00\"S"),
        ("W 97 27 36", "S 0 30 0"),
        ("-97:27:36", "-0:30"),
        ("97\u00ba 27\u2032 36,0\u2033 w", "\u22120° 30\u2019"),
        ("97d27m36sW", "-0d30m00s"),
        ("97d27m36W", "0d30m00S"),
        ("97°27.6'W", "0.5 S"),
        ("-97.46°", "0°29'60''S"),
    ],
)
def test_degrees_minutes_and_seconds(write, lon, lat):
    text = pd.DataFrame({"lon": [lon, "8.5"], "lat": [lat, "47"]}).to_csv(index=False)
    places = open_places(write(text))
    assert_allclose([places.lon, places.lat], [[-97.46, 8.5], [-0.5, 47]])


def test_degrees_and_minutes_in_columns_of_their_own(write):
    header = "lat_deg,lat_min,lat_sec,lon_deg,lon_min,lon_hem,temp\n"
    array = open_fields(write(header + "-0,30,36,97,27.6,W,1\n47,0,0,8,30,E,2\n"))
    assert_allclose([array.lon_deg, array.lat_deg, array], [[-97.46, 8.5], [-0.51, 47], [1, 2]])


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("8°75'E", "decimal degrees"),
        ("#DIV/0!", "missing="),
        ("-8°30'W", "decimal degrees"),
        ("8°30'N", "swapped"),
    ],
)
def test_an_unclear_angle_is_refused(write, cell, message):
    with pytest.raises(ValueError, match=rf"line 2.*{message}"):
        open_places(write(f"lon,lat\n{cell},47\n"))


@pytest.mark.parametrize(
    ("cell", "mark"),
    [
        *[(text, True) for text in ("***", "no data", "MISS", "#VALUE!", "k.A.", "x")],
        *[(text, False) for text in ("3.1 C", "<0.1", "T", "3.1.2", "12*", "twelve")],
    ],
)
def test_missing_is_advised_only_for_what_may_mark_a_missing_value(write, cell, mark):
    with pytest.raises(ValueError, match="is not a number") as caught:
        open_fields(write(LONG.replace("3.125", cell)))
    assert ("missing" in str(caught.value)) == mark


def test_missing_applies_to_descriptions_and_to_impossible_coordinates(write):
    rows = "a,-99,40,-999.9,1\nb,0,41,0,-99\nc,-999.9,-99,7,3\n"
    path = write("id,lon,lat,elevation,temp\n" + rows)
    for read in (open_fields, open_places):
        found = read(path, missing=[-999.9, -99, 0])
        assert_array_equal(found.elevation, [np.nan, 0, 7])
        assert_array_equal([found.lon, found.lat], [[-99, 0, np.nan], [40, 41, np.nan]])
