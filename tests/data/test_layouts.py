"""CF's layouts of stations, groups and UGRID meshes."""

from pathlib import Path

import iris_sample_data
import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from fsbgl_pymc._data import open_fields, open_places, read_fields, read_places
from fsbgl_pymc._types import FitWarning

NAN = np.nan
FIELDS = np.array([[1, NAN, 3], [4, 5, 6], [NAN, 8, 9], [10, 11, NAN]])
DAYS = {"units": "days since 2020-01-01", "standard_name": "time"}
SITES = {
    "lon": ("station", [5.0, 6.0, 7.0], {"units": "degrees_east"}),
    "lat": ("station", [45.0, 47.0, 46.0], {"units": "degrees_north"}),
    "name": ("station", ["a", "b", "c"], {"cf_role": "timeseries_id"}),
}


def series(layout):
    station, day = np.nonzero(~np.isnan(FIELDS.T))
    values, day = FIELDS[day, station], day.astype(float)
    if layout == "contiguous":
        count = ("station", np.bincount(station), {"sample_dimension": "obs"})
        variables = {"row_size": count, "time": ("obs", day, DAYS), "temp": ("obs", values)}
    elif layout == "indexed":
        order = np.random.default_rng(0).permutation(len(day))
        variables = {
            "index": ("obs", station[order], {"instance_dimension": "station"}),
            "time": ("obs", day[order], DAYS),
            "temp": ("obs", values[order]),
        }
    else:
        padded = np.pad([day.reshape(3, 3), values.reshape(3, 3)], [(0, 0), (0, 0), (0, 1)])
        padded[..., -1] = NAN
        dims = ("station", "obs")
        variables = {"time": (dims, padded[0], DAYS), "temp": (dims, padded[1])}
    dataset = xr.Dataset(SITES | variables, attrs={"featureType": "timeSeries"})
    return dataset.transpose("obs", ...) if layout == "transposed" else dataset


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize("layout", ["contiguous", "indexed", "incomplete", "transposed"])
def test_stations_with_their_own_times_share_one_axis(layout, calendar, tmp_path):
    dataset = series(layout)
    dataset["time"].attrs["calendar"] = calendar
    packing = {"dtype": "i2", "scale_factor": 0.5, "add_offset": 3.0, "_FillValue": -99}
    dataset.to_netcdf(path := tmp_path / "a.nc", encoding={"temp": packing})
    for array in (open_fields(path), open_fields(path, "temp"), read_fields(dataset).to_xarray()):
        assert (array.name, array.dims) == ("temp", ("time", "station"))
        assert_array_equal(array, FIELDS)
        assert array.time.dt.day.values.tolist() == [1, 2, 3, 4]
        assert (array["name"].values.tolist(), array.lat[1]) == (["a", "b", "c"], 47)
    assert np.isnan(open_fields(path, missing=16)[3, 1])  # 11 is stored as 16.
    assert len(read_places(open_places(path))) == len(read_places(open_places(path, "temp"))) == 3


def test_ragged_arrays_that_do_not_add_up_are_refused():
    with pytest.raises(ValueError, match="add up to 9, but there are 8"):
        read_fields(series("contiguous").isel(obs=slice(8)))
    with pytest.raises(ValueError, match="numbered from 0"):
        read_fields(series("indexed").isel(station=[0, 1]))
    with pytest.raises(ValueError, match="two values"):
        read_fields(series("indexed").assign(time=("obs", np.zeros(9), DAYS)))
    with pytest.raises(ValueError, match="ragged array, but not of time series"):
        read_fields(series("contiguous").drop_vars("time"))


def test_stations_that_share_no_times_get_a_warning():
    with pytest.warns(FitWarning, match="share few times"):
        read_fields(series("indexed").assign(time=("obs", np.arange(9.0), DAYS)))


def grouped(path, coordinates):
    """Two runs, with the coordinates in the root or in a group beside theirs."""
    with netCDF4.Dataset(path, "w") as file:
        for dim, size in {"time": 2, "lat": 3, "lon": 4}.items():
            file.createDimension(dim, size)
        for name in ("lat", "lon"):
            axis = file.createVariable(f"{coordinates}/{name}", "f8", name)
            axis[:] = 10 + np.arange(axis.size)
        for k, name in enumerate(["runs/a/tas", "runs/b/tas", "runs/b/pr"]):
            file.createVariable(name, "f8", ("time", "lat", "lon"))[:] = k
    return path


@pytest.mark.parametrize("coordinates", ["", "runs", "geolocation"])
def test_a_variable_in_a_group_is_found_with_its_coordinates(tmp_path, coordinates):
    path = grouped(tmp_path / "a.nc", coordinates)
    for variable in (None, "tas"):
        with pytest.raises(ValueError, match="'runs/a/tas', 'runs/b/tas'"):
            open_fields(path, variable)
    for k, variable in enumerate(["runs/a/tas", "/runs/b/tas", "pr"]):
        array = open_fields(path, variable)
        assert_array_equal(array, np.full((2, 3, 4), k))
        assert_array_equal(array.lon, [10, 11, 12, 13])
    assert len(read_places(open_places(path))) == 12


def test_the_only_fields_of_a_file_may_be_in_a_group(tmp_path):
    array = xr.DataArray(np.eye(3)[None], {"t": [0], "y": [1, 2, 3], "x": [4, 5, 6]}, name="v")
    array.to_netcdf(tmp_path / "a.nc", group="product/level2")
    xr.testing.assert_equal(open_fields(tmp_path / "a.nc"), array)


def test_the_faces_of_a_real_mesh_with_or_without_their_centres():
    path = Path(iris_sample_data.path) / "mesh_C4_synthetic_float.nc"
    mesh, listed = xr.load_dataset(path), read_fields(open_fields(path))
    assert_array_equal(listed.to_xarray(), mesh.synthetic)
    assert_array_equal(listed.to_xarray().example_C4_face_y, mesh.example_C4_face_y)
    assert len(read_places(open_places(path))) == 96
    del mesh.example_C4.attrs["face_coordinates"]
    centres = read_fields(mesh.drop_vars(["example_C4_face_x", "example_C4_face_y"])).to_xarray()
    assert_allclose(centres.lat, mesh.example_C4_face_y, atol=1)
    assert_allclose((centres.lon - mesh.example_C4_face_x + 180) % 360, 180, atol=1)


def test_the_nodes_and_mixed_faces_of_a_plane_mesh(tmp_path):
    topology = {"node_coordinates": "east north", "face_node_connectivity": "corners"}
    corners = [[1, 2, 3, 4], [2, 5, 3, -1]]
    xr.Dataset(
        {
            "mesh": ((), 0, {"cf_role": "mesh_topology", **topology}),
            "east": ("node", [0.0, 2, 2, 0, 5]),
            "north": ("node", [0.0, 0, 3, 3, 0]),
            "corners": (("face", "four"), corners, {"start_index": 1, "_FillValue": -1}),
            "level": (("time", "node"), np.ones((2, 5)), {"mesh": "mesh", "location": "node"}),
            "speed": (("time", "face"), np.ones((2, 2)), {"mesh": "mesh", "location": "face"}),
        }
    ).to_netcdf(path := tmp_path / "a.nc")
    with pytest.raises(ValueError, match=r"could be the fields: 'level', 'speed'\."):
        open_fields(path)
    with pytest.raises(ValueError, match="faces of mesh"):
        open_places(path)
    assert read_places(open_fields(path, "speed")).points.tolist() == [[3, 1], [1, 1.5]]
    assert len(read_places(open_places(path, "level"))) == 5


def test_wrf_times_become_dates(tmp_path):
    lon, lat = np.meshgrid([80.0, 81], [30.0, 31])
    times = np.array([b"2005-09-21_00:00:00", b"2005-09-21_03:00:00"])
    variables = {"XLONG": (("j", "i"), lon), "XLAT": (("j", "i"), lat), "Times": ("Time", times)}
    dataset = xr.Dataset(variables | {"T2": (("Time", "j", "i"), np.ones((2, 2, 2)))})
    dataset.to_netcdf(tmp_path / "wrfout")
    assert open_fields(tmp_path / "wrfout").Time.dt.hour.values.tolist() == [0, 3]


def test_each_file_is_decoded_with_its_own_packing(tmp_path):
    for k, offset in enumerate([100.0, 200.0]):
        stored = np.array([[[0, 10, -9999, 500]]], "i2")
        attrs = {"scale_factor": 0.1, "add_offset": offset, "valid_max": np.int16(400)}
        coords = {"time": [k], "lat": [0.0], "lon": [0.0, 1, 2, 3]}
        xr.DataArray(stored, coords, name="v", attrs=attrs).to_netcdf(tmp_path / f"{k}.nc")
    array = open_fields(tmp_path / "*.nc", missing=-9999)
    assert_allclose(array[:, 0], [[100, 101, NAN, NAN], [200, 201, NAN, NAN]])


def test_missing_applies_to_a_files_covariates(tmp_path):
    dataset = series("contiguous").assign_coords(height=("station", [-9999, 0, 30]))
    dataset.to_netcdf(tmp_path / "a.nc")
    for read in (open_fields, open_places):
        assert_array_equal(read(tmp_path / "a.nc", missing=-9999).height, [NAN, 0, 30])


def test_a_mask_in_the_root_is_not_taken_for_a_groups_fields(tmp_path):
    mask = xr.DataArray(np.eye(2), {"lat": [1, 2], "lon": [4, 5]}, name="mask")
    mask.to_netcdf(tmp_path / "a.nc")
    fields = xr.DataArray(np.ones((3, 2, 2)), dims=("time", "lat", "lon"), name="tas")
    fields.to_netcdf(tmp_path / "a.nc", "a", group="run")
    assert open_fields(tmp_path / "a.nc").name == "tas"
