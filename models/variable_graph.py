"""Does a joint fit find which variables are linked at which scale?

Each level of a Wendland basis has its own random graph between the variables, with as many edges as
there are variables. The small scale and the noise are independent.
"""

import argparse
import time
import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

import fsbgl_pymc as fs
from fsbgl_pymc._bases import bind
from fsbgl_pymc._geometry import Geometry

from . import markdown

SIDE, FIELDS, PARTIAL_CORRELATION = 10, 60, 0.3
BASIS = fs.WendlandBasis(levels=2, nodes=3)
MODEL = {"basis": BASIS, "method": "map", "progressbar": False}


def random_precision(count: int, rng: np.random.Generator) -> np.ndarray:
    first, second = np.triu_indices(count, 1)
    while True:
        matrix, chosen = np.eye(count) / 2, rng.choice(len(first), count, replace=False)
        matrix[first[chosen], second[chosen]] = PARTIAL_CORRELATION * rng.choice([-1, 1], count)
        if np.linalg.eigvalsh(matrix + matrix.T)[0] > 0.1:
            return matrix + matrix.T


def simulate(count: int, rng: np.random.Generator) -> tuple[xr.Dataset, np.ndarray]:
    """The fields, and whether each of the (levels, pairs) is an edge."""
    axis = np.linspace(0, 1, SIDE)
    points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    basis, values = bind(BASIS, Geometry(False), points), np.zeros((count, FIELDS, len(points)))
    precisions = np.array([random_precision(count, rng) for _ in range(2)])
    for function, level in zip(basis(points).T.toarray(), basis.level, strict=True):
        root = np.linalg.cholesky(np.linalg.inv(precisions[level - basis.level.min()]))
        values += (root @ rng.normal(size=(count, FIELDS)))[..., None] * function
    small = 0.1 * np.exp(-cdist(points, points) / 0.1) + 0.02 * np.eye(len(points))
    values += rng.normal(size=values.shape) @ np.linalg.cholesky(small).T
    each = values.reshape(count, FIELDS, SIDE, SIDE)
    variables = {f"v{k}": (("field", "y", "x"), x) for k, x in enumerate(each)}
    return xr.Dataset(variables, {"y": axis, "x": axis}), precisions[
        :, *np.triu_indices(count, 1)
    ] != 0


def edges(fit: fs.Fit) -> np.ndarray:
    direct = fit.links["partial_correlation"].values[:2] != 0
    return direct[:, *np.triu_indices(direct.shape[1], 1)]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m models.variable_graph", description=__doc__)
    parser.add_argument("--variables", type=int, default=10)
    fields, truth = simulate(parser.parse_args(arguments).variables, np.random.default_rng(0))
    warnings.simplefilter("once", fs.FitWarning)
    start = time.perf_counter()
    found, rows = edges(fs.fit(fields, **MODEL)), []
    for level, (true, own) in enumerate(zip(truth, found, strict=True), 1):
        counts = true.size, true.sum(), (true & own).sum(), (true & ~own).sum(), (own & ~true).sum()
        rows.append([str(level), *map(str, counts)])
    print(markdown.table(["Level", "Pairs", "Edges", "Found", "Missed", "False"], rows))
    print(f"\nThe fit took {time.perf_counter() - start:.0f} s.")


if __name__ == "__main__":
    main()
