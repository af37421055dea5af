"""What calm and stormy spells do to each part of a prediction's variance.

The spells are read from the series once its gaps are filled at the usual variance. All results are
then those of a Gaussian series whose innovations have the mean factors, with Student's t for what
the factors leave in doubt. Draws take a path of factors each.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._algebra.series import Gaps, InnovationSizes, SpellPosterior, TimeCorrelation
from ..._algebra.series.scalar_gaps import innovations_seen, variance_ratios
from ..._types import Bools, Floats

_ERROR = 0.01
"""In sds: how closely many gaps are solved for."""


def innovation_sizes(gaps: Gaps, series: Floats, phi: float) -> InnovationSizes:
    """Those of (nodes, copies, times) series, on average over the copies."""
    joint, filled = gaps.joint, gaps.complete(series, _ERROR)
    first_order = replace(joint.correlation, phi=phi, process=None)
    degrees = innovations_seen(first_order, gaps.missing[: joint.precision.size])
    return InnovationSizes(joint.squares(filled).mean(axis=0).clip(min=0), degrees)


@dataclass(frozen=True, eq=False)
class SpellFactors:
    """Each is (N,), over all the times in their order, and 1 if there are no spells."""

    innovation: Floats
    field: Floats
    """That on a whole field's variance, which is made of many innovations."""
    fresh: Floats
    """That on what the other times leave open of a field with no data."""
    fresh_scores: Floats
    """The same for its patterns, which remember further."""
    posterior: SpellPosterior | None = None

    @classmethod
    def steady(cls, count: int) -> "SpellFactors":
        return cls(*np.ones((4, count)))

    @classmethod
    def of(
        cls, posterior: SpellPosterior, empty: Bools, of_rest: float, of_scores: float
    ) -> "SpellFactors":
        """The rest and the patterns count as autoregressions with these coefficients."""
        factors, lags = posterior.factors, posterior.in_time.lags
        rest, scores = TimeCorrelation(lags, of_rest), TimeCorrelation(lags, of_scores)
        field = variance_ratios(rest, factors, np.ones(len(lags), bool))
        fresh, fresh_scores = (variance_ratios(x, factors, empty) for x in (rest, scores))
        return cls(factors, field, fresh, fresh_scores, posterior)

    def drawn(self, count: int, rngs: list[np.random.Generator]) -> Floats | None:
        """(count, N) factors on the innovations. Each time has its own stream of random numbers."""
        if self.posterior is None:
            return None
        return self.posterior.draw(np.array([x.standard_normal((count, 3)) for x in rngs]).T)
