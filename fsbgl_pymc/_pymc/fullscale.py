"""The model as one line of a PyMC model."""

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from .._aliases import BasisLike, DistanceUnit, FieldsLike, Matrix, PenaltyLike, PlacesLike
from .._data import check_training, read_fields
from .._graph import PrecisionEstimate, estimate_precision
from .._prediction import inputs
from .._small_scale import EngineLike
from .._threads import single_blas_thread
from .._types import Floats, warn
from . import compat
from .matern_family import CovarianceLike, as_covariance
from .observation import Observation
from .ops import is_constant
from .posterior import DrawsLike, Posterior, posterior_draws
from .structure import Structure, VaryingLike
from .varying import Varying


class FullScale:
    """Fields with the covariance Psi Q^-1 Psi' + S (K + nugget I) S, inside a PyMC model.

    Parameters
    ----------
    basis : "auto", callable or None
        Psi: a function from (n, 2) points to an (n, J) matrix. None leaves the low-rank part out.
    precision : optional
        Q: a scalar (alpha I), a vector (a diagonal) or a matrix. By default alpha gets a prior.
    cov : "auto", Covariance or None
        K. "auto" is `TaperedMatern()`, and None leaves only the nugget.
    nugget : optional
        The variance of the noise: one value, or one for each location. By default it gets a prior.
    scale : optional
        The diagonal of S, a factor on the small-scale and the noise sd at each location.
    engine : {"auto", "zonal", "banded", "cholmod", "dense", "vecchia"} or Vecchia
        How D is factored. All but Vecchia's are exact, and give the same answer. "auto" is exact
        unless that would not fit in memory, or be slow for a covariance with no support.
    unit : {"degrees", "km"}, optional
        The unit of distance on the sphere.

    Notes
    -----
    `precision`, `nugget`, `scale`, `mu` and the covariance's parameters may be PyTensor
    expressions. What varies by location is an array with the fields' spatial shape, or a function
    of (n, 2) points, which also holds at new places.

    Examples
    --------
    >>> import pymc as pm, fsbgl_pymc as fs
    >>> with pm.Model():
    ...     gp = fs.FullScale(cov=fs.TaperedMatern(smoothness=1.5), nugget=pm.HalfNormal("nugget"))
    ...     y = gp.marginal_likelihood("y", fs.example_fields(), mu=pm.Normal("mu", 285, 10))
    >>> gp.engine().split()[0]
    'banded'
    """

    def __init__(
        self,
        basis: BasisLike = "auto",
        precision: float | Matrix | TensorVariable | None = None,
        cov: CovarianceLike = "auto",
        nugget: VaryingLike | None = None,
        *,
        scale: VaryingLike | None = None,
        engine: EngineLike = "auto",
        unit: DistanceUnit | None = None,
    ) -> None:
        # A fit without a basis has an empty precision, which may be passed on.
        empty = isinstance(precision, np.ndarray) and not precision.size
        if basis is None and precision is not None and not empty:
            raise ValueError("`precision` belongs to a basis. Give one, or leave precision out.")
        self._basis, self._precision, self._cov = basis, precision, as_covariance(cov)
        self._nugget, self._scale, self._engine, self._unit = nugget, scale, engine, unit
        self._observations: dict[str, Observation] = {}

    @single_blas_thread()
    def marginal_likelihood(
        self,
        name: str,
        fields: FieldsLike,
        mu: VaryingLike = 0,
        *,
        errors: VaryingLike | None = None,
    ) -> TensorVariable:
        """Observe independent replicates of the field, with the coefficients integrated out.

        Parameters
        ----------
        name : str
            That of the observed variable.
        fields : xarray.DataArray
            NaN is a missing value.
        mu
            The mean: a scalar, an array that broadcasts to the fields, or a function of points.
        errors : optional
            The sd of a known measurement error at each location, which adds to the nugget.

        Returns
        -------
        TensorVariable
            The observed variable: replicate dimensions first, and a log density for each
            replicate. A second call observes more fields with the same parameters.

        Examples
        --------
        >>> import pymc as pm, fsbgl_pymc as fs
        >>> with pm.Model():
        ...     gp = fs.FullScale(basis=fs.Cosine(2), cov=fs.Wendland(support=8.0))
        ...     y = gp.marginal_likelihood("y", fs.example_fields(), mu=283)
        >>> y.type.shape
        (12, 9, 9)
        """
        model, data = pm.modelcontext(None), read_fields(fields, self._unit)
        check_training(data)
        earlier = next((o for o in self._observations.values() if o.model is model), None)
        basis, cov, nugget, precision = self._basis, self._cov, self._nugget, self._precision
        if earlier is not None:
            basis, cov, precision = earlier.structure.basis, earlier.cov, earlier.precision
            nugget = earlier.nugget.value

        def known(label: str, value: VaryingLike, otherwise: float) -> Floats:
            """A term's values, if they do not depend on the parameters."""
            tensor = Varying(label, value, data).at(data.places)
            return np.asarray(compat.function([], tensor)() if is_constant(tensor) else otherwise)

        structure = Structure.of(
            data,
            data.values - known("mu", mu, np.nanmean(data.values)),
            None if self._scale is None else known("scale", self._scale, 1.0),
            None if errors is None else known("errors", errors, 1.0),
            basis,
            cov,
            nugget,
            self._engine,
            free=False,
        )
        observation = Observation.of(name, structure, data, precision, mu, self._scale, errors)
        variable = observation.observe(name)
        self._observations[name] = observation
        return variable

    def _observation(self, name: str | None) -> Observation:
        names = list(self._observations)
        if not names:
            raise ValueError("Call marginal_likelihood first, to give the model its fields.")
        if name is None and len(names) == 1:
            return self._observations[names[0]]
        if name not in names:
            raise ValueError(f"Choose among this model's fields with observed=, one of {names}.")
        return self._observations[str(name)]

    def engine(self, observed: str | None = None) -> str:
        """Which engine is in use, and why.

        Parameters
        ----------
        observed : str, optional
            Which call of `marginal_likelihood` is meant, if there were several.

        Examples
        --------
        >>> import pymc as pm, fsbgl_pymc as fs
        >>> with pm.Model():
        ...     gp = fs.FullScale(basis=fs.Cosine(2), cov=fs.Wendland(support=8.0))
        ...     y = gp.marginal_likelihood("y", fs.example_fields(), mu=283)
        >>> gp.engine().split()[0]
        'banded'
        """
        return self._observation(observed).structure.describe_engine()

    def conditional(
        self,
        name: str,
        at: PlacesLike,
        given: FieldsLike | None = None,
        *,
        pred_noise: bool = False,
        observed: str | None = None,
    ) -> TensorVariable:
        """The fields at the places of `at`, as a variable for `pm.sample_posterior_predictive`.

        Parameters
        ----------
        name : str
            That of the new variable.
        at
            Anything with spatial coordinates.
        given : optional
            The fields to condition on, by default the observed ones.
        pred_noise : bool
            Add the nugget.
        observed : str, optional
            Which call of `marginal_likelihood` is meant, if there were several.

        Examples
        --------
        >>> import pymc as pm, fsbgl_pymc as fs
        >>> with pm.Model():
        ...     gp = fs.FullScale(basis=fs.Cosine(2), cov=fs.Wendland(support=8.0))
        ...     y = gp.marginal_likelihood("y", fs.example_fields(), mu=283)
        ...     new = gp.conditional("new", {"lon": [7.5], "lat": [48.5]})
        >>> new.type.shape
        (12, 1)
        """
        observation = self._observation(observed)
        targets = inputs.targets_for(observation.fields, at)
        fields = inputs.fields_for(observation.fields, given)
        return observation.conditional(name, targets, fields, latent=not pred_noise)

    def posterior(self, draws: DrawsLike, *, observed: str | None = None) -> Posterior:
        """`predict`, `simulate`, `score` and the rest, from `pm.sample`'s result or a MAP point.

        Parameters
        ----------
        draws
            That result, or a mapping from each variable's name to one value.
        observed : str, optional
            Which call of `marginal_likelihood` is meant, if there were several.

        Examples
        --------
        >>> import pymc as pm, fsbgl_pymc as fs
        >>> with pm.Model():
        ...     gp = fs.FullScale(basis=fs.Cosine(2), cov=fs.Wendland(support=8.0))
        ...     y = gp.marginal_likelihood("y", fs.example_fields(), mu=283)
        >>> point = {"variance": 2.0, "nugget": 0.02, "alpha": 1.0}
        >>> gp.posterior(point).log_likelihood().shape
        (12,)
        """
        return Posterior(self._observation(observed), draws)

    @single_blas_thread()
    def estimate_precision(
        self, draws: DrawsLike, penalty: PenaltyLike = "cv", *, observed: str | None = None
    ) -> PrecisionEstimate:
        """Estimate a sparse Q, with everything else at its posterior median or its MAP value.

        Pass the result's `precision` to a new `FullScale`.

        Parameters
        ----------
        draws, observed
            As in `posterior`.
        penalty
            As in `fit`.

        Examples
        --------
        >>> import pymc as pm, fsbgl_pymc as fs
        >>> with pm.Model():
        ...     gp = fs.FullScale(basis=fs.Cosine(2), cov=fs.Wendland(support=8.0))
        ...     y = gp.marginal_likelihood("y", fs.example_fields(), mu=283)
        >>> point = {"variance": 2.0, "nugget": 0.02, "alpha": 1.0}
        >>> gp.estimate_precision(point, penalty=0.1).precision.shape
        (4, 4)
        """
        observation = self._observation(observed)
        if (basis := observation.structure.basis) is None:
            raise ValueError("This model has no basis, and so no precision to estimate.")
        point = {name: np.median(x, axis=0) for name, x in posterior_draws(draws).items()}
        terms, values = Posterior(observation, point).training_terms()
        estimate = estimate_precision(
            observation.structure.projection(terms, values),
            penalty,
            start=np.diag(terms.precision) if terms.precision.ndim == 1 else terms.precision,
            n_parameters=sum(point[v.name].size for v in observation.small_scale_variables()),
            levels=basis.level,
        )
        for note in estimate.notes:
            warn(note)
        return estimate
