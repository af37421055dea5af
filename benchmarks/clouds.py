"""What gaps cost: a default fit and a prediction at every place, with and without them.

The parts `coefficient`, `choice` and `forecasts` check the model of time on simulated stations.

Name some of the parts to run only those: python -m benchmarks.clouds sea days
"""

import argparse
import resource
import warnings

import numpy as np
import scipy.special
import xarray as xr
from scipy.ndimage import gaussian_filter

import fsbgl_pymc as fs
from models import clouds, era5, forecasts

from .common import alone, direct_seconds, seconds, table

PHI, TRIALS = 0.9, 60
DESIGNS = [
    (12, 60, 0.0),
    (12, 600, 0.0),
    (12, 600, 0.2),
    (50, 200, 0.0),
    (50, 200, 0.2),
    (200, 60, 0.0),
    (200, 300, 0.0),
]
"""The places, the times and the share of missing values."""
CHOICES, FORECASTS = 5, 200


def weather(times: int, rows: int, columns: int, seed: int = 0, phi: float = PHI) -> xr.DataArray:
    """An autoregression of fields with three scales, a little noise, and an sd that varies."""
    rng, shape = np.random.default_rng(seed), (times, rows, columns)
    values = 0.05 * rng.normal(size=shape)
    for width, sd in (1, 0.2), (3, 0.5), (9, 1.0):
        smooth = gaussian_filter(rng.normal(size=shape), (0, width, width), mode="wrap")
        values += sd * smooth / smooth.std()
    values[0] /= np.sqrt(1 - phi**2)
    for t in range(1, times):
        values[t] += phi * values[t - 1]
    coords = {"time": np.arange(times), "y": np.arange(rows), "x": np.arange(columns)}
    return xr.DataArray(values * np.linspace(0.7, 1.4, columns), coords)


def clouded(fields: xr.DataArray, width: float) -> xr.DataArray:
    noise = gaussian_filter(np.random.default_rng(1).normal(size=fields.shape), (0, width, width))
    return fields.where(noise < np.median(noise))


def fill(fields: xr.DataArray, time: str | None) -> xr.Dataset:
    return fs.fit(fields, time=time, random_seed=0, progressbar=False).predict(fields)


def against_complete(name: str, whole: xr.DataArray, gappy: xr.DataArray, time: str | None) -> None:
    without, with_gaps = (seconds(lambda x=x: fill(x, time)) for x in (whole, gappy))
    header = ["Fields", "`time`", "Complete (s)", "With gaps (s)", "Ratio"]
    table(header, [[name, "yes" if time else "no", without, with_gaps, with_gaps / without]])


def grid(time: str | None, path: str | None) -> None:
    """The fields and the clouds of `models.clouds`, or simulated fields of that size."""
    whole = weather(clouds.HOURS, 32, 48) if path is None else era5.read(path)[: clouds.HOURS]
    name = f"240 of 32 x 48, {'simulated' if path is None else 'ERA5'}, half hidden"
    against_complete(name, whole, whole.where(~clouds.clouds(whole.shape)), time)


def stations() -> None:
    rng = np.random.default_rng(2)
    whole = weather(365, 32, 48).stack(station=("y", "x")).reset_index("station")
    whole = whole[:, rng.choice(32 * 48, 62, replace=False)]
    gappy = whole.where(rng.random(whole.shape) > 0.08)
    for time in (None, "time"):
        against_complete("365 of 62 stations, 8% missing", whole, gappy, time)


def sea() -> None:
    """20,000 cells of a grid of 150 x 160, whose corner is land."""
    fields = clouded(weather(10, 150, 160), 8)
    fields[:, :50, :80] = np.nan
    taken, unit = seconds(lambda: fill(fields, "time")), direct_seconds()
    table(
        ["Task", "Time (s)", "Direct-recipe values"], [["Ten days of a sea", taken, taken / unit]]
    )


def days() -> None:
    """At 4,800 cells. Memory is the rise of the process's peak."""
    rows = []
    for count in (10, 100):
        (taken, before), peak = alone(_fill_days, count)
        rows.append([count, taken, 1000 * (peak - before)])
    growth = ["Ratio", *(np.divide(rows[1], rows[0])[1:].tolist())]
    table(["Days", "Time (s)", "Memory (MB)"], [*rows, growth])


def _fill_days(count: int) -> tuple[float, float]:
    warm_up()
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    fields = clouded(weather(count, 60, 80), 5)
    return seconds(lambda: fill(fields, "time")), before


def separable_fields(
    places: int, times: int, phi: float, rng: np.random.Generator, large: float = 0.0
) -> xr.DataArray:
    """One AR(1) for an exponential covariance, a nugget and a smooth part of variance `large`."""
    x, y = rng.random((2, places))
    apart = np.hypot(x - x[:, None], y - y[:, None])
    space = np.exp(-apart / 0.3) + 0.1 * np.eye(places) + large * np.exp(-(apart**2))
    values = rng.normal(size=(times, places)) @ np.linalg.cholesky(space).T
    values[0] /= np.sqrt(1 - phi**2)
    for t in range(1, times):
        values[t] += phi * values[t - 1]
    coords = {"time": np.arange(times), "x": ("s", x), "y": ("s", y)}
    return xr.DataArray(values, coords, ("time", "s"))


def thinned(fields: xr.DataArray, share: float, rng: np.random.Generator) -> xr.DataArray:
    return fields.where(rng.random(fields.shape) >= share)


def coefficient() -> None:
    """How often phi's 90% interval holds the truth, at 12 places with unknown means."""
    rows = []
    for share in (0.0, 0.5):
        errors = np.array([_standard_error(seed, share) for seed in range(TRIALS)])
        held = np.mean(np.abs(errors) < scipy.special.ndtri(0.95))
        rows.append([f"{share:.0%}", TRIALS, float(held), errors.mean(), errors.std()])
    table(["Missing", "Trials", "Coverage", "Mean error (sds)", "Sd of errors (sds)"], rows)


def _standard_error(seed: int, share: float) -> float:
    """On the logit scale, where the Laplace posterior is normal."""
    rng = np.random.default_rng(seed)
    phi = rng.uniform(0.3, 0.95)
    fields = thinned(separable_fields(12, 50, phi, rng), share, rng)
    fields = fields[np.sort(rng.choice(50, 40, replace=False))]
    options = {"basis": None, "cov": fs.Matern(smoothness=0.5), "scale": None, "progressbar": False}
    fit = fs.fit(fields, time=forecasts.SEPARABLE, random_seed=seed, **options)
    draws = scipy.special.logit(fit.idata.posterior["phi"].values)
    return float((draws.mean() - scipy.special.logit(phi)) / draws.std())


def choice() -> None:
    """What choosing the dynamics loses when the separable model is true.

    The ratio is of the CRPS one step ahead, to that of a fit which is told that it is separable.
    """
    rows = []
    for phi, large in (0.6, 0.0), (0.95, 4.0):
        for design in DESIGNS:
            richer, ratios = np.transpose([_choose(*design, phi, large, k) for k in range(CHOICES)])
            label = [
                *design[:2],
                f"{design[2]:.0%}",
                phi,
                large,
                f"{richer.sum():.0f} of {CHOICES}",
            ]
            rows.append([*label, f"{ratios.mean():.4f}", f"{ratios.max():.4f}"])
    header = ["Places", "Times", "Missing", "phi", "Large-scale variance", "Richer"]
    table([*header, "Mean CRPS ratio", "Worst"], rows)


def _choose(
    places: int, times: int, share: float, phi: float, large: float, seed: int
) -> tuple[bool, float]:
    rng = np.random.default_rng([seed, places, times])
    fields = separable_fields(places, times + FORECASTS, phi, rng, large)
    training = thinned(fields[:times], share, rng)
    pair = forecasts.windows(forecasts.Task(fields, times, range(times, len(fields))))
    options = {"method": "map", "random_seed": seed, "progressbar": False}
    chosen = fs.fit(training, time="time", **options)
    if "only phi" in str(chosen) and "spells" not in str(chosen):  # it is the separable fit
        return False, 1.0
    told = fs.fit(training, time=forecasts.SEPARABLE, **options)
    return True, float(chosen.score(*pair)["crps"] / told.score(*pair)["crps"])


def short_forecasts() -> None:
    """One step ahead from three fields at 11 stations. The unit is xarray's selection of both."""
    fields = separable_fields(11, 600 + FORECASTS, 0.6, np.random.default_rng(0))
    task, rows = forecasts.Task(fields, 600, range(600, len(fields)), window=3), []
    stacked = forecasts.windows(task)
    unit = seconds(lambda: [(fields[i : i + 1], fields[i - 3 : i]) for i in task.targets], 5)
    pairs = [(fields[i : i + 1], fields[i - 3 : i]) for i in task.targets]
    richer = fs.Autoregression("time", lags=3, separable=False)
    for name, time in {"Separable": forecasts.SEPARABLE, "Three lags, patterns": richer}.items():
        fit = fs.fit(fields[:600], time=time, random_seed=0, progressbar=False)
        fit.predict(*pairs[0])
        for way, calls in {"A call each": pairs, "Stacked in one call": [stacked]}.items():
            taken = seconds(lambda fit=fit, calls=calls: [fit.predict(*pair) for pair in calls])
            rows.append([name, way, 1000 * taken / FORECASTS, taken / unit])
    table(
        ["Dynamics", f"{FORECASTS} forecasts", "Each (ms)", "Ratio to selecting its fields"], rows
    )


def warm_up() -> None:
    """So that no timing includes loading the compiled loops."""
    warnings.simplefilter("ignore", fs.FitWarning)
    small = clouded(weather(12, 6, 6), 1)
    options = {"engine": "vecchia", "basis": None, "scale": None, "progressbar": False}
    fs.fit(small, time="time", method="map", **options).predict(small)


def main() -> None:
    parts = {
        "days": days,  # first, since a new process inherits the peak memory of this one
        "grid": lambda: grid("time", chosen.era5),
        "independent": lambda: grid(None, chosen.era5),
        "stations": stations,
        "sea": sea,
        "coefficient": coefficient,
        "choice": choice,
        "forecasts": short_forecasts,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"among {', '.join(parts)} (default: all)")
    parser.add_argument("--era5", metavar="PATH", help=f"your copy of {era5.SOURCE}")
    chosen = parser.parse_args()
    if unknown := set(chosen.parts) - set(parts):
        parser.error(f"There is no part {unknown.pop()!r}. Choose among {', '.join(parts)}.")
    for name, part in parts.items():
        if name in (chosen.parts or parts):
            if name != "days":
                warm_up()
            part()


if __name__ == "__main__":
    main()
