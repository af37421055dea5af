"""An empirical mean is flattened only when it is all chance."""

import numpy as np
import pytest
from prediction_cases import Model, points, rows, square

pytestmark = pytest.mark.slow

MODEL = Model.on(False, basis=None)


@pytest.mark.parametrize(
    ("change", "flat"),
    [
        (lambda fields: fields + 5, True),
        (lambda fields: fields + 2 * fields.x, False),
        (lambda fields: fields + 0.2 * np.cos(12 * np.pi * (fields.x - 1 / 24)), False),
        (lambda fields: fields - fields.mean("time"), False),
    ],
    ids=["constant", "a broad slope", "fine stripes", "centred on itself"],
)
def test_only_a_constant_mean_is_flattened(change, flat):
    normals = square(12, count=30)
    root = np.linalg.cholesky(MODEL.observed(points(normals)))
    fields = change(normals.copy(data=(rows(normals) @ root.T).reshape(normals.shape)))
    mean = MODEL.fit(fields, mean="empirical", scale="sd").decompose(fields[:1])["mean"][0]
    expected = fields.mean("time") * 0 + fields.mean() if flat else fields.mean("time")
    np.testing.assert_allclose(mean, expected, atol=1e-12)
