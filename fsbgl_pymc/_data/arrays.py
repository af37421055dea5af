"""Attach coordinates to plain arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr


def as_fields(
    values: Any, *, lon: Any = None, lat: Any = None, x: Any = None, y: Any = None
) -> xr.DataArray:
    given = {k: v for k, v in {"lon": lon, "lat": lat, "x": x, "y": y}.items() if v is not None}
    values = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    return xr.DataArray(
        values,
        {k: ("location", np.asarray(v)) for k, v in given.items()},
        ("replicate", "location")[-values.ndim :],
    )


def points_dataset(points: pd.DataFrame | Mapping[Any, Any]) -> xr.Dataset:
    return xr.Dataset(coords={k: ("location", np.asarray(v)) for k, v in points.items()})
