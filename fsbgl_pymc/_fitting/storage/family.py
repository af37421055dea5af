"""A family, with its exposures or trials."""

from ..._model.laplace import Observed
from ..record import FamilyFit
from .archive import Group, Node


def write_family(group: Group, family: FamilyFit | None) -> Node:
    if family is None:
        return {}
    observed, shape = family.observed, family.shape
    node = {
        "name": observed.name,
        "coordinate": observed.coordinate,
        "sizes": group.put("sizes", observed.sizes),
        "shape": shape if isinstance(shape, float) else None,
        "centre": family.centre,
    }
    return {"family": node}


def read_family(group: Group, node: Node | None) -> FamilyFit | None:
    if node is None:
        return None
    observed = Observed(node["name"], node["coordinate"], group.get(node["sizes"]))
    return FamilyFit(observed, node["shape"], node["centre"])
