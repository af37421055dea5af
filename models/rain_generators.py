"""Two standard generators of daily rain, as rivals. Each draws the days that it was fitted to."""

import numpy as np
import xarray as xr
from scipy import special, stats

from . import ridge_var

_ROUNDS, _SWEEPS, _SPIN_UP = 10, 5, 50


def markov_gamma(rain: xr.DataArray, draws: int) -> xr.DataArray:
    """Richardson's (1981): wet days by a Markov chain, and their amounts from a gamma.

    Each station and calendar month has its own parameters. Stations are drawn apart.
    """
    rng, values, months = np.random.default_rng(1), rain.values, rain["time.month"].values
    before = np.vstack([np.full_like(values[:1], np.nan), values[:-1]])
    after_dry, after_wet, mean, variance = np.empty((4, *values.shape))
    for month in np.unique(months):
        days = months == month
        today = values[days]
        for chance, state in (after_dry, before[days] == 0), (after_wet, before[days] > 0):
            chance[days] = np.mean(today > 0, axis=0, where=state & ~np.isnan(today))
        mean[days], variance[days] = (f(today, axis=0, where=today > 0) for f in (np.mean, np.var))
    drawn = rng.gamma(mean**2 / variance, variance / mean, (draws, *values.shape))
    wet = np.zeros(drawn[:, 0].shape, bool)
    for t in range(len(values)):
        wet = rng.random(wet.shape) < np.where(wet, after_wet[t], after_dry[t])
        drawn[:, t] *= wet
    return rain.expand_dims(draw=draws).copy(data=drawn)


def censored_var(rain: xr.DataArray, draws: int) -> xr.DataArray:
    """A ridge vector autoregression of normal scores, which are censored on dry days.

    Each station and calendar month has its own chance of rain, and its own gamma for the amounts.
    The autoregression is fitted by stochastic EM, with a Gibbs sampler for the unknown scores.
    """
    rng, values, months = np.random.default_rng(1), rain.values, rain["time.month"].values
    chance, shape, scale = np.empty((3, *values.shape))
    for month in np.unique(months):
        days = months == month
        for station, x in enumerate(values[days].T):
            chance[days, station] = np.mean(x[~np.isnan(x)] > 0)
            shape[days, station], _, scale[days, station] = stats.gamma.fit(x[x > 0], floc=0)
    amounts, unknown = stats.gamma(shape, scale=scale), ~(values > 0)
    upper = np.where(np.isnan(values), np.inf, -special.ndtri(chance))
    start = _below(upper, rng)
    scores = np.where(unknown, start, -special.ndtri(chance * amounts.sf(values)))
    for _ in range(_ROUNDS):
        process = ridge_var.Process.fitted(scores, ridge_var.choose(scores))
        for _ in range(_SWEEPS):
            _sweep(process, scores, unknown, upper, rng)
    drawn = process.draw(draws, _SPIN_UP + len(values), rng)[:, _SPIN_UP:]
    tails = special.ndtr(-stats.zscore(drawn, axis=(0, 1))) / chance
    return rain.expand_dims(draw=draws).copy(data=amounts.isf(tails.clip(max=1)))


def _below(upper: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Standard normal draws, truncated above."""
    return special.ndtri_exp(special.log_ndtr(upper) - rng.exponential(size=upper.shape))


def _sweep(
    process: ridge_var.Process,
    scores: np.ndarray,
    unknown: np.ndarray,
    upper: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Redraw each unknown score in place. Days further apart than the lags are drawn at once."""
    span = len(process.filters)
    noise = process.whiten(np.vstack([scores, np.zeros_like(scores[:span])]))
    noise[len(scores) :] = 0  # the days after the record are taken to be as forecast
    for station, weights in enumerate(process.filters.swapaxes(0, 1)):
        sd = np.sum(weights**2) ** -0.5
        for first in range(span):
            days = first + span * np.flatnonzero(unknown[first::span, station])
            reached, old = days[:, None] + np.arange(span), scores[days, station]
            mean = old - sd**2 * np.tensordot(noise[reached], weights)
            new = mean + sd * _below((upper[days, station] - mean) / sd, rng)
            noise[reached] += (new - old)[:, None, None] * weights
            scores[days, station] = new
