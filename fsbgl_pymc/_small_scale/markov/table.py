"""A kernel's tables, resampled so that a pair of places needs no logarithm, root or arcsine.

A pair with squared chord s is looked up at u = s / (top - bend s). On the plane bend is 0. On the
sphere u is a multiple of tan(angle / 2)^2, in whose logarithm the arc stays smooth up to the
antipode. The table ends at u = 1. The leading bits of the float u number its piece, and each
piece has a cubic. The cubics are linear in the kernel's values, and good to 1e-10 of its variance.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._geometry import Geometry
from ..._lanes import PIECE_BITS, WIDTH
from ..._types import Floats, Ints
from ..kernel import Kernel, Lags, accumulate

_NODES = (1 - np.cos(np.pi * (np.arange(WIDTH) + 0.5) / WIDTH)) / 2  # Chebyshev's, on (0, 1)
_SLIVER = 0.05
_ROUNDING = 2.0**-54


class Scale(NamedTuple):
    """u = s / max(top - bend s, floor). Any u below `start` is read at `origin`: distance 0."""

    top: float
    bend: float
    floor: float
    start: float
    origin: float


class Table(NamedTuple):
    """Every term of a kernel, the isotropic one first, as compiled loops read it."""

    cubics: Floats
    """(pieces, 4): term a has those of piece k in row k + shifts[a], lowest power first."""
    shifts: Ints
    scales: Floats
    """(terms, 5): a `Scale` for each."""
    metrics: Floats
    """(terms, axes, axes)."""
    variance: float


@dataclass(frozen=True, eq=False)
class _Resampling:
    """One piece for distance 0, the pieces that span the lags, and one for beyond their end."""

    lags: Lags
    scale: Scale
    first: int
    positions: Floats
    """(pieces - 2, 4): where the nodes of each piece lie among the lags."""
    to_powers: Floats
    """(pieces - 2, 4, 4): from the values at those nodes to the cubic."""

    def __len__(self) -> int:
        return len(self.positions) + 2

    def cubics(self, values: Floats) -> Floats:
        at_nodes = Kernel(self.lags, values, np.inf).at(self.positions)
        out = np.zeros((len(self), WIDTH))
        # Differences from one node keep rounding out of the higher powers.
        out[1:-1] = np.einsum("kpn,kn->kp", self.to_powers, at_nodes - at_nodes[:, :1])
        out[1:-1, 0] += at_nodes[:, 0]
        out[0, 0] = values[0]
        return out

    def pull_back(self, in_cubics: Floats) -> Floats:
        moments = self.lags.new_moments()
        in_nodes = np.einsum("kpn,kp->kn", self.to_powers, in_cubics[1:-1])
        accumulate(moments, self.positions.ravel(), in_nodes.ravel())
        moments[0, 0] += in_cubics[0, 0]
        return self.lags.pull_back(moments)


def tabulate(geometry: Geometry, kernel: Kernel) -> Table:
    terms = _terms(geometry, kernel)
    tables = [kernel.values, *kernel.directed]
    cubics = [term.cubics(values) for term, values in zip(terms, tables, strict=True)]
    return Table(
        aligned(np.concatenate(cubics)),
        _starts(terms) - np.array([term.first for term in terms], np.int64),
        np.array([term.scale for term in terms]),
        np.concatenate([np.eye(kernel.lags.axes)[None], kernel.metrics]),
        kernel.variance,
    )


def in_theta(
    geometry: Geometry, kernel: Kernel, in_cubics: Floats, in_metrics: Floats, in_variance: float
) -> Floats:
    """Turn the gradients in the parts of `tabulate`'s result into that in `kernel.theta`."""
    terms = _terms(geometry, kernel)
    parts = np.split(in_cubics, _starts(terms)[1:])
    in_tables = np.array([term.pull_back(part) for term, part in zip(terms, parts, strict=True)])
    in_tables[:, 0] += in_variance
    return np.concatenate([in_tables.ravel(), in_metrics[1:].ravel()])


def aligned(cubics: Floats) -> Floats:
    """A copy in which no cubic straddles two lines of the cache."""
    room = np.empty(cubics.size + WIDTH)
    skip = -room.ctypes.data // room.itemsize % WIDTH
    out = room[skip : skip + cubics.size].reshape(cubics.shape)
    out[:] = cubics
    return out


def _terms(geometry: Geometry, kernel: Kernel) -> list[_Resampling]:
    radii = [geometry.radius] + [0.0] * len(kernel.directed)
    return [_resampling(kernel.lags, radius) for radius in radii]


def _starts(terms: list[_Resampling]) -> Ints:
    return np.cumsum([0] + [len(term) for term in terms[:-1]], dtype=np.int64)


def _piece(u: float) -> int:
    return int(np.float64(u).view(np.int64)) >> PIECE_BITS


@lru_cache(maxsize=16)
def _resampling(lags: Lags, radius: float) -> _Resampling:
    """For arcs on a sphere of this radius, or for straight lines if it is 0."""
    shortest = float(lags.distances[3])  # Lags has two spare steps below the start of its table.
    if lags.longest == 0:  # Every pair is at distance 0.
        top, bend, floor, start = np.inf, 0.0, np.inf, 1.0
    elif radius == 0:
        top, bend, floor = lags.longest**2, 0.0, lags.longest**2
        start = shortest**2 / top
    else:
        # A table that reaches the antipode has no end: u stays below 1.
        endless = lags.longest >= np.pi * radius
        end = 2 / _ROUNDING if endless else np.tan(lags.longest / (2 * radius)) ** 2
        top, bend = 4 * radius**2 * end, end
        floor = top * _ROUNDING
        start = min(np.tan(min(shortest / radius, np.pi) / 2) ** 2 / end, 1.0)
    first = _piece(start) - 1
    edges = (np.arange(first, _piece(1.0) + 1, dtype=np.int64) << PIECE_BITS).view(np.float64)
    # The nodes of the first piece keep to its part of the table, which must not be a sliver.
    low, widths = edges[1:-1, None], np.diff(edges[1:])[:, None]
    skipped = np.clip((start - low) / widths, 0, 1 - _SLIVER)
    nodes = skipped + (1 - skipped) * _NODES
    powers = np.arange(WIDTH, dtype=float)
    to_powers = np.linalg.inv(nodes[..., None] ** powers) / (widths**powers)[..., None]
    u = low + widths * nodes
    distances = 2 * radius * np.arctan(np.sqrt(u * bend)) if radius else np.sqrt(u) * lags.longest
    scale = Scale(top, bend, floor, start, edges[0])
    positions = np.clip(lags.locate(distances), 1, np.nextafter(lags.intervals + 1, 0))
    return _Resampling(lags, scale, first, positions, to_powers)
