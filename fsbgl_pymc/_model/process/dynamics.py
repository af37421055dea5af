"""How fields follow each other, beyond one coefficient for all their scales.

The scores c = V' y of a few leading patterns V, at the training places, follow a vector
autoregression. So each has its own persistence, and one can feed another, as when weather drifts.
The rest of the field, y less its regression on those scores under the spatial model, follows a
scalar autoregression. The two are independent. The regression carries the patterns to any places.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._algebra.series import VectorAutoregression
from ..._data import Places
from ..._maps.sites import Sites
from ..._maps.surface import match
from ..._small_scale import Reach
from ..._types import Floats, Ints
from .kriging import SpatialLaw
from .layout import Layout, MeanDoubt
from .parametric import Parametric, Process
from .site_values import SiteValues


@dataclass(frozen=True, eq=False)
class LeadingPatterns:
    known: Ints
    """The training places that have data."""
    weights: Floats
    """V, (known, r)."""
    covariances: Floats
    """C V: those of the places with the scores, under the spatial model."""
    scores: VectorAutoregression

    @cached_property
    def standardised(self) -> "LeadingPatterns":
        """The same, for scores that are independent standard normals under the spatial model."""
        products = self.weights.T @ self.covariances
        root = np.linalg.cholesky((products + products.T) / 2)
        inverse, own = np.linalg.inv(root), self.scores
        scores = VectorAutoregression(
            inverse @ own.transitions @ root, inverse @ own.innovation @ inverse.T
        )
        return LeadingPatterns(
            self.known, self.weights @ inverse.T, self.covariances @ inverse.T, scores
        )


@dataclass(frozen=True, eq=False)
class Dynamics:
    rest: VectorAutoregression
    """A scalar, whose variance is a factor on the spatial covariance."""
    patterns: LeadingPatterns | None = None

    @property
    def order(self) -> int:
        return (self.rest if self.patterns is None else self.patterns.scores).order

    @property
    def decay(self) -> float:
        return max(self.rest.decay, self.patterns.scores.decay if self.patterns else 0.0)


@dataclass(frozen=True, eq=False)
class Loadings:
    """The standardised patterns at some places. New places are kriged when first needed."""

    patterns: LeadingPatterns
    index: Ints
    """The known training place that each is, or -1."""
    carrier: SpatialLaw | None
    """From the training places to these, if any is new."""

    @classmethod
    def of(
        cls, patterns: LeadingPatterns, process: Process, training: Places, at: Places
    ) -> "Loadings":
        index = match(training.geometry, training.points[patterns.known], at.points)
        if index.min() >= 0:
            return cls(patterns, index, None)
        sites, reach = (
            Sites(training.geometry, training.points),
            Reach.of([process.parametric.kernel]),
        )
        layout = process.layout(sites, training, at, reach, False)
        return cls(patterns, index, process.at(layout, training, at, False).spatial)

    @cached_property
    def _everywhere(self) -> Floats:
        assert self.carrier is not None
        own = self.patterns.covariances
        values = np.full((own.shape[1], len(self.carrier.layout.sites)), np.nan)
        values[:, self.patterns.known] = own.T
        kriged = self.carrier.kriging(np.isnan(values[:1]))(values).mean.T
        return np.where(self.index[:, None] < 0, np.nan_to_num(kriged), own[self.index])

    def __call__(self, which: Ints | slice = slice(None)) -> Floats:
        """(places, r)."""
        if (index := self.index[which]).min() >= 0:
            return self.patterns.covariances[index]
        return self._everywhere[which]


@dataclass(frozen=True, eq=False)
class PlacedPatterns:
    """The standardised patterns, at the sites and the targets of a layout."""

    patterns: LeadingPatterns
    sites: Loadings | None
    """None for cell averages, or if there is no site."""
    targets: Loadings
    absent: Ints
    """The known training places that are neither."""
    wider: SpatialLaw | None
    """For draws: the law with those as further targets, since a draw's scores depend on them."""

    @classmethod
    def of(
        cls,
        patterns: LeadingPatterns,
        process: Process,
        training: Places,
        layout: Layout,
        given: Places,
        at: Places,
        measured: bool,
    ) -> "PlacedPatterns":
        patterns = patterns.standardised
        targets, sites = Loadings.of(patterns, process, training, at), None
        if layout.sites.averaging is None and len(layout.sites):
            sites = targets if given is at else Loadings.of(patterns, process, training, given)
        present = np.append(targets.index, [] if sites is None else sites.index)
        absent, wider = np.setdiff1d(np.arange(len(patterns.known)), present), None
        if layout.joint and len(absent):
            wider = _with_targets(
                process, layout, given, at, measured, training, patterns.known[absent]
            )
        return cls(patterns, sites, targets, absent, wider)


def _with_targets(
    process: Process,
    layout: Layout,
    given: Places,
    at: Places,
    measured: bool,
    training: Places,
    more: Ints,
) -> SpatialLaw:
    """The law of a layout, with some `more` of the training places after its targets."""
    points, maps = np.vstack([at.points, training.points[more]]), process.parametric.maps
    both, sites = replace(at, points=points).take(np.arange(len(points))), layout.sites

    def joined(places: Places, observed: bool) -> SiteValues:
        if places is not both:
            return maps(places, observed)
        return maps(at, observed).joined(maps(training, observed).take(more), (len(at), len(more)))

    if isinstance(process, Parametric):  # only its maps can read coordinates, which `both` lacks
        process = replace(process, maps=joined)
    if sites.averaging is not None:
        padding = sparse.csr_array((len(sites), len(more)))
        sites = replace(sites, averaging=sparse.hstack([sites.averaging, padding], format="csr"))
    own = process.layout(sites, given, both, layout.reach, True)
    own = replace(own, doubt=MeanDoubt(layout.doubt.inflation), lasting=layout.lasting)
    return process.at(own, given, both, measured).spatial
