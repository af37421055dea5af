"""What the data settle about a latent field that is to be integrated out."""

from dataclasses import replace

import numpy as np

from ..._aliases import BasisLike
from ..._bases import Basis, bind
from ..._data import Fields, Places, Replicates
from ..._model.laplace import Observed
from ..._small_scale import (
    Compact,
    EngineLike,
    ExactWhereBearable,
    Markov,
    SmallScale,
    Survey,
    Vecchia,
    plan,
)
from ..._types import Bools, Floats
from ..covariances import Covariance
from ..latent.field import MOST_EXACT, has_no_nugget
from ..priors import Scales, longest_support
from ..structure import Structure, VaryingLike, require_known

NEIGHBOURS = 15
"""A latent field has no nugget, so near places screen off far ones well. See docs/speed.md."""
_MOST_FUNCTIONS = 40
"""Of an automatic basis. Each field's coefficients are dense unknowns of the factor."""
_MOST_EXACT_PAIRS = 10**6
_SPARSE = 0.25
"""If a smaller share of all the fields' cells has values, only those become nodes."""


def is_gaussian_survey(
    fields: Fields, cov: Covariance | None, engine: EngineLike, free: bool
) -> bool:
    """Whether most places occur in one field alone, and are too many for an exact engine."""
    seen, places = ~np.isnan(fields.values), fields.places
    visits = seen.sum(axis=0)
    if fields.variables or cov is None or not _is_sparse(seen) or np.median(visits[visits > 0]) > 1:
        return False
    own = places.geometry, places.points, visits > 0, False, longest_support(cov), free
    return isinstance(plan(engine, *own).small_scale, Markov)


def _is_sparse(seen: Bools) -> bool:
    return bool(seen.sum() < _SPARSE * seen.any(axis=0).sum() * seen.any(axis=1).sum())


def response_structure(
    fields: Fields,
    observed: Observed,
    residuals: Floats,
    scale: Floats | None,
    errors: Floats | None,
    basis: BasisLike | Basis,
    cov: Covariance | None,
    nugget: VaryingLike | None,
    engine: EngineLike,
    in_time: bool,
) -> Structure:
    """`residuals` are the working values less a guess at their mean, with NaN where there is none.

    Under a link, default priors are for a variance near 1, and there is no nugget.
    """
    places, additive = fields.places, observed.response.additive
    seen = ~np.isnan(fields.values) & (observed.sizes > 0)
    if errors is not None and not additive:
        raise ValueError(
            f"A {observed.name} value has the variance that its mean gives it, so `errors` have no "
            "meaning. For more variance, give `nugget` a prior, or use 'negative_binomial'."
        )
    if additive and nugget is not None and has_no_nugget(nugget) and errors is None:
        raise ValueError(
            f"Here the nugget is the square of the {observed.name} noise's scale, so it cannot "
            "be 0. Leave it to be estimated."
        )
    require_known(np.isfinite(residuals), ~seen, "The mean is missing")
    known = seen.any(axis=0)
    if not isinstance(basis, Basis):
        basis = bind(
            basis, places.geometry, places.points[known], residuals[:, known], _MOST_FUNCTIONS
        )
    if not additive and cov is not None and has_no_nugget(nugget):
        nugget = 0.0
    # That of one field gives the basis, the bounds and the table. Its engine is never factored.
    one = Fields(np.where(known, 1.0, np.nan)[None], places, Replicates())
    own = None if has_no_nugget(nugget) else nugget
    cheapest: EngineLike = "auto" if cov is None else Vecchia(1)
    found = Structure.of(one, one.values, scale, errors, basis, cov, own, cheapest, free=False)
    scales = replace(found.scales, variance=1.0, roughness=1.0)
    if additive:
        scaled = (residuals if scale is None else residuals / scale)[:, known]
        scales = Scales.of(places.geometry, places.points[known], without_outliers(scaled))
    small_scale, reason = _small_scale(places, seen, scales, cov is not None, engine, in_time)
    return replace(found, nugget=nugget, scales=scales, small_scale=small_scale, reason=reason)


def without_outliers(values: Floats) -> Floats:
    """Pulled in to about nine robust sds, so that a few gross ones do not set a scale."""
    low, high = np.quantile(values[~np.isnan(values)], [0.1, 0.9])
    return values.clip(low - 3 * (high - low), high + 3 * (high - low)) if high > low else values


def _small_scale(
    places: Places, seen: Bools, scales: Scales, correlated: bool, engine: EngineLike, in_time: bool
) -> tuple[SmallScale, str]:
    """With the whole description of the engine."""
    known, count = seen.any(axis=0), int(seen.any(axis=1).sum())
    own = places.geometry, places.points, known, False, np.inf if correlated else 0.0, False
    asked = None if engine == "auto" else plan(engine, *own).small_scale
    distinct = len(np.unique(places.points[known], axis=0))
    if not correlated:
        return Compact(), "diagonal (no small-scale covariance; exact)"
    if isinstance(asked, Compact):
        return asked, "dense (a latent field; exact, as asked)"
    if asked is None and distinct <= MOST_EXACT and count * distinct**2 <= _MOST_EXACT_PAIRS:
        return ExactWhereBearable(), "dense (a latent field; exact)"
    neighbours = asked.neighbours if isinstance(asked, Markov) else NEIGHBOURS
    if not _is_sparse(seen):
        return Markov(
            neighbours, places.points
        ), f"vecchia ({neighbours} neighbours; a latent field)"
    neighbours *= 2 if in_time and asked is None else 1  # they are shared among several times
    stride = np.sqrt(scales.spacing * scales.extent)  # about the range that the priors expect
    words = f"vecchia ({neighbours} neighbours; a latent field, at each field's own places)"
    return Survey(neighbours, places.points, stride=float(stride)), words
