"""Gradient boosting as a rival in downscaling: scikit-learn's, with one model for all cells."""

import numpy as np
import xarray as xr

from . import rivals
from .datasets import degrees_apart, matrix

NEAREST, COMPONENTS, ADJACENT_COMPONENTS = 4, 20, 8
TREES = 300
MOST_ROWS = 120_000
"""Of (day, cell) pairs for each model. Neighbouring cells of one day say much the same."""


def predict(
    fine: xr.DataArray, coarse: list[xr.DataArray], new: list[xr.DataArray]
) -> tuple[np.ndarray, np.ndarray]:
    """(days, cells) predictions: of held-out blocks of the training days, and of the new days.

    The new days get the mean of the blocks' models. Each predicts the anomaly from its cell's mean.
    """
    from sklearn.ensemble import HistGradientBoostingRegressor

    y, (x, new_x) = matrix(fine), _features(fine, coarse, new)
    held_out, predicted = np.empty_like(y), np.zeros(new_x.shape[:2])
    rng = np.random.default_rng(0)
    for block in np.array_split(np.arange(len(y)), rivals.FOLDS):
        rest = np.delete(np.arange(len(y)), block)
        level = y[rest].mean(axis=0)
        days, cells = np.divmod(rng.permutation(y[rest].size)[:MOST_ROWS], y.shape[1])
        model = HistGradientBoostingRegressor(
            max_iter=TREES, max_features=0.3, early_stopping=False, random_state=0
        )
        model.fit(x[rest[days], cells], (y - level)[rest[days], cells])
        own, other = (
            level + model.predict(rows.reshape(-1, x.shape[2])).reshape(rows.shape[:2])
            for rows in (x[block], new_x)
        )
        held_out[block], predicted = own, predicted + other / rivals.FOLDS
    return held_out, predicted


def _features(
    fine: xr.DataArray, coarse: list[xr.DataArray], new: list[xr.DataArray]
) -> list[np.ndarray]:
    """(days, cells, features), for the training days and for the new ones.

    A cell has its position, mean and sd, and each predictor at the nearest coarse cells. A day has
    its place in the year and the leading principal components. Both have some of these for the day
    before and the day after.
    """
    cells = fine.stack(cell=("lat", "lon")).dropna("cell")
    static = np.column_stack([cells["lon"], cells["lat"], cells.mean("time"), cells.std("time")])
    ranks = [
        degrees_apart(cells, x.stack(cell=("lat", "lon"))).argsort(axis=1)[:, :NEAREST]
        for x in coarse
    ]
    both = [rivals.standardised(matrix(a), matrix(b)) for a, b in zip(coarse, new, strict=True)]
    parts = list(zip(*both, strict=True))
    scores = rivals.components(*map(np.hstack, parts), COMPONENTS)
    found = []
    for variables, leading, time in zip(parts, scores, (coarse[0].time, new[0].time), strict=True):
        near = [x[:, rank] for x, rank in zip(variables, ranks, strict=True)]
        local = np.stack([x.mean(axis=2) for x in near], axis=2)
        since_july = (time.dt.dayofyear.values[:, None] + 184) % 365
        columns = [static[None], *near, leading[:, None], since_july[:, None]]
        for shift in -1, 1:
            rows = time.to_index().get_indexer(time.values + np.timedelta64(shift, "D"))
            rows = np.where(rows < 0, np.arange(len(rows)), rows)
            columns += [local[rows], leading[rows, None, :ADJACENT_COMPONENTS]]
        whole = [np.broadcast_to(x, (*local.shape[:2], x.shape[2])) for x in columns]
        found.append(np.concatenate(whole, axis=2, dtype=np.float32))
    return found
