"""The 0.25 degree grid that the paper had to thin: n = 1,038,240, N = 32, support 27.6 degrees."""

import warnings

import numpy as np

import fsbgl_pymc as fs

from .common import (
    PAPER,
    PAPER_NUGGET,
    alone,
    compiled,
    direct_seconds,
    global_noise,
    known_model,
    paper_draws,
    seconds,
    table,
)


def value_and_gradient() -> float:
    call, _ = compiled(global_noise(0.25, 32, poles=True), fs.Needlets(3), PAPER, PAPER_NUGGET)
    return seconds(call, 5)


def downscaling() -> float:
    """Mean and sd of one field, mixed over the default number of posterior draws."""
    truth = known_model(global_noise(2.0, 1), fs.Needlets(3), PAPER, PAPER_NUGGET)
    coarse = truth.simulate(truth.fields, conditional=False, draws=4, random_seed=1)
    cov = fs.TaperedMatern(support=PAPER["support"], smoothness=PAPER["smoothness"])
    options = {"mean": 0, "scale": None, "precision": "scalar", "progressbar": False}
    warnings.simplefilter("ignore", fs.FitWarning)
    fit = fs.fit(
        coarse.rename(draw="field"), cov=cov, nugget=PAPER_NUGGET, random_seed=1, **options
    )
    fine, results = global_noise(0.25, 1, poles=True), []
    time = seconds(lambda: results.append(fit.predict(fine, given=coarse.isel(draw=0, drop=True))))
    assert results[0]["sd"].size == 1_038_240 and np.isfinite(results[0]["sd"]).all()
    return time


def default_fit() -> float:
    drawn = paper_draws(global_noise(0.25, 1, poles=True))
    warnings.simplefilter("ignore", fs.FitWarning)
    return seconds(lambda: fs.fit(drawn, random_seed=1, progressbar=False))


def main() -> None:
    direct, rows = alone(direct_seconds)[0], []
    for name, task in (
        ("Value and gradient", value_and_gradient),
        ("Downscaling from 2 degrees", downscaling),
        ("Whole default fit", default_fit),
    ):
        time, peak = alone(task)
        rows.append([name, time, time / direct, peak])
    table(["Task", "Time (s)", f"Direct-recipe values ({direct:.1f} s)", "Peak memory (GB)"], rows)


if __name__ == "__main__":
    main()
