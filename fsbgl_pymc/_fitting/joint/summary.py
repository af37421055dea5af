"""How the variables are linked at each scale, as an array and in words."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import xarray as xr

from ..._bases.stacked import StackedBasis
from ..._pymc.cross import NUGGET_CORRELATION, CrossCovariance
from ..._pymc.kernels import kernels_at
from ..._small_scale import CrossKernel
from ..._types import Floats
from ..models import medians
from ..record import FitResult

_MOST_PAIRS = 15


def _standardised(matrix: Floats) -> Floats:
    sds = np.sqrt(np.einsum("...vv->...v", matrix))
    return matrix / sds[..., None] / sds[..., None, :]


def _precisions(record: FitResult) -> Iterator[tuple[str, Floats]]:
    """That between the variables at each scale, from the largest to the noise."""
    cov, basis, places = record.cov, record.basis, record.fields.places
    assert record.margins is not None and isinstance(cov, CrossCovariance)
    if (links := record.margins.links) is not None:
        assert isinstance(basis, StackedBasis)
        maps = [] if basis.parts[0].terrain is None else [f"{x.name} slope" for x in places.terrain]
        count = len(links) - len(maps)
        levels = ["basis"] if count == 1 else [f"basis level {k + 1}" for k in range(count)]
        yield from zip([*levels, *maps], links, strict=True)
    middle = medians(record)
    if cov.terms:
        (kernel,) = kernels_at(cov, [middle | {f"{v}_nugget": 0.0 for v in cov.parts}], places)
        assert isinstance(kernel, CrossKernel)
        yield "small scale", np.linalg.inv(_standardised(kernel.at_one_place))
    noise = np.eye(len(cov.parts)) / 2
    noise[np.triu_indices(len(noise), 1)] = middle[NUGGET_CORRELATION]
    yield "noise", np.linalg.inv(noise + noise.T)


def links_by_scale(record: FitResult) -> xr.Dataset:
    scales, precisions = zip(*_precisions(record), strict=True)
    names, dims = list(record.fields.variables), ("scale", "variable", "other")
    return xr.Dataset(
        {
            "correlation": (dims, _standardised(np.linalg.inv(precisions))),
            "partial_correlation": (
                dims,
                2 * np.eye(len(names)) - _standardised(np.array(precisions)),
            ),
        },
        {"scale": list(scales), "variable": names, "other": names},
    )


def describe_links(record: FitResult) -> list[str]:
    """A table of the correlations, for the most correlated pairs if there are many."""
    links, names = links_by_scale(record), list(record.fields.variables)
    correlation, direct = links["correlation"].values, links["partial_correlation"].values != 0
    pairs = list(combinations(range(len(names)), 2))
    kept = sorted(pairs, key=lambda pair: -np.abs(correlation[:, *pair]).max())[:_MOST_PAIRS]
    scales = [str(x).replace("basis level", "level") for x in links["scale"].values]
    width = max([25, *(len(f"{names[v]}, {names[w]}") for v, w in kept)])
    lines = [
        f"  {'correlation':<{width}}" + "".join(f"{scale:>{len(scale) + 3}}" for scale in scales)
    ]
    for v, w in sorted(kept):
        cells = zip(scales, correlation[:, v, w], direct[:, v, w], strict=True)
        row = "".join(f"{f'{x:.2f}' if on else f'({x:.2f})':>{len(k) + 3}}" for k, x, on in cells)
        lines.append(f"  {f'{names[v]}, {names[w]}':<{width}}{row}".rstrip())
    if not all(direct[:, v, w].all() for v, w in kept):
        lines.append("  In brackets, the two are not linked directly.")
    if len(kept) < len(pairs):
        lines.append(f"  fit.links has all the {len(pairs)} pairs.")
    return lines
