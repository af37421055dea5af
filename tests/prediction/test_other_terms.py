"""A prediction is the same in whichever units and coordinate system it is asked for."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pyproj import CRS, Transformer

import fsbgl_pymc as fs


@pytest.mark.slow
def test_a_saved_fit_in_utm_answers_for_stations_in_degrees_feet_and_pascals(tmp_path):
    rng = np.random.default_rng(0)
    x, y = 5e5 + 1e3 * np.arange(7), 5.2e6 + 1e3 * np.arange(6)
    height = rng.uniform(0, 900, (6, 7))
    values = 1000 - 0.1 * height + np.sin(x / 3e3 + y[:, None] / 2e3 + rng.uniform(0, 6, (6, 1, 1)))
    coords = {"y": y, "x": x, "crs": ((), 0, CRS(32632).to_cf())}
    coords["height"] = (("y", "x"), height, {"units": "m"})
    noisy = values + rng.normal(0, 0.1, values.shape)
    fields = xr.DataArray(noisy, coords, ("time", "y", "x"), attrs={"units": "hPa"})
    options = {"basis": None, "scale": None, "method": "map", "progressbar": False}
    fs.fit(fields, mean=fs.Regression("height"), **options).save(tmp_path / "fit.nc")
    fit = fs.load(tmp_path / "fit.nc")

    def elsewhere(grid):
        lon, lat = Transformer.from_crs(32632, 4326, always_xy=True).transform(
            *np.meshgrid(grid.x, grid.y)
        )
        feet = (grid.height / 0.3048).assign_attrs(units="ft")
        other = grid.assign_coords(lon=(("y", "x"), lon), lat=(("y", "x"), lat), height=feet)
        return (100 * other.drop_vars(["x", "y", "crs"])).assign_attrs(units="Pa")

    at, given = fields[:, 1::2], fields[:, ::2]
    expected = fit.predict(at, given)
    assert expected["mean"].grid_mapping == "crs"
    with pytest.warns(fs.FitWarning, match="converted"):
        for other in (elsewhere(given), elsewhere(given).chunk(time=2)):
            found = fit.predict(elsewhere(at), other)
            assert (found["mean"].units, "crs" in found.coords) == ("hPa", False)
            assert_allclose(found.to_dataarray(), expected.to_dataarray(), rtol=1e-6)
        score = fit.score(elsewhere(at), elsewhere(given))
    assert score == pytest.approx(fit.score(at, given), rel=1e-5)

    with pytest.warns(fs.FitWarning, match="-9999"):
        gap = at.assign_coords(height=at.height.where(at.x > x[0], -9999))
        assert fit.predict(gap)["mean"].isnull().all(["time", "y"]).values.tolist() == [1] + [0] * 6
