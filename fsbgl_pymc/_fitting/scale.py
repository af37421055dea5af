"""How the small-scale sd changes from place to place: given, a regression, or learned.

The learned map maximises the likelihood of log sd at every training place, less a penalty on its
differences between neighbours. D = S (K + nugget I) S keeps its factor whatever S is, so no
step needs a new one. Held-out replicates choose the penalty, or no map at all.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.optimize
from scipy import sparse

from .._algebra import CovarianceParameters, Likelihood, ScaleLikelihood, System, leave_one_out
from .._data import Places
from .._folds import clearly_better
from .._geometry import Geometry
from .._maps.maps import Design, Map
from .._maps.surface import Surface, best_surface
from .._small_scale import Kernel
from .._small_scale.markov.blocks import regress
from .._types import Floats
from .progress import Report

FEWEST_FOR_A_MAP = 4
_PENALTIES = 10.0 ** np.arange(4.5, -0.1, -0.75)
_NEIGHBOURS = 8
_STEPS, _STEPS_TO_CONVERGE = 25, 200
"""Of L-BFGS. A few rank the penalties. The map that is kept must converge, because iterates that
are cut short magnify rounding: on the Pacific, where 170 are enough, from 1e-10 to 3e-3."""
_STEEPEST, _DEEPEST = np.log(10.0), np.log(300.0)
"""How far log sd may lie below that of a neighbour, and below the map's upper decile.

Where the training fields are constant, as at a floor or a ceiling, the likelihood has no limit.
"""


@dataclass(frozen=True, eq=False)
class GivenScale:
    map: Map

    def __call__(self, places: Places) -> Floats:
        return self.map(places)


@dataclass(frozen=True, eq=False)
class RegressionScale:
    """log sd is linear in the covariates. Its intercept is the covariance's variance."""

    design: Design
    slopes: Floats

    def __call__(self, places: Places) -> Floats:
        return np.exp(self.design(places)[:, 1:] @ self.slopes)


@dataclass(frozen=True, eq=False)
class LearnedScale:
    """A map at the training places that have data, which is flat if none earned its place."""

    geometry: Geometry
    points: Floats
    log_sd: Floats
    interpolation_variance: Floats
    """The share by which the error variance rises where the map is known only one spacing away."""

    @classmethod
    def flat(cls, geometry: Geometry, points: Floats) -> "LearnedScale":
        return cls(geometry, points, np.zeros(len(points)), np.zeros(len(points)))

    @cached_property
    def _surface(self) -> Surface:
        return best_surface(self.geometry, self.points, self.log_sd)

    def __call__(self, places: Places) -> Floats | None:
        if not self.log_sd.any():
            return None
        if np.array_equal(places.points, self.points):  # choosing a surface is slow
            return np.exp(self.log_sd)
        return np.exp(self._surface(places.points))

    def sd_inflation(self, places: Places) -> Floats:
        """The factor on prediction errors for having interpolated the map: 1 at training places."""
        if not self.interpolation_variance.any():
            return np.ones(len(places))
        distances, near = self.geometry.neighbours(self.points, places.points, 4)
        spacing = self.geometry.neighbours(self.points, self.points, 5)[0][:, 1:].mean(axis=1)
        away = 2 / np.mean(spacing[near] / np.maximum(distances, 1e-100 * spacing.max()), axis=1)
        return np.sqrt(
            1 + self.interpolation_variance[near].mean(axis=1) * np.minimum(away / 2, 1) ** 2
        )

    def extra_nugget(self, places: Places, kernel: Kernel, nugget: float) -> Floats:
        """The noise that raises the error of kriging from the training places by `sd_inflation`."""
        extra = self.sd_inflation(places) ** 2 - 1
        if not len(between := np.flatnonzero(extra > 1e-9)):
            return np.array(0.0)
        points, left = places.points[between], np.full(len(between), nugget)
        if kernel.variance > 0:
            lifted = self.geometry.lift(np.vstack([self.points, points]))
            near = self.geometry.neighbours(self.points, points, _NEIGHBOURS)[1].astype(np.int32)
            nuggets = np.full(len(lifted), nugget + 1e-9 * kernel.variance)
            left = regress(self.geometry, kernel, lifted, nuggets, near, len(self.points))[1]
        return np.bincount(between, extra[between] * left.clip(min=0), len(places))


Scale = GivenScale | RegressionScale | LearnedScale


class MapLearner:
    """Learns log sd at a system's locations, for fields with the mask of `likelihood`."""

    def __init__(self, likelihood: Likelihood, values: Floats) -> None:
        self._likelihood, self._values = likelihood, values
        self._system: System = likelihood.system.without_basis()
        engine = self._system.engine
        distances, near = engine.geometry.neighbours(engine.points, engine.points, _NEIGHBOURS + 4)
        # Weights that fall to 0 at the last neighbour make ties in distance, as on grids, harmless.
        weights = np.maximum(1 - (distances / np.maximum(distances[:, -1:], 1e-300)) ** 4, 0)
        starts = np.arange(len(near) + 1) * near.shape[1]
        graph = sparse.csr_array((weights.ravel(), near.ravel(), starts), (len(near),) * 2)
        self._nearest = near[:, :5]
        self._smoother = sparse.diags_array(1 / graph.sum(axis=1)) @ graph
        self._laplacian = sparse.csgraph.laplacian((graph + graph.T) / 2).tocsr()

    def _maximise(
        self,
        likelihood: ScaleLikelihood,
        penalty: float,
        start: Floats,
        precision_diagonal: Floats,
        most: int = _STEPS,
    ) -> Floats:
        """The diagonal of D^-1 gives each place a step of its own size."""
        values, laplacian = likelihood.values, self._laplacian
        squares = np.nansum((values * np.exp(-start)) ** 2, axis=0)
        steps = (
            precision_diagonal * squares + len(values) + penalty * laplacian.diagonal()
        ) ** -0.5

        def objective(x: Floats) -> tuple[float, Floats]:
            log_sd = start + steps * x
            (density, gradient), pull = likelihood(log_sd), penalty * (laplacian @ log_sd)
            return log_sd @ pull / 2 - density, steps * (pull - gradient)

        options = {"maxiter": most, "maxfun": 2 * most, "ftol": 0, "gtol": 0.01}
        found = scipy.optimize.minimize(
            objective, 0 * start, jac=True, method="L-BFGS-B", options=options
        )
        return start + steps * found.x

    def _bounded(self, log_sd: Floats) -> Floats:
        log_sd = np.maximum(log_sd, np.quantile(log_sd, 0.9) - _DEEPEST)
        for _ in range(3):  # which is as many steps as the whole depth takes
            log_sd = np.maximum(log_sd, log_sd[self._nearest].max(axis=1) - _STEEPEST)
        return log_sd

    def _small_scale(self, terms: CovarianceParameters) -> tuple[ScaleLikelihood, Floats]:
        """All replicates less their large-scale part, under D without its scale."""
        system, small = self._likelihood.system, self._values.copy()
        for batch in system.condition(terms, self._values, self._likelihood.batches):
            small[batch.rows] -= (system.basis @ batch.woodbury.coefficients(batch.solved)).T
        plain = replace(terms, precision=np.array(1.0), scale=None)
        shared = self._system.woodbury(plain)
        likelihood = Likelihood(self._system, self._likelihood.missing)
        return ScaleLikelihood(likelihood, plain, shared, small), shared.factor.inverse_diagonal()

    def choose(self, terms: CovarianceParameters, report: Report) -> tuple[float, Floats] | None:
        """The penalty that best predicts the last quarter of the replicates, and its map.

        None unless it beats one variance everywhere by twice the standard error.
        """
        whole, precision_diagonal = self._small_scale(terms)
        cut = len(whole.values) - max(2, len(whole.values) // 4)
        train, test = (
            replace(whole, likelihood=Likelihood(self._system, np.isnan(part)), values=part)
            for part in np.split(whole.values, [cut])
        )
        log_sd = np.zeros(len(precision_diagonal))
        flat, best, chosen = test.log_densities(log_sd), 0.0, None
        for step, penalty in enumerate(_PENALTIES):
            log_sd = self._bounded(self._maximise(train, penalty, log_sd, precision_diagonal))
            gains = test.log_densities(log_sd) - flat
            report(step + 1, len(_PENALTIES))
            if gains.mean() < best and step:
                break
            best = max(best, gains.mean())
            if clearly_better(gains):
                chosen = (float(penalty), log_sd - log_sd.mean())
        return chosen

    def refine(self, terms: CovarianceParameters, penalty: float) -> Floats:
        """The map from all replicates, starting at the scale of `terms`."""
        assert terms.scale is not None
        whole, precision_diagonal = self._small_scale(terms)
        log_sd = np.log(terms.scale)
        for most in (_STEPS, _STEPS_TO_CONVERGE):  # the second sizes its steps at a better map
            log_sd = self._maximise(whole, penalty, log_sd, precision_diagonal, most)
        log_sd = self._bounded(log_sd)
        return log_sd - log_sd.mean()

    def interpolation_variance(self, terms: CovarianceParameters) -> Floats:
        """From predicting each value with its own place left off the map."""
        assert terms.scale is not None
        whole, precision_diagonal = self._small_scale(terms)
        engine, log_sd = self._system.engine, np.log(terms.scale)
        scaled = whole.values / terms.scale
        own = leave_one_out(whole.likelihood, whole.terms, scaled)
        guessed = best_surface(engine.geometry, engine.points, log_sd).left_out()
        others = own + scaled * np.sqrt(precision_diagonal) * (np.exp(log_sd - guessed) - 1)
        worse, usual = (self._smoother @ np.nansum(errors**2, axis=0) for errors in (others, own))
        return np.maximum(worse / np.maximum(usual, 1e-300) - 1, 0)
