"""Graphs that are run as they stand, against PyTensor's own interpreter."""

import gc

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.utils import MissingInputError
from pytensor.raise_op import Assert

import fsbgl_pymc as fs
from fsbgl_pymc._pymc import compat
from fsbgl_pymc._pymc.inference.laplace import LogPosterior

DATA = np.array([0.3, 1.2, 0.7, 2.5])


def hierarchy():
    sd = pm.HalfNormal("sd")
    pm.StudentT("y", 4, mu=pm.Normal("level", 0, sd, shape=4), observed=DATA)


def mixture():
    weights = pm.Dirichlet("weights", [1.0, 2.0])
    pm.NormalMixture("y", weights, pm.Normal("centres", shape=2), 1.0, observed=DATA)


def counts():
    rate = pm.Truncated("rate", pm.Gamma.dist(2, 1), 0.1, 9.0)
    pm.Poisson("y", rate * pm.Data("exposure", DATA), observed=[0, 3, 1, 4])


def correlated():
    root = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.Exponential.dist(1.0))[0]
    pm.MvNormal("y", np.zeros(2), chol=root, observed=DATA.reshape(2, 2))


def recursion():
    share = pm.Beta("share", 2, 2)
    path = pytensor.scan(
        lambda x, last, a: a * last + x,
        sequences=[pt.as_tensor(DATA)],
        outputs_info=[pt.zeros((), "float64")],
        non_sequences=[share],
        return_updates=False,
    )
    pm.Normal("y", path, 1.0, observed=DATA)


@pytest.mark.slow
@pytest.mark.parametrize("build", [hierarchy, mixture, counts, correlated, recursion])
def test_densities_and_gradients_are_those_of_pymc(build):
    with compat.interpreted(), pm.Model() as model:
        build()
        logp, dlogp, first = model.compile_logp(), model.compile_dlogp(), model.initial_point()
    target = LogPosterior(model)
    np.testing.assert_allclose(target.flatten({}), target.flatten(first), atol=1e-12)
    for x in np.random.default_rng(0).normal(size=(3, len(target.flatten({})))):
        value, gradient = target(x)
        assert value == pytest.approx(logp(target.point(x)), rel=1e-12)
        np.testing.assert_allclose(gradient, dlogp(target.point(x)), rtol=1e-10, atol=1e-12)


def test_a_start_from_the_prior_is_always_the_same():
    with pm.Model() as model:
        pm.Normal("level", shape=3, initval="prior")
    first, second = (LogPosterior(model).flatten({}) for _ in range(2))
    assert first.all() and (first == second).all()


def test_a_model_with_a_loop_is_left_as_it_was():
    with pm.Model() as model:
        recursion()
    first, second = (LogPosterior(model)(np.ones(1)) for _ in range(2))
    assert first == second


def test_a_random_expression_is_drawn_again_for_each_draw():
    with pm.Model():
        pm.Deterministic("noisy", pm.Normal.dist(pm.Normal("level", 0, 0.1), 10))
        posterior = fs.laplace(400, random_seed=0).posterior
    assert posterior["noisy"].std() == pytest.approx(10, rel=0.15)


@pytest.mark.filterwarnings("ignore")
def test_a_model_with_named_dimensions():
    import pymc.dims

    with pm.Model(coords={"site": [0, 1]}):
        pymc.dims.Normal("level", 5, 0.1, dims="site")
        posterior = fs.laplace(400, random_seed=0).posterior
    np.testing.assert_allclose(posterior["level"].mean(["chain", "draw"]), 5, atol=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fsbgl_pymc.FitWarning")
def test_a_default_fit_and_its_prediction_need_no_interpreter(monkeypatch):
    monkeypatch.setattr(pm.pytensorf, "compile", None)
    fit = fs.fit(fs.example_fields(), progressbar=False)
    assert np.isfinite(fit.predict({"lon": [7.4], "lat": [48.4]})["mean"]).all()


def test_an_invalid_parameter_has_no_density():
    sd = pt.dscalar("sd")
    function = compat.function([sd], pm.logp(pm.Normal.dist(0, sd), DATA))
    assert (function(-1.0) == -np.inf).all() and np.isfinite(function(1.0)).all()


def test_shared_values_are_read_at_each_call():
    shared = pytensor.shared(DATA)
    function = compat.function([], 2 * shared)
    shared.set_value(DATA[:2])
    assert function().tolist() == [0.6, 2.4]


def test_results_are_never_the_same_array():
    x = pt.dvector("x")
    function = compat.function([x], [x, pt.set_subtensor(x[0], 5.0), pt.exp(DATA)])
    given = DATA.copy()
    for result in function(given):
        result[:] = 0
    np.testing.assert_array_equal(function(given), [DATA, [5, *DATA[1:]], np.exp(DATA)])


def test_the_branch_that_is_not_taken_is_not_run():
    x = pt.dscalar("x")
    root = Assert("negative")(pt.sqrt(x), x > 0)
    function = compat.function([x], pytensor.ifelse(x > 0, root, -x))
    assert (function(4.0), function(-3.0)) == (2.0, 3.0)


def test_mistakes_are_reported_as_pytensor_reports_them():
    x, y = pt.dvectors("x", "y")
    with pytest.raises(ValueError, match="Runtime broadcasting"):
        compat.function([x, y], x * y)(DATA, DATA[:1])
    with pytest.raises(TypeError, match="dimensions"):
        compat.function([x], 2 * x)(1.0)
    with pytest.raises(MissingInputError):
        compat.function([x], x * y)
    assert gc.isenabled()


def test_small_integers_do_not_lower_the_precision():
    k = pt.bvector("k")
    values = compat.function([k], [pt.exp(k), k * 0.1 * np.float64(3)])(np.int8([1, 100]))
    with compat.interpreted():
        expected = pytensor.function([k], [pt.exp(k), k * 0.1 * np.float64(3)])(np.int8([1, 100]))
    for value, other in zip(values, expected, strict=True):
        np.testing.assert_array_equal(value, other, strict=True)


def test_a_function_can_be_sent_to_another_process():
    x = pt.dscalar("x")
    assert cloudpickle.loads(cloudpickle.dumps(compat.function([x], x**2 + 1)))(3.0) == 10
