"""The public description of a likelihood."""

from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._algebra.laplace import RESPONSES, Response

FamilyName: TypeAlias = Literal[
    "gaussian", "binomial", "poisson", "negative_binomial", "gamma", "student_t"
]


@dataclass(frozen=True, eq=False)
class Family:
    """For `family=`: the law of each value given the latent field, eta.

    Parameters
    ----------
    name : {"gaussian", "binomial", "poisson", "negative_binomial", "gamma", "student_t"}
        A binomial's log odds are eta. The three after it have the mean exposure * exp(eta).
        Student's t has the centre eta, and the nugget is the square of its scale.
    exposure, trials : str, number or array, optional
        The name of a coordinate, which may also vary between replicates; or values that
        broadcast to the fields. Both are 1 by default. Places to predict at give theirs as a
        coordinate of that name, or else of the name "exposure" or "trials".
    shape : float or distribution, optional
        A gamma's variance is mean^2 / shape, and a negative binomial's is that plus the mean.
    degrees : float or distribution, optional
        The degrees of freedom of Student's t. Like `shape`, they have a default prior.

    Examples
    --------
    >>> import fsbgl_pymc as fs
    >>> cases = (fs.example_fields()[0] - 275).clip(0).round()
    >>> family = fs.Family("poisson", exposure=1000)
    >>> "poisson" in str(fs.fit(cases, family=family, method="map", progressbar=False))
    True
    """

    name: FamilyName
    _: KW_ONLY
    exposure: str | ArrayLike | xr.DataArray | None = None
    trials: str | ArrayLike | xr.DataArray | None = None
    shape: Any = None
    degrees: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or self.name not in RESPONSES:
            raise ValueError(
                f"`family` must be one of {tuple(RESPONSES)} or an fs.Family, not {self.name!r}. "
                "For presence and absence, use 'binomial'."
            )
        own = [x for x in (self._response.size_name, self._response.shape_name) if x]
        for name in ("exposure", "trials", "shape", "degrees"):
            if (value := getattr(self, name)) is not None and name not in own:
                takes = " and ".join(f"`{x}`" for x in own) or "no options"
                raise ValueError(f"The {self.name} family has no `{name}`. It takes {takes}.")
            if isinstance(value, Real) and not 0 < float(value) < np.inf:
                raise ValueError(f"`{name}` must be positive and finite, not {value}.")

    @property
    def _response(self) -> type[Response]:
        return RESPONSES[self.name]

    @property
    def _size(self) -> str | ArrayLike | xr.DataArray | None:
        return self.trials if self.exposure is None else self.exposure

    @property
    def _shape(self) -> Any:
        return self.degrees if self.shape is None else self.shape


FamilyLike: TypeAlias = FamilyName | Family


def as_family(family: FamilyLike | None) -> Family:
    return family if isinstance(family, Family) else Family(family or "gaussian")
