"""Counts, presence and their exposure or trials, from the command line."""

import json
import shlex
from typing import get_args

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from fsbgl_pymc._command import main, parser
from fsbgl_pymc._model.family import FamilyName

QUICK = "--method map --basis none --fix smoothness=0.5 -q"
POISSON = "--variable cases --family poisson --exposure population"


def cases():
    """About one case in 20 people, whose number changes with the station and the year."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"station": [f"s{i}" for i in range(16)]})
    table = table.assign(lon=10 + 2 * rng.random(16), lat=45 + 2 * rng.random(16))
    table = table.merge(pd.DataFrame({"year": range(2001, 2005)}), "cross")
    table["population"] = rng.integers(500, 5000, len(table))
    rate = 0.05 * np.exp(0.2 * np.sin(3 * table.lon + table.year))
    return table.assign(cases=rng.binomial(table.population, rate))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("poisson")
    cases().to_csv(folder / "cases.csv", index=False)
    files = [str(folder / "cases.csv"), "-o", str(folder / "fit.nc")]
    assert main(["fit", *files, *shlex.split(f"{POISSON} {QUICK}")]) == 0
    return shlex.quote(files[-1])


@pytest.fixture
def fsbgl(tmp_path, monkeypatch, capsys):
    """Run a command line beside cases.csv."""
    monkeypatch.chdir(tmp_path)
    cases().to_csv("cases.csv", index=False)

    def run(line, code=0):
        capsys.readouterr()
        returned, printed = main(shlex.split(line)), capsys.readouterr()
        assert returned == code, printed.err
        return printed

    return run


def assert_near_the_cases(path, table, column="mean"):
    both = table.merge(pd.read_csv(path), on=["station", "year"])
    assert len(both) == len(table)
    assert_allclose(both[column], both["cases"], rtol=0.35)


def test_the_command_offers_every_family():
    assert get_args(FamilyName) == parser._FAMILIES


@pytest.mark.slow
def test_the_summary_names_the_family(fsbgl, saved):
    assert "the exposure 'population'" in fsbgl(f"summary {saved}").out
    facts = json.loads(fsbgl(f"summary {saved} --json").out)
    assert facts["family"] == {"name": "poisson", "exposure": "population"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "first"), [("", 2001), ("--select year=2:", 2003), ("--points cases.csv", 2001)]
)
def test_predictions_are_counts(fsbgl, saved, options, first):
    fsbgl(f"predict {saved} {options} -o out.csv")
    assert_near_the_cases("out.csv", cases().query(f"year >= {first}"))


@pytest.mark.slow
def test_given_fields_and_truth_bring_their_own_exposure(fsbgl, saved):
    later = cases().eval("year = year + 10\npopulation = 3 * population\ncases = 3 * cases")
    later.to_csv("later.csv", index=False)
    given = "--given later.csv --variable cases --select year=1:"
    fsbgl(f"predict {saved} {given} -o out.csv")
    assert_near_the_cases("out.csv", later.query("year > 2011"))
    fsbgl(f"simulate {saved} {given} --draws 20 --seed 1 -o draws.nc")
    drawn = xr.load_dataset("draws.nc")["cases"]
    assert (drawn % 1 == 0).all()
    assert drawn.mean() == pytest.approx(later.query("year > 2011").cases.mean(), rel=0.05)
    scores = json.loads(fsbgl(f"score {saved} later.csv {given} --json").out)
    assert scores["rmse"] < 0.1 * later.cases.mean()


@pytest.mark.slow
def test_places_bring_their_own_exposure(fsbgl, saved):
    towns = pd.DataFrame({"lon": 11.0, "lat": 46.0, "population": [100, 1000]})
    towns.to_csv("towns.csv", index=False)
    fsbgl(f"predict {saved} --points towns.csv -o towns.nc")
    small, large = xr.load_dataset("towns.nc")["mean"].T
    assert_allclose(large, 10 * small, rtol=1e-3)

    assert "--points or --grid" in fsbgl(f"predict {saved} --resolution 1 -o rates.nc").err
    rates = xr.load_dataset("rates.nc")["mean"]
    growing = xr.ones_like(rates) * (rates.year - 2000) * 100.0
    for people in (growing, growing.isel(year=0, drop=True)):
        people.to_dataset(name="population").drop_attrs().to_netcdf("grid.nc")
        fsbgl(f"predict {saved} --grid grid.nc -o counts.nc --overwrite")
        assert_allclose(xr.load_dataset("counts.nc")["mean"], rates * people, rtol=1e-3)


@pytest.mark.slow
def test_new_fields_without_their_exposure_are_refused(fsbgl, saved):
    cases().drop(columns="population").eval("year = year + 10").to_csv("new.csv", index=False)
    error = fsbgl(f"predict {saved} --given new.csv -o out.csv", 1).err
    assert "have no exposure" in error and "'population'" in error


@pytest.mark.slow
def test_places_whose_exposure_lacks_replicates_say_so(fsbgl, saved):
    cases().query("year > 2001").to_csv("some.csv", index=False)
    assert "1 of the 4 fields" in fsbgl(f"predict {saved} --points some.csv -o some.nc", 1).err
    cases().eval("year = year + 10").to_csv("none.csv", index=False)
    assert "4 of the 4 fields" in fsbgl(f"predict {saved} --points none.csv -o none.nc", 1).err
    assert "single value" in fsbgl(f"simulate {saved} --no-conditional -o draws.nc", 1).err


@pytest.mark.slow
def test_several_files_may_repeat_one_map_of_exposure(fsbgl):
    table = cases().set_index(["year", "station"]).to_xarray()
    table = table.assign_coords(lon=table.lon[0].variable, lat=table.lat[0].variable)
    people = table.population[0].variable
    table = table.assign(population=people, cases=(0.05 * table.cases**0.1 * people).round())
    for k in (0, 2):
        table.isel(year=[k, k + 1]).to_netcdf(f"part{k}.nc")
    fsbgl(f"map part0.nc part2.nc {POISSON} -o out.csv {QUICK}")
    assert_near_the_cases("out.csv", table.to_dataframe().reset_index())


@pytest.mark.slow
def test_a_map_of_a_grid_whose_trials_are_a_variable(fsbgl):
    rng = np.random.default_rng(0)
    dims, tested = ("run", "lat", "lon"), rng.integers(200, 2000, (3, 4, 4))
    data = {"positive": (dims, rng.binomial(tested, 0.4)), "tested": (dims, tested)}
    xr.Dataset(data, {"lat": np.arange(4.0), "lon": np.arange(4.0)}).to_netcdf("tests.nc")
    line = "map tests.nc --variable positive --family binomial --trials tested"
    fsbgl(f"{line} -o map.nc {QUICK}")
    assert_allclose(xr.load_dataset("map.nc")["mean"], 0.4 * tested, rtol=0.15)
    fsbgl(f"{line} --fields run=-1 -o last.nc {QUICK}")
    assert_allclose(xr.load_dataset("last.nc")["mean"], 0.4 * tested[-1:], rtol=0.15)


@pytest.mark.slow
def test_a_survey_is_regressed_on_depth_and_predicted_on_a_grid(fsbgl):
    rng = np.random.default_rng(0)
    hauls = pd.DataFrame(rng.uniform(400, 500, (60, 2)), columns=["X", "Y"])
    hauls = hauls.assign(year=[2003, 2005] * 30, depth=rng.normal(size=60))
    hauls["present"] = rng.binomial(5, 1 / (1 + np.exp(2 * hauls.depth)))
    hauls.to_csv("hauls.csv", index=False)
    pd.DataFrame({"X": [440, 450], "Y": 450, "depth": [-2, 2]}).to_csv("grid.csv", index=False)
    model = "--variable present --family binomial --trials 5 --covariate depth"
    fsbgl(f"fit hauls.csv {model} -o fit.nc {QUICK}")
    fsbgl("predict fit.nc --points grid.csv -o out.nc")
    shallow, deep = xr.load_dataset("out.nc")["mean"].T
    assert (shallow > 4).all() and (shallow < 5).all() and (deep < 1).all()


@pytest.mark.parametrize(
    ("options", "code", "message"),
    [
        ("--family normal", 2, "negative_binomial"),
        ("--family poisson --exposure 0", 2, "above 0"),
        ("--exposure population", 1, "--exposure needs --family poisson or"),
        ("--family poisson --trials 5", 1, "--trials needs --family binomial"),
        ("--family binomial --trials 2.5", 1, "--trials takes a whole number"),
        ("--family poisson --exposure people", 1, "--exposure names 'people', and cases.csv has"),
        ("--family poisson --exposure cases", 1, "values with --variable"),
        ("--family poisson --exposure station", 1, "'station' holds text"),
        ("--family poisson --variable population --joint", 1, "is for one variable"),
        pytest.param("--family binomial", 1, "--trials COLUMN", marks=pytest.mark.slow),
        pytest.param(
            "--family poisson --transform log",
            1,
            "--family poisson and --transform",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_bad_options_are_explained(fsbgl, options, code, message):
    assert message in fsbgl(f"fit cases.csv --variable cases {options} -o fit.nc", code).err


def test_a_table_with_a_column_for_each_station_is_not_its_own_exposure(fsbgl):
    table = cases()
    table.pivot(index="year", columns="station", values="cases").to_csv("wide.csv")
    table[["station", "lon", "lat"]].drop_duplicates().to_csv("sites.csv", index=False)
    error = fsbgl(f"fit wide.csv --stations sites.csv {POISSON} -o fit.nc", 1).err
    assert "no such column" in error
