"""A term of the mean that is known at the training places, and kriged to all others.

Its maps have a spatial model of their own, which the fit finds. The error of kriging them is an
error in maps too, so it is the same in every field: a draw holds it through time.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._data import Places
from .._maps.sites import Sites
from .._maps.surface import match
from .._mean.values import Inputs, MeanValues, Varying
from .._small_scale import Markov, Vecchia
from .._types import Bools, Floats, Ints
from .conditional import Conditional
from .joint import JointLaw, Observations
from .model import Mean, Model
from .process.kriging import Sample
from .process.queries import Query, Sums

_MOST_INFORMING = 300
"""Values at so many new sites inform the error. With more, it counts as noise at each."""
_MOST_EXACT = 2000
"""With more training places, the maps' Markov approximation relates their errors at new sites."""
_MOST_PATTERNS = 20


@dataclass(frozen=True, eq=False)
class Interpolation:
    """From values at the training places to values at m others."""

    index: Ints
    """(m,): the training place that each is, or -1."""
    new: Ints
    """Those that are kriged: the targets of `law`."""
    law: JointLaw | None

    def __call__(self, fields: Floats) -> Floats:
        """(N, m), from (N, n). A field that is all NaN stays so."""
        values = np.where(self.index >= 0, fields[:, self.index], np.nan)
        if self.law is not None and (whole := ~np.isnan(fields).all(axis=1)).any():
            given = Conditional.of(self.law, Observations(fields[whole]))
            values[np.flatnonzero(whole)[:, None], self.new] = given.means(self.law.middle)
        return values


def _times_dates(maps: Floats, inputs: Inputs) -> Floats:
    assert inputs.dates is not None
    return inputs.dates @ maps


def _of_regression(operation: Callable[[Floats], Floats], inputs: Inputs) -> Floats:
    assert inputs.regression is not None
    return operation(inputs.regression)


def _times(matrix: Floats, fields: Floats) -> Floats:
    return np.nan_to_num(fields) @ matrix


@dataclass(frozen=True, eq=False)
class Kriged:
    training: Places
    model: Model
    """Of the term's values in one field."""
    sample: Floats
    """(K, n): those values in some training fields, or in the only one if the term is a level."""
    cycle: Floats | None = None
    """(p, n): the maps of a term that is a cycle. With several fields and none, it is the
    regression on predictors."""
    sd_factor: Callable[[Floats, Floats], Floats] | None = None
    """From points, and the variance of the error there, to a local factor on its sd."""

    @cached_property
    def known(self) -> Bools:
        return ~np.isnan(self.sample[0])

    def index(self, points: Floats) -> tuple[Ints, Ints]:
        """The training place that each point is, or -1; and the points that have to be kriged."""
        index = match(self.training.geometry, self.training.points, points)
        index = np.where(self.known[index], index, -1)
        return index, np.flatnonzero((index < 0) & ~np.isnan(points).any(axis=1))

    def interpolation(self, places: Places) -> Interpolation:
        index, new = self.index(places.points)
        if not len(new):
            return Interpolation(index, new, None)
        law = JointLaw.of([self.model], self.training, places.take(new), lasting=True)
        return Interpolation(index, new, law)

    def at(self, places: Places, observed: bool) -> MeanValues:
        carry = self.interpolation(places)
        if len(self.sample) == 1:
            return MeanValues(carry(self.sample)[0])
        if self.cycle is not None:
            return MeanValues(varying=(partial(_times_dates, carry(self.cycle)),))
        return MeanValues(varying=(partial(_of_regression, carry),))

    @cached_property
    def _regressors(self) -> Varying | None:
        """How much a field has of each of the leading patterns of leave-one-out errors.

        Those errors stand for the errors at new places, and are linear in the field's values. So
        fields that are alike err alike, and one that lies far beyond the training errs more.
        """
        if len(self.sample) == 1:
            return None
        law = JointLaw.of([self.model], self.training, self.training).middle.law
        kriging = law.spatial.kriging(~self.known[None])
        precision, sample = kriging.precision(), np.nan_to_num(self.sample)
        sd = precision.diagonal()[:, None] ** -0.5 * self.known[kriging.used, None]
        patterns, sizes, _ = np.linalg.svd(sd * precision(sample.T[kriging.used]), False)
        count = max(1, min(_MOST_PATTERNS, int(np.sum(sizes > 1e-6 * sizes[0]))))
        matrix = np.zeros((len(self.known), count))
        matrix[kriging.used] = precision(sd * patterns[:, :count])
        matrix *= np.where((sample @ matrix)[0] < 0, -1, 1)  # LAPACK may give either sign
        matrix /= np.sqrt(np.sum((sample @ matrix) ** 2) / len(sample)) or 1.0
        if self.cycle is not None:
            return partial(_times_dates, _times(matrix, self.cycle))
        return partial(_of_regression, partial(_times, matrix))

    def error(self, sites: Sites, at: Places, joint: bool) -> "KrigingError | None":
        targets, none = self.index(at.points)[1], np.empty(0, np.int64)
        new = none if sites.averaging is not None or not len(sites) else self.index(sites.points)[1]
        if not len(targets) and not len(new):
            return None
        return KrigingError(self, self._regressors, sites, new, at, targets, joint)


class KrigingError:
    """A `TermError`. It is found at `points`: the distinct ones of the new sites and targets.

    The first k of those are informing sites. The maps are kriged once more as if they were known
    there too, which gives the regression of the other errors on theirs, and the rest.
    """

    variable = 0

    def __init__(
        self,
        term: Kriged,
        regressors: Varying | None,
        sites: Sites,
        new_sites: Ints,
        at: Places,
        new_targets: Ints,
        joint: bool,
    ) -> None:
        self._regressors, self._sites, training = regressors, sites, term.training
        if not joint or len(new_sites) > _MOST_INFORMING:  # else seeded draws suit chunks too
            new_sites = np.setdiff1d(new_sites, np.flatnonzero(sites.empty))
        points, of_sites = np.unique(sites.points[new_sites], axis=0, return_inverse=True)
        count = len(points) * (len(points) <= _MOST_INFORMING)
        known = np.vstack([training.points[term.known], points])
        of_targets = match(at.geometry, known, at.points[new_targets]) - term.known.sum()
        others = np.flatnonzero(of_targets < 0)
        of_targets[others] = len(points) + np.arange(len(others))
        points = np.vstack([points, at.points[new_targets[others]]])
        self._of_sites, self._of_targets = np.full(len(sites), -1), np.full(len(at), -1)
        self._of_sites[new_sites], self._of_targets[new_targets] = of_sites.ravel(), of_targets
        self._count, self._size = count, len(points)

        model, given = term.model, _listed(training, np.vstack([training.points, points[:count]]))
        # A last target that is never read keeps the list from being empty.
        rest = _listed(training, points[count:] if len(points) > count else known[:1])
        if count:  # the errors of the maps' own regression then join the informed part
            process = model.process.parametric
            if len(training) > _MOST_EXACT:
                process = replace(
                    process, small_scale=Markov(Vecchia().neighbours, training.points)
                )
            model = Model(Mean(), process)
        law = JointLaw.of([model], given, rest, joint=joint, lasting=True)
        zeros = np.append(np.where(term.known, 0.0, np.nan), np.zeros(count))
        self._rest = Conditional.of(law, Observations(zeros[None]))
        self._mean = self._rest.means(law.middle)
        variance = self._at_points(self._rest.predictive().moments()["sd"][0] ** 2)
        loadings = np.empty((self._size + 1, 0))
        if count:
            loadings = self._loadings(
                law, zeros, *(term.model.mean.at(x, True) for x in (given, rest))
            )
        self._factor = np.ones(len(points) + 1)
        if term.sd_factor is not None:
            self._factor[:-1] = term.sd_factor(points, (variance + (loadings**2).sum(axis=1))[:-1])
        loadings, self._variance = loadings * self._factor[:, None], variance * self._factor**2
        self.informed_sites, self.informed_targets = (
            loadings[self._of_sites],
            loadings[self._of_targets],
        )
        self.site_variance = self._variance[self._of_sites]

    def _at_points(self, rest: Floats) -> Floats:
        """With 0 at the informing sites, and in a last entry that stands for training places."""
        out = np.zeros((*rest.shape[:-1], self._size + 1))
        out[..., self._count : -1] = rest[..., : self._size - self._count]
        return out

    def _loadings(
        self, law: JointLaw, zeros: Floats, given: MeanValues, rest: MeanValues
    ) -> Floats:
        """(points + 1, k + p), on normals for the k informing sites and p regression errors.

        Given the training places, a field x has the precision P[s, s] at the sites s, and departs
        from its prediction there by P[s, s]^-1 (P x)[s].
        """
        kriging, count = law.middle.law.spatial.kriging(np.isnan(zeros[None])), self._count
        columns = kriging.precision().columns(len(kriging.used) - count + np.arange(count))
        at_sites = np.linalg.inv(np.linalg.cholesky(columns[-count:]))
        values, at_rest = np.tile(zeros, (count, 1)), np.zeros((count, len(law.known)))
        if given.loadings is not None and rest.loadings is not None:
            known = np.nan_to_num(given.loadings)
            missed = np.linalg.solve(columns[-count:], columns.T @ known.T[kriging.used]).T
            values, at_rest = (
                np.vstack([values, zeros - known]),
                np.vstack([at_rest, rest.loadings]),
            )
            at_sites = np.vstack([at_sites, missed])
        values[:, -count:] += at_sites
        loadings = self._at_points(at_rest + kriging(values).mean)
        loadings[:, :count] = at_sites
        return loadings.T

    def regressors(self, inputs: Inputs, count: int) -> Floats:
        return np.ones((count, 1)) if self._regressors is None else self._regressors(inputs)

    def variance(self, query: Query) -> Floats:
        if not isinstance(query, Sums):
            return query.of_noise(self._variance[self._of_targets])
        weights = np.zeros((self._size + 1, len(query.weights)))
        np.add.at(weights, self._of_targets, query.weights.T)
        own = np.zeros((len(query.weights), self._mean.shape[1]))
        own[:, : self._size - self._count] = (weights.T * self._factor)[:, self._count : -1]
        return self._rest.predictive(Sums(own)).moments()["sd"][0] ** 2

    def draw(self, count: int, maps: int, rng: np.random.Generator) -> tuple[Sample, Floats]:
        drawn = self._rest.draws(count * maps, False, int(rng.integers(2**63))) - self._mean
        rest = (self._at_points(drawn) * self._factor).reshape(count, maps, -1)
        at_targets, none = rest[..., self._of_targets], np.zeros((count, maps, 1))
        if self._sites.averaging is not None:  # the error must average to 0 in each cell too
            observed = self._sites.observe(at_targets.reshape(count * maps, -1))
            return Sample(at_targets, none, observed.reshape(count, maps, -1)), none
        normals = rng.standard_normal((count, maps, self.informed_sites.shape[1]))
        observed = normals @ self.informed_sites.T + rest[..., self._of_sites]
        return Sample(normals @ self.informed_targets.T, none, observed), at_targets


def _listed(like: Places, points: Floats) -> Places:
    return replace(like, points=points).take(np.arange(len(points)))
