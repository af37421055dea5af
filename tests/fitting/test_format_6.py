"""A file of format 6, which every later release must read. Never write it again.

The fit has calm and stormy spells. The second file holds what it gave before it was saved.
"""

from pathlib import Path

import netCDF4
import xarray as xr

import fsbgl_pymc as fs

DATA = Path(__file__).parents[1] / "data"


def test_it_comes_back_and_predicts_as_it_did():
    with netCDF4.Dataset(path := DATA / "format-6.nc") as file:
        assert file.fsbgl_format == 6
    before, fit = xr.load_dataset(DATA / "format-6-expected.nc"), fs.load(path)
    assert "calm and stormy" in repr(fit)
    xr.testing.assert_allclose(fit.predict(before["mean"]), before, rtol=1e-5)
