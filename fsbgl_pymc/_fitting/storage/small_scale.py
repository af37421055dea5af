"""How D is represented: the engine's name, and whatever else a small scale needs."""

import numpy as np

from ..._data import Places
from ..._small_scale import Compact, ExactWhereBearable, Markov, SmallScale, Survey
from ..._small_scale.markov.learned import LearnedGraph
from ..record import LocalCovariance
from .archive import Group, Node


def write_small_scale(group: Group, small_scale: SmallScale) -> Node:
    match small_scale:
        case Survey(neighbours=neighbours, stride=stride):
            return {"engine": "vecchia", "neighbours": neighbours, "stride": stride}
        case Markov():
            return {"engine": "vecchia", "neighbours": small_scale.neighbours}
        case Compact():
            return {"engine": small_scale.name}
    return {"engine": "auto", "may_approximate": True}


def read_small_scale(group: Group, node: Node, places: Places) -> SmallScale:
    if "stride" in node:
        return Survey(node["neighbours"], places.points, stride=node["stride"])
    if node["engine"] == "vecchia":
        return Markov(node["neighbours"], places.points)
    return ExactWhereBearable() if node.get("may_approximate") else Compact(node["engine"])


def write_local(group: Group, local: LocalCovariance | None) -> Node | None:
    if local is None:
        return None
    graph = local.graph
    return {
        "row": group.put("row", graph.row, "place"),
        "neighbours": group.put("neighbours", graph.neighbours, "place", "neighbour"),
        "weights": group.put("weights", graph.weights, "place", "neighbour"),
        "variances": group.put("variances", graph.variances, "place"),
        "volatility": local.volatility,
    }


def read_local(group: Group, node: Node | None, places: Places) -> LocalCovariance | None:
    if node is None:
        return None
    row, *arrays = (group.get(node[x]) for x in ("row", "neighbours", "weights", "variances"))
    lifted = places.geometry.lift(places.points)[np.argsort(row)]
    graph = LearnedGraph(places.geometry, lifted, arrays[0], row, *arrays[1:])
    volatility = node.get("volatility", 0.0)
    return LocalCovariance(graph, tuple(volatility) if isinstance(volatility, list) else volatility)
