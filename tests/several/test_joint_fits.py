"""`fit` on several variables: what it finds, what it gives, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import fsbgl_pymc as fs
from models import variable_graph

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::fsbgl_pymc.FitWarning")]
QUICK = {"method": "map", "progressbar": False}


def grids(correlation, count=40, side=8, seed=0):
    """Two variables in very different units."""
    rng, axis = np.random.default_rng(seed), np.linspace(0, 1, side)
    points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    root = np.linalg.cholesky(np.exp(-cdist(points, points) / 0.4) + 0.05 * np.eye(side**2))
    first, own = (rng.normal(size=(2, count, side**2)) @ root.T).reshape(2, count, side, side)
    second = 1e-5 * (correlation * first + np.sqrt(1 - correlation**2) * own)
    dims, times = ("time", "y", "x"), pd.date_range("2001", periods=count)
    variables = {"tas": (dims, 280 + first, {"units": "K"}), "q": (dims, second, {"units": "1"})}
    return xr.Dataset(variables, {"time": times, "y": axis, "x": axis})


@pytest.fixture(scope="module")
def fields():
    return grids(0.9)


@pytest.fixture(scope="module")
def fit(fields):
    return fs.fit(fields.isel(time=slice(30)), random_seed=0, progressbar=False)


@pytest.fixture(scope="module")
def new(fields):
    return fields.isel(time=slice(30, None))


def thinned(fields):
    return fields.isel(x=slice(None, None, 2), y=slice(None, None, 2))


def test_a_dense_variable_informs_a_sparse_one(fit, new):
    truth, coarse = new[["q"]].isel(x=slice(1, None, 2)), thinned(new["q"])
    alone, helped = (fit.score(truth, x)["q"] for x in (coarse, {"q": coarse, "tas": new["tas"]}))
    assert helped["rmse"] < 0.55 * alone["rmse"] and 0.9 < helped["coverage"] < 0.99
    assert fit.score(truth, new[["tas"]])["q"]["rmse"] < 0.55 * new["q"].std()


def test_it_reports_the_correlations_by_scale(fit):
    found = fit.links["correlation"].sel(variable="tas", other="q")
    assert list(found["scale"].values) == ["basis", "small scale", "noise"]
    assert found.sel(scale="small scale") == pytest.approx(0.9, abs=0.04)
    assert f"{found.sel(scale='small scale'):.2f}" in repr(fit) and "tas (K)" in repr(fit)
    assert fit.parameters["correlation[tas, q]"] == pytest.approx(0.9, abs=0.04)
    assert fit.cov["q"].variance == pytest.approx(fit.parameters["q_variance"])
    assert fit.transform == {"tas": None, "q": None} and "tas" in repr(fit["tas"])


def test_results_are_by_variable_in_their_own_units(fit, new):
    given = thinned(new)
    tree = fit.predict(new, given, quantiles=0.5, exceed={"tas": [281, 279]})
    assert isinstance(tree, xr.DataTree) and tree["tas"]["mean"].attrs["units"] == "K"
    assert list(tree["tas"]["threshold"]) == [281, 279] and "exceedance" not in tree["q"]
    above = tree["tas"]["exceedance"]
    assert (above.sel(threshold=279) >= above.sel(threshold=281)).all()
    draws = fit.simulate(new, given, draws=200, random_seed=0)
    errors = (draws - draws.mean("draw")).isel(x=1)
    assert xr.corr(errors["tas"], errors["q"]) == pytest.approx(0.9, abs=0.05)
    assert draws["q"].attrs["units"] == "1" and draws["q"].dims == ("draw", "time", "y", "x")
    parts = fit.decompose(given)["q"].to_dataset()
    xr.testing.assert_allclose(sum(parts.values()), given["q"], atol=1e-14)
    assert list(fit.residuals(given[["q"]])) == list(fit.pit(new[["q"]], given)) == ["q"]
    assert fit.coefficients()["q"]["sd"].max() < 1e-4 < fit.coefficients()["tas"]["sd"].min()
    assert list(fs.compare({"joint": fit}, new, given))[2:4] == ["tas_crps", "tas_median_crps"]


def test_variables_are_predicted_at_places_of_their_own(fit, new):
    at, whole = {"q": new.isel(x=[1]), "tas": new.isel(x=[3, 5])}, fit.predict(new, thinned(new))
    found = fit.predict(at, thinned(new))
    xr.testing.assert_allclose(found["q"]["mean"], whole["q"]["mean"].isel(x=[1]), atol=1e-12)
    assert fit.simulate(at, thinned(new), draws=2)["tas"].sizes["x"] == 2
    assert list(fit.predict({"tas": {"x": [0.5], "y": [0.5]}})) == ["tas"]


def test_draws_average_back_to_the_cells_of_any_variable(fit, new):
    cells = new.coarsen(x=2, y=2).mean()
    for given in cells, cells[["q"]], cells[["q"]].chunk(time=5):
        draws = fit.simulate(new, given, averaged=True, draws=2, random_seed=0)
        for name in given:
            missed = draws[name].coarsen(x=2, y=2).mean() - given[name]
            assert abs(missed).max() < 1e-5 * new[name].std()


def test_arviz_sees_every_value_of_every_variable(fit):
    found = fit.to_arviz(draws=3, random_seed=0).log_likelihood["y"]
    assert found.dims[2:] == ("time", "variable", "y_y", "x") and np.isfinite(found).all()
    assert {"tas_range", "correlation_vine"} <= {x.name for x in fit.model.free_RVs}


def test_independent_variables_lose_under_one_percent():
    fields = grids(0.0, count=100, side=10, seed=1)
    training, new = fields.isel(time=slice(40)), fields.isel(time=slice(40, None))
    joint = fs.fit(training, progressbar=False, random_seed=0)
    truth = new.isel(x=slice(1, None, 2))
    for name, scores in joint.score(truth, thinned(new)).items():
        alone = fs.fit(training[name], progressbar=False, random_seed=0)
        assert scores["crps"] < 1.01 * alone.score(truth[name], thinned(new[name]))["crps"]


def test_the_graph_between_some_variables_is_recovered():
    fields, truth = variable_graph.simulate(5, np.random.default_rng(0))
    found = variable_graph.edges(fs.fit(fields, **variable_graph.MODEL))
    assert np.array_equal(found, truth)


def test_nuts_agrees_with_laplace(fields):
    options = {"basis": None, "scale": None, "nugget": {"tas": 0.05, "q": 5e-12}, "tune": 60}
    options |= {"cov": fs.Matern(smoothness=0.5), "random_seed": 0, "progressbar": False}
    nuts, laplace = (fs.fit(fields, method=x, draws=100, **options) for x in ("nuts", "laplace"))
    name = "correlation[tas, q]"
    assert nuts.parameters[name] == pytest.approx(laplace.parameters[name], abs=0.02)
    spreads = [x.idata.posterior["correlation"].std().item() for x in (nuts, laplace)]
    assert spreads[0] == pytest.approx(spreads[1], rel=0.3)


def test_each_variable_is_calm_or_stormy_on_its_own():
    fields = grids(0.0, count=100)
    storms = xr.DataArray(np.random.default_rng(0).lognormal(0, 0.4, 100), dims="time")
    fields["q"] = fields["q"] * storms
    training, new = fields.isel(time=slice(80)), fields.isel(time=slice(80, None))
    joint, alone = (fs.fit(x, basis=None, **QUICK) for x in (training, training["q"]))
    found, at = joint.predict(new, thinned(new)), {"x": 1, "y": 1}
    expected = alone.predict(new, thinned(new["q"]))["sd"][at]
    assert np.ptp(found["tas"]["sd"][at].values) < 1e-9 and expected.max() > 1.5 * expected.min()
    np.testing.assert_allclose(found["q"]["sd"][at], expected, rtol=0.05)
    apart = alone.log_likelihood(new["q"]) + joint.log_likelihood(new[["tas"]])
    np.testing.assert_allclose(joint.log_likelihood(new), apart, atol=1.5)


def test_a_checkpoint_predicts_and_a_bootstrap_is_joint(fields, tmp_path):
    kept, small = [], thinned(fields)
    found = fs.fit(small, mean="constant", bootstrap=3, checkpoint=kept.append, **QUICK)
    kept[0].save(tmp_path / "fit.nc")
    assert "cut short" in repr(loaded := fs.load(tmp_path / "fit.nc"))
    assert np.isfinite(loaded.predict(fields)["q"]["sd"]).all()
    assert found._record.resampled.shape == (3, *found.precision.shape)


def test_variables_are_paired_by_their_times(fields):
    small = thinned(fields)
    both = {"tas": small["tas"][:30], "q": small["q"][5:35]}
    assert fs.fit(both, basis=None, mean="constant", **QUICK).fields.sizes["time"] == 35
    coarse = {"q": small["tas"][10:].coarsen(x=2, y=2).mean()}
    assert (
        fs.fit(both, basis=None, mean="constant", predictors=coarse, **QUICK).fields.sizes["time"]
        == 25
    )


def test_two_stamps_of_one_day_are_one_replicate(fit, new):
    noon = new["tas"].assign_coords(time=new.time + np.timedelta64(12, "h"))
    with pytest.warns(fs.FitWarning, match="differ within a day"):
        found = fit.predict(new, {"tas": noon, "q": thinned(new["q"])})
    expected = fit.predict(new, {"tas": new["tas"], "q": thinned(new["q"])})
    np.testing.assert_allclose(found["q"]["mean"], expected["q"]["mean"])
    with pytest.raises(ValueError, match="not of one time: 'tas' has 2001-01-31, 'q' has"):
        fit.predict(new, {"tas": new["tas"][0], "q": new["q"][5]})
    with pytest.warns(fs.FitWarning, match="holds 'qq', which the model lacks, and not 'q'"):
        fit.predict(new, new.rename(q="qq"))


def test_a_season_or_predictors_may_belong_to_one_variable(fields):
    small = thinned(fields)
    training, later = small.isel(time=slice(30)), small.isel(time=slice(30, None))
    means = {"q": fs.Seasonal(1, period=10), "tas": training["tas"].mean("time")}
    seasonal = fs.fit(training, mean=means, basis=fs.Cosine(2), **QUICK)
    assert seasonal.predict(later)["tas"]["mean"].time.equals(later.time)
    assert "basis level 1" in seasonal.links["scale"] and list(seasonal) == ["tas", "q"]
    coarse = small["tas"].coarsen(x=2, y=2).mean()
    options = {"predictors": {"q": coarse[:30]}, "mean": training.mean("time"), "basis": None}
    regressed, some = fs.fit(training, **options, **QUICK), {"q": coarse[30:36]}
    assert regressed.pit(later, predictors=some).sizes["time"] == 6
    assert regressed.predict(later, later[["tas"]], predictors=some)["q"].sizes["time"] == 6


def test_one_variable_in_a_dataset_is_fitted_as_before(fields):
    found = fs.fit(thinned(fields[["tas"]]), basis=None, transform={"tas": "log"}, **QUICK)
    assert type(found) is fs.Fit and found.transform.power == 0
    assert found.predict(fields, {"tas": thinned(fields["tas"][0])})["mean"].shape == (8, 8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": {"pr": "rain"}}, "`transform` names 'pr', and the variables are"),
        ({"method": {"q": "map"}}, "`method` is one for the whole model"),
        ({"cov": {"q": fs.Wendland()}}, "of different kinds"),
        ({"cov": {"q": fs.TaperedMatern(support=1.0)}}, "share the `support`"),
        ({"basis": {"q": None}}, "every variable has a basis, or none"),
        ({"transform": {"q": "log"}}, "For 'q': "),
    ],
)
def test_options_that_cannot_go_together_are_refused(fields, options, message):
    with pytest.raises(ValueError, match=message):
        fs.fit(thinned(fields), **QUICK | options)


def test_fields_that_cannot_go_together_are_refused(fit, fields, new):
    tas = fields["tas"]
    with pytest.raises(ValueError, match=r"21 variables.* at most 20"):
        fs.fit({f"v{k}": tas for k in range(21)})
    with pytest.raises(ValueError, match="replicates along"):
        fs.fit({"a": tas, "b": tas.rename(time="member")})
    with pytest.raises(ValueError, match="'a' has data in no replicate that another"):
        fs.fit({"a": tas[:20], "b": tas[20:]})
    with pytest.raises(ValueError, match="different coordinate systems"):
        fs.fit({"a": tas, "b": tas.rename(x="lon", y="lat")})
    with pytest.raises(ValueError, match="`given` names 'pr'"):
        fit.predict(new, new["tas"].rename("pr"))
    with pytest.raises(ValueError, match="among those that are predicted"):
        fit.predict({"q": new}, new.coarsen(x=2, y=2).mean(), averaged=True)
