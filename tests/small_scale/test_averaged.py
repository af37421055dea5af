"""The engines for cell averages serve predictions alone, and say so."""

import numpy as np
import pytest
import reference
from scipy import sparse

from fsbgl_pymc._geometry import Geometry
from fsbgl_pymc._maps.sites import Sites
from fsbgl_pymc._small_scale import Compact, Kernel, Lags, Markov, Reach

FINE = np.array([(x, y) for x in range(4) for y in range(4)], float)
AVERAGING = np.kron(np.eye(4), np.full(4, 0.25))


@pytest.mark.parametrize("small_scale", [Compact(), Markov(15, FINE)], ids=["exact", "vecchia"])
def test_a_gradient_is_refused(small_scale):
    sites = Sites(Geometry(sphere=False), AVERAGING @ FINE, sparse.csr_array(AVERAGING))
    lags = Lags.covering(2.5)
    kernel = Kernel(lags, reference.wendland(lags.distances, 2.5), 2.5)
    engine = (
        small_scale.domain(sites, FINE, Reach(2.5)).engine(np.zeros((1, 4), bool), False).engine
    )
    factor = engine.factor(kernel, np.array(0.0))

    dense = (
        AVERAGING @ reference.wendland(reference.distances(FINE, FINE, False), 2.5) @ AVERAGING.T
    )
    solved = factor.solve(engine.transform(np.eye(4)))
    np.testing.assert_allclose(engine.restore(solved), np.linalg.inv(dense), atol=1e-5)
    with pytest.raises(NotImplementedError, match="cell averages has no gradient"):
        factor.gradient([solved], 1.0)
