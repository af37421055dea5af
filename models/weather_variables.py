"""Daily tmin, tmax and rain at ungauged Alpine stations: one joint fit beside three separate ones.

Each is fitted to 2000 to 2002 at four fifths of the stations. The other stations are then drawn for
2003 and 2004, given those. The data are as in `models.trentino`.
"""

import argparse
import time
import warnings
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path

import numpy as np
import xarray as xr

import fsbgl_pymc as fs

from . import markdown, trentino

NAMES = tuple(trentino.VARIABLES)
TRANSFORMS = {"pr": "rain"}
DRAWS = 64


def read(path: str | Path) -> xr.Dataset:
    """At the stations at which every variable is over 80% complete."""
    each = {name: trentino.whole_record(path, name) for name in NAMES}
    fields = xr.Dataset(each).sel(time=slice("2000", "2004"))
    return fields.isel(station=(fields.notnull().mean("time") > 0.8).to_dataarray().all("variable"))


def held_out(fields: xr.Dataset, fold: int) -> tuple[xr.Dataset, dict[str, dict]]:
    """The truth at every fifth station; and each model's "draws", "crps" and "seconds" to fit."""
    held = np.arange(fields.sizes["station"]) % trentino.FOLDS == fold
    training = fields.sel(time=slice("2002")).isel(station=~held)
    later = fields.sel(time=slice("2003", None))
    truth, given = later.isel(station=held), later.isel(station=~held)
    model = {"mean": fs.Seasonal(), "terrain": "elevation", "random_seed": 1, "progressbar": False}

    start = time.perf_counter()
    fits = {name: fs.fit(training[name], transform=TRANSFORMS.get(name), **model) for name in NAMES}
    middle = time.perf_counter()
    joint = fs.fit(training, transform=TRANSFORMS, **model)
    seconds = middle - start, time.perf_counter() - middle

    apart = {
        name: fit.simulate(truth[name], given[name], draws=DRAWS, random_seed=seed)
        for seed, (name, fit) in enumerate(fits.items())
    }
    return truth, {
        "Separate": {
            "draws": xr.Dataset(apart),
            "scores": {k: x.score(truth[k], given[k], by="location") for k, x in fits.items()},
            "seconds": seconds[0],
        },
        "Joint": {
            "draws": joint.simulate(truth, given, draws=DRAWS, random_seed=0),
            "scores": joint.score(truth, given, by="location"),
            "seconds": seconds[1],
        },
    }


def energy_score(draws: xr.Dataset, truth: xr.Dataset) -> float:
    """That of the three values of a station's day, each in units of its variable's sd."""
    x, y = ((each / truth.std()).to_dataarray() for each in (draws, truth))

    def distance(a: xr.DataArray, b: xr.DataArray) -> xr.DataArray:
        return np.sqrt(((a - b) ** 2).sum("variable", skipna=False)).mean("draw")

    return float((distance(x, y) - distance(x, x.roll(draw=1)) / 2).mean())


def dependence(values: xr.Dataset, centre: xr.Dataset) -> list[str]:
    """The correlations of the errors about a prediction, and how often tmin exceeds tmax."""
    errors = values - centre
    correlations = [
        f"{float(xr.corr(errors[a], errors[b])):.2f}" for a, b in combinations(NAMES, 2)
    ]
    excess = values["tmin"] - values["tmax"]
    return [*correlations, f"{float((excess > 0).sum() / excess.count()):.2%}"]


def tables(folds: Sequence[tuple[xr.Dataset, dict[str, dict]]]) -> str:
    truth = xr.concat([truth for truth, _ in folds], "station")
    accuracy, links = [], []
    for model in ("Separate", "Joint"):
        own = [found[model] for _, found in folds]
        draws = xr.concat([x["draws"] for x in own], "station").where(truth.notnull())
        scores = [xr.concat([x["scores"][name] for x in own], "station").mean() for name in NAMES]
        cells = [f"{x['crps'].item():.3f} ({x['coverage'].item():.2f})" for x in scores]
        seconds = sum(x["seconds"] for x in own)
        accuracy.append([model, *cells, f"{energy_score(draws, truth):.4f}", f"{seconds:.0f} s"])
        links.append([f"{model} draws", *dependence(draws, centre := draws.mean("draw"))])
    links.append(["Observed", *dependence(truth, centre)])
    pairs = [f"{a} and {b}" for a, b in combinations(NAMES, 2)]
    return "\n\n".join(
        [
            markdown.table(["CRPS (coverage)", *NAMES, "Energy score", "Fitting"], accuracy),
            markdown.table(["Correlation of the errors", *pairs, "tmin above tmax"], links),
        ]
    )


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m models.weather_variables", description=__doc__)
    parser.add_argument("path", help=f"your copy of {trentino.SOURCE}")
    parser.add_argument("--folds", type=int, default=trentino.FOLDS, help="how many of the five")
    options = parser.parse_args(arguments)
    try:
        fields = read(options.path)
    except FileNotFoundError as error:
        parser.error(str(error))
    warnings.simplefilter("once", fs.FitWarning)
    print(f"{fields.sizes['station']} stations\n")
    print(tables([held_out(fields, fold) for fold in range(options.folds)]))


if __name__ == "__main__":
    main()
