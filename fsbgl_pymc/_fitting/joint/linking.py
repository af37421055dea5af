"""The stages that link some variables, from the fit of each alone: its margin.

A margin settles its variable's transform, mean, scale map and own Q. The joint stages see the
departures from those means side by side. They estimate every parameter of D again, with the
correlations, and link the margins' Qs level by level.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._bases.stacked import StackedBasis, levels_of
from ..._data.stacking import stack_fields
from ..._graph.links import estimate_links, linked
from ..._mean.cycles import Harmonics, Seasonal
from ..._mean.estimates import EmpiricalMean, MeanLike, departures
from ..._pymc import Covariance
from ..._pymc.cross import CrossCovariance
from ..._pymc.matern_family import TwoScaleMatern
from ..._threads import single_blas_thread
from ..._types import Floats
from .. import progress, stages
from ..latent import log_jacobian
from ..margins import stacked_basis, stacked_errors, stacked_scale
from ..options import Options
from ..precisions import FEWEST_FOR_A_GRAPH
from ..record import FitResult, Margins
from ..stages.censored import Censored, redraw_censored
from ..stages.mode import FINAL, ROUGH, find_map
from ..stages.start import start
from ..state import FitState
from .starts import starting_values

_ROUNDS = 6
"""Of drawing the censored values again, if nearly all of a variable's are. Fewer take fewer."""
_OF_A_MARGIN = (
    *("basis", "nugget", "penalty", "precision", "errors", "max_support", "weight_by_distance"),
    "bootstrap",
)


class Margin(NamedTuple):
    record: FitResult
    options: Options
    censored: Censored | None


def fit_jointly(
    margins: Mapping[str, Margin], finished: Callable[[FitResult], None] | None
) -> tuple[FitResult, Censored | None]:
    """`finished` is passed a usable result after each stage but the last."""
    options = _joint_options(margins)
    rng, censored = np.random.default_rng(options.random_seed), _censored(margins)
    fixed = np.random.default_rng(0)  # so that a mode does not depend on `random_seed`

    def whole(record: FitResult, links: Floats | None) -> FitResult:
        own = {name: replace(x.record, folds=np.empty((0, 0, 0))) for name, x in margins.items()}
        return replace(record, margins=Margins(own, links), figures=_figures(record, own))

    def offer(state: FitState, links: Floats | None, stage: int) -> None:
        if finished is not None:
            finished(whole(stages.cut_short(state, stage), links))

    with single_blas_thread():
        with progress.stage("Links between the variables", options.progressbar) as report:
            state = find_map(_first_state(margins, options), report, np.inf)
            state, links = _link(state, margins)
            state = find_map(state, report, ROUGH, settle=True)
            offer(state, links, 1)
            for _ in range(_censored_rounds(margins)):
                assert censored is not None
                state, censored = redraw_censored(state, censored, fixed)
                state = find_map(state, report, ROUGH, settle=True)
            for rounds_left in range(options.rounds, -1, -1):
                state, links = _link(state, margins)
                state = find_map(state, report, ROUGH, settle=True) if rounds_left else state
        sampled = options.method != "map"
        with progress.stage("Small scale, given Q", options.progressbar) as report:
            state = _with_other_estimates(state, margins, links, sampled)
            state = find_map(state, report, FINAL, sampled, settle=True)
        if sampled:
            offer(state, links, 2)
    return stages.conclude(state, censored, rng, lambda record: whole(record, links)), censored


def _covariance(margin: Margin) -> Covariance | None:
    """The one that was asked for, with any long scale that its margin chose."""
    cov, asked = margin.record.cov, margin.options
    if isinstance(cov, TwoScaleMatern) and asked.chooses_covariance:
        return TwoScaleMatern(max_support=asked.max_support)
    return asked.covariance


def _joint_options(margins: Mapping[str, Margin]) -> Options:
    each = [margin.options for margin in margins.values()]
    covs = {name: _covariance(margin) for name, margin in margins.items()}
    learning = [x.scale for x in each if x.learns_scale]
    return replace(
        each[0],
        cov=CrossCovariance.of(covs, {name: x.options.nugget for name, x in margins.items()}),
        mean=_richest_mean(margins),
        scale=max(learning, key=str) if len(learning) == len(each) else None,
        **{name: getattr(Options, name) for name in _OF_A_MARGIN},
    )


def _richest_mean(margins: Mapping[str, Margin]) -> MeanLike:
    """The departures have no mean left. This counts the replicates that estimating one used up."""
    empirical = [x for x in margins.values() if isinstance(x.record.mean, EmpiricalMean)]
    cycles = [(x.record.mean.cycle, x.options.mean) for x in empirical]
    seasonal = [
        (len(cycle.maps), spec)
        for cycle, spec in cycles
        if cycle and isinstance(cycle.design, Harmonics) and isinstance(spec, Seasonal)
    ]
    if seasonal:
        return max(seasonal, key=lambda pair: pair[0])[1]
    return "empirical" if empirical else 0.0


def _first_state(margins: Mapping[str, Margin], options: Options) -> FitState:
    records = {name: margin.record for name, margin in margins.items()}
    fields = stack_fields(
        {
            name: replace(x.fields, values=departures(x.mean, x.fields))
            for name, x in records.items()
        }
    )
    each = list(records.values())
    maps = stacked_scale(each), stacked_errors(each)
    state = start(fields, replace(options, basis=stacked_basis(each)), in_series=True, maps=maps)
    precision = None
    if state.structure.basis is not None:
        precision = _whole(state, [x.precision for x in each], None)
    state = replace(state, form="given", precision=precision, notes=())
    return replace(state, starts=starting_values(state, records))


def _whole(state: FitState, precisions: list[Floats], links: Floats | None) -> Floats:
    basis = state.structure.basis
    assert isinstance(basis, StackedBasis)
    return linked(precisions, levels_of(basis.parts[0]), links)


def _link(state: FitState, margins: Mapping[str, Margin]) -> tuple[FitState, Floats | None]:
    """With a new Q, given D. Bases that differ between the variables stay apart."""
    basis, precisions = state.structure.basis, [x.record.precision for x in margins.values()]
    if not isinstance(basis, StackedBasis):
        return state, None
    if not basis.is_shared:
        return state.having_chosen(precision="not linked, since the bases differ"), None
    projection = state.structure.projection(state.map.parameters, state.values, state.weight)
    sparse = round(projection.likelihood.replicates) >= FEWEST_FOR_A_GRAPH
    links = estimate_links(projection.likelihood, precisions, levels_of(basis.parts[0]), sparse)
    given = [not isinstance(x.options.precision, str) for x in margins.values()]
    sds = np.where(given, np.einsum("lvv->lv", np.linalg.inv(links)) ** 0.5, 1.0)
    links = links * sds[:, :, None] * sds[:, None]
    count, possible = np.count_nonzero(np.triu(links, 1)), len(links) * math.comb(len(margins), 2)
    words = f"{count:,} of the {possible:,} possible links between variables, level by level"
    state = replace(state, precision=_whole(state, precisions, links))
    return state.having_chosen(precision=words), links


def _with_other_estimates(
    state: FitState, margins: Mapping[str, Margin], links: Floats | None, sampled: bool
) -> FitState:
    """With the margins' bootstrap of Q, and their folds for cross-fitting, under the same links."""

    def joined(name: str) -> Floats:
        each = [(getattr(x.record, name), x.record.precision) for x in margins.values()]
        count = max(len(found) for found, _ in each)
        draws = [[found[k] if len(found) else own for found, own in each] for k in range(count)]
        return np.array([_whole(state, x, links) for x in draws]) if count else np.empty((0, 0, 0))

    state = replace(state, resampled=joined("resampled"))
    return replace(state, folds=joined("folds")) if sampled and state.series is None else state


def _censored(margins: Mapping[str, Margin]) -> Censored | None:
    """Their depths are in the units of the departures."""
    if not any(x.censored is not None and x.censored.sides.any() for x in margins.values()):
        return None
    sides, depths = [], []
    for record, _, censored in margins.values():
        mean, none = record.mean, np.zeros(record.fields.values.shape)
        sds = mean.sd_factors(record.fields) if isinstance(mean, EmpiricalMean) else 1.0
        sides.append(none.astype(np.int8) if censored is None else censored.sides)
        depths.append(none if censored is None else censored.depths / sds)
    return Censored(np.hstack(sides), np.hstack(depths))


def _censored_rounds(margins: Mapping[str, Margin]) -> int:
    """A margin drew its censored values without the other variables, which weakens its links."""
    shares = [
        np.count_nonzero(censored.sides) / np.count_nonzero(~np.isnan(record.fields.values))
        for record, _, censored in margins.values()
        if censored is not None
    ]
    return int(np.ceil(_ROUNDS * max(shares, default=0.0)))


def _figures(record: FitResult, margins: Mapping[str, FitResult]) -> dict[str, float]:
    """With densities in the variables' own units, and a share that their units do not sway."""
    jacobian = sum(log_jacobian(x, x.transformed) for x in margins.values() if x.transformed)
    return record.figures | {
        "log_likelihood": record.figures["log_likelihood"] + jacobian,
        "caic": record.figures["caic"] - 2 * jacobian,
        "basis_share": float(np.mean([x.figures["basis_share"] for x in margins.values()])),
    }
