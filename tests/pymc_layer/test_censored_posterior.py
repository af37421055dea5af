"""The posterior of a fit to censored values, against the information that theory gives."""

import numpy as np
import pytest

import fsbgl_pymc as fs

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::fsbgl_pymc.FitWarning")]
OPTIONS = {"transform": fs.Transform(lower=0), "mean": 0, "basis": None, "cov": None, "scale": None}


def noise(count, gaps=0.0):
    rng = np.random.default_rng(0)
    values = np.where(rng.random((count, 50)) < gaps, np.nan, rng.normal(size=(count, 50)))
    return fs.as_fields(values.clip(min=0), x=rng.random(50), y=rng.random(50))


@pytest.mark.parametrize("gaps", [0, 0.02])
def test_values_censored_at_their_mean_tell_nothing_of_the_variance(gaps):
    """So half the information is missing, and the one draw that was fitted adds a third."""
    fields = noise(400, gaps)
    fit = fs.fit(fields, draws=4000, random_seed=0, progressbar=False, **OPTIONS)
    expected = np.sqrt(2 / np.count_nonzero(fields > 0) * 4 / 3)
    assert np.log(fit.idata.posterior["nugget"]).std() == pytest.approx(expected, rel=0.12)
    words = " ".join(repr(fit).split())
    assert "intervals allow for the censored values" in words and "too narrow" not in words


def test_a_series_says_that_it_takes_them_as_known():
    fields = noise(20)
    fields = fields.rename({fields.dims[0]: "time"}).assign_coords(time=np.arange(20))
    fit = fs.fit(fields, time="time", draws=10, random_seed=0, progressbar=False, **OPTIONS)
    assert "take the drawn censored values as known" in " ".join(repr(fit).split())
