"""A ridge-penalised vector autoregression (VAR), to forecast and to fill gaps: a rival in time.

Values are (time, place) matrices at even steps.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.sparse.linalg import LinearOperator, cg

from . import rivals

MOST_LAGS = 3


@dataclass(frozen=True)
class Form:
    """A regression of each field on `lags` earlier ones, the last of them `lead` steps before."""

    lead: int
    lags: int
    persistence: float
    """The slopes are shrunk towards this times the last field: 0, or 1 for a random walk."""
    penalty: float = np.nan
    sd: np.ndarray | None = None
    """Of each place's errors on held-out blocks."""

    def earlier(self, values: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The predictors of these times, the latest first."""
        return np.hstack([values[times - self.lead - k] for k in range(self.lags)])

    def regression(self, values: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
        """The predictors and the responses, from the time `first` on."""
        times = np.arange(first, len(values))
        response = values[times] - self.persistence * values[times - self.lead]
        return self.earlier(values, times), response

    def predict(self, training: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        x, y = self.regression(training, self.lead + self.lags - 1)
        change = next(rivals.ridge_path(x, y, earlier, np.array([self.penalty])))
        return change + self.persistence * earlier[:, : y.shape[1]]


def choose(training: np.ndarray, lead: int = 1, most_lags: int = MOST_LAGS) -> Form:
    """The lags, the penalty and what to shrink towards that best predict held-out blocks."""
    forms = []
    for lags in range(1, most_lags + 1):
        for form in (Form(lead, lags, 0.0), Form(lead, lags, 1.0)):
            x, y = form.regression(training, lead + most_lags - 1)
            penalty, squares = rivals.held_out_penalty(x, y)
            forms.append((squares.sum(), replace(form, penalty=penalty, sd=np.sqrt(squares))))
    return min(forms, key=lambda pair: pair[0])[1]


@dataclass(frozen=True)
class Process:
    """A Gaussian VAR of mean zero: the sum over k of x[t - k] @ filters[k] is white noise."""

    filters: np.ndarray

    @classmethod
    def fitted(cls, values: np.ndarray, form: Form) -> "Process":
        """The innovations have the held-out sds, and Ledoit and Wolf's shrunken correlation."""
        from sklearn.covariance import ledoit_wolf

        size, lags = values.shape[1], form.lags
        units = form.predict(values, np.eye(lags * size + 1, lags * size))
        slopes = units[:-1] - units[-1]
        errors = values[lags:] - form.earlier(values, np.arange(lags, len(values))) @ slopes
        correlation = ledoit_wolf(errors / errors.std(axis=0))[0]
        whitener = np.linalg.inv(np.linalg.cholesky(correlation * np.outer(form.sd, form.sd))).T
        return cls(np.vstack([np.eye(size), -slopes]).reshape(-1, size, size) @ whitener)

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """The standardised innovations. Values before the first are taken as zero."""
        noise = np.zeros_like(values)
        for k, weights in enumerate(self.filters):
            noise[k:] += values[: len(values) - k] @ weights
        return noise

    def fill(self, values: np.ndarray, gaps: np.ndarray, noise: np.ndarray | float) -> np.ndarray:
        """The gaps given all else: their mean if `noise` is 0, and a draw if it is white noise.

        This is the Kalman smoother's answer, by conjugate gradients from what `values` has there.
        """

        def transposed(white: np.ndarray) -> np.ndarray:
            total = np.zeros_like(white)
            for k, weights in enumerate(self.filters):
                total[: len(white) - k] += white[k:] @ weights.T
            return total[gaps]

        def precision(unknown: np.ndarray) -> np.ndarray:
            placed = np.zeros_like(values)
            placed[gaps] = unknown
            return transposed(self.whiten(placed))

        operator, filled = LinearOperator((gaps.sum(),) * 2, precision, dtype=float), values.copy()
        filled[gaps] += cg(operator, transposed(noise - self.whiten(values)), rtol=1e-3)[0]
        return filled

    def draw(self, count: int, times: int, rng: np.random.Generator) -> np.ndarray:
        """(count, times, places) series, which start from zero."""
        colour, lags = np.linalg.inv(self.filters[0]), len(self.filters) - 1
        series = np.zeros((lags + times, count, len(colour)))
        for t in range(lags, lags + times):
            past = sum(series[t - k] @ self.filters[k] for k in range(1, lags + 1))
            series[t] = (rng.normal(size=series.shape[1:]) - past) @ colour
        return series[lags:].swapaxes(0, 1)


def fill(values: np.ndarray, most_lags: int = MOST_LAGS, rounds: int = 6) -> np.ndarray:
    """Replace NaN by its mean given all other values, under a VAR fitted by stochastic EM.

    It starts from linear interpolation in time.
    """
    rng, gaps, level = np.random.default_rng(0), np.isnan(values), np.nanmean(values, axis=0)
    filled = pd.DataFrame(values - level).interpolate(limit_direction="both").to_numpy()
    for left in reversed(range(rounds)):
        process = Process.fitted(filled, choose(filled, most_lags=most_lags))
        filled = process.fill(filled, gaps, rng.normal(size=values.shape) if left else 0.0)
    return filled + level
