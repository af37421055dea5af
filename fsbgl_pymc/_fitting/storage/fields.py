"""Fields and places, with the user's own coordinates."""

from ..._data import Fields, Places, Replicates
from . import maps
from .archive import Group, Node
from .labels import decode, encode, read_variables, write_variables


def write_places(group: Group, places: Places) -> Node:
    return {
        "geometry": maps.write_geometry(places.geometry),
        "points": group.put("points", places.points, "place", "axis"),
        "index": group.put("index", places.index),
        "dims": encode(places.dims),
        "coords": write_variables(group / "place_coords", places.coords),
        "stacked": encode(places.stacked),
    }


def read_places(group: Group, node: Node) -> Places:
    return Places(
        geometry=maps.read_geometry(node["geometry"]),
        points=group.get(node["points"]),
        index=group.get(node["index"]),
        dims=decode(node["dims"]),
        coords=read_variables(group, node["coords"]),
        stacked=decode(node["stacked"]),
    )


def write_fields(group: Group, fields: Fields) -> Node:
    replicates = fields.replicates
    return {
        "name": encode(fields.name),
        "attrs": encode(fields.attrs),
        "values": group.put("values", fields.values, "replicate", "place"),
        "places": write_places(group, fields.places),
        "replicates": {
            "dims": encode(replicates.dims),
            "shape": [int(size) for size in replicates.shape],
            "coords": write_variables(group / "replicate_coords", replicates.coords),
            "order": encode(replicates.order),
            "stacked": encode(replicates.stacked),
        },
    }


def read_fields(group: Group, node: Node) -> Fields:
    when, places = node["replicates"], read_places(group, node["places"])
    replicates = Replicates(
        dims=decode(when["dims"]),
        shape=tuple(when["shape"]),
        coords=read_variables(group, when["coords"]),
        order=decode(when["order"]),
        stacked=decode(when["stacked"]),
    )
    values = group.get(node["values"])
    return Fields(values, places, replicates, decode(node["name"]), decode(node["attrs"]))
