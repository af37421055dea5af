"""The posterior about the last mode of a fit under a family, and the result that it keeps."""

from numbers import Real

import numpy as np

from ..._algebra.laplace import approximation
from ..._graph import PrecisionEstimate
from ..._maps.maps import Design
from ..._pymc.covariances import is_distribution
from ..._pymc.cross_fitting import FACTOR
from ..._pymc.inference.laplace import mode_warning
from ..._threads import single_blas_thread
from ..._types import Floats
from .. import precisions
from ..options import Options, fixed_only
from ..record import FamilyFit, FitResult
from ..scale import RegressionScale
from ..stages.finish import basis_share, draw_posterior
from ..stages.large_scale import describe_graph
from . import checks
from .mean import shared_covariance
from .mode import Stage


def result_of(
    stage: Stage,
    options: Options,
    form: str,
    graph: PrecisionEstimate | None,
    notes: list[str],
    rng: np.random.Generator | None,
) -> FitResult:
    """With the posterior's mode alone, unless there is an `rng` to draw with."""
    setting, structure, observed = stage.setting, stage.setting.structure, stage.setting.observed
    fields, cells, basis = setting.fields, stage.observation.cells, structure.basis
    notes = [*notes, *(graph.notes if graph else ()), mode_warning(stage.mode) or ""]
    with single_blas_thread():
        found, root = stage.at_mode, np.linalg.cholesky(np.linalg.inv(stage.mode.curvature))
        beside = map(stage.approximation, stage.mode.point + root.T)
        moved = [(x.centre, x.next_order()) for x in beside]
        mean = setting.mean.estimate(fields, cells, found, [centre for centre, _ in moved])
        precision = precisions.as_matrix(stage.precision, basis.size) if basis else np.empty((0, 0))
        figures, columns = _figures(stage, precision), setting.mean.columns(fields, cells)
        separated = list(checks.separation(found.data, columns, setting.mean.names))
        if moved and observed.name != "gaussian" and not separated:
            errors = np.array([error for _, error in moved])
            figures["laplace_bias"], name = checks.bias(found, errors, root, stage.target.owners)
            notes += checks.bias_warning(figures["laplace_bias"], name, observed.name)
    groups = {"posterior": stage.point}
    if rng is not None:
        if options.method == "laplace":  # its check needs no more
            stage.observation.laplace.tolerance = approximation.ROUGH
        groups = draw_posterior(options, stage.target, stage.mode, None, rng)
    scale, words = setting.scale, "the same everywhere" if setting.scale is None else "a given map"
    if isinstance(scale, Design):
        scale = RegressionScale(scale, stage.point["scale_slopes"].values[0, 0])
        words = "a regression of log sd on covariates"
    cov, nugget = fixed_only(structure.cov, structure.nugget)
    given = [*(structure.cov.parameters.values() if structure.cov else ()), options.nugget]
    own_priors = any(map(is_distribution, [*given, setting.shape]))
    choices = {
        "family": observed.describe(),
        "mean": mean.describe().replace("by generalised least squares", "integrated out"),
        "scale": words,
        "engine": str(structure.reason),
        "method": "map" if rng is None else options.method,
    }
    if setting.clock is not None:
        choices["time"] = (
            f"autoregression along {setting.clock.dim!r}, with steps of {setting.clock.describe()}"
        )
    if basis is not None:
        choices["precision"] = (
            describe_graph(graph)
            if graph and form == "graph"
            else precisions.FORMS.get(form, "given")
        )
    shape = float(setting.shape) if isinstance(setting.shape, Real) else setting.shape
    return FitResult(
        fields=fields,
        basis=basis,
        cov=cov,
        nugget=nugget,
        precision=precision,
        penalty=graph.penalty if graph and form == "graph" else None,
        mean=mean,
        scale=scale,
        errors=setting.errors,
        groups=groups | {"posterior": groups["posterior"].drop_vars(FACTOR, errors="ignore")},
        small_scale=structure.small_scale,
        choices=choices | ({"priors": "given"} if own_priors else {}),
        figures=figures,
        notes=tuple(filter(None, [*separated, *notes])),
        path=graph.path if graph else {},
        clock=setting.clock,
        priors=(structure.cov, structure.nugget) if own_priors else None,
        family=FamilyFit(observed, shape, None if setting.usual is None else setting.usual.mean()),
    )


def _figures(stage: Stage, precision: Floats) -> dict[str, float]:
    """The likelihood is that at the estimated slopes, as it is for Gaussian fields."""
    found, structure, small = stage.at_mode, stage.setting.structure, stage.terms[0]
    density, hat_trace, share = float(found.log_densities.sum()), 0.0, 0.0
    if found.unknowns.shared:
        count, prior = found.unknowns.shared[-1].prior.size, float(stage.terms[-1].nugget)
        narrowing = np.linalg.slogdet(shared_covariance(found, count) / prior)[1]
        density += float(np.sum(found.mode[-count:] ** 2) / prior - narrowing) / 2
    if precision.size:
        hat_trace, variance = (
            stage.projection.hat_trace(precision),
            small.kernel.variance if small.kernel else 0.0,
        )
        own = np.mean(found.data.scale**2) * (variance + np.mean(small.nugget))
        share = basis_share(structure.likelihood.system, stage.terms[1].precision, float(own))
    return {
        "log_likelihood": density,
        "hat_trace": hat_trace,
        "basis_share": share,
        "caic": -2 * density + 2 * (hat_trace + len(stage.mode.point)),
        "prior_variance": structure.scales.variance,
        "prior_roughness": structure.scales.roughness,
    }
