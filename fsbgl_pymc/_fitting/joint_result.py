"""A finished fit to several variables."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TypeVar

import pandas as pd
import xarray as xr

from .._data.variables import about, by_variable
from .._maps.transform import Transform
from .._prediction.predictor_inputs import PredictorsLike
from .._prediction.several import as_dataset
from .._pymc import Covariance
from .._pymc.cross import CrossCovariance
from .._types import Floats
from .joint import links_by_scale
from .models import medians
from .record import FitResult
from .result import Fit

T = TypeVar("T")


def fit_of(record: FitResult) -> Fit:
    return Fit(record) if record.margins is None else JointFit(record)


class JointFit(Fit):
    """What `fit` and `load` return for several variables.

    It has the methods of a `Fit`, and their results are by variable. So are the properties that
    belong to one variable, such as `transform`. `fit["tmin"]` is the first stage's fit of that
    variable alone, at its mode, for the plots of one variable.

    Parameters
    ----------
    record
        What the stages found. Only `fit` and `load` make one.

    Examples
    --------
    >>> import fsbgl_pymc as fs
    >>> tas = fs.example_fields()[:, ::2, ::2]
    >>> both = {"tas": tas, "other": tas + fs.example_fields(count=24)[12:, ::2, ::2].values}
    >>> fit = fs.fit(both, basis=None, mean="constant", method="map", progressbar=False)
    >>> list(fit.predict(tas, given={"tas": tas[0]}))
    ['tas', 'other']
    """

    def __init__(self, record: FitResult) -> None:
        super().__init__(record)
        assert record.margins is not None
        self._fits = {name: Fit(margin) for name, margin in record.margins.records.items()}
        self._variables = {name: Fit(fit._record) for name, fit in self._fits.items()}
        seasons = [fit._season_name for fit in self._fits.values() if fit._season_name]
        for reader in self._variables.values():  # all must read the times of `at` alike
            reader._season_name = next(iter(seasons), None)

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __getitem__(self, variable: str) -> Fit:
        if variable not in self._fits:
            raise KeyError(f"The variables are {list(self._fits)}, and {variable!r} is not one.")
        return self._fits[variable]

    def _each(self, read: Callable[[Fit], T]) -> dict[str, T]:
        return {name: read(fit) for name, fit in self._fits.items()}

    @cached_property
    def links(self) -> xr.Dataset:
        """The "correlation" and the "partial_correlation" of each pair of variables, by "scale".

        The scales are each level of the basis, the small scale at one place, and the noise. At a
        level, the partial correlation is 0 for two variables that are not linked directly.
        """
        return links_by_scale(self._record)

    @property
    def fields(self) -> xr.Dataset | dict[str, xr.DataArray]:  # type: ignore[override]
        """The training fields: a Dataset, or a mapping if their coordinates clash."""
        return as_dataset(self._each(lambda fit: fit.fields))

    @property
    def scale(self) -> xr.Dataset | dict[str, xr.DataArray]:  # type: ignore[override]
        """As for a `Fit`, by variable."""
        return as_dataset(self._each(lambda fit: fit.scale))

    @property
    def cov(self) -> dict[str, Covariance | None]:  # type: ignore[override]
        """Each variable's own small-scale covariance, at `parameters`."""
        cov = self._record.cov
        assert isinstance(cov, CrossCovariance)
        return dict(cov.with_parameters(medians(self._record)).parts)

    @property
    def terrain(self) -> dict[str, pd.DataFrame]:  # type: ignore[override]
        """As for a `Fit`, by variable."""
        return self._each(lambda fit: fit.terrain)

    @property
    def transform(self) -> dict[str, Transform | None]:  # type: ignore[override]
        """As for a `Fit`, by variable."""
        return self._each(lambda fit: fit.transform)

    @property
    def penalty(self) -> dict[str, float | Floats | None]:  # type: ignore[override]
        """As for a `Fit`, by variable."""
        return self._each(lambda fit: fit.penalty)

    @property
    def path(self) -> dict[str, pd.DataFrame]:  # type: ignore[override]
        """As for a `Fit`, by variable."""
        return self._each(lambda fit: fit.path)

    @property
    def regression(self) -> dict[str, pd.DataFrame | None]:  # type: ignore[override]
        """As for a `Fit`, by variable."""
        return self._each(lambda fit: fit.regression)

    @property
    def edge_stability(self) -> dict[str, Floats]:  # type: ignore[override]
        """As for a `Fit`, by variable."""
        return self._each(lambda fit: fit.edge_stability)

    def adjust(  # type: ignore[override]
        self, predictors: PredictorsLike, *, reference: PredictorsLike
    ) -> dict[str, xr.DataArray | xr.Dataset | list[xr.DataArray]]:
        names, found = list(self._fits), {}
        runs = by_variable(predictors, names, "predictors", None)
        references = by_variable(reference, names, "reference", None)
        for name in [x for x in names if self[x]._regressed is not None] or names:
            with about(name):
                if (run := runs[name]) is None or (own := references[name]) is None:
                    raise ValueError("A mapping needs a run and a reference for this variable too.")
                found[name] = self[name].adjust(run, reference=own)
        return found
