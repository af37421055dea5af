import datetime
import json
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass, fields, is_dataclass, replace
from pathlib import Path

import arviz as az
import cftime
import netCDF4
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import fsbgl_pymc as fs
from fsbgl_pymc._bases import bind
from fsbgl_pymc._data import read_fields
from fsbgl_pymc._files import atomic
from fsbgl_pymc._fitting import storage
from fsbgl_pymc._fitting.storage import labels
from fsbgl_pymc._fitting.storage.archive import FORMAT

OTHER_STACK = os.environ.get("FSBGL_OTHER_PYTHON")
AT = {"lon": [1.1, 3.3, 8.0], "lat": [33.0, 34.0, 39.5]}
QUICK = {"method": "map", "progressbar": False}

pytestmark = pytest.mark.filterwarnings("ignore:The Laplace approximation failed its check")


@dataclass(frozen=True, kw_only=True)
class Askey(fs.Covariance):
    power: object = 3.0

    def correlation(self, distance):
        return (1 - distance / self.support) ** self.power


class Steeper(Askey):
    def correlation(self, distance):
        return super().correlation(distance) ** 2


def waves(points):
    return np.cos(points[:, :1] * np.arange(3) / 3)


def northing(points):
    return points[:, 1] - 35


def widening(points):
    return 1 + points[:, 0] / 10


@pytest.fixture(scope="module")
def grid():
    rng = np.random.default_rng(0)
    lat, lon = np.linspace(40, 30, 8), np.linspace(0, 10, 9)
    values = lat[:, None] + rng.normal(size=(12, 1, 1)) * np.sin(lon / 3)
    values = values + rng.normal(size=values.shape) * np.exp(lon / 6) / 5
    values[0, 2, 3] = np.nan
    time = [cftime.Datetime360Day(2000 + k, 2, 30) for k in range(12)]
    coords = {"time": time, "lat": lat, "lon": lon}
    return xr.DataArray(values, coords, name="tas", attrs={"units": "K"})


@pytest.fixture(scope="module")
def fit(grid):
    cov = fs.TaperedMatern(smoothness=0.5, support=3.0)
    return fs.fit(grid, cov=cov, bootstrap=2, draws=100, random_seed=1, progressbar=False)


@pytest.fixture(scope="module")
def saved(fit, tmp_path_factory):
    fit.save(path := tmp_path_factory.mktemp("saved") / "fit.nc")
    return path


@pytest.fixture(scope="module")
def custom(grid, tmp_path_factory):
    cov = fs.Wendland(support=2.0) + Askey(power=4.0, max_support=3.0)
    model = {"basis": waves, "cov": cov, "mean": fs.Regression("lon", northing), "scale": widening}
    result = fs.fit(grid, **model, precision="scalar", errors=0.05, **QUICK)
    result.save(path := tmp_path_factory.mktemp("custom") / "fit.nc")
    return result, path


def assert_same(a, b):
    """Equal in type and in every part, however deep."""
    assert type(a) is type(b) or (isinstance(a, float) and isinstance(b, float))
    if is_dataclass(a):
        for field in fields(a):
            assert_same(getattr(a, field.name), getattr(b, field.name))
    elif isinstance(a, xr.Variable | xr.Dataset):
        xr.testing.assert_identical(a, b)
    elif isinstance(a, np.ndarray):
        np.testing.assert_array_equal(a, b, strict=True)
    elif isinstance(a, dict):
        assert_same(list(a.items()), list(b.items()))
    elif isinstance(a, list | tuple):
        for pair in zip(a, b, strict=True):
            assert_same(*pair)
    else:
        assert a == b or (a != a and b != b)


def round_trip(record, folder):
    storage.write(record, folder / "fit.nc")
    return storage.read(folder / "fit.nc")


def python(code, *arguments, executable=sys.executable):
    root = str(Path(fs.__file__).parents[1])
    command = [executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, env=os.environ | {"PYTHONPATH": root}, capture_output=True)


@pytest.mark.slow
def test_every_part_of_a_fit_comes_back(fit, saved):
    loaded = fs.load(saved)
    assert fit._record.scale.log_sd.any()
    assert_same(loaded._record, fit._record)
    assert repr(loaded) == repr(fit)
    xr.testing.assert_identical(loaded.fields, fit.fields)
    draws = [each.simulate(AT, draws=2, random_seed=1) for each in (loaded, fit)]
    xr.testing.assert_identical(*draws)


@pytest.mark.slow
def test_a_new_process_predicts_identically_and_its_killed_write_harms_nothing(
    fit, saved, tmp_path
):
    path = Path(shutil.copy(saved, tmp_path))
    code = f"""
import os, sys
import fsbgl_pymc as fs
from fsbgl_pymc._fitting.storage import archive

fit = fs.load(sys.argv[1])
fit.predict({AT}).to_netcdf(sys.argv[2])
write = archive._write_variable

def write_and_die(file, *arguments):
    write(file, *arguments)
    file.sync()
    os.kill(os.getpid(), 9)

archive._write_variable = write_and_die
fit.save(sys.argv[1])
"""
    finished = python(code, path, tmp_path / "predicted.nc")
    assert abs(finished.returncode) == 9, finished.stderr.decode()
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "predicted.nc"), fit.predict(AT))
    (unfinished,) = tmp_path.glob(".*.part")
    assert 0 < unfinished.stat().st_size < saved.stat().st_size
    assert path.read_bytes() == saved.read_bytes()


@pytest.mark.skipif(not OTHER_STACK, reason="FSBGL_OTHER_PYTHON names no other stack")
def test_each_stack_predicts_from_the_others_file(fit, saved, tmp_path):
    code = f"""
import sys
import pymc
import fsbgl_pymc as fs

ours = fs.load(sys.argv[1])
ours.predict({AT}).to_netcdf(sys.argv[2] + "/from_ours.nc")
theirs = fs.fit(ours.fields, method="nuts", chains=1, tune=10, draws=10, random_seed=1)
theirs.predict({AT}).to_netcdf(sys.argv[2] + "/from_theirs.nc")
theirs.save(sys.argv[2] + "/theirs.nc")
print(pymc.__version__)
"""
    finished = python(code, saved, tmp_path, executable=OTHER_STACK)
    assert finished.returncode == 0, finished.stderr.decode()
    assert finished.stdout.split()[-1].decode()[0] != pm.__version__[0]
    theirs = fs.load(tmp_path / "theirs.nc")
    for name, each in {"from_ours.nc": fit, "from_theirs.nc": theirs}.items():
        there = xr.load_dataset(tmp_path / name)
        xr.testing.assert_allclose(each.predict(AT), there, rtol=1e-10, atol=0)
    assert set(az.summary(theirs.idata, kind="stats").index) == set(theirs.parameters)
    assert theirs.idata.sample_stats["diverging"].shape == (1, 10)


def test_other_tools_can_read_the_file(fit, saved):
    posterior = xr.load_dataset(saved, group="posterior")
    xr.testing.assert_equal(posterior, fit._record.groups["posterior"])
    with netCDF4.Dataset(saved) as file:
        assert file.fsbgl_format == 6
        reference = json.loads(file["manifest"][:].tobytes())["precision"]
        np.testing.assert_array_equal(file[reference["variable"]][:], fit.precision)


def stations():
    rng = np.random.default_rng(1)
    coords = {
        "station": ["007", "Zürich", "=1+1", ""],
        "x": ("station", rng.random(4).astype("f4"), {"units": "km", "_FillValue": -1}),
        "y": ("station", rng.random(4).astype(">f8")),
        "height / m": ("station", [1, 2, 3, 4], {"scale_factor": 2}),
        "coastal": ("station", [True, False, True, True]),
        "owner": ("station", np.array(["a", None, 3, b"b"], dtype=object)),
        "level": 850,
        "source": "gauges",
    }
    attrs = {"none": None, "nested": {"a": (1, np.float32(2))}, 3: np.eye(2), "flag": True}
    return xr.DataArray(rng.random((4, 4)), coords, ("time", "station"), ("rain", 1), attrs)


@pytest.mark.parametrize(
    "time",
    [
        pd.to_datetime(["2001-01-01", "1700-01-01", None, "2020-02-29"]),
        pd.to_timedelta([1, 2, 3, 4], unit="h"),
        pd.period_range("2001-01", periods=4, freq="M"),
        pd.date_range("2001-01-01", periods=4, tz="Europe/Oslo"),
        pd.interval_range(0, 4),
        pd.CategoricalIndex(["DJF", "MAM", "JJA", "SON"]),
        [datetime.date(2001, 1, day) for day in (1, 2, 3, 4)],
        [cftime.DatetimeNoLeap(year, 1, 1, 12) for year in range(4)],
        pd.MultiIndex.from_product([["r1", "r2"], [1990, 1991]], names=["member", "year"]),
    ],
    ids=lambda time: type(time[0]).__name__,
)
def test_the_users_labels_come_back(fit, tmp_path, time):
    stacked = isinstance(time, pd.MultiIndex)
    coords = xr.Coordinates.from_pandas_multiindex(time, "time") if stacked else {"time": time}
    before = read_fields(stations().assign_coords(coords))
    after = round_trip(replace(fit._record, fields=before, local=None), tmp_path).fields
    assert_same(after.attrs, before.attrs)
    xr.testing.assert_identical(after.to_xarray(), before.to_xarray())


simple = st.one_of(
    st.none(), st.booleans(), st.integers(), st.floats(), st.text(), st.binary(), st.datetimes()
)


@pytest.mark.slow
@given(st.recursive(simple, lambda x: st.lists(x) | st.tuples(x) | st.dictionaries(st.text(), x)))
def test_attributes_survive_json(value):
    text = json.dumps(labels.encode(value), allow_nan=False)
    assert_same(labels.decode(json.loads(text)), value)


def test_an_attribute_of_any_other_type_is_kept_as_text():
    assert labels.decode(labels.encode({"file": Path("runs")})) == {"file": "runs"}


@pytest.mark.parametrize("spec", [None, fs.Needlets(1), fs.Cosine(2), fs.EOFs()], ids=repr)
def test_each_built_in_basis_comes_back(fit, tmp_path, spec):
    places, values = fit._record.fields.places, fit._record.fields.values
    record = replace(fit._record, basis=bind(spec, places.geometry, places.points, values))
    assert_same(round_trip(record, tmp_path), record)


def test_sampler_statistics_and_a_matrix_of_penalties_come_back(fit, tmp_path):
    diverging = xr.DataArray([[True, False]], {"chain": [0], "draw": [0, 1]})
    stats = xr.Dataset({"diverging": diverging}, attrs={"sampling_time": 1.5})
    groups = fit._record.groups | {"sample_stats": stats}
    record = replace(fit._record, groups=groups, penalty=np.abs(fit.precision), nugget=0.0)
    assert_same(round_trip(record, tmp_path), record)


def test_given_maps_and_a_regression_scale_come_back(grid, tmp_path):
    maps = {"mean": grid.mean("time"), "scale": fs.Regression("lon", grid.std("time"))}
    record = fs.fit(grid, basis=None, cov=fs.GaspariCohn(support=3.0), **maps, **QUICK)._record
    assert_same(round_trip(record, tmp_path), record)


CODE = {"basis": waves, "cov": Askey(), "functions": [widening, northing]}


@pytest.mark.parametrize("cov", [Askey(support=9.0), fs.Wendland() + Askey(max_support=1.0)])
def test_a_users_code_is_passed_again_and_takes_the_stored_settings(custom, cov):
    fit, path = custom
    loaded = fs.load(path, **CODE | {"cov": cov})
    assert_same(loaded._record.cov, fit._record.cov)
    assert repr(loaded) == repr(fit)
    xr.testing.assert_identical(loaded.predict(AT), fit.predict(AT))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"basis": None}, "your own basis"),
        ({"basis": lambda points: 2 * waves(points)}, "basis does not give the values"),
        ({"cov": None}, r"your own covariance \(Askey\)"),
        ({"cov": Steeper()}, "Steeper does not give the values"),
        ({"functions": [northing]}, r"\(widening\) for the scale"),
        ({"functions": [widening, lambda points: northing(points) + 1e-3]}, "covariate of the"),
        ({"functions": [widening, northing, lambda points: points[:, 0]]}, "does not use"),
    ],
)
def test_missing_or_different_code_is_refused(custom, change, message):
    with pytest.raises(ValueError, match=message):
        fs.load(custom[1], **CODE | change)


@pytest.mark.parametrize("name", ["basis", "cov"])
def test_code_that_the_fit_did_not_use_is_refused(saved, name):
    with pytest.raises(ValueError, match=f"without `{name}=`"):
        fs.load(saved, **{name: CODE[name]})


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.999])
def test_a_truncated_file_is_refused(saved, tmp_path, share):
    whole = saved.read_bytes()
    (tmp_path / "cut.nc").write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(ValueError, match="truncated or damaged"):
        fs.load(tmp_path / "cut.nc")


def test_one_changed_number_is_noticed(saved, tmp_path):
    with netCDF4.Dataset(path := shutil.copy(saved, tmp_path), "a") as file:
        file["/mean/values"][0] += 1e-9
    with pytest.raises(ValueError, match="checksum"):
        fs.load(path)


def test_foreign_newer_and_absent_files_are_refused(grid, saved, tmp_path):
    grid.to_netcdf(tmp_path / "data.nc")
    (tmp_path / "table.csv").write_text("lon,lat\n")
    for name in ("data.nc", "table.csv"):
        with pytest.raises(ValueError, match="not a saved fit"):
            fs.load(tmp_path / name)
    with netCDF4.Dataset(path := shutil.copy(saved, tmp_path), "a") as file:
        file.fsbgl_format = FORMAT + 1
    with pytest.raises(ValueError, match=rf"format {FORMAT + 1}.*Upgrade"):
        fs.load(path)
    with pytest.raises(FileNotFoundError, match="no file"):
        fs.load(tmp_path / "absent.nc")


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
def test_a_failed_write_leaves_only_the_old_file(tmp_path, error):
    (path := tmp_path / "file").write_text("old")
    with pytest.raises(error), atomic(path) as temporary:
        temporary.write_text("new")
        raise error
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"


@pytest.mark.skipif(sys.platform == "win32", reason="needs links and modes")
def test_replacing_a_file_keeps_its_mode_and_its_links(tmp_path):
    (path := tmp_path / "file").touch(0o600)
    (link := tmp_path / "link").symlink_to(path)
    with atomic(link) as temporary:
        temporary.write_text("new")
    assert (link.is_symlink(), path.read_text(), path.stat().st_mode & 0o777) == (
        True,
        "new",
        0o600,
    )
