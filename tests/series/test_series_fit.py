"""Fitting series and fields with many gaps, against the dense likelihood."""

import json

import numpy as np
import pymc as pm
import pytest
import scipy.optimize
import xarray as xr
from series_cases import ALPHA, NUGGET, at_points, basis, in_space, joint, known_fit, series

import fsbgl_pymc as fs
from fsbgl_pymc._algebra.series import (
    DirectGaps,
    IterativeGaps,
    SeriesPrecision,
    TimeCorrelation,
    iterative,
)
from fsbgl_pymc._command import main
from fsbgl_pymc._data import read_fields
from fsbgl_pymc._fitting import series as training
from fsbgl_pymc._model import JointLaw

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::fsbgl_pymc.FitWarning")]
FREE = fs.Matern(variance=pm.LogNormal.dist(0, 1), range=0.3, smoothness=0.5)


def dense_posterior(fields, restricted, timed=True):
    """The mode and the sds of logit phi and log variance, with any mean integrated out."""
    seen = ~np.isnan(fields.values.ravel())
    values = fields.values.ravel()[seen]
    design = np.tile(np.eye(fields.shape[1]), (fields.shape[0], 1))[seen]

    def loss(x):
        phi = scipy.special.expit(x[0])
        covariance = joint(fields, phi * timed, variance=np.exp(x[1]))[np.ix_(seen, seen)]
        precision, logdet = np.linalg.inv(covariance), np.linalg.slogdet(covariance)[1]
        if restricted:
            weighted = precision @ design
            logdet += np.linalg.slogdet(design.T @ weighted)[1]
            precision -= weighted @ np.linalg.solve(design.T @ weighted, weighted.T)
        return (logdet + values @ precision @ values + x[1] ** 2) / 2 - np.log(phi * (1 - phi))

    mode = scipy.optimize.minimize(loss, [0.5, 0.0]).x
    steps = 1e-2 * np.eye(2)
    curvature = [
        [sum(s * t * loss(mode + s * a + t * b) for s in (1, -1) for t in (1, -1)) for a in steps]
        for b in steps
    ]
    return mode, np.sqrt(np.linalg.inv(np.array(curvature) / 4e-4).diagonal())


def unconstrained(fit):
    draws = fit._draws
    return np.array(
        [
            scipy.special.logit(draws.get("phi", 0.5 + 0 * draws["variance"])),
            np.log(draws["variance"]),
        ]
    )


@pytest.mark.parametrize("mean", [0.0, "empirical"])
def test_complete_series_have_the_dense_mode_and_curvature(mean):
    fields = series(missing=0)
    mode, sds = dense_posterior(fields, mean == "empirical")
    found = unconstrained(known_fit(fields, cov=FREE, mean=mean))[:, 0]
    assert np.abs((found - mode) / sds).max() < 0.05


@pytest.mark.parametrize(("mean", "method"), [(0.0, "nuts"), ("empirical", "laplace")])
def test_gaps_give_the_dense_posterior(mean, method):
    fields = series(1, places=20, times=np.arange(40.0), missing=0.5)
    fields[7] = np.nan
    mode, sds = dense_posterior(fields, mean == "empirical")
    options = {"method": method, "draws": 300, "tune": 100, "chains": 1, "random_seed": 0}
    found = unconstrained(known_fit(fields, cov=FREE, mean=mean, **options))
    assert np.abs((found.mean(axis=1) - mode) / sds).max() < 0.5
    np.testing.assert_allclose(found.std(axis=1), sds, rtol=0.2)


def test_many_patterns_without_time_give_the_dense_posterior_and_mean():
    fields = series(2, places=20, times=np.arange(40.0), phi=0, missing=0.4)
    mode, sds = dense_posterior(fields, restricted=True, timed=False)
    fit = known_fit(fields, cov=FREE, time=None, mean="empirical", method="laplace", random_seed=0)
    found = np.log(fit._draws["variance"])
    assert "stochastic EM" in str(fit) and "phi" not in fit.parameters
    assert abs(found.mean() - mode[1]) < 0.5 * sds[1]
    assert found.std() == pytest.approx(sds[1], rel=0.15)

    seen = ~np.isnan(fields.values.ravel())
    design = np.tile(np.eye(20), (40, 1))[seen]
    weighted = np.linalg.solve(
        joint(fields, 0, variance=np.exp(mode[1]))[np.ix_(seen, seen)], design
    )
    expected = np.linalg.solve(design.T @ weighted, weighted.T @ fields.values.ravel()[seen])
    level = fit._training.places.wrap(fit._record.mean.values)
    assert np.abs(level - expected).max() < 0.1 * np.abs(fields.mean("time") - expected).max()


def test_a_named_engine_keeps_the_exact_likelihood():
    fields = series(2, places=20, times=np.arange(40.0), phi=0)
    assert training.has_many_gaps(np.isnan(fields.values))
    assert "stochastic EM" not in str(known_fit(fields, time=None, engine="dense"))


def test_a_constant_mean_is_by_generalised_least_squares():
    fields = series(missing=0) + 5
    fit = known_fit(fields, mean="constant")
    weights = np.linalg.solve(joint(fields, fit.parameters["phi"]), np.ones(fields.size))
    estimate, sd = fit.regression.loc["intercept"]
    assert estimate == pytest.approx(weights @ fields.values.ravel() / weights.sum())
    assert sd == pytest.approx(weights.sum() ** -0.5)


@pytest.mark.parametrize("quick_steps", [100, 1])
def test_conjugate_gradients_agree_with_the_sweeps(quick_steps, monkeypatch):
    """With one quick step, the preconditioner by field takes over."""
    monkeypatch.setattr(iterative, "_QUICK_STEPS", quick_steps)
    fields = read_fields(series(places=60, missing=0.6))
    fit = known_fit(fields, scale=lambda points: 1 + points[:, 0])
    law = JointLaw.of(fit._models(1), fields.places, fields.places).middle.law.spatial
    precision = law.kriging(np.zeros((1, 60), bool)).precision()
    correlation = TimeCorrelation(np.diff(fields.replicates.coords["time"], prepend=-np.inf), 0.95)
    missing, values = np.isnan(fields.values).T.copy(), np.nan_to_num(fields.values).T[:, None]
    exact, found = (
        kind(SeriesPrecision(precision, correlation), missing).complete(values, 1e-7)
        for kind in (DirectGaps, IterativeGaps)
    )
    np.testing.assert_allclose(found, exact, atol=1e-4)


def test_a_map_of_scale_is_not_flattened_by_gaps():
    rng = np.random.default_rng(0)
    points = rng.random((80, 2))
    log_sd = 1.5 * (points[:, 0] - points[:, 0].mean())
    root = np.linalg.cholesky(np.exp(-xr.ufuncs.hypot(*(points[:, None] - points).T) / 0.1))
    values = rng.normal(size=(300, 80)) @ root.T * np.exp(log_sd)
    values[rng.random(values.shape) < 0.5] = np.nan
    fields = at_points(points, np.arange(300), values)
    fit = fs.fit(fields, basis=None, scale="sd", method="map", progressbar=False)
    assert np.polyfit(log_sd, np.log(fit.scale), 1)[0] == pytest.approx(1, abs=0.1)


def test_q_is_not_shrunk_by_gaps():
    rng = np.random.default_rng(0)
    points, large = rng.random((60, 2)), np.array([[4, 1.5, 0], [1.5, 2, 0], [0, 0, 6]])
    covariance = in_space(points, points) + NUGGET * np.eye(60)
    covariance += basis(points) @ (large - np.eye(3) / ALPHA) @ basis(points).T
    whole = at_points(
        points, np.arange(400), rng.multivariate_normal(np.zeros(60), covariance, 400)
    )
    options = {"time": None, "precision": "graph", "penalty": 0.001}
    complete, gappy = (
        np.linalg.inv(known_fit(fields, **options).precision)
        for fields in (whole, whole.where(rng.random(whole.shape) < 0.5))
    )
    sds = np.sqrt(complete.diagonal())
    assert np.abs((gappy - complete) / np.outer(sds, sds)).max() < 0.1


def test_the_command_fits_a_series_and_scores_a_forecast(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fields = series(missing=0.1).rename("t")
    fields[:9].to_netcdf("past.nc")
    fields[9:10].to_netcdf("next.nc")
    model = "--time time --mean constant --scale none --method map"
    assert main(f"fit past.nc {model} -q -o fit.nc".split()) == 0
    assert main(["predict", "fit.nc", "-q", "-o", "filled.nc"]) == 0
    fit = fs.load("fit.nc")
    np.testing.assert_allclose(xr.load_dataset("filled.nc")["sd"], fit.predict(fields[:9])["sd"])
    capsys.readouterr()
    assert main(["score", "fit.nc", "next.nc", "-q", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["crps"] == fit.score(fields[9:10])["crps"]


def test_a_default_fit_fills_gaps_better_with_time():
    whole = series(3, places=30, times=np.arange(80.0), phi=0.9, missing=0)
    hidden = np.random.default_rng(0).random(whole.shape) < 0.4
    quick = {"method": "map", "progressbar": False}
    plain, timed = (fs.fit(whole.where(~hidden), time=time, **quick) for time in (None, "time"))
    assert any("time='time'" in warning for warning in plain.warnings)
    assert not any("correlated" in warning for warning in timed.warnings)
    worse, better = (fit.score(whole.where(hidden)) for fit in (plain, timed))
    assert better["crps"] < 0.7 * worse["crps"] and 0.92 < better["coverage"] < 0.98


def test_time_combines_with_the_other_options():
    fields = series(4, places=30, times=np.arange(40.0), missing=0.1)
    fields = fields.assign_coords(height=("place", np.random.default_rng(0).random(30)))
    coarse = series(5, places=6, times=np.arange(42.0), missing=0).rename("coarse")
    quick = {"time": "time", "method": "map", "scale": None, "progressbar": False}
    ahead = fields.isel(time=[0, 1]).assign_coords(time=[40.0, 41])
    for data, options in [
        (np.exp(fields / 3), {"transform": "log", "mean": fs.Seasonal(1, period=10)}),
        (fields.clip(min=0) ** 2, {"transform": "rain"}),
        (fields, {"terrain": "height", "errors": 0.1}),
    ]:
        fit = fs.fit(data, **options, **quick)
        found = fit.predict(ahead)
        assert found["sd"].shape == (2, 30) and (found["sd"] > 0).all()
        assert fit.simulate(ahead, draws=2).notnull().all()
        assert (fit.regional_mean(ahead, weights=None)["sd"] > 0).all()
    fit = fs.fit(fields, predictors=coarse[:40], **quick)
    found = fit.predict(ahead, fields, predictors=coarse)
    assert found["sd"].shape == (2, 30) and (found["sd"][1] > found["sd"][0]).all()
    expected = float(np.sqrt(((found["mean"] - ahead) ** 2).mean()))
    assert fit.score(ahead, fields, predictors=coarse)["rmse"] == pytest.approx(expected)
    with pytest.raises(ValueError, match="needs them for other times"):
        fit.predict(ahead)


def test_cell_averages_in_time():
    fine = fs.example_fields()
    fit = fs.fit(fine, time="time", scale=None, method="map", progressbar=False)
    coarse = fine.coarsen(lat=3, lon=3).mean()
    coarse[4, 1, 1] = coarse[6] = np.nan
    draws = fit.simulate(fine, coarse, averaged=True, draws=200, random_seed=0)
    found = fit.predict(fine, coarse, averaged=True)
    assert abs(draws.coarsen(lat=3, lon=3).mean() - coarse).max() < 0.05
    np.testing.assert_allclose(draws.std("draw"), found["sd"], rtol=0.25)
