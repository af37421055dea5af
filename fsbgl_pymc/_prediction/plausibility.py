"""Whether given fields could have come from the fitted model."""

import numpy as np

from .._data import Fields
from .._types import warn
from .system import KrigingSystem

_LIMIT = 30.0


def check(system: KrigingSystem, given: Fields) -> None:
    """Warn if the typical given value lies very many small-scale sds from the mean."""
    component = system.middle
    residuals = system.residuals(component, given.values) / component.given.filled().sd
    if np.isnan(residuals).all() or system.basis is not None:
        return
    sd = np.sqrt(component.kernel.variance + np.nanmax(component.given.nugget))
    if (size := np.nanmedian(np.abs(residuals)) / sd) > _LIMIT:
        warn(f"`given` lies {size:.0f} sds from the fit's mean. Check its variable and its units.")
