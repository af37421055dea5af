import numpy as np
import pytest

import fsbgl_pymc as fs
from models import iberia


def test_the_rivals_recover_a_field_that_is_its_predictor_with_a_bias_and_noise():
    coarse = fs.example_fields(count=400, size=3)
    fine = coarse + 5 + np.random.default_rng(1).normal(0, 0.1, coarse.shape)
    fine[:, 0, 0] = np.nan
    train, test = ((fine[days], [coarse[days]]) for days in (slice(300), slice(300, None)))
    for rival in (iberia.ridge, iberia.kriging):
        scores = rival(train, test)
        assert scores["rmse"] == pytest.approx(0.1, rel=0.1) and 0.92 < scores["coverage"] < 0.98


def test_a_missing_file_names_its_source(tmp_path, capsys):
    with pytest.raises(SystemExit):
        iberia.main([str(tmp_path)])
    assert "climate4R.datasets" in capsys.readouterr().err
