import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from fsbgl_pymc._data import read_fields, read_places
from fsbgl_pymc._data.units import conversion, factor
from fsbgl_pymc._maps.maps import Design, Regression, field_map
from fsbgl_pymc._maps.surface import interpolator
from fsbgl_pymc._prediction import inputs
from fsbgl_pymc._types import FitWarning

CELSIUS = "degC,degree_Celsius,degrees_C,degreeC,degreesC,degrees Celsius,deg C,°C,C,Celsius,DEG_C"


def grid(units, axes="m", step=1000.0):
    coords = {dim: (dim, step * np.arange(n), {"units": axes}) for dim, n in (("y", 3), ("x", 4))}
    values = np.random.default_rng(0).normal(1000, 5, (2, 3, 4))
    return xr.DataArray(values, coords, ("time", "y", "x"), attrs={"units": units})


@pytest.mark.parametrize(
    ("source", "target", "expected"),
    [
        ("hPa", "Pa", 100),
        ("mb", "hPa", 1),
        ("millibars", "kPa", 0.1),
        ("m s-1", "m/s", 1),
        ("m s**-1", "km h-1", 3.6),
        ("m.s-1", "cm/s", 100),
        ("kt", "m s^-1", 1852 / 3600),
        ("kg m-2 s-1", "kg/m2/day", 86400),
        ("mm d-1", "mm per hour", 1 / 24),
        ("W m-2", "W/m^2", 1),
        ("µg/m³", "ug m-3", 1),
        ("g kg-1", "kg kg-1", 1e-3),
        ("%", "1", 0.01),
        ("(0 - 1)", "percent", 100),
        ("1e-3", "0.001", 1),
        ("0.1 mm", "mm", 0.1),
        ("ppb", "ppm", 1e-3),
        ("Meters", "ft", 1 / 0.3048),
        ("gpm", "m", 1),
        ("Mm", "mm", 1e9),
        ("degK", "Kelvin", 1),
        ("degC/day", "K d-1", 1),
        ("degrees_east", "degree", 1),
        ("mm/month", "cm month-1", 0.1),
        ("PSU", "psu", 1),
        ("widgets (adj.)", "widgets (adj.)", 1),
        *((spelling, "degC", 1) for spelling in CELSIUS.split(",")),
    ],
)
def test_exact_factors(source, target, expected):
    assert factor(source, target) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("mm/day", "kg m-2 s-1"),
        ("mm/month", "mm/day"),
        ("m", "m2 s-2"),
        ("degree", "1"),
        ("psu", "K"),
        ("apples", "pears"),
        ("dB", "1"),
        ("9**9**9**9", "1"),
        ("m /", "m"),
        ("degF", "degC"),
        *((spelling, "K") for spelling in CELSIUS.split(",")),
    ],
)
def test_anything_else_is_refused_by_name(source, target):
    with pytest.raises(ValueError, match="set its `units`") as refusal:
        conversion(source, target, "`given`")
    assert f"fitted in {target}, and `given` is in {source}" in str(refusal.value)


def test_a_difference_has_no_origin_and_unstated_units_agree():
    assert conversion("degC", "K", "an sd", difference=True) == 1
    assert factor("degF", "K", difference=True) == pytest.approx(5 / 9)
    assert conversion(None, "K", "it") == conversion("K", "", "it") == 1


@pytest.mark.slow
def test_equal_spellings_need_neither_library():
    code = (
        "import sys; from fsbgl_pymc._data import matching, read_fields, as_fields;"
        "a = as_fields([1, 2], x=[0, 1], y=[0, 1]).assign_attrs(units='K');"
        "matching.match_fields(read_fields(a), read_fields(a), 'it');"
        "print('pyproj' in sys.modules, matching.units._registry.cache_info().misses)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == [
        "False",
        "0",
    ]


def test_given_is_converted_whether_loaded_or_chunked():
    training, pascals = read_fields(grid("hPa")), (100 * grid("hPa")).assign_attrs(units="Pa")
    with pytest.warns(FitWarning, match="1 Pa is 0.01 hPa"):
        loaded = inputs.fields_for(training, pascals)
    with pytest.warns(FitWarning, match="1 Pa is 0.01 hPa"):
        chunked = inputs.chunked_fields_for(training, pascals.chunk())
    assert_allclose(loaded.values, training.values)
    assert_allclose(chunked.read(pascals.values), training.values)
    assert_allclose(inputs.fields_for(training, loaded).values, training.values)


def test_kilometres_are_converted_once_and_stay_on_the_labels():
    training = read_fields(grid("K"))
    with pytest.warns(FitWarning, match="1 km is 1000 m"):
        places = inputs.places_for(training, grid("K", "kilometres", 1.0), "`at`")
    assert_allclose(inputs.places_for(training, places, "`at`").points, training.places.points)
    assert places.wrap(np.zeros(12)).x.values.tolist() == [0, 1, 2, 3]
    with pytest.raises(ValueError, match="no exact conversion"):
        inputs.places_for(training, grid("K", "pixels"), "`at`")


@pytest.mark.parametrize(
    "form",
    [lambda a: a, interpolator, lambda a: a.isel(x=0, drop=True), lambda a: "normal"],
    ids=["map", "function", "profile", "coordinate"],
)
def test_a_mean_and_errors_take_the_units_of_the_fields(form):
    def mapped(ours, theirs, difference):
        known = xr.full_like(grid(theirs)[0], 9.0)
        fields = read_fields(grid(ours).assign_coords(normal=known))
        return field_map(form(known), fields, "it", difference)(fields.places)

    with pytest.warns(FitWarning, match="converted"):
        assert_allclose(mapped("Pa", "hPa", False), 900)
    with pytest.warns(FitWarning, match="converted"):
        assert_allclose(mapped("K", "degF", True), 5)
    with pytest.raises(ValueError, match="different zeros"):
        mapped("K", "degC", False)


def test_a_covariate_of_the_targets_takes_the_units_that_it_had_in_training():
    def places(scale, units):
        height = ("x", scale * np.array([100.0, 900, 400, 0]), {"units": units})
        return read_places(grid("K").assign_coords(height=height))

    design = Design.of(Regression("height"), places(1, "m"), np.ones(12, bool))
    with pytest.warns(FitWarning, match="'height' is in ft"):
        assert_allclose(design(places(1 / 0.3048, "ft")), design(places(1, "m")))


@pytest.mark.slow
def test_a_pymc_model_converts_its_mean_and_its_errors():
    from fsbgl_pymc._pymc.varying import Varying

    fields = read_fields(grid("Pa"))
    for value in (grid("hPa"), grid("hPa")[0]):
        with pytest.warns(FitWarning, match="`mu` is in hPa"):
            mu = Varying("mu", value, fields).at(fields.places).eval()
        assert_allclose(mu, 100 * value.values.reshape(mu.shape))
    fields = read_fields(grid("K"))
    errors = Varying("errors", grid("degC")[0], fields).at(fields.places).eval()
    assert_allclose(errors, fields.values[0])
    with pytest.raises(ValueError, match="different zeros"):
        Varying("mu", grid("degC")[0], fields).at(fields.places)
