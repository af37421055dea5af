"""The sparse Q of a user's own model, with everything else at the middle of its posterior."""

from dataclasses import replace

import numpy as np

from .._algebra import Likelihood
from .._aliases import PenaltyLike
from .._bases.stacked import levels_of
from .._graph import PrecisionEstimate, Projection, estimate_precision
from .._types import Floats, warn
from .covariances import as_float
from .latent.field import LatentField
from .observation import Observation
from .posterior import DrawsLike, Posterior, posterior_draws
from .response.observation import ResponseObservation
from .response.projection import pseudo_projection


def estimate_from(
    observation: Observation, draws: DrawsLike, penalty: PenaltyLike
) -> PrecisionEstimate:
    if (basis := observation.structure.basis) is None:
        raise ValueError("This model has no basis, and so no precision to estimate.")
    if isinstance(observation, LatentField):
        raise ValueError(
            "A sparse Q is estimated from observed fields, and these are latent. Give "
            "`precision` a prior, and sample it with the rest."
        )
    point = {name: np.median(x, axis=0) for name, x in posterior_draws(draws).items()}
    posterior = Posterior(observation, point)
    if isinstance(observation, ResponseObservation):
        projection, start = _of_pseudo_data(observation, posterior)
    else:
        projection, start = _of_values(observation, posterior)
    estimate = estimate_precision(
        projection,
        penalty,
        start=np.diag(start) if start.ndim == 1 else start,
        n_parameters=sum(point[v.name].size for v in observation.small_scale_variables()),
        levels=levels_of(basis) + basis.size * basis.variables(False),
    )
    for note in estimate.notes:
        warn(note)
    return estimate


def _of_pseudo_data(
    observation: ResponseObservation, posterior: Posterior
) -> tuple[Projection, Floats]:
    outputs = [as_float(observation.precision), *observation.inputs.values()]
    ((start, *inputs),) = posterior.evaluate(outputs, 1)
    small = observation.laplace.problem.read(*inputs)[1][0]
    return pseudo_projection(observation, observation.laplace.approximate(*inputs), small), start


def _of_values(observation: Observation, posterior: Posterior) -> tuple[Projection, Floats]:
    """With the Q to start from."""
    structure = observation.structure
    terms, values = posterior.training_terms()
    if observation.time is not None:
        phi = float(posterior.evaluate([observation.phi], 1)[0][0])
        values = observation.series.innovations(terms, phi, values) * np.sqrt(1 - phi**2)
        assert terms.scale is not None
        scale, precision = terms.scale * np.sqrt(1 - phi**2), terms.precision / (1 - phi**2)
        terms = replace(terms, scale=scale, precision=precision)
        complete = Likelihood(structure.likelihood.system, np.isnan(values))
        structure = replace(structure, likelihood=complete)
    return structure.projection(terms, values), terms.precision
