"""What a rule for choosing the penalty hands back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from .._types import Floats
from .dc import Solution
from .recipe import Recipe

Progress = Callable[[int, int], object]


@dataclass(frozen=True, eq=False)
class PenaltyChoice:
    """The chosen estimator, its solution on all the replicates, and how it was found."""

    recipe: Recipe
    solution: Solution
    penalty: float | Floats
    method: str
    path: dict[str, Floats] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    folds: Sequence[Floats] = ()
    """If it was cross-validated, the estimator's Q without each block of replicates."""
