"""Prediction and simulation over a `given` that Dask has chunked."""

import gc
import sys

import numpy as np
import pytest
import xarray as xr
from prediction_cases import Model, globe, points, square, stations, varying_scale, wave, with_gaps

import fsbgl_pymc as fs
from fsbgl_pymc._model.process.kriging import Kriging
from fsbgl_pymc._small_scale.compact.sparse import SparseEngine
from fsbgl_pymc._small_scale.compact.zonal import ZonalEngine

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")

SERIES, FINE = globe(5, 8, poles=True, seam=True, count=12), globe(11, 16, poles=True)
STATIONS = with_gaps(stations(False, count=12), 0.05)


@pytest.fixture(scope="module")
def fit():
    return Model.on(True, scale=varying_scale).fit(SERIES[:3])


@pytest.fixture(scope="module")
def local():
    return Model.on(False).fit(STATIONS, mean=fs.Regression(wave))


def assert_same(lazy, serial):
    xr.testing.assert_allclose(lazy, serial, rtol=1e-9, atol=1e-10)
    xr.testing.assert_identical(xr.zeros_like(lazy), xr.zeros_like(serial))


def results(fit, at, given, **options):
    found = fit.predict(at, given, quantiles=[0.1, 0.9], exceed=0, **options)
    draws = fit.simulate(at, given, draws=3, random_seed=1, **options)
    return xr.merge([found, draws], compat="equals", join="exact")


def test_nothing_is_read_until_asked_for_and_then_only_that(fit):
    read = []

    def record(block, block_id):
        read.append(block_id[0])
        return block

    chunks = SERIES.chunk(time=4).data.map_blocks(record, meta=np.empty((0, 0, 0)))
    lazy = results(fit, FINE, SERIES.copy(data=chunks))
    assert not read and lazy.chunksizes["time"] == (4, 4, 4)
    assert_same(lazy.isel(time=5).compute(), results(fit, FINE, SERIES).isel(time=5))
    assert set(read) == {1}


@pytest.mark.parametrize("chunks", [{"time": 1}, {"time": 5, "member": 1, "lon": 4}])
def test_chunks_of_any_shape_give_the_serial_result(fit, chunks):
    given = xr.concat([SERIES, -SERIES], xr.DataArray(["a", "b"], dims="member"))
    given = given.transpose("lon", "time", "lat", "member").astype("float32")
    assert_same(results(fit, FINE, given.chunk(chunks)).compute(), results(fit, FINE, given))


def test_gaps_empty_chunks_and_single_fields(fit, local):
    series = SERIES.where(SERIES.time > 30).where((SERIES.time != 70) | (SERIES.lat < 0))
    for given in (series, SERIES[0], SERIES.expand_dims(m=[1]).stack(run=("m", "time"))):
        lazy = given.chunk({dim: 4 for dim in given.dims if dim in ("time", "run")})
        assert_same(results(fit, FINE, lazy).compute(), results(fit, FINE, given))
    lazy = results(local, square(), STATIONS.chunk(time=2).to_dataset())
    assert_same(lazy.compute(), results(local, square(), STATIONS))


@pytest.mark.slow
def test_a_mean_that_has_to_be_kriged():
    training = square(5, count=6) + 8 * wave(points(square(5))).reshape(5, 5)
    fit, at = Model.on(False).fit(training, mean="empirical"), square(7)
    assert_same(results(fit, at, STATIONS.chunk(time=5)).compute(), results(fit, at, STATIONS))


def test_cell_averages(fit):
    lazy = results(fit, FINE, SERIES.chunk(time=5), averaged=True)
    assert_same(lazy.compute(), results(fit, FINE, SERIES, averaged=True))


def test_a_packed_file_is_decoded_chunk_by_chunk(fit, tmp_path):
    packing = {"t": {"dtype": "int16", "scale_factor": 1e-3, "_FillValue": -32768}}
    SERIES.where((SERIES.lat != 0) | (SERIES.lon != 90)).to_netcdf(
        tmp_path / "t.nc", encoding=packing
    )
    with xr.open_dataarray(tmp_path / "t.nc", chunks={"time": 5}, mask_and_scale=False) as raw:
        lazy = fit.predict(FINE, raw).compute()
    assert_same(lazy, fit.predict(FINE, xr.load_dataarray(tmp_path / "t.nc")))


@pytest.mark.parametrize("method", ["predict", "simulate"])
@pytest.mark.parametrize("scheduler", ["synchronous", "threads"])
def test_more_chunks_take_no_more_factorisations(fit, local, method, scheduler, monkeypatch):
    calls = []
    for engine in (ZonalEngine, SparseEngine):

        def counted(*arguments, factor=engine.factor, **options):
            calls.append(factor)
            return factor(*arguments, **options)

        monkeypatch.setattr(engine, "factor", counted)

    def count(model, at, given):
        calls.clear()
        getattr(model, method)(at, given).compute(scheduler=scheduler, num_workers=2)
        return len(calls)

    assert count(fit, FINE, SERIES.chunk(time=1)) == count(fit, FINE, SERIES) > 0
    # The places that a worker has seen data at grow over its first chunks, and then settle.
    long = with_gaps(stations(False, count=40), 0.05)
    assert count(local, square(), long.chunk(time=2)) <= 3 * count(local, square(), long)


@pytest.mark.slow
def test_a_cluster_gives_the_serial_result(fit, tmp_path):
    """Its workers are processes, so everything that they need must pickle."""
    options = {"n_workers": 2, "threads_per_worker": 1, "local_directory": tmp_path}
    with (
        distributed.LocalCluster(host="127.0.0.1", dashboard_address=None, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        found = results(fit, FINE, SERIES.chunk(time=2)).compute()
        assert not any(client.run(lambda: "pymc" in sys.modules).values())
    assert_same(found, results(fit, FINE, SERIES))


def test_bad_input_is_refused(fit):
    with pytest.raises(ValueError, match="of `given` lie on the plane"):
        fit.predict(FINE, square().chunk())
    with pytest.raises(ValueError, match="fitted in K"):
        fit.predict(FINE, SERIES.assign_attrs(units="degC").chunk())
    lazy = fit.predict(FINE, SERIES.where(SERIES.time != 50, np.inf).chunk(time=4))
    with pytest.raises(ValueError, match="infinite values"):
        lazy.compute()


def test_a_missing_dask_names_the_extra(fit, monkeypatch):
    given = SERIES.chunk(time=4)
    monkeypatch.setitem(sys.modules, "dask", None)
    with pytest.raises(ImportError, match=r"fsbgl-pymc\[dask\]"):
        fit.predict(FINE, given)


@pytest.mark.filterwarnings("ignore::fsbgl_pymc.FitWarning")
@pytest.mark.parametrize("spoilt", [slice(3, 4), slice(2, 12)], ids=["one field", "most fields"])
def test_a_valid_range_is_judged_on_all_the_chunks_together(fit, spoilt):
    given = SERIES.copy().assign_attrs(valid_range=[-10.0, 10.0])
    given[spoilt] += 40
    assert_same(fit.predict(FINE, given.chunk(time=1)).compute(), fit.predict(FINE, given))


@pytest.mark.slow
def test_factors_go_with_the_result(fit):
    def count():
        gc.collect()
        return sum(issubclass(type(x), Kriging) for x in gc.get_objects())

    before, lazy = count(), fit.predict(FINE, SERIES.chunk(time=6))
    lazy.compute(scheduler="synchronous")
    assert count() > before
    del lazy
    assert count() == before


@pytest.mark.slow
def test_censored_fields_with_gaps_are_predicted_alike_in_any_chunks():
    rain = STATIONS.clip(min=0)
    fit = Model.on(False).fit(rain, transform=fs.Transform(lower=0))
    lazy, loaded = (results(fit, square(), x).compute() for x in (rain.chunk(time=1), rain))
    xr.testing.assert_allclose(lazy, loaded, atol=1e-3)
