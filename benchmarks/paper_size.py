"""The paper's size: a 2 degree global grid, n = 16,200, J = 253, N = 32, support 27.6 degrees."""

import warnings
from typing import Any

import numpy as np

import fsbgl_pymc as fs

from .common import (
    PAPER,
    PAPER_NUGGET,
    compiled,
    direct_seconds,
    global_noise,
    paper_draws,
    seconds,
    table,
)


def matrix_multiply_rate() -> float:
    """Flops a second on all cores."""
    a = np.random.default_rng(0).random((3000, 3000))
    return 2 * 3000**3 / min(seconds(lambda: a @ a) for _ in range(4))


def flops(gp: Any, count: int) -> float:
    """The arithmetic in one value and gradient, counted from the engine's own structure."""
    system = gp._observation(None).structure.likelihood.system
    engine = getattr(system.engine, "half", system.engine)  # a mirrored one factors two halves
    structure, halves = (
        next(reversed(engine._recent._items.values())),
        system.engine.size // engine.size,
    )
    rows, rank, size = system.scaled_basis(None).shape[0], system.rank, system.engine.size
    low_rank, columns = 4.0 * rows * rank * (rank + count), size * count + rows * rank
    if system.engine.name == "zonal":
        width, waves = structure.width, system.engine.rings.waves
        transforms = 4.0 * len(structure.positions) * waves
        return low_rank + transforms + 1.5 * size * width**2 + 6.0 * columns * width
    per_column = 4.0 * structure.solver.size + 2.0 * len(structure.indices)
    return low_rank + 3 * halves * structure.solver.flops + per_column * columns / engine.size


def main() -> None:
    direct, rate = direct_seconds(), matrix_multiply_rate()
    fields, rows = global_noise(2.0, 32), [["Direct recipe, value only", direct, 1.0, ""]]
    for engine, repeats in (("zonal", 200), ("banded", 2), ("cholmod", 1)):
        call, gp = compiled(fields, fs.Needlets(3), PAPER, PAPER_NUGGET, engine)
        time = seconds(call, repeats)
        share = flops(gp, len(fields)) / time / rate
        rows.append([f"Value and gradient, {engine}", time, direct / time, f"{share:.0%}"])
        del call, gp
    table(["Task", "Time (s)", "Times faster", f"Share of {rate / 1e9:.0f} Gflop/s"], rows)

    drawn = paper_draws(fields)
    uneven = drawn * np.exp(0.5 * np.sin(np.radians(2 * drawn.lon)) * np.cos(np.radians(drawn.lat)))
    rows = []
    warnings.simplefilter("ignore", fs.FitWarning)
    for name, data in (("the paper's model", drawn), ("a variance that varies in space", uneven)):
        time = seconds(lambda data=data: fs.fit(data, random_seed=1, progressbar=False))
        rows.append([name, time, time / direct])
    table(["Whole default fit, on fields drawn from", "Time (s)", "Direct-recipe values"], rows)


if __name__ == "__main__":
    main()
