"""The positions of values on the nodes, edges or faces of a UGRID mesh."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from .grids.names import find_coordinates, listed
from .limits import require_values

_LOCATIONS = ("face", "node", "edge")
_PLANE = ("projection_x_coordinate", "projection_y_coordinate")


def topologies(dataset: xr.Dataset) -> list[Hashable]:
    """The variables that describe meshes."""
    return [n for n, v in dataset.variables.items() if v.attrs.get("cf_role") == "mesh_topology"]


def location(dataset: xr.Dataset, name: Hashable) -> tuple[Hashable, str] | None:
    """A variable's mesh and its part of it, if it lies on one."""
    attrs = dataset.variables[name].attrs
    mesh, part = str(attrs.get("mesh")), str(attrs.get("location"))
    return (mesh, part) if mesh in topologies(dataset) and part in _LOCATIONS else None


def bookkeeping(dataset: xr.Dataset) -> set[Hashable]:
    """The meshes, with their coordinates and tables of connections."""
    names = set(topologies(dataset))
    for mesh in topologies(dataset):
        for key, value in dataset.variables[mesh].attrs.items():
            if key.endswith(("_coordinates", "_connectivity")):
                names |= set(str(value).split())
    return names


def with_positions(dataset: xr.Dataset, name: Hashable) -> xr.Dataset:
    """The Dataset without its meshes, but with the positions of one variable's values."""
    mesh, part = location(dataset, name) or (None, "")
    positions = _positions(dataset, mesh, part)
    dataset = dataset.drop_vars(bookkeeping(dataset), errors="ignore").copy()
    for key in ("mesh", "location"):
        del dataset.variables[name].attrs[key]
    return dataset.assign_coords(positions)


def places(dataset: xr.Dataset) -> xr.Dataset:
    """The part of the mesh that the variables lie on, or its nodes if there are none."""
    meshes = topologies(dataset)
    names = [name for name in dataset.data_vars if name not in bookkeeping(dataset)]
    used = {found for name in names if (found := location(dataset, name))}
    if len(used := used or {(mesh, "node") for mesh in meshes}) > 1:
        parts = sorted(f"{part}s of {mesh}" for mesh, part in used)
        raise ValueError(
            f"The places may be the {listed(parts)}. Name a variable that lies on them."
        )
    return xr.Dataset(coords=_positions(dataset, *used.pop()))


def _positions(dataset: xr.Dataset, mesh: Hashable, part: str) -> dict[Hashable, xr.Variable]:
    """The coordinates that the mesh lists for this part, or else the centres of its nodes."""
    attrs = dataset.variables[mesh].attrs
    names = str(attrs.get(f"{part}_coordinates", "")).split()
    if len(names) >= 2 and all(name in dataset.variables for name in names):
        positions: dict[Hashable, xr.Variable] = {
            n: dataset.variables[n].copy(False) for n in names
        }
        if find_coordinates(positions) is None:
            for name, meaning in zip(names, _PLANE, strict=False):
                positions[name].attrs["standard_name"] = meaning
        return positions
    if (table := attrs.get(f"{part}_node_connectivity")) not in dataset.variables:
        raise ValueError(f"The mesh {mesh!r} lacks the coordinates of its {part}s. Add them.")
    corners = dataset.variables[table]
    corners = corners.transpose(attrs.get(f"{part}_dimension", corners.dims[0]), ...)
    return _centres(_positions(dataset, mesh, "node"), corners)


def _centres(
    nodes: dict[Hashable, xr.Variable], corners: xr.Variable
) -> dict[Hashable, xr.Variable]:
    """The mean of each row's nodes. On the sphere it is taken in space, which has no seam."""
    kind, *names = find_coordinates(nodes) or ("x",)
    require_values(3 * corners.size + 2 * nodes[names[0]].size, "The mesh")
    a, b = (nodes[name].values.astype(np.float64) for name in names)
    index = corners.values.astype(np.float64) - float(corners.attrs.get("start_index", 0))
    present = (index >= 0) & (index < len(a))  # A triangle among quadrilaterals has a gap.
    rows = np.where(present, index, 0).astype(np.intp)

    def mean(values: np.ndarray) -> np.ndarray:
        count = np.where(present.any(axis=1), present.sum(axis=1), np.nan)
        return (values[rows] * present).sum(axis=1) / count

    if kind == "x":
        centres, labels = (mean(a), mean(b)), ("x", "y")
    else:
        lon, lat = np.radians(a), np.radians(b)
        x, y, z = (
            mean(np.cos(lat) * np.cos(lon)),
            mean(np.cos(lat) * np.sin(lon)),
            mean(np.sin(lat)),
        )
        east = np.degrees(np.arctan2(y, x))
        centres = east % 360 if a.max() > 180 else east, np.degrees(np.arctan2(z, np.hypot(x, y)))
        labels = ("lon", "lat")
    kept = ("standard_name", "units")
    return {
        label: xr.Variable(
            corners.dims[:1], centre, {k: v for k, v in nodes[n].attrs.items() if k in kept}
        )
        for label, centre, n in zip(labels, centres, names, strict=True)
    }
