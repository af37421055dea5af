"""The Vecchia engine: its error against the exact likelihood, and its speed on scattered places."""

import numpy as np
import pymc as pm

import fsbgl_pymc as fs

from .common import alone, nuts_call, scattered_noise, seconds, table

NEIGHBOURS, NUGGET = 30, 0.1
COV = {"variance": 1.0, "range": 0.05, "smoothness": 0.5}
CASES = {
    "Exponential, nugget 0.1": (0.5, 0.1),
    "Smoothness 1.5, nugget 0.001": (1.5, 0.001),
    "Smoothness 1.5, nugget 0.1": (1.5, 0.1),
}


def errors(smoothness: float, nugget: float) -> list[float]:
    """The exact log density less Vecchia's, averaged over 50 fields drawn at 3,000 places."""
    places, cov = scattered_noise(3000, 1), fs.Matern(**COV | {"smoothness": smoothness})
    options = {"basis": None, "mean": 0, "scale": None, "method": "map", "progressbar": False}
    exact, *others = (
        fs.fit(places, cov=cov, nugget=nugget, engine=engine, **options)
        for engine in ("banded", *map(fs.Vecchia, (10, 30, 60)))
    )
    fields = exact.simulate(places, conditional=False, draws=50, random_seed=0)
    density = exact.log_likelihood(fields)
    return [float((density - fit.log_likelihood(fields)).mean()) for fit in others]


def ours(n: int) -> tuple[float, float]:
    """The times to order the places and build the model, and for one value and gradient."""
    fields = scattered_noise(n, 1)
    for data in (scattered_noise(100, 1), fields):  # the first loads the compiled loops
        with pm.Model() as model:
            free = {name: pm.LogNormal(name, np.log(x), 1.0) for name, x in COV.items()}
            noise = pm.LogNormal("nugget", np.log(NUGGET), 1.0)
            gp = fs.FullScale(None, None, fs.Matern(**free), noise, engine=fs.Vecchia(NEIGHBOURS))
            set_up = seconds(lambda gp=gp, data=data: gp.marginal_likelihood("y", data))
    return set_up, seconds(nuts_call(model, np.log([*COV.values(), NUGGET])), 5)


def gpboost_value(n: int) -> tuple[float, float]:
    import gpboost

    fields, models = scattered_noise(n, 1), []
    options = {"cov_function": "exponential", "gp_approx": "vecchia", "num_neighbors": NEIGHBOURS}
    points = np.column_stack([fields["x"], fields["y"]])
    set_up = seconds(lambda: models.append(gpboost.GPModel(gp_coords=points, **options)))
    parameters = np.array([NUGGET, COV["variance"], COV["range"]])
    times = [
        seconds(lambda: models[0].neg_log_likelihood(parameters, fields.values[0]))
        for _ in range(4)
    ]
    return set_up, float(np.median(times[1:]))


def main() -> None:
    runs = {
        "fsbgl-pymc, value and gradient, 100,000 places": alone(ours, 100_000),
        "GPBoost, value only, 100,000 places": alone(gpboost_value, 100_000),
        "fsbgl-pymc, value and gradient, 1,000,000 places": alone(ours, 1_000_000),
    }
    unit = next(iter(runs.values()))[0][1]
    rows = [[name, t, t / unit, set_up, peak] for name, ((set_up, t), peak) in runs.items()]
    table(["Task", "Time (s)", "Time / first", "Set-up (s)", "Peak memory (GB)"], rows)
    rows = [[name, *errors(*case)] for name, case in CASES.items()]
    table(["Log density lost in a field", "10 neighbours", "30", "60"], rows)


if __name__ == "__main__":
    main()
