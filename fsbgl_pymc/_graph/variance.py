"""The update of a coefficient that has no edges, whose best variance may be zero.

For a diagonal Q with variances v, L lies below sum_j (expected_j v_j + pull_j / v_j) plus a
constant, and touches it at the present variances u, where pull = observed u^2. Minimising this
bound moves a variance by a factor at each step, so it reaches zero, or leaves it, geometrically.
A DC step moves it by a multiple of its own square, and stalls.
"""

import numpy as np

from .._types import Floats

NEGLIGIBLE = 1e-5
"""A variance stops falling once it adds this little to the trace of the hat matrix."""


def next_variance(variance: Floats, expected: Floats, pull: Floats, kappa: Floats) -> Floats:
    """Minimise expected v + pull / v + kappa log v. A function that no datum sees stays put."""
    divisor = kappa + np.sqrt(kappa**2 + 4 * expected * pull)
    best = np.divide(2 * pull, divisor, out=np.zeros_like(pull), where=divisor > 0)
    return np.maximum(best, np.where(kappa > 0, 0.0, lowest_variance(variance, expected)))


def lowest_variance(variance: Floats, expected: Floats) -> Floats:
    """How far each variance may fall, which keeps Q finite when the best variance is zero."""
    return variance / np.maximum(expected * variance / NEGLIGIBLE, 1)


def growth_gap(expected: Floats, observed: Floats) -> float:
    """How strongly any of these variances should grow, however small it is now.

    The slope in Q vanishes as a variance does, whether or not zero is its best value. The slope
    in the variance does not. It is counted as for a coefficient with a leverage of 0.1.
    """
    seen = expected > 0
    return 0.1 * float(np.max(observed[seen] / expected[seen] - 1, initial=0.0))
