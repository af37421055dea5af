"""Dry values, directions and terrain that would give a confident wrong answer."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import fsbgl_pymc as fs
from fsbgl_pymc._command import inputs, parser
from fsbgl_pymc._command.messages import as_flags
from fsbgl_pymc._data import read_fields
from fsbgl_pymc._data.directions import direction_notes
from fsbgl_pymc._fitting.concerns import dryness
from fsbgl_pymc._fitting.power import marginal_power, with_dry_floor
from fsbgl_pymc._maps.terrain import with_terrain
from fsbgl_pymc._maps.transform import Link, Transformed, as_transform, warn_of_wild_means
from fsbgl_pymc._prediction.inputs import targets_for

QUICK = {"basis": None, "scale": None, "method": "map", "progressbar": False}
RNG = np.random.default_rng(3)
X, Y = (POINTS := RNG.uniform(0, 100, (30, 2))).T
LATENT = RNG.multivariate_normal(np.zeros(30), np.exp(-cdist(POINTS, POINTS) / 70), 40)
RAIN = 6 * LATENT.clip(0) ** 2
AUTO = as_transform("rain")


def stations(values):
    return fs.as_fields(values, x=X, y=Y)


def quietly():
    return warnings.catch_warnings(action="error", category=fs.FitWarning)


@pytest.mark.parametrize("unit", [1, 1 / 86_400])
@pytest.mark.parametrize(
    "floor",
    [1e-16, -3e-7, 2e-4, RNG.uniform(0, 0.01, RAIN.shape), 10 ** RNG.uniform(-9, -2, RAIN.shape)],
)
def test_a_floor_counts_as_dry_and_leaves_the_power_as_it_was(floor, unit):
    values, start = unit * np.where(RAIN > 0, RAIN, floor), Link.of(AUTO, 0.5)
    link = with_dry_floor(start, AUTO, values)
    assert link.fault(values) is None
    assert np.mean(link.sides(values) < 0) == pytest.approx(np.mean(RAIN == 0), abs=0.05)
    expected = marginal_power(start, RAIN).power
    assert marginal_power(link, values).power == pytest.approx(expected, abs=0.12)


def test_clean_rain_and_a_threshold_of_0_have_no_floor():
    start, kept = Link.of(AUTO, 0.5), fs.Transform("auto", 0, dry=0)
    for values in (RAIN, RAIN**1.5, RAIN.round(1)):
        assert with_dry_floor(start, AUTO, values) == start
    assert with_dry_floor(start, kept, RAIN + 1e-15) == start
    assert start.fault(RAIN - 1e-17) is None and start.fault(RAIN - 0.01) is not None
    for wrong in ({"dry": -1, "lower": 0}, {"dry": 0.1}, {"dry": 0.1, "power": 0}):
        with pytest.raises(ValueError, match="`dry`"):
            fs.Transform(**wrong)


@pytest.mark.slow
def test_a_threshold_is_that_of_zeroing_the_values_and_is_saved(tmp_path):
    form = fs.Transform(0.5, 0, dry=0.2)
    damp, zeroed = stations(RAIN[:12] + 0.05), stations(np.where(RAIN > 0.15, RAIN + 0.05, 0)[:12])
    fs.fit(damp, transform=form, **QUICK).save(tmp_path / "fit.nc")
    fit, plain = fs.load(tmp_path / "fit.nc"), fs.fit(zeroed, transform=fs.Transform(0.5), **QUICK)
    assert fit.transform == form == inputs._transform("power=0.5,lower=0,dry=0.2")
    assert fit.parameters == pytest.approx(plain.parameters)
    at = {"x": [40.0, 70], "y": [50.0, 20]}
    ours, theirs = fit.predict(at, damp[:4], exceed=0), plain.predict(at, zeroed[:4], exceed=0)
    assert_allclose(ours["exceedance"], theirs["exceedance"], atol=0.05)


@pytest.mark.parametrize("off", [1e-17, -1e-17, -0.0004, 0.0004])
def test_a_packed_zero_is_zero(off, tmp_path):
    packing = {"dtype": "i2", "scale_factor": 0.001, "add_offset": 0.03 + off, "_FillValue": -32767}
    stations(RAIN.clip(max=30)).rename("v").to_netcdf(tmp_path / "a.nc", encoding={"v": packing})
    with pytest.warns(fs.FitWarning, match="packing has left"):
        fields = fs.open_fields(tmp_path / "a.nc")
    assert not fields.values[RAIN == 0].any()
    assert_allclose(fields, RAIN.clip(max=30), atol=0.001)


def test_a_floor_a_power_at_its_limit_and_a_dead_gauge_are_named():
    def said(values, link):
        return " ".join(dryness.warnings(read_fields(stations(values)), AUTO, link))

    assert said(RAIN, Link(0.5, 0)) == ""
    assert "All up to 1e-06 count as dry" in said(RAIN + 1e-9, Link(0.5, 0, dry=1e-6))
    assert "ran to its limit, 0.05" in said(RAIN, Link(0.0502, 0))
    assert "ran to its limit, 3" in said(RAIN, Link(2.99, 0))
    dead = RAIN * (np.arange(30) != 7)
    assert said(dead[:5], Link(0.5, 0)) == ""
    with pytest.warns(fs.FitWarning, match=r"always read zero.*: location 7 \("):
        fit = fs.fit(stations(dead), **QUICK)
    assert any("always read zero" in warning for warning in fit.warnings)


def test_a_mean_far_beyond_the_data_is_reported():
    transformed = Transformed(Link(0.1, 0), read_fields(stations(RAIN)))
    with quietly():
        warn_of_wild_means(transformed, 2 * RAIN)
    with pytest.warns(fs.FitWarning, match="far beyond the largest value"):
        warn_of_wild_means(transformed, 20 * RAIN)


@pytest.mark.slow
def test_directions_are_known_by_their_names_or_by_their_wrapping():
    northerly, anywhere = 25 * LATENT % 360, RNG.uniform(0, 360, LATENT.shape)
    for values in (northerly, northerly - 180, northerly / 10, np.radians(northerly)):
        assert direction_notes(read_fields(stations(values)))
    assert direction_notes(read_fields(stations(anywhere).rename("Wind Dir")))
    for values in (anywhere, RAIN * 360 / RAIN.max(), 180 + 50 * LATENT.clip(-3.6, 3.6)):
        assert not direction_notes(read_fields(stations(values)))
    with pytest.warns(fs.FitWarning, match="directions.*components") as caught:
        fs.fit(stations(northerly), **QUICK)
    assert len(caught) == 1
    with pytest.warns(fs.FitWarning, match="the predictor 'wd' seem to be directions"):
        fs.fit(stations(LATENT), predictors=stations(northerly).rename("wd"), **QUICK)


def height(x, y):
    return 500 + 3 * x + 200 * np.sin(y / 20)


AXIS = np.arange(0.0, 101, 4)
RASTER = xr.DataArray(height(AXIS, AXIS[:, None]), {"y": AXIS, "x": AXIS}, name="z")


def trained(column=None, raster=None):
    fields = stations(LATENT)
    fields = fields if column is None else fields.assign_coords(z=("location", column))
    return with_terrain(read_fields(fields), {"z": raster})


@pytest.mark.parametrize("factor", [3.281, 0.3048, 0.001])
def test_a_column_and_a_raster_in_different_units_are_reported(factor):
    with quietly():
        targets = targets_for(trained(height(X, Y) - 40, RASTER), RASTER)
    assert_allclose(targets.scatter(targets.points[:, 2]), RASTER)
    with pytest.warns(fs.FitWarning, match="3.28 feet"):
        trained(factor * height(X, Y), RASTER)
    with pytest.warns(fs.FitWarning) as caught:
        targets_for(trained(factor * height(X, Y)), RASTER)
    assert "3.28 feet" in str(caught[0].message)


@pytest.mark.parametrize("z", [-2000, 2500])
def test_terrain_far_outside_the_training_range_is_reported(z):
    with pytest.warns(fs.FitWarning, match=f"At 1 of the places.*it is {z} at"):
        targets_for(trained(height(X, Y)), {"x": [20, 30], "y": [5, 5], "z": [1100, z]})


@pytest.mark.parametrize("void", [-3.4028235e38, 3.4028235e38, -1.797e308, -1e10, -888_888])
def test_undeclared_voids_have_no_height(void):
    holed = RASTER.where(RASTER.x > 0, void)
    with pytest.warns(fs.FitWarning, match="26 places count as missing"):
        targets = targets_for(trained(height(X, Y)), holed)
    assert_array_equal(np.isnan(targets.points[:, 2]), targets.points[:, 0] == 0)


def test_a_raster_reaches_three_cells_beyond_its_edge():
    with pytest.warns(fs.FitWarning, match="beyond the edge of the terrain 'z'"):
        targets = targets_for(trained(raster=RASTER), {"x": [50, 110, 115], "y": [48, 48, 48]})
    assert np.isnan(targets.points[:, 2]).tolist() == [False, False, True]


def test_an_infinity_is_blamed_on_the_input_that_holds_it():
    fields, endless = stations(LATENT), RASTER.where(RASTER.x > 0, np.inf)
    with pytest.raises(ValueError, match="infinite values in the predictor 'p'"):
        fs.fit(fields, predictors=fields.where(fields < 2, np.inf).rename("p"), **QUICK)
    for run in (lambda: trained(raster=endless), lambda: targets_for(trained(X), endless)):
        with pytest.raises(ValueError, match="26 infinite values in the terrain 'z'"):
            run()
    with pytest.raises(ValueError, match="infinite values in a covariate"):
        fs.fit(fields, mean=fs.Regression(endless), **QUICK)
    assert fs.as_fields([1, -np.inf, 2], x=X[:3], y=Y[:3], missing="-inf").count() == 2


def test_a_respelled_station_is_named_and_twin_sensors_are_not():
    def table(*names):
        rows = [(name, 8, 47, day, 1.0) for day, both in enumerate(names) for name in both.split()]
        rows += [("Sion", 7, 46, day, 2.0) for day in range(len(names))]
        return pd.DataFrame(rows, columns=["station", "lon", "lat", "day", "v"])

    with pytest.warns(fs.FitWarning, match="never report together: 'Zug' and 'ZUG'"):
        fs.as_fields(table("Zug", "ZUG", "Zug"))
    with quietly():
        assert fs.as_fields(table("a b", "a", "b")).sizes["station"] == 3


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        (
            "with transform=fs.Transform(power='auto', dry=1e-06).",
            "with --transform power=auto,dry=1e-06.",
        ),
        ("as in fs.Transform(power=0.5, lower=0), or", "as in --transform power=0.5,lower=0, or"),
        ("use mean=fs.Seasonal().", "use --mean seasonal."),
        ("use mean=fs.Regression('lat').", "use --covariate lat."),
        ("as in cov=fs.TaperedMatern(smoothness=2.5).", "as in --fix smoothness=2.5."),
        ("select it with `.sel(plev=...)`.", "select it with --select plev=POSITION."),
        ("Use drop_duplicates('time'), or relabel it.", "Remove one from the file, or relabel it."),
        ("use .clip(min=0); if", "replace them with 0 in the file; if"),
        ("Add it with assign_coords.", "Add it to the file."),
        ("with missing='inf' in open_fields or as_fields.", "with --missing inf."),
    ],
)
def test_the_command_gives_advice_that_works_in_a_shell(message, expected):
    assert as_flags(message, parser.build_parser().parse_args(["fit", "a", "-o", "b"])) == expected


def test_the_commands_marks_apply_to_its_terrain(tmp_path):
    RASTER.where(RASTER.x > 0, -32768).to_netcdf(path := tmp_path / "z.nc")
    words = ["fit", "a", "-o", "b", "--terrain", str(path), "--missing=-32768"]
    assert (
        inputs.model(parser.build_parser().parse_args(words))["terrain"]["z"].isnull().sum() == 26
    )
