"""From a field to the Gaussian latent field behind it, and back."""

from dataclasses import dataclass
from numbers import Real
from typing import Literal, TypeAlias

import numpy as np

from .._data import Fields
from .._data.naming import name_field, name_place
from .._types import Floats, Ints, warn

LEAST_POWER, GREATEST_POWER = 0.05, 3.0
_ROUNDING = 3e-7
"""A value this near a bound, as a share of it, is at it: either may have been a float32."""
_DOUBLE_ROUNDING = 1e-13
_FAR_BEYOND = 5.0
"""A predicted mean this many times the largest value in training is not to be believed."""


@dataclass(frozen=True)
class Transform:
    """For `transform=`: the field's power is Gaussian, and is censored at its bounds.

    field = clip(latent^(1 / power), lower, upper). A value at a bound says only that the latent
    field lies beyond it. "rain" stands for `Transform(power="auto", lower=0)`, and "log" for
    `Transform(power=0)`.

    Parameters
    ----------
    power : float or "auto"
        0 is the logarithm, and 1 leaves the field as it is. "auto" takes the most likely power
        from 0.05 to 3. A power other than 0 and 1 implies a lower bound of 0.
    lower, upper : float, optional
        In the units of the training fields: 0 for rain, or an instrument's limit of detection.
    dry : float, optional
        Values up to this count as 0, in training and in given fields. It needs a lower bound of 0.
        With `lower=0`, a floor of rounding errors or drizzle is found unless this is set, and 0
        keeps every value as it is.

    Examples
    --------
    >>> import fsbgl_pymc as fs
    >>> ice = (20 * (288 - fs.example_fields())).clip(0, 100).assign_attrs(units="%")
    >>> bounded = fs.Transform(lower=0, upper=100)
    >>> fit = fs.fit(ice, transform=bounded, method="map", progressbar=False)
    >>> draws = fit.simulate(ice, ice[0, ::2, ::2], random_seed=1)
    >>> bool(draws.min() >= 0 and draws.max() <= 100)
    True
    """

    power: float | Literal["auto"] = 1.0
    lower: float | None = None
    upper: float | None = None
    dry: float | None = None

    def __post_init__(self) -> None:
        if self.power != "auto" and not (_is_number(self.power) and float(self.power) >= 0):
            raise ValueError(
                f"`power` must be 'auto' or a number of at least 0, not {self.power!r}. Under a "
                "negative power the field would have no mean."
            )
        for name, bound in (("lower", self.lower), ("upper", self.upper)):
            if bound is not None and not _is_number(bound):
                raise ValueError(f"`{name}` must be a finite number or None, not {bound!r}.")
            if bound is not None and self.power != 1 and bound < 0:
                raise ValueError(
                    f"A power is taken of values that are not negative, so `{name}` cannot be "
                    f"{bound}. Add a constant to the field, or leave out `power`."
                )
        if self.power == 0 and self.lower == 0:
            raise ValueError(
                "The logarithm never reaches lower=0. If there are zeros, use transform='rain'; "
                "if not, leave out `lower`."
            )
        link = Link.of(self, 0.5 if self.power == "auto" else float(self.power))
        if not link.lower < link.upper:
            raise ValueError(f"`upper`, {link.upper}, must exceed the lower bound, {link.lower}.")
        if self.dry is not None and not (_is_number(self.dry) and 0 <= self.dry < link.upper):
            raise ValueError(f"`dry` must be a number from 0 up, below any `upper`: {self.dry!r}.")
        if self.dry and (link.lower != 0 or self.power == 0):
            raise ValueError("`dry` values count as 0, so it needs lower=0 and a power above 0.")


TransformLike: TypeAlias = Literal["rain", "log"] | Transform | None


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value))


def as_transform(spec: TransformLike) -> Transform | None:
    named = {"rain": Transform("auto", 0.0), "log": Transform(0.0)}
    if isinstance(spec, str) and spec in named:
        return named[spec]
    if spec is not None and not isinstance(spec, Transform):
        raise ValueError(f"`transform` must be 'rain', 'log' or an fs.Transform, not {spec!r}.")
    return spec


@dataclass(frozen=True)
class Link:
    """A `Transform` whose power is known. A bound that it lacks is the end of the field's range."""

    power: float = 1.0
    lower: float = -np.inf
    upper: float = np.inf
    dry: float = 0.0
    """Values that are this near 0, on either side, count as 0."""

    @classmethod
    def of(cls, transform: Transform, power: float) -> "Link":
        least = -np.inf if transform.power == 1 else 0.0
        lower, upper = transform.lower, transform.upper
        lower, upper = least if lower is None else lower, np.inf if upper is None else upper
        return cls(power, float(lower), upper, transform.dry or 0.0)

    def as_transform(self) -> Transform:
        lower, upper = (x if np.isfinite(z) else None for x, z in self._bounds)
        return Transform(self.power, lower, upper, self.dry or None)

    @property
    def _bounds(self) -> list[tuple[float, float]]:
        return list(zip((self.lower, self.upper), self.latent_bounds, strict=True))

    @property
    def latent_bounds(self) -> tuple[float, float]:
        low, high = self.to_latent(np.array([self.lower, self.upper]))
        return float(low), float(high)

    def to_latent(self, values: Floats) -> Floats:
        values = np.clip(values, self.lower, self.upper)
        values = np.where(values <= self.dry, 0.0, values) if self.dry else values
        with np.errstate(divide="ignore"):
            return values**self.power if self.power else np.log(values)

    def to_field(self, latent: Floats) -> Floats:
        low, high = self.latent_bounds
        inside = np.clip(latent, low, high)
        values = inside ** (1 / self.power) if self.power else np.exp(inside)
        return np.where(latent <= low, self.lower, np.where(latent >= high, self.upper, values))

    def log_slope(self, values: Floats) -> Floats:
        """That of `to_latent`, between the bounds."""
        if self.power == 1:
            return 0 * values
        return np.log(self.power or 1.0) + (self.power - 1) * np.log(values)

    def sides(self, values: Floats) -> Ints:
        """-1 for a value at the lower bound, 1 for one at the upper bound, and else 0."""
        sides = np.zeros(values.shape, np.int8)
        for side, (bound, latent) in zip((-1, 1), self._bounds, strict=True):
            if np.isfinite(latent):
                sides[side * (values - bound) >= -_ROUNDING * abs(bound)] = side
        if self.lower == 0 and self.power:
            sides[values <= self._near_zero(values, _DOUBLE_ROUNDING)] = -1
        return sides

    def _near_zero(self, values: Floats, rounding: float) -> float:
        """How far from 0 a value that means 0 may lie, among values of this size."""
        return max(self.dry, rounding * np.fmax.reduce(values, axis=None, initial=0))

    def fault(self, values: Floats) -> tuple[tuple[int, ...], str] | None:
        """The worst value that has no latent one, and what to say of it."""
        slack = _ROUNDING * abs(self.lower) or self._near_zero(values, _ROUNDING)
        if self.power == 0 and self.lower == 0 and (values <= 0).any():
            worst, count = np.nanargmin(values), np.count_nonzero(values <= 0)
            words = "has no logarithm", "For a field with zeros use transform='rain'"
        elif (below := values < self.lower - slack).any():
            worst, count = np.nanargmin(values), np.count_nonzero(below)
            words = (
                f"lies below the transform's lower bound, {self.lower:g}",
                f"If such values mean the bound, use .clip(min={self.lower:g})",
            )
        elif (above := values > self.upper + _ROUNDING * abs(self.upper)).any():
            worst, count = np.nanargmax(values), np.count_nonzero(above)
            words = (
                f"lies above the transform's upper bound, {self.upper:g}",
                f"If such values mean the bound, use .clip(max={self.upper:g})",
            )
        else:
            return None
        others = f", and {count - 1:,} more like it" if count > 1 else ""
        index = tuple(int(i) for i in np.unravel_index(worst, values.shape))
        return index, f"{words[0]}{others}. {words[1]}; if they mark gaps, set them to NaN."

    def describe(self) -> str:
        words = {0.0: "the logarithm", 1.0: "the field"}.get(
            self.power, f"the power {self.power:.3g}"
        )
        bounds = [f"{x:g}" for x, latent in self._bounds if np.isfinite(latent)]
        words += f", censored at {' and '.join(bounds)}" * bool(bounds)
        return words + f", and dry up to {self.dry:g}" * bool(self.dry)


@dataclass(frozen=True, eq=False)
class Transformed:
    """What a fit with a transform has besides its latent fields."""

    link: Link
    fields: Fields
    """The training fields in their own units."""


def warn_of_wild_means(transformed: Transformed | None, means: object) -> None:
    """A small power stretches the latent field's upper tail. Chunked means are not checked."""
    if transformed is None or transformed.link.power >= 1 or not isinstance(means, np.ndarray):
        return
    largest, seen = np.fmax.reduce(means, axis=None), np.nanmax(transformed.fields.values)
    if largest > _FAR_BEYOND * seen:
        warn(
            f"Predicted means reach {largest:.4g}, far beyond the largest value in training, "
            f"{seen:.4g}. Under a power of {transformed.link.power:.2g} a mean follows the long "
            "upper tail. Check the given values, and use the median (the quantile 0.5), or fix a "
            "larger power."
        )


def require_in_range(link: Link, fields: Fields, what: str) -> None:
    if (fault := link.fault(fields.values)) is not None:
        (row, point), words = fault
        where, when = name_place(fields.places, point), name_field(fields.replicates, row)
        value = fields.values[row, point]
        raise ValueError(f"In {what}, the value {value:.6g} at {where} in {when} {words}")
