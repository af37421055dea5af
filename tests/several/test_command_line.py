"""Several variables through the command, and in the plots."""

import json
import shlex

import matplotlib.pyplot as plt
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from test_joint_fits import grids, thinned

import fsbgl_pymc as fs
from fsbgl_pymc._command import main

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::fsbgl_pymc.FitWarning")]
BOTH = "--variable tas --variable q --method map -q"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Each variable in a file of its own, coarse fields of both, and their fit."""
    folder, fields = tmp_path_factory.mktemp("several"), grids(0.9, count=12, side=6)
    for name in fields:
        fields[name].to_netcdf(folder / f"{name}.nc")
    thinned(fields).to_netcdf(folder / "coarse.nc")
    line = f"fit {folder}/tas.nc {folder}/q.nc {BOTH} --transform tas:log -o {folder}/fit.nc"
    assert main(shlex.split(line)) == 0
    return folder


@pytest.fixture
def fsbgl(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)

    def run(line, code=0):
        returned, printed = main(shlex.split(line)), capsys.readouterr()
        assert returned == code, printed.err
        return printed

    return run


def test_a_written_file_has_each_variable_in_its_own_units(fsbgl):
    fsbgl("predict fit.nc --given coarse.nc --grid q.nc --quantiles 0.9 -o out.nc")
    expected = fs.load("fit.nc").predict(xr.load_dataset("q.nc"), xr.load_dataset("coarse.nc"))
    with netCDF4.Dataset("out.nc") as file:
        assert file.Conventions.startswith("CF-") and not file.groups
        assert (file["tas_sd"].units, file["q_quantiles"].units) == ("K", "1")
        np.testing.assert_allclose(file["q_mean"][:], expected["q"]["mean"])
    fsbgl("simulate fit.nc --given tas.nc --draws 2 -o draws.nc")
    assert {k: x.units for k, x in xr.load_dataset("draws.nc").items()} == {"tas": "K", "q": "1"}
    fsbgl("predict fit.nc --select time=-1 --quantiles 0.9 --exceed 280 -o out.csv")
    assert {"tas_quantile_0.9", "q_exceedance_280", "q_sd"} < set(pd.read_csv("out.csv"))


def test_summaries_and_scores_are_by_variable(fsbgl):
    facts = json.loads(fsbgl("summary fit.nc --json").out)
    assert [x["transform"] is None for x in facts["variables"].values()] == [False, True]
    assert facts["parameters"]["correlation[tas, q]"] > 0.7
    scores = json.loads(fsbgl("score fit.nc q.nc --given tas.nc --json").out)
    assert list(scores) == ["q"] and scores["q"]["rmse"] < 0.6e-5
    assert "q crps" in fsbgl("score fit.nc q.nc --given coarse.nc").out
    assert "no variable 'pr'" in fsbgl("fit coarse.nc --variable q --variable pr -o x.nc", 1).err


def test_the_columns_of_a_table_are_mapped_together(fsbgl):
    xr.load_dataset("coarse.nc").to_dataframe().to_csv("table.csv")
    fsbgl(f"map table.csv {BOTH} --joint --basis none --resolution 0.5 --fields time=0 -o map.nc")
    assert xr.load_dataset("map.nc")["q_mean"].shape == (1, 3, 3)


def test_a_table_of_one_variable_is_given_beside_a_grid_of_another(fsbgl):
    xr.load_dataset("coarse.nc")[["q"]].to_dataframe().to_csv("q.csv")
    lines = (f"score fit.nc q.nc --json --given {x}" for x in ("q.csv", "tas.nc", "tas.nc q.csv"))
    *alone, both = (json.loads(fsbgl(line).out)["q"]["rmse"] for line in lines)
    assert both < 0.9 * min(alone)
    xr.load_dataset("q.nc").rename(q="other").to_netcdf("other.nc")
    assert "holds none of" in fsbgl("score fit.nc q.nc --given tas.nc other.nc", 1).err


def test_the_plot_of_links_has_a_panel_for_each_scale(folder):
    fit = fs.load(folder / "fit.nc")
    axes = fs.plots.links(fit)
    assert [ax.get_title() for ax in axes] == ["Basis", "Small scale", "Noise"]
    assert axes[1].images[0].get_array()[1, 0] == fit.links["correlation"][1, 1, 0]
    with pytest.raises(ValueError, match=r"as in fit\['tas'\]"):
        fs.plots.sd(fit)
    with pytest.raises(ValueError, match="several variables"):
        fs.plots.links(fit["tas"])
    plt.close("all")
