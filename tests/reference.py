"""Dense algebra and textbook formulas, which share no code with the package."""

import numpy as np
from scipy import linalg, special, stats


def distances(a, b, sphere):
    """Euclidean distances, or great-circle ones in degrees by Vincenty's formula."""
    if not sphere:
        return np.hypot(a[:, None, 0] - b[:, 0], a[:, None, 1] - b[:, 1])
    p, q, apart = (
        np.radians(a[:, None, 1]),
        np.radians(b[:, 1]),
        np.radians(a[:, None, 0] - b[:, 0]),
    )
    east = np.cos(q) * np.sin(apart)
    north = np.cos(p) * np.sin(q) - np.sin(p) * np.cos(q) * np.cos(apart)
    along = np.sin(p) * np.sin(q) + np.cos(p) * np.cos(q) * np.cos(apart)
    degrees = np.degrees(np.arctan2(np.hypot(east, north), along))
    return np.where(degrees < 1e-10, 0.0, degrees)


def in_space(points, sphere):
    """Three coordinates. The sphere's radius is such that a short chord is in degrees."""
    if not sphere:
        return np.column_stack([points, np.zeros(len(points))])
    lon, lat = np.radians(np.transpose(points))
    return np.degrees([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]).T


def stretched_distances(a, b, east, northeast, around=None):
    """Chords in the coordinates in which an anisotropic field is isotropic.

    On the sphere, the directions are those at the centre of the places `around`, and a step up
    is stretched as much as a step east is along itself.
    """
    sphere, axes = around is not None, np.eye(3)
    if sphere:
        x, y, z = in_space(around, True).mean(axis=0)
        lon, lat = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        axes = np.radians(in_space([(lon + 90, 0), (lon, lat + 90), (lon, lat)], True))
    flat = linalg.expm(-np.array([[east, northeast], [northeast, -east]]) / 2)
    steps = in_space(a, sphere)[:, None] - in_space(b, sphere)
    return np.linalg.norm(steps @ (linalg.block_diag(flat, flat[0, 0]) @ axes).T, axis=-1)


def wendland(d, support):
    t = np.minimum(d / support, 1.0)
    return (1 - t) ** 6 * (35 * t**2 + 18 * t + 3) / 3


def matern(x, smoothness):
    safe = np.where(x > 0, x, 1.0)
    value = 2 ** (1 - smoothness) / special.gamma(smoothness) * safe**smoothness
    return np.where(x > 0, value * special.kv(smoothness, safe), 1.0)


def tapered_matern(d, variance, range, smoothness, support):
    return variance * matern(d / range, smoothness) * wendland(d, support)


def log_density(values, covariance):
    """One zero-mean log density for each row, over its values that are not NaN."""
    out = []
    for row in values:
        seen = ~np.isnan(row)
        root = np.linalg.cholesky(covariance[np.ix_(seen, seen)])
        normal = stats.multivariate_normal(cov=stats.Covariance.from_cholesky(root))
        out.append(normal.logpdf(row[seen]))
    return np.array(out)


def krige(values, among_given, cross, among_targets):
    """The conditional mean and covariance for each row; `cross` is (targets, given)."""
    means, covariances = [], []
    for row in values:
        seen = ~np.isnan(row)
        weights = np.linalg.solve(among_given[np.ix_(seen, seen)], cross[:, seen].T).T
        means.append(weights @ row[seen])
        covariances.append(among_targets - weights @ cross[:, seen].T)
    return np.array(means), np.array(covariances)


def slope(function, step=1e-4):
    """The derivative at 0, by a fourth-order central difference."""
    near, far = (function(h) - function(-h) for h in (step, 2 * step))
    return (8 * near - far) / (12 * step)


def global_grid(rings, length, poles=False, origin=0.0):
    """(lon, lat) of a global grid's distinct points, from south to north."""
    lat = np.linspace(-90, 90, rings + 2)[1:-1]
    lon = origin + 360 * np.arange(length) / length
    points = np.array([(x, y) for y in lat for x in lon])
    return np.vstack([[origin, -90.0], points, [origin, 90.0]]) if poles else points


def random_precision(size, rng):
    half = rng.normal(size=(size, 2 * size))
    return half @ half.T / size
