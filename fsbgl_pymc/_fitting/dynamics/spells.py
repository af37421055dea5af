"""The law of calm and stormy spells, by maximum likelihood from the sizes of the innovations."""

import numpy as np
from scipy.optimize import minimize

from ..._algebra.series import InnovationSizes, Spells
from ..._folds import blocks, clearly_better
from ..._types import Floats

_BLOCKS = 10
_LOG_VARIANCES = np.log([1e-6, 4.0])
_LEVEL_ERROR = 0.1
"""How far the innovations' average variance may be from the model's, beyond its sampling error."""


def estimate_spells(lags: Floats, sizes: InnovationSizes, most_persistence: float = 1.0) -> Spells:
    """No spell outlasts the record."""
    most = min(most_persistence, 1 - 1 / len(lags))

    def spells_at(x: Floats) -> Spells:
        return Spells(float(np.exp(x[0])), float(x[1]), float(np.exp(x[2])))

    found = minimize(
        lambda x: -spells_at(x).log_density_gains(lags, sizes).mean(),
        np.array([-2.0, most / 2, -2.0]),
        method="Nelder-Mead",
        bounds=[_LOG_VARIANCES, (0.0, most), _LOG_VARIANCES],
        options={"xatol": 1e-3, "fatol": 1e-6},
    )
    return spells_at(found.x)


def has_spells(lags: Floats, sizes: InnovationSizes) -> bool:
    """Whether earlier innovations foretell each one's size, by two standard errors.

    Sizes are read against the model's covariance, which must therefore be right on average. On a
    fine grid it often is not, since one law in time serves all the scales that the patterns leave.
    That error would pass for a lasting calm or storm, and spoil the intervals at other scales.
    """
    cuts = blocks(len(lags), _BLOCKS)

    def by_block(x: Floats) -> Floats:
        return np.array([x[block].sum() for block in cuts])

    squares, degrees = map(by_block, sizes)
    limits = (1 - _LEVEL_ERROR) * degrees - squares, squares - (1 + _LEVEL_ERROR) * degrees
    if any(map(clearly_better, limits)):
        return False

    def is_foretold(own: InnovationSizes) -> bool:
        lasting, passing = (
            estimate_spells(lags, own, most).log_density_gains(lags, own) for most in (1.0, 0.0)
        )
        return clearly_better(by_block(lasting - passing))

    # A smaller error would pass for one long spell, so they must also show about their own average.
    relative = sizes._replace(squares=sizes.squares * degrees.sum() / squares.sum())
    return is_foretold(sizes) and is_foretold(relative)
