"""Fine fields that follow two coarse variables, with spatially correlated errors."""

import json
import shlex

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import fsbgl_pymc as fs
from fsbgl_pymc._command import main
from fsbgl_pymc._fitting.options import Options
from fsbgl_pymc._fitting.pairing import Pairing
from fsbgl_pymc._fitting.predictors import read_paired, take_off
from fsbgl_pymc._mean.predictors import Readings, training
from fsbgl_pymc._mean.predictors.problem import Problem
from fsbgl_pymc._mean.predictors.ridge import PENALTIES

QUICK = {"basis": None, "scale": None, "method": "map", "progressbar": False}
COUNT, TRAIN, TEST = 160, slice(120), slice(120, None)
DAYS = pd.date_range("2001-01-01", periods=COUNT)
BETWEEN = {"lon": [-1.3, 0.2, 0.3, 1.0], "lat": [41.2, 42.3, 42.3, 43.0]}
"""The last is a training place."""


def smooth(rng, lat, lon, length, name, units):
    points = np.stack(np.meshgrid(lon, lat), axis=-1).reshape(-1, 2)
    apart = np.linalg.norm(points[:, None] - points, axis=2) / length
    root = np.linalg.cholesky((1 + apart) * np.exp(-apart) + 0.01 * np.eye(len(points)))
    values = (rng.standard_normal((COUNT, len(points))) @ root.T).reshape(COUNT, len(lat), -1)
    coords = {"time": DAYS, "lat": lat, "lon": lon}
    return xr.DataArray(values, coords, name=name, attrs={"units": units})


def simulate():
    rng = np.random.default_rng(0)
    tas = 280 + smooth(rng, np.linspace(39, 46, 4), np.linspace(-4, 4, 4), 3, "tas", "K")
    psl = 1e5 + 500 * smooth(rng, np.linspace(38, 47, 3), np.linspace(-5, 5, 3), 4, "psl", "Pa")
    noise = smooth(rng, 40 + np.arange(6.0), np.arange(-3.0, 3), 1, "t", "K")
    like = {"lat": noise.lat, "lon": noise.lon}
    fine = 0.3 * noise + 2 * (tas.interp(like) - 280) + (psl.interp(like) - 1e5) / 500 + noise.lat
    named = ((fine, "t", "K"), (tas, "tas", "K"), (psl, "psl", "Pa"))
    return [x.rename(name).drop_attrs().assign_attrs(units=units) for x, name, units in named]


FINE, TAS, PSL = simulate()
OLD, NEW = [TAS[TRAIN], PSL[TRAIN]], [TAS[TEST], PSL[TEST]]
FEW = [x[:3] for x in NEW]
GAUGES = FINE[TEST, ::2, ::2]


@pytest.fixture(scope="module")
def fit():
    return fs.fit(FINE[TRAIN], predictors=OLD, **QUICK)


@pytest.fixture
def unpooled(monkeypatch):
    """Each place then keeps its own regression."""
    monkeypatch.setattr(training, "choose_pooling", lambda *_: None)


def design(arrays):
    x = np.hstack([one.values.reshape(len(one), -1) for one in arrays])
    return (x - x[TRAIN].mean(axis=0)) / x[TRAIN].std(axis=0)


def dense_ridge(x, y, at, penalty):
    """Least squares on rows that are extended by the penalty, with a free intercept."""
    rows = np.block(
        [
            [np.ones((len(x), 1)), x],
            [np.zeros((x.shape[1], 1)), np.sqrt(penalty) * np.eye(x.shape[1])],
        ]
    )
    padded = np.concatenate([y, np.zeros((x.shape[1], *y.shape[1:]))])
    found = np.linalg.lstsq(rows, padded, rcond=None)[0]
    return found[0] + at @ found[1:]


def held_out_errors(x, y, penalty):
    blocks = np.array_split(np.arange(len(x)), 10)
    parts = [dense_ridge(np.delete(x, b, 0), np.delete(y, b, 0), x[b], penalty) for b in blocks]
    return y - np.concatenate(parts)


@pytest.mark.slow
def test_the_mean_is_a_dense_ridge_regression_with_the_best_held_out_penalty(unpooled):
    fit = fs.fit(FINE[TRAIN], predictors=OLD, **QUICK)
    x, y = design([TAS, PSL]), FINE[TRAIN].values.reshape(120, -1)
    errors = {penalty: held_out_errors(x[TRAIN], y, penalty) for penalty in PENALTIES}
    penalty = min(errors, key=lambda p: np.log((errors[p] ** 2).sum(axis=0)).sum())
    mean = fit.predict(FINE, predictors=NEW)["mean"]
    assert mean.dims == FINE.dims and mean.indexes["time"].equals(DAYS[TEST])
    expected = dense_ridge(x[TRAIN], y, x[TEST], penalty)
    np.testing.assert_allclose(mean.values.reshape(40, -1), expected, rtol=1e-9)
    left, best = fit._record.fields.to_xarray().values.reshape(120, -1), errors[penalty]
    np.testing.assert_allclose(left - left.mean(axis=0), best - best.mean(axis=0), atol=1e-8)
    share = 1 - np.sum(best**2) / np.sum((y - y.mean(axis=0)) ** 2)
    assert f"{share:.0%} of the variance explained" in " ".join(repr(fit).split())
    xr.testing.assert_equal(fit.fields, FINE[TRAIN])


def test_stations_are_regressed_on_the_days_that_they_have_and_their_nearest_cells():
    rng = np.random.default_rng(1)
    wide = smooth(rng, 36 + np.arange(12.0), np.arange(-6.0, 6), 2, "z", "m")[TRAIN]
    lon, lat = [-2.1, 0.2, 2.9, 1.1], [40.2, 42.1, 43.8, 39.0]
    values = wide.values[:, [4, 6, 8, 3], [4, 6, 9, 7]] + rng.normal(size=(120, 4)) / 3
    values[rng.random(120) < 0.3] = np.nan
    paired = read_paired(
        Pairing.of(fs.as_fields(values, lon=lon, lat=lat), wide.drop_vars("time")), None
    )
    _, found, _ = take_off(*paired[:2], Options())
    ridge, (variable,) = found.regression, found.regression.variables
    station = found.fields.places.index[1]
    cells = variable.cells[ridge.columns[station]]
    assert len(cells) == 25 and np.abs(variable.points[cells] - [0, 42]).max() <= 3
    wide = wide.sortby(wide.lon % 360)  # the order of `variable.points`
    x, seen = design([wide])[:, cells], ~np.isnan(values[:, 1])
    expected = dense_ridge(x[seen], values[seen, 1], x, ridge.penalty)
    values, undated = wide.values.reshape(120, -1)[:, variable.cells], np.full((120, 2), np.nan)
    fitted = ridge(Readings([values], {}, [], undated)).regression[:, station]
    np.testing.assert_allclose(fitted - fitted.mean(), expected - expected.mean(), atol=1e-9)


@pytest.mark.slow
def test_gaps_do_not_make_the_slopes_of_neighbours_differ_by_chance(unpooled):
    fit = fs.fit(FINE[TRAIN], predictors=OLD, **QUICK)

    def roughness(one):
        change = (one.predict(FINE, predictors=NEW) - fit.predict(FINE, predictors=NEW))["mean"]
        return float(change.diff("lon").std())

    gappy = FINE[TRAIN].where(np.random.default_rng(0).random(FINE[TRAIN].shape) > 0.3)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Problem, "completed", lambda self, *_: self)
        separate = fs.fit(gappy, predictors=OLD, **QUICK)
    assert roughness(fs.fit(gappy, predictors=OLD, **QUICK)) < 0.8 * roughness(separate)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["harmonics", "month", "dayofyear"])
def test_slopes_are_learned_without_the_cycle_that_the_mean_has(kind):
    """The sites follow the model's weather one to one, but have half its annual cycle."""
    rng, days = np.random.default_rng(0), pd.date_range("2001", periods=COUNT, freq="9D")
    weather = (TAS - 280).assign_coords(time=days)
    season = np.cos(2 * np.pi * weather.time.dt.dayofyear / 365.25)
    if kind == "month":
        season = np.cos(2 * np.pi * weather.time.dt.month / 12)
    model, fine = (weather + 12 * season).rename("tas"), weather + 6 * season
    fine = fine + 0.1 * rng.normal(size=fine.shape)
    year = xr.DataArray(np.arange(1.0, 367), {"dayofyear": np.arange(1, 367)})
    mean = {
        "harmonics": fs.Seasonal(1),
        "month": fine[TRAIN].groupby("time.month").mean(),
        "dayofyear": 6 * np.cos(2 * np.pi * year / 365.25) + 0 * weather[0].drop_vars("time"),
    }[kind]
    fit = fs.fit(fine[TRAIN], predictors=model[TRAIN], mean=mean, **QUICK)
    now, warm = (fit.predict(fine, predictors=model[TEST] + x)["mean"] for x in (0, 1))
    assert (warm - now).mean() == pytest.approx(1, abs=0.05)
    assert np.sqrt(((now - fine[TEST]) ** 2).mean()) < (0.5 if kind == "dayofyear" else 0.15)


@pytest.mark.slow
def test_scores_are_those_of_the_prediction_and_gauges_improve_them(fit):
    found = fit.predict(FINE, predictors=NEW, quantiles=0.9, exceed=43.0)
    normal = stats.norm(found["mean"], found["sd"])
    np.testing.assert_allclose(found["quantiles"][0], normal.ppf(0.9))
    np.testing.assert_allclose(found["exceedance"][0], normal.sf(43), atol=1e-12)
    np.testing.assert_allclose(fit.pit(FINE[TEST], predictors=NEW), normal.cdf(FINE[TEST]))
    hidden = FINE[TEST, 1::2, 1::2]
    alone, merged = (fit.score(hidden, given, predictors=NEW) for given in (None, GAUGES))
    assert 0.9 < alone["coverage"] < 0.99 and merged["crps"] < 0.8 * alone["crps"]
    table = fs.compare({"a": fit}, hidden, GAUGES, held_out=FINE[TEST], predictors=NEW)
    assert table.loc["a", "crps"] == merged["crps"]


def test_fields_at_their_own_places_are_judged_about_the_regression(fit):
    fields, mean = FINE[TEST], fit.predict(FINE, predictors=NEW)["mean"]
    pieces = fit.decompose(fields, predictors=NEW)
    np.testing.assert_allclose(pieces["mean"], mean)
    np.testing.assert_allclose(sum(pieces.values()), fields)
    np.testing.assert_allclose(sum(fit.decompose().values()), FINE[TRAIN])
    assert 0.8 < fit.residuals(fields, predictors=NEW)["standardised"].std() < 1.2
    assert fit.cross_validate(fields, predictors=NEW, blocks=8)["rmse"] < 0.4
    new, old = fit.log_likelihood(fields, predictors=NEW), fit.log_likelihood()
    assert abs(new.mean() - old.mean()) < old.std()


@pytest.mark.slow
@pytest.mark.parametrize("given", [None, GAUGES[:1]], ids=["alone", "merged"])
def test_draws_spread_as_the_sd_says_at_places_and_over_a_region(fit, given):
    options = {"at": BETWEEN, "given": given, "predictors": [x[:1] for x in NEW]}
    found, region = fit.predict(**options), fit.regional_mean(**options)
    draws = fit.simulate(**options, draws=4000, random_seed=1)
    for sample, moments in ((draws, found), (draws.mean("location"), region)):
        assert abs((sample.mean("draw") - moments["mean"]) / moments["sd"]).max() < 0.06
        np.testing.assert_allclose(sample.std("draw"), moments["sd"], rtol=0.05)
    assert np.corrcoef(draws[:, 0, 1], draws[:, 0, 2])[0, 1] > 0.5
    alone = fit.predict(
        {key: x[:1] for key, x in BETWEEN.items()}, given, predictors=options["predictors"]
    )
    xr.testing.assert_allclose(alone, found.isel(location=[0]))


@pytest.mark.slow
def test_places_with_no_record_or_a_short_one_borrow_the_regression_with_its_error():
    hidden = (FINE.lat % 2 == 1) & (FINE.lon % 2 == 0)
    training = FINE[TRAIN].where(~hidden).transpose(*FINE.dims)
    training[:4, 1, 1] = FINE[:4, 1, 1]
    fit = fs.fit(training, predictors=OLD, engine="vecchia", **QUICK)
    scores = fit.score(FINE[TEST].where(hidden), predictors=NEW)
    assert scores["rmse"] < 0.6 and scores["coverage"] > 0.9
    assert abs(fit.residuals()["standardised"][:4, 1, 1]).max() < 4
    sd = fit.predict(FINE, predictors=NEW)["sd"].mean("time")
    assert sd.where(hidden).mean() > sd.where(~hidden).mean() + 0.01


def test_draws_average_back_to_given_cells(fit):
    weights = np.cos(np.radians(FINE.lat)) * xr.ones_like(FINE.lon)

    def averages(x):
        return (x * weights).coarsen(lat=2, lon=2).mean() / weights.coarsen(lat=2, lon=2).mean()

    cells = averages(FINE[TEST][:3])
    draws = fit.simulate(FINE, cells, predictors=FEW, averaged=True, draws=2, random_seed=0)
    assert abs(averages(draws) - cells).max() < 1e-6


def test_new_predictors_may_be_laid_out_and_spelt_otherwise(fit):
    expected, (tas, psl) = fit.predict(FINE, predictors=FEW), FEW
    turned = tas.assign_coords(lon=tas.lon % 360).sortby("lon")[:, ::-1].transpose("lon", ...)
    wider = psl.reindex(lon=[*psl.lon.values, 10.0], fill_value=1e5)[::-1]
    apart = xr.Dataset({"psl": psl.rename(lat="latitude", lon="longitude"), "tas": tas})
    for same in ([turned, wider], [tas.rename(None), psl.rename(None)]):
        xr.testing.assert_allclose(fit.predict(FINE, predictors=same), expected)
    apart["height"], apart["bounds"] = tas[0].drop_vars("time"), (("time", "end"), np.ones((3, 2)))
    xr.testing.assert_allclose(fit.predict(FINE, predictors=apart), expected)
    with pytest.warns(fs.FitWarning, match="1 hPa is 100 Pa"):
        found = fit.predict(FINE, predictors=[tas, (psl / 100).assign_attrs(units="hPa")])
    xr.testing.assert_allclose(found, expected)
    one = fit.predict(FINE, predictors=[tas[1], psl[1]])
    xr.testing.assert_allclose(one, expected.isel(time=1))
    members = xr.concat([tas + 0.1, tas], pd.Index(["a", "b"], name="member"))
    found = fit.predict(FINE, GAUGES[:3], predictors=[members, psl]).sel(member="b", drop=True)
    xr.testing.assert_allclose(found, fit.predict(FINE, GAUGES[:3], predictors=FEW))


def test_gaps_and_extremes_in_new_predictors_are_reported(fit):
    tas, expected = FEW[0].copy(), fit.predict(FINE, predictors=FEW)
    tas[0], tas[1, 0, 0] = np.nan, np.nan
    with pytest.warns(fs.FitWarning) as caught:
        found = fit.predict(FINE, predictors=[tas, FEW[1]])
    assert "1 of 3 replicates" in str(caught[0].message) and "filled" in str(caught[1].message)
    assert all(x[0].isnull().all() for x in found.values())
    assert 0 < abs(found - expected)["mean"][1].max() < 2
    xr.testing.assert_allclose(found.isel(time=2), expected.isel(time=2))
    for shift in (-273.15, 3):
        with pytest.warns(fs.FitWarning, match="'tas' lie far outside"):
            fit.predict(FINE, predictors=[NEW[0] + shift, NEW[1]])


@pytest.mark.slow
@pytest.mark.parametrize(
    "given", [None, GAUGES, GAUGES.chunk(time=25)], ids=["no", "loaded", "lazy"]
)
def test_chunked_predictors_give_the_loaded_result_lazily(fit, given):
    read = []

    def noted(block):
        read.append(block.shape)
        return block

    tas = NEW[0].chunk(time=15, lat=2)
    tas.data = tas.data.map_blocks(noted, meta=np.empty((0, 0, 0)))
    loaded, options = None if given is None else GAUGES, {"draws": 2, "random_seed": 1}
    lazy = fit.predict(BETWEEN, given, predictors=[tas, NEW[1]], exceed=42)
    draws = fit.simulate(BETWEEN, given, predictors=[tas, NEW[1]], **options)
    assert not read and lazy.chunksizes["time"] == (15, 15, 10)
    xr.testing.assert_allclose(lazy, fit.predict(BETWEEN, loaded, predictors=NEW, exceed=42))
    xr.testing.assert_allclose(draws, fit.simulate(BETWEEN, loaded, predictors=NEW, **options))


@pytest.mark.slow
def test_levels_pairing_checkpoints_and_saving(tmp_path):
    levels = xr.concat([TAS, TAS.roll(time=7)], pd.Index([850.0, 500.0], name="level"))
    coarse = levels.assign_coords(time=DAYS + pd.Timedelta(hours=12)).isel(time=slice(5, None))
    coarse[:, 3] = np.nan
    stages, options = [], QUICK | {"basis": fs.Cosine(2), "precision": "scalar"}
    with pytest.warns(fs.FitWarning):
        fit = fs.fit(FINE[TRAIN], predictors=coarse, checkpoint=stages.append, **options)
    said = " ".join(repr(fit).split())
    assert "tas (2 levels)" in said and "5 of 120 from the fields" in said and "1 of 115" in said
    xr.testing.assert_equal(fit.fields, FINE[5:120])
    new = levels.isel(time=TEST)
    assert stages[0].score(FINE[TEST], predictors=new)["rmse"] < 1.5
    assert fit.coefficients(FINE[TEST], predictors=new)["mean"].shape == (40, 4)
    fit.save(tmp_path / "fit.nc")
    with netCDF4.Dataset(tmp_path / "fit.nc") as file:
        assert file.fsbgl_format == 6
    loaded = fs.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit) and loaded.fields.identical(fit.fields)
    assert loaded.predict(BETWEEN).identical(fit.predict(BETWEEN))
    assert loaded.predict(BETWEEN, predictors=new[::-1]).identical(
        fit.predict(BETWEEN, predictors=new)
    )
    with pytest.raises(ValueError, match="'tas' at level=500, which is not there"):
        loaded.predict(FINE, predictors=new[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.predict(FINE, GAUGES), "needs them for `given` too.*'tas', 'psl'"),
        (lambda fit: fit.score(FINE[TEST]), "needs them for new fields"),
        (lambda fit: fit.log_likelihood(FINE[TEST]), "needs them for `fields`"),
        (lambda fit: fit.simulate(FINE, conditional=False), "needs them for unconditional"),
        (lambda fit: fit.residuals(predictors=NEW), "Pass `given` with `predictors`"),
        (lambda fit: fit.predict(FINE, predictors=NEW, averaged=True), "describes `given`"),
        (lambda fit: fit.predict(FINE, predictors=NEW[0]), "needs the predictors 'tas', 'psl'"),
        (lambda fit: fit.predict(FINE, predictors=[]), "holds no fields"),
        (lambda fit: fit.predict(FINE, predictors=[NEW[0][:, 1:], NEW[1]]), "lacks 4 of the 16"),
        (lambda fit: fit.predict(FINE, GAUGES, predictors=OLD), "No label along 'time'"),
        (
            lambda fit: fit.predict(FINE, predictors=[NEW[0].assign_attrs(units="degC"), NEW[1]]),
            "'tas' is in degC",
        ),
        (lambda _: fs.fit(FINE[:9], predictors=TAS[:9]), "10 or more replicates"),
        (lambda _: fs.fit(FINE, predictors=TAS[0].drop_vars("time")), "never changes"),
        (lambda _: fs.fit(FINE, predictors=0 * TAS), "the same in every replicate"),
        (lambda _: fs.fit(FINE, predictors=TAS.mean(["lat", "lon"])), "In the predictor 'tas'"),
    ],
)
def test_bad_input_is_named(fit, call, message):
    with pytest.raises(ValueError, match=message):
        call(fit)


@pytest.mark.slow
def test_plots_show_the_spread_about_the_regression(fit):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    for ax in fs.plots.sd(fit):
        assert 0.2 < ax.collections[0].get_array().mean() < 0.5
    pyplot.close("all")


@pytest.mark.slow
def test_arrays_and_fits_without_predictors_are_refused():
    with pytest.raises(TypeError, match="for the predictor, not a ndarray"):
        fs.fit(FINE, predictors=TAS.values)
    plain = fs.fit(FINE[:10], cov=fs.Wendland(support=4.0), **QUICK)
    for call in (plain.predict, plain.score, lambda x, **kw: fs.compare({"a": plain}, x, **kw)):
        with pytest.raises(ValueError, match="fitted without predictors"):
            call(FINE[TEST], predictors=NEW)


@pytest.mark.slow
def test_the_command_does_as_the_library(fit, tmp_path, monkeypatch, capsys):
    def run(line, code=0):
        returned, printed = main(shlex.split(line)), capsys.readouterr()
        assert returned == code, printed.err
        return printed

    monkeypatch.chdir(tmp_path)
    FINE.to_netcdf("fine.nc")
    PSL.to_netcdf("psl.nc")
    for k, part in enumerate((TRAIN, TEST)):
        xr.Dataset({"tas": TAS[part], "other": TAS[part] ** 2}).to_netcdf(f"model_{k}.nc")
    files, quick = (
        "--predictors 'model_*.nc:tas' psl.nc -q",
        "--basis none --scale none --method map",
    )
    facts = json.loads(run(f"fit fine.nc {files} --select time=:120 {quick} --json -o fit.nc").out)
    assert facts["predictors"]["names"] == ["tas", "psl"]
    run(f"predict fit.nc {files} --select time=120: -o out.nc")
    xr.testing.assert_allclose(xr.load_dataset("out.nc"), fit.predict(FINE, predictors=NEW))
    run(f"simulate fit.nc {files} --select time=-1 --resolution 0.5 --draws 2 -o draws.nc")
    assert xr.load_dataset("draws.nc")["t"].shape == (2, 1, 11, 11)
    scored = run("score fit.nc fine.nc --predictors model_1.nc psl.nc --json -q")
    assert json.loads(scored.out) == pytest.approx(fit.score(FINE[TEST], predictors=NEW))
    assert "120 of 160" in scored.err and "not trained on the predictor 'other'" in scored.err
    assert "Pass --predictors" in run("predict fit.nc --given fine.nc -o more.nc", 1).err
    assert "also an input" in run(f"predict fit.nc {files} -o model_0.nc --overwrite", 1).err
