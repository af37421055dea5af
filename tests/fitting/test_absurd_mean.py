from dataclasses import replace

import numpy as np
import pytest
from prediction_cases import Model, square

import fsbgl_pymc as fs

pytestmark = pytest.mark.slow


def about_the_mean(fit):
    return [text for text in fit.warnings if text.startswith("The estimated mean")]


def test_an_intercept_spent_on_what_the_basis_lacks_is_reported():
    """The basis is a constant but for a faint ripple, which the field has more strongly."""
    noise = 0.01 * square(10, count=1)
    field = 45 + noise + np.cos(20 * noise.x)
    model = Model(False, None, lambda p: 1 + 0.01 * np.cos(20 * p[:, :1]), np.eye(1) / 1e4, 1e-4)
    fit = model.fit(field, mean="constant")
    assert fit.regression.loc["intercept", "estimate"] == pytest.approx(45 - 100, abs=0.5)
    (text,) = about_the_mean(fit)
    assert f"outside the range of the data, {field.min():.4g} to {field.max():.4g}" in text
    assert "engine='vecchia'" in text
    assert not about_the_mean(replace(model, basis=None).fit(field, mean="constant"))
    assert not about_the_mean(model.fit(field, mean=0.0))


def test_an_intercept_at_a_distant_origin_is_no_concern():
    noise = square(6)
    model = Model.on(False, basis=None)
    fit = model.fit(noise + 5 * noise.x, mean=fs.Regression(lambda p: 1000 + p[:, 0]))
    assert fit.regression.loc["intercept", "estimate"] < -1000
    assert not about_the_mean(fit)
