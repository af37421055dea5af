"""Tell rows that are each a place of their own from the rows of fixed stations."""

import numpy as np
import pandas as pd

from ..._types import Ints


def position_numbers(pair: pd.DataFrame) -> Ints:
    """For each row of coordinates, the number of its position, in order of first appearance."""
    return pair.groupby(list(pair.columns), sort=False, dropna=False).ngroup().to_numpy()


def is_survey(pair: pd.DataFrame) -> bool:
    """Whether most rows lie at a position that no other row has."""
    shared = pair.dropna().duplicated(keep=False)
    return bool(shared.sum() < len(shared) / 2)


def are_tracks(pair: pd.DataFrame, ids: np.ndarray) -> bool:
    """Whether most rows that repeat an id have a position that is new to that id.

    A single move is never enough, since it may be a mistyped position.
    """
    known = pair.notna().all(axis=1).to_numpy()
    visits = pd.DataFrame({"id": pd.factorize(ids)[0], "position": position_numbers(pair)})[known]
    platforms = visits["id"].nunique()
    moves, repeats = len(visits.drop_duplicates()) - platforms, len(visits) - platforms
    return moves > max(1, repeats / 2)
