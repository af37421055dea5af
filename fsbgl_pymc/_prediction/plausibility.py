"""Whether given fields could have come from the fitted model.

The model's covariance is written out for a few small clusters of the given places, and each value
there is compared with its mean and with its prediction from the others. That costs the same
however large the fields are. Only the search for single wrong values reads all of them.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._data import Fields, Places
from .._data.naming import name_field, name_value, some_of
from .._data.outliers import OddValue, largest, leeway, lone_departures, piles, quantile, robust_sd
from .._data.stacking import columns_of, unstack
from .._data.variables import said_of
from .._model import Conditional, JointLaw, Model
from .._types import Floats, Ints, warn

_CLUSTERS, _CLUSTER_SIZE, _MOST_FIELDS, _MOST_SUSPECTS = 12, 12, 24, 5
_FAR, _ROUGH, _BIASED = 5.0, 2.0, 1.6
"""Limits in sds: on a field's distance from the mean, and on residuals and their average."""
_DRIFT, _PERSISTENCE = 0.05, 10
"""An honest average of N fields may keep 0.05 + 10 / N of their variance: seasons and climates
drift, and successive fields are alike."""
_GROSS, _GROSS_DEPARTURE = 10.0, 4.0
"""A single value is suspect at this many sds of its prediction, and of the field itself."""
_BOUNDED = 4.0
"""Fields that pile up at a bound, as rain does, have long tails. Limits are this much wider."""


def check(model: Model, conditional: Conditional, given: Fields) -> None:
    """Warn of the first thing that is implausible: level, single values, bias or roughness."""
    law = conditional.law
    residuals, given = (
        conditional.anomalies(law.middle)[-1] / conditional.sd_factors,
        replace(given, values=conditional.latent[-1]),
    )
    for (columns, _), own in zip(columns_of(given.places), unstack(given), strict=True):
        if np.isnan(residuals[:, columns]).all():
            continue
        reference = _Reference(model, law, given.places, columns.start)
        if message := next(_faults(reference, own, residuals[:, columns]), None):
            warn(said_of(own.name, message) if given.variables else message)


def _faults(reference: "_Reference", given: Fields, residuals: Floats) -> Iterator[str]:
    seen = np.flatnonzero(~np.isnan(residuals).all(axis=0))
    centres = seen[np.linspace(0, len(seen) - 1, _CLUSTERS).astype(int)]
    sample = reference.around(seen, centres)
    values, count = residuals[:, sample.points], len(residuals)
    slack = _BOUNDED if piles(given.values[:, sample.points]) else 1.0

    sizes = np.nan_to_num(quantile(np.abs(values) / sample.sd, 0.5, 1))
    if len(far := np.flatnonzero(sizes > slack * _FAR)):
        names = some_of([name_field(given.replicates, row) for row in far[:10]], len(far))
        yield (
            f"`given` is implausible under the fit: {'' if len(far) == count else f'in {names}, '}"
            f"its values lie about {np.median(sizes[far]):.0f} sds from the fitted mean. Check the "
            "variable and its units, and that it holds anomalies only if the training fields did."
        )
    if names := _suspects(reference, given, residuals, seen, slack, np.median(sample.sd)):
        yield (
            f"Suspect values in `given`: {names}. They will spoil the predictions around them. "
            "Correct them, or set them to NaN."
        )
    averaged = replace(sample, varying=sample.varying * (_DRIFT + _PERSISTENCE / count))
    average = np.nansum(values, axis=0) / (~np.isnan(values)).sum(axis=0)
    if (bias := robust_sd(averaged.standardise(average[None])[0], 0)) > _BIASED:
        yield (
            f"`given` is implausible under the fit: the average of its {count:,} fields departs "
            f"from the fitted mean by about {np.sqrt(np.mean(average**2)):.2g}, in a pattern "
            f"{bias:.1f} times as strong as the fit allows. Predictions will be biased and too "
            "sure. If it has another source than the training fields, such as a model for "
            "observations, remove its bias at each place first."
        )
    each = robust_sd(sample.standardise(values[:: count // _MOST_FIELDS + 1]), 1)
    if (roughness := quantile(each, 0.5, 0)) > slack * _ROUGH * (1 + count**-0.5):
        yield (
            f"`given` is implausible under the fit: it is {roughness:.1f} times as rough as the "
            "training fields, so predictions will be too sure. Check its variable, its units and "
            "its coordinates, or fit to fields of the same source."
        )


def _suspects(
    reference: "_Reference",
    given: Fields,
    residuals: Floats,
    seen: Ints,
    slack: float,
    usual_sd: float,
) -> str:
    """The few values that stand out most from their neighbours, if the model bears that out."""
    places, least = given.places, slack * _GROSS_DEPARTURE * usual_sd
    rows, points = largest(np.abs(residuals), least / 2)
    departures = np.abs(lone_departures(places, residuals, rows, points))
    names = []
    for k in np.argsort(-departures)[: min(_MOST_SUSPECTS, np.count_nonzero(departures > least))]:
        row, point = rows[k], points[k]
        local = reference.around(seen, points[[k]])
        own = local.points == point
        size = np.abs(local.standardise(residuals[row, local.points][None])[0, own]).sum()
        if (
            size > slack * leeway(residuals) * _GROSS
            and departures[k] > slack * _GROSS_DEPARTURE * local.sd[own].sum()
        ):
            names.append(name_value(given, OddValue(row, point, size)))
    return some_of(names)


@dataclass(frozen=True, eq=False)
class _Sample:
    """The model at k of the given places."""

    points: Ints
    varying: Floats
    """(k, k): the covariance of a field about the true mean."""
    lasting: Floats
    """(k,): the variance of a mean that had to be kriged there, whose error all fields share."""

    @property
    def sd(self) -> Floats:
        return np.sqrt(self.varying.diagonal() + self.lasting)

    def standardise(self, values: Floats) -> Floats:
        """Each of (N, k) values less its prediction from the rest, in sds: (P y)_i / sqrt(P_ii)."""
        covariance, found = self.varying + np.diag(self.lasting), values.copy()
        patterns, pattern_of = np.unique(~np.isnan(values), axis=0, return_inverse=True)
        for k, seen in enumerate(patterns):
            precision = np.linalg.inv(covariance[np.ix_(seen, seen)])
            block = np.ix_(pattern_of.ravel() == k, seen)
            found[block] = values[block] @ precision / np.sqrt(np.abs(precision.diagonal()))
        return found


@dataclass(frozen=True, eq=False)
class _Reference:
    model: Model
    law: JointLaw
    places: Places
    first: int
    """The row of `places` from which the variable that is checked counts its own."""

    def around(self, seen: Ints, centres: Ints) -> _Sample:
        """The parametric process at the places with data that are nearest to some centres."""
        places, seen, centres = self.places, self.first + seen, self.first + centres
        geometry, process, spatial = (
            places.geometry,
            self.model.process.parametric,
            self.law.middle.law.spatial,
        )
        near = geometry.neighbours(places.points[seen], places.points[centres], _CLUSTER_SIZE)[1]
        points, doubt = seen[np.unique(near)], spatial.layout.doubt
        if (averaging := self.law.sites.averaging) is None:
            local = process.maps(places, True).take(points).filled()
            sd, large = local.sd * np.ones(len(points)), process.large_scale(places.points[points])
            noise = (
                local.nugget + local.interpolation
            ) * sd**2 + local.measurement / doubt.inflation
        else:  # A cell counts as a point, which can only overstate its sd.
            cells, fine = averaging[points], np.unique(averaging[points].indices)
            sd = cells @ (spatial.target.sd * np.ones(cells.shape[1]))
            large = cells[:, fine] @ process.large_scale(spatial.layout.targets[fine])
            whole, own = (x.kernel.variance_at(places.points[points]) for x in (spatial, process))
            noise = (whole - own) * sd**2
        xyz = geometry.lift(places.points[points])
        covariance = sd[:, None] * process.kernel.between(geometry, xyz, xyz) * sd + np.diag(noise)
        covariance += large @ large.T
        covariance[np.diag_indices(len(points))] *= 1 + 1e-9  # a place may be given twice
        lasting = np.zeros(len(points))
        for error in self.law.errors:
            lasting += error.site_variance[points] + (error.informed_sites[points] ** 2).sum(axis=1)
        return _Sample(points - self.first, doubt.inflation * covariance, lasting)
