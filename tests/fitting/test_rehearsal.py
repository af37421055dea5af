"""The rehearsal that older saved fits keep, against one plain regression for each target."""

from dataclasses import replace

import numpy as np
import pytest
import reference
from prediction_cases import Model, assert_close, points, rows, stations, varying_scale

import fsbgl_pymc as fs
from fsbgl_pymc._fitting import rehearsal
from fsbgl_pymc._fitting.scale import LearnedScale
from fsbgl_pymc._folds import shrunk_variances

RIDGES, DOUBTS = (3, 10, 30, 100, 300), (3, 10, 30, 100, np.inf)


def blocks(count):
    """Which replicates are held out, in each of five turns."""
    return [np.isin(np.arange(count), part) for part in np.array_split(np.arange(count), 5)]


def ridge_regression(x, y, ridge):
    """Weights and held-out errors, by least squares with a row of prior for each feature."""
    seen = ~np.isnan(y)
    prior = np.diag(np.sqrt(ridge * (x[seen] ** 2).sum(axis=0) / len(y)))

    def weights(used):
        padded = np.append(y[used], np.zeros(len(prior)))
        return np.linalg.lstsq(np.vstack([x[used], prior]), padded)[0]

    left = [y[held] - x[held] @ weights(seen & ~held) for held in blocks(len(y))]
    return weights(seen), np.concatenate(left)


def variance_factors(errors):
    """Each row's mean square, as if it had further errors of the size usual in all rows."""
    usual = np.nanmean(errors**2)

    def factor(own, doubt):
        own = own[~np.isnan(own)]
        share = len(own) / (len(own) + doubt)
        return share * np.mean(own**2) + (1 - share) * usual

    def deviance(doubt):
        turns = ((own[held], factor(own[~held], doubt)) for own in errors for held in folds)
        return sum(np.nansum(np.log(variance) + test**2 / variance) for test, variance in turns)

    folds = blocks(errors.shape[1])
    best = min(DOUBTS, key=deviance)
    return np.array([factor(own, best) for own in errors])


def test_the_ridge_and_its_held_out_errors():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3, 23, 4)) * [1, 100, 0.01, 0]
    y = x[..., 0] + rng.normal(size=(3, 23))
    y[1, [2, 3, 20]] = np.nan
    weights, left = rehearsal._ridge(x, y, 10.0)
    for k, found in enumerate(zip(weights, left, strict=True)):
        for ours, expected in zip(found, ridge_regression(x[k], y[k], 10), strict=True):
            np.testing.assert_allclose(ours, expected, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize(("spread", "least", "most"), [(0, 0, 0.3), (0.2, 0.3, 0.8), (1, 0.8, 1)])
def test_variance_factors_are_pooled_as_far_as_the_targets_are_alike(spread, least, most):
    rng = np.random.default_rng(1)
    errors = 2 * rng.normal(size=(60, 32)) * np.exp(spread * rng.normal(size=(60, 1)))
    errors[rng.random(errors.shape) < 0.1] = np.nan
    found = shrunk_variances(errors**2)[0]
    np.testing.assert_allclose(found, variance_factors(errors), rtol=1e-10)
    kept = np.std(found) / np.std(np.nanmean(errors**2, axis=1))
    assert least <= kept <= most


@pytest.fixture(scope="module")
def case():
    """Fields of a known model, but for two targets. Its scale stands in for a learned one."""
    model, fields = Model.on(False, scale=varying_scale), stations(False, 40, count=63)
    p = points(fields)
    values = rows(fields) @ np.linalg.cholesky(model.observed(p)).T
    apart = reference.distances(p[25:], p[:25], False)
    values[:, 25] = -2 * values[:, apart[0].argmin()]
    values[:, 26] += 4 * np.random.default_rng(0).normal(size=63)
    values[[3, 40], 30] = np.nan
    fields = fields.copy(data=values)
    record = model.fit(fields[:60])._record
    scale = LearnedScale(record.fields.places.geometry, p, np.log(model.sd(p)), np.zeros(40))
    return model, fields, fs.Fit(replace(record, scale=scale, rehearsed=True))


def test_the_mean_and_the_sd_are_those_of_a_regression_on_the_errors_in_training(case):
    model, fields, fit = case
    p, values, given, at = points(fields), rows(fields), slice(25), slice(25, None)
    mean, latent = model.krige(fields[:, at], fields[:, given])
    sd = np.sqrt(np.diag(latent[0] + model.noise(p[at])))
    errors = ((values[:, at] - mean) / sd).T[:, :60]

    def features(k):
        near = np.argsort(reference.distances(p[at], p[given], False)[k])[:16]
        rescaled = values[:, near] * model.sd(p[at])[k] / model.sd(p[near])
        return np.column_stack([rescaled - mean[:, [k]], mean[:, k]])

    def regressions(ridge):
        found = [ridge_regression(features(k)[:60] / sd[k], y, ridge) for k, y in enumerate(errors)]
        return [np.array(part) for part in zip(*found, strict=True)]

    weights, left = min(map(regressions, RIDGES), key=lambda found: np.nanmean(found[1] ** 2))
    assert np.nanmean(left**2) < np.nanmean(errors**2)
    correction = np.column_stack([features(k)[60:] @ w for k, w in enumerate(weights)])
    factors = variance_factors(left)
    assert factors[1] > 3 * np.median(factors)

    result = fit.predict(fields[:, at], fields[60:, given])
    assert_close(result["mean"], mean[60:] + correction, 1e-7)
    np.testing.assert_allclose(result["sd"], np.tile(sd * np.sqrt(factors), (3, 1)), rtol=1e-7)


@pytest.mark.parametrize("wanted", [[25], [39, 26], [3, 31]])
def test_a_prediction_does_not_depend_on_the_other_targets(case, wanted):
    _, fields, fit = case
    whole, few = (fit.predict(at, fields[60:, :25]) for at in (fields, fields[:, wanted]))
    for name in ("mean", "sd", "latent_sd"):
        np.testing.assert_allclose(few[name], whole[name][:, wanted], rtol=1e-8)
