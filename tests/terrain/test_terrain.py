"""Terrain in the mean, the basis and the distance, against dense algebra and known truths."""

import numpy as np
import pytest
import reference
import xarray as xr
from prediction_cases import points, stations
from scipy import linalg
from support import SCATTERED_ENGINES

import fsbgl_pymc as fs
from fsbgl_pymc._algebra import CovarianceParameters
from fsbgl_pymc._data import read_fields
from fsbgl_pymc._maps.terrain import with_terrain
from fsbgl_pymc._pymc.kernels import kernels_at
from fsbgl_pymc._pymc.structure import Structure

QUICK = {"method": "map", "progressbar": False}
RANGES, NUGGET = {"elevation": 400.0, "sea": 3.0}, 0.1
PRECISION = np.diag([1.0, 2.0, 4.0, 9.0]) + 0.3


def height(x, y):
    return 500 + 400 * np.sin(9 * x) * np.cos(7 * y)


def hills(sphere=False, n=30, seed=0, count=3):
    fields, rng = stations(sphere, n, count, seed), np.random.default_rng([seed, 1])
    elevation = ("station", rng.uniform(0, 1000, n), {"units": "m"})
    return fields.assign_coords(elevation=elevation, sea=("station", rng.uniform(0, 5, n)))


def plane(p):
    return np.column_stack([np.ones(len(p)), np.sin(p[:, 0])])


def dense(a, b, training, sphere, reach, support=None):
    """Two functions and two standardised maps, and a Matern in five dimensions."""

    def lifted(fields):
        maps = [fields[name].values * reach / size for name, size in RANGES.items()]
        return np.column_stack([reference.in_space(points(fields), sphere), *maps])

    def functions(fields):
        maps = [(fields[k] - training[k].mean()) / training[k].std() for k in RANGES]
        return np.column_stack([plane(points(fields)), *maps])

    d = np.linalg.norm(lifted(a)[:, None] - lifted(b), axis=2)
    t = np.minimum(d / (support or np.inf), 1)
    small = 2 * reference.matern(d / reach, 0.8) * (1 - t) ** 7 * (16 * t**2 + 7 * t + 1)
    return small + functions(a) @ linalg.inv(PRECISION) @ functions(b).T


def fixed_fit(training, sphere, engine, tapered=False):
    reach = 50.0 if sphere else 0.3
    given = {"variance": 2.0, "range": reach, "smoothness": 0.8, "terrain_ranges": RANGES}
    cov = fs.TaperedMatern(support=3 * reach, **given) if tapered else fs.Matern(**given)
    model = {"basis": plane, "precision": PRECISION, "nugget": NUGGET, "mean": 0, "scale": None}
    fit = fs.fit(training, terrain=list(RANGES), cov=cov, engine=engine, **model, **QUICK)
    return fit, lambda a, b: dense(a, b, training, sphere, reach, 3 * reach * tapered)


@pytest.mark.parametrize("engine", [*SCATTERED_ENGINES, fs.Vecchia(40)])
@pytest.mark.parametrize(("sphere", "tapered"), [(False, True), (True, False)])
def test_density_and_predictions_are_those_of_the_dense_covariance(engine, sphere, tapered):
    training, new = hills(sphere), hills(sphere, 7, seed=1)
    training[0, :3] = np.nan
    fit, covariance = fixed_fit(training, sphere, engine, tapered)
    among = covariance(training, training) + NUGGET * np.eye(30)
    density = reference.log_density(training.values, among)
    np.testing.assert_allclose(fit.log_likelihood(), density, rtol=1e-7)
    mean, errors = reference.krige(
        training.values, among, covariance(new, training), covariance(new, new)
    )
    found = fit.predict(new)
    np.testing.assert_allclose(found["mean"], mean, atol=1e-6)
    np.testing.assert_allclose(found["latent_sd"] ** 2, errors.diagonal(0, 1, 2), atol=1e-6)
    summed = fit.regional_mean(new, weights=None)["latent_sd"] ** 2
    np.testing.assert_allclose(summed, errors.mean(axis=(1, 2)), rtol=1e-5)
    draws = fit.simulate(new, training[1], draws=4000, latent=True, random_seed=0).values
    np.testing.assert_allclose(np.cov(draws.T), errors[1], atol=0.08 * errors[1].max())


@pytest.mark.parametrize("engine", ["dense", fs.Vecchia(6)])
def test_the_gradient_reaches_each_maps_range(engine):
    fields = with_terrain(read_fields(hills()), dict.fromkeys(RANGES))
    cov = fs.Matern(variance=2.0, range=0.3, smoothness=0.8, anisotropy_east=0.3)
    structure = Structure.of(fields, fields.values, None, None, None, cov, NUGGET, engine, True)
    values = {
        **cov.parameters,
        "anisotropy_northeast": -0.2,
        "elevation_range": 400,
        "sea_range": 3,
    }

    def kernel(name, change):
        return kernels_at(
            structure.cov, [values | {name: values[name] * np.exp(change)}], fields.places
        )[0]

    def terms(one):
        return CovarianceParameters(one, np.array(NUGGET), np.array(1.0))

    def density(one):
        return structure.likelihood.evaluate(terms(one), fields.values).log_density.sum()

    at_start = terms(kernel("range", 0))
    gradient = structure.likelihood.gradient(at_start, fields.values, np.ones(3))["kernel"]
    for name in ("elevation_range", "sea_range", "range"):
        chained = gradient @ reference.slope(lambda h, name=name: kernel(name, h).theta)
        direct = reference.slope(lambda h, name=name: density(kernel(name, h)))
        assert chained == pytest.approx(direct, rel=1e-5) and abs(direct) > 0.01


@pytest.fixture(scope="module")
def valley():
    """A lapse rate of -6.5 K/km that varies by 2 K/km, at 120 stations; and a raster of heights."""
    rng, (count, n) = np.random.default_rng(0), (60, 120)
    x, y = rng.random((2, n))
    z = height(x, y)
    apart = np.linalg.norm(
        np.column_stack([x, y, z / 2000])[:, None] - np.c_[x, y, z / 2000], axis=2
    )
    weather = rng.multivariate_normal(np.zeros(n), np.exp(-apart / 0.3) + 0.02 * np.eye(n), count)
    values = 288 - 0.0065 * z + rng.normal(0, 0.002, (count, 1)) * (z - 500) + weather
    coords = {"x": ("station", x), "y": ("station", y), "elevation": ("station", z, {"units": "m"})}
    fields = xr.DataArray(values, coords, ("time", "station"), "t", {"units": "K"})
    axis = np.linspace(0, 1, 41)
    raster = xr.DataArray(height(axis, axis[:, None]), {"y": axis, "x": axis}, name="elevation")
    return fields, raster.assign_attrs(units="m")


@pytest.fixture(scope="module")
def fitted(valley):
    return fs.fit(valley[0][:, :100], terrain=valley[1], **QUICK)


@pytest.mark.slow
def test_a_lapse_rate_its_spread_and_its_range_are_recovered(valley, fitted):
    effect = fitted.terrain.loc["elevation"]
    assert effect["slope"] == pytest.approx(-0.0065, abs=3 * effect["slope_error"])
    assert effect["slope_error"] < 5e-4 and effect["slope_spread"] == pytest.approx(0.002, rel=0.35)
    ratio = fitted.parameters["elevation_range"] / fitted.parameters["range"]
    assert ratio == pytest.approx(2000, rel=0.3)
    assert "K per m" in repr(fitted) and "elevation_range (m)" in repr(fitted)
    scores = fitted.score(valley[0][:, 100:])
    assert 0.9 < scores["coverage"] < 0.99 and scores["rmse"] < 0.65


@pytest.mark.slow
def test_new_places_take_terrain_from_their_coordinate_or_from_the_raster(valley, fitted):
    (fields, raster), day = valley, valley[0][0, :100]
    grid = raster[::10, ::10]
    from_raster = fitted.predict(grid.rename("other"), day)["mean"]
    in_km = grid.rename("other").assign_coords(elevation=(grid / 1000).assign_attrs(units="km"))
    with pytest.warns(fs.FitWarning, match="km"):
        np.testing.assert_allclose(fitted.predict(in_km, day)["mean"], from_raster, atol=1e-6)
    assert (fitted.predict(grid + 1000, day)["mean"] < from_raster - 1)[1:-1, 1:-1].all()
    lazy = fitted.predict(grid, fields[:2, :100].chunk(time=1))["mean"]
    np.testing.assert_allclose(lazy[0], from_raster, atol=1e-6)


@pytest.mark.slow
def test_results_are_missing_only_where_the_terrain_is(valley, fitted):
    grid, day = valley[1][::10, ::10], valley[0][0, :100]
    coast = grid.where(grid.x > 0.1)
    found = fitted.predict(coast, day)
    xr.testing.assert_allclose(
        found["sd"].variable, fitted.predict(grid, day)["sd"].where(grid.x > 0.1).variable
    )
    assert (fitted.simulate(coast, day, draws=3).isnull() == coast.isnull()).all()
    assert np.isfinite(fitted.regional_mean(coast, day, weights=None).to_dataarray()).all()


@pytest.mark.slow
def test_a_saved_fit_keeps_its_terrain(valley, fitted, tmp_path):
    fitted.save(tmp_path / "fit.nc")
    loaded, at = fs.load(tmp_path / "fit.nc"), valley[1][::10, ::10].rename("other")
    assert repr(loaded) == repr(fitted)
    xr.testing.assert_identical(loaded.predict(at), fitted.predict(at))


def test_a_covariance_of_three_dimensions_leaves_terrain_to_the_mean_and_the_basis():
    fit = fs.fit(hills(), terrain="elevation", cov=fs.Wendland(), mean="constant", **QUICK)
    assert "elevation_range" not in fit.parameters and "Only a Matern" in " ".join(
        repr(fit).split()
    )
    assert list(fit.regression.index) == ["intercept", "elevation"]


def holed():
    fields = hills()
    return fields.assign_coords(elevation=fields["elevation"].where(fields["station"] != 4))


@pytest.mark.parametrize(
    ("fields", "options", "message"),
    [
        (hills(), {"terrain": "height"}, "only the coordinates"),
        (hills(), {"terrain": ["sea", "sea"]}, "two maps"),
        (hills(), {"terrain": "x"}, "a position"),
        (hills(), {"terrain": [np.ones(30)]}, "not ndarray"),
        (holed(), {"terrain": "elevation"}, "missing at 1 places.*station 4"),
        (hills().assign_coords(flat=("station", np.ones(30))), {"terrain": "flat"}, "constant"),
        (
            hills().assign_coords(far=lambda x: 2 * x.sea),
            {"terrain": ["sea", "far"]},
            "combination",
        ),
        (hills(), {"cov": fs.Matern(terrain_ranges={"sea": 1.0})}, "Add that map"),
    ],
)
def test_bad_terrain_is_named(fields, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fs.fit(fields, **options, **QUICK)


def test_places_without_the_terrain_are_told_how_to_give_it():
    fit, _ = fixed_fit(hills(), False, "dense")
    with pytest.raises(ValueError, match=r"terrain 'elevation'.*assign_coords"):
        fit.predict(stations(False, 5))
