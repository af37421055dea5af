"""The subcommands and their options. An option that is left out takes the library's default."""

import math
from argparse import (
    ArgumentParser,
    ArgumentTypeError,
    BooleanOptionalAction,
    RawDescriptionHelpFormatter,
)
from collections.abc import Callable
from functools import partial

from .._types import ENGINES
from .._version import __version__

_EXAMPLES = {
    "fit": [
        "fsbgl fit runs.nc -o fit.nc",
        "fsbgl fit 'ocean_*.nc' --variable tos --method map --max-support 3 -o fit.nc",
        "fsbgl fit stations.csv --dayfirst --missing -9999 --unit km --seed 1 -o fit.nc",
        "fsbgl fit observed.nc --predictors surface.nc:tas upper_air.nc -o fit.nc",
        "fsbgl fit days.nc --variable tas --variable pr --transform pr:rain -o fit.nc",
        "fsbgl fit cases.csv --variable cases --family poisson --exposure population -o fit.nc",
    ],
    "map": [
        "fsbgl map stations.csv --terrain elevation.tif --fields time=-1 -o map.tif",
        "fsbgl map gauges.csv --transform rain --resolution 0.1 --exceed 0 10 -o rain.nc",
    ],
    "summary": ["fsbgl summary fit.nc --json"],
    "predict": [
        "fsbgl predict fit.nc --resolution 0.5 -o fine.nc",
        "fsbgl predict fit.nc --given coarse.nc --grid fine_grid.nc -o downscaled.nc",
        "fsbgl predict fit.nc --predictors new_surface.nc new_upper_air.nc -o downscaled.nc",
        "fsbgl predict fit.nc --predictors rcp85.nc --reference historical.nc -o scenario.nc",
        "fsbgl predict fit.nc --grid elevation.tif --select time=-1 -o map.tif",
        "fsbgl predict fit.nc --points towns.csv --quantiles 0.05 0.95 -o towns_predicted.csv",
    ],
    "simulate": ["fsbgl simulate fit.nc --resolution 1 --select time=-1 --seed 1 -o draws.nc"],
    "score": ["fsbgl score fit.nc fine_truth.nc --given coarse.nc --json"],
}
_FORMATS = "NetCDF, Zarr, GRIB or GeoTIFF files, or a station table in CSV or .xlsx"
_FAMILIES = ("gaussian", "binomial", "poisson", "negative_binomial", "gamma", "student_t")
_EXIT_CODES = "exit codes: 0 done, 1 bad input, 2 bad usage, 130 interrupted"


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        "fsbgl",
        description="Fit the full-scale basis graphical lasso to spatial fields, and predict.",
        epilog=_epilog([lines[0] for lines in _EXAMPLES.values()]),
        formatter_class=RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"fsbgl {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, usage: str) -> ArgumentParser:
        child = commands.add_parser(
            name,
            help=purpose,
            usage=f"fsbgl {name} {usage} [options]",
            prog=f"fsbgl {name}",
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            epilog=_epilog(_EXAMPLES[name]),
            formatter_class=RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        if name not in ("fit", "map"):
            child.add_argument("fit", metavar="FIT", help="a file that `fsbgl fit` wrote")
        child.add_argument("--json", action="store_true", help="print the result as JSON")
        child.add_argument("-q", "--quiet", action="store_true", help="show no progress")
        child.add_argument("--traceback", action="store_true", help="show errors in full")
        return child

    fit = command("fit", "fit a model to fields, and save it", "DATA... -o FIT")
    fit.add_argument("data", nargs="+", metavar="DATA", help=_FORMATS)
    _add_output(fit, "the NetCDF file to save the fit in")
    _add_seed(fit)
    _add_predictors(fit.add_argument, "regress each place on these fields")
    _add_model(fit)
    _add_reading(fit)

    command("summary", "describe a saved fit", "FIT")

    predict = command("predict", "predict the mean and sd at any places", "FIT -o FILE")
    _add_prediction(predict)
    _add_tails(predict)

    both = command("map", "fit a model and predict from it, in one step", "DATA... -o FILE")
    both.add_argument("data", nargs="+", metavar="DATA", help=_FORMATS)
    both.add_argument(
        "--fields",
        action="append",
        type=_selection,
        metavar="DIM=START:STOP",
        help="fit to all the fields, but map only these, as in time=-1",
    )
    _add_targets(both, "the first raster of --terrain, or else the places of the fields")
    _add_tails(both)
    _add_seed(both)
    _add_predictors(both.add_argument, "regress each place on these fields")
    _add_model(both)
    _add_reading(both)
    both.set_defaults(given=None, averaged=False, posterior_draws=None)

    simulate = command("simulate", "draw whole fields at any places", "FIT -o FILE")
    _add_prediction(simulate)
    _add_seed(simulate)
    simulate.add_argument("--draws", type=int, default=10, metavar="N", help="(default: 10)")
    simulate.add_argument("--latent", action="store_true", help="leave out the nugget")
    simulate.add_argument(
        "--conditional",
        action=BooleanOptionalAction,
        help="--no-conditional draws new fields, given nothing",
    )

    score = command("score", "compare predictions with true fields", "FIT TRUTH...")
    score.add_argument("truth", nargs="+", metavar="TRUTH", help=_FORMATS)
    score.add_argument("--weights", choices=["area"], help="(default: equal weights)")
    _add_given(score)
    _add_reading(score)
    return parser


def _epilog(examples: list[str]) -> str:
    return "\n".join(["examples:", *(f"  {line}" for line in examples), "", _EXIT_CODES])


def _add_output(parser: ArgumentParser, meaning: str) -> None:
    parser.add_argument("-o", "--output", required=True, metavar="FILE", help=meaning)
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")


def _add_seed(parser: ArgumentParser) -> None:
    parser.add_argument("--seed", type=_seed, metavar="N", help="make the run repeatable")


def _add_predictors(add: Callable[..., object], purpose: str) -> None:
    which = "every variable of each file, or those named as in model.nc:tas,psl"
    add("--predictors", nargs="+", metavar="FILE", help=f"{purpose}: {which}")


def _add_model(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the model").add_argument
    add(
        "--terrain",
        nargs="+",
        metavar="MAP",
        help="static maps: a column or coordinate such as elevation, a raster's file, or "
        "NAME=FILE for a column that a raster extends",
    )
    add(
        "--transform",
        action="append",
        metavar="FORM",
        help="rain, log, or any of power, lower, upper and dry, as in power=auto,dry=0.1; for one "
        "of several variables, as in pr:rain",
    )
    add(
        "--family",
        choices=_FAMILIES,
        metavar="NAME",
        help=f"the law of each value: {', '.join(_FAMILIES)} (default: gaussian)",
    )
    size = partial(add, type=_positive_or_name, metavar="NUMBER|NAME")
    size("--exposure", help="a number, column or variable that multiplies the mean (default: 1)")
    size("--trials", help="a number, column or variable that a binomial is out of (default: 1)")
    add("--joint", action="store_true", help="a table's --variable columns are several variables")
    add("--basis", choices=["auto", "needlets", "wendland", "cosine", "eofs", "none"])
    add("--levels", type=int, metavar="N", help="of a needlet or Wendland basis")
    add(
        "--cov",
        choices=["auto", "matern", "untapered-matern", "wendland", "gaspari-cohn", "none"],
        help="matern is tapered, and auto (default) may add a term of long range to it",
    )
    add("--anisotropic", action="store_true", help="let a Matern's range depend on the direction")
    add(
        "--fix",
        action="append",
        type=_assignment,
        metavar="NAME=VALUE",
        help="fix a covariance parameter, as in smoothness=0.5; may be repeated",
    )
    add("--nugget", type=_finite, metavar="VARIANCE", help="fix the variance of the noise")
    add("--max-support", type=_positive, metavar="DISTANCE", help="time and memory grow with it")
    add("--unit", help="of distances on the sphere: degrees (default) or km")
    add(
        "--mean",
        type=_number_or_word,
        help="empirical (default), constant, seasonal, a number or a file",
    )
    add(
        "--covariate",
        action="append",
        metavar="NAME",
        help="make the mean a regression on this coordinate, such as lat; may be repeated",
    )
    add("--time", metavar="DIM", help="autoregression along this dimension, such as time")
    add("--scale", choices=["auto", "none"], help="learn a map of small-scale variance, or not")
    add("--errors", type=_number_or_word, metavar="SD", help="a number, or a coordinate's name")
    add(
        "--precision",
        metavar="FORM",
        help="of Q: graph (default), scalar, levels, diagonal, lattice or moments",
    )
    add("--penalty", type=_number_or_word, help="cv (default), caic or a number")
    add("--bootstrap", type=int, metavar="N", help="estimate Q on this many resamples too")
    add("--rounds", type=int, metavar="N", help="further rounds between the small scale and Q")
    add("--sample-size", type=int, metavar="N", help="fields that a long record's searches see")
    add("--method", choices=["laplace", "map", "nuts"], help="(default: laplace)")
    add("--draws", type=int, metavar="N", help="Laplace draws, or NUTS draws in each chain")
    add("--tune", type=int, metavar="N", help="NUTS tuning steps in each chain")
    add("--chains", type=int, metavar="N", help="NUTS chains")
    add("--engine", choices=ENGINES)


def _add_reading(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reading fields (most files need none of these)").add_argument
    add(
        "--variable",
        action="append",
        metavar="NAME",
        help="the variable or column of values; repeat it for several variables, or for a wide "
        "table's columns",
    )
    add(
        "--select",
        action="append",
        type=_selection,
        metavar="DIM=START:STOP",
        help="keep these positions, counted from 0 as in Python: time=0:30, time=::2, time=-1",
    )
    add("--missing", action="append", metavar="MARK", help="a further mark for a missing value")
    add("--station", metavar="COLUMN", help="the column of station ids")
    add("--replicate", action="append", metavar="COLUMN", help="tells replicates apart")
    add("--stations", metavar="FILE", help="a second table, of station ids and coordinates")
    add("--encoding", metavar="NAME", help="a table's code page, such as cp1250")
    add("--delimiter", metavar="MARK", help="the mark between cells")
    add("--decimal", metavar="MARK", help="the decimal mark")
    add("--dayfirst", action=BooleanOptionalAction, help="whether 01/02 is the first of February")
    add("--date-format", metavar="FORM", help="such as %%d/%%m/%%y, or spreadsheet, or text")
    add("--sheet", metavar="NAME", help="of a workbook that has several tables")


def _add_given(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("what to condition on").add_argument
    add(
        "--given",
        nargs="+",
        metavar="FILE",
        help="(default: the training fields, or none with --predictors)",
    )
    _add_predictors(add, "new fields of the predictors that the fit has")
    add(
        "--reference",
        nargs="+",
        metavar="FILE",
        help="the same model's run for the years of the training, by which the predictors are "
        "adjusted to the training's grid and climate; --select does not apply to it",
    )
    add("--averaged", action="store_true", help="the given values are averages over their cells")
    add("--posterior-draws", type=int, metavar="N", help="how many to mix over")


def _add_tails(parser: ArgumentParser) -> None:
    several = partial(parser.add_argument, nargs="+", type=_finite)
    several("--quantiles", metavar="LEVEL", help="add these quantiles")
    several("--exceed", metavar="VALUE", help="add the probability of exceeding these")


def _add_targets(parser: ArgumentParser, default: str) -> None:
    _add_output(parser, "a name that ends in .nc, .csv, .tif, .zarr or .zarr.zip")
    group = parser.add_argument_group(f"where (default: {default})")
    add = group.add_mutually_exclusive_group().add_argument
    add("--resolution", type=_positive, metavar="STEP", help="a grid, in degrees or units of x")
    add("--grid", metavar="FILE", help="the grid of a NetCDF, Zarr, GRIB or GeoTIFF file")
    add("--points", metavar="FILE", help="a table with the columns lon and lat, or x and y")
    group.add_argument(
        "--bounds",
        nargs=4,
        type=_finite,
        metavar=("WEST", "EAST", "SOUTH", "NORTH"),
        help="for --resolution (default: around the given fields)",
    )
    group.add_argument("--grid-variable", metavar="NAME", help="for a file with several grids")
    group.add_argument(
        "--mask",
        action=BooleanOptionalAction,
        help="leave missing the places, such as land, where the training fields never have data "
        "(default: from a grid of several fields to a grid)",
    )


def _add_prediction(parser: ArgumentParser) -> None:
    _add_targets(parser, "the places of the given fields")
    parser.add_argument(
        "--terrain",
        nargs="+",
        metavar="NAME=FILE",
        help="a raster that gives one of the fit's terrain maps at the places to predict at",
    )
    _add_given(parser)
    _add_reading(parser)


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _finite(text: str) -> float:
    number = _number_or_word(text)
    if isinstance(number, str) or not math.isfinite(number):
        raise ArgumentTypeError(f"expected a number, not {text!r}")
    return number


def _positive(text: str) -> float:
    if (number := _finite(text)) <= 0:
        raise ArgumentTypeError(f"expected a number above 0, not {text}")
    return number


def _positive_or_name(text: str) -> float | str:
    return text if isinstance(_number_or_word(text), str) else _positive(text)


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise ArgumentTypeError(f"expected a whole number from 0 up, not {text!r}")
    return int(text)


def _assignment(text: str) -> tuple[str, float]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ArgumentTypeError(f"expected NAME=VALUE, as in smoothness=0.5, not {text!r}")
    return name, _finite(value)


def _selection(text: str) -> tuple[str, slice]:
    dim, _, positions = text.rpartition("=")
    try:
        if ":" not in positions:
            return dim, slice(int(positions), int(positions) + 1 or None)
        return dim, slice(*(int(part) if part else None for part in positions.split(":", 2)))
    except ValueError:
        raise ArgumentTypeError(f"expected positions, as in time=0:30, not {text!r}") from None
