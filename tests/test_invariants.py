"""What must hold of a default fit: with every pair of options, and with all of them at once.

A new option joins `OPTIONS`, and gives `Case` the data and the argument that it needs.
"""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

import fsbgl_pymc as fs
from fsbgl_pymc._folds import spatial_blocks

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::fsbgl_pymc.FitWarning")]

OPTIONS = (
    "predictors",
    "seasons",
    "time",
    "drift",
    "rain",
    "terrain",
    "errors",
    "gaps",
    "variables",
)
PAIRS = [pair for pair in combinations(OPTIONS, 2) if pair != ("time", "drift")]
"""Drift comes with time."""
WITH_A_SAMPLE = ("predictors", "seasons", "time", "terrain", "gaps", "variables")
"""A "long" record is fitted from a sample, and from passes over its chunks."""
WITH_SPELLS = ("drift", "predictors", "seasons", "terrain", "errors", "gaps")
"""Calm and stormy "spells" come with time, and are for one variable."""
WITH_COUNTS = ("predictors", "seasons", "time", "terrain", "gaps")
"""The options that a family takes. It stands in place of "rain" and "errors"."""
PLACES, TRAINING_PLACES, TRAINING_FIELDS, NEW_FIELDS, ERROR = 44, 36, 72, 4, 0.3
SITES, TARGETS = [*range(18), 36, 37], [*range(20, 26), 38, 39, 40, 36, 3]
"""Both have training places and new ones, and they have one of each kind in common."""


class FirstOfTwo:
    """A joint fit of "v" and "w", as a fit of "v". Where a station has any "v", "w" is given."""

    def __init__(self, fit, other):
        self.fit, self.other = fit, other
        self.transform, self._record, self.save = fit.transform["v"], fit._record, fit.save

    def both(self, given):
        if "member" in given.dims:
            return given
        seen = np.isin(self.other.x, given.x.values[given.notnull().any("time").values])
        return {"v": given, "w": self.other[:, seen]}

    def __getattr__(self, name):
        method = getattr(self.fit, name)

        def call(first, given=None, **options):
            if name in ("cross_validate", "residuals", "log_likelihood"):
                found = method(self.both(first), **options)
            else:
                found = method(first, None if given is None else self.both(given), **options)
            found = found if name == "log_likelihood" else found["v"]
            return found.to_dataset() if isinstance(found, xr.DataTree) else found

        return call


class Case:
    """Stations on both sides of a coast, across which no covariance of distance holds."""

    def __init__(self, options):
        options = (*options, "time") if {"drift", "spells"} & set(options) else options
        self.options, rng, count = options, np.random.default_rng(1), TRAINING_FIELDS + NEW_FIELDS
        x, y, height = rng.random((3, PLACES))
        warped = np.column_stack([x + 0.6 * (x > 0.5), y])
        apart = cdist(warped, warped) / 0.35
        covariance = (1 + apart) * np.exp(-apart) + 0.05 * np.eye(PLACES)
        values = rng.normal(size=(count, PLACES)) @ np.linalg.cholesky(covariance).T
        values *= (0.7 + 0.6 * y) * rng.lognormal(0, 0.2, (count, 1))
        times, arguments = pd.date_range("2001-01-01", periods=count, freq="10D"), {}
        storminess = np.exp(np.sin(np.arange(count) / 2.5) * ("spells" in options))[:, None]
        values *= storminess
        if "time" in options:
            arguments["time"] = "time"
            for t in range(1, count):
                values[t] = 0.6 * values[t - 1] + 0.8 * values[t]
        if "drift" in options:  # a wave that lasts, and travels
            scores = lfilter([1], [1, -0.9 * np.exp(0.9j)], rng.normal(size=(count, 2)) @ [1, 1j])
            values += 0.5 * (scores[:, None] * np.exp(-2j * np.pi * y)).real
            if len(options) > 3:  # so short a record cannot show it beside all the rest
                arguments["time"] = fs.Autoregression("time", separable=False)
        values += 0.5 + np.sin(3 * x) * y + 0.2 * rng.normal(size=PLACES)
        if "seasons" in options:
            arguments["mean"] = fs.Seasonal(1)
            wave = np.cos(2 * np.pi * times.day_of_year.values / 365)
            values = values * np.exp(0.3 * wave)[:, None] + np.outer(wave, 0.5 + x)
        if "terrain" in options:
            arguments["terrain"] = "height"
            values -= height
        self.inputs, other = {}, values.copy()
        if "predictors" in options:
            axes = {"time": times, "y": [0.0, 1.0], "x": [0.0, 1.0]}
            coarse = xr.DataArray(rng.normal(size=(count, 2, 2)), axes, name="model")
            axes |= dict.fromkeys("yx", np.linspace(0, 1, 14))
            radar = xr.DataArray(rng.normal(size=(count, 14, 14)), axes, name="radar")
            effect = coarse.interp_like(radar) + 0.5 * radar
            effect += 0.7 * coarse.shift(time=1, fill_value=0).mean(["y", "x"])
            values += effect.interp(x=xr.DataArray(x), y=xr.DataArray(y)).values
            arguments["predictors"] = [coarse[:TRAINING_FIELDS], radar[:TRAINING_FIELDS]]
            self.inputs = {"predictors": [coarse[TRAINING_FIELDS:], radar[TRAINING_FIELDS:]]}
        if "errors" in options:
            arguments["errors"] = ERROR
            values += ERROR * rng.normal(size=values.shape)
        if "rain" in options:  # known errors have no meaning under a power
            arguments["transform"] = fs.Transform(lower=0) if "errors" in options else "rain"
            values = values.clip(0) ** (1 if "errors" in options else 2)
        coords = {"x": ("station", x), "y": ("station", y), "height": ("station", height)}
        if "counts" in options:
            arguments["family"] = fs.Family("negative_binomial", exposure="people")
            coords["people"] = "station", rng.uniform(5, 50, PLACES)
            values = rng.poisson(rng.gamma(20, coords["people"][1] * np.exp(values / 2) / 20)) * 1.0
        fields = xr.DataArray(values, coords | {"time": times}, ("time", "station"), "v")
        fields = fields.assign_attrs(units="mm")
        self.training = fields[:TRAINING_FIELDS, :TRAINING_PLACES]
        self.new = fields[TRAINING_FIELDS:]
        self.given, self.at = self.new[:, SITES], self.new[:, TARGETS]
        if "gaps" in options:
            self.training = self.training.where(rng.random(self.training.shape) > 0.1)
            self.given = self.given.where(rng.random(self.given.shape) > 0.2)
        if "long" in options:
            arguments["sample_size"] = TRAINING_FIELDS // 2
        self.arguments = arguments | {"random_seed": 1, "progressbar": False}
        if "variables" in options:  # a second one in other units, that some stations lack
            root = np.linalg.cholesky(covariance)
            other = 1e3 * (other + 0.7 * rng.normal(size=other.shape) @ root.T)
            other = fields.copy(data=other).assign_attrs(units="Pa").drop_isel(station=[1, 5, 8])
            own = {
                k: {"v": x}
                for k, x in arguments.items()
                if k not in ("time", "terrain", "sample_size")
            }
            both = {"v": self.training, "w": other[:TRAINING_FIELDS, : TRAINING_PLACES - 3]}
            self.fit = FirstOfTwo(fs.fit(both, **self.arguments | own), other[TRAINING_FIELDS:])
        else:
            self.fit = fs.fit(self.training, **self.arguments)
        assert "drift" not in options or self.fit._record.dynamics.patterns is not None
        assert ("spells" in options) == (self.fit._record.spells is not None)
        self.expected = self.predict()

    def predict(self, at=None, given=None, **options):
        at, given = self.at if at is None else at, self.given if given is None else given
        return self.fit.predict(at, given, **self.inputs, **options)

    def assert_unchanged(self, found, tolerance=1e-6):
        for name, values in found.items():
            change = (values - self.expected[name]) / (self.expected["sd"] + 1e-3)
            assert change.size == values.size and abs(change).max(skipna=False) < tolerance


@pytest.fixture(
    scope="module",
    params=[
        OPTIONS,
        (),
        *PAIRS,
        *(("counts", x) for x in WITH_COUNTS),
        *(("long", *x) for x in [(), ("rain",), WITH_A_SAMPLE]),
        *(("spells", *x) for x in [(), ("rain",), WITH_SPELLS]),
        ("counts", *WITH_COUNTS),
        tuple(x for x in OPTIONS if x not in ("rain", "errors")),
    ],
    ids=lambda options: "+".join(options) or "none",
)
def case(request):
    return Case(request.param)


def test_empty_or_reordered_inputs_change_nothing(case):
    empty = np.nan * case.new[:, [30, 42]]
    case.assert_unchanged(case.predict(given=xr.concat([empty, case.given], "station")))
    case.assert_unchanged(case.predict(given=case.given[::-1, ::-1]))
    in_metres = (case.given / 1000).assign_attrs(units="m")
    case.assert_unchanged(case.predict(given=in_metres), 1e-4)


def test_other_or_repeated_targets_change_nothing(case):
    many = case.predict(case.new[:, [*TARGETS, *TARGETS, 41, 30]])
    case.assert_unchanged(many.isel(station=slice(len(TARGETS), 2 * len(TARGETS))))


def test_chunks_change_nothing(case):
    pytest.importorskip("dask")
    chunked = case.given.chunk(time=2)
    case.assert_unchanged(case.predict(given=chunked).compute())
    options = {"draws": 3, "random_seed": 1} | case.inputs
    lazy, loaded = (case.fit.simulate(case.at, x, **options) for x in (chunked, case.given))
    xr.testing.assert_allclose(lazy.compute(), loaded, atol=1e-6)


def test_a_saved_fit_predicts_the_same_and_fits_nothing(case, tmp_path, monkeypatch):
    monkeypatch.setattr("fsbgl_pymc._fitting.stages.run", None)
    case.fit.save(tmp_path / "fit.nc")
    loaded = fs.load(tmp_path / "fit.nc")
    loaded = FirstOfTwo(loaded, case.fit.other) if "variables" in case.options else loaded
    xr.testing.assert_identical(loaded.predict(case.at, case.given, **case.inputs), case.expected)


def test_draws_have_the_predicted_moments_and_sums(case):
    draws = case.fit.simulate(case.at, case.given, draws=1600, random_seed=0, **case.inputs)
    region = case.fit.regional_mean(case.at, case.given, weights=None, **case.inputs)
    for sample, moments in (draws, case.expected), (draws.mean("station"), region):
        sd = moments["sd"] + 0.1 * case.expected["sd"].mean() * ("rain" in case.options)
        assert abs((sample.mean("draw") - moments["mean"]) / sd).max() < 0.12
        excess = (sample.std("draw") - moments["sd"]) / sd
        if "time" in case.options and "station" in excess.dims:
            # In the gaps of a new site, `sd` counts more of the mean's error than persists.
            excess[:, TARGETS.index(36)] = excess[:, TARGETS.index(36)].clip(min=0)
        assert abs(excess).max() < (0.3 if "rain" in case.options else 0.12)


def test_cross_validation_is_the_score_of_its_folds(case):
    fields = case.new[:, :TRAINING_PLACES]
    xyz = np.column_stack([fields.x, fields.y, 0 * fields.x])
    blocks, scores = spatial_blocks(xyz, np.arange(TRAINING_PLACES), 4), []
    for held in map(np.concatenate, (blocks[::2], blocks[1::2])):
        truth, given = fields[:, held], fields.drop_isel(station=held)
        scores.append(case.fit.score(truth, given, posterior_draws=1, **case.inputs))
    found = case.fit.cross_validate(fields, folds=2, blocks=4, **case.inputs)
    # It is of measurements, whose errors `score` leaves out of the sd.
    tolerance = 0.1 if "errors" in case.options else 1e-6
    assert found["crps"] == pytest.approx(np.mean([x["crps"] for x in scores]), rel=tolerance)


def test_a_residual_is_a_prediction_from_the_rest_and_a_step_in_density(case):
    fields = case.new[:, :TRAINING_PLACES]
    if "rain" in case.options:
        fields = fields.where(fields > 0)
    row, column = np.argwhere(fields.notnull().values[1:])[7] + (1, 0)
    rest, options = fields.copy(), {"posterior_draws": 1} | case.inputs
    rest[row, column] = np.nan
    residual = case.fit.residuals(fields, **case.inputs)[{"time": row, "station": column}]
    power, value = case.fit.transform.power if case.fit.transform else 1, fields.values[row, column]
    whole, less = (case.fit.log_likelihood(x, **options).sum().item() for x in (fields, rest))
    if "counts" in case.options:  # all three are approximations, and none is Gaussian
        found = case.fit.predict(fields, rest, exceed=[value - 1, value], **options)
        found = found[{"time": row, "station": column}]
        assert abs(value - found["mean"] - residual["error"]) < 0.1 * found["sd"]
        assert abs(found["sd"] / residual["sd"] - 1) < 0.1
        assert whole - less == pytest.approx(np.log(np.ptp(found["exceedance"].values)), abs=0.15)
        return
    found = case.fit.predict(fields, rest, quantiles=[0.5, stats.norm.cdf(1)], **options)
    median, upper = found["quantiles"].values[:, row, column] ** power
    if "errors" not in case.options and median > 0:
        # Spells are read from all the values, and so from the one that a residual leaves out.
        near = 0.05 * residual["sd"].item() if "spells" in case.options else 1e-6
        assert value**power - median == pytest.approx(residual["error"].item(), abs=near)
        assert upper - median == pytest.approx(residual["sd"].item(), rel=0.05)
    density = stats.norm.logpdf(residual["error"], scale=residual["sd"])
    assert whole - less == pytest.approx(density + np.log(power * value ** (power - 1)), abs=0.15)


def test_fields_from_the_model_are_kriged_as_their_own_covariance_says(case):
    """Each member of the `world` is one draw, with an error of the mean of its own."""
    places, rng = sorted({*SITES, *TARGETS}), np.random.default_rng(0)
    options = {"conditional": False, "draws": 400, "random_seed": 2} | case.inputs
    world = case.fit.simulate(case.new[:, places], **options).rename(draw="member")
    truth = world.isel(station=[places.index(k) for k in TARGETS if k not in SITES])
    given = world.isel(station=[places.index(k) for k in SITES])
    if "errors" in case.options and "rain" not in case.options:
        given = given + ERROR * rng.normal(size=given.shape)
    pit = case.fit.pit(truth, given, **case.inputs)
    assert 0.92 < (abs(pit - 0.5) < 0.475).mean() < 0.985
    if not {"rain", "errors", "counts"} & set(case.options):
        # Dense kriging leaves errors that are uncorrelated with every given value of their field.
        errors = truth - case.fit.predict(truth, given, **case.inputs)["mean"]
        pair = errors.rename(station="target"), given.reset_coords(drop=True)
        products = np.multiply(*xr.broadcast(*(x - x.mean("member") for x in pair)))
        # This form of a correlation has the same sampling error whatever the tails.
        correlation = products.mean("member") / products.std("member")
        assert np.sqrt((correlation**2).mean()) < 1.6 / np.sqrt(world.sizes["member"])


def test_the_order_of_the_training_times_changes_nothing():
    case = Case(("time", "predictors"))
    order = np.random.default_rng(0).permutation(TRAINING_FIELDS)
    fit = fs.fit(case.training[order], **case.arguments)
    xr.testing.assert_equal(fit.fields, case.training[order])
    case.assert_unchanged(fit.predict(case.at, case.given, **case.inputs), 1e-3)
