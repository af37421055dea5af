"""How often the 90% intervals of `fs.fit` hold the truth, with Q estimated and with Q known.

The fields are drawn by dense algebra from the class that is fitted, on the basis that a fit takes.
"""

import sys
import warnings
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import special
from scipy.spatial.distance import cdist

import fsbgl_pymc as fs

from .common import table

TRIALS, PLACES, NUGGET = 20, 200, 0.1
SPHERE_SUPPORT = 120.0
"""On the plane a fit's taper can be too wide to matter, but on the sphere it cannot."""
NAMES = ("variance", "range", "smoothness", "nugget")


@dataclass(frozen=True)
class Design:
    replicates: int
    sphere: bool = False
    varying: bool = False
    """The small-scale sd changes by a factor of e across the domain."""

    @property
    def range(self) -> float:
        return 12.0 if self.sphere else 0.06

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


DESIGNS = {
    "plane, 12 fields": Design(12),
    "plane, 30 fields": Design(30),
    "sphere, 100 fields": Design(100, sphere=True),
    "plane, 30 fields, varying scale": Design(30, varying=True),
}


def rows_of(name: str, design: Design, trials: int) -> list[list[str]]:
    rng = np.random.default_rng(1)
    points, distances = design.places(rng)
    noise = design.fields(rng.normal(size=(design.replicates, PLACES)), points)
    basis = fs.fit(noise, method="map", scale=None, progressbar=False).basis
    psi = basis(points)
    psi = psi.toarray() if hasattr(psi, "toarray") else psi
    size = psi.shape[1]
    sds, chain = rng.lognormal(0, 0.5, size), np.eye(size, k=1) + np.eye(size, k=-1)
    precision = (np.eye(size) - 0.4 * chain) * np.outer(sds, sds)
    precision *= np.trace(psi @ np.linalg.solve(precision, psi.T)) / PLACES
    scaled = np.maximum(distances / design.range, 1e-30)
    t = np.minimum(distances / SPHERE_SUPPORT, 1) if design.sphere else 0.0
    taper = (1 - t) ** 6 * (35 * t**2 + 18 * t + 3) / 3
    small = scaled * special.k1(scaled) * taper + NUGGET * np.eye(PLACES)
    scale = np.exp(design.varying * (points[:, 0] - points[:, 0].mean()))
    covariance = psi @ np.linalg.solve(precision, psi.T) + small * np.outer(scale, scale)
    root, truth = np.linalg.cholesky(covariance), np.array([1.0, design.range, 1.0, NUGGET])

    ways = {"estimated": {}, "known": {"basis": basis, "precision": precision}}
    ends, predictions = np.empty((2, trials, 2, len(NAMES))), np.empty((2, trials))
    for trial in range(trials):
        fields = design.fields(rng.normal(size=(design.replicates + 20, PLACES)) @ root.T, points)
        training, new = fields[20:], fields[:20]
        for k, options in enumerate(ways.values()):
            fit = fs.fit(training, random_seed=trial, progressbar=False, **options)
            draws = [fit.idata.posterior[x].values.ravel() for x in NAMES]
            ends[k, trial] = np.quantile(draws, [0.05, 0.95], axis=1)
            pit = fit.pit(new[:, 1::2], given=new[:, ::2])
            predictions[k, trial] = np.mean(np.abs(pit.values - 0.5) < 0.45)
    held = ((ends[:, :, 0] <= truth) & (truth <= ends[:, :, 1])).mean(axis=1)
    widths = np.median(np.log(ends[:, :, 1] / ends[:, :, 0]), axis=1)
    return [
        [
            f"{name}, J = {size}",
            way,
            *(f"{share:.0%}" for share in held[k]),
            f"{(widths[k] / widths[1]).max():.2f}",
            f"{predictions[k].mean():.1%}",
        ]
        for k, way in enumerate(ways)
    ]


def main(trials: int = TRIALS) -> None:
    with warnings.catch_warnings(action="ignore", category=fs.FitWarning):
        rows = [row for name, design in DESIGNS.items() for row in rows_of(name, design, trials)]
    print(f"Coverage of 90% intervals from the default fit, over {trials} trials\n")
    table(["Design", "Q", *NAMES, "Greatest width", "Predictions"], rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
