"""Small simulated fields, to try the package on."""

import numpy as np
import xarray as xr

from .._geometry import Geometry


def example_fields(count: int = 12, size: int = 9, random_seed: int = 0) -> xr.DataArray:
    """Independent simulated temperatures on a grid of one degree, with an sd of 1 K.

    Parameters
    ----------
    count
        The number of fields, along "time".
    size
        The number of latitudes, and of longitudes.
    random_seed
        The same seed gives the same fields.

    Examples
    --------
    >>> example_fields(count=3).shape
    (3, 9, 9)
    """
    lat, lon = 45.0 + np.arange(size), 5.0 + np.arange(size)
    points = np.stack(np.meshgrid(lon, lat), axis=-1).reshape(-1, 2)
    apart = Geometry(sphere=True).distances(points, points) / 2
    covariance = 0.99 * (1 + apart) * np.exp(-apart) + 0.01 * np.eye(len(points))
    normals = np.random.default_rng(random_seed).standard_normal((count, len(points)))
    values = 285 - 0.5 * (points[:, 1] - 45) + normals @ np.linalg.cholesky(covariance).T
    return xr.DataArray(
        values.reshape(count, size, size),
        {"time": np.arange(count), "lat": lat, "lon": lon},
        ("time", "lat", "lon"),
        name="temperature",
        attrs={"units": "K"},
    )
