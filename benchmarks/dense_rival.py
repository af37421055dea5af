"""The paper's simulation set-up (n = 1,681, J = 121, N = 30) against a dense `pm.MvNormal`."""

import numpy as np
import pymc as pm
from scipy.spatial.distance import cdist

import fsbgl_pymc as fs

from .common import PAPER_ALPHA, compiled, nuts_call, seconds, table

COV, NUGGET = {"variance": 1.0, "range": 0.15, "smoothness": 0.5, "support": 0.3}, 0.01


def main() -> None:
    x, y = (axis.ravel() for axis in np.meshgrid(*[np.linspace(0, 1, 41)] * 2))
    points, values = np.column_stack([x, y]), np.random.default_rng(0).standard_normal((30, len(x)))
    ours, _ = compiled(fs.as_fields(values, x=x, y=y), fs.Cosine(11), COV, NUGGET)

    # The dense model is given every help: a constant low-rank part, and each distance once.
    distances, index = np.unique(cdist(points, points).round(13), return_inverse=True)
    basis = fs.Cosine(11)(points)
    with pm.Model() as model:
        cov = fs.TaperedMatern(
            **{name: pm.LogNormal(name, np.log(v), 1.0) for name, v in COV.items()}
        )
        matrix = cov(distances)[index.ravel()].reshape(index.shape) + basis @ basis.T / PAPER_ALPHA
        matrix += pm.LogNormal("nugget", np.log(NUGGET), 1.0) * np.eye(len(x))
        pm.MvNormal("y", np.zeros(len(x)), cov=matrix, observed=values)
    dense = nuts_call(model, np.log([*COV.values(), NUGGET]))
    np.testing.assert_allclose(ours(), dense(), rtol=1e-7)

    quick, slow = seconds(ours, 40), seconds(dense, 7)
    rows = [["fs.FullScale", quick, 1.0], ["pm.MvNormal", slow, slow / quick]]
    table(["Value and gradient", "Time (s)", "Time / ours"], rows)


if __name__ == "__main__":
    main()
