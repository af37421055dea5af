"""Forecasts, beside persistence and a ridge-penalised vector autoregression.

The tasks are ERA5 temperature an hour ahead, the Pacific's sea surface temperature six months
ahead, and Irish wind a day ahead. `models.era5`, `models.pacific` and `models.irish_wind` read the
data, and credit their makers.
"""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

import fsbgl_pymc as fs

from . import era5, irish_wind, markdown, pacific, ridge_var, rivals

Scores = dict[str, float]
SOURCES = {"era5": era5.SOURCE, "pacific": pacific.SOURCE, "wind": irish_wind.SOURCE}
SEPARABLE = fs.Autoregression("time", lags=1, separable=True)


@dataclass(frozen=True)
class Task:
    """The first `training` fields train. Later ones are forecast from a `window` of fields."""

    fields: xr.DataArray
    training: int
    targets: range
    lead: int = 1
    """The steps from the last field of a window to its target."""
    window: int = 4
    harmonics: int = 0
    """Of a daily cycle in the mean."""
    by_place: bool = False
    """Whether the RMSE is the mean of each place's own."""

    def anomalies(self) -> np.ndarray:
        """(time, place), less each place's mean and daily cycle in training, by least squares."""
        values, columns = _matrix(self.fields), [np.ones(len(self.fields))]
        for k in range(1, self.harmonics + 1):
            angle = 2 * np.pi * k * self.fields["time.hour"].values / 24
            columns += [np.cos(angle), np.sin(angle)]
        design, train = np.column_stack(columns), slice(self.training)
        return values - design @ np.linalg.lstsq(design[train], values[train])[0]

    def rmse(self, errors: np.ndarray) -> float:
        return float(np.sqrt(np.mean(errors**2, axis=0 if self.by_place else None)).mean())

    def scores(self, errors: np.ndarray, sd: np.ndarray) -> Scores:
        return rivals.gaussian_scores(errors, sd) | {"rmse": self.rmse(errors)}


def _matrix(fields: xr.DataArray) -> np.ndarray:
    """A row for each field, and a column for each place that has values."""
    values = fields.values.reshape(len(fields), -1)
    return values[:, np.isfinite(values).any(axis=0)]


def read(name: str, path: str) -> Task:
    if name == "era5":
        fields, first = era5.read(path), era5.TRAINING_HOURS
        return Task(fields, first, range(first + 4, len(fields), 5), harmonics=2)
    if name == "pacific":
        fields, first = pacific.read(path), pacific.TRAINING_MONTHS
        return Task(fields, first, range(first + 6, len(fields), 5), lead=6)
    fields, first = irish_wind.read(path), irish_wind.TRAINING_DAYS
    return Task(fields, first, range(first, len(fields)), window=3, by_place=True)


def persistence(task: Task) -> Scores:
    """The last anomaly, with the sd of each place's errors in training."""
    values, targets = task.anomalies(), np.array(task.targets)
    changes = values[task.lead : task.training] - values[: task.training - task.lead]
    sd = np.sqrt(np.mean(changes**2, axis=0))
    return task.scores(values[targets] - values[targets - task.lead], sd)


def ridge(task: Task) -> Scores:
    """A direct regression of the target's anomalies on those of the window."""
    values, targets = task.anomalies(), np.array(task.targets)
    training = values[: task.training]
    form = ridge_var.choose(training, task.lead, task.window)
    return task.scores(
        values[targets] - form.predict(training, form.earlier(values, targets)), form.sd
    )


def windows(task: Task) -> tuple[xr.DataArray, xr.DataArray]:
    """The targets and their windows, stacked along "forecast" under the first one's times."""

    def stacked(offsets: np.ndarray) -> xr.DataArray:
        rows = np.add.outer(task.targets, offsets)
        like = task.fields[rows[0]].expand_dims(forecast=np.arange(len(rows)))
        return like.copy(data=task.fields.values[rows])

    return stacked(np.array([0])), stacked(np.arange(1 - task.window, 1) - task.lead)


def ours(task: Task, time: str | fs.Autoregression) -> Scores:
    mean = {"mean": fs.Seasonal(task.harmonics, period="day")} if task.harmonics else {}
    fit = fs.fit(task.fields[: task.training], time=time, **mean, random_seed=1, progressbar=False)
    print(fit, file=sys.stderr)
    if task.harmonics:  # the mean depends on the date, so each forecast must keep its own
        fields, starts = task.fields, np.array(task.targets) - task.lead - task.window + 1
        pairs = [
            (fields[i : i + 1], fields[start : start + task.window])
            for i, start in zip(task.targets, starts, strict=True)
        ]
    else:
        pairs = [windows(task)]
    found = xr.concat([fit.score(*pair, by="location") for pair in pairs], "call")
    errors = _matrix(found["rmse"])
    scores = {name: float(found[name].mean()) for name in ("crps", "coverage")}
    return scores | {"rmse": task.rmse(errors)}


METHODS = {
    "defaults": ('fsbgl-pymc, `time="time"`', partial(ours, time="time")),
    "separable": ("fsbgl-pymc, separable with one lag", partial(ours, time=SEPARABLE)),
    "ridge": ("Ridge vector autoregression", ridge),
    "persistence": ("Persistence", persistence),
}


def study(task: Task, rows: Sequence[str]) -> str:
    lines = []
    for label, run in (METHODS[row] for row in rows):
        found = run(task)
        lines.append([label, *(f"{found[name]:.4f}" for name in ("crps", "rmse", "coverage"))])
    rmse = "Mean of the stations' RMSE" if task.by_place else "RMSE"
    return markdown.table(["Method", "CRPS", rmse, "95% coverage"], lines)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m models.forecasts", description=__doc__)
    parser.add_argument("task", choices=SOURCES)
    copies = "; ".join(f"for {name}, {source}" for name, source in SOURCES.items())
    parser.add_argument("path", help=f"your file, or folder of files: {copies}")
    parser.add_argument(
        "--rows", nargs="+", choices=METHODS, default=METHODS, help="(default: all)"
    )
    chosen = parser.parse_args(arguments)
    try:
        task = read(chosen.task, chosen.path)
    except FileNotFoundError as error:
        parser.error(str(error))
    print(f"{len(task.targets):,} forecasts\n\n{study(task, chosen.rows)}")


if __name__ == "__main__":
    main()
