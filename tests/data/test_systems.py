from dataclasses import replace

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import CRS, Transformer

from fsbgl_pymc._data import read_fields, read_places
from fsbgl_pymc._maps.maps import as_map
from fsbgl_pymc._prediction import arguments, inputs
from fsbgl_pymc._types import FitWarning

ZONE_32 = {
    "grid_mapping_name": "transverse_mercator",
    "longitude_of_central_meridian": 9.0,
    "latitude_of_projection_origin": 0.0,
    "scale_factor_at_central_meridian": np.float32(0.9996),
    "false_easting": 5e5,
    "false_northing": 0.0,
}
SATELLITE = {
    "grid_mapping_name": "geostationary",
    "perspective_point_height": 35786023.0,
    "semi_major_axis": 6378137.0,
    "semi_minor_axis": 6356752.31414,
    "longitude_of_projection_origin": -75.0,
    "sweep_angle_axis": "x",
}


def raster(mapping=ZONE_32, corner=(7e5, 5.2e6), step=1000.0, units=None, shape=(4, 5)):
    attrs = {"units": units} if units else {}
    x, y = corner[0] + step * np.arange(shape[1]), corner[1] - step * np.arange(shape[0])
    coords = {"time": pd.date_range("2020", periods=3), "y": ("y", y, attrs), "x": ("x", x, attrs)}
    values = np.random.default_rng(0).normal(size=(3, *shape))
    array = xr.DataArray(values, coords, ("time", "y", "x"), "t")
    return array.assign_coords(crs=((), 0, mapping)) if mapping else array


def wkt(code):
    return {"spatial_ref": CRS(code).to_wkt()}


def cells(places):
    """Each cell's point, in the user's layout."""
    return places.scatter(places.points.T)


def moved(array, source, target):
    x, y = np.meshgrid(array.x, array.y)
    return np.array(Transformer.from_crs(source, target, always_xy=True).transform(x, y))


@pytest.mark.parametrize(
    "mapping", [{"grid_mapping_name": "latitude_longitude"}, wkt(4326), {"epsg_code": "EPSG:4269"}]
)
def test_x_and_y_under_a_geographic_system_are_the_sphere(mapping):
    array = raster(mapping, (5, 70), 1.0)
    training = read_fields(array)
    assert training.places.geometry.sphere and training.places.crs.is_geographic
    for at in (array.drop_vars("crs"), array.drop_vars("crs").rename(x="lon", y="lat")):
        assert_array_equal(cells(inputs.places_for(training, at, "`at`")), cells(training.places))
    metres = read_places(raster(mapping))
    assert not metres.geometry.sphere and metres.crs is None


def test_x_and_y_under_a_rotated_pole_are_unrotated():
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    pole["grid_mapping_name"] = "rotated_latitude_longitude"
    for mapping in (pole, {"crs_wkt": CRS.from_cf(pole).to_wkt()}):
        places = read_places(raster(mapping, (0, 0), 1.0))
        assert_allclose(cells(places)[:, 0, 0], [18, 50.75])
        assert places.crs.is_geographic and not places.crs.is_derived


@pytest.mark.parametrize(
    ("ours", "theirs"), [(32632, 32633), (32632, 4326), (4326, 32633), (32632, 3035)]
)
def test_given_in_another_system_is_transformed_and_keeps_its_labels(ours, theirs):
    def near_the_alps(code):
        corner = Transformer.from_crs(4326, code, always_xy=True).transform(12, 47)
        return raster(wkt(code), corner, 0.01 if code == 4326 else 1000.0)

    training, given = read_fields(near_the_alps(ours)), near_the_alps(theirs)
    fields = inputs.fields_for(training, given)
    chunked = inputs.chunked_fields_for(training, given.chunk())
    for places in (fields.places, inputs.targets_for(training, fields.places), chunked.places):
        assert_allclose(cells(places), moved(given, theirs, ours), rtol=1e-12)
        assert (np.diff(places.points[:, 1]) >= -1e-9).all()
        assert places.crs == CRS(ours)
    xr.testing.assert_equal(fields.to_xarray(), given)
    assert_array_equal(chunked.read(given.values), fields.values)


def test_one_system_in_other_words_or_in_kilometres_stays_a_regular_grid():
    training = read_fields(raster(wkt(32632)))
    assert_array_equal(inputs.places_for(training, raster(), "it").points, training.places.points)
    for false_easting in (500.0, 5e5):
        km = raster(ZONE_32 | {"false_easting": false_easting}, (700, 5200), 1.0, "km")
        with pytest.warns(FitWarning, match="1 km is 1000 m"):
            assert_array_equal(inputs.places_for(training, km, "it").points, training.places.points)


def test_the_central_meridian_is_the_false_easting_in_any_unit():
    training = read_fields(raster(corner=(500, 2), step=1.0, units="km"))
    places = inputs.targets_for(training, {"lon": [9.0], "lat": [0.0]})
    assert_allclose(places.points, [[500, 0]], atol=1e-9)


def test_scan_angles_stay_radians_and_meet_longitudes_and_latitudes():
    array = raster(SATELLITE, (-0.024052, 0.095340), 56e-6, "rad")
    training = read_fields(array)
    assert_array_equal(cells(training.places)[0, 0], array.x)
    # The worked example of the GOES-R user's guide, and a place behind the Earth.
    with pytest.warns(FitWarning, match="1 places of `at` lie outside"):
        places = inputs.targets_for(training, {"lon": [-84.690932, 100], "lat": [33.846162, 0]})
    assert_allclose(cells(places).T, [[-0.024052, 0.095340], [np.nan, np.nan]], atol=1e-7)


def test_fits_that_were_saved_with_the_earlier_readings_see_their_own_points():
    angles = raster(SATELLITE, (-0.02, 0.09), 56e-6, "rad")
    now = read_fields(angles)
    saved = replace(now, places=replace(now.places, points=np.degrees(now.places.points)))
    assert_array_equal(inputs.places_for(saved, angles, "it").points, saved.places.points)
    degrees = raster(wkt(4326), (-2, 50), 1.0)
    flat = read_fields(degrees.drop_vars("crs"))
    saved = replace(flat, places=replace(flat.places, coords=read_places(degrees).coords))
    for training in (saved, flat):
        assert_array_equal(inputs.places_for(training, degrees, "it").points, flat.places.points)


def test_a_covariate_raster_in_another_system_is_read_where_the_places_are():
    training = read_places(raster(wkt(32632)))
    globe = raster(wkt(4326), (11.5, 47.1), 0.01, shape=(30, 30))[0]
    latitude = as_map(0 * globe + globe.y, training, "a covariate")(training)
    assert_allclose(training.scatter(latitude), moved(raster(), 32632, 4326)[1], atol=1e-3)


def test_the_named_grid_mapping_is_chosen_wherever_it_is_named():
    both = raster(wkt(32632)).assign_coords(other=((), 0, wkt(32633)))
    encoded = both.copy()
    encoded.encoding["grid_mapping"] = "other"
    extended = both.assign_attrs(grid_mapping="other: x y").to_dataset().reset_coords()
    for source in (encoded, extended, raster(None).assign_attrs(crs="EPSG:32633")):
        assert read_places(source).crs == CRS(32633)
    with pytest.warns(FitWarning, match="several grid mappings"):
        read_places(both)


def test_a_system_that_cannot_be_checked_is_not_passed_in_silence():
    training = read_fields(raster())
    with pytest.warns(FitWarning, match="does not carry it"):
        inputs.targets_for(training, raster(None).assign_attrs(grid_mapping="crs"))
    with pytest.warns(FitWarning, match="not understood"):
        inputs.targets_for(training, raster({"grid_mapping_name": "home_made"}))
    with pytest.raises(ValueError, match="give x and y a grid mapping"):
        inputs.targets_for(read_fields(raster(None)), {"lon": [9], "lat": [47]})


def test_targets_are_far_only_if_all_of_them_are(recwarn):
    training = read_fields(raster())
    inputs.targets_for(training, {"x": [7.05e5, 0], "y": [5.2e6, 0]})
    assert not recwarn
    with pytest.warns(FitWarning, match="far from the training data"):
        inputs.targets_for(training, {"x": [5.2e6], "y": [7e5]})


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("code", [32633, 4326])
def test_a_result_is_cf_with_the_targets_system_and_the_given_times(tmp_path, code, chunked):
    given = raster()
    given.time.attrs["bounds"] = "time_bnds"
    given.time.encoding = {"units": "hours since 1900-01-01", "calendar": "standard", "dtype": "i4"}
    corner, step = ((12, 47), 0.25) if code == 4326 else ((2.4e5, 5.2e6), 500.0)
    training = read_fields(given)
    stale = {"GeoTransform": "0 1 0 0 0 -1"}
    places = inputs.places_for(training, raster(wkt(code) | stale, corner, step), "`at`")
    source = inputs.chunked_fields_for(training, given.chunk()) if chunked else training
    mean = places.label(np.zeros((3, 4, 5)), source.replicates)
    arguments.dataset({"mean": mean}, training).to_netcdf(tmp_path / "out.nc")

    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert file.Conventions.startswith("CF-")
        assert CRS.from_cf(vars(file[file["mean"].grid_mapping])) == CRS(code)
        assert (file["x"].axis, file["y"].axis) == ("X", "Y")
        assert file["x"].units == ("degrees_east" if code == 4326 else "m")
        assert not any("_FillValue" in vars(file[name]) for name in ("x", "y", "time"))
        assert vars(file["time"]) == {"units": "hours since 1900-01-01", "calendar": "standard"}
        assert file["time"].dtype == "i4"
    assert not given.x.attrs
    with pytest.importorskip("rasterio").open(f"netcdf:{tmp_path / 'out.nc'}:mean") as gdal:
        assert gdal.crs.to_epsg() == code
        assert_allclose(gdal.xy(0, 0), corner)
        assert_allclose(gdal.res, step)


@pytest.mark.parametrize("mapping", [wkt(32632), ZONE_32 | {"false_easting": 500.0}])
def test_gdal_places_a_result_in_kilometres(tmp_path, mapping):
    fields = read_fields(raster(mapping, (700, 5200), 1.0, "km"))
    result = fields.places.wrap(fields.values[0], name="mean")
    result.to_netcdf(tmp_path / "out.nc")
    assert_array_equal(inputs.places_for(fields, result, "it").points, fields.places.points)
    with pytest.importorskip("rasterio").open(f"netcdf:{tmp_path / 'out.nc'}:mean") as gdal:
        to_metres = Transformer.from_crs(gdal.crs.to_wkt(), 32632, always_xy=True)
        assert_allclose(to_metres.transform(*gdal.xy(0, 0)), (7e5, 5.2e6), atol=1)
