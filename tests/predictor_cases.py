"""Simulated weather on small grids, for the tests of predictors."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

QUICK = {"basis": None, "scale": None, "method": "map", "progressbar": False}


def weather(times, size=4, seed=0, phi=0.5, length=1.0, step=1.0, name="tas"):
    """Smooth fields of about unit variance, which persist by `phi` from one time to the next."""
    noise = np.random.default_rng(seed).normal(size=(len(times), size, size))
    values = lfilter([1], [1, -phi], gaussian_filter(noise, (0, length, length)), axis=0)
    axes = {"time": times, "lat": 40 + step * np.arange(size), "lon": step * np.arange(size)}
    return xr.DataArray(values / values.std(axis=0), axes, name=name)


def days(count, start="2001-01-01", freq="D"):
    return pd.date_range(start, periods=count, freq=freq)


def season(fields):
    """1 at New Year, and -1 in July."""
    return np.cos(2 * np.pi * fields.time.dt.dayofyear / fields.time.dt.days_in_year)


def rms(x):
    return float(np.sqrt((x**2).mean()))


def said(fit):
    return " ".join(repr(fit).split())
