"""How many lags and patterns, and how many links between those: by forecasts of held-out blocks.

The patterns too are found without the block, since those of a whole record are chosen partly for
having lasted in it. Each pattern's error counts by its logarithm, as in a Gaussian likelihood, and
the rest of the field counts for as much as all the patterns. So does the plain total, which the
leading patterns rule.

Further lags matter little one step ahead, and more later on. So the best form with each number of
lags is also judged by the patterns' total error over the next few steps.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from ..._folds import blocks, clearly_better
from ..._model.autoregression import Autoregression
from ..._types import Floats
from .regressions import (
    ScoreRegression,
    Windows,
    errors_of,
    leading_patterns,
    slopes_from,
    squares_from,
)

USUAL_LAGS = 3
MOST_PATTERNS, WINDOWS_FOR_A_PATTERN = 64, 4
_COUNTS = (4, 8, 16, 32)
_PENALTIES = (np.inf, *10 ** np.arange(1, -4.1, -0.5))
_THRESHOLDS = (3.0, 2.0, 1.0, 0.0)
_BLOCKS, _LONGEST_LEAD = 10, 8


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


def choose_form(
    fields: Floats, windows: Windows, phi: float, asked: Autoregression
) -> Selected | None:
    """None unless a form beats `phi` alone by two standard errors, or `phi` alone is ruled out."""
    most = min(MOST_PATTERNS, fields.shape[1], len(windows) // WINDOWS_FOR_A_PATTERN)
    counts = {None: [0, *_COUNTS, most], True: [0], False: [*_COUNTS, most]}[asked.separable]
    counts = sorted({count for count in counts if count <= most})
    orders = [asked.lags] if asked.lags else range(1, windows.order + 1)
    whole, weights = windows.products(fields, fields), np.ones(most + 2)
    weights[-2:] = min(fields.shape[1] - most, most), most
    cuts = [(np.delete(np.arange(len(windows)), held), held) for held in blocks(len(windows))]
    scores = [fields @ leading_patterns(fields[windows.rows[rest, 0]], most) for rest, _ in cuts]
    held_out = (windows.take(held).lagged(x) for x, (_, held) in zip(scores, cuts, strict=True))
    sums = np.array([np.einsum("tar,tbr->rab", x, x) for x in held_out])
    folds = [
        _Fold(
            own,
            windows.take(rest),
            windows.take(held),
            whole[rest].sum(axis=0),
            whole[held],
            others,
        )
        for own, (rest, held), others in zip(scores, cuts, sums.sum(axis=0) - sums, strict=True)
    ]
    found: dict[Form | None, list[Floats]] = {}
    for fold in folds:
        for form, squares in fold.forecasts(phi, counts, orders):
            found.setdefault(form, []).append(squares)
    losses = {form: _losses(_with_total(np.vstack(x)), weights) for form, x in found.items()}
    plain, forms = losses.pop(None), list(filter(None, losses))

    def loss_at_all_leads(form: Form) -> float:
        later = np.concatenate([fold.later_squares(form) for fold in folds])
        return float(losses[form].sum() + _losses(later[:, None], weights[-1:]).sum())

    by_lags = ([x for x in forms if x.lags == order] for order in orders)
    form = min((min(x, key=lambda key: losses[key].sum()) for x in by_lags), key=loss_at_all_leads)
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


@dataclass(frozen=True, eq=False)
class _Fold:
    scores: Floats
    """(times, patterns), on patterns that were found without the held-out block."""
    training: Windows
    held: Windows
    training_sums: Floats
    held_products: Floats
    """The lagged products of whole fields."""
    by_pattern: Floats
    """Those of each pattern's scores, summed over the other blocks."""

    def _slopes_of_rest(self, count: int, order: int) -> Floats:
        sums = self.training_sums - self.by_pattern[:count].sum(axis=0)
        is_left = sums[0, 0] > 1e-9 * self.held_products.max()
        return slopes_from(sums, order) if is_left else np.zeros(order)

    def _regression(self, count: int, order: int) -> ScoreRegression:
        own = slopes_from(self.by_pattern[:count], order)
        return ScoreRegression(self.training.lagged(self.scores[:, :count]), own)

    def forecasts(
        self, phi: float, counts: list[int], orders: list[int] | range
    ) -> Iterator[tuple[Form | None, Floats]]:
        """The (held, patterns + 1) squared errors one step ahead, with the rest's last."""
        new = self.held.lagged(self.scores)
        beyond = self.held_products - new @ new.mT

        def squares(slopes: Floats) -> Floats:
            errors = new[:, 0] - slopes @ new[:, 1 : len(slopes) + 1]
            return np.column_stack([errors**2, squares_from(beyond, slopes).clip(min=0)])

        yield None, squares(np.array([phi]))
        for count, order in product(counts, orders):
            others = squares(self._slopes_of_rest(count, order))
            if not count:
                yield Form(0, order, np.inf), others
                continue
            regression = self._regression(count, order)
            for penalty in _PENALTIES:
                errors = errors_of(new[..., :count], regression.slopes(np.full(count, penalty)))
                yield Form(count, order, penalty), np.column_stack([errors**2, others[:, count:]])

    def later_squares(self, form: Form) -> Floats:
        """(held,): the patterns' squared errors, summed over the leads from 2 to the longest.

        The error at one lead is the error one step ahead, plus what the slopes carry on of the
        errors at the shorter leads.
        """
        (count, order, penalty), size = form, self.scores.shape[1]
        slopes = np.multiply.outer(self._slopes_of_rest(count, order), np.eye(size))
        if count:
            own = self._regression(count, order).slopes(np.full(count, penalty))
            slopes[:, :count, :count] = own.reshape(order, count, count)
        errors = [errors_of(self.held.lagged(self.scores), slopes.reshape(-1, size))]
        for _ in range(1, _LONGEST_LEAD):
            errors.append(error := errors[0].copy())
            for lag, (slope, earlier) in enumerate(zip(slopes, errors[-2::-1], strict=False), 1):
                error[lag:] += earlier[:-lag] @ slope
        return np.sum(np.square(errors[1:]), axis=(0, 2))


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
