"""The mode of a smooth log density, and its curvature, in few evaluations.

A field's parameters are correlated up to 0.99, which costs a method that learns the curvature as
it goes some hundred evaluations. This one measures it from differences of the analytic gradient,
keeps it current by BFGS updates, and measures it again before it claims to have converged.
A small fit's searches take 1.2 times as long with L-BFGS-B (`benchmarks/by_hand.py`).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._types import Floats

Density = Callable[[Floats], tuple[float, Floats]]

_DIFFERENCE = 1e-4
_FIRST_REACH = 1.0
"""The longest first step. Unconstrained coordinates are mostly logs, so this has no unit."""


@dataclass(frozen=True, eq=False)
class Mode:
    point: Floats
    log_density: float
    curvature: Floats
    """Minus the Hessian, made positive definite."""
    gain: float
    """How much higher the log density is predicted to go."""
    converged: bool


def measure_curvature(density: Density, point: Floats, gradient: Floats, guess: Floats) -> Floats:
    """Differences along the axes of a guessed curvature, each a small part of an sd long."""
    values, axes = np.linalg.eigh(guess)
    lengths = 1e-2 / np.sqrt(values)
    measured = np.empty_like(guess)
    for i, step in enumerate((axes * lengths).T):
        value, moved = density(point + step)
        if not np.isfinite(value):
            step, moved = -step, density(point - step)[1]
        measured[:, i] = axes.T @ (gradient - moved) / (axes[:, i] @ step)
    # Of two estimates of a cross term, trust more the one made with the shorter step.
    trust = lengths[:, None] / (lengths + lengths[:, None])
    measured = np.nan_to_num(trust * measured + trust.T * measured.T)
    sizes = np.sqrt(np.maximum(np.abs(measured.diagonal()), 1e-6 * values))
    values, turned = np.linalg.eigh(measured / np.outer(sizes, sizes))
    root = axes @ (sizes[:, None] * turned) * np.sqrt(np.maximum(np.abs(values), 1e-8))
    return root @ root.T


def find_mode(
    density: Density,
    start: Floats,
    curvature: Floats | None = None,
    tolerance: float = 1e-3,
    confirm: bool = True,
    steps: int = 200,
) -> Mode:
    """Climb until the predicted gain is below `tolerance`, on a fresh curvature if `confirm`."""
    point, (value, gradient) = start, density(start)
    if not np.isfinite(value):
        raise ValueError(
            "The log density is not finite at the starting point. Check that the priors allow a "
            "valid covariance, and that a support lies below max_support."
        )
    if not np.isfinite(gradient).all():
        raise ValueError(
            "The gradient of the log density is not finite at the starting point. Look for a root, "
            "a logarithm or a division at 0, or give the variables other initial values."
        )
    if not len(point):
        return Mode(point, value, np.empty((0, 0)), 0.0, True)
    age = 1
    if curvature is None:
        guess = np.eye(len(point)) * (1e-2 / _DIFFERENCE) ** 2
        curvature, age = measure_curvature(density, point, gradient, guess), 0
    reach = _FIRST_REACH
    for _ in range(steps):
        gain = float(gradient @ np.linalg.solve(curvature, gradient)) / 2
        if gain < tolerance and (age == 0 or not confirm):
            return Mode(point, value, curvature, gain, True)
        if gain < tolerance or age > 3 * len(point):
            curvature, age = measure_curvature(density, point, gradient, curvature), 0
            continue
        step = _trusted_step(curvature, gradient, reach)
        promised, length = step @ (gradient - curvature @ step / 2), np.linalg.norm(step)
        new_value, new_gradient = density(point + step)
        if not (np.isfinite(new_value) and np.isfinite(new_gradient).all()):
            reach = length / 4
            continue
        ratio = (new_value - value) / promised
        if ratio < 0.1:
            reach = length / 2
        elif ratio > 0.6:
            reach = max(reach, 2 * length)
        if ratio > -1:
            curvature, age = _update(curvature, step, gradient - new_gradient), age + 1
        if new_value > value:
            point, value, gradient = point + step, new_value, new_gradient
        elif promised < 1e-3 * tolerance:
            break
    curvature = measure_curvature(density, point, gradient, curvature)
    gain = float(gradient @ np.linalg.solve(curvature, gradient)) / 2
    return Mode(point, value, curvature, gain, bool(gain < 100 * tolerance))


def _trusted_step(curvature: Floats, gradient: Floats, reach: float) -> Floats:
    """The Newton step, damped until it is no longer than `reach`."""
    values, axes = np.linalg.eigh(curvature)
    along, damping = axes.T @ gradient, 0.0
    values = np.maximum(values, 1e-16 * values.max())
    while np.linalg.norm(step := along / (values + damping)) > reach:
        damping = max(1.3 * damping, 0.1 * values.min())
    return axes @ step


def _update(curvature: Floats, step: Floats, change: Floats) -> Floats:
    """Powell's damped BFGS update, which keeps the curvature positive definite."""
    expected = curvature @ step
    bend, seen = step @ expected, step @ change
    if seen < 0.2 * bend:
        blend = 0.8 * bend / (bend - seen)
        change = blend * change + (1 - blend) * expected
    return (
        curvature + np.outer(change, change) / (step @ change) - np.outer(expected, expected) / bend
    )
