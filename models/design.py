"""The paper's simulated fields, and its measures of error.

Fields are drawn with dense NumPy algebra, so the study shares no arithmetic with what it tests.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv
from scipy.stats import norm

Matrix = NDArray[np.float64]

SIDE, FREQUENCIES = 41, 11
TRUTH = {"variance": 1.0, "nugget": 0.01, "support": 0.3, "range": 0.15, "smoothness": 0.5}
SHORT_RANGE = 0.05


def block_diagonal(frequencies: int = FREQUENCIES) -> Matrix:
    """A block 0.5 (I - A / 2.2) for each frequency, where A is 1 on the fourth off-diagonals."""
    links = np.eye(frequencies, k=4) + np.eye(frequencies, k=-4)
    return np.kron(np.eye(frequencies), 0.5 * (np.eye(frequencies) - links / 2.2))


def hub_and_spoke(frequencies: int = FREQUENCIES) -> Matrix:
    """As many stars of 20 nodes as fit, with 1 on the diagonal and -0.22 from hub to spoke."""
    precision = np.eye(frequencies**2)
    for hub in range(0, len(precision) - 19, 20):
        precision[hub, hub + 1 : hub + 20] = precision[hub + 1 : hub + 20, hub] = -0.22
    return precision


def random_graph(frequencies: int = FREQUENCIES) -> Matrix:
    """J edges drawn uniformly, with random signs, 1 on the diagonal and a least eigenvalue of 0.1.

    The paper does not give its own random graph, so errors on this one cannot be held against it.
    """
    size, rng = frequencies**2, np.random.default_rng(0)
    rows, columns = np.triu_indices(size, 1)
    edges = rng.choice(len(rows), size, replace=False)
    links = np.zeros((size, size))
    links[rows[edges], columns[edges]] = rng.choice([-1.0, 1.0], size)
    links += links.T
    return np.eye(size) - 0.9 * links / np.linalg.eigvalsh(links)[-1]


GRAPHS: dict[str, Callable[[int], Matrix]] = {
    "block-diagonal": block_diagonal,
    "hub and spoke": hub_and_spoke,
    "random": random_graph,
}


def draw_fields(
    precision: Matrix, range_: float, replicates: int, rng: np.random.Generator, side: int = SIDE
) -> xr.DataArray:
    """Fields on the unit square: cosines with this precision, a tapered exponential, and noise."""
    axis = np.linspace(0, 1, side)
    white = rng.standard_normal((len(precision), replicates))
    coefficients = np.linalg.solve(np.linalg.cholesky(precision).T, white)
    values = _cosines(len(precision), side) @ coefficients
    values += _small_scale_root(range_, side) @ rng.standard_normal(values.shape)
    return xr.DataArray(
        values.T.reshape(replicates, side, side),
        dims=("replicate", "x", "y"),
        coords={"x": axis, "y": axis},
    )


def _cosines(size: int, side: int) -> Matrix:
    waves = np.cos(2 * np.pi * np.outer(np.linspace(0, 1, side), np.arange(round(size**0.5))))
    return 0.5 * np.kron(waves, waves)


def _small_scale(parameters: dict[str, float], side: int) -> Matrix:
    """D: a Matern covariance under a Wendland taper, and the nugget."""
    points = np.indices((side, side)).reshape(2, -1).T
    squares = cdist(points, points, "sqeuclidean").astype(int)
    distance = np.sqrt(np.arange(1, squares.max() + 1)) / (side - 1)
    nu, x = parameters["smoothness"], distance / parameters["range"]
    matern = 2 ** (1 - nu) / gamma(nu) * x**nu * kv(nu, x)
    t = np.minimum(distance / parameters["support"], 1)
    taper = (1 - t) ** 6 * (35 * t**2 + 18 * t + 3) / 3
    variance = parameters["variance"]
    return np.append(variance + parameters["nugget"], variance * matern * taper)[squares]


@cache
def _small_scale_root(range_: float, side: int) -> Matrix:
    return np.linalg.cholesky(_small_scale(TRUTH | {"range": range_}, side))


def information_bound(precision: Matrix, range_: float, side: int = SIDE) -> dict[str, float]:
    """The median `parameter_errors` of an efficient, unbiased estimator that is told Q.

    This is for one replicate, and shrinks with the root of their number. The Fisher information
    is tr(C^-1 dC_i C^-1 dC_j) / 2, where C is the covariance of a field.
    """
    truth, basis, step = TRUTH | {"range": range_}, _cosines(len(precision), side), 1e-6
    small = _small_scale(truth, side)
    inverse = np.linalg.inv(basis @ np.linalg.solve(precision, basis.T) + small)
    slopes = [
        inverse @ (_small_scale(truth | {name: value + step}, side) - small) / step
        for name, value in truth.items()
    ]
    information = np.array([[np.sum(a * b.T) / 2 for a in slopes] for b in slopes])
    medians = norm.ppf(0.75) * np.sqrt(np.linalg.inv(information).diagonal())
    bound = dict(zip(truth, medians.tolist(), strict=True))
    return bound | {"nugget": bound["nugget"] / (truth["nugget"] * float(np.log(10)))}


def precision_errors(estimate: Matrix, truth: Matrix) -> dict[str, float]:
    """Relative Frobenius errors in Q and its inverse, and the percentages of its pattern missed.

    As in the paper, the diagonal counts among the true non-zeros.
    """

    def relative(found: Matrix, true: Matrix) -> float:
        return float(np.linalg.norm(found - true) / np.linalg.norm(true))

    return {
        "precision": relative(estimate, truth),
        "inverse": relative(np.linalg.inv(estimate), np.linalg.inv(truth)),
        "missed_nonzero": 100 * float(np.mean(estimate[truth != 0] == 0)),
        "missed_zero": 100 * float(np.mean(estimate[truth == 0] != 0)),
    }


def parameter_errors(estimate: dict[str, float], range_: float) -> dict[str, float]:
    """Absolute errors in the small-scale parameters. The nugget's is in its log to base 10."""
    truth = TRUTH | {"range": range_}
    errors = {name: abs(estimate[name] - value) for name, value in truth.items()}
    return errors | {"nugget": abs(float(np.log10(estimate["nugget"] / truth["nugget"])))}
