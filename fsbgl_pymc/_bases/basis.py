"""A basis once it is tied to data: evaluation, description, and its saved form."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import block_diag

from .._aliases import Matrix
from .._geometry import Geometry
from .._types import Floats, Ints
from .checks import agree, as_matrix, as_points, dense
from .cosine import Cosine
from .eofs import EOFs, Patterns
from .needlets import Needlets
from .wendland import Layout, WendlandBasis

BasisFunction = Callable[[Floats], Matrix]
BUILT_IN = (Needlets, Cosine, WendlandBasis, EOFs)


class Settings(TypedDict, total=False):
    """What a saved basis holds beside its arrays. Each kind has only some of these."""

    kind: str
    description: str
    levels: int
    frequencies: int
    nodes: int
    overlap: float
    share: float
    sphere: bool


@dataclass(frozen=True, eq=False)
class Basis:
    """J functions that no longer depend on the data. Their matrix is `reduced(points) @ mixing`.

    Attributes
    ----------
    function : callable
        From (n, 2) points to the (n, J) matrix.
    size : int
        J.
    level, centres : array or None
        Each function's level, (J,), and centre, (J, 2). None if no function has one.
    mixing : array or None
        (r, J), where the functions span only r dimensions. None stands for the identity.
    probes : array or None
        For a user's own function, a few points at which to recognise it after loading.
    terrain : array or None
        (2, T): the centres and spreads of terrain maps. Standardised, those are the last T of the
        J functions, and `function` gives the others.
    """

    function: BasisFunction
    size: int
    description: str
    level: Ints | None = field(default=None, repr=False)
    centres: Floats | None = field(default=None, repr=False)
    mixing: Floats | None = field(default=None, repr=False)
    probes: Floats | None = field(default=None, repr=False)
    terrain: Floats | None = field(default=None, repr=False)

    @classmethod
    def of(cls, function: BasisFunction, probes: Floats | None = None) -> "Basis":
        """Wrap a sized built-in basis or, given `probes`, any other callable."""
        if probes is None:
            assert isinstance(function, BUILT_IN)
            size = len(function.level)
        else:
            size = evaluate(function, probes).shape[1]
        level = _per_function(function, "level", (size,))
        centres = _per_function(function, "centres", (size, 2))
        return cls(
            function,
            size,
            _describe(function, size),
            level=level,
            centres=None if centres is None or np.isnan(centres).all() else centres.astype(float),
            mixing=function.mixing if type(function) is Needlets else None,
            probes=probes,
        )

    def with_terrain(self, terrain: Floats) -> "Basis":
        """Each map is a level of its own, and has no centre."""
        count = terrain.shape[1]
        level = np.zeros(self.size, int) if self.level is None else self.level
        nowhere = np.full((count, 2), np.nan)
        return replace(
            self,
            size=self.size + count,
            description=f"{self.description}, and {_count(count, 'terrain map')}",
            level=np.append(level, level.max() + 1 + np.arange(count)),
            centres=None if self.centres is None else np.vstack([self.centres, nowhere]),
            mixing=None if self.mixing is None else block_diag(self.mixing, np.eye(count)),
            terrain=terrain,
        )

    def variables(self, reduced: bool) -> Ints:
        """The variable that each function belongs to, or each column of the `reduced` matrix."""
        return np.zeros(len(self.mixing) if reduced and self.mixing is not None else self.size, int)

    def __call__(self, points: ArrayLike) -> Matrix:
        """The (n, J) basis matrix, dense or CSR."""
        reduced = self.reduced(points)
        return reduced if self.mixing is None else reduced @ self.mixing

    def reduced(self, points: ArrayLike) -> Matrix:
        """The (n, r) matrix, C-ordered or CSR, that `mixing` turns into the basis matrix."""
        points, count = (
            np.asarray(points, float),
            0 if self.terrain is None else len(self.terrain.T),
        )
        if type(self.function) is Needlets:
            spatial: Matrix = self.function.harmonics(points[..., :2])
        else:
            spatial = evaluate(self.function, as_points(points[..., :2]), self.size - count)
        if self.terrain is None:
            return spatial
        maps = np.nan_to_num((points[:, 2:] - self.terrain[0]) / self.terrain[1])
        if isinstance(spatial, np.ndarray):
            return np.hstack([spatial, maps])
        return sparse.hstack([spatial, sparse.csr_array(maps)], format="csr")

    def state(self) -> tuple[Settings, dict[str, np.ndarray]]:
        """Settings fit for JSON, and numeric arrays, from which `restore_basis` rebuilds this."""
        if self.terrain is not None:
            own, arrays = Basis.of(self.function, self.probes).state()
            return own, arrays | {"terrain": self.terrain}
        if self.probes is not None:
            arrays = {"probes": self.probes, "values": dense(self(self.probes))}
            return {"kind": "custom", "description": self.description}, arrays
        settings: Settings
        match self.function:
            case Needlets(levels):
                return {"kind": "needlets", "levels": int(levels)}, {}
            case Cosine(frequencies, domain, sphere=sphere):
                settings = {"kind": "cosine", "frequencies": int(frequencies)}
                return settings | {"sphere": bool(sphere)}, {"domain": np.array(domain)}
            case WendlandBasis(levels, nodes, overlap, layout=Layout() as layout):
                settings = {"kind": "wendland", "levels": int(levels), "nodes": int(nodes)}
                settings |= {"overlap": float(overlap), "sphere": bool(layout.sphere)}
                names = ["centres", "radii", "level", "edges"]
                if layout.precision is not None:  # a kind of its own, which an old reader refuses
                    settings["kind"], names = "normalised wendland", [*names, "precision"]
                return settings, {name: getattr(layout, name) for name in names}
            case EOFs(share, patterns=Patterns(sphere, points, values)):
                settings = {"kind": "eofs", "share": float(share), "sphere": bool(sphere)}
                return settings, {"points": points, "values": values}
        raise ValueError(f"{self.function!r} has not been sized to any data, so cannot be saved.")


def evaluate(function: BasisFunction, points: Floats, size: int | None = None) -> Matrix:
    """Call a basis, on a copy of the points in case it writes to them, and check the result."""
    return as_matrix(function(points.copy()), len(points), size)


def restore_basis(
    settings: Settings, arrays: Mapping[str, ArrayLike], custom: BasisFunction | None = None
) -> Basis:
    """Rebuild a basis from its `state()`. A user's own function must be given again as `custom`."""
    stored = {name: np.asarray(array) for name, array in arrays.items()}
    if (terrain := stored.pop("terrain", None)) is not None:
        return restore_basis(settings, stored, custom).with_terrain(terrain)
    if settings.get("kind") == "custom":
        return _recognise(custom, settings["description"], stored["probes"], stored["values"])
    basis = Basis.of(_rebuild(settings, stored))
    if custom is not None:
        raise ValueError(
            f"This file holds its basis ({basis.description}). Call `load` without `basis=`."
        )
    return basis


def _rebuild(settings: Settings, arrays: Mapping[str, np.ndarray]) -> BasisFunction:
    sphere = bool(settings.get("sphere"))
    match settings.get("kind"):
        case "needlets":
            return Needlets(settings["levels"])
        case "cosine":
            return Cosine(settings["frequencies"], arrays["domain"].tolist(), sphere=sphere)
        case "wendland" | "normalised wendland":
            level, edges = arrays["level"].astype(int), arrays["edges"].astype(int)
            precision = arrays.get("precision")
            layout = Layout(sphere, arrays["centres"], arrays["radii"], level, edges, precision)
            return WendlandBasis(
                settings["levels"], settings["nodes"], settings["overlap"], layout=layout
            )
        case "eofs":
            patterns = Patterns(sphere, arrays["points"], arrays["values"])
            return EOFs(settings["share"], patterns=patterns)
    raise ValueError(
        f"The saved basis is of an unknown kind, {settings.get('kind')!r}. The file is damaged, or "
        "needs a newer fsbgl-pymc."
    )


def _recognise(
    custom: BasisFunction | None, description: str, probes: Floats, values: Floats
) -> Basis:
    if not callable(custom):
        raise ValueError(
            f"This fit used your own basis ({description}), and saved files hold no code: pass "
            "`basis=` to `load`, with the same function."
        )
    if not agree(dense(evaluate(custom, probes)), values):
        raise ValueError(
            f"This basis does not give the values of the one that was fitted ({description}): pass "
            "`basis=` to `load`, with the same function."
        )
    return Basis.of(custom, probes)


def _per_function(function: object, name: str, shape: tuple[int, ...]) -> np.ndarray | None:
    """An attribute that has one entry per function. Any other of that name means something else."""
    value = getattr(function, name, None)
    return np.asarray(value) if np.shape(value) == shape else None  # type: ignore[arg-type]


def _describe(function: object, size: int) -> str:
    match function:
        case Needlets(levels):
            return f"{size} needlets on {_count(levels, 'level')} (rank {4**levels})"
        case Cosine(frequencies):
            return f"{_count(size, 'cosine')} of frequencies 0 to {frequencies - 1}"
        case WendlandBasis(levels, layout=layout):
            kind = (
                "Wendland" if layout is None or layout.precision is None else "normalised Wendland"
            )
            return f"{_count(size, f'{kind} function')} on {_count(levels, 'level')}"
        case EOFs(share):
            return f"{_count(size, 'EOF')} for {share:.0%} of the variance"
    name = getattr(function, "__name__", type(function).__name__)
    return f"{_count(size, 'function')} from {name}"


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def centre_distances(basis: Basis, geometry: Geometry) -> Floats:
    """The (J, J) distances between the functions' centres; 0 for a function that has none."""
    if basis.centres is None:
        raise ValueError(
            f"The functions of this basis ({basis.description}) have no centres to measure "
            "distances between. Use Needlets or WendlandBasis, or give your own basis a (J, 2) "
            "`centres` attribute."
        )
    placed = np.isfinite(basis.centres).all(axis=1)
    distances = np.zeros((basis.size, basis.size))
    distances[np.ix_(placed, placed)] = geometry.distances(*[basis.centres[placed]] * 2)
    return distances
