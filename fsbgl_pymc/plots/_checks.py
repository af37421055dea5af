"""What the plots of a fit need of it."""

from .._bases import Basis
from .._fitting import Fit
from .._fitting.record import FitResult


def record_of(fit: Fit, joint: bool = False) -> FitResult:
    """Most plots are of one variable, and do not take a `joint` fit."""
    if not isinstance(fit, Fit):
        raise TypeError(
            f"This plot needs what `fit` or `load` returns, not a {type(fit).__name__}."
        )
    if (names := list(fit._variables)) and not joint:
        raise ValueError(f"This plot is of one variable. Choose it, as in fit[{names[0]!r}].")
    return fit._record


def basis_of(fit: Fit) -> Basis:
    if (basis := record_of(fit).basis) is None:
        raise ValueError("This fit has no basis, and so no precision to draw. Fit with a basis.")
    return basis


def latent_unit(record: FitResult) -> str:
    """That of the Gaussian field, which a power or a logarithm takes out of the field's own."""
    if record.transformed is not None and record.transformed.link.power != 1:
        return "latent units"
    return str(record.fields.attrs.get("units") or "")
