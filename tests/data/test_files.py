import subprocess
import sys
from pathlib import Path

import iris_sample_data
import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from fsbgl_pymc import _memory
from fsbgl_pymc._data import check_training, open_fields, open_places, read_fields, read_places

ROOT = Path(__file__).parents[2]
SAMPLES = Path(iris_sample_data.path)


@pytest.fixture
def dataset():
    time = xr.date_range("2000-02-27", periods=4, calendar="360_day", use_cftime=True)
    values = 280 + np.random.default_rng(0).normal(size=(4, 30, 40))
    values[0, 0, 0] = np.nan
    return xr.Dataset(
        {
            "tas": (("time", "lat", "lon"), values, {"units": "K"}),
            "area": (("lat", "lon"), np.ones((30, 40))),
            "lat_bnds": (("lat", "nv"), np.zeros((30, 2)), {"units": "degrees_north"}),
            "crs": ((), 0, {"grid_mapping_name": "latitude_longitude"}),
        },
        {"time": time, "lat": np.arange(30.0), "lon": np.arange(40.0)},
    )


def test_a_packed_file_with_a_360_day_calendar(dataset, tmp_path):
    packing = {"dtype": "i2", "scale_factor": 0.001, "add_offset": 280.0, "_FillValue": -32767}
    dataset.to_netcdf(tmp_path / "a.nc", encoding={"tas": packing})
    result = read_fields(open_fields(tmp_path / "a.nc")).to_xarray()
    assert_allclose(result, dataset.tas, atol=0.0005, rtol=0)
    result.to_netcdf(tmp_path / "b.nc")
    assert open_fields(tmp_path / "b.nc").time.dt.day.values.tolist() == [27, 28, 29, 30]


def test_files_are_joined_along_time_or_as_members(dataset, tmp_path):
    for i in (0, 1):
        dataset.isel(time=slice(2 * i, 2 * i + 2)).to_netcdf(tmp_path / f"part{i}.nc")
        member = dataset.assign(tas=dataset.tas.copy(data=dataset.tas + i))
        member.to_netcdf(tmp_path / f"member{i}.nc")
    assert_array_equal(open_fields(tmp_path / "part*.nc"), dataset.tas)
    assert_array_equal(open_fields(tmp_path / "member*.nc"), [dataset.tas, dataset.tas + 1])
    with pytest.raises(ValueError, match="overlap"):
        open_fields([tmp_path / "part0.nc", tmp_path / "member0.nc"])
    dataset.assign_coords(lon=dataset.lon + 1).to_netcdf(tmp_path / "part2.nc")
    with pytest.raises(ValueError, match="differ in their grids"):
        open_fields(tmp_path / "part*.nc")


def test_the_choices_of_variable_are_listed(dataset, tmp_path):
    dataset.assign(pr=dataset.tas * 2).to_netcdf(path := tmp_path / "a.nc")
    for variable in (None, "rain"):
        with pytest.raises(ValueError, match=r"'tas'.*'pr'"):
            open_fields(path, variable)
    assert_array_equal(open_fields(path, "pr"), dataset.tas * 2)
    with pytest.raises(ValueError, match="applies to a station table"):
        open_fields(path, "pr", dayfirst=True)


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_truncated_file_is_refused(dataset, tmp_path, form):
    dataset.to_netcdf(path := tmp_path / "a.nc", format=form)
    path.write_bytes(path.read_bytes()[:-5000])
    with pytest.raises(ValueError, match="truncated"):
        open_fields(path)


@pytest.mark.parametrize(
    ("name", "shape"),
    [("A1B_north_america.nc", (240, 37, 49)), ("NEMO/*.nc", (3, 330, 360))],
)
def test_real_model_output(name, shape):
    array = open_fields(SAMPLES / name)
    fields = read_fields(array)
    check_training(fields)
    assert array.shape == shape
    xr.testing.assert_equal(fields.to_xarray(), array)
    places = read_places(open_places(SAMPLES / name))
    assert places.dims == array.dims[1:]
    assert_array_equal(places.index, fields.places.index)


def declare(path, axes=True, **sizes):
    with netCDF4.Dataset(path, "w") as file:
        for dim, size in sizes.items():
            file.createDimension(dim, size)
            axis = file.createVariable(dim, "f8", dim, chunksizes=[min(size, 100)])
            if axes:
                axis[:] = np.linspace(0, 80, size)
        file.createVariable("v", "f4", tuple(sizes), chunksizes=[10] * len(sizes))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_inputs_too_large_are_refused_under_a_2_gb_cap(tmp_path):
    declare(tmp_path / "values.nc", time=1000, lat=10_000, lon=10_000)
    declare(tmp_path / "memory.nc", time=300, lat=1000, lon=1000)
    declare(tmp_path / "axis.nc", axes=False, time=10**11, lat=10, lon=10)
    rows = "".join(f"{i},{i},{i},1\n" for i in range(20_000))
    (tmp_path / "sparse.csv").write_text("x,y,time,value\n" + rows)
    script = """
import pathlib, resource, sys
from fsbgl_pymc._data import open_fields, open_places
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
folder = pathlib.Path(sys.argv[1])
jobs = [(open_fields, path) for path in folder.iterdir()]
for read, path in [*jobs, (open_places, folder / "values.nc")]:
    try:
        read(path)
    except MemoryError as error:
        print(error)
"""
    command = [sys.executable, "-c", script, tmp_path]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    assert output.count("the limit is") == 2
    assert output.count("needs about") == 3


def test_the_memory_guard_gives_the_estimate_what_is_left_and_the_remedy(monkeypatch):
    monkeypatch.setenv("FSBGL_MEMORY_GB", "1.5")
    _memory.require(1.5e9, "the factor", "lower the support")
    with pytest.raises(MemoryError, match=r"The factor .* 3\.0 GB .* 1\.5 GB .* Lower the support"):
        _memory.require(3e9, "the factor", "lower the support")
    monkeypatch.setenv("FSBGL_MEMORY_GB", "lots")
    with pytest.raises(ValueError, match="positive number"):
        _memory.available()


@pytest.mark.skipif(sys.platform != "linux", reason="needs control groups")
def test_a_control_group_limits_the_memory(monkeypatch, tmp_path):
    (tmp_path / "memory").mkdir()
    for name, text in {
        "memory.max": "5000",
        "memory.current": "3000",
        "memory.stat": "inactive_file 500",
        "memory/memory.limit_in_bytes": "5000",
        "memory/memory.usage_in_bytes": "3000",
        "memory/memory.stat": "total_inactive_file 500",
    }.items():
        (tmp_path / name).write_text(text)
    monkeypatch.delenv("FSBGL_MEMORY_GB", raising=False)
    monkeypatch.setattr(_memory, "_CGROUPS", tmp_path)
    assert _memory.available() == 2500
