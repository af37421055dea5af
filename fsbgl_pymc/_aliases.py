"""Names for the kinds of argument that public functions take."""

from collections.abc import Callable, Mapping
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from ._types import Floats

FieldsLike: TypeAlias = xr.DataArray | xr.Dataset | pd.DataFrame
"""Fields on a grid or at stations, a Dataset of one such variable, or a station table."""
Variables: TypeAlias = Mapping[str, xr.DataArray | pd.DataFrame]
"""The fields of several variables by name, where a Dataset cannot hold them."""
PlacesLike: TypeAlias = FieldsLike | Mapping[str, ArrayLike]
"""Anything with spatial coordinates."""
MapLike: TypeAlias = float | str | xr.DataArray | np.ndarray | Callable[[Floats], ArrayLike]
"""A number, a coordinate's name, one field, or a function of (n, 2) points."""
Matrix: TypeAlias = Floats | sparse.csr_array
BasisLike: TypeAlias = Literal["auto"] | Callable[[Floats], Matrix] | None
"""A function from (n, 2) points to an (n, J) matrix."""
PenaltyLike: TypeAlias = Literal["cv", "caic"] | float | np.ndarray
DistanceUnit: TypeAlias = Literal["degrees", "km"]
Seed: TypeAlias = int | np.random.Generator | None
