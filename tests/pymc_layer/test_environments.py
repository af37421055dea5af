"""Settings that are not ours to choose: single precision, and models sent to another process."""

import subprocess
import sys

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import fsbgl_pymc as fs
from fsbgl_pymc._pymc import compat

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
POINTS = RNG.uniform(size=(30, 2))
ROOT = np.linalg.cholesky(np.exp(-cdist(POINTS, POINTS) / 0.2) + 0.2 * np.eye(30))
FIELDS = fs.as_fields(280 + RNG.standard_normal((12, 30)) @ ROOT.T, x=POINTS[:, 0], y=POINTS[:, 1])
AT = {"x": [0.3, 0.6], "y": [0.5, 0.2]}
SAMPLE = {"draws": 20, "tune": 20, "random_seed": 0, "progressbar": False}


def single_precision():
    return pytensor.config.change_flags(floatX="float32")


def own_model():
    with pm.Model() as model:
        cov = fs.TaperedMatern(smoothness=0.5, support=0.6)
        gp = fs.FullScale(fs.Cosine(2), cov=cov, nugget=pm.HalfNormal("nugget"))
        gp.marginal_likelihood("z", FIELDS, mu=280 + pm.Normal("shift"))
    return model, gp


def test_a_fit_is_the_same_under_single_precision():
    def predicted():
        fit = fs.fit(FIELDS, scale=None, precision="levels", random_seed=0, progressbar=False)
        return fit.predict(AT)

    with single_precision():
        single = predicted()
    xr.testing.assert_allclose(single, predicted(), rtol=1e-9)


def test_a_fit_samples_a_prior_that_was_made_in_single_precision():
    with single_precision():
        options = {"nugget": pm.HalfNormal.dist(), "cov": fs.Wendland(support=0.4), "basis": None}
        fit = fs.fit(FIELDS, scale=None, method="nuts", chains=1, **options, **SAMPLE)
    assert fit.idata.posterior["nugget"].std() > 0
    assert 0.1 < fit.parameters["nugget"] < 1


@pytest.mark.filterwarnings("ignore:The Laplace approximation")
def test_a_model_of_your_own_works_in_single_precision():
    double = fs.laplace(200, model=own_model()[0], random_seed=0).posterior
    with single_precision(), pytensor.config.change_flags(mode=compat.INTERPRETED):
        model, gp = own_model()
        assert {variable.dtype for variable in model.value_vars} == {"float32"}
        with model:
            single = fs.laplace(200, random_seed=0).posterior
            for start in (fs.nuts_start(1, random_seed=0), {"chains": 1, "nuts_sampler": "pymc"}):
                idata = pm.sample(**SAMPLE, **start, compute_convergence_checks=False)
                assert idata.posterior["nugget"].std() > 0
            gp.conditional("new", AT)
            drawn = pm.sample_posterior_predictive(idata, var_names=["new"], progressbar=False)
        predicted = gp.posterior(idata).predict(AT)
    for name, draws in double.items():
        assert abs(single[name] - draws).median() < 0.05 * draws.std()
    gap = (
        drawn.posterior_predictive["new"].mean(["chain", "draw"]).values - predicted["mean"].values
    )
    assert np.abs(gap).max() < predicted["sd"].max()


def in_a_new_process(payload, expression):
    code = f"import sys, pickle; x = pickle.load(sys.stdin.buffer); print(float({expression}))"
    return float(subprocess.check_output([sys.executable, "-c", code], input=payload))


def test_a_model_keeps_its_density_in_a_new_process():
    model = own_model()[0]
    expected = model.compile_logp(mode="FAST_COMPILE")(model.initial_point())
    expression = "x.compile_logp(mode='FAST_COMPILE')(x.initial_point())"
    assert in_a_new_process(cloudpickle.dumps(model), expression) == pytest.approx(expected)
