"""A record whose searches see a sample, and whose sums come from all its chunks."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

import fsbgl_pymc as fs
from fsbgl_pymc._data.pairing import Series
from fsbgl_pymc._fitting.long.sampling import spread_over

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::fsbgl_pymc.FitWarning")]
dask = pytest.importorskip("dask")

DAYS, PLACES = 2000, 30
QUICK = {"method": "map", "progressbar": False, "sample_size": 100}
X, Y = np.random.default_rng(0).random((2, PLACES))
APART = cdist(*2 * [np.column_stack([X + (X > 0.5), Y])]) / 0.4
COVARIANCE = (1 + APART) * np.exp(-APART) + 0.05 * np.eye(PLACES)
"""The two sides of a coast are far apart, which no covariance of distance can say."""


def record(phi=0.0, seed=1, days=DAYS):
    noise = np.random.default_rng(seed).normal(size=(days, PLACES))
    values = lfilter([np.sqrt(1 - phi**2)], [1, -phi], noise, axis=0)
    coords = {"time": pd.date_range("2001", periods=days), "x": ("site", X), "y": ("site", Y)}
    values = values @ np.linalg.cholesky(COVARIANCE).T + 3 * X
    return xr.DataArray(values, coords, ("time", "site"), "tas", {"units": "K"})


def with_predictor(fields):
    axes = {"time": fields.time.values, "y": [0.0, 1.0], "x": [0.0, 1.0]}
    values = np.random.default_rng(5).normal(size=(len(fields), 2, 2))
    coarse = xr.DataArray(values, axes, name="model")
    return fields + 2 * coarse.interp(x=fields.x, y=fields.y).values, coarse


def words(fit):
    return " ".join(repr(fit).split())


@pytest.fixture(scope="module")
def chunked():
    return fs.fit(record().chunk(time=300), **QUICK)


def test_the_mean_and_its_error_are_those_of_all_the_fields(chunked):
    mean, index = chunked._record.mean, chunked._training.places.index
    np.testing.assert_allclose(mean.values[index], record().mean("time"), atol=1e-10)
    np.testing.assert_allclose(mean.covariance, 1 / DAYS)
    assert "2,000 fields" in words(chunked) and "come from 100 of the fields" in words(chunked)
    assert "gave the mean and the local covariance" in words(chunked)
    assert chunked.fields.chunks is not None


def test_a_seasonal_mean_with_gaps_is_least_squares_at_each_place():
    fields = record() + np.cos(2 * np.pi * np.arange(DAYS) / 365.25)[:, None] * Y
    fields = fields.where(np.random.default_rng(0).random(fields.shape) > 0.2)
    fit = fs.fit(fields.chunk(time=170), mean=fs.Seasonal(1), **QUICK)
    mean, own = fit._record.mean, fit._training.places.index[4]
    dates = mean.cycle.design(fs._data.read_fields(fields).replicates, "")
    design, seen = np.column_stack([np.ones(DAYS), dates]), fields[:, 4].notnull().values
    expected = np.linalg.lstsq(design[seen], fields.values[seen, 4], rcond=None)[0]
    np.testing.assert_allclose([mean.values[own], *mean.cycle.maps[:, own]], expected, atol=1e-8)
    assert "local covariance" not in fit._record.whole.estimates  # no field is complete


@pytest.mark.parametrize("phi", [0.0, 0.7])
def test_the_local_covariance_comes_near_to_the_true_one(phi):
    time, new = "time" if phi else None, record(seed=2, days=300)
    fit = fs.fit(record(phi).chunk(time=300), time=time, **QUICK)
    short = fs.fit(record(phi)[:100], time=time, **QUICK)
    new = new.assign_coords(time=pd.date_range("2010", periods=300, freq="100D"))
    white = np.linalg.solve(np.linalg.cholesky(COVARIANCE), (new.values - 3 * X).T)
    best = -(np.sum(white**2) / 300 + np.linalg.slogdet(2 * np.pi * COVARIANCE)[1]) / 2
    ours, theirs = (best - x.log_likelihood(new).mean().item() for x in (fit, short))
    assert ours < 0.25 and ours < theirs / 3


def test_the_slopes_are_the_ridge_regression_of_all_the_fields():
    fields, coarse = with_predictor(record())
    fit = fs.fit(fields.chunk(time=250), predictors=coarse.chunk(time=400), **QUICK)
    regression, own = fit._record.predictors.regression, fit._training.places.index[7]
    assert list(regression.terms.sizes(1)) == ["linear"]
    (variable,), cells = regression.variables, regression.columns[own]
    at = {"x": xr.DataArray(variable.points[:, 0]), "y": xr.DataArray(variable.points[:, 1])}
    x = variable.standardise(coarse.sel(at).values[:, variable.cells])[:, cells]
    x -= x.mean(axis=0)
    expected = np.linalg.solve(x.T @ x + regression.penalty * np.eye(4), x.T @ fields.values[:, 7])
    np.testing.assert_allclose(regression.slopes[0].values[own], expected, atol=1e-9)
    assert regression.climates[0].count == DAYS
    new, model = with_predictor(record(seed=3, days=500))
    assert 0.94 < fit.score(new, predictors=model)["coverage"] < 0.96


def test_a_record_in_memory_gives_the_same_fit_and_is_copied(chunked):
    fields = record()
    fit, given = fs.fit(fields, **QUICK), record(seed=4, days=3)[:, :20]
    fields[:] = 0
    xr.testing.assert_allclose(
        fit.predict(fields, given), chunked.predict(fields, given), atol=1e-9
    )
    xr.testing.assert_identical(fit.fields, record())


def test_results_for_the_training_fields_are_for_all_of_them(chunked):
    found = chunked.predict(record()[0, :3])
    assert found["mean"].chunks is not None and found.sizes["time"] == DAYS
    xr.testing.assert_allclose(found.compute(), chunked.predict(record()[0, :3], record()))
    assert chunked.residuals().sizes["time"] == DAYS


def test_small_records_are_saved_and_large_ones_are_asked_for(chunked, tmp_path, monkeypatch):
    chunked.save(tmp_path / "all.nc")
    xr.testing.assert_identical(fs.load(tmp_path / "all.nc").fields, record())
    monkeypatch.setattr("fsbgl_pymc._fitting.storage.long.MOST_CHUNKED_VALUES", 1000)
    chunked.save(tmp_path / "some.nc")
    loaded, given = fs.load(tmp_path / "some.nc"), record()[:2]
    assert repr(loaded) == repr(chunked)
    xr.testing.assert_identical(loaded.predict(given, given), chunked.predict(given, given))
    with pytest.raises(ValueError, match=r"without its 2,000 training fields.*`given`"):
        loaded.predict(given)


def test_wild_values_outside_the_sample_are_left_out_with_a_warning(chunked):
    fields = record()
    outside = ~fields.time.isin(chunked._training.replicates.coords["time"].values).values
    fields[np.flatnonzero(outside)[500], 3] = 700.0
    with pytest.warns(fs.FitWarning, match="1 values outside the sample"):
        fit = fs.fit(fields, **QUICK)
    np.testing.assert_allclose(fit._record.mean.values, chunked._record.mean.values, atol=0.005)
    with pytest.warns(fs.FitWarning, match="1 values outside the sample"):
        fit = fs.fit(fields, **QUICK | {"mean": "constant"})
    assert sum("outside the sample" in warning for warning in fit.warnings) == 1


def test_several_variables_are_sampled_on_the_same_days():
    both = {"a": record().chunk(time=500), "b": (record() + record(seed=9))[300:, :20]}
    fit = fs.fit(both, basis=None, **QUICK)
    assert "2,000 fields of 2 variables" in words(fit) and "the local covariance" in words(fit)
    mean, index = fit["a"]._record.mean, fit["a"]._training.places.index
    np.testing.assert_allclose(mean.values[index], record().mean("time"), atol=1e-10)
    assert fit.predict(record()[0, :2])["b"].sizes["time"] == DAYS


def test_rain_says_that_all_of_it_comes_from_the_sample():
    fit = fs.fit((record() - 1).clip(0).chunk(time=500) ** 2, transform="rain", **QUICK)
    assert "everything comes from 100 of the fields" in words(fit)


def test_unlabelled_times_keep_their_distance():
    fit = fs.fit(record(0.8).drop_vars("time"), time="time", **QUICK | {"sample_size": 200})
    assert fit.parameters["phi"] == pytest.approx(0.8, abs=0.03)


@pytest.mark.parametrize("length, step", [(10_950, "D"), (1100, "D"), (20_000, "h")])
def test_a_sample_covers_the_year_and_the_day(length, step):
    times = pd.date_range("1990", periods=length, freq=step)
    array = xr.DataArray(np.zeros((length, 10)), {"time": times}, ("time", "member"))
    kept = spread_over(Series("", array, array.dims), 256, None)
    chosen = times[kept["time"]]
    assert chosen.is_unique and len(chosen) * len(kept["member"]) == 256
    assert chosen.month.nunique() == 12 and chosen.hour.nunique() == times.hour.nunique()


@pytest.mark.parametrize("size", [5, 0.5, "all"])
def test_a_bad_sample_size_is_refused(size):
    with pytest.raises((ValueError, TypeError), match="sample_size"):
        fs.fit(record(), sample_size=size)


def test_a_fit_too_large_for_the_memory_is_refused_at_once(monkeypatch):
    monkeypatch.setenv("FSBGL_MEMORY_GB", "0.005")
    monkeypatch.setattr("fsbgl_pymc._fitting.stages.run", None)
    with pytest.raises(MemoryError, match=r"2,000 fields at 30 places.*sample_size="):
        fs.fit(record())


@pytest.mark.parametrize("by", [None, "location", "replicate"])
@pytest.mark.parametrize("time", [None, "time"])
def test_chunked_scores_and_regional_means_are_those_in_memory(by, time, monkeypatch):
    fit = fs.fit(record(0.3, days=60), time=time, scale=None, **QUICK)
    new = record(0.3, seed=2, days=50)
    given, truth = new[:, :20], new[::-1, 20:].where(new[::-1, 20:] < 4)
    truth, weights = truth[5:30] if time else truth, 1 + truth.x
    expected = fit.score(truth, given, by=by, weights=weights), fit.regional_mean(new[0], given)
    monkeypatch.setattr("fsbgl_pymc._prediction.fitted._FEWEST_STREAMED", 10)
    monkeypatch.setattr("fsbgl_pymc._prediction.assessor.Assessor._against", None)
    for known, true in (given.chunk(time=12), truth), (given, truth.chunk(time=7)):
        found = fit.score(true, known, by=by, weights=weights)
        if by is None:
            assert found == pytest.approx(expected[0], rel=1e-4)
        else:
            xr.testing.assert_allclose(found, expected[0], rtol=1e-4)
    found = fit.regional_mean(new[0], given.chunk(time=12))
    xr.testing.assert_allclose(found, expected[1], rtol=1e-4)


def test_files_open_lazily_as_they_open_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr("fsbgl_pymc._data.files.lazily._PART_VALUES", 900)
    fields = record(days=200).round(2)
    fields[3, 4] = -9999
    for k in range(2):
        packing = {"tas": {"dtype": "int32", "scale_factor": 0.01 / (k + 1), "_FillValue": -32768}}
        fields[100 * k : 100 * (k + 1)].to_netcdf(tmp_path / f"{k}.nc", encoding=packing)
    lazy = fs.open_fields(tmp_path / "*.nc", missing=-9999, lazy=True)
    assert len(lazy.chunks[0]) > 2 and np.isnan(lazy[3, 4].values)
    xr.testing.assert_identical(lazy.compute(), fs.open_fields(tmp_path / "*.nc", missing=-9999))
    assert fs.open_fields(tmp_path / "*.nc", lazy="auto").chunks is None


def test_the_command_streams_many_files(tmp_path, monkeypatch, capsys):
    from fsbgl_pymc._command import main

    monkeypatch.setattr("fsbgl_pymc._data.files.gridded._MOST_AT_ONCE", 1000)
    monkeypatch.chdir(tmp_path)
    for year, fields in record().groupby("time.year"):
        fields.to_netcdf(f"tas-{year}.nc")
    options = ["--sample-size", "100", "--method", "map", "--quiet"]
    assert main(["fit", "tas-*.nc", "-o", "fit.nc", *options]) == 0
    assert "2,000 fields" in capsys.readouterr().out
    assert main(["score", "fit.nc", "tas-*.nc", "--given", "tas-*.nc", "--quiet"]) == 0
    mapping = ["--resolution", "0.25", "--fields", "time=5:8", "-o", "map.nc"]
    assert main(["map", "tas-*.nc", *mapping, *options]) == 0
    assert (xr.load_dataset("map.nc").time == record().time[5:8].values).all()
