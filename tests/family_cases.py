"""Small data of each family, and Laplace's approximation in dense algebra, on SciPy's own laws."""

import numpy as np
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import expit

FAMILIES = ["binomial", "poisson", "negative_binomial", "gamma", "student_t"]
QUIET = {"progressbar": False, "random_seed": 1}


def law(family, eta, size=1.0, shape=4.0, noise=0.1):
    mean = size * np.exp(eta)
    return {
        "binomial": lambda: stats.binom(np.asarray(size).astype(int), expit(eta)),
        "poisson": lambda: stats.poisson(mean),
        "negative_binomial": lambda: stats.nbinom(shape, shape / (shape + mean)),
        "gamma": lambda: stats.gamma(shape, scale=mean / shape),
        "student_t": lambda: stats.t(shape, eta, np.sqrt(noise)),
        "gaussian": lambda: stats.norm(eta, np.sqrt(noise)),
    }[family]()


def log_density(family, y, eta, **parameters):
    own = law(family, eta, **parameters)
    return own.logpmf(y) if hasattr(own.dist, "pmf") else own.logpdf(y)


def slopes(family, y, eta, size=1.0, shape=4.0, noise=0.1):
    """The score and the weight, as textbooks give them."""
    mean = size * (expit(eta) if family == "binomial" else np.exp(eta))
    weight = {
        "binomial": mean * (1 - mean / size),
        "poisson": mean,
        "negative_binomial": (y + shape) * shape * mean / (shape + mean) ** 2,
        "gamma": shape * y / mean,
        "student_t": (shape + 1) / (shape * noise + (y - eta) ** 2),
        "gaussian": 1 / noise + 0 * eta,
    }[family]
    score = {
        "negative_binomial": shape * (y - mean) / (shape + mean),
        "gamma": shape * (y / mean - 1),
        "student_t": weight * (y - eta),
        "gaussian": weight * (y - eta),
    }.get(family, y - mean)
    return score, weight


def dense_laplace(family, y, mean, covariance, **parameters):
    """The log likelihood, the mode and the weights (Rasmussen and Williams, algorithm 3.1)."""
    solved, identity = np.zeros(len(y)), np.eye(len(y))
    for _ in range(2000):
        field = covariance @ solved
        score, weight = slopes(family, y, mean + field, **parameters)
        matrix = identity + weight[:, None] * covariance
        step = np.linalg.solve(matrix, weight * field + score) - solved
        if (length := np.abs(covariance @ step).max()) < 1e-12:
            break
        solved += step / max(1, length)
    value = log_density(family, y, mean + field, **parameters).sum() - solved @ field / 2
    return value - np.linalg.slogdet(matrix)[1] / 2, mean + field, weight


def matern(a, b, variance=1.0, reach=0.3):
    """Of smoothness 1.5."""
    apart = cdist(a, b) / reach
    return variance * (1 + apart) * np.exp(-apart)


def stations(family, places=24, fields=3, seed=0, phi=0.0, level=0.0, reach=0.3):
    """With sizes that vary by place and by field, as the coordinate "size"."""
    rng = np.random.default_rng(seed)
    points = rng.random((places, 2))
    root = np.linalg.cholesky(matern(points, points, 0.6, reach) + 1e-8 * np.eye(places))
    eta = rng.standard_normal((fields, places)) @ root.T
    for t in range(1, fields):
        eta[t] = phi * eta[t - 1] + np.sqrt(1 - phi**2) * eta[t]
    eta += 0.3 + level * np.sin(5 * points[:, 0] + 3 * points[:, 1])
    sizes = rng.integers(1, 9, eta.shape).astype(float)
    values = law(family, eta, sizes).rvs(eta.shape, random_state=rng).astype(float)
    dims = "time", "station"
    coords = {"x": ("station", points[:, 0]), "y": ("station", points[:, 1])}
    coords |= {"time": np.arange(fields), "size": (dims, sizes), "eta": (dims, eta)}
    return xr.DataArray(values, coords, dims, "v")


def options_of(family, size="size"):
    """The keyword of `fs.Family` that takes the sizes."""
    if family in ("student_t", "gaussian"):
        return {}
    return {"trials" if family == "binomial" else "exposure": size}


def one_visit_each(fields):
    """As a survey, which comes to each place in one field."""
    return fields.where(np.arange(fields.shape[1]) % len(fields) == np.c_[: len(fields)])
