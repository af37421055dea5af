"""Reading the arguments of the predictor's methods, and labelling their results."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Literal, TypeAlias, cast

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._aliases import FieldsLike
from .._data import Fields, Places, Replicates, read_fields, read_places
from .._data.cf import as_cf
from .._data.pairing import Series, keys_of
from .._data.variables import by_variable
from .._maps.cells import area_weights
from .._model.joint import some_places
from .._types import Bools, Floats, warn
from .inputs import ChunkedFields
from .scores import averages

Weights: TypeAlias = Literal["area"] | xr.DataArray | None

_MEANINGS = {
    "mean": "mean",
    "sd": "predictive sd",
    "latent_sd": "predictive sd without the nugget",
    "quantiles": "predictive quantile",
    "exceedance": "probability of exceeding the threshold",
    "draws": "simulated",
    "large_scale": "large-scale part",
    "small_scale": "small-scale part",
    "noise": "noise",
}


def require_count(value: object, name: str, least: int = 1) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")


def require_predictions(known: Bools, truth: Fields) -> None:
    """Scores that quietly left some true values out could not be compared between models."""
    if (lost := ~known & ~np.isnan(truth.values).all(axis=0)).any():
        raise ValueError(
            "The model's mean, scale or a covariate is missing at "
            f"{some_places(truth.places, lost)}, where `truth` has values. Fill the map in, or "
            "mask `truth` there."
        )


def tail_levels(
    quantiles: ArrayLike, exceed: ArrayLike | Mapping[str, ArrayLike], names: Sequence[str]
) -> tuple[list[float], dict[str, list[float]]]:
    """The levels, and each variable's thresholds."""
    levels = np.asarray(quantiles, float).ravel().tolist()
    each = by_variable(exceed, names, "exceed", cast(ArrayLike, ())).items()
    thresholds = {name: np.asarray(x, float).ravel().tolist() for name, x in each}
    if not all(0 < level < 1 for level in levels):
        raise ValueError(f"Quantiles must lie strictly between 0 and 1, such as 0.9, not {levels}.")
    if wrong := [own for own in thresholds.values() if np.isnan(own).any()]:
        raise ValueError(f"`exceed` must hold numbers, not {wrong[0]}.")
    return levels, thresholds


def along(layers: xr.DataArray, dim: str, labels: ArrayLike) -> xr.DataArray:
    """Name and label the leading dimension."""
    if dim in layers.dims:
        raise ValueError(
            f"The result needs a dimension {dim!r}, and `given` or `at` has one. Rename it."
        )
    layers = layers.drop_vars(dim, errors="ignore")
    return layers.rename({layers.dims[0]: dim}).assign_coords({dim: labels})


def label(array: xr.DataArray, meaning: str, training: Fields) -> xr.DataArray:
    """Give a result the training fields' units, and a name that says what it is."""
    subject = training.attrs.get("long_name", training.name)
    attrs: dict[str, object] = {
        "long_name": _MEANINGS[meaning] + (f", {subject}" if subject else "")
    }
    if meaning == "exceedance" or "units" in training.attrs:
        attrs["units"] = "1" if meaning == "exceedance" else training.attrs["units"]
    name = (training.name or "field") if meaning == "draws" else meaning
    return as_cf(array.rename(name).assign_attrs(attrs), as_given=True)


def dataset(arrays: Mapping[str, xr.DataArray], training: Fields) -> xr.Dataset:
    """Results, each labelled by its name, as a Dataset that is valid CF."""
    labelled = {name: label(array, name, training) for name, array in arrays.items()}
    return as_cf(xr.Dataset(labelled), as_given=True)


def by_replicate(
    replicates: Replicates, values: Floats, last: xr.DataArray | None = None
) -> xr.DataArray:
    """Label (N,) values, or (N, k) ones whose last axis is labelled as `last` is."""
    last = xr.DataArray(0) if last is None else last
    if clash := set(last.dims) & set(replicates.dims):
        raise ValueError(
            f"The result needs a dimension {clash.pop()!r}, and `given` has one. Rename it."
        )
    array = xr.DataArray(
        values.reshape((*replicates.shape, *last.shape)),
        {**replicates.coords, **last.coords},
        (*replicates.dims, *last.dims),
    )
    return array.set_index(replicates.stacked) if replicates.stacked else array


def place_weights(places: Places, weights: Weights) -> Floats:
    if weights is None:
        return np.ones(len(places))
    if isinstance(weights, str) and weights == "area":
        return area_weights(places)
    if not isinstance(weights, xr.DataArray):
        kind = ValueError if isinstance(weights, str) else TypeError
        raise kind(f"`weights` must be 'area', None or a DataArray, not {weights!r}.")
    values = places.align(weights.fillna(0))
    if not (values.min() >= 0 and 0 < values.max() < np.inf):
        raise ValueError("`weights` must be finite, zero or positive, and not all zero.")
    return values


def region_weights(
    places: Places, region: xr.DataArray | None, weights: Weights
) -> tuple[Floats, xr.DataArray | None]:
    """(regions, places) weights, and the regions' dimension, if any."""
    masks, labels = np.ones((1, len(places))), None
    if region is not None:
        if not isinstance(region, xr.DataArray):
            raise TypeError(
                f"`region` must be a DataArray, such as at.lat > 0, not a {type(region).__name__}."
            )
        extra = [dim for dim in region.dims if dim not in places.dims]
        if len(extra) > 1:
            raise ValueError(f"`region` may have one dimension besides the places', not {extra}.")
        layers = list(region.transpose(*extra, ...)) if extra else [region]
        masks = np.array([places.align(layer.astype(float).fillna(0)) for layer in layers])
        if masks.min() < 0 or masks.max() > 1:
            raise ValueError(
                "`region` must be boolean, or hold shares between 0 and 1. For a map of codes, "
                "pass codes == xr.DataArray([1, 2], dims='region')."
            )
        labels = region[extra[0]].reset_coords(drop=True) if extra else None
    matrix = masks * place_weights(places, weights)
    if not (matrix.sum(axis=1) > 0).all():
        raise ValueError("A region holds none of the places of `at`. Check its mask.")
    return matrix, labels


def match_replicates(truth: FieldsLike, given: Replicates) -> xr.DataArray:
    """`truth` with its replicates in the order of `given`'s, by label where there is one."""
    if not isinstance(truth, xr.DataArray):
        truth = read_fields(truth).to_xarray()
    spatial, paired = read_places(truth).dims, by_replicate(given, np.empty(given.count))
    ours = {dim: size for dim, size in truth.sizes.items() if dim not in spatial and size > 1}
    theirs = {dim: size for dim, size in paired.sizes.items() if size > 1}
    if ours == theirs:
        truth = truth.transpose(*theirs, ...)
    elif set(ours) & set(theirs) or list(ours.values()) != list(theirs.values()):
        raise ValueError(
            f"`truth` has the replicates {ours}, and `given` has {theirs}. Pass the same fields "
            "in both."
        )
    for dim in set(paired.dims) & set(paired.indexes) & set(truth.indexes):
        both = Series("`truth`", truth, (dim,)), Series("`given`", paired, (dim,))
        _, (index, wanted), notes = keys_of(dim, both)
        for note in notes:
            warn(note)
        if not index.equals(wanted):
            if not index.is_unique or (order := index.get_indexer(wanted)).min() < 0:
                raise ValueError(
                    f"`truth` and `given` have different labels along {dim!r}. Select the same "
                    "fields in both, or drop that coordinate to pair them by position."
                )
            truth = truth.isel({dim: order})
    return truth


def summarise(
    truth: Fields, values: dict[str, Floats], weights: Weights, by: str | None
) -> dict[str, float] | xr.Dataset:
    """Scores over everything, as a mapping; or by location or by replicate, as a Dataset."""
    axis = {None: None, "location": 0, "replicate": 1}[by]
    return labelled_scores(averages(values, place_weights(truth.places, weights), axis), truth, by)


def labelled_scores(
    scores: dict[str, Floats], truth: Fields | ChunkedFields, by: str | None
) -> dict[str, float] | xr.Dataset:
    if by is None:
        return {name: float(score) for name, score in scores.items()}
    if by == "location":
        maps = {name: truth.places.wrap(score) for name, score in scores.items()}
        return as_cf(xr.Dataset(maps), as_given=True)
    return xr.Dataset({name: by_replicate(truth.replicates, x) for name, x in scores.items()})
