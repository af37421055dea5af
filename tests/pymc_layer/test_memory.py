"""A model's engine lives as long as something can use it, and no longer."""

import gc
import tracemalloc
import weakref

import numpy as np
import pymc as pm
import pytest
from pymc.model.fgraph import clone_model
from test_density import stations

import fsbgl_pymc as fs
from fsbgl_pymc._pymc import compat
from fsbgl_pymc._pymc.inference.laplace import LogPosterior


def build(fields, engine="auto"):
    with pm.Model() as model:
        gp = fs.FullScale(None, cov=fs.Wendland(support=0.3), nugget=0.1, engine=engine)
        gp.marginal_likelihood("y", fields)
    return model, gp, weakref.ref(gp._observation(None).structure.likelihood.system.engine)


def sample_and_predict(model, gp):
    with model:
        idata = pm.sample(3, tune=3, chains=1, progressbar=False, compute_convergence_checks=False)
        gp.conditional("new", {"x": [0.5], "y": [0.5]})
        pm.sample_posterior_predictive(idata, var_names=["y", "new"], progressbar=False)
    gp.posterior(idata).predict({"x": [0.5], "y": [0.5]})


@pytest.mark.slow
def test_an_engine_goes_with_its_model_after_sampling():
    model, gp, engine = build(stations())
    sample_and_predict(model, gp)
    del model, gp
    gc.collect()
    assert engine() is None


@pytest.mark.slow
def test_a_copy_of_a_model_and_a_function_outlive_it():
    model, gp, engine = build(stations())
    function, copy = compat.function(model.value_vars, model.logp()), clone_model(model)
    expected = float(function(0.2))
    del model, gp
    gc.collect()
    assert LogPosterior(copy)(np.array([0.2]))[0] == pytest.approx(expected)
    del copy
    gc.collect()
    assert function(0.2) == expected
    del function
    gc.collect()
    assert engine() is None


@pytest.mark.slow
def test_fifty_models_leave_memory_flat():
    rng = np.random.default_rng(0)
    fields = fs.as_fields(rng.normal(size=(100, 500)), x=rng.random(500), y=rng.random(500))

    def held_after(count):
        for _ in range(count):
            model = build(fields)[0]
            compat.function(model.value_vars, model.logp())(0.0)
        alive = tracemalloc.get_traced_memory()[0]
        del model
        gc.collect()
        return alive, tracemalloc.get_traced_memory()[0]

    held_after(1)
    tracemalloc.start()
    try:
        with_one, without = held_after(1)
        growth = np.diff([without, held_after(25)[1], held_after(25)[1]])
    finally:
        tracemalloc.stop()
    # A leak shows in both halves. Python's own table of names may grow by megabytes in one.
    assert growth.min() < (with_one - without) / 2
