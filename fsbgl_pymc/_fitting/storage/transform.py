"""A transform, and the training fields in their own units."""

from dataclasses import replace

from ..._data import Fields
from ..._maps.transform import Link, Transformed
from .archive import Group, Node
from .labels import decode, encode


def write_transformed(group: Group, transformed: Transformed | None) -> Node:
    if transformed is None:
        return {}
    node = {name: encode(float(value)) for name, value in vars(transformed.link).items()}
    values = group.put("values", transformed.fields.values, "replicate", "place")
    return {"transform": node | {"values": values}}


def read_transformed(group: Group, node: Node | None, latent: Fields) -> Transformed | None:
    if node is None:
        return None
    link = Link(*(decode(node.get(name, 0.0)) for name in ("power", "lower", "upper", "dry")))
    return Transformed(link, replace(latent, values=group.get(node["values"])))
