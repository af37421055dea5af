"""The Vecchia engine, against dense algebra on its own matrix and against the exact model."""

from dataclasses import replace

import numpy as np
import pytest
import reference
from test_engines import PLANE, SPHERE, Case

from fsbgl_pymc._algebra import Likelihood, System, leave_one_out
from fsbgl_pymc._maps.sites import Sites
from fsbgl_pymc._small_scale import Markov, Reach

pytestmark = pytest.mark.usefixtures("both_ways_round_gaps")

GAPS = [0, 0.03, 0.5, 0.5]


def scattered(sphere, varying=False, n=70):
    points = np.random.default_rng(3).random((n, 2))
    if sphere:
        return Case.make(SPHERE, points * [360, 160] - [180, 80], 170.0, 0, GAPS, varying)
    return Case.make(PLANE, points, 3.0, 0, GAPS, varying)


def domain_of(case, neighbours, targets=(), sites=slice(None)):
    sites, targets = Sites(case.geometry, case.points[sites]), np.reshape(targets, (-1, 2))
    return Markov(neighbours, case.points).domain(sites, targets, Reach(case.longest))


def likelihood_of(case, neighbours):
    missing = np.isnan(case.values)
    system = System.build(domain_of(case, neighbours), missing, case.basis)
    return Likelihood(system, missing)


def regress(covariance, cross, near):
    weights = np.zeros(len(covariance))
    weights[near] = np.linalg.solve(covariance[np.ix_(near, near)], cross[near])
    return weights


def markov_covariance(case, graph):
    """D from each place's regression on the graph's neighbours, with no scale."""
    exact, point = replace(case, scale=None).small_scale(), np.argsort(graph.row)
    near = [point[own[own >= 0]] for own in graph.neighbours[graph.row]]
    weights = np.array([regress(exact, exact[i], own) for i, own in enumerate(near)])
    root = np.linalg.inv(np.eye(len(exact)) - weights)
    return root * (exact.diagonal() - (weights * exact).sum(axis=1)) @ root.T


def own_covariance(case, graph):
    sd = np.ones(len(case.points)) if case.scale is None else case.scale
    large = case.covariance() - case.small_scale()
    return large + np.outer(sd, sd) * markov_covariance(case, graph)


@pytest.mark.slow
@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("sphere", [False, True])
def test_density_gradient_and_residuals_are_those_of_its_own_matrix(sphere, varying):
    case = scattered(sphere, varying)
    likelihood, terms = likelihood_of(case, 6), case.terms()
    graph, weights = likelihood.system.engine.graph, np.array([1.0, 0.5, -2.0, 0.7])
    assert any(len(batch.blocked) for batch in likelihood.batches)
    assert any(len(batch.gaps) for batch in likelihood.batches)

    def density(case):
        return reference.log_density(case.values, own_covariance(case, graph))

    found = likelihood.evaluate(terms, case.values).log_density
    np.testing.assert_allclose(found, density(case), rtol=1e-9)
    assert np.abs(found - reference.log_density(case.values, case.covariance())).max() > 1e-3

    gradient = likelihood.gradient(terms, case.values, weights)
    for step in np.diag(case.theta):

        def moved(h, step=step):
            return replace(case, theta=case.theta + h * step)

        ours = gradient["kernel"] @ reference.slope(lambda h: moved(h).terms().kernel.values)
        assert ours == pytest.approx(reference.slope(lambda h: weights @ density(moved(h))), 1e-6)
    step = case.nugget * np.random.default_rng(0).random(case.nugget.shape)
    slope = reference.slope(
        lambda h: weights @ density(replace(case, nugget=case.nugget + h * step))
    )
    assert np.sum(gradient["nugget"] * step) == pytest.approx(slope, 1e-6)

    residuals, covariance = (
        leave_one_out(likelihood, terms, case.values),
        own_covariance(case, graph),
    )
    for row, ours in zip(case.values, residuals, strict=True):
        seen = ~np.isnan(row)
        precision = np.linalg.inv(covariance[np.ix_(seen, seen)])
        expected = precision @ row[seen] / np.sqrt(precision.diagonal())
        np.testing.assert_allclose(ours[seen], expected, atol=1e-7)


@pytest.mark.parametrize("sphere", [False, True])
def test_with_every_earlier_place_it_is_the_exact_engine(sphere):
    case = scattered(sphere, varying=True)
    ours, exact = likelihood_of(case, 69), case.likelihood("banded")
    arguments, weights = (case.terms(), case.values), np.ones(4)
    densities = (each.evaluate(*arguments).log_density for each in (ours, exact))
    np.testing.assert_allclose(*densities, rtol=1e-9)
    found, expected = (each.gradient(*arguments, weights) for each in (ours, exact))
    smooth = np.cos(case.terms().kernel.lags.distances / case.longest)
    for gradient in (found, expected):
        gradient["kernel"] = gradient["kernel"] @ (smooth * case.terms().kernel.values)
    for name, part in expected.items():
        np.testing.assert_allclose(found[name], part, atol=1e-6 * np.abs(part).max())


def test_its_draws_have_its_own_covariance():
    case = scattered(False)
    system = likelihood_of(case, 5).system
    root = system.draw(case.terms(), np.eye(system.engine.size + system.rank))
    np.testing.assert_allclose(root.T @ root, own_covariance(case, system.engine.graph), atol=1e-9)


def test_targets_are_regressed_on_the_graph_and_its_unobserved_places_integrated_out():
    case, count = scattered(False), 6
    targets = np.vstack([np.random.default_rng(1).random((30, 2)), case.points[:9]])
    domain, terms, given = (
        domain_of(case, count, targets, slice(40)),
        case.terms(),
        np.arange(3, 40),
    )
    engine = domain.engine(np.zeros((1, 40), bool), False).engine
    factor = engine.factor(terms.kernel, terms.nugget, np.arange(3))
    extension = domain.extend(engine, factor, terms.kernel)
    x = np.random.default_rng(2).normal(size=(40, 2)) * (np.arange(40) >= 3)[:, None]
    ((_, carried, variance),) = extension.cross(x, [slice(None)], True)

    apart, exact = reference.distances(targets, case.points, False), case.small_scale()
    cross = reference.tapered_matern(apart, *case.theta)
    b = np.array(
        [regress(exact, k, np.argsort(d)[: 2 * count]) for k, d in zip(cross, apart, strict=True)]
    )
    field = markov_covariance(case, engine.graph)
    with_given = b @ field[:, given]
    among = b @ field @ b.T - with_given @ np.linalg.solve(
        field[np.ix_(given, given)], with_given.T
    )
    np.testing.assert_allclose(carried, with_given @ x[given], atol=1e-8)
    np.testing.assert_allclose(
        variance, among.diagonal() + case.theta[0] - (b * cross).sum(1), 1e-7
    )

    # The sampler's joint law gives the same sums as the extension does.
    width = len(case.points) + len(targets)
    units = iter(np.split(np.eye(width), [len(case.points)]))
    z, y = domain.sampler(terms.kernel, terms.nugget)(lambda count: next(units))
    np.testing.assert_allclose(z @ y[given].T, with_given, atol=1e-8)
    errors = z - with_given @ np.linalg.solve(y[given] @ y[given].T, y[given])
    sums = np.random.default_rng(3).normal(size=(3, len(targets)))
    np.testing.assert_allclose(
        extension.variance_of_sums(sums), ((sums @ errors) ** 2).sum(1), 1e-7
    )
