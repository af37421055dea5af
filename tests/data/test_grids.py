import pickle

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fsbgl_pymc._data import (
    as_fields,
    check_training,
    read_fields,
    read_places,
    require_same_geometry,
)
from fsbgl_pymc._types import FitWarning


def grid(lon=range(0, 360, 45), lat=(-60, -20, 20, 60), replicates=4):
    values = np.random.default_rng(0).normal(size=(replicates, len(lat), len(lon)))
    coords = {"time": np.arange(replicates), "lat": np.array(lat), "lon": np.array(lon)}
    return xr.DataArray(values, coords, ("time", "lat", "lon"), "t", {"units": "K"})


def curvilinear(array):
    lat, lon = xr.broadcast(array.lat, array.lon)
    coords = {"nav_lat": (("y", "x"), lat.values), "nav_lon": (("y", "x"), lon.values)}
    coords |= {"y": np.arange(len(array.lat)), "x": np.arange(len(array.lon))}
    return xr.DataArray(array.values, coords, ("time", "y", "x"))


def by_attributes(array):
    array = array.rename(lon="x", lat="y")
    array.x.attrs["units"], array.y.attrs["standard_name"] = "degrees_east", "latitude"
    return array


def assert_same(fields, clean):
    assert_allclose(fields.values, clean.values, rtol=1e-14)
    assert_allclose(fields.places.points % 360, clean.places.points % 360, atol=1e-10, rtol=0)


FORMS = {
    "west and east": lambda a: a.assign_coords(lon=(a.lon + 180) % 360 - 180).sortby("lon"),
    "across the seam": lambda a: a.roll(lon=3, roll_coords=True),
    "descending": lambda a: a.isel(lat=slice(None, None, -1)),
    "transposed": lambda a: a.transpose("lon", "time", "lat"),
    "upper case": lambda a: a.rename(lon="LONGITUDE", lat="Lat"),
    "numbered": lambda a: a.rename(lon="lon_0", lat="lat_0"),
    "attributes": by_attributes,
    "float32": lambda a: a.assign_coords(lon=a.lon.astype("f4"), lat=a.lat.astype("f4")),
    "length one": lambda a: a.expand_dims(level=[850], axis=2),
    "scalar": lambda a: a.assign_coords(height=2.0),
    "two replicate dims": lambda a: a.coarsen(time=2).construct(time=("member", "year")),
    "curvilinear": curvilinear,
    "stacked": lambda a: a.stack(cell=("lon", "lat")),
    "cyclic column": lambda a: xr.concat([a, a.isel(lon=[0]).assign_coords(lon=[360])], "lon"),
    "lazy": lambda a: a.chunk(time=1),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_grid_in_any_form_reads_as_the_clean_one_and_comes_back_as_given(form):
    array = FORMS[form](grid())
    fields = pickle.loads(pickle.dumps(read_fields(array)))
    assert_same(fields, read_fields(grid()))
    xr.testing.assert_identical(fields.to_xarray(), array)


def test_points_are_sorted_by_latitude_then_longitude_and_keep_their_values():
    fields = read_fields(as_fields([1, 2, 3, 4], lon=[-10, 20, 5, 0], lat=[1, 1, 1, -3]))
    assert fields.places.points.tolist() == [[0, -3], [5, 1], [20, 1], [-10, 1]]
    assert fields.values.tolist() == [[4, 3, 2, 1]]
    assert fields.to_xarray().dims == ("location",)


@given(st.permutations(range(8)), st.permutations(range(4)), st.permutations(grid().dims))
def test_reordering_changes_nothing(lon, lat, dims):
    clean = grid(lat=np.degrees(np.arcsin(np.polynomial.legendre.leggauss(4)[0])))
    assert_same(read_fields(clean.isel(lon=lon, lat=lat).transpose(*dims)), read_fields(clean))


@given(st.integers(-30, 30), st.sampled_from([0, 1, -1, 99, -999, -9999, 9999]), st.booleans())
def test_honest_data_pass_in_any_unit_and_from_any_origin(power, origin, rain):
    array = grid(replicates=20)
    array = np.maximum(array, 0) ** 3 if rain else array
    for moved in ((array + origin) * 10.0**power, array * 10.0 ** (power / 5) + origin):
        fields = read_fields(moved)
        check_training(fields)
        assert_array_equal(fields.values, moved.values.reshape(20, -1))


@given(st.floats(1e-9, 1e9), st.floats(-1e6, 1e6))
def test_rescaling_and_shifting_the_plane_keeps_the_order(scale, shift):
    x, y = np.random.default_rng(1).random((2, 30))
    moved = read_places({"x": (x + shift) * scale, "y": (y - shift) * scale})
    assert_array_equal(moved.index, read_places({"x": x, "y": y}).index)


@pytest.mark.parametrize(
    "lon",
    [
        np.arange(3600) / 10,
        np.arange(4320) / 12 - 180 + 1 / 24,
        np.arange(1024) * 360 / 1024,
        np.arange(7) * 360 / 7,
        np.arange(433) * 360 / 432,
        (np.arange(-30, 30) / 3) % 360,
        np.delete(np.arange(600, 700) / 3, [3, 4, 50]),
        np.array([8.55, 6.128, 146.62, -0.1]),
    ],
)
def test_float32_coordinates_equal_the_float64_ones(lon):
    single = read_places(grid(lon.astype("f4"), np.float32([0.1, 0.2, 0.3]), 1))
    double = read_places(grid(lon, [0.1, 0.2, 0.3], 1))
    assert_allclose(single.points, double.points, atol=1e-10, rtol=0)
    assert single.coords["lon"].dtype == np.float32


def test_a_pole_and_a_doubled_longitude_are_merged_on_a_grid_and_when_flattened():
    array = grid(lon=[0, 120, 240, 360], lat=[0, 45, 90])
    array[:, :, 3] = array[:, :, 0]
    array[:, 2] = 0.25
    array[0, 2, 0] = np.nan
    lat, lon = (c.values.ravel() for c in xr.broadcast(array.lat, array.lon))
    fields = read_fields(array)
    assert len(fields.places) == 7
    assert not fields.places.has_repeats
    assert_array_equal(fields.values[:, -1], 0.25)
    assert_same(read_fields(as_fields(array.values.reshape(4, -1), lon=lon, lat=lat)), fields)


def test_merged_cells_that_disagree_are_averaged_with_a_warning():
    with pytest.warns(FitWarning, match="disagree"):
        fields = read_fields(as_fields([1, 2, 7], lon=[-180, 180, 5], lat=[0, 0, 1]))
    assert fields.values.tolist() == [[1.5, 7]]


def test_stations_at_one_place_stay_apart():
    fields = read_fields(as_fields([1, 2, 3, 4], lon=[5, 0, 5, 0], lat=[1, 90, 1, 90]))
    assert fields.places.has_repeats
    assert fields.values.tolist() == [[1, 3, 2, 4]]
    with pytest.raises(ValueError, match="Too few locations"):
        check_training(fields)


def test_cells_without_coordinates_are_left_out():
    with pytest.warns(FitWarning, match="no coordinates"):
        fields = read_fields(as_fields([1, 2, 3], x=[1, np.nan, 0], y=[0, 0, 0]))
    assert fields.places.index.tolist() == [1, -1, 0]
    assert_array_equal(fields.to_xarray(), [1, np.nan, 3])


def test_packed_values_and_fill_values_are_decoded():
    packed = (grid() * 100).astype("i2")
    expected = packed * 0.01 + 280
    packed[0, 0, 0], packed[1, 1, 1] = -32767, -32766
    expected[0, 0, 0] = expected[1, 1, 1] = np.nan
    packed.attrs = {"scale_factor": 0.01, "add_offset": 280.0}
    packed.attrs |= {"_FillValue": -32767, "missing_value": -32766}
    assert_same(read_fields(packed), read_fields(expected))
    assert read_fields(packed).attrs == {}


@pytest.mark.parametrize("fill", [9.96921e36, 9.97e36, 1e20, -9999, -999, -99.9, 32767, -1e34])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("count", [1, 3])
def test_an_undeclared_fill_value_is_named_and_the_remedy_works(fill, dtype, count):
    array = (grid() * 5 + 280).astype(dtype)
    array[:count, 0, 0] = fill
    with pytest.raises(ValueError, match="undeclared fill value"):
        read_fields(array)
    declared = as_fields(array.values, lon=array.lon, lat=array.lat, missing=fill)
    assert np.isnan(read_fields(declared).values).sum() == count
    assert not np.isnan(read_fields(array.assign_attrs(valid_range=[-1e37, 1e37])).values).any()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda a: a.where(a < 1, np.inf), "infinite"),
        (lambda a: a.where(a < 1, -9999 - 273.15), "undeclared fill"),
        (lambda a: a * np.nan, "no data"),
        (lambda a: a.isel(time=[]), "no data"),
        (lambda a: a.isel(lat=[]), "no data"),
        (lambda a: a.rename(lon="lat", lat="lon"), "swapped"),
        (lambda a: a.assign_coords(lat=a.lat.assign_attrs(units="degrees_east")), "swapped"),
        (lambda a: a.assign_coords(lat=a.lat * 2), "-90..90"),
        (lambda a: a.assign_coords(lon=a.lon * 1000), "out of range"),
        (lambda a: a.drop_vars("lon"), "no spatial coordinates"),
        (lambda a: a.assign_coords(longitude=a.lon + 1), "same spatial coordinate"),
        (lambda a: a.rename(lon="rlon", lat="rlat"), "rotated pole"),
        (lambda a: xr.Dataset({"u": a, "v": a}), "'u', 'v'"),
        (lambda a: a * 0 + a.time, "constant"),
        (lambda a: a.isel(lon=0, lat=0), "Too few locations"),
    ],
)
def test_bad_fields_get_a_message_that_names_the_cause(spoil, message):
    with pytest.raises(ValueError, match=message):
        check_training(read_fields(spoil(grid())))


def test_a_rotated_grid_uses_true_coordinates_or_computes_them():
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    array = grid([0.0, 90.0], [0.0, 10.0]).rename(lon="grid_longitude", lat="grid_latitude")
    places = read_places(array.assign_coords(pole=((), 0, pole)))
    points = places.points[places.index]
    assert_allclose(points[:, 0], [[18, 50.75], [18, 60.75]])
    assert_allclose(points[0, 1], [108, 0], atol=1e-12)
    dims = array.dims[1:]
    true = array.assign_coords(lon=(dims, points[..., 0]), lat=(dims, points[..., 1]))
    assert_allclose(read_places(true).points, places.points)


def test_places_never_load_lazy_values():
    def refuse(block):
        raise AssertionError("The values were loaded.")

    lazy = grid().chunk()
    lazy.data = lazy.data.map_blocks(refuse, meta=np.empty((0, 0, 0)))
    assert len(read_places(lazy)) == len(read_places(lazy.to_dataset())) == 32


def test_results_take_the_places_of_one_array_and_the_replicates_of_another():
    coarse = read_fields(grid().transpose("lon", "lat", "time"))
    fine = grid(lon=range(0, 360, 10)).isel(time=0).assign_coords(z=("lat", [1, 2, 3, 4]))
    places = read_places(fine)
    result = places.wrap(np.zeros((4, len(places))), coarse.replicates)
    assert dict(result.sizes) == {"lon": 36, "lat": 4, "time": 4}
    assert result.dims == ("lon", "lat", "time")
    assert set(result.coords) == {"lon", "lat", "time", "z"}


def test_align_matches_labels_and_refuses_other_places():
    fields, one = read_fields(grid()), grid().isel(time=0)
    assert_array_equal(fields.places.align(one.T.roll(lon=3, roll_coords=True)), fields.values[0])
    with pytest.raises(ValueError, match="differs"):
        fields.places.align(one.assign_coords(lon=one.lon + 1))
    with pytest.raises(ValueError, match="one value per location"):
        fields.places.align(grid())


def test_geometries_and_units_must_agree():
    sphere = read_fields(grid(), "km")
    assert read_fields(sphere.to_xarray()).places.geometry.unit == "km"
    flat = grid().rename(lon="x", lat="y")
    metres, km = (
        read_places(flat.assign_coords(x=flat.x.assign_attrs(units=u))) for u in ("m", "km")
    )
    with pytest.raises(ValueError, match="lies on the sphere"):
        require_same_geometry(sphere.places.geometry, read_places(flat, "km"), "at")
    with pytest.raises(ValueError, match="lies on the plane"):
        require_same_geometry(metres.geometry, sphere.places, "at")
    with pytest.raises(ValueError, match="km and m"):
        require_same_geometry(metres.geometry, km, "at")


def test_as_fields_takes_grids_and_masked_arrays():
    clean = grid().where(grid() < 1)
    masked = np.ma.masked_greater_equal(grid().values, 1)
    lon, lat = np.meshgrid(clean.lon, clean.lat)
    for array in (
        as_fields(masked, lon=clean.lon, lat=clean.lat),
        as_fields(masked.swapaxes(1, 2), lon=clean.lon, lat=clean.lat),
        as_fields(list(masked), lon=lon, lat=lat),
    ):
        assert_same(read_fields(array), read_fields(clean))


@pytest.mark.parametrize(
    ("shape", "coords", "message"),
    [
        ((3, 2), {"x": [0, 1, 2], "y": [0, 2, 1]}, r"values\.T"),
        ((3,), {"x": [0, 1, 2], "y": [0, 1]}, "shapes do not match"),
        ((2,), {"lon": [0, 1], "y": [0, 1]}, "lon= and lat="),
        ((4, 4), {"x": range(4), "y": range(4)}, "one field on a grid"),
    ],
)
def test_as_fields_refuses_coordinates_that_do_not_fit(shape, coords, message):
    with pytest.raises(ValueError, match=message):
        as_fields(np.zeros(shape), **coords)


@pytest.mark.parametrize("units", [None, "degrees"])
def test_coordinates_marked_by_their_axis_alone(units):
    array = grid().rename(lon="i", lat="j")
    for name, axis in (("i", "X"), ("j", "Y")):
        array[name].attrs = {"axis": axis} | ({"units": units} if units else {})
    fields = read_fields(array)
    assert fields.places.geometry.sphere == bool(units)
    assert_same(fields, read_fields(grid()))


def stations():
    array = as_fields(grid().values[:, 0], lon=range(8), lat=range(8, 0, -1))
    days = np.arange("2020-01-01", "2020-01-05", dtype="M8[D]").astype("M8[ns]")
    return array.rename(replicate="time").assign_coords(time=days, z=("location", range(8)))


@pytest.mark.parametrize("names", [["lon"], ["lon", "lat", "z"]])
@pytest.mark.parametrize("order", [("time", "location"), ("location", "time")])
def test_station_coordinates_written_at_every_time_are_read_once(names, order):
    array = stations().transpose(*order)
    array.loc[{"time": "2020-01-01", "location": 2}] = np.nan
    repeated = {name: (0 * array + array[name]).variable for name in names}
    xr.testing.assert_equal(read_fields(array.assign_coords(repeated)).to_xarray(), array)


def test_values_from_different_times_are_not_one_field_in_silence(recwarn):
    array = stations()
    delay = np.timedelta64(1, "D") * array.z
    read_fields(array.assign_coords(opened=array.time[0].variable + delay.variable))
    visits = array.rename(time="visit").drop_vars("visit")
    times = array.time.values[:, None] + delay.values
    same = read_fields(visits.assign_coords(time=(visits.dims, times[:, [0] * 8])))
    assert same.to_xarray().time.dims == ("visit",) and not recwarn
    drifting = array.assign_coords(lon=(array.dims, np.arange(32.0).reshape(4, 8)))
    for mixed in (visits.assign_coords(when=(visits.dims, times)), drifting):
        with pytest.warns(FitWarning, match="different times"):
            read_fields(mixed)
