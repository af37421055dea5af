import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from models import datasets, downscaling, era5, pacific, rivals, teleconnections


def test_ridge_solves_its_normal_equations_and_knows_its_error():
    rng = np.random.default_rng(0)
    x, slopes = 5 + rng.normal(size=(400, 6)), rng.normal(size=(6, 2))
    y, new = 3 + x @ slopes + rng.normal(size=(400, 2)) * [0.5, 2], rng.normal(size=(4, 6))
    mean, sd = rivals.ridge(x, y, new)
    centred = x - x.mean(axis=0)
    gram, moment = centred.T @ centred, centred.T @ y
    candidates = [
        y.mean(axis=0) + (new - x.mean(axis=0)) @ np.linalg.solve(gram + p * np.eye(6), moment)
        for p in rivals._PENALTIES * gram.trace() / 6
    ]
    assert sum(np.allclose(mean, one, rtol=1e-9, atol=0) for one in candidates) == 1
    assert_allclose(sd, [0.5, 2], rtol=0.1)


def test_ridge_does_not_learn_noise():
    rng = np.random.default_rng(0)
    mean, sd = rivals.ridge(*(rng.normal(size=shape) for shape in [(40, 30), (40, 50), (99, 30)]))
    assert mean.std(axis=0).max() < 0.1
    assert sd.mean() == pytest.approx(1, abs=0.06)


def test_the_true_model_is_calibrated_and_beats_ridge_regression():
    rng = np.random.default_rng(0)
    covariance = teleconnections.true_covariance("teleconnected", rng)
    far = np.ptp(teleconnections.POINTS[[*np.unravel_index(covariance.argmin(), (400, 400))]], 0)
    assert covariance.min() < -1
    assert np.hypot(*far) > 8
    data = teleconnections.simulate(covariance, 40, rng)
    assert (data.given[0].count(), data.truth[0].count()) == (25, 375)
    best = rivals.kriging_scores(data, covariance)
    assert best["coverage"] == pytest.approx(0.95, abs=0.005)
    assert best["crps"] < rivals.ridge_scores(data)["crps"]


def test_era5_is_thinned_and_averaged_by_area():
    values, lat = np.random.default_rng(0).normal(size=(580, 8, 4)), 80.0 - 5 * np.arange(8)
    fields = datasets.gridded(values, lat, np.arange(4), "t2m", "temperature")
    thinned, averaged = era5.tasks(fields).values()
    assert_array_equal(thinned.given, values[576:, ::4, ::4])
    assert thinned.truth.count() == 4 * 30
    areas = np.sin(np.radians(lat + 2.5)) - np.sin(np.radians(lat - 2.5))
    expected = np.average(values[:, 4:].mean(axis=2), axis=1, weights=areas[4:])
    assert_allclose(averaged.given[:, 1, 0], expected[576:])
    assert_allclose(averaged.train_given[:, 1, 0], expected[:576])
    assert_array_equal(averaged.given.lat, [72.5, 52.5])
    assert averaged.given.attrs == fields.attrs
    assert_array_equal(averaged.truth, values[576:])


def test_era5_keeps_whole_coarse_cells_of_the_grib_file(tmp_path):
    eccodes = pytest.importorskip("eccodes")
    pytest.importorskip("cfgrib")
    values = np.random.default_rng(0).integers(270, 290, (2, 33, 49)).astype(float)
    keys = {"paramId": 167, "Nj": 33, "Ni": 49}
    for axis, letter, first, last in [("latitude", "j", 58, 50), ("longitude", "i", -10, 2)]:
        keys[f"{axis}OfFirstGridPointInDegrees"] = first
        keys[f"{axis}OfLastGridPointInDegrees"] = last
        keys[f"{letter}DirectionIncrementInDegrees"] = 0.25
    with open(tmp_path / "t.grib", "wb") as file:
        for hour, field in enumerate(values):
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib1")
            for key, value in (keys | {"dataTime": 100 * hour}).items():
                eccodes.codes_set(message, key, value)
            eccodes.codes_set_values(message, field.ravel())
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    fields = era5.read(tmp_path / "t.grib")
    assert_allclose(fields, values[:, :32, :48], atol=1e-3)
    assert (fields.lat[-1], fields.lon[-1]) == (50.25, 1.75)
    assert len(list(tmp_path.iterdir())) == 1


@pytest.fixture(scope="module")
def ocean(tmp_path_factory):
    """A folder of files like the Pacific's, whose first three cells are land; and their values."""
    rdata, folder = pytest.importorskip("rdata"), tmp_path_factory.mktemp("ocean")
    values, (lat, lon) = np.random.default_rng(0).normal(size=(90, 330)), np.mgrid[:9, 170:190:2]
    tables = [values, (np.arange(90) < 3)[:, None], np.column_stack([lon.ravel(), lat.ravel()])]
    for name, table in zip(pacific.FILES, tables, strict=True):
        rdata.write_rda(folder / f"{name}.rda", {name: pd.DataFrame(1.0 * table).add_prefix("V")})
    return folder, values


def test_the_pacific_gives_sea_cells_and_scores_the_others(ocean):
    fields = pacific.read(ocean[0])
    assert_array_equal(fields.values.reshape(330, 90).T[3:], ocean[1][3:])
    assert_array_equal(np.flatnonzero(pacific.split(fields).given[0].notnull()), [3, 78])
    data = pacific.split(fields, stations=20)
    assert (data.given.count(), data.truth.count()) == (6 * 20, 6 * 67)
    xr.testing.assert_equal(data.given.fillna(data.truth), fields[324:])
    with pytest.raises(ValueError, match="from 1 to 86 stations"):
        pacific.split(fields, stations=87)


def test_a_study_without_models_prints_the_rivals_alone(ocean, capsys):
    pacific.main([str(ocean[0]), "--rows"])
    header, _, row = capsys.readouterr().out.splitlines()
    assert row.startswith("| Ridge regression | 0.5")
    assert row.count("|") == header.count("|")


@pytest.mark.slow
def test_tasks_share_one_fit_which_is_printed(capsys):
    values = np.random.default_rng(0).normal(size=(580, 8, 8)).cumsum(axis=1).cumsum(axis=2)
    tasks = era5.tasks(datasets.gridded(values, np.arange(8), np.arange(8), "t2m", "temperature"))
    downscaling.study(tasks, {}, downscaling.KRIGING_AND_DEFAULTS, [1])
    printed = capsys.readouterr()
    names = [line.split(" | ")[0] for line in printed.out.splitlines()[2:]]
    assert names == ["| Stationary kriging: thinned", "| Stationary kriging: averaged"]
    assert printed.err.count("Stationary kriging\n") == 1
