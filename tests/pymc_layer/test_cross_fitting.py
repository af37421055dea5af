"""The cross-fitted likelihood, against dense algebra on error contrasts."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
import reference
import scipy.linalg
import xarray as xr

import fsbgl_pymc as fs
from fsbgl_pymc._algebra import plan_batches
from fsbgl_pymc._pymc import compat
from fsbgl_pymc._pymc.cross_fitting import CrossFittedLikelihood
from fsbgl_pymc._pymc.inference.laplace import LogPosterior
from fsbgl_pymc._pymc.inference.mode import find_mode


@pytest.mark.parametrize(
    ("engine", "gaps"), [("zonal", 0), ("banded", 0.05), ("banded", 0.4), ("vecchia", 0.05)]
)
@pytest.mark.usefixtures("both_ways_round_gaps")
def test_each_block_has_the_mean_of_its_full_and_its_restricted_density(engine, gaps):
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
    *folds, precision = (reference.random_precision(structure.basis.size, rng) for _ in range(3))
    crossed = CrossFittedLikelihood(structure.likelihood, blocks, folds, precision)
    system, psi = crossed.system, structure.basis.function(crossed.system.engine.points)
    psi, identity = psi / terms.scale[:, None], np.eye(len(psi))
    direction = rng.normal(size=terms.kernel.theta.shape) * terms.kernel.theta / 100

    def moved(x):
        kernel = replace(terms.kernel, theta=terms.kernel.theta + x[0] * direction)
        nugget, scaled = np.array(0.2 + x[1]), (1.7 + x[2]) * precision
        return replace(terms, kernel=kernel, nugget=nugget, precision=scaled)

    def dense(x):
        """The mean of the full and the restricted log density, integrated over the gaps."""
        at, found = moved(x), np.empty(6)
        solved = system.engine.factor(at.kernel, at.nugget).solve(system.engine.transform(identity))
        small = np.linalg.inv(system.engine.restore(solved))
        for rows, fold in zip(blocks, folds, strict=True):
            full = small + psi @ np.linalg.solve((1.7 + x[2]) * fold, psi.T)
            for batch in plan_batches(np.isnan(values[rows])):
                kept = np.delete(np.arange(len(psi)), batch.blocked)
                d, c = small[np.ix_(kept, kept)], full[np.ix_(kept, kept)]
                contrasts = scipy.linalg.null_space(psi[kept].T, rcond=1e-9)
                inner = contrasts.T @ d @ contrasts
                form = (np.linalg.inv(c) + contrasts @ np.linalg.solve(inner, contrasts.T)) / 2
                logdet = (np.linalg.slogdet(c)[1] + np.linalg.slogdet(inner)[1]) / 2
                for row in rows[batch.rows]:
                    y = (values[row] / terms.scale)[kept]
                    gap, pull = np.isnan(y), form @ np.nan_to_num(y)
                    among = form[np.ix_(gap, gap)]
                    square = np.nan_to_num(y) @ pull - pull[gap] @ np.linalg.solve(among, pull[gap])
                    found[row] = -(logdet + np.linalg.slogdet(among)[1] + square) / 2
        return found

    at = moved(np.zeros(3))
    evaluation, step = crossed.evaluate(at, values), np.array([0.3, 0.1, -0.5])
    change = crossed.evaluate(moved(step), values).log_density - evaluation.log_density
    np.testing.assert_allclose(change, dense(step) - dense(0 * step), rtol=1e-7, atol=1e-8)
    expected = [weights @ (dense(h) - dense(-h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    for kept in (evaluation, None):
        found = crossed.gradient(at, values, weights, evaluation=kept)
        slopes = (
            found["kernel"] @ direction,
            found["nugget"],
            np.vdot(found["precision"], precision),
        )
        np.testing.assert_allclose(slopes, expected, rtol=1e-5, atol=1e-7)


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
    assert set(fit.idata.posterior) == set(fit.parameters)
    plugged = fs.fit(fields, penalty=0.1, draws=10, **options)
    assert "intervals take Q as known" in " ".join(repr(plugged).split())
