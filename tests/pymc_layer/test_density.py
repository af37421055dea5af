"""The log density of `FullScale` and its gradient, against dense algebra."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import reference
import xarray as xr
from gradients import check, flat
from test_covariances import Askey

import fsbgl_pymc as fs
from fsbgl_pymc._pymc import compat
from fsbgl_pymc._pymc.inference.laplace import LogPosterior

MATERN = {"variance": 1.3, "range": 0.3, "smoothness": 0.7, "support": 0.6}
POINTS = np.random.default_rng(0).random((24, 2))


def basis(points):
    return np.column_stack([np.ones(len(points)), np.cos(points[:, 0]), np.sin(points[:, 1] / 2)])


def stations(count=4, seed=1, gaps=True):
    values = np.random.default_rng(seed).standard_normal((count, len(POINTS)))
    if gaps:
        values[0, 3] = values[1, 5:8] = values[:, 11] = np.nan
    return fs.as_fields(values, x=POINTS[:, 0], y=POINTS[:, 1])


def dense(fields, kernel, nugget=0.2, precision=2.0, scale=1.0, mu=0.0, errors=0.0, at=POINTS):
    n, psi, sphere = len(at), basis(at), "lat" in fields.coords
    small = kernel(reference.distances(at, at, sphere)) + nugget * np.eye(n)
    precision = precision if np.ndim(precision) == 2 else precision * np.eye(3)
    covariance = psi @ np.linalg.solve(precision, psi.T) + np.outer(scale, scale) * small
    values = (fields.values - mu).reshape(-1, n)
    return reference.log_density(values, covariance + errors**2 * np.eye(n))


def tapered(**changes):
    return lambda d: reference.tapered_matern(d, **(MATERN | changes))


@pytest.fixture(scope="module")
def everything():
    """A compiled model in which every input is free."""
    rng, fields, n = np.random.default_rng(2), stations(), len(POINTS)
    point = MATERN | {
        "nugget": rng.uniform(0.1, 0.3, n),
        "precision": reference.random_precision(3, rng),
        "scale": rng.uniform(0.5, 2, n),
        "mu": rng.standard_normal(fields.shape),
    }
    with pm.Model() as model:
        v = flat(**point)
        cov = fs.TaperedMatern(**{name: v[name] for name in MATERN}, max_support=0.8)
        gp = fs.FullScale(basis, v["precision"], cov, v["nugget"], scale=v["scale"])
        gp.marginal_likelihood("y", fields, v["mu"], errors=0.1)

    def expected(precision, **p):
        kernel = tapered(**{name: p.pop(name) for name in MATERN})
        return dense(fields, kernel, precision=(precision + precision.T) / 2, errors=0.1, **p).sum()

    start = {name: np.array(x) for name, x in point.items()}
    compiled = model.logp_dlogp_function(ravel_inputs=True, initial_point=start)
    compiled.set_extra_values({})
    functions = {"compiled": compiled._pytensor_function, "interpreted": LogPosterior(model)}
    return SimpleNamespace(point=point, expected=expected, functions=functions)


@pytest.mark.parametrize("mode", ["compiled", "interpreted"])
def test_value_and_gradient_in_every_input(everything, mode):
    check(everything.functions[mode], everything.point, everything.expected)


@pytest.mark.parametrize("mode", ["compiled", "interpreted"])
@pytest.mark.parametrize(
    "name", ["variance", "range", "smoothness", "support", "nugget", "precision", "scale", "mu"]
)
def test_invalid_parameters_give_minus_infinity(everything, mode, name):
    wrong = {"support": 0.81, "precision": np.ones((3, 3)) - np.eye(3)}
    wrong["mu"] = np.nan * everything.point["mu"]
    point = everything.point | {name: wrong.get(name, -everything.point[name])}
    value, _ = everything.functions[mode](np.concatenate([np.ravel(x) for x in point.values()]))
    assert value == -np.inf


def test_a_kernel_that_is_not_positive_definite_gives_minus_infinity():
    with pm.Model() as model:
        cov = Askey(variance=1.0, support=0.7, **flat(power=3.0))
        fs.FullScale(None, cov=cov, nugget=1e-3).marginal_likelihood("y", stations())
    target = LogPosterior(model)
    assert np.isfinite(target(np.array([3.0]))[0])
    value, gradient = target(np.array([0.01]))
    assert value == -np.inf and gradient == 0


def test_failed_parameter_checks_of_pymc_give_minus_infinity_when_interpreted():
    with pm.Model() as model:
        pm.Normal("x", 0, pm.Normal("sd", 1), observed=0.3)
    target = LogPosterior(model)
    assert target(np.array([-1.0]))[0] == -np.inf
    assert np.isfinite(target.log_densities(np.array([[1.0], [-1.0]]))).tolist() == [True, False]


@pytest.mark.parametrize("precision", [2.0, np.array([0.5, 1.0, 3.0])], ids=["scalar", "diagonal"])
def test_regression_mean_and_variance_by_latitude_on_a_global_grid(precision):
    at, (lon, lat) = reference.global_grid(5, 8), (45.0 * np.arange(8), np.linspace(-60, 60, 5))
    values = np.random.default_rng(0).standard_normal((3, 5, 8))
    fields = xr.DataArray(values, {"lat": lat, "lon": lon}, ("time", "lat", "lon"))
    point = {"precision": precision, "slope": 0.02, "tilt": 0.4, "nugget": 0.2, "support": 70.0}
    with pm.Model() as model:
        v = flat(**point)
        gp = fs.FullScale(
            basis,
            v["precision"],
            fs.Wendland(variance=1.5, support=v["support"], max_support=90),
            v["nugget"],
            scale=lambda p: pt.exp(v["tilt"] * np.sin(np.radians(p[:, 1]))),
        )
        gp.marginal_likelihood("y", fields, mu=v["slope"] * lat[:, None])

    def expected(slope, tilt, support, **p):
        p |= {"scale": np.exp(tilt * np.sin(np.radians(at[:, 1]))), "mu": slope * lat[:, None]}
        return dense(fields, lambda d: 1.5 * reference.wendland(d, support), at=at, **p).sum()

    assert gp.engine().startswith("zonal")
    check(LogPosterior(model), point, expected)


def test_a_sum_with_a_covariance_of_ones_own():
    fields, point = stations(), {"power": 4.5, "support": 0.71, "variance": 0.4}
    with pm.Model() as model:
        v = flat(**point)
        own = Askey(variance=1.0, power=v["power"], support=v["support"], max_support=0.9)
        cov = fs.Wendland(variance=v["variance"], support=0.3) + own
        fs.FullScale(basis, 2.0, cov, 0.2).marginal_likelihood("y", fields)

    def expected(power, support, variance):
        def kernel(d):
            return variance * reference.wendland(d, 0.3) + np.maximum(1 - d / support, 0) ** power

        return dense(fields, kernel).sum()

    check(LogPosterior(model), point, expected)


def test_two_sets_of_fields_share_parameters():
    first, second = stations(), stations(2, seed=5, gaps=False)[:, :15]
    with pm.Model() as model:
        gp = fs.FullScale(basis, cov=fs.TaperedMatern(**MATERN))
        gp.marginal_likelihood("a", first)
        gp.marginal_likelihood("b", second, mu=1.0)
    assert [variable.name for variable in model.free_RVs] == ["nugget", "alpha"]
    found = compat.function(model.value_vars, model.logp(model.observed_RVs, sum=False))(-1.0, 0.5)
    shared = {"kernel": tapered(), "nugget": np.exp(-1), "precision": np.exp(0.5)}
    np.testing.assert_allclose(found[0], dense(first, **shared), rtol=1e-10)
    np.testing.assert_allclose(found[1], dense(second, mu=1, at=POINTS[:15], **shared), rtol=1e-10)
    with pytest.raises(ValueError, match="observed="):
        gp.posterior({})
    own = gp.posterior({"nugget": np.exp(-1), "alpha": np.exp(0.5)}, observed="b")
    np.testing.assert_allclose(own.log_likelihood(), found[1], rtol=1e-9)


def test_fields_that_share_a_dimension_name_keep_their_own_labels():
    with pm.Model() as model:
        gp = fs.FullScale(None, cov=None, nugget=1.0)
        for name, count in (("a", 4), ("b", 4), ("c", 3)):
            gp.marginal_likelihood(name, stations(count))
    dims = model.named_vars_to_dims
    assert dims["a"] == dims["b"] != dims["c"]
    assert [len(model.coords[dim]) for dim in dims["c"]] == [3, len(POINTS)]


@pytest.mark.slow
def test_threads_and_a_spawned_worker_give_the_serial_density():
    with pm.Model() as model:
        gp = fs.FullScale(basis, 2.0, fs.TaperedMatern(**MATERN | {"range": None}))
        gp.marginal_likelihood("y", stations())
    points = np.random.default_rng(0).normal(-1, 0.5, (3, 10, 2))
    targets = [LogPosterior(model) for _ in points]  # three functions that share one Op

    def run(target, xs):
        return [np.append(*target(x)) for x in xs]

    serial = [run(targets[0], xs) for xs in points]
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(list(pool.map(run, targets, points)), serial)

    observation = gp._observation(None)
    posterior = gp.posterior({"range": 0.3, "nugget": 0.2})
    (inputs,) = posterior.evaluate(observation.density_inputs(), 1)
    used = observation.structure.likelihood.system.used
    inputs[0], size = observation.fields.values[:, used], len(pickle.dumps(observation.density))
    here = observation.density.compute(*inputs)[0]
    assert len(pickle.dumps(observation.density)) == size  # the factor stays behind
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        there = pool.submit(observation.density.compute, *inputs).result()[0]
    np.testing.assert_allclose([here, there], [dense(stations(), tapered())] * 2, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The Laplace approximation failed")
def test_default_priors_do_not_depend_on_units():
    def mode(fields):
        with pm.Model():
            fs.FullScale(fs.Cosine(2)).marginal_likelihood("y", fields)
            return fs.laplace(2, random_seed=0).posterior

    fields = stations(8, gaps=False)
    plain = mode(fields)
    scaled = mode(1e3 * fields.assign_coords(x=fields.x * 50, y=fields.y * 50))
    factors = {"variance": 1e6, "nugget": 1e6, "alpha": 1e-6, "range": 50, "support": 50}
    for name, factor in (factors | {"smoothness": 1}).items():
        np.testing.assert_allclose(scaled[name], factor * plain[name], rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"precision": np.ones(4)}, {}, "the basis has 3 functions"),
        ({"precision": np.triu(np.ones((3, 3)))}, {}, "not symmetric"),
        ({"precision": -1.0}, {}, "not positive definite"),
        ({"basis": None, "precision": 1.0}, {}, "belongs to a basis"),
        ({"nugget": -1.0}, {}, "is a variance"),
        ({"nugget": 0.0, "cov": None}, {}, "singular"),
        ({"scale": np.zeros(24)}, {}, "not positive at 23 places"),
        ({"cov": Askey(power=None)}, {}, "no default prior"),
        ({}, {"mu": np.ones(5)}, r"`mu` has the shape \(5,\)"),
        ({}, {"mu": lambda points: points}, "one value for each"),
        ({}, {"errors": -1.0}, "negative"),
    ],
)
def test_bad_terms_are_explained(options, arguments, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        fs.FullScale(**{"basis": basis} | options).marginal_likelihood("y", stations(), **arguments)


def test_a_basis_is_needed_even_for_a_precision_that_is_a_variable():
    with pm.Model(), pytest.raises(ValueError, match="belongs to a basis"):
        fs.FullScale(None, pm.HalfNormal("alpha"))


@pytest.mark.filterwarnings("ignore:The Laplace approximation failed")
@pytest.mark.parametrize(
    "prior",
    [lambda: None, lambda: pm.Gamma.dist(4, 4), lambda: pm.Uniform.dist(0.3, 2)],
    ids=["default", "gamma", "uniform"],
)
def test_a_prior_on_the_support_ends_at_its_bound(prior):
    with pm.Model() as model, compat.interpreted():
        cov = fs.Wendland(variance=1.0, support=prior(), max_support=0.5)
        fs.FullScale(None, cov=cov, nugget=0.5).marginal_likelihood("y", stations())
        assert pm.draw(model["support"], 30, random_seed=0).max() < 0.5
        idata = pm.compute_log_likelihood(fs.laplace(4, random_seed=0), progressbar=False)
    support = float(idata.posterior["support"][0, 0])
    small = reference.wendland(reference.distances(POINTS, POINTS, False), support)
    expected = reference.log_density(stations().values, small + 0.5 * np.eye(len(POINTS)))
    np.testing.assert_allclose(idata.log_likelihood["y"][0, 0], expected, rtol=1e-9)


def test_interpreted_graphs_multiply_whole_arrays():
    x = pt.vector("x")
    function = pytensor.function([x], pt.add(pt.mul(x, 2, pt.exp(x)), x, 1), compat.INTERPRETED)
    assert max(len(node.inputs) for node in function.maker.fgraph.apply_nodes) == 2
    values = np.linspace(0, 1, 5)
    np.testing.assert_allclose(function(values), 2 * values * np.exp(values) + values + 1)
