"""The terrain of a fit. Its values at the training places are among their points."""

from ..._data import Places
from ..._maps.maps import Gridded
from ..._maps.terrain import TerrainMap
from . import maps
from .archive import Group, Node


def write_terrain(group: Group, places: Places) -> Node:
    nodes = []
    for k, one in enumerate(places.terrain, 1):
        assert isinstance(one, TerrainMap)
        raster = one.raster and maps.write_map(group / f"map_{k}", Gridded(one.raster), places)
        nodes.append({"name": one.name, "units": one.units, "raster": raster})
    return {"terrain": nodes} if nodes else {}


def read_terrain(group: Group, nodes: list[Node]) -> tuple[TerrainMap, ...]:
    return tuple(
        TerrainMap(x["name"], x["units"], x["raster"] and maps.read_surface(group, x["raster"]))
        for x in nodes
    )
