"""Small series with gaps, and their dense covariance in space and time."""

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

import fsbgl_pymc as fs

VARIANCE, RANGE, NUGGET, ALPHA = 1.0, 0.3, 0.1, 2.0
TIMES = np.array([0, 1, 2, 3, 5, 6, 7, 7.5, 8.5, 9.5, 40, 41])


def basis(points):
    return np.column_stack([np.ones(len(points)), np.cos(3 * points[:, 0]), points[:, 1]])


def in_space(a, b, variance=VARIANCE, reach=RANGE):
    """Without the nugget."""
    return variance * np.exp(-cdist(a, b) / reach) + basis(a) @ basis(b).T / ALPHA


def in_time(s, t, phi):
    return phi ** np.abs(np.subtract.outer(s, t)) / (1 - phi**2)


def at_points(points, times=None, values=None):
    coords = {"x": ("place", points[:, 0]), "y": ("place", points[:, 1])}
    if times is None:
        return xr.DataArray(np.zeros(len(points)), coords, "place")
    values = np.zeros((len(times), len(points))) if values is None else values
    return xr.DataArray(values, coords | {"time": times}, ("time", "place"))


def points_of(fields):
    return np.column_stack([fields.x, fields.y])


def series(seed=0, places=14, times=TIMES, phi=0.7, missing=0.35):
    rng = np.random.default_rng(seed)
    points = rng.random((places, 2))
    space = np.linalg.cholesky(in_space(points, points) + NUGGET * np.eye(places))
    values = np.linalg.cholesky(in_time(times, times, phi)) @ rng.normal(size=(len(times), places))
    values = values @ space.T
    values[rng.random(values.shape) < missing] = np.nan
    return at_points(points, times, values)


def known_fit(fields, **options):
    """All is fixed but phi."""
    cov = fs.Matern(variance=VARIANCE, range=RANGE, smoothness=0.5)
    fixed = {"basis": basis, "cov": cov, "nugget": NUGGET, "precision": ALPHA, "mean": 0.0}
    quick = {"time": "time", "scale": None, "method": "map", "progressbar": False}
    return fs.fit(fields, **(fixed | quick | options))


def joint(fields, phi, **terms):
    """The covariance of all the values, flattened."""
    points, times = points_of(fields), fields.time.values
    space = in_space(points, points, **terms) + NUGGET * np.eye(len(points))
    return np.kron(in_time(times, times, phi), space)


def conditional(fields, phi, points, times):
    """The mean and the covariance of measurements at some times and places, flattened.

    In a gap of a place that has data, that is the missing value. Elsewhere it is a new one.
    """
    own, own_times = points_of(fields), fields.time.values
    seen = ~np.isnan(fields.values)
    same = (cdist(points, own) == 0) & seen.any(axis=0)
    measured = (times[:, None] == own_times) @ seen @ same.T
    in_gap = (same.any(axis=1) & ~measured).ravel()
    cross = np.kron(in_time(times, own_times, phi), in_space(points, own))
    cross += in_gap[:, None] * np.kron(in_time(times, own_times, phi), NUGGET * same)
    prior = np.kron(in_time(times, times, phi), in_space(points, points))
    noise = np.kron(in_time(times, times, phi), NUGGET * np.eye(len(points)))
    prior += noise * (in_gap[:, None] == in_gap)
    cross, seen = cross[:, seen.ravel()], seen.ravel()
    weights = np.linalg.solve(joint(fields, phi)[np.ix_(seen, seen)], cross.T).T
    return weights @ fields.values.ravel()[seen], prior - weights @ cross.T
