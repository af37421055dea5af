import numpy as np
import pandas as pd
import pytest
import xarray as xr

from models import approximation, chickenpox, cod


def test_the_interval_score_is_the_width_and_forty_times_each_miss():
    low, high, truth = (xr.DataArray(x) for x in ([0, 0, 0], [2, 2, 2], [1, -1, 4]))
    assert chickenpox.interval_score(low, high, truth) == pytest.approx(2 + 40 * (1 + 2) / 3)


def test_each_trawl_belongs_to_its_own_year_alone():
    trawls = pd.DataFrame(dict.fromkeys(["x", "y", *cod.DEPTHS], np.arange(3.0)))
    trawls = trawls.assign(year=[2005, 2003, 2005], present=[1.0, 0.0, 0.0])
    np.testing.assert_array_equal(cod.by_year(trawls), [[np.nan, 0, np.nan], [1, np.nan, 0]])
    assert cod.log_loss(np.array([0.8, 0.2, 0.2]), trawls) == pytest.approx(-np.log(0.8))


def test_the_simulated_field_has_its_variance():
    rng = np.random.default_rng(0)
    fields = [approximation.field(rng, 20, 4.0, 0.05) for _ in range(200)]
    assert np.var(fields) == pytest.approx(4, rel=0.1)
