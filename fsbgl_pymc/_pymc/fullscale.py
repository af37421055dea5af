"""The model as one line of a PyMC model."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import TypeAlias, cast

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from .._algebra.series import are_few
from .._aliases import (
    BasisLike,
    DistanceUnit,
    FieldsLike,
    Matrix,
    PenaltyLike,
    PlacesLike,
    Variables,
)
from .._bases import Basis
from .._data.times import Clock
from .._graph import PrecisionEstimate
from .._maps.terrain import TerrainLike, as_coordinates, named, with_terrain
from .._model.autoregression import TimeLike, separable_dim
from .._model.family import FamilyLike, as_family
from .._small_scale import EngineLike, Vecchia
from .._threads import single_blas_thread
from .._types import warn
from .autoregression import TimeTerm
from .conditional import register_conditional
from .covariances import Covariance, Parameter, combine
from .cross import joined
from .derived import has_copy
from .latent.field import (
    LatentField,
    blank_fields,
    distinct_places,
    has_no_nugget,
    latent_structure,
)
from .latent.posterior import LatentPosterior
from .matern_family import CovarianceLike, as_covariance
from .observation import Observation
from .plug_in import estimate_from
from .posterior import DrawsLike, Posterior, observed_in
from .priors import Parameters, explain_clashes
from .reading import known_values, observed_family, read_observed, structure_of
from .response.observation import ResponseObservation
from .structure import VaryingLike, require_known
from .variable import DimsLike, labelled
from .varying import Varying

PrecisionLike: TypeAlias = float | Matrix | TensorVariable | None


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
        The variance of the noise: one value, or one for each location. By default it gets a prior;
        a latent field with a `cov` then has none.
    scale : optional
        The diagonal of S, a factor on the small-scale and the noise sd at each location.
    terrain : str, DataArray, or a list or mapping of them, optional
        Static maps such as elevation, as in `fit`. Each separates places in a Matern covariance,
        whose `terrain_ranges` take your priors. With a basis and several replicates, each is also
        a last function of the basis, which `precision` must count. A drift in the mean is yours
        to write, as in `mu=lambda points, elevation: slope * elevation`.
    time : str or Autoregression, optional
        The dimension along which fields follow each other, with one lag for all scales: anomaly[t]
        = phi anomaly[t - 1] + innovation[t]. The covariance above is the innovation's. Gaps are
        integrated out exactly, which is slow with more than some 200 in each field.
    phi : optional
        With `time`, the correlation over the usual step, from 0 to below 1: a number, a prior or
        an expression. By default it is uniform.
    engine : {"auto", "zonal", "banded", "cholmod", "dense", "vecchia"} or Vecchia
        How D is factored. All but Vecchia's are exact, and give the same answer. "auto" is exact
        unless that would not fit in memory, or be slow for a covariance with no support.
    unit : {"degrees", "km"}, optional
        The unit of distance on the sphere.

    Notes
    -----
    `precision`, `nugget`, `scale`, `mu` and the covariance's parameters may be PyTensor
    expressions. What varies by location is an array with the fields' spatial shape, or a function
    of (n, 2) points, which also holds at new places. A function that has a further argument named
    for a terrain map is given that map's values there.

    Examples
    --------
    >>> import pymc as pm, fsbgl_pymc as fs
    >>> with pm.Model():
    ...     gp = fs.FullScale(cov=fs.TaperedMatern(smoothness=1.5), nugget=pm.HalfNormal("nugget"))
    ...     y = gp.marginal_likelihood("y", fs.example_fields(), mu=pm.Normal("mu", 285, 10))
    >>> gp.engine().split()[0]
    'banded'

    With priors of your own on anisotropy, and on a map's range and slope:

    >>> fields = fs.example_fields()
    >>> fields = fields.assign_coords(elevation=(fields.lat - 40) * fields.lon**2)
    >>> with pm.Model() as model:
    ...     cov = fs.Matern(
    ...         anisotropy_east=pm.Normal("stretch", 0.5, 0.2),
    ...         terrain_ranges={"elevation": pm.Gamma.dist(mu=500, sigma=200)},
    ...     )
    ...     gp = fs.FullScale(basis=None, cov=cov, terrain="elevation")
    ...     lapse = pm.Normal("lapse", -0.0065, 0.002)
    ...     y = gp.marginal_likelihood("y", fields, lambda _, elevation: 288 + lapse * elevation)
    >>> "elevation_range" in model.named_vars
    True
    """

    def __init__(
        self,
        basis: BasisLike = "auto",
        precision: PrecisionLike = None,
        cov: CovarianceLike | Mapping[str, CovarianceLike] = "auto",
        nugget: VaryingLike | None = None,
        *,
        scale: VaryingLike | None = None,
        terrain: TerrainLike | None = None,
        time: TimeLike = None,
        phi: Parameter = None,
        engine: EngineLike = "auto",
        unit: DistanceUnit | None = None,
    ) -> None:
        # A fit without a basis has an empty precision, which may be passed on.
        empty = isinstance(precision, np.ndarray) and not precision.size
        if basis is None and precision is not None and not empty:
            raise ValueError("`precision` belongs to a basis. Give one, or leave precision out.")
        if time is None and phi is not None:
            raise ValueError("`phi` belongs to `time`. Name that dimension, or leave phi out.")
        self._time, self._phi = separable_dim(time), phi
        self._basis, self._precision, self._cov = basis, precision, cov
        if not isinstance(cov, Mapping):
            self._cov = as_covariance(cov)
        self._nugget, self._scale, self._engine, self._unit = nugget, scale, engine, unit
        self._terrain = named(terrain)
        self._observations: dict[str, Observation] = {}

    def __add__(self, other: "FullScale") -> "FullScale":
        """The sum of two independent fields. It has their covariances, and one basis and nugget."""
        if not isinstance(other, FullScale):
            return NotImplemented
        for name in ("scale", "time", "phi", "engine", "unit"):
            ours, theirs = getattr(self, f"_{name}"), getattr(other, f"_{name}")
            plain = isinstance(ours, str | Real | Vecchia) and type(ours) is type(theirs)
            if ours is not theirs and not (plain and ours == theirs):
                raise ValueError(f"The terms of a sum share their `{name}`. Give both the same.")
        large = [x for x in (self, other) if x._basis is not None] or [self]
        if len(large) > 1 and not all(
            isinstance(x._basis, str) and x._precision is None for x in large
        ):
            raise ValueError("A sum has one basis. Give one of its terms basis=None.")
        if any(isinstance(x._cov, Mapping) for x in (self, other)):
            raise ValueError("Covariances by variable cannot be summed here. Add each one's terms.")
        covs = [t for x in (self, other) if isinstance(x._cov, Covariance) for t in x._cov.terms]
        nuggets = [x._nugget for x in (self, other) if x._nugget is not None]
        if len(nuggets) > 1:
            raise ValueError("A sum has one nugget. Give it to one of its terms.")
        total = copy.copy(large[0])
        total._cov, total._nugget = combine(covs) if covs else None, next(iter(nuggets), None)
        total._terrain, total._observations = {**self._terrain, **other._terrain}, {}
        return total

    @single_blas_thread()
    def marginal_likelihood(
        self,
        name: str,
        fields: FieldsLike | Variables | TensorVariable,
        mu: VaryingLike = 0,
        *,
        errors: VaryingLike | None = None,
        at: PlacesLike | None = None,
        dims: DimsLike = None,
        family: FamilyLike = "gaussian",
    ) -> TensorVariable:
        """Observe replicates, independent but for `time`, with the coefficients integrated out.

        Parameters
        ----------
        name : str
            That of the observed variable.
        fields : xarray.DataArray, Dataset, mapping or pm.Data
            NaN is a missing value. A `pm.Data` has the replicates first, and may be set to other
            values of the same shape. Its places are `at`, or the coordinates of its dims.
            Several variables are observed jointly. `mu`, `errors`, `scale`, `cov` and `nugget` may
            then be mappings by variable, and the correlations get priors.
        mu
            The mean: a scalar, an array that broadcasts to the fields, or a function of points,
            whose two columns are longitude and latitude, or x and y.
        errors : optional
            The sd of a known measurement error at each location, which adds to the nugget.
        at : optional
            For a `pm.Data`, anything with the spatial coordinates of its last axes.
        dims : str or sequence of str, optional
            The model's names for the variable's axes. By default they are those of the fields.
        family : str or Family
            The law of a value given the field, which is then latent and is integrated out by
            Laplace's approximation. `mu` and the covariance are on the scale of the link. With
            `time`, the fields of a series share its log density out evenly.

        Returns
        -------
        TensorVariable
            The observed variable: replicate dimensions first, and a log density for each
            replicate; with `time`, given the earlier ones. A second call observes more fields
            with the same parameters, and independent of the first.

        Examples
        --------
        >>> import pymc as pm, fsbgl_pymc as fs
        >>> with pm.Model():
        ...     gp = fs.FullScale(basis=fs.Cosine(2), cov=fs.Wendland(support=8.0))
        ...     y = gp.marginal_likelihood("y", fs.example_fields(), mu=283)
        >>> y.type.shape
        (12, 9, 9)
        """
        model, held = pm.modelcontext(None), None
        if isinstance(fields, TensorVariable):
            held, fields = fields, labelled(fields, at)
            dims = dims or model.root.named_vars_to_dims.get(held.name)
        elif at is not None:
            raise ValueError("`at` gives the places of a pm.Data. Other fields carry their own.")
        family = as_family(family)
        if isinstance(family._size, str):
            fields = as_coordinates(fields, [family._size])
        data = read_observed(fields, self._terrain, self._unit)
        own = (*data.replicates.dims, *data.places.dims)
        if held is not None and data.replicates.order not in ((), own):
            raise ValueError(f"A pm.Data has the replicates first. Give it the dims {own}.")
        basis, precision, cov, nugget = self._terms(model, list(data.variables))
        observed = observed_family(family, fields, data, cov, self._engine)
        terms = mu, self._scale, errors, basis, cov, nugget
        structure = structure_of(data, observed, *terms, self._engine, self._time is not None)
        observation = Observation.of(name, structure, data, precision, mu, self._scale, errors)
        observation = replace(observation, time=self._autoregression(name, observation))
        if observed is not None:
            observation = ResponseObservation.under(name, observation, observed, family._shape)
        elif observation.time and not are_few(
            observation.series.missing[observation.series.rows].T
        ):
            warn(
                "With `time`, each gradient costs the cube of the gaps in a field, and these have "
                "many. fs.fit(fields, time=...) is fast with any number."
            )
        variable = observation.observe(name, dims=dims, held=held)
        self._observations[name] = replace(observation, variable=variable)
        return variable

    @single_blas_thread()
    def prior(
        self,
        name: str,
        at: PlacesLike,
        mu: VaryingLike = 0,
        *,
        replicates: int | None = None,
        dims: DimsLike = None,
    ) -> TensorVariable:
        """A latent field for any likelihood, as a function of standard normals, `{name}_normals`.

        Default priors are for a variance near 1. With engine="auto", the small scale is exact at
        up to 300 places, and Vecchia's beyond.

        Parameters
        ----------
        name : str
            That of the field.
        at
            Anything with spatial coordinates, and with any `terrain` that is not a raster. Its
            values are not read.
        mu
            As in `marginal_likelihood`.
        replicates : int, optional
            How many independent fields, along a first axis. By default a DataArray's other
            dimensions count them, so that the field has its shape.
        dims : str or sequence of str, optional
            The model's names for the field's axes.

        Returns
        -------
        TensorVariable
            A deterministic variable of the model, in the layout of `at`. After sampling,
            `conditional` and `posterior` give it at new places.

        Examples
        --------
        >>> import pymc as pm, fsbgl_pymc as fs
        >>> warm = fs.example_fields() > 285
        >>> with pm.Model():
        ...     gp = fs.FullScale(basis=None, cov=fs.Matern(smoothness=0.5))
        ...     f = gp.prior("f", warm)
        ...     y = pm.Bernoulli("warm", logit_p=f, observed=warm.values)
        >>> f.type.shape
        (12, 9, 9)
        """
        if isinstance(at, dict) and any(isinstance(x, TensorVariable) for x in at.values()):
            raise ValueError(
                "A latent field's unknowns belong to its places, which therefore cannot be "
                "pm.Data. Pass their values here, and pm.Data for new places to gp.conditional."
            )
        blank = blank_fields(as_coordinates(at, list(self._terrain)), replicates, self._unit)
        blank = with_terrain(blank, self._terrain, "the latent field")
        basis, precision, cov, nugget = self._terms(pm.modelcontext(None), [])
        if self._nugget is None and cov is not None:
            nugget = None  # not the noise of fields that were observed
        require_known(
            np.isfinite(known_values(blank, "mu", mu, 0.0)), blank.values != 0, "`mu` is NaN"
        )
        rows = blank
        by_row = self._scale is not None and not callable(self._scale) and np.ndim(self._scale)
        if has_no_nugget(nugget) and cov is not None and not by_row:
            blank = distinct_places(rows)
        scale = None if self._scale is None else known_values(blank, "scale", self._scale, 1.0)
        structure = latent_structure(blank, scale, basis, cov, nugget, self._engine)
        field = LatentField.on(name, structure, blank, precision, mu, self._scale)
        field = replace(field, mu=Varying("mu", mu, rows))
        field = replace(field, time=self._autoregression(name, field))
        variable = field.register(name, dims)
        self._observations[name] = replace(field, field_name=variable.name)
        return variable

    def _terms(
        self, model: pm.Model, variables: list[str]
    ) -> tuple[BasisLike | Basis, PrecisionLike, Covariance | None, VaryingLike | None]:
        """The basis, Q, K and the nugget: those of this model's earlier fields, if it has any."""
        explain_clashes(model)
        earlier = [o for o in self._observations.values() if o.model is model]
        if earlier and list(earlier[0].fields.variables) != variables:
            raise ValueError(
                "These fields have other variables than those that this FullScale was given "
                "before. Give the same ones in the same order, or make another FullScale."
            )
        if not earlier and variables:
            return self._basis, self._precision, joined(self._cov, self._nugget, variables), None
        if isinstance(self._cov, Mapping) and not variables:
            raise ValueError("A `cov` by variable needs observed fields of several variables.")
        if not earlier:
            return self._basis, self._precision, cast(Covariance | None, self._cov), self._nugget
        noisy = (o for o in earlier if not (isinstance(o, LatentField) and o.jittered))
        first, nugget = earlier[0], next((o.nugget.value for o in noisy), self._nugget)
        return first.structure.basis, first.precision, first.cov, nugget

    def _autoregression(self, name: str, new: Observation) -> TimeTerm | None:
        """That of this model's earlier fields, if it has any, so that phi keeps its step."""
        if self._time is None:
            return None
        clock = Clock.of(self._time, new.fields.replicates)
        if earlier := [o.time for o in self._observations.values() if o.model is new.model]:
            return earlier[0]
        phi = pm.Uniform.dist(0.0, 1.0) if self._phi is None else self._phi
        return TimeTerm.of(clock, Parameters(name, new.structure.scales).resolve("phi", phi))

    def _observation(self, name: str | None) -> Observation:
        names = list(self._observations)
        if not names:
            raise ValueError(
                "Call prior or marginal_likelihood first, to give the model its fields."
            )
        if name is None and len(names) == 1:
            return self._observations[names[0]]
        if name not in names:
            raise ValueError(f"Choose among this model's fields with observed=, one of {names}.")
        return self._observations[str(name)]

    def _sampled(self, name: str | None, draws: DrawsLike) -> Observation:
        """The fields as some draws saw them: `pm.observe` or `pm.set_data` may have come first."""
        found, model = self._observation(name), pm.Model.get_context(error_if_none=False)
        variable = found.variable
        assert variable is not None
        if model is not None and has_copy(model, variable):
            found = replace(found, current=model)
        return found.with_cells(observed_in(draws, variable.name))

    def engine(self, observed: str | None = None) -> str:
        """Which engine is in use, and why.

        Parameters
        ----------
        observed : str, optional
            The name of the fields that are meant, if there are several.

        Examples
        --------
        >>> import pymc as pm, fsbgl_pymc as fs
        >>> with pm.Model():
        ...     gp = fs.FullScale(basis=fs.Cosine(2), cov=fs.Wendland(support=8.0))
        ...     y = gp.marginal_likelihood("y", fs.example_fields(), mu=283)
        >>> gp.engine().split()[0]
        'banded'
        """
        return self._observation(observed).describe_engine()

    def conditional(
        self,
        name: str,
        at: PlacesLike,
        given: FieldsLike | None = None,
        *,
        pred_noise: bool = False,
        observed: str | None = None,
        mu: VaryingLike | None = None,
        dims: DimsLike = None,
    ) -> TensorVariable:
        """The fields at the places of `at`, as a variable for `pm.sample_posterior_predictive`.

        Parameters
        ----------
        name : str
            That of the new variable.
        at
            Anything with spatial coordinates. In a dict they may be `pm.Data`, and the variable
            then follows `pm.set_data` to any number of places.
        given : optional
            The fields to condition on, by default the observed ones, or the latent field. The
            variable lies at their times: for others, use `posterior`.
        pred_noise : bool
            Add the nugget. Under a family the variable is then new data, and not their mean.
        mu : optional
            The mean at `at`, such as `X_new @ beta`, if the model's own is an array.
        dims : str or sequence of str, optional
            The model's names for the variable's axes.
        observed : str, optional
            The name of the fields that are meant, if there are several.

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
        found = replace(self._observation(observed), current=pm.modelcontext(None), new_mu=mu)
        return register_conditional(found, name, at, given, not pred_noise, dims)

    def posterior(
        self, draws: DrawsLike, *, observed: str | None = None, mu: VaryingLike | None = None
    ) -> Posterior:
        """`predict`, `simulate`, `score` and the rest, from `pm.sample`'s result or a MAP point.

        Parameters
        ----------
        draws
            That result, or a mapping from each variable's name to one value.
        mu : optional
            The mean at the places that will be predicted, such as `X_new @ beta`, if the model's
            own is an array.
        observed : str, optional
            The name of the fields that are meant, if there are several.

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
        found = replace(self._sampled(observed, draws), new_mu=mu)
        return (LatentPosterior if isinstance(found, LatentField) else Posterior)(found, draws)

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
        return estimate_from(self._sampled(observed, draws), draws, penalty)
