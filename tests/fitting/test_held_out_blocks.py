"""The blocks on which a long scale is judged."""

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import fsbgl_pymc as fs
from fsbgl_pymc._data import read_fields
from fsbgl_pymc._fitting.options import Options
from fsbgl_pymc._fitting.stages import covariance
from fsbgl_pymc._fitting.stages.mode import ROUGH, find_map
from fsbgl_pymc._fitting.stages.start import start


@pytest.mark.slow
def test_holes_in_a_globe_need_no_dense_factor_and_score_as_with_one(monkeypatch):
    coords = {"time": range(3), "lat": np.arange(-87.5, 90, 5), "lon": np.arange(0, 360, 5)}
    noise = np.random.default_rng(0).normal(size=(3, 36, 72))
    fields = xr.DataArray(10 * gaussian_filter(noise, (0, 3, 3), mode="wrap"), coords)
    cov = fs.TaperedMatern(variance=1.0, range=25.0, smoothness=1.0, support=175.0)
    options = Options(basis=None, cov=cov, nugget=0.05, mean=0, scale=None, progressbar=False)
    state = find_map(start(read_fields(fields), options), lambda: None, ROUGH)
    assert state.likelihood.system.engine.name == "zonal"
    with monkeypatch.context() as patch:
        patch.setattr(covariance, "_MOST_EXACT", np.inf)
        (exact,) = covariance.held_out_crps([state])
        patch.setenv("FSBGL_MEMORY_GB", "0.08")
        with pytest.raises(MemoryError):
            covariance.held_out_crps([state])
    monkeypatch.setenv("FSBGL_MEMORY_GB", "0.08")
    (approximate,) = covariance.held_out_crps([state])
    assert approximate.mean() == pytest.approx(exact.mean(), rel=0.05)
