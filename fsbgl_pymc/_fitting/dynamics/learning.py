"""Stochastic EM for the dynamics: the gaps and the censored values are drawn along time, under
each estimate in turn. The spatial model stays as it was fitted."""

from dataclasses import replace

import numpy as np

from ..._algebra.series import whole_steps
from ..._model.autoregression import Autoregression
from ..._model.process import Dynamics
from ..progress import Report
from ..record import FitResult
from ..stages import Censored
from .estimation import estimate_dynamics
from .regressions import Windows
from .selection import USUAL_LAGS, choose_form
from .spells import estimate_spells, has_spells
from .training import TrainingSeries

FEWEST_WINDOWS = 40
_MOST_ROUNDS = 10


def learn_dynamics(
    result: FitResult,
    asked: Autoregression,
    censored: Censored | None,
    tries_spells: bool,
    report: Report,
) -> FitResult:
    """With lags and patterns, and with calm and stormy spells, as far as each does better."""
    if asked.lags == 1 and asked.separable:
        return result
    training = TrainingSeries(result, censored)
    windows = Windows.of(whole_steps(training.lags), asked.lags or USUAL_LAGS)
    dynamics, spells, reason = None, None, "nothing richer did better on held-out times"
    if len(windows) < FEWEST_WINDOWS:
        reason = _too_short(windows, asked)
    else:
        dynamics = _stochastic_em(training, windows, asked, report)
    lags = training.lags
    if tries_spells and len(lags) >= FEWEST_WINDOWS and has_spells(lags, training.sizes(dynamics)):
        if dynamics is not None:
            dynamics = _stochastic_em(training, windows, asked, report, dynamics) or dynamics
        spells = estimate_spells(lags, training.sizes(dynamics))
    if dynamics is None:
        choices = result.choices | {"dynamics": f"only phi ({reason})"}
        return replace(result, spells=spells, choices=choices)
    return replace(result, dynamics=dynamics, spells=spells, mean=training.mean)


def _too_short(windows: Windows, asked: Autoregression) -> str:
    """Why there is only phi. It is an error if more was asked for."""
    need = f"{FEWEST_WINDOWS} fields that each follow {windows.order} even steps"
    if asked.separable is False or (asked.lags or 1) > 1:
        raise ValueError(
            f"These dynamics take {need}, and there are {len(windows)}. Give a longer record, "
            f"resample it to even steps, or use time={asked.dim!r}."
        )
    return f"more takes {need}"


def _stochastic_em(
    training: TrainingSeries,
    windows: Windows,
    asked: Autoregression,
    report: Report,
    steady: Dynamics | None = None,
) -> Dynamics | None:
    """From dynamics that were fitted at a `steady` variance, it goes on under spells."""
    dynamics, share, phi = steady, training.drawn_share, training.process.phi
    factors = np.ones(len(training.lags))
    # EM leaves a share of the bias each round, which is at most that of the values that are drawn.
    rounds = 1 + (int(min(np.log(0.02) / np.log(share), _MOST_ROUNDS)) if share else 0)
    for done in range(rounds):
        if steady is not None:
            sizes = training.sizes(dynamics)
            factors = estimate_spells(training.lags, sizes).given(training.lags, sizes).factors
        fields, weighted = training.completed(dynamics, factors), windows.under(factors)
        if (chosen := choose_form(fields / training.units, weighted, phi, asked)) is None:
            return None
        spatial = training.precision, training.large_scale, training.used, training.units
        dynamics = estimate_dynamics(fields, weighted, chosen, phi, *spatial)
        report(done + 1, rounds)
    return dynamics
