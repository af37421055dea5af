"""The study of counts: that its rivals are the same model, and that its score is a log density."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

from fsbgl_pymc._pymc import compat
from models import counts


def field(task, name, normals):
    """With sd 1.5 and length scale 0.1, at each of some values of the one random variable."""
    with pm.Model() as model:
        f = counts.method_named(name)(task, 1.5, 0.1)[0]
    function, shape = compat.function(model.free_RVs, f), model.free_RVs[0].type.shape
    return np.array([function(z.reshape(shape)).copy() for z in normals])


@pytest.mark.parametrize("smoothness", [0.5, 2.5])
def test_latent_has_our_field_at_our_normals(smoothness):
    task, normals = counts.counts(30, 5, smoothness), np.random.default_rng(0).normal(size=(2, 30))
    theirs = field(task, "latent", normals[:, counts.coarse_to_fine(task.known)[1]])
    np.testing.assert_allclose(field(task, "vecchia:29", normals), theirs, atol=1e-4)


def test_the_spectral_density_is_that_of_the_exponential():
    omega = np.linspace(0, 3000, 300_001)
    density = counts.Exponential(2, ls=0.1).power_spectral_density(np.outer(omega, [0.6, 0.8]))
    rings = compat.function([], density)() * special.j0(0.15 * omega) * omega / (2 * np.pi)
    assert np.trapezoid(rings, omega) == pytest.approx(np.exp(-1.5), abs=1e-3)


def test_the_score_mixes_over_draws():
    task, links = counts.counts(5, 3, 0.5), np.log([[1.0, 2, 3], [4, 5, 6]])
    expected = np.log(stats.poisson.pmf(task.values[-3:], np.exp(links)).mean(axis=0))
    np.testing.assert_allclose(counts.log_densities(task, links), expected)
