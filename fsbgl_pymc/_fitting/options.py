"""The arguments of a fit, checked before any heavy work."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Literal, TypeAlias, get_args

import numpy as np
from pytensor.graph.traversal import ancestors

from .._aliases import BasisLike, MapLike, PenaltyLike, Seed
from .._bases import Basis
from .._maps.maps import Regression
from .._mean.estimates import MeanLike
from .._prediction.arguments import require_count
from .._pymc import Covariance
from .._pymc.covariances import Parameter, combine
from .._pymc.matern_family import CovarianceLike, as_covariance
from .._pymc.priors import is_distribution
from .._small_scale import EngineLike
from .precisions import FORMS

Method: TypeAlias = Literal["laplace", "map", "nuts"]
PrecisionForm: TypeAlias = Literal["graph", "scalar", "levels", "diagonal", "lattice", "moments"]
PrecisionLike: TypeAlias = PrecisionForm | float | np.ndarray
ScaleLike: TypeAlias = Literal["auto", "sd"] | MapLike | Regression | None
METHODS = get_args(Method)


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """`fit` documents these."""

    time: str | None = None
    basis: BasisLike | Basis = "auto"
    cov: CovarianceLike = "auto"
    nugget: Parameter = None
    penalty: PenaltyLike = "cv"
    mean: MeanLike = "empirical"
    scale: ScaleLike = "auto"
    method: Method = "laplace"
    precision: PrecisionLike = "graph"
    errors: MapLike | None = None
    max_support: float | None = None
    weight_by_distance: bool = False
    rounds: int = 0
    bootstrap: int = 0
    engine: EngineLike = "auto"
    draws: int = 1000
    tune: int = 200
    chains: int = 2
    random_seed: Seed = None
    progressbar: bool = False

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise ValueError(f"`method` must be one of {METHODS}, not {self.method!r}.")
        for name in ("draws", "chains"):
            require_count(getattr(self, name), name)
        for name in ("rounds", "bootstrap", "tune"):
            require_count(getattr(self, name), name, least=0)
        given = {} if self.covariance is None else self.covariance.parameters
        for name, value in (given | {"nugget": self.nugget}).items():
            check_parameter(name, value)
        self._check_precision()

    @property
    def learns_scale(self) -> bool:
        return isinstance(self.scale, str) and self.scale in ("auto", "sd")

    @property
    def stays_exact(self) -> bool:
        """An exact engine that was asked for by name does."""
        return isinstance(self.engine, str) and self.engine not in ("auto", "vecchia")

    @property
    def learns_local_covariance(self) -> bool:
        auto = self.learns_scale and str(self.scale) == "auto"
        return auto and not self.stays_exact and bool(self.covariance and self.covariance.terms)

    @property
    def chooses_covariance(self) -> bool:
        """With scale=None the model is the paper's, which has one term."""
        return isinstance(self.cov, str) and self.scale is not None

    @cached_property
    def covariance(self) -> Covariance | None:
        """`cov`, with `max_support` as the bound of each term."""
        cov = as_covariance(self.cov)
        if self.max_support is None:
            return cov
        if cov is None or any(term.max_support or not term._compact for term in cov.terms):
            raise ValueError(
                "`max_support` bounds a covariance that has no bound of its own. Leave it out here."
            )
        return combine([dataclasses.replace(t, max_support=self.max_support) for t in cov.terms])

    def _check_precision(self) -> None:
        named = isinstance(self.precision, str)
        if named and self.precision not in FORMS:
            raise ValueError(
                f"`precision` must be a matrix or one of {tuple(FORMS)}, not {self.precision!r}."
            )
        if isinstance(self.penalty, str):
            if self.penalty not in ("cv", "caic"):
                raise ValueError(
                    f"`penalty` must be 'cv', 'caic', a number or a matrix, not {self.penalty!r}."
                )
        elif self.penalty is None or not np.all(np.asarray(self.penalty, float) >= 0):
            raise ValueError(
                "`penalty` must be 'cv', 'caic', or a number or matrix that is not negative."
            )
        graph = named and self.precision == "graph"
        default = isinstance(self.penalty, str) and self.penalty == "cv"
        if not graph and (not default or self.weight_by_distance or self.bootstrap):
            raise ValueError(
                "`penalty`, `weight_by_distance` and `bootstrap` belong to precision='graph'. "
                "Leave them out, or leave out `precision`."
            )
        if self.basis is None and (not graph or self.weight_by_distance or self.bootstrap):
            raise ValueError(
                "With basis=None there is no Q. Leave out the arguments that shape it."
            )


def check_parameter(name: str, value: Parameter) -> None:
    if value is None or isinstance(value, Real):
        return
    alone = is_distribution(value) and sum(map(is_distribution, ancestors([value]))) == 1
    if not alone or getattr(value, "ndim", None):
        raise TypeError(
            f"In fit, `{name}` must be a number or one distribution with fixed parameters, such as "
            "pm.Gamma.dist(4, 0.5). For anything else, put FullScale in a model of your own."
        )


def fixed_only(cov: Covariance | None, nugget: Parameter) -> tuple[Covariance | None, float | None]:
    """The covariance and the nugget with None in place of every prior."""

    def fixed(value: Parameter) -> float | None:
        return float(value) if isinstance(value, Real) else None

    if cov is not None:
        cov = cov.with_parameters({name: fixed(value) for name, value in cov.parameters.items()})
    return cov, fixed(nugget)
