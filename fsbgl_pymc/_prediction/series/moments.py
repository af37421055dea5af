"""Means, variances and densities of series. Many gaps take their variances from draws."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.special

from ..._algebra.series import DirectGaps
from ..._types import Floats
from ..predictive import Gaussian, Predictive
from ..simulation import Simulator
from ..system import KrigingSystem
from ..timing import Timing
from .filling import Filling, fillings

ERROR_DRAWS = 40
"""An sd from so many has an error of 11%."""
_SPREAD_ERROR = 0.1
_KEPT_VALUES = 2**24

Carry = Callable[[Floats], Floats]
"""A linear map from (locations, ...) fields to (..., k) results."""


def predictive(system: KrigingSystem, values: Floats, timing: Timing) -> Predictive:
    """From (S, N, n) values: one set, or several draws of some censored ones."""
    count, parts = fillings(system, np.isnan(values[0]), timing)
    return Predictive((_gaussian(part, values) for part in parts), count)


def _gaussian(part: Filling, values: Floats) -> Gaussian:
    system, component, (targets, places, gaps) = part.system, part.component, part.own
    size, fresh = len(system.targets), part.bridges.fresh[:, None]
    means, probed = part.means(values), system.predict(component, part.conditioner, part.probes())

    def carry(series: Floats) -> Floats:
        kriged = part.krige(series) * component.sd_inflation
        return np.concatenate([kriged, np.moveaxis(series[places], 0, -1)], axis=-1)

    spread, own = np.split(gap_variances(part, carry), [size], axis=1)
    complete, prior = probed.latent[0], probed.latent[-1]
    latent = complete + fresh * (prior - complete) + spread + probed.mean_error
    noise = probed.noise * np.ones(latent.shape)
    own += fresh * (prior + probed.mean_error + noise[0])[targets]
    # Of the noise in a gap, only what the other times leave open is no part of the latent field.
    alone = np.minimum(noise[:, targets] / part.whole.diagonal[part.positions, None], own)
    latent[:, targets] = np.where(gaps, own - alone, latent[:, targets])
    noise[:, targets] = np.where(gaps, alone, noise[:, targets])
    return Gaussian(means.mean(axis=0), latent + means.var(axis=0), noise)


def gap_variances(part: Filling, carry: Carry) -> Floats:
    """(wanted, k): the variance that the gaps leave in some linear results."""
    if isinstance(part.gaps, DirectGaps):
        return part.component.inflation * _exactly(part, part.gaps, carry)
    return _by_drawing(part, carry)


def _exactly(part: Filling, gaps: DirectGaps, carry: Carry) -> Floats:
    bridges, size = part.bridges, carry(np.zeros((len(part.used), 1))).shape[1]
    if not len(gaps.places):
        return np.zeros((len(bridges.before), size))

    def carried(places: np.ndarray) -> Floats:
        units = np.zeros((len(part.used), len(places)))
        units[places, np.arange(len(places))] = 1
        return carry(units) if len(places) else np.empty((0, size))

    every = carried(gaps.places) if len(gaps.places) * size <= _KEPT_VALUES else None
    needed = np.union1d(bridges.before, bridges.after[bridges.late > 0])
    variances, crosses = np.zeros((2, len(needed) + 1, size))
    slot = np.full(len(part.rows), -1)
    slot[needed], later = np.arange(len(needed)), np.empty((0, size))
    for t, own, cross in gaps.covariances():
        if slot[t] >= 0:
            weights = carried(gaps.places[gaps.gaps[t]]) if every is None else every[gaps.gaps[t]]
            variances[slot[t]] = np.einsum("gk,gk->k", own @ weights, weights)
            if cross is not None and slot[t + 1] >= 0:
                crosses[slot[t]] = np.einsum("gk,gk->k", cross @ later, weights)
            later = weights
    early, late, before = bridges.early[:, None], bridges.late[:, None], slot[bridges.before]
    total = early**2 * variances[before] + late**2 * variances[slot[bridges.after]]
    return total + 2 * early * late * crosses[before]


def _by_drawing(part: Filling, carry: Carry) -> Floats:
    """Each field's noise has a seed of its own, so that chunks give nearly the same result."""
    system, component, sites = part.system, part.component, part.system.sites
    nugget = system.given_nugget(component, part.missing)
    target = replace(component.target, loadings=None)
    if sites.averaging is None:  # only the given places are needed
        first = np.flatnonzero(system.known)[:1]
        system, target = replace(system, targets=system.targets[first]), target.take(first)
    component = replace(component, target=target)
    simulator = Simulator(replace(system, components=(component,)))
    rngs = [np.random.default_rng(key) for key in part.timing.keys[part.rows]]

    def noise() -> Floats:
        fields, observed = simulator.unconditional(component, nugget, 1, True, rngs)
        return (observed if sites.averaging is None else sites.observe(fields[0])).T[part.used]

    total = np.array(0.0)
    for start in range(0, ERROR_DRAWS, part.batch):
        noises = np.stack([noise() for _ in range(min(part.batch, ERROR_DRAWS - start))], axis=1)
        errors = part.gaps.complete(np.zeros(noises.shape), _SPREAD_ERROR, noises)
        total = total + (carry(part.bridges(errors)) ** 2).sum(axis=0)
    return total / ERROR_DRAWS


def log_density(system: KrigingSystem, values: Floats, timing: Timing) -> Floats:
    """That of each field given the earlier ones of its series."""
    missing, found = np.isnan(values), []
    conditioners = system.conditioners(missing.all(axis=0, keepdims=True))
    for component in system.components:
        part = Filling(system, component, next(conditioners), missing, timing, few=True)
        assert isinstance(part.gaps, DirectGaps)
        residuals = system.residuals(component, values)[np.ix_(part.rows, part.used)]
        density = -(~missing).sum(axis=1) * np.log(component.inflation) / 2
        scaled = np.nan_to_num(residuals.T) / np.sqrt(component.inflation)
        density[part.rows] += part.gaps.log_densities(scaled)
        found.append(density)
    return scipy.special.logsumexp(found, axis=0) - np.log(len(found))
