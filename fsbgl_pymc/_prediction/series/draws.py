"""Joint draws in space and time: a prediction, plus what it would miss of a simulated series."""

import numpy as np

from ... import _memory
from ..._types import Floats
from ..simulation import Simulator
from ..system import KrigingSystem
from ..timing import Timing
from .filling import DRAW_ERROR, Filling, fillings


def draw_series(
    system: KrigingSystem,
    values: Floats,
    timing: Timing,
    draws: int,
    latent: bool,
    rngs: list[np.random.Generator],
) -> Floats:
    """(draws, wanted, m), from (S, N, n) values and a generator for each of the N."""
    wanted, size = len(timing.wanted), len(system.targets)
    _memory.require(
        8.0 * (3 * draws * wanted + 8 * len(rngs)) * size,
        f"Simulating {draws:,} draws of {wanted:,} fields at {size:,} places",
        "Ask for fewer draws or fields at a time, or chunk `given` with Dask.",
    )
    out, (count, parts) = (
        np.empty((draws, wanted, size)),
        fillings(system, np.isnan(values[0]), timing),
    )
    in_order = [rngs[row] for row in timing.steps.order]
    for position, part in zip(range(draws), parts, strict=False):
        own, means = np.arange(position, draws, count), part.means(values)
        simulator = Simulator(part.system)
        for batch in np.split(own, range(part.batch, len(own), part.batch)):
            errors = _errors(part, simulator, len(batch), latent, in_order)
            out[batch] = means[batch % len(means)] + errors
    out[..., ~system.known] = np.nan
    return out


def _errors(
    part: Filling, simulator: Simulator, count: int, latent: bool, rngs: list[np.random.Generator]
) -> Floats:
    system, component, (targets, places, gaps) = part.system, part.component, part.own
    nugget, sites = system.given_nugget(component, part.missing), system.sites

    def one() -> list[Floats]:
        """Alone, so that a field's random numbers do not depend on how many others there are."""
        fields, observed = simulator.unconditional(component, nugget, 1, latent, rngs)
        doubt = simulator.mean_error(component, 1, rngs) * np.ones(fields.shape)
        if sites.averaging is None:
            return [fields[0].T, observed.T, doubt[0].T]
        return [(fields + doubt)[0].T, sites.observe((fields + doubt)[0]).T, 0 * doubt[0].T]

    drawn = zip(*(one() for _ in range(count)), strict=True)
    fields, observed, doubt = (part.whole.colour(np.stack(x, axis=1)) for x in drawn)
    by_row = observed[..., np.argsort(part.timing.steps.order)].transpose(1, 2, 0)
    filled, values = part.filled(by_row, DRAW_ERROR), observed[part.used[places]]
    if latent and len(targets):
        values = values - part.whole.solve(values - fields[targets]) / part.whole.diagonal

    def wanted(series: Floats) -> Floats:
        return series[..., part.positions].transpose(1, 2, 0)

    errors = component.sd_inflation * (wanted(fields) - part.krige(filled)) + wanted(doubt)
    own = wanted(values) - filled[places].transpose(1, 2, 0)
    errors[..., targets] = np.where(gaps, own, errors[..., targets])
    return errors
