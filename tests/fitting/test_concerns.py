"""Each warning fires on its cause, names it, and stays silent without it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import fsbgl_pymc as fs
from fsbgl_pymc._data import read_fields
from fsbgl_pymc._fitting import concerns

QUICK = {"method": "map", "progressbar": False, "scale": None, "mean": 0, "basis": fs.Cosine(2)}
AXIS = np.linspace(0, 1, 9)
POINTS = np.array([(x, y) for y in AXIS for x in AXIS])
COVARIANCE = np.maximum(1 - cdist(POINTS, POINTS) / 0.3, 0) ** 2 + 0.05 * np.eye(len(POINTS))


def grid(count, seed=0):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((count, len(POINTS))) @ np.linalg.cholesky(COVARIANCE).T
    values += 2 * rng.standard_normal((count, 4)) @ fs.Cosine(2)(POINTS).T
    return xr.DataArray(values.reshape(count, 9, 9), {"y": AXIS, "x": AXIS}, ("time", "y", "x"))


@pytest.fixture(scope="module")
def plain():
    return fs.fit(grid(40), penalty=0.01, **QUICK)


def test_a_sound_fit_has_no_warnings(plain):
    assert plain.warnings == []


def test_warnings_are_in_plain_words():
    drifting = grid(40).rolling(time=5).mean().dropna("time")
    text = " ".join(fs.fit(drifting, max_support=0.2, precision=1e6, **QUICK).warnings)
    for words in ("at its bound", "explains almost nothing", "along 'time' are correlated"):
        assert words in text


def test_bad_sampling_is_reported(plain):
    shape = ("chain", "draw")
    apart = np.random.default_rng(0).normal([[1], [2]], 0.01, (2, 50))
    groups = {
        "posterior": xr.Dataset(dict.fromkeys(plain.parameters, (shape, apart))),
        "sample_stats": xr.Dataset({"diverging": (shape, apart > 2.02)}),
    }
    text = " ".join(fs.Fit(replace(plain._record, groups=groups)).warnings)
    assert "divergences" in text and "R-hat" in text


def test_an_absurd_smoothness_is_reported(plain):
    posterior = plain._record.groups["posterior"]
    posterior = posterior.assign(smoothness=0 * posterior["smoothness"] + 986)
    (text,) = concerns.concerns(replace(plain._record, groups={"posterior": posterior}))
    assert "smoothness is 986" in text


def said_of(plain, fields):
    """What would be said of the replicates of a fit to these fields."""
    return concerns.concerns(replace(plain._record, fields=read_fields(fields)))


def levels(offsets, name, **attrs):
    slices = [grid(12, seed) + offset for seed, offset in enumerate(offsets)]
    axis = xr.DataArray(np.arange(len(offsets)), dims=name, attrs=attrs)
    return xr.concat(slices, name).assign_coords({name: axis})


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        (levels([288, 252, 220], "plev"), "'plev' is a vertical axis"),
        (levels([0, 0], "k", positive="down"), "'k' is a vertical axis"),
        (levels([0, 9], "k", axis="Z").transpose("time", ...), "'k' is a vertical axis"),
        (levels([0, 9, 20], "depth").isel(time=0), "'depth' is a vertical axis"),
        (levels([0, 30], "depth").stack(row=["time", "depth"]), "'depth' is a vertical axis"),
        (levels([0, 5, 10], "scenario"), "3 slices along 'scenario' differ in mean"),
    ],
)
def test_pooled_slices_are_named_and_time_is_not_blamed(plain, fields, words):
    (text,) = said_of(plain, fields)
    assert words in text and ".sel(" in text
    assert concerns.urgent(replace(plain._record, fields=read_fields(fields))) == [text]


def test_members_of_one_ensemble_and_a_single_level_may_be_pooled(plain):
    assert said_of(plain, levels([0, 0, 0], "member")) == said_of(plain, levels([9], "plev")) == []


def test_constant_cells_and_offsets_are_no_correlation(plain):
    fields = grid(30) + 20 * grid(1)[0]
    assert said_of(plain, fields) == said_of(plain, fields.where(fields.y < 0.3, -1.8)) == []


def test_a_few_fields_of_one_pattern_are_seldom_called_correlated(plain):
    amplitudes = np.random.default_rng(0).normal(size=(100, 10, 1, 1))
    assert sum(bool(said_of(plain, grid(10) / 50 + each)) for each in amplitudes) <= 3


STATIONS = np.random.default_rng(1).uniform([5, 44], [13, 52], (80, 2))
AT_STATIONS = 4 * np.exp(-cdist(STATIONS, STATIONS) / 2.5) + 0.05 * np.eye(80)


def anomalies(seed=0, count=40):
    noise = np.random.default_rng(seed).standard_normal((count, 80))
    return noise @ np.linalg.cholesky(AT_STATIONS).T


def stations(values):
    coords = {
        "time": pd.date_range("2020-01-01", periods=len(values)),
        "station": [f"S{k}" for k in range(80)],
        "lon": ("station", STATIONS[:, 0]),
        "lat": ("station", STATIONS[:, 1]),
    }
    return xr.DataArray(values, coords, ("time", "station"))


def about(values):
    """With exact leave-one-out errors, under a scale that has adapted to each station's faults."""
    fields = read_fields(stations(values))
    centred = fields.values - (np.nanmean(fields.values, axis=0) if len(values) > 1 else 15)
    scale = np.sqrt(np.nanmean(centred**2, axis=0)) if len(values) > 1 else np.ones(80)
    order = fields.places.cell_of_point
    covariance = AT_STATIONS[np.ix_(order, order)] * np.outer(scale, scale) / 4
    errors, sds = np.full((2, *centred.shape), np.nan)
    for row, seen in enumerate(~np.isnan(centred)):
        precision = np.linalg.inv(covariance[np.ix_(seen, seen)])
        errors[row, seen] = precision @ centred[row, seen] / precision.diagonal()
        sds[row, seen] = precision.diagonal() ** -0.5
    return concerns.about_data(fields, centred, errors, sds)


@pytest.mark.parametrize("count", [1, 6, 40])
def test_sound_data_raise_no_doubt(count):
    for seed in range(20):
        values = 15 + anomalies(seed, count)
        assert about(values) == about(values.round()) == []


def test_stormy_days_and_a_mountain_are_no_faults():
    values = 15 + anomalies() / np.random.default_rng(0).chisquare(4, (40, 1)) ** 0.5 * 2
    values[:, 7] -= 12
    assert about(values) == []


@pytest.mark.parametrize("count", [1, 40])
def test_a_slipped_decimal_is_named_and_its_neighbours_are_not(count):
    values = 15 + anomalies(count=count)
    values[np.random.default_rng(0).random(values.shape) < 0.1 * (count > 1)] = np.nan
    values[-1, 7] = 153.0
    (text,) = about(values)
    day = "2020-01-01" if count == 1 else "2020-02-09"
    assert text.startswith(f"Suspect value: 153 at station='S7' (lon {STATIONS[7, 0]:.7g}, lat")
    assert f"in time={day} is" in text and text.count("station=") == 1


def test_many_wrong_values_are_counted():
    values = 15 + anomalies()
    values[np.arange(9), np.arange(9) // 3] = -70
    (text,) = about(values)
    assert text.count("-70 at") == 5 and "and 4 more" in text


@pytest.mark.parametrize(
    "convert", [lambda c: c + 273.15, lambda c: 1.8 * c + 32, lambda c: 10 * c - 135]
)
def test_a_station_in_other_units_is_named(convert):
    values = 15 + anomalies()
    values[:, 7] = convert(values[:, 7])
    (text,) = about(values)
    assert text.startswith("Suspect place: station='S7'")


def test_a_field_in_other_units_is_named():
    values = 15 + anomalies()
    values[2] += 273.15
    (text,) = about(values)
    assert text.startswith("Suspect field") and "time=2020-01-03." in text


@pytest.mark.parametrize(
    ("transform", "words"),
    [
        (lambda x: np.maximum(x - 0.5, 0) ** 2, "of the values are the lowest, 0"),
        (lambda x: np.minimum(97 + x, 100), "of the values are the highest, 100"),
        (lambda x: np.exp(x / 3), "skewed: their upper tail"),
        (lambda x: -np.exp(x / 3), "skewed: their lower tail"),
    ],
)
def test_bounded_or_skewed_fields_are_reported_and_their_tails_are_not_suspected(transform, words):
    (text,) = about(transform(anomalies()))
    assert words in text


def test_a_slipped_decimal_in_rain_is_still_suspected():
    rain = np.maximum(anomalies() - 0.5, 0) ** 2
    rain[3, 7] = 530
    suspect, bounded = about(rain)
    assert "530 at station='S7'" in suspect and "pile up" in bounded


@pytest.mark.slow
def test_fit_raises_a_suspect_value_and_saves_it(tmp_path):
    values = 15 + anomalies()
    values[33, 7] *= 10
    with pytest.warns(fs.FitWarning, match="Suspect value: .* station='S7' .* time=2020-02-03"):
        fit = fs.fit(stations(values), basis=None, method="map", progressbar=False)
    fit.save(tmp_path / "fit.nc")
    assert fs.load(tmp_path / "fit.nc").warnings[0] == fit.warnings[0]
