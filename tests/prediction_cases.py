"""Small models with known parameters, both as a fit and as dense matrices."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import reference
import xarray as xr

import fsbgl_pymc as fs


def grid(sphere, across, up, count=3, seed=0):
    """Random fields on a rectilinear grid. Cells that are one place agree."""
    names = ("lat", "lon") if sphere else ("y", "x")
    values = np.random.default_rng(seed).normal(size=(count, len(up), len(across)))
    if sphere:
        if across[-1] - across[0] == 360:
            values[..., -1] = values[..., 0]
        polar = np.abs(up) == 90
        values[:, polar] = values[:, polar, :1]
    coords = {"time": 10 * np.arange(count), names[0]: up, names[1]: across}
    return xr.DataArray(values, coords, ("time", *names), name="t", attrs={"units": "K"})


def globe(rings=5, length=8, poles=False, seam=False, origin=0.0, **options):
    lat = np.linspace(-90, 90, rings + 2)
    lon = origin + 360 * np.arange(length + seam) / length
    return grid(True, lon, lat if poles else lat[1:-1], **options)


def square(side=6, **options):
    axis = (np.arange(side) + 0.5) / side
    return grid(False, axis, axis, **options)


def stations(sphere, n=40, count=3, seed=0):
    rng = np.random.default_rng([seed, n])
    a, b = rng.random((2, n))
    where = {"lon": 360 * a - 180, "lat": 180 * b - 90} if sphere else {"x": a, "y": b}
    coords = {name: ("station", values) for name, values in where.items()}
    return xr.DataArray(rng.normal(size=(count, n)), coords, ("time", "station"), name="t")


def points(fields):
    """The coordinates of every cell, in the order of `rows`."""
    names = ("lon", "lat") if "lon" in fields.coords else ("x", "y")
    one = fields.isel(time=0)
    spread = [fields[name].broadcast_like(one).transpose(*one.dims) for name in names]
    return np.column_stack([x.values.ravel() for x in spread])


def rows(fields):
    return fields.values.reshape(len(fields), -1)


def with_gaps(fields, share, seed=0):
    return fields.where(np.random.default_rng(seed).random(fields.shape) > share)


def wave(p):
    """It varies over the unit square, and has one value at each pole and across the seam."""
    lon, lat = np.radians(p.T)
    return np.sin(170 * np.cos(lat) * np.sin(lon) + 115 * np.sin(lat))


def zero(p):
    return np.zeros(len(p))


def varying_scale(p):
    return np.exp(0.4 * wave(p))


def varying_errors(p):
    return 0.3 + 0.1 * wave(p)


def varying_mean(p):
    return 1 - wave(p)


@dataclass(frozen=True)
class Model:
    sphere: bool
    cov: dict | None
    basis: Callable | None
    precision: np.ndarray = field(repr=False)
    nugget: float = 0.1
    scale: Callable | None = None
    mean: Callable = zero
    errors: Callable | None = None

    @classmethod
    def on(cls, sphere, reach=1.0, smoothness=0.8, **changes):
        length = reach * (100.0 if sphere else 0.5)
        cov = {"variance": 2.0, "range": length / 3, "smoothness": smoothness, "support": length}
        basis = fs.Needlets(1) if sphere else fs.Cosine(2, domain=((0, 1), (0, 1)))
        size = basis(np.zeros((1, 2))).shape[1]
        precision = reference.random_precision(size, np.random.default_rng(1))
        return replace(cls(sphere, cov, basis, precision), **changes)

    def fit(self, fields, **changes):
        options = {
            "basis": self.basis,
            "cov": self.cov and fs.TaperedMatern(**self.cov),
            "nugget": self.nugget,
            "mean": self.mean,
            "scale": self.scale,
            "errors": self.errors,
        } | ({} if self.basis is None else {"precision": self.precision})
        return fs.fit(fields, method="map", progressbar=False, **options | changes)

    def sd(self, p):
        return np.ones(len(p)) if self.scale is None else self.scale(p)

    def large(self, a, b):
        if self.basis is None:
            return np.zeros((len(a), len(b)))
        return self.basis(a) @ np.linalg.inv(self.precision) @ self.basis(b).T

    def small(self, a, b):
        distances = reference.distances(a, b, self.sphere)
        kernel = reference.tapered_matern(distances, **self.cov) if self.cov else 0 * distances
        return np.outer(self.sd(a), self.sd(b)) * kernel

    def latent(self, a, b):
        return self.large(a, b) + self.small(a, b)

    def noise(self, p):
        """The nugget's covariance among cells, some of which may be one place."""
        same = reference.distances(p, p, self.sphere) == 0
        return self.nugget * self.sd(p) ** 2 * same

    def observed(self, p):
        errors = zero(p) if self.errors is None else self.errors(p)
        return self.latent(p, p) + np.diag(self.nugget * self.sd(p) ** 2 + errors**2)

    def data(self, fields):
        """The points and the values less their mean, with each place of a grid only once."""
        p, values = points(fields), rows(fields)
        if "station" not in fields.dims:
            first = ~np.tril(reference.distances(p, p, self.sphere) == 0, -1).any(axis=1)
            p, values = p[first], values[:, first]
        return p, values - self.mean(p)

    def krige(self, at, given):
        """Each replicate's mean and latent covariance, over all the cells of `at`."""
        (p, values), t = self.data(given), points(at)
        mean, cov = reference.krige(values, self.observed(p), self.latent(t, p), self.latent(t, t))
        return mean + self.mean(t), cov


def sds(covariances):
    return np.sqrt(np.einsum("kii->ki", covariances))


def assert_close(actual, expected, tolerance=1e-8):
    """Relative to the largest expected value, since a mean or a covariance may be near 0."""
    actual, scale = np.reshape(np.asarray(actual), np.shape(expected)), np.nanmax(np.abs(expected))
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale)


def assert_predicts(result, mean, latent, noise):
    assert_close(result["mean"], mean)
    np.testing.assert_allclose(rows(result["latent_sd"]), sds(latent), rtol=1e-8)
    np.testing.assert_allclose(rows(result["sd"]), sds(latent + noise), rtol=1e-8)


def assert_kriges(model, fit, at, given):
    assert_predicts(fit.predict(at, given), *model.krige(at, given), model.noise(points(at)))


def areas(fields, bounds=None):
    """The area of each cell of an evenly spaced grid, or of its part in (west, east, south, north).

    Of a longitude that is repeated, only the first column counts.
    """
    sphere, (x, y) = "lon" in fields.coords, points(fields).T
    dx, dy = (abs(float(np.diff(fields[dim])[0])) / 2 for dim in fields.dims[:0:-1])
    west, east, south, north = bounds or (-1e3, 1e3, -90, 90)
    turns = (-720, -360, 0, 360, 720) if sphere and bounds else (0,)
    width = sum(np.clip(x + t + dx, west, east) - np.clip(x + t - dx, west, east) for t in turns)
    height = (lambda v: np.sin(np.radians(v.clip(-90, 90)))) if sphere else (lambda v: v)
    up = height(np.clip(y + dy, south, north)) - height(np.clip(y - dy, south, north))
    return width * up * (x < x.min() + 360)


def cell_averages(coarse, fine, known=True):
    """The (coarse, fine) matrix of averages by shared area. A pole's row is one cell."""
    dx, dy = (abs(float(np.diff(coarse[dim])[0])) / 2 for dim in coarse.dims[:0:-1])
    weights = []
    for x, y in points(coarse):
        half = 180 if abs(y) == 90 else dx
        weights.append(known * areas(fine, (x - half, x + half, y - dy, y + dy)))
    totals = np.sum(weights, axis=1, keepdims=True)
    return weights / np.where(totals > 0, totals, np.nan)
