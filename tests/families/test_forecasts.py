"""The law of a new value, against sums over a fine grid of the latent field."""

import numpy as np
import pytest
from family_cases import law, log_density
from numpy.testing import assert_allclose
from scipy import stats

from fsbgl_pymc._algebra.laplace import RESPONSES
from fsbgl_pymc._model.laplace import forecast

CASES = [  # the family, its size and its shape; and eta's mean and sd
    ("binomial", 1, 1, 0.5, 2.0),
    ("binomial", 200, 1, -1.0, 0.8),
    ("binomial", 5, 1, 3.0, 0.1),
    ("poisson", 1, 1, -3.0, 1.5),
    ("poisson", 2, 1, 1.0, 0.05),
    ("poisson", 100, 1, 2.0, 0.5),
    ("negative_binomial", 1, 0.4, 2.0, 0.7),
    ("negative_binomial", 3, 30, 3.0, 0.6),
    ("gamma", 1, 0.6, 0.0, 0.3),
    ("gamma", 2, 40, 1.0, 0.9),
    ("student_t", 1, 3, 2.0, 0.1),
    ("student_t", 1, 5, -1.0, 2.0),
]


@pytest.mark.slow
@pytest.mark.parametrize(("family", "size", "shape", "mean", "sd"), CASES)
def test_moments_quantiles_and_scores(family, size, shape, mean, sd):
    z = np.linspace(-9, 9, 1201)
    weights = stats.norm.pdf(z) / stats.norm.pdf(z).sum()
    given = law(family, mean + sd * z[:, None], size, shape)
    response = RESPONSES[family](*map(np.array, (float(size), float(shape), 0.1)))
    arrays = np.full((1, 1), mean), np.full((1, 1), sd**2)
    found = forecast.ResponseForecast(response, *arrays, arrays[1])

    expected = (weights @ given.mean()).item()
    spread = np.sqrt(weights @ (given.var() + (given.mean() - expected) ** 2)).item()
    assert_allclose([found.moments()[x].item() for x in ("mean", "sd")], [expected, spread], 1e-3)

    def cdf(y):
        return weights @ given.cdf(np.atleast_1d(y))

    for level in (0.025, 0.5, 0.975):
        quantile = found.quantile(level).item()
        below = cdf(quantile - response.counts).item()
        assert below - 1e-3 <= level <= cdf(quantile).item() + 1e-3
        assert found.exceedance(quantile).item() == pytest.approx(
            1 - cdf(quantile).item(), abs=1e-3
        )

    truth, top = found.quantile(0.8), found.quantile(0.9999).item()
    if response.counts:
        grid, step = np.arange(top + 1), 1
    else:
        grid, step = np.linspace(found.quantile(1e-4).item(), top, 4001, retstep=True)
    crps = np.sum((cdf(grid) - (grid >= truth.item())) ** 2) * step
    assert found.against(truth)["crps"].item() == pytest.approx(crps, rel=0.01)

    y, nodes = truth.ravel(), mean + sd * z
    joint = weights * np.exp(log_density(family, y, nodes, size=size, shape=shape))
    near = joint @ nodes / joint.sum()
    about = near[None], (joint @ (nodes - near) ** 2 / joint.sum())[None]
    density = forecast.log_density(response, y, np.array([mean]), np.array([sd**2]), *about)
    assert density.item() == pytest.approx(np.log(joint.sum()), abs=2e-3)


def test_the_pit_of_counts_from_the_law_is_uniform():
    rng, shape = np.random.default_rng(1), (1, 4000)
    mean = rng.normal(size=shape)
    counts = rng.poisson(np.exp(rng.normal(mean, 0.5))).astype(float)
    variance = np.full(shape, 0.25)
    found = forecast.ResponseForecast(RESPONSES["poisson"](), mean, variance, variance)
    assert stats.kstest(found.against(counts)["pit"].ravel(), "uniform").pvalue > 0.01
