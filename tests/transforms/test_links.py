"""Results in the field's own units, against formulas and adaptive quadrature."""

import numpy as np
import pytest
from scipy import integrate, stats

import fsbgl_pymc as fs
from fsbgl_pymc._maps.transform import Link
from fsbgl_pymc._model.families.censored import TransformedForecast
from fsbgl_pymc._model.predictive import Gaussian, Predictive

LINKS = [Link(0.5, 0), Link(0.25, 0), Link(1, 0, 2), Link(0, 0), Link(0, 0.5, 9), Link(1.5, 0, 4)]
MIXTURES = [([0.9, 1.3], [0.6, 0.4]), ([-1.5, -0.5], [0.8, 1.0]), ([1.1, 1.1], [0.01, 0.02])]


def forecast(link, means, sds, count=1):
    parts = [
        Gaussian(np.full((count, 1), mean), np.array(sd**2 / 2), np.array(sd**2 / 2))
        for mean, sd in zip(means, sds, strict=True)
    ]
    return TransformedForecast(Predictive(parts, len(parts)), link)


def survival(link, means, sds):
    """P(field > y), between the bounds."""

    def function(y):
        return stats.norm.sf(y**link.power if link.power else np.log(y), means, sds).mean()

    return function


def integral(function, start, stop):
    edges = np.unique(np.clip(np.r_[0, np.geomspace(1e-3, 1e4, 40), 1e9], start, stop))
    return sum(
        integrate.fixed_quad(np.vectorize(function), *ends, n=40)[0]
        for ends in np.c_[edges[:-1], edges[1:]]
    )


@pytest.mark.slow
@pytest.mark.parametrize(("means", "sds"), MIXTURES)
@pytest.mark.parametrize("link", LINKS)
def test_moments_tails_and_crps(link, means, sds):
    found, above = forecast(link, means, sds), survival(link, means, sds)
    mean = link.lower + integral(above, link.lower, link.upper)
    square = link.lower**2 + integral(lambda y: 2 * y * above(y), link.lower, link.upper)
    assert found.moments()["mean"].item() == pytest.approx(mean, rel=3e-4)
    assert found.moments()["sd"].item() == pytest.approx((square - mean**2) ** 0.5, rel=2e-3)
    assert found.exceedance(1.2).item() == pytest.approx(above(1.2))
    assert (found.exceedance(-1).item(), found.exceedance(link.upper).item()) == (1, 0)
    level = found.quantile(0.9).item()
    assert level in (link.lower, link.upper) or above(level) == pytest.approx(0.1)
    for truth in (max(link.lower, 0.1 * (link.power == 0)), 1.7):
        crps = integral(lambda y: (1 - above(y)) ** 2, link.lower, truth)
        crps += integral(lambda y: above(y) ** 2, truth, link.upper)
        assert found.against(np.array([[truth]]))["crps"].item() == pytest.approx(
            crps, rel=2e-3, abs=1e-9
        )


def test_the_pit_is_uniform_though_most_values_lie_at_a_bound():
    link, count = Link(0.5, 0, 1), 5000
    truth = np.clip(np.random.default_rng(1).normal(0.2, 1.5, (count, 1)), 0, 1) ** 2
    pit = forecast(link, [0.2], [1.5], count).against(truth)["pit"]
    assert (
        np.isin(truth, [0, 1]).mean() > 0.7 and stats.kstest(pit.ravel(), "uniform").pvalue > 0.01
    )


def test_a_bound_stored_in_single_precision_is_still_the_bound():
    link, values = Link(1, 0.1, 0.7), np.float32([0.1, 0.4, 0.7]).astype(float)
    assert link.sides(values).tolist() == [-1, 0, 1] and link.fault(values) is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"power": -1}, "at least 0"),
        ({"power": "root"}, "'auto' or a number"),
        ({"power": 0, "lower": 0}, "transform='rain'"),
        ({"power": 0.5, "lower": -1}, "not negative"),
        ({"lower": 3, "upper": 3}, "must exceed"),
        ({"upper": np.nan}, "finite"),
    ],
)
def test_an_impossible_transform_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fs.Transform(**options)
