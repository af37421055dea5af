"""The staged fit, on small simulated fields."""

import gc

import arviz as az
import numpy as np
import pymc as pm
import pytest
import reference
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import optimize, special

import fsbgl_pymc as fs
from fsbgl_pymc._algebra import System
from fsbgl_pymc._geometry import Geometry
from fsbgl_pymc._maps.surface import best_surface

TRUTH = {"variance": 2.0, "range": 0.2, "smoothness": 0.8, "support": 0.5}
NUGGET = 0.1
QUICK = {"method": "map", "progressbar": False}
PLAIN = QUICK | {"scale": None, "mean": 0, "basis": fs.Cosine(2)}
AXIS = np.linspace(0, 1, 11)
POINTS = np.array([(x, y) for y in AXIS for x in AXIS])
DISTANCES = reference.distances(POINTS, POINTS, sphere=False)
PSI = fs.Cosine(2)(POINTS)


def small_scale(nugget=NUGGET, **parameters):
    return reference.tapered_matern(DISTANCES, **parameters) + nugget * np.eye(len(POINTS))


def draw(count, seed=0, sd=1.0):
    rng = np.random.default_rng(seed)
    small = rng.standard_normal((count, len(POINTS))) @ np.linalg.cholesky(small_scale(**TRUTH)).T
    values = sd * small + 3 * rng.standard_normal((count, 4)) @ PSI.T
    coords = {"y": AXIS, "x": AXIS}
    return xr.DataArray(values.reshape(count, 11, 11), coords, ("time", "y", "x"), name="t")


def rows(fields):
    return fields.values.reshape(len(fields), -1)


def covariance(fit):
    return small_scale(**fit.parameters) + PSI @ np.linalg.solve(fit.precision, PSI.T)


@pytest.fixture(scope="module")
def fields():
    return draw(40)


@pytest.fixture(scope="module")
def plain(fields):
    return fs.fit(fields, penalty=0.01, **PLAIN)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The Laplace approximation")  # the log nugget has a long tail
@pytest.mark.parametrize("method", ["laplace", pytest.param("nuts", marks=pytest.mark.slow)])
def test_the_posterior_is_that_of_dense_quadrature(fields, method):
    prior = pm.LogNormal.dist(0, 1)
    cov = fs.TaperedMatern(**TRUTH | {"variance": prior})
    options = PLAIN | {"method": method, "draws": 250, "tune": 60, "random_seed": 1}
    fit = fs.fit(fields, cov=cov, nugget=prior, precision=0.2, **options)

    shape = small_scale(0, **TRUTH | {"variance": 1})
    axes = np.meshgrid(np.linspace(0.4, 1, 25), np.linspace(-3.3, -1.3, 25))
    logs = np.reshape(axes, (2, -1))
    matrices = (v * shape + n * np.eye(121) + PSI @ PSI.T / 0.2 for v, n in np.exp(logs.T))
    density = [reference.log_density(rows(fields), c).sum() for c in matrices]
    weights = special.softmax(density - (logs**2).sum(axis=0) / 2)
    summary = az.summary(fit.idata, round_to=6)
    for name, values in zip(("variance", "nugget"), np.exp(logs), strict=True):
        mean = weights @ values
        sd = np.sqrt(weights @ (values - mean) ** 2)
        assert float(summary.loc[name, "mean"]) == pytest.approx(mean, abs=0.3 * sd)
        assert float(summary.loc[name, "sd"]) == pytest.approx(sd, rel=0.2)
    assert "90% interval" in str(fit) and "support (coordinate units)" in str(fit)


def test_the_mode_is_that_of_dense_algebra(fields):
    cov = fs.TaperedMatern(**TRUTH | {"variance": pm.LogNormal.dist(0, 1)})
    fit = fs.fit(fields, cov=cov, nugget=NUGGET, precision=0.2, **PLAIN)

    def loss(u):
        c = small_scale(**TRUTH | {"variance": np.exp(u)}) + PSI @ PSI.T / 0.2
        return u**2 / 2 - reference.log_density(rows(fields), c).sum()

    expected = np.exp(optimize.minimize_scalar(loss, (0, 1), tol=1e-6).x)
    assert fit.parameters["variance"] == pytest.approx(expected, rel=2e-3)
    assert list(fit.idata.posterior.data_vars) == ["variance"]


def test_caic_follows_its_formula(fields, plain):
    gram = PSI.T @ np.linalg.solve(small_scale(**plain.parameters), PSI)
    trace = np.trace(np.linalg.solve(gram + plain.precision, gram))
    density = reference.log_density(rows(fields), covariance(plain))
    assert plain.hat_trace == pytest.approx(trace, rel=1e-8)
    assert plain.caic == pytest.approx(-2 * density.sum() + 2 * (trace + 5), rel=1e-9)
    np.testing.assert_allclose(plain.log_likelihood(fields), density, rtol=1e-9)


def test_a_numeric_penalty_gives_the_papers_estimator(fields):
    fit = fs.fit(fields, cov=fs.TaperedMatern(**TRUTH), nugget=NUGGET, penalty=0.5, **PLAIN)
    q, inverse = fit.precision, np.linalg.inv(covariance(fit))
    loading = inverse @ PSI @ np.linalg.inv(q)
    slope = loading.T @ (rows(fields).T @ rows(fields) / 40 - covariance(fit)) @ loading
    limit, slack = 0.5 * (1 - np.eye(4)), 0.03
    assert fit.penalty == 0.5 and np.count_nonzero(np.triu(q, 1))
    assert np.all(
        np.where(q == 0, np.abs(slope) - limit, np.abs(slope + limit * np.sign(q))) < slack
    )


@pytest.mark.slow
def test_an_empirical_mean_uses_up_one_replicate(fields):
    options = PLAIN | {"precision": "scalar"}
    shifted = fields[:4] + 50 * fields.x
    contrasts = np.linalg.qr(np.ones((4, 1)), mode="complete")[0][:, 1:].T @ rows(shifted)
    whole = fs.fit(shifted, **options | {"mean": "empirical"})
    reduced = fs.fit(fields[:3].copy(data=contrasts.reshape(3, 11, 11)), **options)
    assert whole.parameters == pytest.approx(reduced.parameters, rel=1e-4)


def test_a_regression_mean_is_generalised_least_squares(fields):
    height = np.sin(5 * fields.x) * fields.y
    data = (fields + 7 + 4 * height).assign_coords(height=height)
    fit = fs.fit(data, **PLAIN | {"mean": fs.Regression("height")})
    design = np.column_stack([np.ones(121), height.transpose("y", "x").values.ravel()])
    weighted = np.linalg.solve(covariance(fit), design)
    variance = np.linalg.inv(40 * design.T @ weighted)
    expected = variance @ weighted.T @ rows(data).sum(axis=0)
    np.testing.assert_allclose(fit.regression["estimate"], expected, rtol=1e-8)
    np.testing.assert_allclose(fit.regression["sd"], np.sqrt(variance.diagonal()), rtol=1e-8)
    assert "mean: slope height" in str(fit)


def test_a_long_name_keeps_the_table_of_parameters_aligned(fields):
    name = "height_above_mean_sea_level"
    data = fields.assign_coords({name: 1e6 * np.sin(5 * fields.x) * fields.y})
    lines = str(fs.fit(data, **PLAIN | {"mean": fs.Regression(name)})).splitlines()
    header = next(line for line in lines if line.endswith(" mode"))
    row = next(line for line in lines if f"slope {name} " in line)
    label, value = row[: len(header)].rsplit(maxsplit=1)
    assert label.endswith(name) and row[len(header)] == " "
    assert abs(float(value)) < 1e-4


@pytest.mark.slow
@settings(max_examples=3, phases=[Phase.generate])
@given(
    factor=st.sampled_from([1e-9, 1e7]),
    stretch=st.sampled_from([1e-3, 1e5]),
    shift=st.floats(-300, 300),
    seed=st.integers(0, 9),
)
def test_units_origin_and_order_do_not_matter(factor, stretch, shift, seed):
    fields = draw(12, sd=np.exp(1.5 * POINTS[:, 0]))
    at = xr.Dataset(coords={"x": [0.23, 0.61], "y": [0.47]})
    order = np.random.default_rng(seed).permutation(11)

    def moved(data):
        return data.assign_coords(x=stretch * (data.x + shift), y=stretch * (data.y - 2 * shift))

    other = moved(factor * (fields + shift)).isel(x=order).transpose("x", "time", "y")
    expected = fs.fit(fields, basis=fs.Cosine(2), **QUICK).predict(at)
    found = (
        fs.fit(other, basis=fs.Cosine(2), **QUICK)
        .predict(moved(at))
        .transpose(*expected["sd"].dims)
    )
    np.testing.assert_allclose(found["mean"] / factor - shift, expected["mean"], atol=2e-3)
    np.testing.assert_allclose(found["sd"] / factor, expected["sd"], rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "scale", ["auto", pytest.param(fs.Regression("x"), marks=pytest.mark.slow)]
)
def test_a_scale_that_varies_is_found_and_pays(scale):
    log_sd = 1.5 * (POINTS[:, 0] - 0.5)
    train, test = (draw(count, seed, np.exp(log_sd)) for count, seed in ((40, 1), (20, 2)))
    fit = fs.fit(train, **PLAIN | {"scale": scale})
    assert np.sqrt(np.mean((np.log(fit.scale.values.ravel()) - log_sd) ** 2)) < 0.12
    gain = fit.log_likelihood(test) - fs.fit(train, **PLAIN).log_likelihood(test)
    assert gain.mean() > 10


def test_a_map_is_interpolated_if_smooth_and_pooled_if_peculiar_to_each_place():
    rng = np.random.default_rng(0)
    known, new = rng.random((2, 600, 2))
    for noise, tolerance in ((0.0, 0.01), (0.3, 0.12)):
        values = np.sin(3 * known[:, 0]) + noise * rng.standard_normal(600)
        surface = best_surface(Geometry(sphere=False), known, values)
        np.testing.assert_array_equal(surface(known), values)
        assert np.std(surface(new) - np.sin(3 * new[:, 0])) < tolerance


@pytest.mark.slow
def test_no_map_is_used_where_the_variance_is_even(fields):
    fit = fs.fit(fields, **PLAIN | {"scale": "auto"})
    assert (fit.scale == 1).all() and "no map did better" in str(fit)


@pytest.mark.slow
def test_fine_training_fields_teach_what_kriging_cannot_know():
    def odd(fields):  # one cell follows a neighbour, the wrong way round
        fields[:, 5, 5] = -fields[:, 4, 4]
        return fields

    train, test = odd(draw(60, 1)), odd(draw(30, 2))
    truth, coarse = test[:, 1::2, 1::2], test[:, ::2, ::2]
    errors = [
        fs.fit(train, **PLAIN | {"scale": scale}).score(truth, coarse, by="location")["rmse"]
        for scale in ("auto", None)
    ]
    assert errors[0][2, 2] < 0.8 * errors[1][2, 2]
    assert errors[0].mean() < errors[1].mean()


@pytest.mark.parametrize("count", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_few_replicates_fall_back_and_say_so(fields, count):
    fit = fs.fit(fields[:count] + 280, **QUICK)
    assert np.count_nonzero(fit.precision) == len(fit.precision) and fit.penalty is None
    assert any("too few replicates to learn a graph" in warning for warning in fit.warnings)
    predicted = fit.predict({"x": [0.55], "y": [0.55]})
    assert abs(predicted["mean"] - 280 - fields[:count, 5:7, 5:7].mean(["x", "y"])).max() < 1


@pytest.mark.slow
def test_the_rivals_share_one_table(fields, plain):
    wendland = fs.WendlandBasis(levels=1)
    # With free supports, two Wendlands mimic the true covariance too well to be told from it.
    two = fs.Wendland(max_support=0.2 * 2**0.5) + fs.Wendland(max_support=0.4 * 2**0.5)
    rivals = {
        "BGL": {"cov": None, "basis": wendland},
        "LatticeKrig": {"cov": None, "basis": wendland, "precision": "lattice"},
        "FRK": {"cov": None, "basis": wendland, "precision": "moments"},
        "EOF": {"basis": fs.EOFs(0.5), "precision": "diagonal"},
        "stationary": {"basis": None},
        "two Wendlands": {"cov": two, "rounds": 1, "penalty": "caic"},
        "by distance": {"basis": wendland, "weight_by_distance": True, "penalty": 1.0},
    }
    fits = {name: fs.fit(fields, **PLAIN | options) for name, options in rivals.items()}
    new = draw(10, 5)
    between = new[:, 1::2, 1::2].assign_coords(x=lambda d: d.x + 1e-3)
    table = fs.compare(fits | {"ours": plain}, between, new[:, ::2, ::2], held_out=new)
    assert table["log_density"].idxmax() == "ours"
    assert table["crps"].isna().to_dict() == {name: name == "EOF" for name in table.index}
    assert table.loc["stationary", "hat_trace"] == 0
    assert np.count_nonzero(fits["EOF"].precision) == len(fits["EOF"].precision)
    assert {"support_1", "variance_2"} < set(fits["two Wendlands"].parameters)
    with pytest.raises(ValueError, match="EOF"):
        fits["EOF"].predict(between)


@pytest.mark.slow
def test_a_bootstrap_gives_edge_stability_and_moves_predictions(fields, plain):
    fit = fs.fit(fields, penalty=0.01, bootstrap=6, random_seed=0, **PLAIN)
    assert (fit.edge_stability.diagonal() == 1).all()
    np.testing.assert_array_equal(fit.precision, plain.precision)
    at, corner = {"x": [0.9], "y": [0.9]}, fields[0, :2, :2]
    assert 0 < abs(fit.predict(at, corner)["sd"] / plain.predict(at, corner)["sd"] - 1) < 0.3


@pytest.mark.filterwarnings("ignore:The Laplace approximation")
def test_each_stage_hands_over_a_usable_fit(fields):
    saved = []
    fs.fit(fields, checkpoint=saved.append, cov=None, penalty=0.1, **PLAIN | {"method": "laplace"})
    assert ["cut short" in str(fit) for fit in saved] == [True, True]
    assert np.ptp(saved[0].precision.diagonal()) == 0 < np.ptp(saved[1].precision.diagonal())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gibbs"}, "`method` must be one of"),
        ({"penalty": -1}, "not negative"),
        ({"penalty": "aic"}, "'cv', 'caic'"),
        ({"penalty": np.ones((3, 3))}, r"penalty.*\(3, 3\)"),
        ({"precision": -np.eye(4)}, "not positive definite"),
        ({"precision": np.eye(3)}, "4 functions"),
        ({"precision": "scalar", "penalty": 1}, "belong to precision='graph'"),
        ({"basis": lambda points: points * np.nan}, "NaN"),
        ({"cov": None, "nugget": 0}, "no nugget"),
        ({"cov": "matern"}, "`cov` must be"),
        ({"nugget": -1}, "is a variance"),
        ({"mean": "median"}, "`mean` must be"),
        ({"mean": np.zeros(5)}, r"shape \(11, 11\)"),
        ({"mean": fs.Regression("x", "x")}, "combination of the others"),
        ({"scale": lambda points: points[:, 0]}, "not positive"),
        ({"engine": "zonal"}, "cannot be used"),
    ],
)
def test_bad_arguments_are_refused_before_any_fitting(fields, options, message, monkeypatch):
    monkeypatch.setattr("fsbgl_pymc._fitting.stages.mode.find_mode", None)
    with pytest.raises((ValueError, TypeError), match=message):
        fs.fit(fields, **PLAIN | options)


def test_bad_fields_are_refused(fields, plain):
    twice = fs.as_fields(rows(fields)[:, :5], x=[0, 0, 1, 2, 3], y=[0, 0, 1, 0, 1])
    with pytest.raises(ValueError, match="given twice"):
        fs.fit(twice, nugget=0, **PLAIN)
    with pytest.raises(ValueError, match="constant about their mean"):
        fs.fit(fields[[0, 0, 0]], **QUICK)
    with pytest.raises(ValueError, match="lies on the plane"):
        plain.predict({"lon": [0.0], "lat": [0.0]})


@pytest.mark.slow
def test_a_fit_leaves_no_engine_in_memory():
    def systems():
        gc.collect()
        return {id(x) for x in gc.get_objects() if type(x) is System}

    before = systems()
    fs.fit(draw(6), **PLAIN)
    assert systems() <= before


def test_a_law_is_used_again_only_for_the_same_places_and_covariates(monkeypatch):
    fields = fs.example_fields(size=5)
    fields = fields.assign_coords(wetness=np.sin(fields.lat * fields.lon))
    options = {"mean": fs.Regression("wetness"), "method": "map", "progressbar": False}
    fit, given = fs.fit(fields + fields.wetness, **options), fields[0, ::2, ::2]
    wetter = fit.predict(fields.assign_coords(wetness=fields.wetness + 1), given)
    first = fit.predict(fields, given)
    change = (wetter["mean"] - first["mean"]).mean()
    assert change == pytest.approx(fit.regression["estimate"]["wetness"])
    monkeypatch.setattr("fsbgl_pymc._model.JointLaw.of", lambda *_, **__: pytest.fail("laid out"))
    assert fit.predict(fields, given).identical(first)
