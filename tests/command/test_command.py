import json
import os
import shlex
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fsbgl_pymc as fs
from fsbgl_pymc._command import inputs, main, outputs, parser
from fsbgl_pymc._command.messages import as_flags
from fsbgl_pymc._command.targets import regular_grid
from fsbgl_pymc._data import read_places
from fsbgl_pymc._fitting import stages

QUICK = "--method map --cov wendland --fix support=4 --mean constant --scale none -q"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A grid with an island, and a fit to it."""
    folder, rng = tmp_path_factory.mktemp("command"), np.random.default_rng(0)
    lat, lon = np.arange(30.0, 38), np.arange(-4.0, 5)
    values = rng.normal(size=(10, 1, 1)) * np.sin(lon / 3) + rng.normal(size=(10, 8, 9)) / 5
    values[:, 3:5, 3:5] = np.nan
    coords = {"time": pd.date_range("2001-01-01", periods=10), "lat": lat, "lon": lon}
    xr.DataArray(values, coords, name="sst", attrs={"units": "K"}).to_netcdf(folder / "sea.nc")
    assert main(["fit", str(folder / "sea.nc"), "-o", str(folder / "fit.nc"), *QUICK.split()]) == 0
    return folder


@pytest.fixture
def fsbgl(folder, tmp_path, monkeypatch, capsys):
    """Run a command line in a new folder that holds sea.nc and fit.nc."""
    for file in folder.iterdir():
        (tmp_path / file.name).write_bytes(file.read_bytes())
    monkeypatch.chdir(tmp_path)

    def run(line, code=0):
        returned, printed = main(shlex.split(line)), capsys.readouterr()
        assert returned == code, printed.err
        return printed

    return run


def files():
    return sorted(os.listdir())


def python(*arguments):
    environment = os.environ | {"PYTHONPATH": str(Path(fs.__file__).parents[1])}
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def test_help_and_version_do_not_import_the_library():
    finished = python("-X", "importtime", "-m", "fsbgl_pymc", "--version")
    assert finished.stdout == f"fsbgl {fs.__version__}\n"
    imported = {line.split("|")[-1].strip() for line in finished.stderr.splitlines()}
    assert "argparse" in imported
    assert not imported & {"pymc", "xarray", "numba"}


@pytest.mark.slow
def test_a_new_process_prints_only_the_result(folder):
    finished = python("-m", "fsbgl_pymc", "summary", str(folder / "fit.nc"), "--json")
    assert (finished.returncode, finished.stderr) == (0, "")
    assert json.loads(finished.stdout)["parameters"] == fs.load(folder / "fit.nc").parameters


@pytest.mark.parametrize("command", parser._EXAMPLES)
def test_the_examples_in_the_help_are_valid(fsbgl, command):
    examples = fsbgl(f"{command} --help").out.split("examples:\n")[1].split("\n\n")[0]
    for line in examples.splitlines():
        assert parser.build_parser().parse_args(shlex.split(line)[1:]).command == command


@pytest.mark.slow
def test_fit_is_the_librarys_fit(fsbgl):
    model = {"cov": fs.Wendland(support=4), "mean": "constant", "scale": None}
    expected = fs.fit(fs.open_fields("sea.nc"), **model, method="map", progressbar=False)
    assert fsbgl("summary fit.nc").out.splitlines()[:13] == repr(expected).splitlines()[:13]
    assert files() == ["fit.nc", "sea.nc"]


def test_flags_choose_the_covariance_and_the_engine():
    def model(flags):
        return inputs.model(parser.build_parser().parse_args(f"fit a -o b {flags}".split()))

    assert model("")["cov"] == "auto"
    assert type(model("--cov matern")["cov"]) is fs.TaperedMatern
    assert model("--anisotropic")["cov"].anisotropic
    chosen = model("--cov untapered-matern --anisotropic --fix smoothness=0.5 --engine vecchia")
    cov = chosen["cov"]
    assert (type(cov), cov.anisotropic, cov.smoothness) == (fs.Matern, True, 0.5)
    assert chosen["engine"] == "vecchia"


@pytest.mark.slow
def test_a_seed_repeats_a_fit_and_progress_stays_off_standard_output(fsbgl):
    line = "fit sea.nc -o new.nc --cov none --mean 0 --scale none --draws 200 --json --overwrite"
    first, again, other = (fsbgl(f"{line} --seed {seed}") for seed in ("1", "1 -q", "2 -q"))
    assert json.loads(first.out) == json.loads(again.out) != json.loads(other.out)
    assert "Sparse precision Q" in first.err
    assert "Sparse precision Q" not in again.err


@pytest.mark.slow
def test_predict_at_a_resolution_leaves_land_missing(fsbgl):
    printed = fsbgl("predict fit.nc --resolution 0.5 --quantiles 0.1 0.9 -o sea_only.nc --json")
    assert json.loads(printed.out)["sizes"] == {"time": 10, "lat": 15, "lon": 17, "quantile": 2}
    assert "left missing" in printed.err
    assert "Predicting" in printed.err
    fsbgl("predict fit.nc --grid sea_only.nc --no-mask --quantiles 0.1 0.9 -o all.nc")
    masked, whole = xr.load_dataset("sea_only.nc"), xr.load_dataset("all.nc")
    xr.testing.assert_allclose(whole, fs.load("fit.nc").predict(whole, quantiles=[0.1, 0.9]))
    xr.testing.assert_allclose(masked, whole.where(masked["mean"].notnull()))
    sea = xr.load_dataarray("sea.nc")
    xr.testing.assert_equal(masked["mean"].sel(lat=sea.lat, lon=sea.lon).isnull(), sea.isnull())


@pytest.mark.parametrize(
    ("lon", "ends"),
    [
        (np.arange(0, 360, 20), (0, 355)),
        (np.arange(-170, 180, 20), (-180, 175)),
        ([351, 359, 8], (-10, 10)),
        ([171, 179, -172], (170, 190)),
        ([225, 270, 315], (225, 315)),
    ],
)
def test_a_resolution_covers_the_data_once(lon, ends):
    grid = regular_grid(read_places({"lon": lon, "lat": np.linspace(-89, 88, len(lon))}), 5, None)
    np.testing.assert_array_equal(grid.lon, np.arange(ends[0], ends[1] + 1, 5))
    np.testing.assert_array_equal(grid.lat, np.arange(-90, 91, 5))


def test_a_resolution_on_the_plane_within_bounds():
    grid = regular_grid(read_places({"x": [0, 9], "y": [0, 9]}), 0.1, [0.05, 0.35, 1, 1.2])
    assert (list(grid.x.values), list(grid.y.values)) == ([0.05, 0.15, 0.25, 0.35], [1, 1.1, 1.2])


@pytest.mark.slow
def test_from_a_station_table_with_gaps_to_a_table_of_points(fsbgl):
    table = (
        xr.load_dataarray("sea.nc").to_dataframe().reset_index().sample(frac=0.8, random_state=0)
    )
    table["time"] = table.time.dt.strftime("%d/%m/%Y")
    table.to_csv("stations.csv", sep=";", decimal=",", na_rep="-9999", index=False)
    Path("towns.csv").write_text("id,lon,lat\n007,0.5,31.5\n=1+1,-2.5,36.2\n")
    line = f"fit stations.csv -o own.nc {QUICK} --precision levels"
    assert "--dayfirst or --no-dayfirst" in fsbgl(line, 1).err
    assert "--missing=-9999" in fsbgl(f"{line} --dayfirst", 1).err
    fsbgl(f"{line} --dayfirst --missing -9999")
    fsbgl("predict own.nc --points towns.csv --quantiles 0.9 --exceed 0 -o out.csv")
    written = pd.read_csv("out.csv", dtype={"station": str})
    expected = fs.load("own.nc").predict(fs.open_places("towns.csv"), quantiles=0.9, exceed=0)
    assert list(written.station[:2]) == ["007", "'=1+1"]
    np.testing.assert_array_equal(written.lon[:2], [0.5, -2.5])
    columns = {"mean": "mean", "quantile_0.9": "quantiles", "exceedance_0": "exceedance"}
    for column, name in columns.items():
        np.testing.assert_allclose(written[column], expected[name].values.ravel())


@pytest.mark.parametrize("text", ["=A1", "+A1", "-A1", "@A1", " =A1", "\t=A1", "a;=A1", "a\r=A1"])
def test_no_text_in_a_table_can_run_as_a_formula(tmp_path, text):
    outputs.write(xr.Dataset({text: ("id", [-1.5])}, {"id": [text]}), tmp_path / "out.csv")
    written = (tmp_path / "out.csv").read_text()
    cells = written.replace(";", ",").replace("\t", ",").replace("\n", ",").split(",")
    assert [cell for cell in cells if cell.strip(' "').startswith(tuple("=+-@"))] == ["-1.5"]
    assert written.count("A1") == 2


def test_awkward_names_and_attributes_can_be_written(tmp_path):
    array = xr.DataArray(np.ones((2, 2)), {"a": [1, 2], "b": ["x", "y"]}, name="rain mm/day")
    array.attrs = {"none": None, "ragged": [1, [2]], "range": [0, 1]}
    outputs.write(array.stack(run=["a", "b"]).to_dataset(), tmp_path / "out.nc")
    written = xr.load_dataset(tmp_path / "out.nc")["rain mm_day"]
    assert (list(written.b.values), list(written.attrs["range"])) == (["x", "y", "x", "y"], [0, 1])


def test_simulate_follows_its_seed(fsbgl):
    fsbgl("simulate fit.nc --select time=-1 --no-mask --draws 3 --seed 4 -o draws.nc")
    fit = fs.load("fit.nc")
    expected = fit.simulate(fit.fields, fit.fields[-1:], draws=3, random_seed=4)
    xr.testing.assert_allclose(xr.load_dataarray("draws.nc"), expected)
    fsbgl("simulate fit.nc --no-conditional --draws 2 -o new.csv")
    assert list(pd.read_csv("new.csv")) == ["draw", "lat", "lon", "sst"]


def test_score_is_the_librarys_score(fsbgl):
    sea = xr.load_dataarray("sea.nc")
    sea[:, ::2, ::2].to_netcdf("coarse.nc")
    scores = json.loads(fsbgl("score fit.nc sea.nc --given coarse.nc --json").out)
    assert scores == fs.load("fit.nc").score(sea, sea[:, ::2, ::2])


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("", 2, "examples:"),
        ("fit sea.nc", 2, "--output"),
        ("predict fit.nc --resolution 0 -o out.nc", 2, "above 0"),
        ("fit absent.nc -o out.nc", 1, "no file absent.nc"),
        ("fit absent.nc -o nowhere/out.nc", 1, "no folder"),
        ("fit absent.nc -o .", 1, "is a folder"),
        ("fit absent.nc -o fit.nc", 1, "--overwrite"),
        ("fit 's*.nc' -o sea.nc --overwrite", 1, "also an input"),
        ("fit sea.nc -o out.nc --variable tas", 1, "Choose from 'sst'"),
        ("fit sea.nc -o out.nc --fix sill=1", 1, "--fix takes one of"),
        ("fit sea.nc -o out.nc --cov wendland --anisotropic", 1, "--anisotropic needs"),
        ("fit sea.nc -o out.nc --select year=0", 1, "--select names the dimension 'year'"),
        ("fit sea.nc -o out.nc --draws 0", 1, "--draws must be"),
        ("summary sea.nc", 1, "not a saved fit"),
        ("predict fit.nc -o out.txt", 1, ".nc or .csv"),
        ("predict fit.nc -o out.nc --variable sst", 1, "how to read --given"),
        ("predict fit.nc -o out.nc --resolution 1e-6", 1, "memory"),
        ("predict fit.nc -o out.nc --quantiles 95", 1, "between 0 and 1"),
    ],
)
def test_a_mistake_gets_a_message_and_leaves_no_file(fsbgl, line, code, message):
    printed = fsbgl(line, code)
    assert message in printed.err
    assert (printed.out, files()) == ("", ["fit.nc", "sea.nc"])


CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
from fsbgl_pymc._command import main
for line in sys.argv[1:]:
    print(main(line.split()), "pymc" in sys.modules)
"""


def declare(path, **sizes):
    """A small file that declares a large variable."""
    with netCDF4.Dataset(path, "w") as file:
        for name, size in sizes.items():
            file.createDimension(name, size)
            file.createVariable(name, "f8", name)[:] = np.linspace(0, 80, size)
        file.createVariable("tas", "f4", tuple(sizes), compression="zlib")


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")
@pytest.mark.slow
def test_oversized_input_is_refused_unread_under_a_memory_cap(fsbgl, monkeypatch):
    declare("past_limit.nc", time=5000, lat=900, lon=1800)
    declare("past_memory.nc", time=500, lat=900, lon=1800)
    with open("past_limit.csv", "w") as file:
        file.write("station,lon,lat,day,rain\n")
        file.truncate(10**9 + 1)
    rows = np.arange(50_000)
    diagonal = {"station": rows, "lon": rows / 1000, "lat": 0, "day": rows, "rain": rows % 7}
    pd.DataFrame(diagonal).to_csv("diagonal.csv", index=False)
    refusals = {
        "past_limit.nc": "sample of the fields, with 77,760,000 values",
        "past_memory.nc": "GB is available",
        "past_limit.csv": "the limit for CSV",
        "diagonal.csv": "2,500,000,000 values, and the limit is",
    }
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")  # Each thread reserves address space.
    finished = python("-c", CAPPED, *(f"fit {name} -o out.nc" for name in refusals))
    assert finished.stdout.splitlines() == ["1 False"] * len(refusals), finished.stderr
    for line, message in zip(finished.stderr.splitlines(), refusals.values(), strict=True):
        assert message in line
    os.remove("past_limit.csv")


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("as in date_format='%d %m'.", "as in --date-format '%d %m'."),
        ("with replicate= and station=.", "with --replicate and --station."),
        ("basis=None is faster; lower max_support", "--basis none is faster; lower --max-support"),
        ('so does penalty="cv".', "so does --penalty cv."),
        ("as in variable='a' for a file or dataset['a'].", "as in --variable a."),
        ("There is no file runs/variable=tas/a.nc.", "There is no file runs/variable=tas/a.nc."),
    ],
)
def test_messages_name_flags(message, expected):
    args = parser.build_parser().parse_args(["fit", "a", "-o", "b"])
    assert as_flags(message, args) == expected


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_fit_keeps_its_last_stage_and_the_old_output(fsbgl, monkeypatch, number):
    monkeypatch.setattr(
        stages, "estimate_large_scale", lambda *_, **__: signal.raise_signal(number)
    )
    old, handler = Path("fit.nc").read_bytes(), signal.signal(number, signal.default_int_handler)
    try:
        printed = fsbgl(f"fit sea.nc -o fit.nc --overwrite {QUICK}", 130)
    finally:
        signal.signal(number, handler)
    assert "fit.partial.nc" in printed.err
    assert (files(), Path("fit.nc").read_bytes()) == (["fit.nc", "fit.partial.nc", "sea.nc"], old)
    assert "cut short after stage 1" in fsbgl("summary fit.partial.nc").out
    fsbgl("predict fit.partial.nc -o out.nc")


def test_an_interrupted_prediction_leaves_the_old_output_and_nothing_else(fsbgl, monkeypatch):
    def half_written(_, path):
        path.write_text("time,lat")
        raise KeyboardInterrupt

    monkeypatch.setattr(outputs, "_write_table", half_written)
    Path("out.csv").write_text("old")
    assert "interrupted" in fsbgl("predict fit.nc -o out.csv --overwrite", 130).err
    assert (files(), Path("out.csv").read_text()) == (["fit.nc", "out.csv", "sea.nc"], "old")


@pytest.mark.slow
def test_an_interrupt_that_one_chain_swallows_stops_the_next(fsbgl, monkeypatch):
    def two_chains(*_):
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGTERM)
        for _ in range(6000):
            time.sleep(0.01)
        pytest.fail("The second chain ran to its end.")

    monkeypatch.setattr(stages, "draw_posterior", two_chains)
    fsbgl(f"fit sea.nc -o new.nc {QUICK} --method nuts", 130)
    assert files() == ["fit.nc", "new.partial.nc", "sea.nc"]
    assert "cut short after stage 2" in fsbgl("summary new.partial.nc").out
