"""What a user of `pm.gp` expects: covariates, `pm.Data`, dims, products, sums and names."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from test_other_models import FIRST, PLACES, VALUES, X, Y, field, observe

import fsbgl_pymc as fs
from fsbgl_pymc._pymc import compat

FIELDS = fs.as_fields(VALUES, **PLACES)


@pytest.fixture(autouse=True)
def _no_compiler():
    with compat.interpreted():
        yield


def log_density(model):
    return compat.function([], model.logp())()


def test_a_linear_predictor_is_given_again_at_new_places():
    design, new_design = VALUES[:2].T, np.array([[10.0, 0.0], [0.0, 10.0]])
    new, point = {"x": [0.5, 0.4], "y": [0.5, 0.6]}, {"beta": np.array([2.0, -3.0])}
    with pm.Model() as model:
        beta = pm.Normal("beta", shape=2)
        gp = observe(mu=design @ beta, range=1e-4)
    found = gp.posterior(point, mu=new_design @ beta).predict(new)["mean"]
    np.testing.assert_allclose(found, [[20, -30]] * 3, atol=1e-6)
    with pm.do(model, point):
        drawn = pm.draw(gp.conditional("new", new, mu=new_design @ beta), random_seed=0)
    np.testing.assert_allclose(drawn, found, atol=5)
    with pytest.raises(ValueError, match="as `mu` to gp"):
        gp.posterior(point).predict(new)


def test_observed_values_may_be_data():
    with pm.Model() as model:
        gp = field()
        gp.marginal_likelihood("z", pm.Data("values", VALUES), at=PLACES)
        pm.set_data({"values": 2 * VALUES})
    with pm.Model() as direct:
        observe(2 * VALUES)
    np.testing.assert_allclose(log_density(model), log_density(direct))
    found = gp.posterior({}).predict(FIRST)["mean"]
    np.testing.assert_allclose(found, 2 * VALUES[:, :2], atol=1e-5)
    model["values"].set_value(VALUES[:2])
    with pytest.raises(ValueError, match="the shape and the gaps"):
        log_density(model)


def test_data_on_a_grid_has_the_coordinates_of_its_dims():
    grid = fs.example_fields()[:2, :3, :4].drop_attrs()
    with pm.Model(coords={dim: grid[dim].values for dim in grid.dims}) as model:
        field(0.1).marginal_likelihood("z", pm.Data("values", grid.values, dims=grid.dims))
        with pytest.raises(ValueError, match="replicates first"):
            field().marginal_likelihood("w", pm.Data("turned", grid.values.T, dims=grid.dims[::-1]))
    with pm.Model() as direct:
        field(0.1).marginal_likelihood("z", grid)
    np.testing.assert_allclose(log_density(model), log_density(direct))


def test_new_places_may_be_data():
    with pm.Model():
        slope = pm.Normal("slope")
        gp = observe(mu=lambda points: slope * points[:, 0])
        gp.conditional("new", {"x": pm.Data("east", X[:2]), "y": pm.Data("north", Y[:2])})
        draws = xr.Dataset({"slope": (("chain", "draw"), [[50.0]])}, {"chain": [0], "draw": [0]})
        for rows in (slice(2), slice(4, 9)):
            pm.set_data({"east": X[rows], "north": Y[rows]})
            found = pm.sample_posterior_predictive(draws, var_names=["new"], progressbar=False)
            np.testing.assert_allclose(
                found.posterior_predictive["new"][0, 0], VALUES[:, rows], atol=1e-2
            )


def test_variables_take_dims():
    with pm.Model(coords={"day": ["a", "b", "c"]}) as model:
        gp = field()
        gp.marginal_likelihood("z", FIELDS, dims=("day", "gauge"))
        gp.conditional("new", FIRST, dims=("day", "town"))
        field().prior("f", PLACES, dims="gauge")
        for dims, message in ((("gauge", "day"), "has the length 12"), ("day", "each axis")):
            with pytest.raises(ValueError, match=message):
                field().marginal_likelihood("w", FIELDS, dims=dims)
    found = [tuple(model.named_vars_to_dims[name]) for name in ("z", "new", "f")]
    assert found == [("day", "gauge"), ("day", "town"), ("gauge",)]


def test_an_amplitude_multiplies_a_covariance_and_the_range_converts_to_a_length_scale():
    with pm.Model():
        eta = pm.HalfNormal("eta")
    ours = eta**2 * fs.Matern(range=0.4 / np.sqrt(3), smoothness=1.5)
    theirs = eta**2 * pm.gp.cov.Matern32(1, ls=0.4)
    both = compat.function([eta], [ours(np.abs(X - X[0])), theirs(X[:, None])[0]])
    np.testing.assert_allclose(*both(1.7), rtol=1e-5)
    total = np.float64(2) * (fs.Wendland(variance=3.0) + fs.Wendland())
    assert [term.variance for term in total.terms] == [6, 2]
    with pytest.raises(ValueError, match="named variable"):
        2 * fs.Wendland(variance=pm.HalfNormal.dist())


def test_a_sum_of_fields_has_the_sum_of_their_covariances():
    short, long = (fs.Wendland(variance=1.0, support=support) for support in (0.2, 0.9))
    first, second = fs.FullScale(None, cov=short), fs.FullScale(fs.Cosine(2), 2.0, long, 0.1)
    with pm.Model() as model:
        (first + second).marginal_likelihood("z", FIELDS)
    with pm.Model() as direct:
        fs.FullScale(fs.Cosine(2), 2.0, short + long, 0.1).marginal_likelihood("z", FIELDS)
    np.testing.assert_allclose(log_density(model), log_density(direct))
    with pytest.raises(ValueError, match="one basis"):
        second + second


def test_a_clash_of_names_says_how_to_change_them():
    with pm.Model(), pytest.raises(ValueError, match=r"alpha already exists.*prefixes"):
        fs.FullScale(fs.Cosine(2)).prior("f", PLACES)
        pm.Exponential("alpha", 1)
    with pm.Model() as model:
        with pm.Model("field"):
            fs.FullScale(fs.Cosine(2)).prior("f", PLACES)
        pm.Exponential("alpha", 1)
    assert {"alpha", "field::alpha"} < set(model.named_vars)
