"""Many gaps, by conjugate gradients, which need only the factor of the complete covariance."""

from dataclasses import replace

import numpy as np
from scipy.linalg.blas import daxpy

from ..._types import Bools, Floats, warn
from .gaps import Gaps
from .joint import SeriesPrecision
from .preconditioner import BlockPreconditioner, MarkovPreconditioner

_QUICK_STEPS, _MOST_STEPS, _LOOK_BACK = 100, 1000, 4


class IterativeGaps(Gaps):
    """It starts with the cheap preconditioner, and adds the dear one if that proves too weak."""

    def __init__(self, joint: SeriesPrecision, missing: Bools) -> None:
        super().__init__(joint, missing)
        self._count, self._first_order = (
            joint.precision.size,
            replace(joint.correlation, process=None),
        )
        self._guide = joint.precision, self._first_order, missing[: self._count]
        self._cheap = MarkovPreconditioner(*self._guide)
        self._by_field: BlockPreconditioner | None = None

    def solve(self, b: Floats, error: float) -> Floats:
        """A draw has a squared norm of 1 for each gap, in the norm of A."""
        return self._solve(b, error**2 * np.count_nonzero(self.missing) * b.shape[1], 0.0)

    def solve_roughly(self, b: Floats, share: float) -> Floats:
        """A^-1 b, to within about this share of its own size."""
        return self._solve(b, 0.0, share**2)

    def _solve(self, b: Floats, limit: float, share: float) -> Floats:
        x, residual = np.zeros(b.shape), np.array(b, order="C")
        gains = list[float]()
        if self._by_field is None:
            if self._descend(x, residual, gains, limit, share, _QUICK_STEPS):
                return x
            self._by_field = BlockPreconditioner(*self._guide)
        if not self._descend(x, residual, [], limit + share * sum(gains), share, _MOST_STEPS):
            warn(
                "The gaps are filled only roughly, as the covariance is nearly singular. Fix a "
                "larger nugget, or a lower smoothness."
            )
        return x

    def _preconditioned(self, residual: Floats) -> Floats:
        """Both take the series for a separable one of first order. Hidden nodes are independent."""
        own, hidden = residual[: self._count], residual[self._count :]
        preconditioned = self._cheap(own)
        if self._by_field is not None:
            preconditioned += self._by_field(own)
        if not len(hidden):
            return preconditioned
        return np.concatenate([preconditioned, self._first_order.multiply(hidden)])

    def _descend(
        self,
        x: Floats,
        residual: Floats,
        gains: list[float],
        limit: float,
        share: float,
        steps: int,
    ) -> bool:
        """Update x and its residual, and say whether the squared error is within the limits.

        Each step lowers that by a known gain, so the last few tell how much is left.
        """
        direction = self._preconditioned(residual)
        size = np.vdot(residual, direction)
        for _ in range(steps):
            product = self.product(direction)
            if not (size > 0 and (bend := np.vdot(direction, product)) > 0):
                return True
            daxpy(direction.ravel(), x.ravel(), a=size / bend)
            daxpy(product.ravel(), residual.ravel(), a=-size / bend)
            gains.append(size**2 / bend)
            if _left(gains) <= limit + share * sum(gains):
                return True
            preconditioned = self._preconditioned(residual)
            last, size = size, np.vdot(residual, preconditioned)
            daxpy(direction.ravel(), preconditioned.ravel(), a=size / last)
            direction = preconditioned
        return False


def _left(gains: list[float]) -> float:
    """The sum of the gains to come, if they go on falling as they have."""
    span = max(_LOOK_BACK, len(gains) // 5)
    if gains[-1] < 1e-16 * gains[0]:
        return 0.0
    if len(gains) < 2 * span:
        return np.inf
    recent, earlier = sum(gains[-span:]), sum(gains[-2 * span : -span])
    return recent**2 / (earlier - recent) if recent < earlier else np.inf
