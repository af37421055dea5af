"""The tables of the simulation study: our figures, with the paper's in brackets."""

from collections.abc import Iterable, Sequence
from functools import cache

import numpy as np

from . import design, paper
from .markdown import table
from .trials import CASES, LAMBDAS, MAIN_CASES, REPLICATES, Result, Trial

Cells = dict[str, dict[int, list[Result]]]
"""The results of each case at each number of replicates."""

MEASURES = {
    "precision": "Q",
    "inverse": "Q⁻¹",
    "missed_nonzero": "Missed non-zero (%)",
    "missed_zero": "Missed zero (%)",
}
PARAMETERS = ("variance", "nugget", "support", "range", "smoothness")


def describe(results: Sequence[Result]) -> str:
    """Every table, as Markdown. Cells without a finished trial are left out or marked by a dash."""
    cells: Cells = {case: {} for case in CASES}
    for result in sorted(results, key=lambda result: result["replicates"]):
        cells[result["case"]].setdefault(result["replicates"], []).append(result)
    matern = {case: cells[case] for case in CASES if not CASES[case].wendland}
    sections = {
        "Trials": _counts(cells),
        "Median error in Q at the paper's lambdas": _by_lambda(cells),
        "Median errors with the default penalty (the paper's best lambda)": _default(matern),
        "Median absolute errors in the small scale": _small_scale(matern),
        "The same, over the information bound, for both main graphs together": _efficiency(cells),
        "Mean log10 nugget, where the truth is -2": _nuggets(cells),
    }
    return "\n\n".join(f"### {title}\n\n{text}" for title, text in sections.items())


def _counts(cells: Cells) -> str:
    rows = [[case, *(str(len(cells[case].get(n, ()))) for n in REPLICATES)] for case in cells]
    every = [result for case in cells.values() for cell in case.values() for result in cell]
    warned = sum(bool(result["warnings"]) for result in every)
    return f"{_wide(['Case'], rows)}\n\n{warned} of {len(every)} trials gave a warning."


def _by_lambda(cells: Cells) -> str:
    rows, ratios = [], []
    for case, lambdas in paper.BY_LAMBDA.items():
        for name in LAMBDAS if cells[case] else ():
            ours = {n: _median(cell, name, "precision") for n, cell in cells[case].items()}
            rows.append([case, name, *_along(ours, lambdas[name]["precision"])])
            if case in MAIN_CASES:
                ratios += [ours[n] / _at(lambdas[name]["precision"], n) for n in ours]
    text = _wide(["Graph", "λ"], rows)
    if ratios:
        text += (
            f"\n\nIn the {len(ratios)} cells of the two main graphs, our error is "
            f"{min(ratios):.2f} to {max(ratios):.2f} times the paper's."
        )
    return text


def _default(cells: Cells) -> str:
    rows, pairs = [], []
    for case in cells:
        for n, cell in cells[case].items():
            both = {m: (_median(cell, "default", m), _at(paper.BEST[case][m], n)) for m in MEASURES}
            rows.append([case, str(n), *(_beside(*pair) for pair in both.values())])
            if case in MAIN_CASES and n >= 50:
                pairs.append(both["precision"])
    text = table(["Case", "N", *MEASURES.values()], rows)
    if pairs:
        text += (
            f"\n\nOver the {len(pairs)} cells of the two main graphs at N = 50 and 100, the error "
            f"in Q averages {_beside(*np.mean(pairs, axis=0))}."
        )
    return text


def _small_scale(cells: Cells) -> str:
    rows = []
    for case in cells:
        for n, cell in cells[case].items():
            ours = np.median([_errors(result) for result in cell], axis=0)
            theirs = [_at(paper.BEST[case][name], n) for name in PARAMETERS]
            rows.append([case, str(n), *map(_beside, ours, theirs)])
    return table(["Case", "N", *_titles()], rows)


def _efficiency(cells: Cells) -> str:
    """Each median, with the 90% interval from resampling the trials."""
    rows, rng = [], np.random.default_rng(0)
    for n in REPLICATES:
        pooled = [result for case in MAIN_CASES for result in cells[case].get(n, ())]
        if not pooled:
            continue
        pooled.sort(key=lambda result: (result["case"], result["index"]))
        ratios = np.array([_errors(result) / _bounds(Trial.of(result)) for result in pooled])
        resampled = np.median(rng.choice(ratios, (2000, len(ratios))), axis=1)
        figures = zip(np.median(ratios, 0), *np.quantile(resampled, [0.05, 0.95], 0), strict=True)
        texts = [f"{middle:.2f} [{low:.1f}, {high:.1f}]" for middle, low, high in figures]
        rows.append([str(n), str(len(pooled)), *texts])
    return table(["N", "Trials", *_titles()], rows)


def _nuggets(cells: Cells) -> str:
    rows = []
    for case, theirs in paper.LOG_NUGGET.items():
        ours = {
            n: float(np.mean([np.log10(result["parameters"]["nugget"]) for result in cell]))
            for n, cell in cells[case].items()
        }
        rows.append(
            ["Wendland" if CASES[case].wendland else "tapered Matérn", *_along(ours, theirs)]
        )
    return _wide(["Fitted covariance"], rows)


def _median(cell: list[Result], penalty: str, measure: str) -> float:
    return float(np.median([result["errors"][penalty][measure] for result in cell]))


def _errors(result: Result) -> design.Matrix:
    errors = design.parameter_errors(result["parameters"], CASES[result["case"]].range)
    return np.array([errors[name] for name in PARAMETERS])


def _bounds(trial: Trial) -> design.Matrix:
    return _bounds_for_one(trial.case, trial.side, trial.frequencies) / np.sqrt(trial.replicates)


@cache
def _bounds_for_one(name: str, side: int, frequencies: int) -> design.Matrix:
    case = CASES[name]
    bound = design.information_bound(design.GRAPHS[case.graph](frequencies), case.range, side)
    return np.array([bound[parameter] for parameter in PARAMETERS])


def _titles() -> list[str]:
    return ["log10 nugget" if name == "nugget" else name for name in PARAMETERS]


def _at(row: paper.Row, replicates: int) -> float:
    return row[REPLICATES.index(replicates)]


def _beside(ours: float, theirs: float) -> str:
    return f"{ours:.{3 if abs(ours) < 1 else 2 if abs(ours) < 10 else 1}f} ({theirs:.3g})"


def _along(ours: dict[int, float], theirs: paper.Row) -> list[str]:
    return [_beside(ours[n], _at(theirs, n)) if n in ours else "-" for n in REPLICATES]


def _wide(labels: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return table([*labels, *(f"N = {n}" for n in REPLICATES)], rows)
