"""The trials of the simulation study: what each one does, their order, and the file they fill."""

import json
import time
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

import fsbgl_pymc as fs

from . import design

REPLICATES = (10, 30, 50, 100)
LAMBDAS = {f"{value:.3g}": float(value) for value in np.logspace(-1, 1, 5)}
MAX_SUPPORT = 0.4 * 2**0.5
"""Two fifths of the square's diagonal. The support's prior ends there."""

Result = dict[str, Any]
_OPENING = '{"case": '


@dataclass(frozen=True)
class Case:
    """The true graph and Matern range, and whether the fit mistakes the covariance for Wendland."""

    graph: str
    range: float = design.TRUTH["range"]
    wendland: bool = False


CASES = {
    "block-diagonal": Case("block-diagonal"),
    "hub and spoke": Case("hub and spoke"),
    "random": Case("random"),
    "short range": Case("block-diagonal", range=design.SHORT_RANGE),
    "Wendland": Case("block-diagonal", wendland=True),
}
MAIN_CASES = ("block-diagonal", "hub and spoke")


@dataclass(frozen=True)
class Trial:
    """One data set and its fits. Its fields depend on these values alone."""

    case: str
    replicates: int
    index: int
    side: int = design.SIDE
    frequencies: int = design.FREQUENCIES

    @classmethod
    def of(cls, result: Result) -> "Trial":
        return cls(*(result[field.name] for field in fields(cls)))

    def rng(self) -> np.random.Generator:
        return np.random.default_rng([zlib.crc32(self.case.encode()), self.replicates, self.index])


def plan(trials: int, other_trials: int, replicates: Sequence[int] = REPLICATES) -> list[Trial]:
    """Every trial, in an order that keeps the cells in proportion wherever the run stops."""
    counts = {case: trials if case in MAIN_CASES else other_trials for case in CASES}
    sizes = sorted(set(replicates))
    every = [Trial(case, n, i) for case in CASES for i in range(counts[case]) for n in sizes]
    return sorted(every, key=lambda trial: trial.index / counts[trial.case])


def run_trial(trial: Trial) -> Result:
    """Fit with the default priors, starts and penalty, and then at each of the paper's lambdas."""
    case, began = CASES[trial.case], time.process_time()
    truth = design.GRAPHS[case.graph](trial.frequencies)
    data = design.draw_fields(truth, case.range, trial.replicates, trial.rng(), trial.side)
    stages: list[fs.Fit] = []
    fit = fs.fit(
        data,
        basis=fs.Cosine(trial.frequencies),
        cov=fs.Wendland() if case.wendland else fs.TaperedMatern(),
        max_support=MAX_SUPPORT,
        mean=0,
        scale=None,
        method="map",
        progressbar=False,
        checkpoint=stages.append,
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fs.FitWarning)
        estimates = {} if case.wendland else at_each_lambda(stages[0], data)
    estimates["default"] = fit.precision
    return asdict(trial) | {
        "first_stage": stages[0].parameters,
        "parameters": fit.parameters,
        "errors": {name: design.precision_errors(q, truth) for name, q in estimates.items()},
        "warnings": [*fit.warnings, *(str(warning.message) for warning in caught)],
        "cpu_seconds": time.process_time() - began,
    }


def at_each_lambda(first_stage: fs.Fit, data: xr.DataArray) -> dict[str, design.Matrix]:
    """The paper's estimates of Q, which all share the small scale of the first stage."""
    alpha, nugget = first_stage.precision[0, 0], first_stage.parameters["nugget"]
    with pm.Model():
        gp = fs.FullScale(first_stage.basis, alpha, first_stage.cov, nugget)
        gp.marginal_likelihood("fields", data)
    return {name: gp.estimate_precision({}, value).precision for name, value in LAMBDAS.items()}


def run_trials(
    trials: Sequence[Trial], scheduler: str | None = None, workers: int | None = None
) -> Iterator[Result]:
    """Results as they finish: from this process, a running Dask scheduler, or local workers."""
    if not trials or (scheduler is None and workers is None):
        yield from map(run_trial, trials)
        return
    try:
        from dask.distributed import Client, as_completed
    except ImportError as error:
        raise ImportError('Workers need Dask: pip install "dask[distributed]"') from error

    local = {"n_workers": workers, "threads_per_worker": 1, "dashboard_address": None}
    with Client(scheduler) if scheduler else Client(host="127.0.0.1", **local) as client:
        futures = [client.submit(run_trial, t, priority=-k) for k, t in enumerate(trials)]
        for future in as_completed(futures):
            yield future.result()


class NotResults(ValueError):
    """A file that holds something other than trials, and so must not be added to."""


def read_results(path: Path) -> dict[Trial, Result]:
    """The finished trials in a file. A line that an interruption cut short is passed over."""
    results = {}
    for line in path.read_text(errors="replace").splitlines() if path.exists() else ():
        if not _OPENING.startswith(line[: len(_OPENING)]):
            raise NotResults(f"{path} is not a file of this study's results. Name another.")
        with suppress(json.JSONDecodeError):
            result = json.loads(line)
            results[Trial.of(result)] = result
    return results


def append_result(path: Path, result: Result) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.exists() and path.read_text()[-1:] not in ("", "\n")
    with path.open("a") as file:
        file.write("\n" * unfinished + json.dumps(result) + "\n")
