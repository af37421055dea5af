"""What the process of several variables takes from the fit of each alone."""

from collections.abc import Sequence

from .._bases.stacked import StackedBasis
from .._maps.maps import StackedMap
from .record import FitResult
from .scale import GivenScale


def stacked_basis(margins: Sequence[FitResult]) -> StackedBasis | None:
    bases = [margin.basis for margin in margins if margin.basis is not None]
    return StackedBasis.of_variables(bases) if bases else None


def stacked_scale(margins: Sequence[FitResult]) -> GivenScale | None:
    scales = tuple(margin.scale for margin in margins)
    return GivenScale(StackedMap(scales, 1.0)) if any(scales) else None


def stacked_errors(margins: Sequence[FitResult]) -> StackedMap | None:
    errors = tuple(margin.errors for margin in margins)
    return StackedMap(errors, 0.0) if any(errors) else None
