"""A fit's clock and dynamics, and the part of its mean that changes with time."""

from dataclasses import asdict

from ..._algebra.series import Spells, VectorAutoregression
from ..._data.times import Clock
from ..._mean.cycles import Calendar, Cycle, Harmonics, Seasonal
from ..._mean.spread import SpreadCycle
from ..._model.process.dynamics import Dynamics, LeadingPatterns
from .archive import Group, Node


def write_clock(clock: Clock | None) -> Node:
    return {} if clock is None else {"time": asdict(clock)}


def read_clock(node: Node | None) -> Clock | None:
    return None if node is None else Clock(**node)


def write_spells(spells: Spells | None) -> Node:
    return {} if spells is None else {"spells": asdict(spells)}


def read_spells(node: Node | None) -> Spells | None:
    return None if node is None else Spells(**node)


def write_dynamics(group: Group, dynamics: Dynamics | None) -> Node:
    if dynamics is None:
        return {}
    node: Node = {"rest": _write_process(group / "rest", dynamics.rest), "patterns": None}
    if (patterns := dynamics.patterns) is not None:
        node["patterns"] = {
            "known": group.put("known", patterns.known, "place"),
            "weights": group.put("weights", patterns.weights, "place", "pattern"),
            "covariances": group.put("covariances", patterns.covariances, "place", "pattern"),
            "scores": _write_process(group / "scores", patterns.scores),
        }
    return {"dynamics": node}


def read_dynamics(group: Group, node: Node | None) -> Dynamics | None:
    if node is None:
        return None
    patterns = None
    if (own := node["patterns"]) is not None:
        known, weights, covariances = (
            group.get(own[x]) for x in ("known", "weights", "covariances")
        )
        patterns = LeadingPatterns(known, weights, covariances, _read_process(group, own["scores"]))
    return Dynamics(_read_process(group, node["rest"]), patterns)


def _write_process(group: Group, process: VectorAutoregression) -> Node:
    return {
        "transitions": group.put("transitions", process.transitions, "lag", "row", "column"),
        "innovation": group.put("innovation", process.innovation, "row", "column"),
    }


def _read_process(group: Group, node: Node) -> VectorAutoregression:
    return VectorAutoregression(group.get(node["transitions"]), group.get(node["innovation"]))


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
