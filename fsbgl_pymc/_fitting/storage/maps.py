"""Means, scales and the maps that they are made of. A user's function is stored as its values."""

from collections.abc import Callable, Iterable
from typing import assert_never

import numpy as np
from numpy.typing import ArrayLike

from ..._data import Places
from ..._geometry import Geometry
from ..._maps.maps import Constant, Coordinate, Design, Function, Gridded, Map, coordinate_units
from ..._maps.surface import Surface
from ..._mean.estimates import EmpiricalMean, GivenMean, MeanEstimate, RegressionMean
from ..._mean.pooled import PooledMean
from ..._types import Floats
from ..scale import GivenScale, LearnedScale, RegressionScale, Scale
from .archive import Group, Node
from .series import read_cycle, read_spread, write_cycle, write_spread

_TOLERANCE = 1e-8
_POOLED = ("level", "common", "slope_errors", "map_errors")


def agree(values: Floats, stored: Floats) -> bool:
    """Whether they differ by no more than another machine's rounding."""
    size = np.abs(stored[np.isfinite(stored)]).max(initial=0)
    return np.allclose(values, stored, rtol=0, atol=_TOLERANCE * size, equal_nan=True)


class Functions:
    """The functions given to `load`, to be recognised by their values at the training places."""

    def __init__(
        self, functions: Iterable[Callable[[Floats], ArrayLike]] | Callable[[Floats], ArrayLike]
    ) -> None:
        given = [functions] if callable(functions) else list(functions)
        if not all(map(callable, given)):
            raise TypeError("`functions` must be a list of functions of (n, 2) points.")
        self._unused, self._used = [Function(f) for f in given], list[Function]()

    def recognise(self, places: Places, values: Floats, name: str, role: str) -> Function:
        for candidate in self._unused + self._used:
            if agree(candidate(places), values):
                if candidate in self._unused:
                    self._unused.remove(candidate)
                    self._used.append(candidate)
                return candidate
        raise ValueError(
            f"This fit used your own function ({name}) for {role}, saved files hold no code, and "
            "no function was given that has its values: pass it to `load` in `functions=[...]`."
        )

    def require_all_used(self) -> None:
        if self._unused:
            raise ValueError(
                f"This fit does not use the function {_name(self._unused[0])}. Leave it out of "
                "`functions=`."
            )


def _name(map: Function) -> str:
    return getattr(map.function, "__name__", type(map.function).__name__)


def write_geometry(geometry: Geometry) -> Node:
    return {"sphere": bool(geometry.sphere), "unit": str(geometry.unit)}


def read_geometry(node: Node) -> Geometry:
    return Geometry(node["sphere"], node["unit"])


def write_map(group: Group, map: Map, places: Places) -> Node:
    match map:
        case Constant():
            return {"kind": "constant", "value": float(map.value)}
        case Coordinate():
            return {
                "kind": "coordinate",
                "name": map.name,
                "units": map.units,
                "difference": map.difference,
                "screened": map.screened,
            }
        case Gridded(surface):
            return {
                "kind": "gridded",
                "geometry": write_geometry(surface.geometry),
                "points": group.put("points", surface.points, "place", "axis"),
                "values": group.put("values", surface.values, "place"),
                "name": surface.name,
                "bounded": surface.bounded,
            }
        case Function():
            values = group.put("values", map(places), "place")
            return {"kind": "function", "name": _name(map), "values": values}
    raise TypeError("The maps of several variables are saved with each.")


def write_design(group: Group, design: Design, places: Places) -> Node:
    numbered = enumerate(design.covariates, 1)
    return {
        "covariates": [write_map(group / f"covariate_{k}", map, places) for k, map in numbered],
        "centre": group.put("centre", design.centre, "covariate"),
        "spread": group.put("spread", design.spread, "covariate"),
    }


def write_mean(group: Group, mean: MeanEstimate, places: Places) -> Node:
    cycle = write_cycle(group / "cycle", mean.cycle)
    match mean:
        case GivenMean():
            return {"kind": "given", "map": write_map(group, mean.map, places)} | cycle
        case EmpiricalMean():
            values = group.put("values", mean.values, "place")
            cycle |= write_spread(group / "cycle", mean.spread)
            cycle["covariance"] = group.put_any("covariance", mean.covariance, "row", "column")
            return {"kind": "empirical", "values": values, "count": float(mean.count)} | cycle
        case RegressionMean():
            pooled = _write_pooled(group, mean) | cycle if isinstance(mean, PooledMean) else {}
            return pooled | {
                "kind": "regression",
                "design": write_design(group, mean.design, places),
                "coefficients": group.put("coefficients", mean.coefficients, "row"),
                "covariance": group.put("covariance", mean.covariance, "row", "column"),
            }
    assert_never(mean)


def _write_pooled(group: Group, mean: PooledMean) -> Node:
    return {name: group.put(name, getattr(mean, name)) for name in _POOLED}


def write_scale(group: Group, scale: Scale, places: Places) -> Node:
    match scale:
        case GivenScale():
            return {"kind": "given", "map": write_map(group, scale.map, places)}
        case RegressionScale():
            return {
                "kind": "regression",
                "design": write_design(group, scale.design, places),
                "slopes": group.put("slopes", scale.slopes, "covariate"),
            }
        case LearnedScale():
            return {
                "kind": "learned",
                "points": group.put("points", scale.points, "place", "axis"),
                "log_sd": group.put("log_sd", scale.log_sd, "place"),
                "excess": group.put("excess", scale.interpolation_variance, "place"),
            }
    assert_never(scale)


def read_surface(group: Group, node: Node) -> Surface:
    points, values = group.get(node["points"]), group.get(node["values"])
    return Surface(read_geometry(node["geometry"]), points, values, node["name"], node["bounded"])


class MapReader:
    """Rebuilds the maps of one fit."""

    def __init__(self, group: Group, places: Places, functions: Functions) -> None:
        self._get, self._places, self._functions = group.get, places, functions
        self._group = group

    def map(self, node: Node, role: str) -> Map:
        match node["kind"]:
            case "constant":
                return Constant(node["value"])
            case "coordinate":
                units = node.get("units", coordinate_units(node["name"], self._places))
                options = (node.get(key, False) for key in ("difference", "screened"))
                return Coordinate(node["name"], units, *options)
            case "gridded":
                return Gridded(read_surface(self._group, node))
            case "function":
                values = self._get(node["values"])
                return self._functions.recognise(self._places, values, node["name"], role)
        raise _unknown("map", node)

    def design(self, node: Node, role: str) -> Design:
        maps = tuple(self.map(each, f"a covariate of {role}") for each in node["covariates"])
        return Design(maps, self._get(node["centre"]), self._get(node["spread"]))

    def mean(self, node: Node) -> MeanEstimate:
        cycle = read_cycle(self._group, node.get("cycle"))
        match node["kind"]:
            case "given":
                return GivenMean(self.map(node["map"], "the mean"), cycle)
            case "empirical":
                spread = read_spread(self._group, node.get("spread"))
                values, covariance = self._get(node["values"]), node.get("covariance")
                return EmpiricalMean(
                    values, node["count"], cycle, spread, self._group.get_any(covariance)
                )
            case "regression":
                estimate = self._get(node["coefficients"]), self._get(node["covariance"])
                design = self.design(node["design"], "the mean")
                if "level" not in node:
                    return RegressionMean(design, *estimate)
                level, *others = (self._get(node[name]) for name in _POOLED)
                return PooledMean(design, *estimate, level, cycle, *others)
        raise _unknown("mean", node)

    def scale(self, node: Node) -> Scale:
        match node["kind"]:
            case "given":
                return GivenScale(self.map(node["map"], "the scale"))
            case "regression":
                design = self.design(node["design"], "the scale")
                return RegressionScale(design, self._get(node["slopes"]))
            case "learned":
                arrays = (self._get(node[name]) for name in ("points", "log_sd", "excess"))
                return LearnedScale(self._places.geometry, *arrays)
        raise _unknown("scale", node)


def _unknown(what: str, node: Node) -> ValueError:
    return ValueError(
        f"The saved {what} is of an unknown kind, {node['kind']!r}. Upgrade fsbgl-pymc."
    )
