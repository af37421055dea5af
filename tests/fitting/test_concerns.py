"""Each warning fires on its cause, names it, and stays silent without it."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import fsbgl_pymc as fs

QUICK = {"method": "map", "progressbar": False, "scale": None, "mean": 0, "basis": fs.Cosine(2)}
AXIS = np.linspace(0, 1, 9)
POINTS = np.array([(x, y) for y in AXIS for x in AXIS])
COVARIANCE = np.maximum(1 - cdist(POINTS, POINTS) / 0.3, 0) ** 2 + 0.05 * np.eye(len(POINTS))


def grid(count, seed=0):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((count, len(POINTS))) @ np.linalg.cholesky(COVARIANCE).T
    values += 2 * rng.standard_normal((count, 4)) @ fs.Cosine(2)(POINTS).T
    return xr.DataArray(values.reshape(count, 9, 9), {"y": AXIS, "x": AXIS}, ("time", "y", "x"))


@pytest.fixture(scope="module")
def plain():
    return fs.fit(grid(40), penalty=0.01, **QUICK)


def test_a_sound_fit_has_no_warnings(plain):
    assert plain.warnings == []


def test_warnings_are_in_plain_words():
    drifting = grid(40).rolling(time=5).mean().dropna("time")
    text = " ".join(fs.fit(drifting, max_support=0.2, precision=1e6, **QUICK).warnings)
    for words in ("at its bound", "explains almost nothing", "along 'time' are correlated"):
        assert words in text


def test_bad_sampling_is_reported(plain):
    shape = ("chain", "draw")
    apart = np.random.default_rng(0).normal([[1], [2]], 0.01, (2, 50))
    groups = {
        "posterior": xr.Dataset(dict.fromkeys(plain.parameters, (shape, apart))),
        "sample_stats": xr.Dataset({"diverging": (shape, apart > 2.02)}),
    }
    text = " ".join(fs.Fit(replace(plain._record, groups=groups)).warnings)
    assert "divergences" in text and "R-hat" in text
