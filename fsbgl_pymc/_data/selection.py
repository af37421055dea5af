"""What the command passes as `at`: places that it has read, and the fields that it wants there."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

from .._types import Ints
from .places import Places


@dataclass(frozen=True, eq=False)
class Selection:
    places: Places
    source: object = None
    """The file's array, which may have times."""
    positions: Mapping[Hashable, Ints] = field(default_factory=dict)
    """Among the training fields."""
