"""What the algebra and the predictions ask of a small scale, D = K + diag(nugget).

    SmallScale --domain--> Domain --engine--> Engine --factor--> Factor
                           Domain --extend(factor)--> Extension
                           Domain --sampler--> draws

A `Kernel` holds one draw's K. A domain and an engine hold only structure, which all draws share.
An engine works in coordinates of its own, an orthogonal transform of the locations' values: a
reordering, or a Fourier transform. Arrays are C-ordered, with one column for each vector.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

from .._aliases import Matrix
from .._geometry import Geometry
from .._maps.sites import Sites
from .._types import Bools, Floats, Ints
from .kernel import Kernel

Normals = Callable[[int], Floats]
"""From a count to (count, k) standard normals."""
Sampler = Callable[[Normals], tuple[Floats, Floats]]
"""Gives k joint draws, given nothing: of z at the targets, and of y at sites that are points."""


class Factor(Protocol):
    """One factorised D. It never changes, so threads may share it.

    If locations were left out, D^-1 is the inverse on the others, padded with zeros.
    """

    @property
    def logdet(self) -> float: ...

    def solve(self, x: Floats) -> Floats:
        """D^-1 x."""

    def root(self, z: Floats) -> Floats:
        """R z with R R' = D, which turns standard normals into draws."""

    def gradient(self, outer: Sequence[Floats], weight: float) -> tuple[Floats, Floats]:
        """Pull sum(U U' for U in outer) - weight D^-1 back to `kernel.theta` and the nugget.

        The nugget's part has one value for each location, or only their sum if the engine
        takes just one nugget.
        """

    def inverse_diagonal(self) -> Floats:
        """The diagonal of D^-1, by location."""


class Engine(Protocol):
    """The structure that every D on these locations shares."""

    name: str
    geometry: Geometry
    points: Floats
    size: int
    """The number of the engine's coordinates."""

    def transform(self, x: Matrix, trim: bool = False) -> Matrix:
        """From locations to the engine's coordinates; `trim` may drop rows of zeros at the end.

        Every other method takes such a trimmed array too.
        """

    def restore(self, x: Floats) -> Floats:
        """Back to locations."""

    def factor(self, kernel: Kernel, nugget: Floats, left_out: Ints | None = None) -> Factor:
        """Factor D, or raise NotPositiveDefinite. The nugget is 0-d, or given by location."""


@dataclass(frozen=True)
class Choice:
    """An engine, and why it is that one."""

    engine: Engine
    reason: str
    advice: tuple[str, ...] = ()

    def describe(self) -> str:
        return " ".join([f"{self.engine.name} ({self.reason}).", *self.advice]).rstrip(".")


class Extension(Protocol):
    """The latent small scale z at a domain's m targets, given the values y of one factor."""

    def cross(
        self, x: Floats, chunks: Iterable[slice], variance: bool
    ) -> Iterator[tuple[slice, Floats, Floats]]:
        """For each run of targets: itself, Cov(z, y) x and, if asked for, Var(z | y).

        x is by location. The two results come together because they share their covariances.
        """

    def variance_of_sums(self, weights: Floats) -> Floats:
        """Var(w' z | y), for each row w of the (k, m) weights."""


class Domain(Protocol):
    """One joint law, for any kernel, of the small scale at some sites and some targets."""

    def engine(self, missing: Bools, varying_nugget: bool, scale: Floats | None = None) -> Choice:
        """For fields whose (N, n) mask is `missing`: on all the sites, or on those with data.

        Cell averages are those of the field times `scale`, which is given at the targets.
        """

    def extend(self, engine: Engine, factor: Factor, kernel: Kernel) -> Extension: ...

    def sampler(self, kernel: Kernel, nugget: Floats) -> Sampler:
        """The nugget is 0-d, or given at every site."""


@dataclass(frozen=True)
class Reach:
    """What structure needs to know of the kernels that it will serve."""

    support: float
    anisotropic: bool = False

    @classmethod
    def of(cls, kernels: Sequence[Kernel]) -> "Reach":
        return cls(max(kernel.support for kernel in kernels), kernels[0].anisotropic)


class SmallScale(Protocol):
    """A way to represent D. It is plain data, so it can be saved or sent to a worker."""

    def domain(self, sites: Sites, targets: Floats, reach: Reach, joint: bool = False) -> Domain:
        """`joint` says that draws or sums will be asked for, and not only each target's moments."""
