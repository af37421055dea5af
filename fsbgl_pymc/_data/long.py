"""All the training fields of a fit whose searches saw only a sample of them."""

from dataclasses import dataclass

import xarray as xr

FEWEST_SAMPLED = 48
"""A sample has so many replicates, however large they are, unless the user asks for fewer."""


@dataclass(frozen=True, eq=False)
class LongRecord:
    count: int
    """That of the replicates."""
    fields: xr.DataArray | None
    """Still chunked, if they came so. None in a fit that was saved without them."""
    predictors: tuple[xr.DataArray, ...] = ()
    estimates: tuple[str, ...] = ()
    """The parts of the model that were estimated from all the fields, in words."""

    def arrays(self) -> tuple[xr.DataArray, list[xr.DataArray] | None]:
        """The fields, and any predictors."""
        if self.fields is None:
            raise ValueError(
                f"This fit was saved without its {self.count:,} training fields, which were too "
                "large. Open them again, and pass them as `given`, with any `predictors`."
            )
        return self.fields, list(self.predictors) or None
