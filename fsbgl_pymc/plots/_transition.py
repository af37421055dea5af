"""The dynamics of a fit with `time`: how long its patterns last, and how they feed each other."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from matplotlib.ticker import MaxNLocator

from .._algebra.series import VectorAutoregression
from .._fitting import Fit
from ._checks import record_of
from ._maps import SIGNED


def transition(fit: Fit, axes: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """Draw how long each leading pattern lasts, and beside that the transition between them.

    The transition has a block for each lag. An entry is the change in a pattern's score, in its
    sds, for one sd of an earlier score. The diagonals are persistence, white is no link, and a pair
    of opposite signs across a diagonal is a pattern that travels. A separable fit has no patterns,
    and shows its one time scale and its coefficients.

    Parameters
    ----------
    fit : Fit
        One with `time`.
    axes : two Axes, optional
        By default, new ones.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import fsbgl_pymc as fs
    >>> fields = fs.example_fields(count=60).rolling(time=3, min_periods=1).mean()
    >>> time = fs.Autoregression("time", lags=1, separable=False)
    >>> fit = fs.fit(fields, time=time, scale=None, method="map", progressbar=False)
    >>> [ax.get_title() for ax in fs.plots.transition(fit)]
    ['Time scales', 'Transition']
    >>> plt.close()
    """
    record = record_of(fit, joint=True)
    if record.clock is None:
        raise ValueError("This fit takes its fields as independent. Fit with time='time'.")
    rest, scores = VectorAutoregression.first_order(fit.parameters["phi"]), None
    if (dynamics := record.dynamics) is not None:
        rest, scores = (
            dynamics.rest,
            None if dynamics.patterns is None else dynamics.patterns.scores,
        )
    if axes is None:
        ratios = [1, 0.3 + 0.8 * min((scores or rest).order, 3)]
        axes = plt.subplots(1, 2, figsize=(11, 3.4), layout="constrained", width_ratios=ratios)[1]
    left, right = axes
    label = "all scales" if scores is None else "the rest"
    left.axhline(rest.time_scales()[0], color="0.4", linestyle="--", label=label)
    if scores is not None:
        left.plot(np.arange(scores.size) + 1, scores.time_scales(), "o", ms=4, label="patterns")
    left.set(xlabel="pattern", ylabel=f"steps of {record.clock.describe()} until 1/e")
    left.set(title="Time scales", ylim=(0, None))
    left.xaxis.set_major_locator(MaxNLocator(integer=True))
    left.legend(frameon=False)
    _draw_slopes(scores or rest, right)
    return [left, right]


def _draw_slopes(process: VectorAutoregression, ax: Axes) -> None:
    size, order = process.size, process.order
    sds = np.sqrt(process.covariance(0).diagonal())
    slopes = np.hstack(list(process.transitions * sds / sds[:, None]))
    limit, extent = max(1.0, np.abs(slopes).max()), (0, order, size + 0.5, 0.5)
    norm = SymLogNorm(0.1, vmin=-limit, vmax=limit)
    image = ax.imshow(np.ma.masked_equal(slopes, 0), SIGNED, norm, aspect="auto", extent=extent)
    for lag in range(1, order):
        ax.axvline(lag, color="black", linewidth=0.8)
    ax.set_xticks(np.arange(order) + 0.5, [f"lag {lag + 1}" for lag in range(order)])
    ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(title="Transition", xlabel="from each pattern", ylabel="to pattern")
    bar = ax.figure.colorbar(image, ax=ax, label="sds for one sd", ticks=[-1, -0.1, 0, 0.1, 1])
    bar.ax.set_yticklabels(["-1", "-0.1", "0", "0.1", "1"])
