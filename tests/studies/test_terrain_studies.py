import numpy as np
import pytest

import fsbgl_pymc as fs
from models import terrain


@pytest.mark.slow
def test_folds_are_pooled_over_their_values():
    rng = np.random.default_rng(0)
    x, y = rng.random((2, 30))
    values = rng.normal(size=(8, 1)) * np.cos(3 * x) + rng.normal(size=(8, 30)) / 5
    fold = np.repeat([1, 2], [20, 10])
    fields = fs.as_fields(values, x=x, y=y)
    fields = fields.assign_coords(fold=(fields.dims[1], fold))
    model, errors = {"mean": 0, "scale": None, "basis": None, "method": "map"}, []
    for held in fold == 1, fold == 2:
        fit = fs.fit(fields[:, ~held], **model, progressbar=False)
        errors.append(fit.predict(fields[:, held])["mean"].values - values[:, held])
    rmse = np.sqrt(np.mean(np.hstack(errors) ** 2))
    assert terrain.by_folds(fields, **model)["rmse"] == pytest.approx(rmse)


def test_a_missing_file_names_its_source(tmp_path, capsys):
    with pytest.raises(SystemExit):
        terrain.main(["croatia", str(tmp_path)])
    assert "RFSI" in capsys.readouterr().err
