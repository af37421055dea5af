"""What a fit will need, so that one too large is refused before its first stage."""

from collections.abc import Sequence

import numpy as np

from .. import _memory
from .problems import Problem

_PLAIN, _PREDICTORS, _SERIES, _CENSORED, _GAPS = 180, 60, 150, 100, 250
"""Bytes a value at the peak, and what each feature adds: see `benchmarks/long_records.py`."""
_FEW_GAPS = 0.01


def bytes_needed(problems: Sequence[Problem]) -> int:
    def each(problem: Problem) -> int:
        features = problem.paired, problem.options.time, problem.transform
        costs = zip((_PREDICTORS, _SERIES, _CENSORED), features, strict=True)
        shares = np.isnan(problem.fields.values).mean(axis=0)
        gaps = _GAPS if np.mean(shares % 1) > _FEW_GAPS else 0  # an empty place has no gaps to fill
        return _PLAIN + gaps + sum(cost for cost, feature in costs if feature is not None)

    return sum(problem.fields.values.size * each(problem) for problem in problems)


def require_memory(problems: Sequence[Problem]) -> None:
    count = len(problems[0].fields.values)
    places = sum(len(problem.fields.places) for problem in problems)
    _memory.require(
        bytes_needed(problems),
        f"A fit to {count:,} fields at {places:,} places",
        "Let the searches see fewer of the fields, with sample_size=, or select a smaller region",
    )
