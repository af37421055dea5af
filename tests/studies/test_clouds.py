import numpy as np
import pytest

from models import clouds


def test_the_rivals_fill_what_they_should():
    rng = np.random.default_rng(0)
    hidden = clouds.clouds((60, 20, 20)).reshape(60, -1)
    assert hidden.mean() == pytest.approx(0.5)
    low_rank = rng.normal(size=(60, 2)) @ rng.normal(size=(2, 400)) + rng.normal(0, 0.1, (60, 400))
    values, truth = np.where(hidden, np.nan, low_rank), np.where(hidden, low_rank, np.nan)
    scores = clouds.rival_scores(clouds.dineof_for(values), values, truth)
    assert scores["rmse"] < 0.15 and scores["coverage"] > 0.9
    ramp = np.arange(60.0)[:, None] + np.zeros(400)
    hidden[[0, -1]] = False
    np.testing.assert_allclose(clouds.in_time(np.where(hidden, np.nan, ramp)), ramp)
