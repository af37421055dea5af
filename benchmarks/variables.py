"""A default joint fit of several variables at shared stations, beside their separate fits.

Each row runs in a process of its own, after a small fit that loads the compiled loops.
"""

import sys
import warnings

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

import fsbgl_pymc as fs

from .common import alone, seconds, table

STATIONS, FIELDS, COUNTS = 100, 60, (1, 2, 3, 5, 20)
OPTIONS = {"random_seed": 1, "progressbar": False}


def simulate(count: int, stations: int) -> xr.Dataset:
    """Each variable is correlated with the one before it, at all scales."""
    rng = np.random.default_rng(0)
    points = rng.random((stations, 2))
    root = np.linalg.cholesky(np.exp(-cdist(points, points) / 0.3) + 0.1 * np.eye(stations))
    values = rng.normal(size=(count, FIELDS, stations)) @ root.T
    for k in range(1, count):
        values[k] = 0.6 * values[k - 1] + 0.8 * values[k]
    coords = {"x": ("station", points[:, 0]), "y": ("station", points[:, 1])}
    return xr.Dataset({f"v{k}": (("field", "station"), x) for k, x in enumerate(values)}, coords)


def times(count: int) -> tuple[float, float]:
    warnings.simplefilter("ignore", fs.FitWarning)
    fs.fit(simulate(min(count, 2), 20), **OPTIONS)
    fields = simulate(count, STATIONS)
    separate = seconds(lambda: [fs.fit(array, **OPTIONS) for array in fields.values()])
    return separate, seconds(lambda: fs.fit(fields, **OPTIONS))


def main() -> None:
    rows = []
    for count in map(int, sys.argv[1:] or COUNTS):
        (separate, joint), peak = alone(times, count)
        rows.append([count, separate, joint, joint / separate, peak])
    table(["Variables", "Separate fits (s)", "Joint fit (s)", "Ratio", "Peak memory (GB)"], rows)


if __name__ == "__main__":
    main()
