"""A climate model's scenario at 11 Iberian stations, from a fit to a reanalysis.

The stations are those of the VALUE experiment, from the ECA&D project. The predictors are NCEP's
reanalysis, and the model is CNRM-CM5, in the winters of 1983 to 2002 and, under RCP8.5, of 2081 to
2100. The Santander Meteorology Group publishes them all. Download VALUE_Iberia_*.rda,
NCEP_Iberia_*.rda and CMIP5_Iberia_*.rda from https://github.com/SantanderMetGroup/climate4R.datasets.
"""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.stats import rankdata

import fsbgl_pymc as fs

from . import datasets, iberia, markdown, rain, rivals

TRACE_MM = 0.05
Means = list[np.ndarray]
"""Each station's mean in the historical run, and in the future one."""


@dataclass(frozen=True)
class Data:
    stations: xr.DataArray
    reanalysis: list[xr.DataArray]
    historical: list[xr.DataArray]
    future: list[xr.DataArray]

    @property
    def runs(self) -> tuple[list[xr.DataArray], list[xr.DataArray]]:
        return self.historical, self.future

    @property
    def is_rain(self) -> bool:
        return self.stations.name == "pr"


def read(folder: str | Path, variable: str) -> Data:
    names = rain.PREDICTORS if variable == "pr" else iberia.PREDICTORS
    grids = (
        [iberia.read_grid(folder, source, name, run) for name in names]
        for source, run in (("NCEP", ""), ("CMIP5", ""), ("CMIP5", ".rcp85"))
    )
    return Data(iberia.read_grid(folder, "VALUE", variable), *grids)


def adjusted(fit: fs.Fit, data: Data) -> Means:
    return [_means(fit, data, fit.adjust(run, reference=data.historical)) for run in data.runs]


def unadjusted(fit: fs.Fit, data: Data) -> Means:
    return [_means(fit, data, regridded(run, data.reanalysis)) for run in data.runs]


def _means(fit: fs.Fit, data: Data, predictors: xr.Dataset | list[xr.DataArray]) -> np.ndarray:
    at = data.stations.isel(time=0, drop=True)
    return fit.predict(at, predictors=predictors)["mean"].mean("time").values


def regridded(run: list[xr.DataArray], like: list[xr.DataArray]) -> list[xr.DataArray]:
    """On the reanalysis' grids and in its units. Beyond the model's grid, its edge is repeated."""
    found = []
    for x, target in zip(run, like, strict=True):
        inside = {
            n: target[n].values.clip(x[n].values.min(), x[n].values.max()) for n in ("lat", "lon")
        }
        moved = x.interp(inside).assign_coords(lat=target["lat"], lon=target["lon"])
        found.append(in_units(moved, target.attrs["units"]))
    return found


def in_units(fields: xr.DataArray, units: str) -> xr.DataArray:
    conversions = {("K", "degC"): (1, -273.15), ("kg m-2 s-1", "mm"): (86_400, 0)}
    own = fields.attrs["units"]
    scale, shift = (1, 0) if own == units else conversions[own, units]
    return (scale * fields + shift).assign_attrs(units=units)


def ridge(data: Data) -> Means:
    """Each station on all the predictors. Both runs are standardised by the historical one."""
    sets = data.reanalysis, *(regridded(run, data.reanalysis) for run in data.runs)
    x, *runs = (np.hstack([datasets.matrix(one) for one in rain.with_root(s)]) for s in sets)
    (x,), new = rivals.standardised(x), np.vstack(rivals.standardised(*runs))
    columns = [
        rivals.ridge(x[~np.isnan(y)], y[~np.isnan(y), None], new)[0] for y in data.stations.values.T
    ]
    predicted = np.hstack(columns).clip(min=0 if data.is_rain else -np.inf)
    return [part.mean(axis=0) for part in np.split(predicted, [len(runs[0])])]


def own_series(data: Data) -> list[np.ndarray]:
    """The model's own variable in both runs, at the cell nearest to each station."""
    own = (next(x for x in run if x.name == data.stations.name) for run in data.runs)
    units = data.stations.attrs["units"]
    return [in_units(datasets.nearest(x, data.stations), units).values for x in own]


def mapped(data: Data) -> Means:
    historical, future = own_series(data)
    return [
        np.array(
            [
                quantile_delta_mapping(*series, ratios=data.is_rain).mean()
                for series in zip(data.stations.values.T, historical.T, run.T, strict=True)
            ]
        )
        for run in (historical, future)
    ]


def quantile_delta_mapping(
    observed: np.ndarray, historical: np.ndarray, run: np.ndarray, ratios: bool
) -> np.ndarray:
    """The observed quantile at each value's rank in its run, plus the model's change there.

    This is the method of Cannon, Sobie and Murdock (2015). With `ratios`, as for rain, the change
    is a factor. Values below a trace are then made small and random, and are dry again afterwards.
    """
    series = [observed[~np.isnan(observed)], historical, run]
    if ratios:
        rng = np.random.default_rng(0)
        series = [np.where(x < TRACE_MM, rng.uniform(1e-6, TRACE_MM, len(x)), x) for x in series]
    levels = (rankdata(series[2]) - 0.5) / len(run)
    target, modelled = (np.quantile(x, levels, method="hazen") for x in series[:2])
    if not ratios:
        return target + run - modelled
    found = target * series[2] / modelled
    return np.where(found < TRACE_MM, 0, found)


def summary(data: Data, means: Means) -> tuple[float, float]:
    """The mean absolute station bias, and the stations' mean change: in K, or in % for rain."""
    observed, (historical, future) = data.stations.mean("time").values, means
    if data.is_rain:
        bias, change = 100 * (historical / observed - 1), 100 * (future / historical - 1)
    else:
        bias, change = historical - observed, future - historical
    return float(np.abs(bias).mean()), float(change.mean())


def study(data: Data) -> str:
    transform = "rain" if data.is_rain else None
    fit = fs.fit(
        data.stations,
        predictors=data.reanalysis,
        transform=transform,
        random_seed=1,
        progressbar=False,
    )
    print(fit, file=sys.stderr)
    methods = {
        "fsbgl-pymc, with fit.adjust": adjusted(fit, data),
        "fsbgl-pymc, only regridded": unadjusted(fit, data),
        "Ridge regression, on standardised runs": ridge(data),
        "Quantile delta mapping": mapped(data),
        "The model's nearest cell": [x.mean(axis=0) for x in own_series(data)],
    }
    rows = [[name, *(f"{x:.2f}" for x in summary(data, means))] for name, means in methods.items()]
    title, unit = ("Rain", "%") if data.is_rain else ("Temperature", "K")
    return markdown.table([title, f"Mean absolute bias ({unit})", f"Change ({unit})"], rows)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m models.scenario", description=__doc__)
    parser.add_argument("folder", help=f"your copy of {iberia.SOURCE}")
    parser.add_argument("--variables", nargs="+", choices=["tas", "pr"], default=["tas", "pr"])
    chosen = parser.parse_args(arguments)
    try:
        sets = [read(chosen.folder, variable) for variable in chosen.variables]
    except FileNotFoundError as error:
        parser.error(str(error))
    for data in sets:
        print(study(data), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
