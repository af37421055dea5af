"""A default fit and prediction on each real task, split by stage.

GloSea4 comes with the sample data. The other tasks run if FSBGL_DATA names a folder with the files
that their studies read: ERA5's GRIB file, and a folder named after each other data set.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unittest import mock

import xarray as xr

import fsbgl_pymc as fs
from fsbgl_pymc._fitting import progress
from models import datasets, era5, iberia, networks, pacific

from .common import direct_seconds, seconds, table

STAGES = {
    "Small scale, under a simple Q": "Small scale",
    "Small scale, given Q": "Small scale",
    "Map of small-scale variance": "Scale map",
    "Sparse precision Q": "Q",
    "Laplace draws and their check": "Laplace",
    "Local covariance": "Local covariance",
    "Model of the mean": "Mean",
    "Regression on the predictors": "Mean",
    "Latent fields": "Latent fields",
}
COLUMNS = [*dict.fromkeys(STAGES.values()), "Other", "Prediction"]


@dataclass(frozen=True)
class Task:
    train: xr.DataArray
    truth: xr.DataArray
    fit_with: dict[str, Any] = field(default_factory=dict)
    predict_with: dict[str, Any] = field(default_factory=dict)


def _downscaling(data: datasets.Split, **options: Any) -> Task:
    return Task(data.train, data.truth, options, {"given": data.given})


def _network(fields: xr.DataArray, held: Any, **options: Any) -> Task:
    truth = fields.isel(station=held)
    return Task(fields.drop_isel(station=held), truth, options)


def _first_fold(fields: xr.DataArray, **options: Any) -> Task:
    return _network(fields, (fields["fold"] == 1).values.nonzero()[0], **options)


def _iberia(folder: Path) -> Task:
    train, test = iberia.read(folder / "iberia")
    return Task(train[0], test[0], {"predictors": train[1]}, {"predictors": test[1]})


TASKS: dict[str, Callable[[Path], Task]] = {
    "PM10": lambda folder: _network(networks.pm10(folder / "pm10"), list(range(7))),
    "Croatia": lambda folder: _first_fold(
        networks.croatia(folder / "croatia"), terrain=["elevation", "sea"]
    ),
    "Catalonia, Gaussian": lambda folder: _first_fold(networks.catalonia(folder / "catalonia")),
    "Catalonia, rain": lambda folder: _first_fold(
        networks.catalonia(folder / "catalonia"), transform="rain"
    ),
    "ERA5": lambda folder: _downscaling(
        era5.tasks(era5.read(folder / "era5-2mt-2019-03-uk.grib"))["thinned"]
    ),
    "Pacific": lambda folder: _downscaling(pacific.split(pacific.read(folder / "pacific"))),
    "Iberia": _iberia,
    "GloSea4": lambda _: _downscaling(datasets.glosea("coarse"), mean=0),
}


@contextmanager
def timed_stages(spent: Counter[str]) -> Iterator[None]:
    """Add each stage's time to `spent`. A stage within another counts towards the outer one."""
    stage, depth = progress.stage, 0

    @contextmanager
    def timed(title: str, shown: bool) -> Iterator[progress.Report]:
        nonlocal depth
        began, depth = time.perf_counter(), depth + 1
        with stage(title, shown) as report:
            yield report
        depth -= 1
        if not depth:
            spent[STAGES.get(title, "Other")] += time.perf_counter() - began

    with mock.patch.object(progress, "stage", timed):
        yield


def run(task: Task) -> tuple[Counter[str], fs.Fit, dict[str, float]]:
    """The seconds of each stage, the fit and its scores."""
    spent: Counter[str] = Counter()
    began = time.perf_counter()
    with timed_stages(spent), warnings.catch_warnings(action="ignore", category=fs.FitWarning):
        fit = fs.fit(task.train, **task.fit_with, random_seed=1, progressbar=False)
        fitted = time.perf_counter()
        spent["Other"] += fitted - began - spent.total()
        scores = fit.score(task.truth, **task.predict_with)
    spent["Prediction"] = time.perf_counter() - fitted
    return spent, fit, scores


def demo_seconds() -> float:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "models.demo", "--picture", f"{folder}/demo.png"]
        return seconds(lambda: subprocess.run(command, check=True, capture_output=True))


def main() -> None:
    folder = os.environ.get("FSBGL_DATA")
    names = sys.argv[1:] or (list(TASKS) if folder else ["GloSea4"])
    fields = fs.example_fields()
    run(Task(fields, fields))  # loads the compiled loops
    unit, rows = direct_seconds(), []
    for name in names:
        spent, fit, scores = run(TASKS[name](Path(folder or ".")))
        converged = not any("Q did not converge" in warning for warning in fit.warnings)
        stages = [f"{spent[column]:.1f}" if column in spent else "" for column in COLUMNS]
        total = [spent.total(), spent.total() / unit, f"{scores['crps']:.4f}"]
        rows.append([name, *stages, *total, "yes" if converged else "no"])
    print(f"The direct recipe took {unit:.1f} s. Stages are in seconds.\n")
    table(["Task", *COLUMNS, "All", "Direct values", "CRPS", "Q converged"], rows)
    if not sys.argv[1:]:
        demo = demo_seconds()
        print(f"The demo took {demo:.0f} s, or {demo / unit:.1f} direct values.")


if __name__ == "__main__":
    main()
