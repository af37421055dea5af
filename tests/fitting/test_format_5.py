"""Files of format 5, which every later release must read. Never write them again.

One fit is of counts in time. The other is of a long record with a predictor, seasons and time.
The third file holds what they gave before they were saved.
"""

import json
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

import fsbgl_pymc as fs

DATA = Path(__file__).parents[1] / "data"


@pytest.mark.parametrize(
    "name, words", [("counts", "negative binomial"), ("long", "gave the slopes and the mean")]
)
def test_it_comes_back_and_predicts_as_it_did(name, words):
    with netCDF4.Dataset(path := DATA / f"format-5-{name}.nc") as file:
        assert file.fsbgl_format == 5
    before, fields = (
        xr.load_dataset(DATA / "format-5-expected.nc", group=x) for x in (name, f"{name}_fields")
    )
    fit = fs.load(path)
    assert words in " ".join(repr(fit).replace("_", " ").split())
    assert fit.parameters == pytest.approx(json.loads(before.attrs["parameters"]), rel=1e-12)
    np.testing.assert_array_equal(fit.fields, fields[fit.fields.name])
    found = fit.predict(before["mean"].isel(time=0, drop=True))
    xr.testing.assert_allclose(found, before, rtol=1e-5)
