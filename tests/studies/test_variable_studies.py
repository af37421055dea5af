import numpy as np
import pandas as pd
import pytest
import xarray as xr

from models import jura, weather_variables


def test_the_jura_reader_hides_cadmium_at_the_test_sites_alone(monkeypatch, tmp_path):
    def table(start, count):
        columns = ("Xloc", "Yloc", "Cd", "Ni", "Zn")
        return pd.DataFrame(dict.fromkeys(columns, start + np.arange(count, dtype=float)))

    record = {"jura.pred": table(1, 3), "jura.val": table(10, 2)}
    monkeypatch.setattr(pytest.importorskip("rdata"), "read_rda", lambda *_, **__: record)
    (tmp_path / "jura.rda").touch()
    metals, truth = jura.read(tmp_path / "jura.rda")
    np.testing.assert_array_equal(metals["Cd"], [1, 2, 3, np.nan, np.nan])
    assert metals["Ni"].count() == 5 and truth.values.tolist() == truth.x.values.tolist() == [
        10,
        11,
    ]


def test_the_energy_score_is_that_of_the_formula():
    """For three standard normals, the mean length is 2 sqrt(2 / pi) times their sd."""
    rng, names = np.random.default_rng(0), weather_variables.NAMES
    truth = xr.Dataset({name: ("day", 5 * rng.normal(size=3000)) for name in names})
    draws = xr.Dataset({name: (("draw", "day"), 5 * rng.normal(size=(9, 3000))) for name in names})
    expected = np.sqrt(2) * np.sqrt(2 / np.pi)
    assert weather_variables.energy_score(draws, truth) == pytest.approx(expected, rel=0.03)
    above = (truth["tmin"] > truth["tmax"]).mean().item()
    assert weather_variables.dependence(truth, 0 * truth)[-1] == f"{above:.2%}"
