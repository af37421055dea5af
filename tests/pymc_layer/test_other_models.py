"""Fields in nested models, in models that PyMC derives, and in threads and pools."""

import gc
import multiprocessing
import threading
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr

import fsbgl_pymc as fs
from fsbgl_pymc._fitting.stages import finish
from fsbgl_pymc._pymc import compat

RNG = np.random.default_rng(0)
X, Y = RNG.random((2, 12))
VALUES, PLACES = RNG.normal(size=(3, 12)), {"x": X, "y": Y}
FIRST = {"x": X[:2], "y": Y[:2]}


@pytest.fixture(autouse=True)
def _no_compiler():
    with compat.interpreted():
        yield


def field(nugget=1e-8, **parameters):
    cov = fs.Matern(**{"variance": 1.0, "range": 0.2, "smoothness": 0.5} | parameters)
    return fs.FullScale(None, cov=cov, nugget=nugget)


def observe(values=VALUES, mu=0, **parameters):
    gp = field(**parameters)
    gp.marginal_likelihood("z", fs.as_fields(values, **PLACES), mu)
    return gp


def test_nested_models_share_their_parents_variables():
    with pm.Model() as model:
        reach, level = pm.HalfNormal("reach"), pm.Normal("level")
        for name in ("hills", "coast"):
            with pm.Model(name):
                gp = observe(mu=level, range=reach)
    assert [x.name for x in model.free_RVs] == ["reach", "level"]
    found = gp.posterior({"reach": 1e-4, "level": 7.0}).predict({"x": [0.5], "y": [0.5]})
    np.testing.assert_allclose(found["mean"], 7.0)


def test_a_conditional_follows_an_intervention():
    with pm.Model() as model:
        gp = field(None, variance=pm.LogNormal("size"))
        gp.prior("f", PLACES)
    with pm.do(model, {"size": 1e-8}):
        assert np.abs(pm.draw(gp.conditional("new", FIRST), 5, random_seed=0)).max() < 1e-3
        found = gp.posterior({"f_normals": np.ones((1, 12))}).predict(FIRST)
        assert np.abs(found["mean"]).max() < 1e-3
    with pm.do(model, {"f": np.ones(12)}), pytest.raises(ValueError, match="replaced the latent"):
        gp.conditional("new", FIRST)
    with pm.Model(), pytest.raises(ValueError, match="which the current model lacks"):
        gp.conditional("new", FIRST)


def test_results_follow_new_observations():
    with pm.Model() as model:
        gp = observe()
    expected = VALUES[:, :2] + 4
    with pm.observe(model, {"z": VALUES + 4}):
        np.testing.assert_allclose(pm.draw(gp.conditional("new", FIRST)), expected, atol=1e-2)
        np.testing.assert_allclose(gp.posterior({}).predict(FIRST)["mean"], expected, atol=1e-5)
    groups = {
        "posterior": xr.Dataset({"other": (("chain", "draw"), [[0.0]])}),
        "observed_data": xr.Dataset({"z": (("row", "site"), VALUES + 4)}),
    }
    found = gp.posterior(compat.inference_data(groups)).predict(FIRST)
    np.testing.assert_allclose(found["mean"], expected, atol=1e-5)
    with pm.Model():  # another model's variable of the same name is not these fields
        observe(VALUES - 9)
        np.testing.assert_allclose(gp.posterior({}).predict(FIRST)["mean"], expected - 4, atol=1e-5)


def test_new_observations_must_have_the_same_gaps():
    gappy = np.where(np.eye(3, 12), np.nan, VALUES)
    for first, second in ((gappy, VALUES), (VALUES, gappy)):
        with pm.Model() as model:
            observe(first)
        with pytest.raises(ValueError, match=r"the gaps of those.*Build it again"):
            pm.observe(model, {"z": second}).logp()


def test_rows_at_one_place_share_an_unknown_and_keep_their_means():
    rows, offsets = np.tile(np.arange(12), 3), np.arange(36.0)
    with pm.Model() as model:
        gp = field(None)
        f = gp.prior("f", {"x": X[rows], "y": Y[rows]}, offsets)
        field(0.1).prior("noisy", {"x": X[rows], "y": Y[rows]})
    assert model["f_normals"].type.shape == (1, 12)
    assert model["noisy_normals"].type.shape == (1, 36)
    anomalies = compat.function([model["f_normals"]], f)(VALUES[:1]) - offsets
    np.testing.assert_allclose(anomalies, anomalies[rows], atol=1e-12)


def test_the_posterior_group_stands_for_the_draws():
    with pm.Model():
        gp = observe(mu=pm.Normal("level"))
        idata = fs.laplace(4, random_seed=0)
    xr.testing.assert_equal(*(gp.posterior(x).predict(FIRST) for x in (idata, idata.posterior)))


def test_laplace_passes_over_counts_with_no_exposure():
    exposure = np.array([0.0, 10.0, 20.0])
    with pm.Model():
        rate = exposure * pm.math.exp(pm.Flat("level"))
        pm.Poisson("counts", rate, observed=[0, 40, 80])
        level = fs.laplace(400, random_seed=0).posterior["level"]
    assert float(level.mean()) == pytest.approx(np.log(4), abs=0.02)


def test_laplace_warns_of_a_latent_field_and_of_any_large_hierarchy():
    with pm.Model(), pytest.warns(fs.FitWarning, match="latent field whose covariance"):
        f = field(None, variance=pm.LogNormal("size")).prior("f", PLACES)
        pm.Normal("seen", f, 0.3, observed=VALUES[0])
        fs.laplace(4)
    with pm.Model(), pytest.warns(fs.FitWarning, match="37 unknowns"):
        effects = pm.LogNormal("size") * pm.Normal("effects", shape=36)
        pm.Normal("seen", effects, 0.3, observed=VALUES.ravel())
        fs.laplace(4)


def test_nutpie_gets_labels_that_it_can_take():
    pytest.importorskip("nutpie")
    fields = fs.example_fields()
    fields["time"] = xr.date_range("2001", periods=12, calendar="360_day", use_cftime=True)
    with pm.Model() as model:
        fs.FullScale(None, cov=None).marginal_likelihood("z", fields)
    assert model.coords["time"][1] == "2001-01-02 00:00:00"


def test_threads_that_overlap_restore_the_settings(monkeypatch):
    shared = compat.SharedSetting(lambda: pytensor.config.change_flags(traceback__limit=3))
    monkeypatch.setattr(compat, "_INTERPRETING", shared)
    before, entered, leave = pytensor.config.traceback__limit, threading.Event(), threading.Event()

    def first():
        with compat.building():
            entered.set()
            leave.wait(10)

    thread = threading.Thread(target=first)
    thread.start()
    entered.wait(10)
    with compat.building():
        leave.set()
        thread.join()
        assert pytensor.config.traceback__limit == 3 and not gc.isenabled()
    assert pytensor.config.traceback__limit == before and gc.isenabled()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fsbgl_pymc.FitWarning")
def test_a_daemon_runs_its_chains_in_turn(monkeypatch):
    daemon = SimpleNamespace(current_process=lambda: SimpleNamespace(daemon=True))
    monkeypatch.setattr(finish, "multiprocessing", daemon)
    monkeypatch.setattr(finish, "cores", lambda: 2)
    monkeypatch.delattr(multiprocessing.process.BaseProcess, "start")
    options = {"method": "nuts", "draws": 5, "tune": 5, "progressbar": False}
    fit = fs.fit(fs.example_fields(), basis=None, cov=None, scale=None, **options)
    assert fit.idata.sample_stats["diverging"].shape == (2, 5)
