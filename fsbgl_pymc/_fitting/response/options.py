"""Which fits integrate their latent field out, and which options go with that."""

from collections.abc import Iterator

from ..._model.autoregression import Autoregression
from ..._pymc.response.structure import is_gaussian_survey
from ..problems import Problem


def takes_laplace(problem: Problem, time: Autoregression | None, several: bool) -> bool:
    """Any family but the Gaussian does; and so does a Gaussian survey, if its options allow."""
    obstacle, options = next(_obstacles(problem, time, several), None), problem.options
    if (name := problem.family.name) == "gaussian":
        own = options.covariance, options.engine
        return not obstacle and is_gaussian_survey(problem.fields, *own, free=True)
    if obstacle:
        raise ValueError(f"family={name!r} {obstacle}")
    return True


def _obstacles(problem: Problem, time: Autoregression | None, several: bool) -> Iterator[str]:
    if problem.transform is not None:
        yield "and `transform` each say how the data arise from the latent field. Give just one."
    if several:
        yield "cannot be part of a joint fit yet. Fit each variable alone."
    if time is not None and (time.separable is False or (time.lags or 1) > 1):
        yield f"has one lag for all scales. Use time={time.dim!r}."
    if isinstance(scale := problem.options.scale, str) and scale == "sd":
        yield "learns no map of the sd. Give `scale` a map or a Regression, or leave it out."
