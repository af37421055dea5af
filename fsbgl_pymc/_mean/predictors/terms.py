"""The regressors of a place: the predictors near it, and three further terms made of the nearest.

    linear       x(t), standardised
    neighbours   x(t - 1) and x(t + 1), each less its regression on x(t)
    seasonal     the first harmonics of the year and the day, alone and times x(t)
    nonlinear    random Fourier features of x(t), which approximate a Gaussian kernel

So the model stays linear in its slopes, and its cost in the number of replicates.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._types import Bools, Floats, Ints
from .readings import Readings
from .seasons import Seasons
from .variables import Variable

LINEAR, NEIGHBOURS, SEASONAL, NONLINEAR = "linear", "neighbours", "seasonal", "nonlinear"
_NEAREST, _MOST_NEAREST = 9, 48
"""The further terms take 9 cells of each variable, or fewer if that would make over 48."""
_FREQUENCIES, _BANDWIDTH = 64, 0.7
"""The kernel is exp(-(0.7 d)^2 / 2), with d the rms difference of the standardised predictors.

On the training days of the Iberian study, 5 to 25 cells, 32 to 128 frequencies and bandwidths of
0.4 to 1.2 all gave held-out errors within 0.6% of each other.
"""


@dataclass(frozen=True, eq=False)
class Lags:
    sides: tuple[int, ...]
    """-1 for the time before, and 1 for the time after."""
    cycle: Floats | None
    """(sides, p, cells): as `Terms.cycle`, for those times."""
    persistence: Floats
    """(cells,): each one's slope on the time in between."""


@dataclass(frozen=True, eq=False)
class Waves:
    """Only the linear term may carry an extrapolation. So these features are held at the bounds
    of the training, and each is made uncorrelated with the predictors, so that it takes over no
    part of their slopes. For a Gaussian u, sin u has the slope E cos u on u (Stein's lemma)."""

    frequencies: Floats
    """(nearest cells, m)."""
    slopes: Floats
    """(m,): E cos u."""
    bounds: Floats
    """(2, cells)."""

    @classmethod
    def of(cls, x: Floats, nearest: Ints) -> "Waves":
        """From (N, cells) predictors, and the nearest cells of some places."""
        count = nearest.shape[1]
        frequencies = np.random.default_rng(0).standard_normal((count, _FREQUENCIES))
        frequencies *= _BANDWIDTH / np.sqrt(count)
        slopes = np.mean([np.cos(x[:, own] @ frequencies).mean(axis=0) for own in nearest], axis=0)
        return cls(frequencies, slopes, np.array([x.min(axis=0), x.max(axis=0)]))

    def __call__(self, x: Floats, cells: Ints) -> Floats:
        u = x[:, cells].clip(*self.bounds[:, cells]) @ self.frequencies
        return np.hstack([np.cos(u), np.sin(u) - self.slopes * u])


@dataclass(frozen=True, eq=False)
class Terms:
    variables: tuple[Variable, ...]
    cycle: Floats | None = None
    """(p, cells): if the mean has a cycle, that of the standardised predictors, which comes off."""
    nearest: Ints | None = None
    """Which of a place's cells the further terms take."""
    lags: Lags | None = None
    seasons: Seasons | None = None
    waves: Waves | None = None

    def scores(self, values: Sequence[Floats]) -> Floats:
        """(N, cells), through all the variables. NaN in a replicate that lacks any of them."""
        scores = np.hstack([v.standardise(x) for v, x in zip(self.variables, values, strict=True)])
        scores[np.isnan(scores).any(axis=1)] = np.nan
        return scores

    def __call__(self, readings: Readings, dates: Floats | None) -> "Regressors":
        x, available = less_cycle(self.scores(readings.now), dates, self.cycle), {}
        lagged, harmonics = list[Floats](), None
        if (lags := self.lags) is not None:
            for k, side in enumerate(lags.sides):
                cycle = None if lags.cycle is None else lags.cycle[k]
                own = less_cycle(self.scores(readings.at(side)), dates, cycle)
                lagged.append(own - lags.persistence * x)
            available[NEIGHBOURS] = ~np.any([np.isnan(own[:, 0]) for own in lagged], axis=0)
        if self.seasons is not None:
            harmonics = self.seasons(readings.when)
            available[SEASONAL] = self.seasons.covers(readings.when)
        return Regressors(self, x, [np.nan_to_num(own) for own in lagged], harmonics, available)

    def with_further(
        self, readings: Readings, mean: "MeanCycle | None", columns: Ints, sides: tuple[int, ...]
    ) -> "Terms":
        """With every further term that the training allows. `columns` are some places' cells."""
        x = self(readings, None if mean is None else mean.dates).x
        counts = [len(own) for own in self.split(columns[0])]
        each = max(1, min(_NEAREST, _MOST_NEAREST // len(counts)))
        nearest = np.flatnonzero(np.concatenate([np.arange(count) < each for count in counts]))
        seasons, whole = Seasons.of(readings.when, 1), ~np.isnan(x[:, 0])
        return replace(
            self,
            nearest=nearest,
            lags=self._lags(x, readings, mean, sides) if sides else None,
            seasons=seasons if seasons.size else None,
            waves=Waves.of(x[whole], columns[:, nearest]),
        )

    def split(self, columns: Ints) -> list[Ints]:
        """One place's cells, by variable."""
        ends = np.cumsum([len(variable.cells) for variable in self.variables])
        owner = np.searchsorted(ends, columns, side="right")
        return [columns[owner == k] for k in range(len(ends))]

    def _lags(
        self, x: Floats, readings: Readings, mean: "MeanCycle | None", sides: tuple[int, ...]
    ) -> Lags:
        scores, cycle = np.array([self.scores(readings.at(side)) for side in sides]), None
        if mean is not None:
            cycle = np.array([mean.of(own) for own in scores])
            scores -= mean.dates @ cycle
        squares = np.nansum(x**2 + 0 * scores, axis=(0, 1))
        return Lags(sides, cycle, np.nansum(scores * x, axis=(0, 1)) / (squares + 1e-300))

    def about(self, mean: "MeanCycle", readings: Readings) -> "Terms":
        """With the cycles that these other readings have."""
        lags = self.lags
        if lags is not None:
            cycles = [mean.of(self.scores(readings.at(side))) for side in lags.sides]
            lags = replace(lags, cycle=np.array(cycles))
        return replace(self, cycle=mean.of(self.scores(readings.now)), lags=lags)

    def by_regressor(self, penalties: Mapping[str, float], cells: int) -> Floats:
        """Each regressor's penalty, from its term's. A term that has none is left out."""
        sizes = self.sizes(cells)
        return np.repeat([penalties.get(name, np.inf) for name in sizes], list(sizes.values()))

    def only(self, names: Collection[str]) -> "Terms":
        return replace(
            self,
            lags=self.lags if NEIGHBOURS in names else None,
            seasons=self.seasons if SEASONAL in names else None,
            waves=self.waves if NONLINEAR in names else None,
        )

    def sizes(self, cells: int) -> dict[str, int]:
        """How many regressors each term gives a place that has so many cells, in their order."""
        near, sizes = 0 if self.nearest is None else len(self.nearest), {LINEAR: cells}
        if self.lags is not None:
            sizes[NEIGHBOURS] = near * len(self.lags.sides)
        if self.seasons is not None:
            sizes[SEASONAL] = (near + 1) * self.seasons.size
        if self.waves is not None:
            sizes[NONLINEAR] = 2 * len(self.waves.slopes)
        return sizes


@dataclass(frozen=True, eq=False)
class Regressors:
    """The terms for N fields."""

    terms: Terms
    x: Floats
    lagged: list[Floats]
    harmonics: Floats | None
    available: dict[str, Bools]
    """For the terms that need more than a field's own predictors: which fields have that."""

    def __call__(self, columns: Ints) -> Floats:
        """(N, p), for a place with these cells."""
        if self.terms.nearest is None:
            return self.x[:, columns]
        near, parts = columns[self.terms.nearest], [self.x[:, columns]]
        parts += [own[:, near] for own in self.lagged]
        if self.harmonics is not None:
            # The level's own cycle counts for as much as all the slopes' together.
            own = np.column_stack([self.x[:, near], np.full(len(self.x), np.sqrt(len(near)))])
            parts += [own * wave[:, None] for wave in self.harmonics.T]
        if self.terms.waves is not None:
            parts.append(self.terms.waves(self.x, near))
        return np.hstack(parts)


@dataclass(frozen=True, eq=False)
class MeanCycle:
    """The functions of the date that the mean has, in training."""

    dates: Floats
    """(N, p)."""
    smooth: Floats
    """(p, q): the combinations of them that a predictor's cycle may have."""

    def of(self, x: Floats) -> Floats:
        """(p, cells), by least squares. Directions that the values hardly cover are left out."""
        whole = ~np.isnan(x[:, 0])
        design = self.dates[whole] @ self.smooth
        return self.smooth @ np.linalg.lstsq(design, x[whole], rcond=1e-4)[0]


def less_cycle(x: Floats, dates: Floats | None, cycle: Floats | None) -> Floats:
    if cycle is None:
        return x
    assert dates is not None
    return x - dates @ cycle
