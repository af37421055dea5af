"""Concerns about the estimates: poor sampling, a parameter at a bound or absurd, an idle basis."""

import math
from collections.abc import Iterator

import arviz as az
import numpy as np

from ..._pymc.covariances import term_suffixes
from ..._pymc.priors import SMOOTHEST
from ..._small_scale import widest_support
from ..record import FitResult

_RHAT_LIMIT = 1.02
_BINDING = 0.97
_IDLE_BASIS = 0.01
_SMOOTHEST = 0.75 * SMOOTHEST


def warnings(record: FitResult) -> Iterator[str]:
    yield from _sampling(record)
    yield from _covariance(record)
    if record.basis is not None and record.figures["basis_share"] < _IDLE_BASIS:
        yield (
            "The basis explains almost nothing: under 1% of the variance. The model is in effect "
            "stationary kriging, which basis=None fits faster. A lower max_support leaves the "
            "basis more to explain."
        )


def _sampling(record: FitResult) -> Iterator[str]:
    posterior, stats = record.groups["posterior"], record.groups.get("sample_stats")
    if stats is None:
        return
    if divergences := int(stats["diverging"].sum()):
        yield (
            f"NUTS had {divergences} divergences, so it may have missed part of the posterior. "
            "Fix a parameter that the data do not identify, or give it a tighter prior."
        )
    if posterior.sizes["chain"] > 1 and posterior.sizes["draw"] > 3:
        rhat = {name: float(x.max()) for name, x in az.rhat(posterior).data_vars.items()}
        if rhat[worst := max(rhat, key=rhat.__getitem__)] > _RHAT_LIMIT:
            yield f"The chains disagree: R-hat is {rhat[worst]:.3f} for {worst}. Take more draws."


def _covariance(record: FitResult) -> Iterator[str]:
    posterior, unit = record.groups["posterior"], record.fields.places.geometry.unit
    terms = () if record.cov is None else record.cov.terms
    places, seen = record.fields.places, ~np.isnan(record.fields.values).all(axis=0)
    widest = widest_support(places.geometry, places.points[seen])
    prefixes, suffixes = (
        [f"{x}_" for x in record.fields.variables] or [""],
        term_suffixes(len(terms)),
    )
    for k, (term, suffix) in enumerate(zip(terms, suffixes, strict=True), 1):
        name = f"support{suffix}"
        # The widest bound is no limit of cost, and a sum halves it for each later term.
        bound = term.max_support or math.inf
        limited = bound * 2 ** (len(terms) - k) < _BINDING * widest
        if limited and name in posterior and posterior[name].median() > _BINDING * bound:
            yield (
                f"The {name} is at its bound, {term.max_support:.4g} {unit}: the data would take a "
                "wider one. Predictions near data change little. Raise max_support, which costs "
                "time, or use engine='vecchia' and no bound."
            )
    names = [f"{prefix}smoothness{suffix}" for prefix in prefixes for suffix in suffixes]
    for name in names:
        if name in posterior and (value := float(posterior[name].median())) > _SMOOTHEST:
            yield (
                f"The {name} is {value:.3g}, which is no measurement: above {_SMOOTHEST:g} all "
                "values give the same covariance, and the range only makes up for it. Fields this "
                "smooth were often interpolated from a coarser grid. Fit that grid, or fix the "
                "smoothness, as in cov=fs.TaperedMatern(smoothness=2.5)."
            )
