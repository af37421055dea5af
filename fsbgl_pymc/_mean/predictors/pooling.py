"""Each place's regression, drawn towards what its neighbours' regressions give there.

Places are regressed one by one, on different cells, so their fitted values differ partly by chance.
Each place's own error hardly shows that. But the chance differences make the residuals rough, and
so blunt the kriging between gauges.
"""

import numpy as np
from scipy import sparse

from ..._data import Places
from ..._folds import blocks, clearly_better
from ..._maps.weights import leave_one_out_krigings
from ..._types import Bools, Floats
from .ridge import BLOCKS

_FEWEST_PLACES, _MOST_VALUES = 6, 10**6
_SHARES = np.linspace(0, 1, 11)


def choose_pooling(
    y: Floats, fitted: Floats, seen: Bools, places: Places
) -> sparse.csr_array | None:
    """The (k, k) matrix (1 - s) I + s W, where W kriges each place from the others; or None.

    The (N, k) held-out errors choose W and s, half by their size and half by the size of what
    kriging from the other places leaves of them. The gain must exceed two standard errors.
    """
    if len(places) < _FEWEST_PLACES:
        return None
    rows = np.flatnonzero(seen.any(axis=1))[:: seen.size // _MOST_VALUES + 1]
    y, fitted, seen = y[rows], fitted[rows], seen[rows]

    def centred(x: Floats) -> Floats:
        x = np.where(seen, x, 0.0)
        return (x - x.sum(axis=0) / seen.sum(axis=0).clip(min=1)) * seen

    def left(x: Floats, kriging: sparse.csr_array) -> Floats:
        return (x - x @ kriging.T) * seen

    errors, krigings = centred(y - fitted), leave_one_out_krigings(places.geometry, places.points)
    best = min(krigings, key=lambda kriging: np.sum(left(errors, kriging) ** 2))
    before = np.hstack([errors, left(errors, best)])
    weights, gains = 1 / ((before**2).sum(axis=0) + 1e-300), dict[tuple[int, float], Floats]()
    for k, kriging in enumerate(krigings):
        change = centred(fitted - fitted @ kriging.T)
        change = np.hstack([change, left(change, best)])
        cross, square = (before * change) @ weights, change**2 @ weights
        gains |= {(k, share): -share * (2 * cross + share * square) for share in _SHARES}
    k, share = max(gains, key=lambda key: gains[key].sum())
    if not clearly_better(np.array([gains[k, share][x].sum() for x in blocks(len(y), BLOCKS)])):
        return None
    return (share * krigings[k] + (1 - share) * sparse.eye_array(len(places))).tocsr()
