"""Cadmium in the soil of the Swiss Jura, from two metals that are cheaper to measure.

Cadmium is given at 259 sites, and nickel and zinc at those and at the 100 where it is predicted.
The data are Atteia, Dubois and Webster's, with Goovaerts's split, from the R package gstat (GPL).
Download data/jura.rda from https://github.com/r-spatial/gstat.
"""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import fsbgl_pymc as fs

from . import datasets, markdown

SOURCE = "data/jura.rda in https://github.com/r-spatial/gstat"
PUBLISHED = {"Cokriging": 0.51, "GPAR": 0.3996}
"""Mean absolute errors, from Table 4 of Requeima, Tebbutt, Bruinsma and Turner (2019)."""


def read(path: str | Path) -> tuple[xr.Dataset, xr.DataArray]:
    """The three metals, with cadmium missing at the test sites; and cadmium at those."""
    import rdata

    record = rdata.read_rda(datasets.existing(path, SOURCE), default_encoding="ascii")
    table = pd.concat([record["jura.pred"], record["jura.val"]])
    coords = {axis: ("site", table[f"{axis.upper()}loc"].values, {"units": "km"}) for axis in "xy"}
    metals = xr.Dataset(
        {
            name: ("site", table[name].to_numpy(float), {"units": "ppm"})
            for name in ("Cd", "Ni", "Zn")
        },
        coords,
    )
    test = xr.DataArray(np.arange(len(table)) >= len(record["jura.pred"]), dims="site")
    return metals.assign(Cd=metals["Cd"].where(~test)), metals["Cd"][test]


def scores(metals: xr.Dataset, truth: xr.DataArray) -> dict[str, list[float]]:
    """The MAE of the median, the CRPS and the coverage."""
    options = {"transform": "log", "random_seed": 1, "progressbar": False}
    alone, joint = fs.fit(metals["Cd"], **options), fs.fit(metals, **options)
    print(joint, end="\n\n")
    found = {
        "Cadmium alone": (alone.predict(truth, quantiles=0.5), alone.score(truth)),
        "With nickel and zinc": (
            joint.predict(truth, quantiles=0.5)["Cd"],
            joint.score(truth)["Cd"],
        ),
    }
    return {
        name: [abs(result["quantiles"] - truth).mean().item(), score["crps"], score["coverage"]]
        for name, (result, score) in found.items()
    }


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m models.jura", description=__doc__)
    parser.add_argument("path", help=f"your copy of {SOURCE}")
    try:
        metals, truth = read(parser.parse_args(arguments).path)
    except FileNotFoundError as error:
        parser.error(str(error))
    warnings.simplefilter("once", fs.FitWarning)
    rows = [[name, *(f"{x:.3f}" for x in row)] for name, row in scores(metals, truth).items()]
    rows += [[f"{name}, published", f"{mae:g}", "", ""] for name, mae in PUBLISHED.items()]
    print(markdown.table(["Model", "MAE", "CRPS", "Coverage"], rows))


if __name__ == "__main__":
    main()
