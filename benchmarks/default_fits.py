"""How often the 90% intervals of `fs.fit` hold the truth, with Q estimated and with Q known.

The fields are drawn by dense algebra from the class that is fitted, on the basis that a fit takes.
Each trial has a Q of its own. The arguments are the number of trials, and words that pick designs.
"""

import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import special
from scipy.spatial.distance import cdist

import fsbgl_pymc as fs

from .common import table

TRIALS, PLACES, NUGGET, NEW_FIELDS = 40, 200, 0.1, 10
SPHERE_SUPPORT = 120.0
"""On the plane a fit's taper can be too wide to matter, but on the sphere it cannot."""
NAMES = ("variance", "range", "smoothness", "nugget")


@dataclass(frozen=True)
class Design:
    replicates: int
    sphere: bool = False
    varying: bool = False
    """The small-scale sd changes by a factor of e across the domain."""
    rain: bool = False
    """The data are the square of the field where that is positive, and 0 in the other half."""

    @property
    def range(self) -> float:
        return 12.0 if self.sphere else 0.06

    @property
    def options(self) -> dict[str, Any]:
        """The power is given, since the latent variances mean nothing under another."""
        transform = fs.Transform(power=0.5, lower=0) if self.rain else None
        return {"transform": transform, "progressbar": False}

    def fields(self, values: np.ndarray, points: np.ndarray) -> xr.DataArray:
        names = ("lon", "lat") if self.sphere else ("x", "y")
        return fs.as_fields(values, **dict(zip(names, points.T, strict=True)))

    def places(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Points spread evenly at random, and their distances; on the sphere, arcs in degrees."""
        points = rng.random((PLACES, 2))
        if not self.sphere:
            return points, cdist(points, points)
        lon, lat = 2 * np.pi * points[:, 0], np.arcsin(2 * points[:, 1] - 1)
        xyz = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        arcs = 2 * np.arcsin(np.minimum(cdist(xyz, xyz) / 2, 1))
        return np.degrees(np.column_stack([lon, lat])), np.degrees(arcs)

    def small_scale(self, points: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """D, with a variance and a smoothness of 1."""
        scaled = np.maximum(distances / self.range, 1e-30)
        t = np.minimum(distances / SPHERE_SUPPORT, 1) if self.sphere else 0.0
        taper = (1 - t) ** 6 * (35 * t**2 + 18 * t + 3) / 3
        scale = np.exp(self.varying * (points[:, 0] - points[:, 0].mean()))
        small = scaled * special.k1(scaled) * taper + NUGGET * np.eye(PLACES)
        return small * np.outer(scale, scale)


DESIGNS = {
    "Plane, 12 fields": Design(12),
    "Plane, 30 fields": Design(30),
    "Plane, 30 fields, varying scale": Design(30, varying=True),
    "Plane, 30 fields, rain": Design(30, rain=True),
    "Sphere, 100 fields": Design(100, sphere=True),
}


def draw_precision(psi: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A chain with uneven variances, under which the large scale has a mean variance of 1."""
    size = psi.shape[1]
    sds, chain = rng.lognormal(0, 0.5, size), np.eye(size, k=1) + np.eye(size, k=-1)
    precision = (np.eye(size) - 0.4 * chain) * np.outer(sds, sds)
    return precision * np.trace(psi @ np.linalg.solve(precision, psi.T)) / PLACES


def row_of(name: str, design: Design, trials: int, seed: int = 1) -> list[str]:
    rng = np.random.default_rng(seed)
    points, distances = design.places(rng)
    noise = design.fields(rng.normal(size=(design.replicates, PLACES)), points)
    basis = fs.fit(noise, method="map", scale=None, progressbar=False).basis
    psi = basis(points)
    psi = psi.toarray() if hasattr(psi, "toarray") else psi
    small, truth = design.small_scale(points, distances), np.array([1, design.range, 1, NUGGET])

    ends, predictions = np.empty((2, trials, 2, len(NAMES))), np.empty(trials)
    for trial in range(trials):
        precision = draw_precision(psi, rng)
        root = np.linalg.cholesky(psi @ np.linalg.solve(precision, psi.T) + small)
        values = rng.normal(size=(NEW_FIELDS + design.replicates, PLACES)) @ root.T
        fields = design.fields(values.clip(min=0) ** 2 if design.rain else values, points)
        training, new = fields[NEW_FIELDS:], fields[:NEW_FIELDS]
        fits = [
            fs.fit(training, random_seed=trial, **design.options, **known)
            for known in ({}, {"basis": basis, "precision": precision})
        ]
        for k, fit in enumerate(fits):
            draws = [fit.idata.posterior[x].values.ravel() for x in NAMES]
            ends[k, trial] = np.quantile(draws, [0.05, 0.95], axis=1)
        pit = fits[0].pit(new[:, 1::2], given=new[:, ::2])
        predictions[trial] = np.mean(np.abs(pit.values - 0.5) < 0.45)
    held = ((ends[:, :, 0] <= truth) & (truth <= ends[:, :, 1])).mean(axis=1)
    widths = np.median(np.log(ends[:, :, 1] / ends[:, :, 0]), axis=1)
    return [
        f"{name}, J = {psi.shape[1]}",
        *(f"{estimated:.0%} ({known:.0%})" for estimated, known in held.T),
        f"{(widths[0] / widths[1]).max():.2f}",
        f"{predictions.mean():.1%}",
    ]


def main(trials: int = TRIALS, words: Sequence[str] = ()) -> None:
    chosen = {k: x for k, x in DESIGNS.items() if not words or any(w in k for w in words)}
    with warnings.catch_warnings(action="ignore", category=fs.FitWarning):
        rows = [row_of(name, design, trials) for name, design in chosen.items()]
    print(f"Coverage of the default fit's 90% intervals in {trials} trials (and with Q known)\n")
    table(["Design", *NAMES, "Width", "Predictions"], rows)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else TRIALS, sys.argv[2:])
