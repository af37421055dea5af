"""How D is represented: the engine's name, and whatever else a small scale needs."""

import numpy as np

from ..._data import Places
from ..._small_scale import Compact, ExactWhereBearable, Markov, SmallScale
from ..._small_scale.markov.learned import LearnedGraph, LocalCovariance
from .archive import Group, Node


def write_small_scale(group: Group, small_scale: SmallScale) -> Node:
    match small_scale:
        case Markov():
            return {"engine": "vecchia", "neighbours": small_scale.neighbours}
        case Compact():
            return {"engine": small_scale.name}
    return {"engine": "auto", "may_approximate": True}


def read_small_scale(group: Group, node: Node, places: Places) -> SmallScale:
    if node["engine"] == "vecchia":
        return Markov(node["neighbours"], places.points)
    return ExactWhereBearable() if node.get("may_approximate") else Compact(node["engine"])


def is_markov(node: Node) -> bool:
    """If so, the fit needs format 2."""
    return bool(node["engine"] == "vecchia")


def write_local(group: Group, local: LocalCovariance | None) -> Node | None:
    if local is None:
        return None
    graph = local.graph
    return {
        "row": group.put("row", graph.row, "place"),
        "neighbours": group.put("neighbours", graph.neighbours, "place", "neighbour"),
        "weights": group.put("weights", graph.weights, "place", "neighbour"),
        "learned": group.put("learned", local.learned.astype(np.int8), "place"),
        "variances": group.put("variances", graph.variances, "place"),
        "noise": group.put("noise", local.noise, "place"),
        "coefficients": group.put("coefficients", local.coefficients, "place", "function"),
        "root": group.put("root", local.root, "function", "column"),
    }


def read_local(group: Group, node: Node | None, places: Places) -> LocalCovariance | None:
    if node is None:
        return None
    arrays = {name: group.get(reference) for name, reference in node.items()}
    row, neighbours = arrays["row"], arrays["neighbours"]
    xyz = places.geometry.lift(places.points)[np.argsort(row)]
    regressions = arrays["weights"], arrays["variances"]
    graph = LearnedGraph(places.geometry, xyz, neighbours, row, *regressions)
    others = arrays["noise"], arrays["coefficients"], arrays["root"], arrays["learned"] > 0
    return LocalCovariance(graph, *others)
