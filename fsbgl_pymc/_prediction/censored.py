"""Predictions from given values of which some are censored.

Those values are drawn many times from their law given the rest. Kriging is linear in them, so each
set of draws costs one more solve with the same factor, and the predictions are mixed.
"""

import zlib
from dataclasses import replace

import numpy as np

from .. import _memory
from .._algebra.censoring import CensoredChain, Precision
from .._types import Floats, Ints
from .component import Component
from .kriging import Conditioner
from .predictive import Gaussian, JoinedPredictive, Predictive
from .system import KrigingSystem

IMPUTATIONS = 64
_BURN_IN, _THINNING = 300, 40
_GROUPS = 8
_BATCH_VALUES = 2**26


def seeds_of(values: Floats) -> Ints:
    """A seed from each field's own values, so that chunks and other fields do not change it."""
    filled = np.nan_to_num(values).astype(np.float32)
    return np.array([zlib.crc32(row.tobytes()) for row in filled], np.int64)


def impute(system: KrigingSystem, values: Floats, sides: Ints, seeds: Ints) -> Floats:
    """(IMPUTATIONS, N, n): the values, with draws in place of the censored ones. Gaps stay."""
    _memory.require(
        8.0 * 2 * IMPUTATIONS * values.size,
        f"Drawing the censored values of {len(values):,} fields",
        "Take fewer fields at a time, or chunk `given` with Dask.",
    )
    drawn = np.repeat(values[None], IMPUTATIONS, axis=0)
    for rows, part in system.by_replicate(values):
        rows = rows[sides[rows].any(axis=1)]
        if len(rows):
            chain, used, mean = _chain(part, values[rows], sides[rows], seeds[rows])
            block = np.ix_(rows, used)
            for one in drawn:
                one[block] = np.where(sides[block], chain.advance(_THINNING) + mean, one[block])
    return drawn


def _chain(
    system: KrigingSystem, values: Floats, sides: Ints, seeds: Ints
) -> tuple[CensoredChain, Ints, Floats]:
    """Under the middle posterior draw, once burnt in; with its locations, and the mean there."""
    component = system.middle
    alone = replace(system, components=(component,))
    conditioner = next(alone.conditioners(np.isnan(values).all(axis=0, keepdims=True)))
    used = conditioner.system.used
    anomalies, sides = system.residuals(component, values)[:, used], sides[:, used]
    precision = Precision(conditioner.system, conditioner.terms, component.inflation)
    start = np.nan_to_num(anomalies) + sides * precision.diagonal() ** -0.5
    chain = CensoredChain(precision, anomalies, sides, seeds, start)
    chain.advance(_BURN_IN)
    return chain, used, np.broadcast_to(component.given.mean, len(system.sites))[used]


def predict_each(
    system: KrigingSystem,
    component: Component,
    conditioner: Conditioner,
    drawn: Floats,
    variance: bool = True,
) -> tuple[Floats, Gaussian]:
    """The (S, N, m) means from (S, N, n) values; and their average, with the variance of each."""
    count, size = drawn.shape[:2]
    found = system.predict(component, conditioner, drawn.reshape(count * size, -1), variance)

    def average(x: Floats | float) -> Floats:
        x = np.asarray(x)
        return x.reshape(count, size, -1).mean(axis=0) if x.ndim == 2 and len(x) > 1 else x

    means, shared = (
        found.mean.reshape(count, size, -1),
        (found.latent, found.noise, found.volatility),
    )
    latent, noise, volatility = map(average, shared)
    return means, Gaussian(means.mean(axis=0), latent, noise, volatility, found.mean_error)


def predictive(system: KrigingSystem, drawn: Floats) -> Predictive:
    """From the (S, N, n) result of `impute`."""
    step = max(1, _BATCH_VALUES // (len(drawn) * len(system.targets)))
    return JoinedPredictive.of(
        [
            (batch, _mixed(part, drawn[:, batch]))
            for rows, part in system.by_replicate(drawn[0])
            for batch in np.split(rows, range(step, len(rows), step))
        ]
    )


def _mixed(system: KrigingSystem, drawn: Floats) -> Predictive:
    """At each target the S means are sorted, and each eighth becomes one Gaussian.

    That keeps their skewness, at the cost of an ordinary mixture over the posterior.
    """
    components = system.components[: len(drawn)]
    means = np.empty((*drawn.shape[:2], len(system.targets)))
    latent = noise = np.array(0.0)
    conditioners = system.conditioners(np.isnan(drawn[0]))
    for position, component in enumerate(components):
        own = slice(position, None, len(components))
        means[own], average = predict_each(system, component, next(conditioners), drawn[own])
        latent = latent + average.latent_variance / len(components)
        noise = noise + average.noise / len(components)
    means.sort(axis=0)
    groups = np.split(means, _GROUPS)
    return Predictive([Gaussian(x.mean(0), latent + x.var(0), noise) for x in groups], _GROUPS)
