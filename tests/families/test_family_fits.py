"""`fs.fit(family=...)`: what it recovers, what it refuses, and what it says."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from family_cases import FAMILIES, QUIET, law, matern, one_visit_each, options_of, stations
from numpy.testing import assert_allclose
from scipy import stats

import fsbgl_pymc as fs
from fsbgl_pymc._pymc import compat

QUICK = QUIET | {"method": "map", "cov": fs.Matern(smoothness=1.5)}
pytestmark = pytest.mark.filterwarnings("ignore::fsbgl_pymc.FitWarning")


def family_of(name, size="size"):
    return fs.Family(name, **options_of(name, size))


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_held_out_values_are_predicted_as_well_as_by_the_true_model(name):
    fields = stations(name, 300, 4)
    given, truth = fields[:, :200], fields[:, 200:]
    fit = fs.fit(given, family=family_of(name), mean="constant", **QUICK)
    assert 0.3 < fit.parameters["variance"] < 1.2 and 0.2 < fit.parameters["range"] < 0.45
    assert 2 < fit.parameters.get("shape", 4) < 8
    with pm.Model():
        shapes = {"student_t": "degrees", "gamma": "shape", "negative_binomial": "shape"}
        own = {shapes[name]: 4} if name in shapes else {}
        cov = fs.Matern(variance=0.6, range=0.3, smoothness=1.5)
        gp = fs.FullScale(None, cov=cov, nugget=0.1 if name == "student_t" else None)
        gp.marginal_likelihood("y", given, 0.3, family=fs.Family(name, **options_of(name), **own))
    assert fit.score(truth)["crps"] < 1.02 * gp.posterior({}).score(truth)["crps"]
    assert stats.kstest(fit.pit(truth).values.ravel(), "uniform").pvalue > 0.001


@pytest.fixture(scope="module")
def counts():
    """Each place has a level of its own, and an exposure that differs by field."""
    return stations("poisson", 40, 12, level=0.8)


@pytest.fixture(scope="module")
def fit(counts):
    return fs.fit(counts[:10, :34], family=family_of("poisson"), draws=100, **QUIET)


@pytest.mark.slow
def test_a_level_at_each_place_is_learned_and_kriged(fit, counts):
    assert "pooled by a Matern process" in " ".join(str(fit).split())
    draws = fit.simulate(counts[0].assign_coords(size=1), conditional=False, draws=400, latent=True)
    level = 0.8 * np.sin(5 * counts.x + 3 * counts.y)
    assert xr.corr(np.log(draws).mean("draw"), level) > 0.85


def test_results_are_in_the_datas_own_units(fit, counts):
    given, at = counts[10:, :30], counts[10:, 30:]
    found = fit.predict(at, given, quantiles=[0.1, 0.9], exceed=[2])
    twice = fit.predict(at.assign_coords(size=2 * at["size"]), given)
    assert_allclose(twice["mean"], 2 * found["mean"], 1e-6)
    assert_allclose(found["sd"] ** 2, found["mean"] + found["latent_sd"] ** 2, 1e-6)
    draws = fit.simulate(at, given, draws=4000, random_seed=0)
    assert (draws % 1 == 0).all() and (found["quantiles"] % 1 == 0).all()
    assert_allclose((draws > 2).mean("draw"), found["exceedance"][0], atol=0.04)
    assert abs(draws.quantile([0.1, 0.9], "draw") - found["quantiles"]).max() <= 2
    with pytest.warns(fs.FitWarning, match="for an exposure of 1"):
        rate = fit.predict(at.drop_vars("size"), given)["mean"]
    assert_allclose(rate * at["size"], found["mean"], 1e-6)


def test_the_training_exposures_serve_at_the_training_places(fit, counts):
    own = counts[:10, :34]
    xr.testing.assert_allclose(fit.predict(own.drop_vars("size")), fit.predict(own))
    some = fit.predict(own, own[3:5, :20].drop_vars("size"))
    xr.testing.assert_allclose(some, fit.predict(own[3:5], own[3:5, :20]))
    with pytest.raises(ValueError, match="have no exposure"):
        fit.predict(counts[10:], counts[10:].drop_vars("size"))
    with pytest.raises(ValueError, match="10 of the 10 fields that are to be predicted have no"):
        fit.predict(counts[10:])


def test_sizes_may_be_a_name_an_array_or_a_variable(counts):
    own, options = counts[:3], QUICK | {"mean": "constant"}
    expected = fs.fit(own, family=family_of("poisson"), **options).parameters
    bare, dataset = own.drop_vars("size"), own.drop_vars("eta").reset_coords("size")
    for fields, size in (bare, own["size"].values), (bare, own["size"][::-1].T), (dataset, "size"):
        found = fs.fit(fields, family=family_of("poisson", size), **options).parameters
        assert found == pytest.approx(expected, rel=1e-6)


def test_a_value_with_no_exposure_tells_nothing(fit, counts):
    given = counts[10:, :30].copy(deep=True)
    given[:, :5], given["size"][:, :5] = 0, 0
    found = fit.predict(counts[10:], given)
    xr.testing.assert_allclose(found, fit.predict(counts[10:], given[:, 5:]))
    none = fit.predict(given, given, quantiles=[0.9]).isel(station=slice(5))
    assert all((x == 0).all() for x in none.values())


def test_arviz_has_each_values_density_given_the_others(fit, counts):
    groups, own = compat.groups_of(fit.to_arviz(draws=1, random_seed=0)), counts[:10, :34]
    rest = own.copy()
    rest[2, 7] = np.nan
    count = own[2, 7].item()
    above = fit.predict(own, rest, exceed=[count - 1, count], posterior_draws=1)["exceedance"]
    expected = np.log(above[0, 2, 7] - above[1, 2, 7]).item()
    assert groups["log_likelihood"]["y"][0, 0, 2, 7] == pytest.approx(expected, abs=0.1)
    assert (groups["posterior_predictive"]["y"] % 1 == 0).all()
    assert set(groups["prior"]) <= set(groups["posterior"])
    assert fit.to_arviz("replicate", draws=2).log_likelihood["y"].shape == (1, 2, 10)


def test_the_other_methods_of_a_fit(fit, counts):
    assert 0.8 < fit.residuals()["standardised"].std() < 1.2
    assert 0.85 < fit.cross_validate(folds=2, blocks=8)["coverage"] <= 1
    assert xr.corr(sum(fit.decompose().values()), counts["eta"][:10, :34]) > 0.9
    assert (fit.coefficients()["sd"] > 0).all()
    assert np.isfinite(fs.compare({"a": fit}, held_out=counts[10:]).values).all()
    with pytest.raises(ValueError, match="area as the exposure"):
        fit.predict(counts[10:], counts[10:], averaged=True)


@pytest.mark.slow
def test_q_is_learned_from_the_pseudo_data():
    rng, (x, y) = np.random.default_rng(0), np.random.default_rng(1).random((2, 60))
    precision = np.eye(4) * 3 + np.diag([1.4, 0, -1.4], 1) + np.diag([1.4, 0, -1.4], -1)
    basis = fs.Cosine(2).sized_to(np.column_stack([x, y]))
    coefficients = rng.multivariate_normal(np.zeros(4), np.linalg.inv(precision), 300)
    counts = rng.poisson(np.exp(1 + coefficients @ basis(np.column_stack([x, y])).T))
    options = QUICK | {"cov": None, "nugget": 1e-3, "mean": "constant", "basis": basis}
    fit = fs.fit(fs.as_fields(counts, x=x, y=y), family="poisson", **options)
    assert_allclose(fit.precision, precision, atol=0.6)


def test_the_shape_follows_the_mean_where_the_data_do():
    fields, rng = stations("poisson", 60, 20, level=1.5), np.random.default_rng(0)
    usual = 1.5 * np.sin(5 * fields.x + 3 * fields.y) + np.log(fields["size"])
    shape = 4 * np.exp(0.6 * (usual - usual.mean())).transpose(*fields.dims).values
    counts = law("negative_binomial", fields.eta.values, fields["size"].values, shape).rvs(
        None, rng
    )
    options = QUICK | {"basis": None, "family": family_of("negative_binomial")}
    fit = fs.fit(fields.copy(data=counts), **options)
    assert fit.parameters["shape_power"] == pytest.approx(0.6, abs=0.2)
    squares = fit.residuals()["standardised"] ** 2
    assert 0.7 < squares.where(usual > 2).mean() / squares.where(usual < 1).mean() < 1.4


@pytest.mark.slow
@pytest.mark.parametrize("time", [None, "time"])
def test_a_gaussian_survey_has_unknowns_only_where_it_has_values(time):
    fields = stations("gaussian", 500, 10, phi=0.8, reach=0.15)
    survey = one_visit_each(fields)
    fit = fs.fit(survey, time=time, engine=fs.Vecchia(15), basis=None, **QUICK)
    assert "each field's own places" in " ".join(str(fit).split())
    phi = fit.parameters.get("phi", 0.0)
    assert phi == pytest.approx(0.8 * bool(time), abs=0.1)
    assert fit.parameters["nugget"] / (1 - phi**2) == pytest.approx(0.1, rel=0.35)
    truth = fields.where(survey.isnull() & (np.arange(500) % 10 == 0))
    (rows, sites), (new_rows, new) = (np.nonzero(x.notnull().values) for x in (survey, truth))
    points, rows = np.column_stack([fields.x, fields.y]), np.append(rows, new_rows)
    whole = matern(*[points[np.append(sites, new)]] * 2, 0.6, 0.15)
    whole *= (0.8 * bool(time)) ** np.abs(rows - rows[:, None])
    solved = np.linalg.solve(
        whole[:500, :500] + 0.1 * np.eye(500), survey.values[rows[:500], sites] - 0.3
    )
    best = np.sqrt(np.mean((0.3 + whole[500:, :500] @ solved - truth.values[new_rows, new]) ** 2))
    scores = fit.score(truth)
    assert 0.92 < scores["coverage"] < 0.98 and scores["rmse"] < 1.03 * best


@pytest.mark.slow
def test_a_few_gross_outliers_cost_students_t_little():
    fields = stations("gaussian", 400, 3)
    given, truth = fields[:, :300], fields[:, 300:]
    spoiled, options = given.copy(), QUICK | {"mean": "constant"}
    spoiled.values[[0, 0, 1, 1, 2], [3, 50, 99, 170, 260]] += [30, -25, 40, 20, -60]
    clean = fs.fit(given, **options).score(truth)["crps"]
    assert fs.fit(spoiled, family="student_t", **options).score(truth)["crps"] < 1.05 * clean
    assert fs.fit(spoiled, **options).score(truth)["crps"] > 1.5 * clean


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("poisson", -1, r"1 of the values are negative.*The first is -1, at"),
        ("negative_binomial", 1.5, "not whole numbers.*exposure="),
        ("binomial", 9, "more successes than trials"),
        ("gamma", 0, "transform='rain'"),
    ],
)
def test_impossible_values_are_refused(name, value, words, fit):
    fields = stations(name)
    fields[1, 4] = value
    with pytest.raises(ValueError, match=words):
        fs.fit(fields, family=family_of(name), **QUICK)
    if name == "poisson":
        with pytest.raises(ValueError, match="In `given`, 1 of"):
            fit.predict(fields, fields)
        with pytest.raises(ValueError, match="In `truth`, 1 of"):
            fit.score(fields, fields.clip(0))
        with pytest.raises(ValueError, match="In `given`, 1 of"):
            fit.predict(fields, fields.chunk(time=1)).compute()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"family": "bernoulli"}, "use 'binomial'"),
        ({"family": fs.Family("poisson", exposure="area")}, "no such coordinate"),
        ({"family": fs.Family("poisson", exposure=np.ones(5))}, "one value for each place"),
        ({"family": fs.Family("binomial", trials=8.5)}, "impossible trials"),
        ({"transform": "rain"}, "Give just one"),
        ({"errors": 0.1}, "negative_binomial"),
        ({"mean": 2.0}, "on the log scale"),
        ({"scale": "sd"}, "learns no map"),
        ({"time": fs.Autoregression("time", lags=2)}, "one lag"),
    ],
)
def test_options_that_do_not_go_with_a_family_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        fs.fit(stations("poisson").clip(max=8), **QUICK | {"family": "poisson"} | options)


def test_a_family_takes_only_its_own_options():
    with pytest.raises(ValueError, match=r"no `trials`\. It takes `exposure`"):
        fs.Family("poisson", trials=3)


def test_perfect_separation_names_its_covariate():
    fields = stations("binomial", 80, 1)[0]
    depth = fields.eta.copy(data=np.random.default_rng(0).normal(size=80))
    present = (depth > 0.2).astype(float).assign_coords(depth=depth.variable)
    with pytest.warns(fs.FitWarning, match="Perfect separation: the covariate 'depth'"):
        fs.fit(present, family="binomial", mean=fs.Regression("x", "depth"), **QUICK)
    noisy = present.where(np.arange(80) % 9 > 0, 1 - present)
    assert not fs.fit(noisy, family="binomial", mean=fs.Regression("depth"), **QUICK).warnings


def test_a_poor_approximation_says_so():
    """Single trials under a strong field of short range, which each place has nearly to itself."""
    rng = np.random.default_rng(0)
    points = rng.random((250, 2))
    eta = rng.multivariate_normal(np.zeros(250), matern(points, points, 9.0, 0.04), 4)
    present = fs.as_fields(law("binomial", eta).rvs(None, rng), x=points[:, 0], y=points[:, 1])
    with pytest.warns(fs.FitWarning, match="poor here: it puts variance too low"):
        fs.fit(present, family="binomial", mean="constant", **QUICK)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"precision": "levels", "scale": fs.Regression("x")},
        {"precision": "lattice", "engine": "banded"},
        {"precision": "moments", "max_support": 0.5, "cov": "auto"},
        {"bootstrap": 2, "rounds": 1, "scale": lambda points: 1 + points[:, 0]},
        {"basis": fs.EOFs(0.6), "nugget": pm.HalfNormal.dist(0.1)},
        {"basis": None, "method": "nuts", "draws": 20, "tune": 20, "chains": 1},
    ],
    ids=lambda options: "+".join(options),
)
def test_the_other_options_of_a_fit_go_with_a_family(options, counts):
    stages = []
    fit = fs.fit(counts, family=family_of("poisson"), checkpoint=stages.append, **QUICK | options)
    assert 0.8 < fit.residuals()["standardised"].std() < 1.25
    assert np.isfinite(fit.model.compile_logp(mode="FAST_COMPILE")(fit.model.initial_point()))
    assert "cut short" in str(stages[0]) and stages[0].predict(counts)["mean"].notnull().all()


def test_a_table_brings_its_exposures(counts):
    table = counts[:3].drop_vars("eta").to_dataframe().reset_index()
    fields = fs.as_fields(table, variable="v")
    family = fs.Family("poisson", exposure=fs.as_fields(table, variable="size"))
    fit = fs.fit(fields, family=family, mean="constant", **QUICK)
    at = pd.DataFrame({"x": [0.5, 0.5], "y": [0.5, 0.5], "size": [1, 10]})
    mean = fit.predict(at)["mean"]
    assert_allclose(mean[:, 1], 10 * mean[:, 0], 1e-6)


@pytest.mark.slow
def test_predictors_give_calibrated_chances_of_presence():
    """A regression on the values themselves would be far too flat."""
    rng, fields = np.random.default_rng(0), stations("binomial", 15, 400)
    axes = {"time": fields.time, "y": [0.0, 1.0], "x": [0.0, 1.0]}
    coarse = xr.DataArray(rng.normal(size=(400, 2, 2)), axes, name="model")
    effect = 3 * coarse.interp(x=fields.x, y=fields.y).values
    present = fields.copy(data=law("binomial", fields.eta.values + effect).rvs(None, rng) * 1.0)
    shuffled = present[rng.permutation(300)]
    fit = fs.fit(shuffled, predictors=coarse[:300], family="binomial", basis=None, **QUICK)
    chances = fit.predict(present[300:], predictors=coarse[300:])["mean"]
    best = law("binomial", 0.9 * (0.3 + effect[300:])).mean()
    assert abs(chances - best).mean() < 0.05
    assert chances.std() == pytest.approx(best.std(), rel=0.06)


def test_a_family_is_refused_in_a_joint_fit():
    both = xr.Dataset({"a": stations("poisson"), "b": stations("poisson")})
    with pytest.raises(ValueError, match="Fit each variable alone"):
        fs.fit(both, family={"b": "poisson"}, **QUICK)
