"""The Ops as JAX functions. `test_workflow` holds NumPyro and BlackJAX to an exact posterior."""

import subprocess
import sys

import numpy as np
import pymc as pm
import pytensor
import pytest
import reference
from gradients import flat
from series_cases import series
from test_density import MATERN, POINTS, basis, stations

import fsbgl_pymc as fs
from fsbgl_pymc._pymc.inference.laplace import LogPosterior

pytestmark = pytest.mark.slow


def marginal():
    rng, n = np.random.default_rng(2), len(POINTS)
    with pm.Model() as model:
        v = flat(**MATERN, nugget=rng.uniform(0.1, 0.3, n), scale=rng.uniform(0.5, 2, n), mu=0.3)
        cov = fs.TaperedMatern(**{name: v[name] for name in MATERN}, max_support=0.8)
        precision = flat(precision=reference.random_precision(3, rng))["precision"]
        gp = fs.FullScale(basis, precision, cov, v["nugget"], scale=v["scale"])
        gp.marginal_likelihood("y", stations(), v["mu"])
    return model


def markov():
    with pm.Model() as model:
        gp = fs.FullScale(basis, cov=fs.Matern(anisotropic=True), engine=fs.Vecchia(5))
        gp.marginal_likelihood("y", stations())
    return model


def in_time():
    with pm.Model() as model:
        gp = fs.FullScale(basis, cov=fs.Matern(smoothness=0.5), time="time")
        gp.marginal_likelihood("y", series())
    return model


def both_ways(build, precision):
    """Rows of the value and the gradient at three points: by PyTensor, and by JAX in one batch."""
    import jax
    from pymc.sampling.jax import get_jaxified_logp

    target = LogPosterior(build())
    start = target.flatten({})
    xs = start + np.random.default_rng(0).normal(0, 0.01, (3, len(start)))
    expected = [np.append(*target(x)) for x in xs]
    jax.config.update("jax_enable_x64", precision == "float64")
    with pytensor.config.change_flags(floatX=precision):
        function = jax.jit(jax.vmap(jax.value_and_grad(get_jaxified_logp(build()))))
        points = [target.point(x).values() for x in xs]
        values, gradients = function([np.array(x, precision) for x in zip(*points, strict=True)])
    jax.config.update("jax_enable_x64", True)
    return expected, np.column_stack([values, *(np.reshape(g, (3, -1)) for g in gradients)])


@pytest.mark.parametrize("build", [marginal, markov, in_time])
def test_jax_has_the_value_and_the_gradient_of_pytensor(with_jax, build):
    expected, found = with_jax(both_ways, build, "float64")
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-9)


def test_jax_works_in_single_precision(with_jax):
    expected, found = with_jax(both_ways, markov, "float32")
    np.testing.assert_allclose(found, expected, rtol=1e-2, atol=1e-2)


def draw_under_jax():
    """PyTensor 2 hangs the graph on an error, which then cannot leave this process."""
    with pytest.raises(NotImplementedError) as refusal:
        pm.draw(markov()["y"], mode="JAX")
    return str(refusal.value)


def test_predictive_draws_under_jax_are_refused_with_the_remedy(with_jax):
    assert "default backend" in with_jax(draw_under_jax)


def test_a_model_does_not_import_jax():
    """`fs.laplace` is left out: within ArviZ's Pareto k, SciPy wakes ArviZ's lazy JAX."""
    code = (
        "import sys, pymc as pm, fsbgl_pymc as fs\n"
        "from fsbgl_pymc._pymc.inference.laplace import LogPosterior\n"
        "with pm.Model() as model:\n"
        "    fs.FullScale(None, cov=None).marginal_likelihood('y', fs.example_fields(), 283)\n"
        "target = LogPosterior(model)\n"
        "target(target.flatten({}))\n"
        "print('jaxlib' in sys.modules)"  # ArviZ files a lazy stand-in for jax
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
