"""How many lags and patterns, and how many links between those: by forecasts of held-out blocks.

The patterns too are found without the block, since those of a whole record are chosen partly for
having lasted in it. Each pattern's error counts by its logarithm, as in a Gaussian likelihood, and
the rest of the field counts for as much as all the patterns. So does the plain total, which the
leading patterns rule.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from ..._folds import blocks, clearly_better
from ..._model.autoregression import Autoregression
from ..._types import Floats, Ints
from .regressions import (
    ScoreRegression,
    errors_of,
    lag_products,
    leading_patterns,
    slopes_from,
    squares_from,
)

USUAL_LAGS = 3
MOST_PATTERNS, WINDOWS_FOR_A_PATTERN = 64, 4
_COUNTS = (4, 8, 16, 32)
_PENALTIES = (np.inf, *10 ** np.arange(1, -4.1, -0.5))
_THRESHOLDS = (3.0, 2.0, 1.0, 0.0)
_BLOCKS = 10


class Form(NamedTuple):
    patterns: int
    lags: int
    penalty: float


class Selected(NamedTuple):
    form: Form
    own: Floats
    """(patterns, lags): each score's slopes on its own past, where it was held out."""
    rest: Floats
    """The sums of lagged products of what the patterns left there."""


def choose_form(fields: Floats, rows: Ints, phi: float, asked: Autoregression) -> Selected | None:
    """None unless a form beats `phi` alone by two standard errors, or `phi` alone is ruled out."""
    most = min(MOST_PATTERNS, fields.shape[1], len(rows) // WINDOWS_FOR_A_PATTERN)
    counts = {None: [0, *_COUNTS, most], True: [0], False: [*_COUNTS, most]}[asked.separable]
    counts = sorted({count for count in counts if count <= most})
    orders = [asked.lags] if asked.lags else range(1, rows.shape[1])
    whole, weights = lag_products(fields, fields, rows), np.ones(most + 2)
    weights[-2:] = min(fields.shape[1] - most, most), most
    found: dict[Form | None, list[Floats]] = {}
    folds = [(np.delete(np.arange(len(rows)), held), held) for held in blocks(len(rows))]
    scores = [fields @ leading_patterns(fields[rows[rest, 0]], most) for rest, _ in folds]
    held_out = (x[rows[held]] for x, (_, held) in zip(scores, folds, strict=True))
    sums = np.array([np.einsum("tar,tbr->rab", x, x) for x in held_out])
    for own, fold, others in zip(scores, folds, sums.sum(axis=0) - sums, strict=True):
        for form, squares in _forecasts(own[rows], whole, others, *fold, phi, counts, orders):
            found.setdefault(form, []).append(squares)
    losses = {form: _losses(_with_total(np.vstack(x)), weights) for form, x in found.items()}
    plain = losses.pop(None)
    form = min(filter(None, losses), key=lambda key: losses[key].sum())
    ruled_out = asked.separable is False or (asked.lags or 1) > 1
    if not ruled_out and not clearly_better(plain - losses[form]):
        return None
    kept = sums.sum(axis=0)[: form.patterns]
    return Selected(form, slopes_from(kept, form.lags), whole.sum(axis=0) - kept.sum(axis=0))


def _with_total(squares: Floats) -> Floats:
    return np.column_stack([squares, squares.sum(axis=1)])


def _losses(squares: Floats, weights: Floats) -> Floats:
    """That of each of ten blocks, at its own variances, so that no stormy spell decides alone."""
    sums = np.array([squares[block].sum(axis=0) for block in blocks(len(squares), _BLOCKS)])
    return np.log(sums + 1e-300) @ weights


def _forecasts(
    scores: Floats,
    whole: Floats,
    by_pattern: Floats,
    rest: Ints,
    held: Ints,
    phi: float,
    counts: list[int],
    orders: list[int] | range,
) -> Iterator[tuple[Form | None, Floats]]:
    """The (held, patterns + 1) squared errors, with the rest's last."""
    beyond, new = (whole - scores @ scores.mT)[held], scores[held]

    def squares(slopes: Floats) -> Floats:
        errors = new[:, 0] - slopes @ new[:, 1 : len(slopes) + 1]
        return np.column_stack([errors**2, squares_from(beyond, slopes).clip(min=0)])

    yield None, squares(np.array([phi]))
    for count, order in product(counts, orders):
        own = scores[rest, :, :count]
        sums = whole[rest].sum(axis=0) - by_pattern[:count].sum(axis=0)
        others = squares(
            slopes_from(sums, order) if sums[0, 0] > 1e-9 * whole.max() else np.zeros(1)
        )
        if not count:
            yield Form(0, order, np.inf), others
            continue
        regression = ScoreRegression(own, slopes_from(by_pattern[:count], order))
        for penalty in _PENALTIES:
            errors = errors_of(new[..., :count], regression.slopes(np.full(count, penalty)))
            yield Form(count, order, penalty), np.column_stack([errors**2, others[:, count:]])


def sparse_slopes(scores: Floats, form: Form, own: Floats) -> tuple[Floats, Floats]:
    """For lagged scores: the slopes, and their held-out errors.

    A pattern takes another penalty than the form's if that is better for it by a standard error.
    Then it takes the highest threshold on its links that does no worse.
    """
    cuts, columns = blocks(len(scores)), np.arange(form.patterns)
    folds = [ScoreRegression(np.delete(scores, held, axis=0), own) for held in cuts]

    def errors(penalties: Floats, thresholds: Floats) -> Floats:
        each = zip(cuts, folds, strict=True)
        return np.vstack([errors_of(scores[k], x.slopes(penalties, thresholds)) for k, x in each])

    def losses(penalties: Floats | float, thresholds: Floats | float) -> Floats:
        """(blocks, r)."""
        found = errors(penalties + 0.0 * columns, thresholds + 0.0 * columns)
        return _losses(found**2, np.eye(form.patterns))

    each = np.array([losses(penalty, 0.0) for penalty in _PENALTIES])
    best, usual = each.sum(axis=1).argmin(axis=0), each[_PENALTIES.index(form.penalty)]
    better = [clearly_better(usual[:, k] - each[best[k], :, k], 1.0) for k in columns]
    penalties = np.where(better, np.array(_PENALTIES)[best], form.penalty)
    each = np.array([losses(penalties, threshold).sum(axis=0) for threshold in _THRESHOLDS])
    thresholds = np.array(_THRESHOLDS)[np.argmax(each <= each[-1], axis=0)]
    slopes = ScoreRegression(scores, own).slopes(penalties, thresholds)
    return slopes, errors(penalties, thresholds)
