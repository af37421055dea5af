"""How good Laplace's approximation of a latent field is, on simulated fields.

`nuts` sets the posterior of `fs.fit(family=...)` beside that of a long run of NUTS on `gp.prior`,
under the same priors. `outliers` spoils a few Gaussian values, and fits Student's t to them.
"""

import argparse
import warnings
from collections.abc import Sequence

import numpy as np
import pymc as pm
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import expit

import fsbgl_pymc as fs

from . import markdown

PROBLEMS = {  # the family, the places, and the field's variance and range
    "Counts near 3": ("poisson", 120, 1.0, 0.15),
    "Presence, smooth field": ("binomial", 200, 2.0, 0.2),
    "Presence, rough field": ("binomial", 200, 9.0, 0.03),
}
NEW_PLACES = 100


def field(rng: np.random.Generator, places: int, variance: float, reach: float) -> xr.DataArray:
    """A Matern field of smoothness 1.5, at random places on the unit square."""
    points = rng.random((places, 2))
    apart = cdist(points, points) / reach
    covariance = variance * ((1 + apart) * np.exp(-apart) + 1e-8 * np.eye(places))
    values = np.linalg.cholesky(covariance) @ rng.standard_normal(places)
    return xr.DataArray(
        values, {"x": ("place", points[:, 0]), "y": ("place", points[:, 1])}, "place"
    )


def _summary(draws: xr.DataArray) -> str:
    low, middle, high = np.quantile(draws, [0.05, 0.5, 0.95])
    return f"{middle:.2g} ({low:.2g} to {high:.2g})"


def beside_nuts(name: str, draws: int) -> list[list[str]]:
    family, count, variance, reach = PROBLEMS[name]
    rng, link = np.random.default_rng(1), np.exp if family == "poisson" else expit
    eta = field(rng, count + NEW_PLACES, variance, reach) + 0.5
    values = eta.copy(
        data=rng.poisson(link(eta)) if family == "poisson" else rng.binomial(1, link(eta))
    )
    given, at = values[:count], values[count:]
    priors = {
        "variance": pm.LogNormal.dist(0.5, 1.0),
        "range": pm.LogNormal.dist(np.log(reach), 0.7),
    }
    cov = fs.Matern(smoothness=1.5, **priors)
    fit = fs.fit(given, family=family, cov=cov, mean="constant", random_seed=1, progressbar=False)
    with pm.Model():
        gp = fs.FullScale(None, cov=cov)
        latent = gp.prior("f", given, pm.Normal("level", 0, 10))
        if family == "poisson":
            pm.Poisson("y", pm.math.exp(latent), observed=given.values)
        else:
            pm.Bernoulli("y", logit_p=latent, observed=given.values)
        idata = pm.sample(draws, tune=500, chains=2, random_seed=1, progressbar=False)
    exact = link(gp.posterior(idata).simulate(at, draws=4000, posterior_draws=1000, random_seed=1))
    error = (fit.predict(at)["mean"] - exact.mean("draw")) / exact.std("draw")
    ours, theirs = fit.idata.posterior, idata.posterior
    logs = np.log(theirs["variance"])
    shift = (logs.median() - np.log(ours["variance"]).median()) / np.log(ours["variance"]).std()
    warned = any("latent field is poor" in x for x in fit.warnings)
    foreseen = f"{fit._record.figures['laplace_bias']:.1f}{', and warns' * warned}"
    return [
        [name, "NUTS", _summary(theirs["variance"]), _summary(theirs["range"]), "", "", ""],
        [
            "",
            "Laplace",
            *(_summary(ours[x]) for x in priors),
            f"{float(shift):.1f}",
            foreseen,
            f"{float(np.sqrt((error**2).mean())):.2f}",
        ],
    ]


def nuts(draws: int) -> str:
    header = [
        "Data",
        "Method",
        "Variance",
        "Range",
        "Its shortfall, in sds",
        "The fit's estimate",
        "Error of predictions, in sds",
    ]
    return markdown.table(header, [row for name in PROBLEMS for row in beside_nuts(name, draws)])


def outliers(trials: int) -> str:
    """Of 400 values with noise of sd 0.3, 2% are moved by 10 to 50 times the field's sd."""
    options, scores = {"mean": "constant", "method": "map", "progressbar": False}, []
    for rng in map(np.random.default_rng, range(trials)):
        values = field(rng, 700, 1.0, 0.15) + rng.normal(0, 0.3, 700)
        clean, truth, spoiled = values[:400], values[400:], values[:400].copy()
        spoiled[:8] += rng.uniform(10, 50, 8) * rng.choice([-1, 1], 8)
        cases = [(x, family) for family in ("gaussian", "student_t") for x in (clean, spoiled)]
        scores.append(
            [fs.fit(x, family=family, **options).score(truth)["crps"] for x, family in cases]
        )
    means = np.mean(scores, axis=0)
    cells = [f"{x:.4f} ({x / means[0] - 1:+.1%})" for x in means]
    return markdown.table(
        ["CRPS", "Clean", "With outliers"], [["Gaussian", *cells[:2]], ["Student's t", *cells[2:]]]
    )


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m models.approximation", description=__doc__)
    parser.add_argument("part", choices=["nuts", "outliers"])
    parser.add_argument("--draws", type=int, default=1500, help="in each of two chains")
    parser.add_argument("--trials", type=int, default=10)
    chosen = parser.parse_args(arguments)
    warnings.simplefilter("ignore", fs.FitWarning)
    print(nuts(chosen.draws) if chosen.part == "nuts" else outliers(chosen.trials))


if __name__ == "__main__":
    main()
