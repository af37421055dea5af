import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from fsbgl_pymc._data import check_training, read_fields, read_places
from fsbgl_pymc._data.values import decoded
from fsbgl_pymc._maps.maps import Design, Regression, as_map
from fsbgl_pymc._prediction import inputs
from fsbgl_pymc._types import FitWarning

SHAPE = (4, 5, 6)
f4, i2 = np.float32, np.int16
PACKED = {"scale_factor": f4(0.01), "add_offset": f4(273.15)}


def write(path, dtype, code, attrs):
    """Stored numbers from 10 to 99, with a code in one column."""
    stored = np.random.default_rng(0).integers(10, 100, SHAPE).astype(dtype)
    stored[:, :, 0] = code
    with netCDF4.Dataset(path, "w") as file:
        for dim, size in zip(("time", "lat", "lon"), SHAPE, strict=True):
            file.createDimension(dim, size)
            file.createVariable(dim, "f8", (dim,))[:] = np.arange(size)
        variable = file.createVariable("v", dtype, ("time", "lat", "lon"))
        variable.set_auto_maskandscale(False)
        variable.setncatts(attrs)
        variable[:] = stored
    values = stored * float(attrs.get("scale_factor", 1)) + float(attrs.get("add_offset", 0))
    values[:, :, 0] = np.nan
    return values.reshape(4, -1)


def grid():
    values = np.random.default_rng(0).normal(280, 5, SHAPE)
    return xr.DataArray(values, {"lat": range(5), "lon": range(6)}, ("time", "lat", "lon"))


DECLARED = {
    "range": ("u1", 254, {"scale_factor": f4(0.01), "valid_range": np.uint8([0, 100])}),
    "tight range": ("i2", 9, PACKED | {"valid_range": i2([10, 99])}),
    "range in values": ("i2", -9000, PACKED | {"valid_range": f4([200, 330])}),
    "stored range as floats": ("u1", 120, {"scale_factor": 0.01, "valid_range": f4([0, 100])}),
    "negative scale": ("i2", 5, {"scale_factor": -0.5, "valid_min": i2(10)}),
    "least": ("f4", 0, {"valid_min": f4(5)}),
    "least as text": ("f4", 0, {"valid_min": "5.0"}),
    "greatest": ("i4", 101, {"valid_max": np.int32(100)}),
    "unsigned": ("i1", -2, {"_Unsigned": "true", "valid_range": np.int8([0, -6])}),
    "flags": ("u1", 251, {"scale_factor": 0.004, "flag_values": np.uint8([251, 252])}),
    "default fill, packed": ("i2", -32767, PACKED),
    "default fill, integer": ("i4", -2147483647, {}),
    "default fill, float": ("f4", 9.969209968386869e36, {}),
}


@pytest.mark.parametrize("kind", DECLARED)
@pytest.mark.parametrize("unpack", [True, False])
def test_what_a_file_declares_missing_is_missing_however_it_is_opened(tmp_path, kind, unpack):
    expected = write(tmp_path / "in.nc", *DECLARED[kind])
    array = xr.load_dataarray(tmp_path / "in.nc", mask_and_scale=unpack)
    fields = read_fields(array)
    chunk = inputs.chunked_fields_for(fields, array.chunk()).read(array.values)
    decoded(array).to_netcdf(tmp_path / "out.nc")
    again = [decoded(array), fields.to_xarray(), xr.load_dataarray(tmp_path / "out.nc")]
    for values in (fields.values, chunk, *(read_fields(x).values for x in again)):
        assert_allclose(values, expected, rtol=1e-6)


@pytest.mark.parametrize("mark", [-9999, 173.16])
def test_a_packed_code_is_named_and_may_be_declared_as_stored_or_as_read(tmp_path, mark):
    expected = write(tmp_path / "in.nc", "i2", -9999, PACKED)
    array = xr.load_dataarray(tmp_path / "in.nc")
    with pytest.raises(ValueError, match="missing=-9999 "):
        read_fields(decoded(array))
    assert_allclose(read_fields(decoded(array, [mark])).values, expected, rtol=1e-6)


def test_a_range_that_arithmetic_left_behind_is_ignored_with_a_warning():
    anomalies = (grid() - 280).assign_attrs(valid_min=0)
    with pytest.warns(FitWarning, match="stale"):
        assert not np.isnan(read_fields(anomalies).values).any()
    with pytest.warns(FitWarning, match="count as missing"):
        values = read_fields(anomalies.assign_attrs(valid_min=-4)).values
    assert np.isnan(values).sum() == (anomalies < -4).sum()


def test_longitudes_outlive_their_stale_range():
    lon = ("lon", 200.0 + np.arange(6), {"valid_range": [-180, 180]})
    assert len(read_places(grid().assign_coords(lon=lon))) == 30


def test_a_map_of_nothing_but_flags_holds_categories_and_a_chunk_of_them_is_missing():
    mask = (grid() > 280).astype("i1").assign_attrs(flag_values=[0, 1])
    fields = read_fields(mask)
    assert_array_equal(fields.values, mask.values.reshape(4, -1))
    assert np.isnan(inputs.chunked_fields_for(fields, mask.chunk()).read(mask.values)).all()


@pytest.mark.parametrize(("dtype", "bits"), [("8", 0x7FF00000000007A2), ("4", 0x7F8007A2)])
def test_the_na_of_r_is_an_ordinary_gap(dtype, bits):
    array = grid().astype("f" + dtype)
    array.values.view("u" + dtype)[:, -1, -3:] = bits
    with np.errstate(all="raise"):
        fields = read_fields(array)
        check_training(fields)
        assert np.isnan(fields.values + 1).sum() == 12


HEIGHTS = np.array([-999.9, 3, 2900, 1500, 999, 1800])


@pytest.mark.parametrize("attrs", [{"_FillValue": -999.9}, {"valid_min": -500}, {}])
@pytest.mark.parametrize("form", ["coordinate", "map", "profile"])
def test_a_fill_value_in_a_covariate_is_no_height(attrs, form):
    height = xr.DataArray(HEIGHTS, {"lon": range(6)}, attrs=attrs)
    places = read_places(grid().assign_coords(height=height))
    spec = {"coordinate": "height", "map": height.expand_dims(lat=range(5)), "profile": height}[
        form
    ]
    with pytest.warns(FitWarning, match="-999.9") if not attrs else np.errstate():
        assert_array_equal(as_map(spec, places, "it")(places)[:6], [np.nan, *HEIGHTS[1:]])
        with pytest.raises(ValueError, match="fill value at 5"):
            Design.of(Regression(spec), places, np.ones(30, bool))


def test_a_depth_among_depths_is_kept_and_marks_reach_only_customary_codes():
    depths = np.array([-999.0, -3000, -20, -1500, -700, 0])
    array = grid().assign_coords(depth=("lon", depths), height=("lon", HEIGHTS))
    places = read_places(decoded(array, [0, -999.9]))
    assert_array_equal(as_map("depth", places, "it")(places)[:6], depths)
    assert np.isnan(places.coords["height"].values).tolist() == [True] + [False] * 5
