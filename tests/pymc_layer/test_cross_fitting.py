"""The cross-fitted likelihood, against one plain likelihood for each block."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
import reference
import xarray as xr

import fsbgl_pymc as fs
from fsbgl_pymc._pymc import compat
from fsbgl_pymc._pymc.cross_fitting import CrossFittedLikelihood
from fsbgl_pymc._pymc.inference.laplace import LogPosterior
from fsbgl_pymc._pymc.inference.mode import find_mode


@pytest.mark.parametrize(
    ("engine", "gaps"), [("zonal", 0), ("banded", 0.05), ("banded", 0.4), ("vecchia", 0.05)]
)
@pytest.mark.usefixtures("both_ways_round_gaps")
def test_each_block_has_the_density_and_gradient_of_its_own_precision(engine, gaps):
    rng, coords = (
        np.random.default_rng(0),
        {"lat": np.linspace(-75, 75, 6), "lon": np.arange(8) * 45.0},
    )
    values = np.where(rng.random((6, 6, 8)) < gaps, np.nan, rng.normal(size=(6, 6, 8)))
    fields = xr.DataArray(values, coords, ("replicate", "lat", "lon"))
    with compat.interpreted(), pm.Model():
        cov, scale = fs.Wendland(variance=1.0, support=70.0), rng.uniform(0.5, 2, (6, 8))
        gp = fs.FullScale(fs.Needlets(1), 1.0, cov, 0.2, scale=scale, engine=engine)
        gp.marginal_likelihood("z", fields)
    (terms, values), structure = gp.posterior({}).training_terms(), gp._observation(None).structure
    blocks, weights = [np.array([4, 0]), np.array([1, 2, 3, 5])], rng.uniform(0.5, 1, 6)
    precisions = [reference.random_precision(structure.basis.size, rng) for _ in blocks]
    whole, names = structure.likelihood, ("kernel", "nugget")
    crossed, expected = CrossFittedLikelihood(whole, blocks, precisions), dict.fromkeys(names, 0)
    evaluation = crossed.evaluate(terms, values)
    for rows, precision in zip(blocks, precisions, strict=True):
        own, counted = replace(terms, precision=precision), weights * np.isin(range(6), rows)
        density = whole.evaluate(own, values).log_density
        np.testing.assert_allclose(evaluation.log_density[rows], density[rows], rtol=1e-9)
        gradient = whole.gradient(own, values, counted, names)
        expected = {name: expected[name] + gradient[name] for name in names}
    for kept in (evaluation, None):
        found = crossed.gradient(terms, values, weights, names, kept)
        for name in names:
            np.testing.assert_allclose(found[name], expected[name], rtol=1e-6, atol=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fsbgl_pymc.FitWarning")
def test_a_fit_says_what_it_held_out_and_its_saved_model_has_its_posterior(tmp_path):
    fields, options = fs.example_fields()[::-1], {"scale": None, "progressbar": False}
    fs.fit(fields, draws=4000, random_seed=0, **options).save(tmp_path / "fit.nc")
    fit = fs.load(tmp_path / "fit.nc")
    assert "Q is cross-fitted over 5 blocks" in " ".join(repr(fit).split())
    target = LogPosterior(fit.model, stabilise=False)
    mode = target.dataset(find_mode(target, target.flatten({})).point[None, None])
    assert {k: x.item() for k, x in mode.items()} == pytest.approx(fit.parameters, rel=0.05)
    plugged = fs.fit(fields, penalty=0.1, draws=10, **options)
    assert "intervals take Q as known" in " ".join(repr(plugged).split())
