"""Whether the values could be Gaussian: neither piled up at a bound, nor skewed."""

from collections.abc import Iterator

import numpy as np

from ..._data import Fields
from ..._data.directions import direction_notes
from ..._data.outliers import piles
from ..._types import Floats

_MOST_VALUES = 500_000
_SKEW_LIMIT = 0.3
"""Of `_skew`. A Rayleigh wind has 0.19, a log-normal with a log sd of 0.5 has 0.39."""
_SPREAD_RATIO = 1.5
_FEWEST_VALUES, _FEWEST_FOR_AN_SD = 100, 10
_BOUNDS = {"lowest": "lower", "highest": "upper"}


def warnings(fields: Fields, anomalies: Floats, errors: Floats) -> Iterator[str]:
    if direction_notes(fields):  # That warning says all.
        return
    if found := piles(fields.values):
        shares = [
            f"{share:.0%} of the values are the {side}, {bound:.6g}"
            for side, (bound, share) in found.items()
        ]
        yield (
            f"The fields pile up at a bound: {' and '.join(shares)}. The model is Gaussian, so its "
            "means, intervals and draws will cross the bound, and probabilities near it will be "
            f"wrong. Fit with transform={_censoring(found, fields)}. Set cells that never leave "
            "the bound to NaN."
        )
    elif skew := _confirmed_skew(anomalies, errors):
        long, short = ("upper", "lower") if skew > 0 else ("lower", "upper")
        yield (
            f"The fields are skewed: their {long} tail is {(1 + abs(skew)) / (1 - abs(skew)):.1f} "
            f"times as long as their {short}. The model is Gaussian, so its intervals will be too "
            f"narrow in the long tail and too wide in the short. {_power(fields)} If the fit has "
            "a transform already, it is the transformed fields that are skewed: try another power."
        )


def _censoring(found: dict[str, tuple[float, float]], fields: Fields) -> str:
    bounds = {_BOUNDS[side]: bound for side, (bound, _) in found.items()}
    if list(bounds) == ["lower"] and abs(bounds["lower"]) <= 1e-5 * np.nanmax(fields.values):
        return "'rain'"
    return f"fs.Transform({', '.join(f'{name}={x:.8g}' for name, x in bounds.items())})"


def _power(fields: Fields) -> str:
    remedy = "with transform=fs.Transform(power='auto')"
    if np.nanmin(fields.values) >= 0:
        return f"Fit {remedy}, or 'log'."
    return f"Fit their distance from a bound, {remedy}."


def _skew(values: Floats) -> float:
    """Kelly's kind of skewness, from the 5%, 50% and 95% points: -1 to 1, and deaf to outliers."""
    low, middle, high = np.quantile(values, [0.05, 0.5, 0.95])
    return (
        float(np.clip((high + low - 2 * middle) / (high - low), -0.99, 0.99)) if high > low else 0
    )


def _confirmed_skew(anomalies: Floats, errors: Floats) -> float:
    """The anomalies' skewness if it is large and the residuals bear it out, or else 0.

    A few smooth Gaussian fields often have a skewed histogram by chance. Only in skewed fields
    are the residuals skewed too, or larger where the prediction lies towards the long tail.
    """
    some = slice(None, None, anomalies.size // _MOST_VALUES + 1)
    anomalies, errors = anomalies[:, some], errors[:, some]
    seen = np.isfinite(anomalies + errors)
    if len(anomalies) >= _FEWEST_FOR_AN_SD:
        sd = np.sqrt(np.nansum(anomalies**2, axis=0) / np.maximum(seen.sum(axis=0), 1))
        seen &= sd > 1e-6 * sd.max()
        anomalies, errors = (x / np.where(sd > 0, sd, 1) for x in (anomalies, errors))
    anomalies, errors = anomalies[seen], errors[seen]
    if len(errors) < _FEWEST_VALUES or abs(skew := _skew(anomalies)) < _SKEW_LIMIT:
        return 0.0
    towards_tail = np.argsort(np.sign(skew) * (anomalies - errors))
    short, _, long = (np.median(np.abs(part)) for part in np.array_split(errors[towards_tail], 3))
    confirmed = long > _SPREAD_RATIO * short or np.sign(skew) * _skew(errors) > _SKEW_LIMIT
    return skew if confirmed else 0.0
