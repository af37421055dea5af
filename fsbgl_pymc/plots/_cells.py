"""Paint one value a place: as the cells of a grid, or as dots."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection, PolyCollection
from pyproj import CRS

from .._data import Places
from .._geometry import Geometry
from .._types import Floats, Ints
from ._frames import is_globe, position, unwrap
from ._projections import project, projection_of, rim, to_degrees, whole

LONGEST_SIDE = 3  # degrees; on the globe, longer sides are cut so that they can curve


def paint(ax: Axes, places: Places, values: Floats, **options: object) -> Collection:
    """Draw (n,) values, and leave blank the places where they are NaN."""
    index = places.index.squeeze()
    if index.ndim != 2 or index.min() < 0:
        return dots(ax, places, places.points, values, **options)
    options = {"rasterized": True} | options
    for cells in (index, index.T):
        if (lines := _grid_lines(places, cells)) is not None:
            return _rectangles(ax, places, *lines, values[cells], options)
    return _quadrilaterals(ax, places, index, values, options)


def dots(
    ax: Axes, places: Places, points: Floats, values: Floats | str, **options: object
) -> Collection:
    """Draw values, or one colour, at any points on a map of the places."""
    size = float(np.clip(8000 / len(points), 2, 40))
    style: dict[str, Any] = {"s": size, "edgecolors": "0.4", "linewidths": size / 100}
    style |= options
    return ax.scatter(*position(ax, places, points), c=values, **style)


def _grid_lines(places: Places, index: Ints) -> tuple[Floats, Floats] | None:
    """The coordinate of each column and of each row, if the grid is the product of the two."""
    first, second = unwrap(places, places.points[:, 0])[index], places.points[index, 1]
    if places.geometry.sphere:
        first = first[np.abs(second[:, 0]) < 90]  # The cells of a pole share one longitude.
    if len(first) and (first == first[0]).all() and (second == second[:, :1]).all():
        return first[0], second[:, 0]
    return None


def _rectangles(
    ax: Axes, places: Places, first: Floats, second: Floats, cells: Floats, options: dict[str, Any]
) -> Collection:
    first, columns = np.unique(first, return_index=True)
    second, rows = np.unique(second, return_index=True)
    cells, across, up = cells[np.ix_(rows, columns)], _edges(first), _edges(second)
    if places.geometry.sphere:
        up = up.clip(-90, 90)
    if (crs := projection_of(ax)) is not None:
        if places.geometry.sphere:
            at_rim = (rim(crs) - across[0]) % 360 + across[0]
            across, own_columns = _subdivide(across, at_rim[at_rim < across[-1]])
            up, own_rows = _subdivide(up, up)
            cells = cells[np.ix_(own_rows, own_columns)]
        nodes = np.stack(np.meshgrid(across, up), axis=-1)
        return _projected(ax, crs, to_degrees(places, nodes), cells, options)
    if not is_globe(ax):
        return ax.pcolormesh(across, up, cells, **options)
    # Cut the cells at the map's rim, and look up the cell that each piece came from.
    lon = _cut((across + 180) % 360 - 180, 180)
    lat = _cut(up, 90)
    columns = np.searchsorted(across, (_middles(lon) - across[0]) % 360 + across[0])
    rows = np.searchsorted(up, _middles(lat))
    pieces = np.pad(cells, 1, constant_values=np.nan)[np.ix_(rows, columns)]
    return ax.pcolormesh(np.radians(lon), np.radians(lat), pieces, **options)


def _subdivide(edges: Floats, more: Floats) -> tuple[Floats, Ints]:
    """Edges that are close enough to curve, and the cell in which each piece lies."""
    if np.diff(edges).max() > LONGEST_SIDE:
        more = np.append(more, np.arange(edges[0], edges[-1], LONGEST_SIDE))
    pieces = np.union1d(edges, more)
    return pieces, (np.searchsorted(edges, _middles(pieces)) - 1).clip(0)


def _projected(
    ax: Axes, crs: CRS, degrees: Floats, cells: Floats, options: dict[str, Any]
) -> Collection:
    """A mesh with these (rows + 1, columns + 1, 2) nodes, less the cells that the rim tears."""
    xyz = Geometry(sphere=True).embed(degrees.reshape(-1, 2)).reshape(*degrees.shape[:2], 3)
    nodes, middles = project(crs, degrees), project(crs, _degrees(_corners(xyz).mean(axis=0)))
    cells = np.where(whole(_corners(nodes), middles), cells, np.nan)
    x, y = np.moveaxis(np.nan_to_num(nodes), -1, 0)
    # Cartopy's own method would look for the rim again.
    return Axes.pcolormesh(ax, x, y, cells, transform=ax.transData, **options)


def _corners(nodes: Floats) -> Floats:
    return np.stack([nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, 1:], nodes[1:, :-1]])


def _degrees(xyz: Floats) -> Floats:
    x, y, z = np.moveaxis(xyz, -1, 0)
    return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=-1))


def _cut(edges: Floats, limit: int) -> Floats:
    edges = np.union1d(edges.round(6), [-limit, limit])
    if np.diff(edges).max() > LONGEST_SIDE:
        return np.union1d(edges, np.arange(-limit, limit, LONGEST_SIDE))
    return edges


def _quadrilaterals(
    ax: Axes, places: Places, index: Ints, values: Floats, options: dict[str, Any]
) -> Collection:
    """The cells of a curvilinear grid, one by one, since a mesh cannot be cut at the map's rim."""
    xyz = _edges(_edges(places.geometry.embed(places.points)[index]), 1)
    nodes = _degrees(xyz) if places.geometry.sphere else xyz[..., :2]
    if (crs := projection_of(ax)) is not None:
        return _projected(ax, crs, to_degrees(places, nodes), values[index], options)
    corners = np.moveaxis(_corners(nodes), 0, 2)
    corners, values = corners.reshape(-1, 4, 2), values[index.ravel()]
    if places.geometry.sphere:
        centres = position(ax, places, places.points[index.ravel()])[0][:, None]
        centres = np.degrees(centres) if is_globe(ax) else centres
        corners[..., 0] = centres + (corners[..., 0] - centres + 180) % 360 - 180
    transform = ax.transData
    if is_globe(ax):
        split = np.abs(corners[..., 0]).max(axis=1) > 180
        copies = corners[split]
        copies[..., 0] -= 360 * np.sign(centres[split])
        corners, values = np.concatenate([corners, copies]), np.append(values, values[split])
        # Projecting all corners at once is far faster than leaving each cell to the axes.
        angles = np.radians(corners.clip(-180, 180)).reshape(-1, 2)
        corners = np.asarray(ax.transData.transform_non_affine(angles)).reshape(-1, 4, 2)
        transform = ax.transAffine + ax.transAxes  # type: ignore[attr-defined]
    limits = options.pop("vmin", None), options.pop("vmax", None)
    options = {"antialiased": False, "linewidths": 0} | options
    cells = PolyCollection(list(corners), array=values, transform=transform, **options)
    cells.set_clim(*limits)
    ax.add_collection(cells, autolim=not is_globe(ax))
    if not is_globe(ax):
        ax.autoscale(tight=True)
    return cells


def _middles(values: Floats) -> Floats:
    return (values[:-1] + values[1:]) / 2


def _edges(centres: Floats, axis: int = 0) -> Floats:
    """The points halfway between centres along an axis, and half a step beyond each end."""
    centres = np.moveaxis(centres, axis, 0)
    widths = [(1, 1)] + [(0, 0)] * (centres.ndim - 1)
    return np.moveaxis(_middles(np.pad(centres, widths, "reflect", reflect_type="odd")), 0, axis)
