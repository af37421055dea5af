"""A fit's clock, and the part of its mean that changes with time."""

from dataclasses import asdict

from ..._data.times import Clock
from ..._mean.cycles import Calendar, Cycle, Harmonics, Seasonal
from ..._mean.spread import SpreadCycle
from .archive import Group, Node


def write_clock(clock: Clock | None) -> Node:
    return {} if clock is None else {"time": asdict(clock)}


def read_clock(node: Node | None) -> Clock | None:
    return None if node is None else Clock(**node)


def write_cycle(group: Group, cycle: Cycle | None) -> Node:
    if cycle is None:
        return {}
    design = cycle.design
    node: Node = {
        "name": design.name,
        "points": group.put("points", cycle.points, "place", "axis"),
        "maps": group.put("maps", cycle.maps, "function", "place"),
    }
    if isinstance(design, Calendar):
        node |= {"group": design.group, "labels": group.put("labels", design.labels, "function")}
        return {"cycle": node}
    form, period = design.form, design.form.period
    node |= {
        "harmonics": int(form.harmonics),
        "trend": bool(form.trend),
        "period": period if isinstance(period, str) else float(period),
        "centre": group.put("centre", design.centre, "function"),
        "spread": group.put("spread", design.spread, "function"),
    }
    return {"cycle": node}


def read_cycle(group: Group, node: Node | None) -> Cycle | None:
    if node is None:
        return None
    design: Calendar | Harmonics
    if "group" in node:
        design = Calendar(node["group"], node["name"], group.get(node["labels"]))
    else:
        form = Seasonal(node["harmonics"], node["trend"], node["period"])
        design = Harmonics(form, node["name"], group.get(node["centre"]), group.get(node["spread"]))
    return Cycle(design, group.get(node["points"]), group.get(node["maps"]))


def write_spread(group: Group, spread: SpreadCycle | None) -> Node:
    if spread is None:
        return {}
    coefficients = group.put("log_sd", spread.coefficients, "function")
    return {"spread": {"coefficients": coefficients, "low": spread.low, "high": spread.high}}


def read_spread(group: Group, node: Node | None) -> SpreadCycle | None:
    if node is None:
        return None
    return SpreadCycle(group.get(node["coefficients"]), node["low"], node["high"])
