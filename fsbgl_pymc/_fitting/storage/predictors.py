"""A regression on predictors, and what it was trained on."""

from ..._geometry import Geometry
from ..._mean.predictors import Level, PredictorRegression, Variable
from .archive import Group, Node
from .labels import decode, encode


def write_regression(group: Group, regression: PredictorRegression) -> Node:
    numbered, cycle = enumerate(regression.variables, 1), regression.cycle
    return {
        "names": encode(regression.names),
        "variables": [_write_variable(group / f"variable_{k}", one) for k, one in numbered],
        "known": group.put("known", regression.known.astype("i1"), "place"),
        "columns": group.put("columns", regression.columns, "known_place", "slope"),
        "slopes": group.put("slopes", regression.slopes, "known_place", "slope"),
        "penalty": regression.penalty,
        "explained": regression.explained,
        "cycle": None if cycle is None else group.put("cycle", cycle, "function", "column"),
    }


def read_regression(group: Group, node: Node, geometry: Geometry) -> PredictorRegression:
    return PredictorRegression(
        names=decode(node["names"]),
        variables=tuple(_read_variable(group, one, geometry) for one in node["variables"]),
        known=group.get(node["known"]).astype(bool),
        columns=group.get(node["columns"]),
        slopes=group.get(node["slopes"]),
        penalty=node["penalty"],
        explained=node["explained"],
        cycle=group.get(node["cycle"]) if node.get("cycle") else None,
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
    )
