"""Covariance functions against SciPy, textbook formulas and numerical convolution."""

from dataclasses import dataclass

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
import reference
from scipy import integrate

import fsbgl_pymc as fs
from fsbgl_pymc._data import read_fields
from fsbgl_pymc._pymc import compat
from fsbgl_pymc._pymc.matern import matern

DISTANCES = np.concatenate([[0.0, 1e-9], np.linspace(0.01, 2.5, 60)])


@dataclass(frozen=True, kw_only=True)
class Askey(fs.Covariance):
    power: object = 3.0

    def correlation(self, distance):
        return (1 - distance / self.support) ** self.power


def values(cov, distances=DISTANCES, geometry=None):
    return compat.function([], cov(distances, geometry))()


@pytest.fixture(scope="module")
def matern_and_slopes():
    x, nu = pt.dvector(), pt.dscalar()
    return compat.function([x, nu], [matern(x, nu), *pytensor.grad(matern(x, nu).sum(), [x, nu])])


@pytest.mark.parametrize("smoothness", [0.05, 0.3, 0.5, 1.0, 1.5, 2.0, 7.3, 25.0])
def test_matern_and_its_derivatives_agree_with_scipy(matern_and_slopes, smoothness):
    x = np.geomspace(1e-7, 300, 80)
    value, in_x, in_nu = matern_and_slopes(x, smoothness)
    np.testing.assert_allclose(value, reference.matern(x, smoothness), rtol=1e-11)
    in_log_x = reference.slope(lambda h: reference.matern(x * np.exp(h), smoothness))
    np.testing.assert_allclose(in_x * x, in_log_x, atol=1e-8)
    expected = reference.slope(lambda h: reference.matern(x, smoothness + h).sum())
    np.testing.assert_allclose(in_nu, expected, rtol=1e-7)


@pytest.mark.parametrize("smoothness", [0.05, 0.63, 4.0, 25.0])
@pytest.mark.parametrize("shuffled", [False, True])
def test_matern_on_a_table_whose_points_share_their_nodes(matern_and_slopes, smoothness, shuffled):
    x = np.geomspace(1e-7, 600, 6001)
    x = np.random.default_rng(0).permutation(x) if shuffled else x
    value = matern_and_slopes(x, smoothness)[0]
    np.testing.assert_allclose(value, reference.matern(x, smoothness), rtol=1e-12)


def test_matern_at_the_ends_of_its_domain(matern_and_slopes):
    value, in_x, in_nu = matern_and_slopes(np.array([0.0, 1e6]), 0.4)
    assert (value.tolist(), in_x.tolist(), in_nu) == ([1, 0], [0, 0], 0)
    assert np.isnan(matern_and_slopes(np.ones(1), -1.0)[0]).all()


def test_tapered_matern_and_wendland_follow_their_formulas():
    given = {"variance": 1.7, "range": 0.3, "smoothness": 0.8, "support": 2.1}
    expected = reference.tapered_matern(DISTANCES, **given)
    np.testing.assert_allclose(values(fs.TaperedMatern(**given)), expected, rtol=1e-11)
    expected = 1.7 * reference.wendland(DISTANCES, 2.1)
    np.testing.assert_allclose(values(fs.Wendland(variance=1.7, support=2.1)), expected, rtol=1e-12)


def fifth_order(z):
    """Gaspari and Cohn's function of distance over half the support."""
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], z) - 2 / (3 * np.maximum(z, 1))
    return np.select([z <= 1, z < 2], [near, far])


def test_gaspari_cohn_at_a_half_is_the_fifth_order_function():
    found = values(fs.GaspariCohn(variance=2.0, support=2.2, a=0.5))
    np.testing.assert_allclose(found, 2 * fifth_order(DISTANCES / 1.1), atol=1e-13)


@pytest.mark.parametrize("a", [-0.5, -0.1, 0.0, 0.3, 1.0])
def test_gaspari_cohn_is_a_convolution_in_three_dimensions(a):
    r, cosine = np.linspace(0, 1, 401)[:, None], np.linspace(-1, 1, 401)

    def hat(radius):
        return np.interp(radius, [0, 0.5, 1], [1, a, 0])

    def overlap(d):
        apart = np.sqrt(np.abs(r**2 + d**2 - 2 * r * d * cosine))
        return integrate.simpson(integrate.simpson(r**2 * hat(r) * hat(apart)))

    distances = np.array([0, 0.2, 0.5, 0.7, 1.0, 1.2, 1.6, 1.9, 2.1])
    expected = np.array([overlap(d) for d in distances])
    found = values(fs.GaspariCohn(variance=1.0, support=2.0, a=a), distances)
    np.testing.assert_allclose(found, expected / expected[0], atol=3e-5)


def test_gaspari_cohn_takes_chords_on_the_sphere():
    sphere = read_fields(fs.as_fields(np.eye(3), lon=[0, 9, 5], lat=[0, 1, 7])).places.geometry
    arcs = np.linspace(0, 180, 37)
    found = values(fs.GaspariCohn(variance=1.0, support=120.0, a=0.5), arcs, sphere)
    expected = fifth_order(2 * np.sin(np.radians(arcs / 2)) / np.sin(np.radians(60)))
    np.testing.assert_allclose(found, expected, atol=1e-13)


@pytest.mark.parametrize(
    "cov",
    [
        fs.TaperedMatern(variance=1.3, range=0.4, smoothness=0.7, support=2.0),
        fs.GaspariCohn(variance=1.3, support=2.0, a=-0.2),
        fs.Wendland(variance=0.5, support=1.1) + Askey(variance=1.3, support=2.0),
    ],
    ids=["matern", "gaspari-cohn", "sum"],
)
def test_gradient_in_every_parameter(cov):
    inputs = {name: pt.dscalar(name) for name in cov.parameters}
    total = (cov.with_parameters(inputs)(DISTANCES) * np.cos(3 * DISTANCES)).sum()
    function = compat.function(inputs.values(), [total, *pytensor.grad(total, [*inputs.values()])])
    point = np.array([*cov.parameters.values()])
    expected = [
        reference.slope(lambda h, e=e: float(function(*(point + h * e))[0]))
        for e in np.eye(len(point))
    ]
    np.testing.assert_allclose(function(*point)[1:], expected, rtol=1e-6)


def test_a_sum_adds_its_terms_and_numbers_their_parameters():
    cov = fs.Wendland(variance=0.5, support=1.0) + Askey(variance=2.0) + Askey(support=0.5)
    assert [name for name, value in cov.parameters.items() if value is None] == [
        "support_2",
        "variance_3",
    ]
    cov = cov.with_parameters({"support_2": 2.0, "variance_3": 1.0, "power_3": 2.0})
    expected = 0.5 * reference.wendland(DISTANCES, 1.0) + 2 * np.maximum(1 - DISTANCES / 2, 0) ** 3
    np.testing.assert_allclose(values(cov), expected + np.maximum(1 - 2 * DISTANCES, 0) ** 2)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: fs.Wendland(variance=-1.0), ValueError, "`variance` must be positive"),
        (lambda: fs.TaperedMatern(smoothness=np.nan), ValueError, "`smoothness` must be positive"),
        (lambda: fs.Wendland(support=3.0, max_support=2.0), ValueError, "exceeds max_support"),
        (lambda: fs.Wendland(max_support=pt.dscalar()), TypeError, "must be a number"),
        (lambda: fs.Wendland(variance=1.0)(DISTANCES), ValueError, "give support"),
        (lambda: fs.Covariance(variance=1, support=1)(0.5), NotImplementedError, "correlation"),
        (lambda: matern(DISTANCES, np.ones(2)), ValueError, "one number"),
        (lambda: fs.FullScale(cov="matern"), TypeError, "such as fs.TaperedMatern"),
    ],
)
def test_bad_parameters_are_explained(make, error, message):
    with pytest.raises(error, match=message):
        make()
