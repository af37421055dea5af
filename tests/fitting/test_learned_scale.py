"""A learned map of the sd, where it is hard to trust: between places, and where nothing varied."""

from dataclasses import replace

import numpy as np
import pytest
import reference
import xarray as xr
from prediction_cases import grid, points, stations

import fsbgl_pymc as fs

QUICK = {"method": "map", "progressbar": False}
pytestmark = pytest.mark.filterwarnings("ignore::fsbgl_pymc.FitWarning")


def correlated(noise, length, smoothness, nugget):
    p = points(noise)
    d = reference.distances(p, p, "lat" in noise.coords)
    root = np.linalg.cholesky(reference.matern(d / length, smoothness) + nugget * np.eye(len(p)))
    return noise.copy(data=(noise.values.reshape(len(noise), -1) @ root.T).reshape(noise.shape))


def test_the_sd_widens_where_the_map_had_to_be_interpolated():
    """Each station has a variance of its own, which its neighbours do not reveal."""
    fields = correlated(stations(False, 200, count=60), 0.3, 1.0, 0.01)
    fields = fields * np.exp(0.3 * np.random.default_rng(0).normal(size=200))
    known, new = fields[:, :120], fields[:, 120:]
    fit = fs.fit(known, basis=None, mean=0, cov=fs.Matern(smoothness=1.0), **QUICK)
    scale = replace(fit._record.scale, interpolation_variance=np.zeros(120))
    trusting = fs.Fit(replace(fit._record, scale=scale))

    def error_in_sds(result):
        return float(np.sqrt((((new - result["mean"]) / result["sd"]) ** 2).mean()))

    ours, without = (error_in_sds(each.predict(new)) for each in (fit, trusting))
    assert abs(ours - 1) < (without - 1) / 2
    xr.testing.assert_allclose(fit.predict(known), trusting.predict(known))


def rmse(estimate, truth):
    return float(np.sqrt(((estimate - truth) ** 2).mean()))


def as_stations(fields):
    lon, lat = points(fields).T
    return fs.as_fields(fields.values.reshape(len(fields), -1), lon=lon, lat=lat)


@pytest.fixture(
    scope="module",
    params=[
        ("floor", 0, "grid"),
        pytest.param(("ceiling", 1e-4, "grid"), marks=pytest.mark.slow),
        pytest.param(("ceiling", 0, "stations"), marks=pytest.mark.slow),
        pytest.param(("floor", 1e-3, "stations"), marks=pytest.mark.slow),
    ],
    ids=lambda case: "-".join(map(str, case)),
)
def thaw(request):
    """Fields whose north is at a limit throughout training, and then partly leaves it."""
    limit, noise, layout = request.param
    axis, sign = np.arange(16.0), 1 if limit == "floor" else -1
    weather = correlated(grid(True, axis, 40 + axis, count=36), 2.5, 1.5, 0.003)
    warming = xr.DataArray(2.0 * (np.arange(36) >= 30), dims="time")
    fields = np.maximum(weather + warming + 7 - 1.1 * (weather.lat - 40), -1.8)
    fields = sign * (fields + noise * np.random.default_rng(1).normal(size=fields.shape))
    training, later = fields[:30, ::2, ::2], fields[30:]
    still = training.std("time") <= 2 * noise + 1e-12
    assert (still & (later[:, ::2, ::2].std("time") > 0.1)).any()
    arrange = as_stations if layout == "stations" else lambda fields: fields
    return fs.fit(arrange(training), **QUICK), later, arrange


def assert_sane(mean, later):
    assert later.min() - 1 < mean.min() and mean.max() < later.max() + 1


@pytest.mark.slow
def test_cells_that_leave_a_limit_do_not_blow_up_their_neighbours(thaw):
    fit, later, arrange = thaw
    given, truth = later[:, ::2, ::2], later[:, 1:-1:2, 1:-1:2]
    mean = fit.predict(arrange(truth), arrange(given))["mean"]
    assert_sane(mean, later)
    bilinear = given.interp(lat=truth.lat, lon=truth.lon)
    assert rmse(mean.values.reshape(truth.shape), truth) < 1.5 * rmse(bilinear, truth)


def test_nor_do_averages_over_such_cells(thaw):
    fit, later, _ = thaw
    given = later.coarsen(lat=2, lon=2).mean()
    mean = fit.predict(later, given, averaged=True)["mean"]
    assert_sane(mean, later)
    blocks = given.values.repeat(2, axis=1).repeat(2, axis=2)
    assert rmse(mean, later) < rmse(blocks, later)
