"""A regression on predictors, and what it was trained on.

Formats 2 and 3 have only the linear term, with one set of slopes.
"""

import numpy as np
from scipy import sparse

from ..._geometry import Geometry
from ..._maps.surface import Surface
from ..._mean.predictors import Level, PredictorRegression, Variable
from ..._mean.predictors.climate import Climate
from ..._mean.predictors.detail import Detail
from ..._mean.predictors.regression import SlopeErrors, Slopes
from ..._mean.predictors.seasons import Seasons
from ..._mean.predictors.terms import Lags, Terms, Waves
from .archive import Group, Node
from .fields import read_places, write_places
from .labels import decode, encode


def write_regression(group: Group, regression: PredictorRegression) -> Node:
    errors, detail, pooling = regression.errors, regression.detail, regression.pooling
    return {
        "names": encode(regression.names),
        **_write_terms(group, regression.terms),
        "known": group.put("known", regression.known.astype("i1"), "place"),
        "columns": group.put("columns", regression.columns, "known_place", "cell"),
        "cases": [
            _write_slopes(group / f"slopes_{k}", x) for k, x in enumerate(regression.slopes, 1)
        ],
        "penalty": regression.penalty,
        "explained": regression.explained,
        "pooling": None if pooling is None else _write_sparse(group / "pooling", pooling),
        "errors": errors and _write_errors(group / "errors", errors),
        "detail": detail and _write_detail(group / "fine", detail),
        "climates": [
            _write_climate(group / f"climate_{k}", x) for k, x in enumerate(regression.climates, 1)
        ],
    }


def read_regression(group: Group, node: Node, geometry: Geometry) -> PredictorRegression:
    columns, errors, detail = group.get(node["columns"]), node.get("errors"), node.get("detail")
    if "cases" in node:
        slopes = tuple(_read_slopes(group, case) for case in node["cases"])
    else:
        slopes = (Slopes((), group.get(node["slopes"]), np.zeros(len(columns)), 1.0),)
    return PredictorRegression(
        names=decode(node["names"]),
        terms=_read_terms(group, node, geometry),
        known=group.get(node["known"]).astype(bool),
        columns=columns,
        slopes=slopes,
        penalty=node["penalty"],
        explained=node["explained"],
        pooling=_read_sparse(group, node.get("pooling"), len(columns)),
        errors=errors and _read_errors(group, errors),
        detail=detail and _read_detail(group, detail, geometry),
        climates=tuple(_read_climate(group, one) for one in node.get("climates", ())),
    )


def _write_sparse(group: Group, matrix: sparse.csr_array) -> Node:
    return {name: group.put(name, getattr(matrix, name)) for name in ("data", "indices", "indptr")}


def _read_sparse(group: Group, node: Node | None, size: int) -> sparse.csr_array | None:
    if node is None:
        return None
    entries = tuple(group.get(node[name]) for name in ("data", "indices", "indptr"))
    return sparse.csr_array(entries, (size, size))


def _write_terms(group: Group, terms: Terms) -> Node:
    lags, seasons, waves = terms.lags, terms.seasons, terms.waves
    numbered = enumerate(terms.variables, 1)
    return {
        "variables": [_write_variable(group / f"variable_{k}", one) for k, one in numbered],
        "cycle": group.put_any("cycle", terms.cycle, "function", "column"),
        "nearest": group.put_any("nearest", terms.nearest),
        "lags": lags and _write_lags(group / "lags", lags),
        "seasons": seasons and _write_seasons(group / "seasons", seasons),
        "waves": waves and {k: (group / "waves").put(k, x) for k, x in vars(waves).items()},
    }


def _read_terms(group: Group, node: Node, geometry: Geometry) -> Terms:
    lags, seasons, waves = (node.get(name) for name in ("lags", "seasons", "waves"))
    return Terms(
        variables=tuple(_read_variable(group, one, geometry) for one in node["variables"]),
        cycle=group.get_any(node.get("cycle")),
        nearest=group.get_any(node.get("nearest")),
        lags=None if lags is None else _read_lags(group, lags),
        seasons=None if seasons is None else _read_seasons(group, seasons),
        waves=None if waves is None else Waves(**{k: group.get(x) for k, x in waves.items()}),
    )


def _write_lags(group: Group, lags: Lags) -> Node:
    return {
        "sides": list(lags.sides),
        "cycle": group.put_any("cycle", lags.cycle),
        "persistence": group.put("persistence", lags.persistence),
    }


def _read_lags(group: Group, node: Node) -> Lags:
    return Lags(tuple(node["sides"]), group.get_any(node["cycle"]), group.get(node["persistence"]))


def _write_seasons(group: Group, seasons: Seasons) -> Node:
    return {
        "year": group.put("year", seasons.phases[0]),
        "day": group.put("day", seasons.phases[1]),
        "reach": group.put("reach", seasons.reach),
        "harmonics": seasons.harmonics,
        "centre": group.put("centre", seasons.centre),
        "rotation": group.put("rotation", seasons.rotation),
    }


def _read_seasons(group: Group, node: Node) -> Seasons:
    year, day, reach, centre, rotation = (
        group.get(node[name]) for name in ("year", "day", "reach", "centre", "rotation")
    )
    return Seasons((year, day), reach, node["harmonics"], centre, rotation)


def _write_slopes(group: Group, slopes: Slopes) -> Node:
    return {
        "without": list(slopes.without),
        "values": group.put("values", slopes.values, "known_place", "slope"),
        "levels": group.put("levels", slopes.levels, "known_place"),
        "variance": slopes.variance,
    }


def _read_slopes(group: Group, node: Node) -> Slopes:
    values, levels = group.get(node["values"]), group.get(node["levels"])
    return Slopes(tuple(node["without"]), values, levels, node["variance"])


def _write_errors(group: Group, errors: SlopeErrors) -> Node:
    return {
        "columns": group.put("columns", errors.columns),
        "centres": group.put("centres", errors.centres),
        "roots": group.put("roots", errors.roots),
        "held_out": errors.held_out,
    }


def _read_errors(group: Group, node: Node) -> SlopeErrors:
    columns, centres, roots = (group.get(node[name]) for name in ("columns", "centres", "roots"))
    return SlopeErrors(columns, centres, roots, node["held_out"])


def _write_detail(group: Group, detail: Detail) -> Node:
    variables, factors = detail.variables.items(), detail.factors
    return {
        "variables": [[k, _write_variable(group / f"variable_{k + 1}", x)] for k, x in variables],
        "cycle": group.put_any("cycle", detail.cycle),
        "slopes": group.put("slopes", detail.slopes),
        "variance": detail.variance,
        "level": list(detail.level),
        "points": factors and group.put("points", factors.points, "place", "axis"),
        "factors": factors and group.put("factors", factors.values, "place"),
    }


def _read_detail(group: Group, node: Node, geometry: Geometry) -> Detail:
    factors = None
    if node["factors"] is not None:
        points, values = group.get(node["points"]), group.get(node["factors"])
        factors = Surface(geometry, points, values, bounded=False)
    return Detail(
        variables={k: _read_variable(group, one, geometry) for k, one in node["variables"]},
        cycle=group.get_any(node["cycle"]),
        slopes=group.get(node["slopes"]),
        variance=node["variance"],
        level=tuple(node["level"]),
        factors=factors,
    )


def _write_climate(group: Group, climate: Climate) -> Node:
    return {
        "places": write_places(group, climate.places),
        "seasons": _write_seasons(group / "seasons", climate.seasons),
        "mean": group.put("mean", climate.mean, "function", "place"),
        "variance": group.put("variance", climate.variance, "function", "place"),
        "amounts": group.put_any("amounts", climate.amounts, "quarter", "level", "place"),
        "middle": encode(climate.middle),
        "count": climate.count,
        "persistence": climate.persistence,
    }


def _read_climate(group: Group, node: Node) -> Climate:
    return Climate(
        places=read_places(group, node["places"]),
        seasons=_read_seasons(group, node["seasons"]),
        mean=group.get(node["mean"]),
        variance=group.get(node["variance"]),
        amounts=group.get_any(node["amounts"]),
        middle=decode(node["middle"]),
        count=node["count"],
        persistence=node["persistence"],
    )


def _write_variable(group: Group, variable: Variable) -> Node:
    return {
        "source": variable.source,
        "levels": encode(variable.levels),
        "what": variable.what,
        "units": variable.units,
        "points": group.put("points", variable.points, "point", "axis"),
        "cells": group.put("cells", variable.cells, "cell"),
        "moments": group.put("moments", variable.moments, "moment", "cell"),
        "count": variable.count,
        "skewed": variable.skewed,
        "power": variable.power,
        "step": variable.step,
    }


def _read_variable(group: Group, node: Node, geometry: Geometry) -> Variable:
    return Variable(
        source=node["source"],
        levels=tuple(Level(*level) for level in decode(node["levels"])),
        what=node["what"],
        units=node["units"],
        geometry=geometry,
        points=group.get(node["points"]),
        cells=group.get(node["cells"]),
        moments=group.get(node["moments"]),
        count=node["count"],
        skewed=node.get("skewed", False),
        power=node.get("power", 1.0),
        step=node.get("step"),
    )
