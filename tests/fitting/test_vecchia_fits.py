"""Vecchia's engine as a full member of the model: in each stage, method and use of a fit."""

import pickle

import cloudpickle
import matplotlib.pyplot as plt
import netCDF4
import numpy as np
import pymc as pm
import pytest
import reference
import xarray as xr
from prediction_cases import Model, points, rows, square, stations, with_gaps

import fsbgl_pymc as fs
from fsbgl_pymc._command import main
from fsbgl_pymc._pymc import compat
from fsbgl_pymc._pymc.inference.laplace import LogPosterior

plt.switch_backend("agg")
QUIET = {"progressbar": False, "random_seed": 0}
MODEL = Model.on(False, reach=2)
pytestmark = pytest.mark.filterwarnings("ignore:The Laplace approximation")


def draw(model, n, count):
    noise = stations(False, n, count)
    return noise.copy(data=rows(noise) @ np.linalg.cholesky(model.observed(points(noise))).T)


@pytest.mark.parametrize(
    "method",
    [
        pytest.param("map", marks=pytest.mark.slow),
        "laplace",
        pytest.param("nuts", marks=pytest.mark.slow),
    ],
)
def test_each_method_finds_the_posterior_of_dense_quadrature(method):
    fields = with_gaps(draw(MODEL, 25, 12), 0.05)
    cov = fs.TaperedMatern(**MODEL.cov | {"variance": pm.LogNormal.dist(0, 1)})
    known = {"basis": MODEL.basis, "precision": MODEL.precision, "nugget": MODEL.nugget, "mean": 0}
    sampling = {"method": method, "draws": 300, "tune": 60, "chains": 1, **QUIET}
    fit = fs.fit(fields, cov=cov, scale=None, engine=fs.Vecchia(24), **known, **sampling)

    logs, p = np.linspace(0, 1.4, 141), points(fields)
    small = MODEL.small(p, p) / MODEL.cov["variance"]
    matrices = (MODEL.large(p, p) + MODEL.noise(p) + np.exp(u) * small for u in logs)
    density = np.array([reference.log_density(rows(fields), c).sum() for c in matrices])
    density -= logs**2 / 2
    weights, found = np.exp(density - density.max()), np.log(fit.idata.posterior["variance"].values)
    mean = np.average(logs, weights=weights)
    sd = np.sqrt(np.average((logs - mean) ** 2, weights=weights))
    if method == "map":
        assert found.item() == pytest.approx(logs[density.argmax()], abs=0.01)
    else:
        assert found.mean() == pytest.approx(mean, abs=0.3 * sd)
        assert found.std() == pytest.approx(sd, rel=0.2)


def log_sd(p):
    return 1.5 * (p[:, 0] - 0.5)


@pytest.fixture(scope="module")
def fields():
    return with_gaps(draw(Model.on(False, scale=lambda p: np.exp(log_sd(p))), 90, 40), 0.01)


def whole_fit(fields, engine):
    cov = fs.TaperedMatern(smoothness=0.8, support=0.5)
    options = {"basis": MODEL.basis, "cov": cov, "mean": 0, "penalty": 0.05, "draws": 50}
    return fs.fit(fields, engine=engine, **options, **QUIET)


@pytest.fixture(scope="module")
def fit(fields):
    return whole_fit(fields, fs.Vecchia(25))


def test_the_scale_map_and_q_are_those_of_an_exact_engine(fields, fit):
    exact, truth = whole_fit(fields, "dense"), log_sd(points(fields))
    assert "vecchia (25 neighbours" in str(fit) and "a learned map" in str(fit)
    assert np.std(np.log(fit.scale.values) - truth) < 0.12
    np.testing.assert_allclose(fit.scale, exact.scale, rtol=0.02)
    assert np.count_nonzero(np.triu(fit.precision, 1))
    np.testing.assert_allclose(fit.precision, exact.precision, atol=0.03 * exact.precision.max())
    assert fit.parameters == pytest.approx(exact.parameters, rel=0.05)


def test_it_is_saved_whole(fields, fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    with netCDF4.Dataset(tmp_path / "fit.nc") as file:
        assert file.getncattr("fsbgl_format") == 6
    at, given = square(4), fields[:2, ::2]
    for other in (fs.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert str(other) == str(fit)
        xr.testing.assert_allclose(other.predict(at, given), fit.predict(at, given), rtol=1e-9)
        xr.testing.assert_allclose(other.log_likelihood(), fit.log_likelihood(), rtol=1e-9)


def test_the_plots_show_its_moments(fields, fit):
    p, parameters = points(fields), dict(fit.parameters)
    nugget, scale = parameters.pop("nugget"), lambda _: fit.scale.values
    model = Model(False, parameters, MODEL.basis, fit.precision, nugget, scale)
    dots = fs.plots.sd(fit)[0].collections[-1]
    order = reference.distances(p, np.asarray(dots.get_offsets()), False).argmin(axis=1)
    np.testing.assert_allclose(dots.get_array()[order], np.sqrt(np.diag(model.observed(p))), 1e-6)
    assert fs.plots.covariance(fit).lines
    assert all(ax.collections for ax in fs.plots.correlation(fit, tuple(p[0])))
    plt.close("all")


@pytest.mark.slow
def test_the_command_fits_and_predicts_as_the_library_does(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fields = fs.example_fields()
    fields.to_netcdf("fields.nc")
    model = "--engine vecchia --cov untapered-matern --mean constant --scale none --method map"
    assert main(f"fit fields.nc -o fit.nc -q {model}".split()) == 0
    assert "vecchia (30 neighbours" in capsys.readouterr().out
    assert main(["predict", "fit.nc", "--resolution", "0.7", "-o", "out.nc", "-q"]) == 0
    options = {"cov": fs.Matern(), "mean": "constant", "scale": None, "method": "map"}
    written = xr.load_dataset("out.nc")
    expected = fs.fit(fields, engine="vecchia", **options, **QUIET).predict(written)
    for name in ("mean", "sd"):
        np.testing.assert_allclose(written[name], expected[name], rtol=1e-5)


def assert_moments(draws, mean, covariance):
    """Whitened draws have mean 0 and covariance I, to within 4.5 standard errors."""
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    count, identity = white.shape[1], np.eye(len(white))
    errors = (white @ white.T / count - identity) / np.sqrt(1 + identity)
    assert max(np.abs(white.mean(axis=1)).max(), np.abs(errors).max()) < 4.5 / np.sqrt(count)


def test_in_a_model_of_ones_own_it_draws_conditions_and_pickles():
    fields, at = draw(MODEL, 15, 30), square(2)
    with pm.Model() as model, compat.interpreted():
        cov = fs.TaperedMatern(**MODEL.cov)
        gp = fs.FullScale(MODEL.basis, MODEL.precision, cov, MODEL.nugget, engine="vecchia")
        gp.marginal_likelihood("y", fields, mu=pm.Normal("level", 0, 0.5))
        prior = pm.sample_prior_predictive(60, random_seed=0)
        copy = cloudpickle.loads(cloudpickle.dumps(model))
        gp.conditional("new", at, pred_noise=True)
        zeros = xr.Dataset({"level": (("chain", "draw"), np.zeros((1, 60)))})
        posterior = compat.inference_data({"posterior": zeros.assign_coords(draw=range(60))})
        drawn = pm.sample_posterior_predictive(posterior, var_names=["new"], **QUIET)
    dense = MODEL.observed(points(fields))
    anomalies = prior.prior_predictive["y"] - prior.prior["level"]
    assert_moments(anomalies.values.reshape(-1, 15), 0, dense)
    mean, latent = MODEL.krige(at, fields)
    errors = drawn.posterior_predictive["new"].values.reshape(60, 30, 4) - mean
    assert_moments(errors.reshape(-1, 4), 0, latent[0] + MODEL.noise(points(at)))
    expected = reference.log_density(rows(fields), dense).sum() - np.log(np.pi / 2) / 2
    assert LogPosterior(copy)(np.zeros(1))[0] == pytest.approx(expected, rel=1e-9)
