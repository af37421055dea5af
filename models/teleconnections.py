"""Learn from only 40 simulated fields, with teleconnections and without.

On a grid of 20 x 20 cells, a stationary field has a Matérn covariance of variance 1, smoothness 3/2
and range 3 cells, a nugget of 0.05 and a mean of 0. The teleconnections add three seesaws, each a
pair of opposite bumps at least 10 cells apart, with an amplitude of sd 1.5 that differs from field
to field. Every fourth row and column of 200 new fields is given, and the other cells are scored.
"""

import argparse
from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from . import datasets, downscaling, markdown, rivals
from .simulation import count

SIDE, STEP, TEST_FIELDS = 20, 4, 200
RANGE, NUGGET = 3.0, 0.05
SEESAWS, WIDTH, AMPLITUDE = 3, 2.5, 1.5
KINDS = ("teleconnected", "stationary")
RIDGE, TRUTH = "Ridge regression", "Kriging with the true model"
POINTS = np.indices((SIDE, SIDE)).reshape(2, -1).T.astype(float)


def true_covariance(kind: str, rng: np.random.Generator) -> np.ndarray:
    scaled = np.sqrt(3) * cdist(POINTS, POINTS) / RANGE
    covariance = (1 + scaled) * np.exp(-scaled) + NUGGET * np.eye(len(POINTS))
    if kind == "stationary":
        return covariance
    patterns = AMPLITUDE * np.array([_seesaw(rng) for _ in range(SEESAWS)])
    return covariance + patterns.T @ patterns


def _seesaw(rng: np.random.Generator) -> np.ndarray:
    poles = np.zeros((2, 2))
    while np.linalg.norm(poles[0] - poles[1]) < SIDE / 2:
        poles = rng.uniform(0, SIDE - 1, (2, 2))
    high, low = np.exp(-cdist(poles, POINTS, "sqeuclidean") / (2 * WIDTH**2))
    return high - low


def simulate(covariance: np.ndarray, training: int, rng: np.random.Generator) -> datasets.Split:
    normals = rng.standard_normal((training + TEST_FIELDS, len(covariance)))
    values, axis = normals @ np.linalg.cholesky(covariance).T, np.arange(SIDE, dtype=float)
    fields = xr.DataArray(
        values.reshape(-1, SIDE, SIDE), {"field": np.arange(len(values)), "y": axis, "x": axis}
    )
    shown = (fields["y"] % STEP == 1) & (fields["x"] % STEP == 1)
    return datasets.Split.showing(fields[:training], fields[training:], shown)


def trial(kind: str, training: int, seed: int) -> dict[str, dict[str, float]]:
    """Each method's scores on one simulated set."""
    rng = np.random.default_rng(seed)
    covariance = true_covariance(kind, rng)
    data = simulate(covariance, training, rng)
    fit = downscaling.fitted(f"{kind}, seed {seed}", data.train, {})
    return {
        TRUTH: rivals.kriging_scores(data, covariance),
        "The true covariance, about the training mean": rivals.kriging_scores(
            data, covariance * (1 + 1 / training), data.train.values.mean(axis=0)
        ),
        RIDGE: rivals.ridge_scores(data),
        "Defaults": fit.score(data.truth, data.given),
    }


def describe(kind: str, trials: Sequence[dict[str, dict[str, float]]]) -> str:
    """Mean scores, and each method's CRPS against the rival's: on average, and seed by seed."""
    rival, rows = TRUTH if kind == "stationary" else RIDGE, []
    for name in trials[0]:
        means = [np.mean([one[name][key] for one in trials]) for key in downscaling.SCORES]
        excess = [one[name]["crps"] / one[rival]["crps"] - 1 for one in trials]
        against = f"{np.mean(excess):+.2%} ({min(excess):+.2%} to {max(excess):+.2%})"
        rows.append([name, *(f"{x:.4f}" for x in means), "" if name == rival else against])
    header = [f"{kind.capitalize()} fields", *downscaling.SCORES.values()]
    return markdown.table([*header, f"CRPS against {rival.lower()}"], rows)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m models.teleconnections", description=__doc__)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS, help="only these")
    parser.add_argument("--seeds", type=count, default=3, help="simulated sets (default: 3)")
    parser.add_argument("--fields", type=count, default=40, help="training fields (default: 40)")
    chosen = parser.parse_args(arguments)
    if chosen.fields < rivals.FOLDS:
        parser.error(f"Tuning the ridge regression takes at least {rivals.FOLDS} fields.")
    for kind in chosen.kinds:
        trials = [trial(kind, chosen.fields, seed) for seed in range(chosen.seeds)]
        print(describe(kind, trials), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
