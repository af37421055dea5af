"""How D is represented: the engine's name, and whatever else a small scale needs."""

from ..._data import Places
from ..._small_scale import Compact, ExactWhereBearable, Markov, SmallScale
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
