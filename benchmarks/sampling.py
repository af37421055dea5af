"""Gradient evaluations per effective sample after tuning, on the paper's simulation set-up.

There are 30 fields on a 41 x 41 grid, with 121 cosines and the true block-diagonal Q. All five
small-scale parameters have their default priors. The result is a count, not a time.
"""

import arviz as az
import numpy as np
import pymc as pm

import fsbgl_pymc as fs
from models import design

from .common import table

CHAINS, TUNE, DRAWS = 2, 40, 400


def main() -> None:
    precision = design.block_diagonal()
    fields = design.draw_fields(precision, design.TRUTH["range"], 30, np.random.default_rng(0))
    with pm.Model():
        fs.FullScale(fs.Cosine(design.FREQUENCIES), precision).marginal_likelihood("y", fields)
        start = fs.nuts_start(CHAINS, random_seed=0)
        idata = pm.sample(DRAWS, tune=TUNE, random_seed=0, progressbar=False, **start)

    # Each leapfrog step takes one gradient, and a trajectory's first point takes none.
    gradients = int(idata.sample_stats["n_steps"].sum())
    bulk, tail, r_hat = az.ess(idata), az.ess(idata, method="tail"), az.rhat(idata)
    rows = []
    for name, truth in design.TRUTH.items():
        low, high = np.quantile(idata.posterior[name], [0.05, 0.95])
        sizes = [float(bulk[name]), float(tail[name])]
        summary = [f"{low:.3g} to {high:.3g}", f"{float(r_hat[name]):.2f}"]
        rows.append([name, truth, *summary, sizes[0], *(gradients / size for size in sizes)])
    print(
        f"{CHAINS} chains of {DRAWS} draws after {TUNE} tuning steps: {gradients:,} gradients, "
        f"{int(idata.sample_stats['diverging'].sum())} divergences\n"
    )
    header = ["", "Truth", "90% interval", "R-hat", "Bulk ESS", "Gradients / bulk ESS"]
    table([*header, "Gradients / tail ESS"], rows)


if __name__ == "__main__":
    main()
