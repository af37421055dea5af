"""The pictures of gaps, reliability, suspects and learned covariance, and of fuller models."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import fsbgl_pymc as fs
from fsbgl_pymc import plots

plt.switch_backend("agg")
pytestmark = pytest.mark.filterwarnings("ignore::fsbgl_pymc.FitWarning")
QUICK = {"method": "map", "progressbar": False}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def cells(ax):
    return ax.collections[0].get_array().filled(np.nan)


def test_gaps_keep_what_was_seen_and_show_the_sd_elsewhere():
    mean, given, sd = fs.example_fields(count=3).drop_vars("time")
    given, result = given.where(given.lon > 7), xr.Dataset({"mean": mean, "sd": sd})
    before, after, spread = plots.gaps(given, result)
    np.testing.assert_array_equal(cells(before), given)
    np.testing.assert_array_equal(cells(after), given.fillna(mean))
    np.testing.assert_array_equal(cells(spread), sd.where(sd.lon <= 7))
    assert before.collections[0].get_clim() == after.collections[0].get_clim()
    np.testing.assert_array_equal(cells(plots.gaps(given * np.nan, result)[1]), mean)
    with pytest.raises(ValueError, match="no gap"):
        plots.gaps(mean, result)


def test_reliability_counts_strict_exceedances_by_label():
    coords = {"threshold": [0.0, 5.0], "station": list("abcde")}
    chances = xr.DataArray([[0.1, 0.3, 0.8, 1.0, 0.9], [0, 0, 0, 0.6, 0]], coords)
    result = xr.Dataset({"exceedance": chances, "mean": chances[0].drop_vars("threshold")})
    truth = xr.DataArray([0, 2, 1, 9, np.nan], {"station": list("abcde")}, attrs={"units": "mm"})
    ax = plots.reliability(result, truth[::-1], bins=2)
    np.testing.assert_allclose(ax.lines[1].get_xydata(), [[0.2, 0.5], [0.9, 1]])
    np.testing.assert_allclose(ax.lines[2].get_xydata(), [[0, 0], [0.6, 1]])
    assert [text.get_text() for text in ax.get_legend().texts] == ["over 0 mm", "over 5 mm"]
    with pytest.raises(TypeError, match="exceed="):
        plots.reliability(result[["mean"]], truth)
    with pytest.raises(ValueError, match="Predict at `truth`"):
        plots.reliability(result, truth.rename(station="site"))


@pytest.mark.slow
def test_suspects_are_ringed_and_named():
    grid = fs.example_fields(count=20)
    lon, lat = (x.ravel() for x in np.meshgrid(grid.lon, grid.lat))
    fields = fs.as_fields(grid.values.reshape(20, -1), lon=lon, lat=lat)
    fields = fields.assign_coords({fields.dims[1]: [f"S{k}" for k in range(81)]})
    fields[:, 20] -= 273.15
    fields[3, 60] += 50
    fit = fs.fit(fields.T, basis=None, scale=None, **QUICK)
    ax = plots.suspects(fit)
    assert ax.get_title() == "1 suspect place and 1 suspect value"
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), np.c_[lon, lat][[20, 60]])
    place, value = (text.get_text() for text in ax.texts)
    assert "S20" in place and "S60" in value and value.endswith("3")
    expected = np.sqrt((fit.residuals()["error"] ** 2).mean(fields.dims[0]))
    np.testing.assert_allclose(ax.collections[0].get_array(), expected)


@pytest.mark.slow
def test_sd_and_correlation_are_those_of_draws_from_a_learned_covariance():
    fields = fs.example_fields(count=80, size=7)
    seesaw = np.random.default_rng(0).normal(0, 2, 80)
    fields[:, 0, 0] += seesaw
    fields[:, -1, -1] -= seesaw
    fit = fs.fit(fields - fields.mean("time"), mean=0, basis=None, **QUICK)
    draws = fit.simulate(fields, conditional=False, draws=20_000, random_seed=1)
    fitted = cells(plots.correlation(fit, (5, 45))[0])
    assert fitted[-1, -1] < -0.4
    np.testing.assert_allclose(fitted, xr.corr(draws, draws[:, 0, 0], "draw"), atol=0.04)
    np.testing.assert_allclose(cells(plots.sd(fit)[0]), draws.std("draw"), rtol=0.04)


@pytest.mark.slow
def test_every_picture_of_a_fit_with_terrain_and_a_transform():
    fields = fs.example_fields(count=30, size=7)
    height = 500 * (1 + np.sin(2 * fields.lat) * np.cos(3 * fields.lon))
    rain = (fields - fields.mean("time") + height / 1000).clip(0) ** 2
    rain = rain.assign_coords(height=height).assign_attrs(units="mm")
    fit = fs.fit(rain, terrain="height", transform="rain", **QUICK)
    fitted, empirical = plots.sd(fit)
    assert np.median(cells(fitted) / cells(empirical)) == pytest.approx(1, abs=0.25)
    assert fitted.collections[0].colorbar.ax.get_ylabel() == "sd (latent units)"
    assert cells(plots.correlation(fit, (8, 48))[0])[3, 3] == 1
    assert "latent units" in plots.covariance(fit).get_ylabel()
    assert plots.suspects(fit).get_title() == "No suspect places or values"
    terrain = len(fit.precision) - 1
    assert plots.neighbours(fit, terrain).get_xlabel() == "basis function"
    given = rain[0].where(rain.lon > 7)
    result = fit.predict(rain, given, exceed=0)
    assert cells(plots.gaps(given, result)[1]).min() >= 0
    drawn = [plots.sparsity(fit), plots.penalty_path(fit), plots.neighbours(fit, 0)]
    drawn += [plots.reliability(result, rain[0]), *plots.prediction(result, truth=rain[0])]
    assert all(ax.has_data() for ax in drawn)
