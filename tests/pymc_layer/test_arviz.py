"""`to_arviz` and `fit.model`, against dense algebra and under ArviZ's own functions."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import reference
import xarray as xr
from scipy import stats

import fsbgl_pymc as fs
from fsbgl_pymc._pymc import compat
from fsbgl_pymc._pymc.inference.laplace import LogPosterior
from fsbgl_pymc._pymc.inference.mode import find_mode

pytestmark = pytest.mark.filterwarnings("ignore::fsbgl_pymc.FitWarning")
RNG = np.random.default_rng(0)
POINTS = RNG.random((15, 2))
VALUES, SIZES = RNG.normal(size=(3, 15)), np.array([[0.5, 0.8, 1.0], [1.2, 1.5, 2.0]])
QUICK = {"draws": 40, "random_seed": 0, "progressbar": False}


def covariance(size):
    return size * np.exp(-reference.distances(POINTS, POINTS, False) / 0.3) + 0.2 * np.eye(15)


def posterior(values):
    with pm.Model():
        cov = fs.Matern(variance=pm.LogNormal("size"), range=0.3, smoothness=0.5)
        gp = fs.FullScale(None, cov=cov, nugget=0.2)
        gp.marginal_likelihood("z", fs.as_fields(values, x=POINTS[:, 0], y=POINTS[:, 1]), mu=0.5)
    draws = xr.Dataset({"size": (("chain", "draw"), SIZES)}, {"chain": [0, 1], "draw": [0, 1, 2]})
    return gp.posterior(draws)


@pytest.mark.parametrize("gap", [False, True])
def test_a_place_has_its_density_given_the_others(gap):
    values = np.where(gap * np.eye(3, 15), np.nan, VALUES)
    found, expected = posterior(values).to_arviz(), []
    for size in SIZES.ravel():
        for row in values:
            seen = ~np.isnan(row)
            inverse = np.linalg.inv(covariance(size)[np.ix_(seen, seen)])
            errors = inverse @ (row[seen] - 0.5) / inverse.diagonal()
            expected.extend(stats.norm.logpdf(errors, scale=inverse.diagonal() ** -0.5))
    np.testing.assert_allclose(found.log_likelihood["z"].values.ravel(), expected, atol=1e-6)
    np.testing.assert_equal(found.observed_data["z"].values.ravel(), values[~np.isnan(values)])
    assert found.posterior_predictive["z"].dims == found.log_likelihood["z"].dims
    assert np.log(found.prior["size"]).std() == pytest.approx(1, abs=0.1)


def test_a_replicate_has_its_density_and_thinning_keeps_draws_in_step():
    found = posterior(VALUES).to_arviz("replicate", draws=1)
    np.testing.assert_equal(found.posterior["size"].values, SIZES[:, [1]])
    expected = [
        stats.multivariate_normal(cov=covariance(x)).logpdf(VALUES - 0.5) for x in SIZES[:, 1]
    ]
    np.testing.assert_allclose(found.log_likelihood["z"][:, 0], expected, atol=1e-6)
    with pytest.raises(ValueError, match="'place' or 'replicate'"):
        posterior(VALUES).to_arviz("field")


def test_predictive_fields_are_new_ones():
    new = posterior(np.tile(VALUES, (40, 1)) + 30).to_arviz("replicate", random_seed=0)
    drawn = new.posterior_predictive["z"].values.reshape(-1, 15)
    np.testing.assert_allclose(drawn.mean(axis=0), 0.5, atol=0.2)
    np.testing.assert_allclose(np.cov(drawn.T), covariance(SIZES.mean()), atol=0.25)


@pytest.mark.slow
def test_arviz_compares_fits_to_one_field():
    field, options = fs.example_fields()[0], QUICK | {"basis": None, "draws": 200}
    fits = {"spatial": fs.fit(field, **options), "noise": fs.fit(field, cov=None, **options)}
    found = {name: fit.to_arviz(random_seed=0) for name, fit in fits.items()}
    assert az.loo(found["spatial"], pointwise=True).pareto_k.size == field.size
    assert az.compare(found).index[0] == "spatial"


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"time": "time"}, {"transform": "rain"}], ids=str)
def test_each_kind_of_fit_has_calibrated_predictive_draws(options):
    fields = fs.example_fields()
    if "transform" in options:
        fields = (fields - fields.quantile(0.2).item()).clip(min=0).drop_attrs()
    fit = fs.fit(fields, **QUICK | options)
    found = fit.to_arviz(random_seed=0)
    assert np.isfinite(found.log_likelihood["y"]).all() and set(found.prior) == set(fit.parameters)
    low, high = found.posterior_predictive["y"].quantile([0.05, 0.95], ["chain", "draw"])
    assert 0.8 < ((low <= fields) & (fields <= high)).mean() < 0.97
    if "transform" not in options:
        assert np.isfinite(fit.to_arviz("replicate", draws=2).posterior_predictive["y"]).all()


@pytest.mark.slow
def test_the_model_of_a_fit_has_its_mode_and_its_priors(tmp_path):
    options = {"method": "map", "progressbar": False}
    own = fs.fit(fs.example_fields(), nugget=pm.Gamma.dist(50, 1000), scale=None, **options)
    default = fs.fit(fs.example_fields(), **options)
    default.save(tmp_path / "default.nc")
    for fit in (own, fs.load(tmp_path / "default.nc")):
        target = LogPosterior(fit.model, stabilise=False)
        mode = target.dataset(find_mode(target, target.flatten({})).point[None, None])
        assert {k: x.item() for k, x in mode.items()} == pytest.approx(fit.parameters, rel=0.05)
    own.save(tmp_path / "own.nc")
    assert "prior" not in compat.groups_of(fs.load(tmp_path / "own.nc").to_arviz())
    with pytest.raises(ValueError, match="priors of your own"):
        fs.load(tmp_path / "own.nc").model  # noqa: B018
