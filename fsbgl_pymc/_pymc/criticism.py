"""A posterior with all that ArviZ needs to criticise and compare models.

Values at different places are not independent, so their log likelihood is no sum of terms. For
leave-one-out cross-validation by importance sampling, the term of a value is its density given all
the others. The weights 1 / p(y_i | y_-i, theta) then turn the posterior into that without y_i.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import numpy as np
import pymc as pm
import xarray as xr

from .. import _memory
from .._aliases import Seed
from .._data import Fields
from .._model import Conditional, JointLaw, Model, Observations
from .._model.families import log_jacobian
from .._prediction import Assessor
from .._prediction.arguments import by_replicate, require_count
from .._threads import single_blas_thread
from .._types import Floats, Ints
from . import compat
from .settings import QUIET_PYMC

if TYPE_CHECKING:
    from arviz import InferenceData

_PRIOR_DRAWS = 1000


def spaced(total: int, count: int) -> list[int]:
    """The middles of `count` equal runs of `total` draws, or every draw if there are fewer."""
    count = min(count, total)
    return [(2 * i + 1) * total // (2 * count) for i in range(count)]


class Criticised(Assessor):
    """A fitted model whose parameters have a PyMC model and a posterior."""

    _variable_name = "y"

    @abstractmethod
    def _sampled_groups(self) -> dict[str, xr.Dataset]:
        """The "posterior", and any "sample_stats"."""

    @abstractmethod
    def _prior_model(self) -> pm.Model | None:
        """A model with the priors of the posterior's variables, if those are known."""

    def _sampled_models(self, count: int) -> list[Model]:
        """One for each of `count` evenly spaced draws, under the likelihood that was sampled."""
        return self._models(count)

    @single_blas_thread()
    def to_arviz(
        self,
        unit: Literal["place", "replicate"] = "place",
        *,
        draws: int | None = None,
        random_seed: Seed = None,
    ) -> "xr.DataTree | InferenceData":
        """The posterior with the groups that `az.loo`, `az.compare` and ArviZ's plots need.

        Those are "prior", "observed_data", "log_likelihood" and "posterior_predictive", and after
        NUTS "sample_stats". All are of the parametric model whose posterior was drawn. A fit's Q,
        mean and scale stay as they were estimated from all the data. Its local covariance is left
        out, since that is one estimate, learned from the very values that would be left out.

        Parameters
        ----------
        unit : {"place", "replicate"}
            What cross-validation leaves out. With "place" it is one value of one field, and both
            its log likelihood and its predictive draws are given all the other values, as LOO-PIT
            needs. With "replicate" it is a whole field, and the predictive draws are new fields.
        draws : int, optional
            The most draws to keep in each chain, evenly spaced. Each takes a factorisation.
        random_seed : int or numpy.random.Generator, optional
            For the prior and the predictive draws.

        Examples
        --------
        >>> import fsbgl_pymc as fs
        >>> fit = fs.fit(fs.example_fields(), basis=None, scale=None, progressbar=False)
        >>> fit.to_arviz(draws=10).log_likelihood["y"].shape
        (1, 10, 12, 9, 9)
        """
        if unit not in ("place", "replicate"):
            raise ValueError(f"`unit` must be 'place' or 'replicate', not {unit!r}.")
        rng, groups = np.random.default_rng(random_seed), self._sampled_groups()
        chains, length = (groups["posterior"].sizes.get(dim, 1) for dim in ("chain", "draw"))
        if draws is not None:
            require_count(draws, "draws")
        kept = spaced(length, draws or length)
        groups = {k: x.isel(draw=kept, missing_dims="ignore") for k, x in groups.items()}

        on, count = self._of_sample()._all_conditions(None, None), chains * len(kept)
        fields, data = on.given, on.observations()
        assert isinstance(fields, Fields)
        _memory.require(
            8.0 * 4 * count * fields.values.size,
            f"The log likelihood and the predictions of {count:,} draws",
            "Keep fewer, as with draws=100.",
        )
        models = self._sampled_models(count)
        law = JointLaw.of(models, fields.places, fields.places, joint=unit == "replicate")
        each = _by_place(law, data, rng) if unit == "place" else _by_replicate(law, data, rng)
        terms, predicted = (np.reshape(x, (chains, len(kept), -1)) for x in zip(*each, strict=True))

        cells = _cells(fields, flatten_gaps=unit == "place")
        units = cells
        if unit == "replicate":
            units = by_replicate(fields.replicates, np.arange(float(len(fields.values))))
            units = units.astype(int)
        labels = {"chain": np.arange(chains), "draw": np.array(kept)}
        labels |= {k: x.values for k, x in groups["posterior"].coords.items() if k in labels}
        name = self._variable_name
        groups |= {
            "observed_data": _dataset(name, fields.values.ravel(), cells, {}),
            "log_likelihood": _dataset(name, terms, units, labels).assign_attrs(unit=unit),
            "posterior_predictive": _dataset(name, predicted, cells, labels),
        }
        return compat.inference_data(groups | _prior(self._prior_model(), groups["posterior"], rng))


def _by_place(
    law: JointLaw, data: Observations, rng: np.random.Generator
) -> Iterator[tuple[Floats, Floats]]:
    """For each draw: each value's log density given the others, and a draw from that law."""
    whole = Conditional.of(law, data)
    return (whole.given_the_rest(k, data.values, rng) for k in range(len(law.components)))


def _by_replicate(
    law: JointLaw, data: Observations, rng: np.random.Generator
) -> Iterator[tuple[Floats, Floats]]:
    """For each draw: each field's log density, and new fields with the same gaps."""
    jacobian = log_jacobian(law.family, data.values)
    unseen = replace(data, values=np.full(data.values.shape, np.nan))
    for component in law.components:
        one = replace(law, components=(component,))
        new = Conditional.of(one, unseen).draws(1, False, int(rng.integers(2**63)))[0]
        density = Conditional.of(one, data).log_density() + jacobian
        yield density, np.where(np.isnan(data.values), np.nan, new)


def _cells(fields: Fields, flatten_gaps: bool) -> xr.DataArray:
    """The position of each of the user's cells among the values, or -1 if it has no coordinates.

    ArviZ takes no NaN, so the values of fields with gaps can be listed along "observation".
    """
    places, replicates = fields.places, fields.replicates
    rows = len(places) * np.arange(len(fields.values))[:, None]
    index: Ints = np.where(places.index.ravel() < 0, -1, rows + places.index.ravel())
    cells = places.label(index.reshape((*replicates.shape, *places.index.shape)), replicates)
    cells = cells.drop_vars([name for name, x in cells.coords.items() if not x.ndim])
    distinct, first = np.unique(cells, return_index=True)
    first = np.sort(first[(distinct >= 0) & ~np.isnan(fields.values.ravel()[distinct])])
    if not flatten_gaps or len(first) == cells.size:
        return cells
    picks = zip(cells.dims, np.unravel_index(first, cells.shape), strict=True)
    plain = cells.reset_index([dim for dim in cells.dims if dim in cells.indexes])
    return plain.isel({dim: xr.Variable("observation", pick) for dim, pick in picks})


def _dataset(name: str, flat: Floats, cells: xr.DataArray, leading: dict[str, Ints]) -> xr.Dataset:
    """Values in the layout of `cells`. A label that is taken gets the variable's name in front."""
    taken = {name, "chain", "draw"} & {*cells.dims, *cells.coords}
    cells = cells.rename({label: f"{name}_{label}" for label in taken})
    values = np.where(cells.values < 0, np.nan, flat[..., cells.values])
    dataset = xr.Dataset({name: ((*leading, *cells.dims), values)}, cells.coords)
    return dataset.assign_coords(leading)


def _prior(
    model: pm.Model | None, posterior: xr.Dataset, rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    """The group "prior", unless there is no parameter, or one whose prior is improper."""
    if model is None or not (names := [x.name for x in model.free_RVs if x.name in posterior]):
        return {}
    with compat.interpreted(), QUIET_PYMC:
        try:
            drawn = pm.sample_prior_predictive(_PRIOR_DRAWS, model, names, random_seed=rng)
        except NotImplementedError:
            return {}
    return {"prior": compat.groups_of(drawn)["prior"]}
