"""Whether the fields are replicates: of one mean, and independent of each other."""

import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ..._data import Fields, Replicates
from ..._mean.estimates import departures
from ..._types import Floats, Ints
from ..record import FitResult

_MOST_PLACES = 2000
_PLAIN_SHARE, _CHANCE = 0.3, 1e-3
"""Slices differ plainly if their means hold this share of the variance, and not by chance."""
_CORRELATION_LIMIT, _FEWEST_PAIRS = 0.3, 8
_VERTICAL = re.compile(
    r"z|p?lev(el)?s?|depth[tuvw]?|height|alt(itude)?|(air_)?pressure(_levels?)?|isobaric\w*"
    r"|model_level_number|bottom_top(_stag)?|s_rho|(atmosphere|ocean)_\w+_coordinate\w*",
    re.IGNORECASE,
)


@dataclass(frozen=True, eq=False)
class _Slicing:
    """The replicates in groups, by a dimension or by a coordinate along one."""

    name: Hashable
    slice_of: Ints
    """(N,): each replicate's slice, from 0."""
    vertical: bool

    @property
    def count(self) -> int:
        return int(self.slice_of.max()) + 1


def pooling_warnings(record: FitResult) -> Iterator[str]:
    for slicing, share in _pooled(record.fields):
        name, count = slicing.name, slicing.count
        if slicing.vertical:
            yield (
                f"{name!r} is a vertical axis, and its {count} levels were pooled as replicates, "
                "with one mean and one covariance. Fit one level at a time: select it with "
                f"`.sel({name}=...)`."
            )
        else:
            yield (
                f"The {count} slices along {name!r} differ in mean ({share:.0%} of the variance at "
                "a typical place), but were pooled as replicates with one mean. Fit one at a time, "
                f"as with `.sel({name}=...)`, or subtract each slice's own mean first."
            )


def correlation_warnings(record: FitResult) -> Iterator[str]:
    fields, clock = record.fields, record.clock
    if record.mean.cycle is not None:
        fields = replace(fields, values=departures(record.mean, fields))
    for dim, value in _lag_correlations(fields).items():
        if clock is not None and dim == clock.dim:
            continue
        remedy = "Thin them, or remove what they share first."
        if clock is None:
            remedy = (
                f"Fit with time={dim!r}, which also fills gaps from the fields before and after."
            )
        if record.mean.cycle is None:
            remedy += " For a trend or a seasonal cycle, use mean=fs.Seasonal()."
        yield (
            f"Successive replicates along {dim!r} are correlated ({value:.2f} at a typical place), "
            "but the model takes them as independent, so the parameters' intervals are too narrow. "
            f"{remedy}"
        )


def _sample(fields: Fields) -> Floats:
    """The values at some of the places that vary, (N, m)."""
    low, high = np.fmin.reduce(fields.values), np.fmax.reduce(fields.values)
    varying = np.flatnonzero(high - low > 1e-6 * np.fmax.reduce(high - low, initial=0))
    return fields.values[:, varying[:: len(varying) // _MOST_PLACES + 1]]


def _slicings(replicates: Replicates) -> Iterator[_Slicing]:
    for axis, dim in enumerate(replicates.dims):
        position = np.indices(replicates.shape)[axis].ravel()
        along = {key: x for key, x in replicates.coords.items() if x.dims == (dim,)}
        yield _Slicing(dim, position, _is_vertical(dim, along.pop(dim, None)))
        for key, coord in along.items():
            if (vertical := _is_vertical(key, coord)) or key in replicates.stacked.get(dim, ()):
                labels = pd.factorize(coord.values, use_na_sentinel=False)[0]
                yield _Slicing(key, labels[position], vertical)


def _is_vertical(name: Hashable, coord: xr.Variable | None) -> bool:
    """By CF's marks of a vertical coordinate, or by a usual name."""
    attrs = {} if coord is None else {key: str(x).lower() for key, x in coord.attrs.items()}
    return (
        attrs.get("axis") == "z"
        or attrs.get("positive") in ("up", "down")
        or attrs.get("units") in ("pa", "hpa", "mb", "mbar", "millibar", "millibars", "dbar")
        or any(_VERTICAL.fullmatch(text) for text in (str(name), attrs.get("standard_name", "")))
    )


def _pooled(fields: Fields) -> list[tuple[_Slicing, float]]:
    """The slicings that should not have been pooled, and the share of the variance in each.

    Once one is found, the rest are judged within its first slice, so none takes another's blame.
    """
    left = [slicing for slicing in _slicings(fields.replicates) if slicing.count > 1]
    if len(left) < 2 and not any(slicing.vertical for slicing in left):
        return []
    values, rows, found = _sample(fields), np.arange(len(fields.values)), []
    while left := [slicing for slicing in left if np.ptp(slicing.slice_of[rows]) > 0]:
        shares = {s: _share_between(values[rows], s.slice_of[rows]) for s in left}
        worst = max(left, key=lambda slicing: (slicing.vertical, shares[slicing]))
        if not worst.vertical and shares[worst] < _PLAIN_SHARE:
            break
        found.append((worst, shares[worst]))
        rows = rows[worst.slice_of[rows] == worst.slice_of[rows[0]]]
    return found


def _less_slice_means(values: Floats, slice_of: Ints) -> Floats:
    return values - pd.DataFrame(values).groupby(slice_of).transform("mean").to_numpy()


def _share_between(values: Floats, slice_of: Ints) -> float:
    """One-way analysis of variance at the median place. It is 0 if chance explains the share."""
    count, slices = len(values), len(np.unique(slice_of))
    total = np.nansum(_less_slice_means(values, 0 * slice_of) ** 2, axis=0)
    within = np.nansum(_less_slice_means(values, slice_of) ** 2, axis=0)
    if slices == count or not total.any():
        return 0.0
    unexplained = min(float(np.median(within[total > 0] / total[total > 0])), 1.0)
    if special.betainc((count - slices) / 2, (slices - 1) / 2, unexplained) > _CHANCE:
        return 0.0
    return 1 - unexplained * (count - 1) / (count - slices)


def _lag_correlations(fields: Fields) -> dict[Hashable, float]:
    """The median place's correlation between successive fields, along dimensions where it is high.

    Each place is taken about its own mean in each pooled slice, as an offset is no correlation.
    """
    replicates, pooled = fields.replicates, [slicing for slicing, _ in _pooled(fields)]
    keys = np.array([np.zeros(replicates.count, int), *(slicing.slice_of for slicing in pooled)])
    sample = _sample(fields)
    values = _less_slice_means(sample, np.unique(keys, axis=1, return_inverse=True)[1].ravel())
    sd = np.sqrt(np.nansum(values**2, axis=0) / (~np.isnan(values)).sum(axis=0))
    varies = sd > 1e-12 * np.fmax.reduce(np.abs(sample))
    values, found = values[:, varies] / sd[varies], {}
    for axis, dim in enumerate(replicates.dims):
        if not varies.any() or any(slicing.name == dim for slicing in pooled):
            continue
        series = np.moveaxis(values.reshape(*replicates.shape, -1), axis, 0)
        pairs = (series[1:] * series[:-1]).reshape(-1, values.shape[1])
        usable = (~np.isnan(pairs)).sum(axis=0) >= _FEWEST_PAIRS
        if usable.any():
            value = float(np.median(np.nanmean(pairs[:, usable], axis=0)))
            if value > max(_CORRELATION_LIMIT, 2 * _chance_likeness(values) / np.sqrt(len(pairs))):
                found[dim] = value
    return found


def _chance_likeness(standardised: Floats) -> float:
    """The rms product of any two fields: near 1 if one pattern rules them, and near 0 if many."""
    some = np.nan_to_num(standardised[:: len(standardised) // 100 + 1])
    products = some @ some.T / some.shape[1]
    return float(np.sqrt(np.mean(products[np.triu_indices(len(some), 1)] ** 2)))
