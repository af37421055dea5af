"""The form of an autoregression, as a user asks for it."""

from dataclasses import dataclass
from numbers import Integral
from typing import TypeAlias

MOST_LAGS = 12


@dataclass(frozen=True)
class Autoregression:
    """For `time=`: how fields follow each other. What is left out is chosen on held-out times.

    Parameters
    ----------
    dim
        The dimension along which they do. `time="time"` is short for `Autoregression("time")`.
    lags
        How many earlier fields each one depends on. By default up to 3 are tried.
    separable
        True gives all scales and places one law in time. False gives the leading patterns a
        vector autoregression of their own, so that they can last longer, and drift.

    Examples
    --------
    >>> import fsbgl_pymc as fs
    >>> time = fs.Autoregression("time", lags=1, separable=True)  # just one coefficient, "phi"
    >>> fit = fs.fit(fs.example_fields(), time=time, scale=None, method="map", progressbar=False)
    >>> 0 <= fit.parameters["phi"] < 1
    True
    """

    dim: str
    lags: int | None = None
    separable: bool | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.dim, str):
            raise TypeError(f"`time` must name a dimension, as in time='time', not {self.dim!r}.")
        whole = isinstance(self.lags, Integral) and not isinstance(self.lags, bool)
        if self.lags is not None and not (whole and 1 <= self.lags <= MOST_LAGS):
            raise ValueError(
                f"`lags` must be a whole number from 1 to {MOST_LAGS}, not {self.lags!r}. For a "
                "daily or yearly cycle, use mean=fs.Seasonal()."
            )
        if self.separable not in (None, True, False):
            raise ValueError(f"`separable` must be True, False or None, not {self.separable!r}.")


TimeLike: TypeAlias = str | Autoregression | None


def as_autoregression(time: TimeLike) -> Autoregression | None:
    return time if time is None or isinstance(time, Autoregression) else Autoregression(time)


def separable_dim(time: TimeLike) -> str | None:
    """The dimension, for a model that has no held-out times from which to learn any more."""
    if (form := as_autoregression(time)) is None:
        return None
    if (form.lags or 1) > 1 or form.separable is False:
        raise ValueError(
            "FullScale has one coefficient in time, since further lags and patterns are learned on "
            f"held-out times. Use time={form.dim!r} here, or give this Autoregression to fs.fit."
        )
    return form.dim
