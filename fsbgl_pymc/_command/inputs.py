"""From options to the library's fields and models."""

from argparse import Namespace
from typing import TYPE_CHECKING, Any, Literal, cast

import xarray as xr

from .._aliases import BasisLike
from .._bases import Cosine, EOFs, Needlets, WendlandBasis
from .._data import open_fields
from .._data.grids.names import listed
from .._maps.transform import Transform, TransformLike
from .._mean.cycles import Seasonal
from .terrain import open_map, terrain

if TYPE_CHECKING:
    from .._fitting import Regression
    from .._pymc import Covariance

_READING = (
    *("variable", "missing", "station", "replicate", "stations"),
    *("encoding", "delimiter", "decimal", "dayfirst", "date_format", "sheet"),
)
POINTS_OPTIONS = ("missing", "encoding", "delimiter", "decimal", "sheet")
_MODEL = (
    *("nugget", "max_support", "unit", "errors", "precision", "penalty", "bootstrap", "rounds"),
    *("method", "draws", "tune", "chains", "engine", "time", "sample_size"),
)


def chosen(args: Namespace, *names: str) -> dict[str, Any]:
    """Those of the options that were given."""
    return {name: value for name in names if (value := getattr(args, name)) is not None}


def fields(paths: list[str], args: Namespace) -> xr.DataArray:
    return select(open_fields(paths, lazy="auto", **_reading(args, _READING)), args)


def table_options(args: Namespace) -> dict[str, Any]:
    """How to read a table whose variable is not that of the fields."""
    return _reading(args, tuple(name for name in _READING if name != "variable"))


def _reading(args: Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    options = chosen(args, *names)
    for name in ("variable", "replicate"):
        if len(options.get(name, ())) == 1:
            options[name] = options[name][0]
    if options.get("delimiter") == r"\t":
        options["delimiter"] = "\t"
    return options


def refuse_reading_options(args: Namespace) -> None:
    """With no file of fields to read, only that of points or of predictors can be meant."""
    spelling: tuple[str, ...] = POINTS_OPTIONS if args.points else ()
    spelling += ("missing",) if args.terrain else ()
    spelling += tuple(table_options(args)) if args.predictors else ()
    if unused := [name for name in chosen(args, *_READING) if name not in spelling]:
        raise ValueError(f"`{unused[0]}` says how to read `given`. Add that, or leave it out.")


def select(array: xr.DataArray, args: Namespace, option: str = "select") -> xr.DataArray:
    for dim, positions in getattr(args, option) or ():
        if dim not in array.dims:
            raise ValueError(
                f"`{option}` names the dimension {dim!r}, and the fields have {listed(array.dims)}."
            )
        size, array = array.sizes[dim], array.isel({dim: positions})
        if not array.sizes[dim]:
            raise ValueError(
                f"`{option}` leaves nothing of {dim!r}, whose positions run from 0 to {size - 1}."
            )
    return array


def model(args: Namespace) -> dict[str, Any]:
    """The arguments of `fit`."""
    scale = None if args.scale == "none" else "auto"
    parts = {"basis": _basis(args), "mean": _mean(args), "cov": _covariance(args), "scale": scale}
    asked = {"terrain": terrain(args), "transform": _transforms(args)}
    return parts | asked | chosen(args, *_MODEL)


def _transforms(args: Namespace) -> TransformLike | dict[str, TransformLike]:
    """One with no name in front is for every variable that has none of its own."""
    forms = dict(text.rpartition(":")[::2] for text in args.transform or ())
    usual = _transform(forms.pop("", None))
    own = {name: _transform(text) for name, text in forms.items()}
    return dict.fromkeys(args.variable or (), usual) | own if own else usual


def _transform(text: str | None) -> TransformLike:
    if text is None or text in ("rain", "log"):
        return cast(TransformLike, text)
    try:
        pairs = dict(part.strip().split("=") for part in text.split(","))
        settings: dict[str, Any] = {k: x if x == "auto" else float(x) for k, x in pairs.items()}
    except ValueError:
        settings = {}
    if not settings or set(settings) - {"power", "lower", "upper", "dry"}:
        raise ValueError(
            "`transform` takes rain, log, or any of power, lower, upper and dry, as in "
            f"'lower=0,upper=100'; not {text!r}."
        )
    return Transform(**settings)


def transform_settings(transform: Transform) -> dict[str, object]:
    return {name: x for name, x in vars(transform).items() if name != "dry" or x is not None}


def _basis(args: Namespace) -> BasisLike:
    if args.basis in ("needlets", "wendland"):
        return (Needlets if args.basis == "needlets" else WendlandBasis)(**chosen(args, "levels"))
    if args.levels is not None:
        raise ValueError("`levels` needs --basis needlets or --basis wendland.")
    others: dict[str, BasisLike] = {"cosine": Cosine(), "eofs": EOFs(), "none": None}
    return others.get(args.basis, "auto")


def _covariance(args: Namespace) -> "Covariance | Literal['auto'] | None":
    from .._pymc import GaspariCohn, Matern, TaperedMatern, Wendland

    fixed = dict(args.fix or ())
    if args.anisotropic and args.cov in ("wendland", "gaspari-cohn", "none"):
        raise ValueError("`anisotropic` needs --cov matern or --cov untapered-matern.")
    if args.cov == "none":
        if fixed:
            raise ValueError("With --cov none there is no parameter to fix. Leave out `fix`.")
        return None
    if args.cov in (None, "auto") and not fixed and not args.anisotropic:
        return "auto"
    kinds = {"wendland": Wendland, "gaspari-cohn": GaspariCohn, "untapered-matern": Matern}
    kind = kinds.get(args.cov, TaperedMatern)
    settings = {"anisotropic": True} if args.anisotropic else {}
    if unknown := set(fixed) - set(names := kind(**settings).parameters):
        raise ValueError(f"`fix` takes one of {listed(names)}, not {listed(unknown)}.")
    return kind(**settings, **fixed)


def _mean(args: Namespace) -> "Regression | Seasonal | xr.DataArray | float | str":
    if args.covariate:
        if args.mean is not None:
            raise ValueError("`covariate` makes the mean a regression. Leave out `mean`.")
        from .._fitting import Regression

        return Regression(*args.covariate)
    if args.mean is None:
        return "empirical"
    if args.mean == "seasonal":
        return Seasonal()
    if isinstance(args.mean, float) or args.mean in ("empirical", "constant"):
        return args.mean
    try:
        return open_map(args.mean, args)
    except FileNotFoundError:
        raise ValueError(
            f"`mean` must be empirical, constant, seasonal, a number or a file, not {args.mean!r}."
        ) from None
