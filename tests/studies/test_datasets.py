import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from models import datasets


@pytest.fixture(scope="module")
def glosea():
    pytest.importorskip("iris_sample_data")
    return datasets.glosea()


def test_glosea_is_split_by_member_and_thinned(glosea):
    assert glosea.train.sizes == {"field": 60, "lat": 73, "lon": 96}
    assert glosea.truth.sizes == {"field": 18, "lat": 145, "lon": 192}
    assert glosea.truth.count() == 18 * (143 * 192 - 71 * 96)
    assert_array_equal(glosea.truth.lat, np.linspace(-90, 90, 145))
    assert_array_equal(glosea.truth.lon, np.arange(192) * 1.875)
    assert_allclose(glosea.train.values.reshape(10, 6, -1).mean(axis=0), 0, atol=1e-10)
    whole = datasets.glosea_fine_test()
    xr.testing.assert_identical(whole[:, ::2, ::2], glosea.given)
    xr.testing.assert_identical(whole.where(glosea.truth.notnull()), glosea.truth)
    xr.testing.assert_identical(datasets.glosea("fine").train[:, ::2, ::2], glosea.train)


def test_bilinear_error_on_glosea(glosea):
    error = datasets.bilinear(glosea.given, glosea.truth) - glosea.truth
    assert error.count() == glosea.truth.count()
    assert np.sqrt((error**2).mean()) == pytest.approx(0.363, abs=5e-4)


def test_north_america_scores_later_years_between_the_coarse_cells():
    pytest.importorskip("iris_sample_data")
    split = datasets.north_america()
    assert split.train.shape == (200, 19, 25)
    assert split.train.time.max() < split.given.time.min()
    assert split.truth.count() == 40 * (37 * 49 - 19 * 25)
    expected = split.given.interp_like(split.truth.isel(time=0, drop=True))
    assert_allclose(datasets.bilinear(split.given, split.truth), expected, rtol=1e-6)


def grid(values, lat, lon):
    return xr.DataArray(values, coords={"lat": lat, "lon": lon})


def test_bilinear_wraps_only_a_global_grid():
    at = grid(np.zeros((1, 2)), [5.0], [-45.0, 45.0])
    world = grid([[10.0, 11, 12, 13], [0, 1, 2, 3]], [10.0, 0.0], [0.0, 90, 180, 270])
    assert_allclose(datasets.bilinear(world, at), [[6.5, 5.5]])
    assert_allclose(datasets.bilinear(world[:, :3], at), [[np.nan, 5.5]])
    with pytest.raises(ValueError, match="complete grid"):
        datasets.bilinear(world.where(world > 0), at)


def test_thermosphere_hides_a_checkerboard(tmp_path):
    data = np.random.default_rng(0).normal(size=(41, 45, 23))
    path = tmp_path / "sample.mat"
    savemat(path, {"data": data, "lon": np.arange(0, 360, 8), "lat": np.arange(-90, 90, 8)})
    split, whole = datasets.thermosphere(path), datasets.thermosphere_test(path)
    assert_array_equal(split.train.transpose("field", "lon", "lat"), data[:32, :, 1:])
    assert_array_equal(whole.transpose("field", "lon", "lat"), data[32:, :, 1:])
    assert_array_equal(split.given.notnull()[0, :2, :2], [[True, False], [False, True]])
    assert_array_equal(split.given.notnull(), split.truth.isnull())
    xr.testing.assert_identical(split.given.fillna(split.truth), whole)


def test_stations_hold_out_every_tenth(tmp_path):
    rdata = pytest.importorskip("rdata")
    rng = np.random.default_rng(0)
    data, places = rng.normal(size=(25, 150)), rng.uniform(size=(25, 2))
    rdata.write_rda(tmp_path / "tmin.RData", {"tmin": {"data": data, "lon.lat": places}})
    split = datasets.stations(tmp_path / "tmin.RData")
    assert_array_equal(split.truth.T, data[::10, 120:])
    assert_array_equal(split.truth.lat, places[::10, 1])
    assert_array_equal(
        xr.concat([split.train, split.given], "day").T, np.delete(data, [0, 10, 20], 0)
    )


def test_a_missing_file_says_where_to_get_it(tmp_path):
    with pytest.raises(FileNotFoundError, match="FullScaleBGL"):
        datasets.thermosphere(tmp_path / "absent.mat")
