"""A model's gradient against differences of a dense density."""

import numpy as np
import pymc as pm
import reference


def flat(**values):
    return {name: pm.Flat(name, shape=np.shape(x), initval=x) for name, x in values.items()}


def check(function, point, expected, atol=0):
    """The value, and the slope in a random direction of each variable."""
    rng, sizes = np.random.default_rng(0), [np.size(x) for x in point.values()]
    value, gradient = function(np.concatenate([np.ravel(x) for x in point.values()]))
    np.testing.assert_allclose(value, expected(**point), rtol=1e-10)
    for (name, x), part in zip(point.items(), np.split(gradient, np.cumsum(sizes)), strict=False):
        way = rng.standard_normal(np.shape(x))
        slope = reference.slope(lambda h, k=name, x=x, w=way: expected(**point | {k: x + h * w}))
        np.testing.assert_allclose(part @ way.ravel(), slope, rtol=1e-6, atol=atol, err_msg=name)
