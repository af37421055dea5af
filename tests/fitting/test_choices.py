"""What a fit chooses for itself: the engine, the bound on the support, and a long scale."""

import numpy as np
import pymc as pm
import pytest
import reference
from prediction_cases import assert_close, globe, points, rows, sds, square, stations

import fsbgl_pymc as fs
from fsbgl_pymc._data import read_fields
from fsbgl_pymc._fitting.options import Options
from fsbgl_pymc._fitting.stages import pilot, small_scale
from fsbgl_pymc._fitting.stages.start import start
from fsbgl_pymc._small_scale import choice

QUICK = {"method": "map", "progressbar": False, "basis": None, "mean": 0}
FEW, MANY = stations(False, 300), stations(False, 3000)


def simulated(kernel, n, count):
    noise = stations(False, n, count)
    d = reference.distances(points(noise), points(noise), False)
    return noise.copy(data=rows(noise) @ np.linalg.cholesky(kernel(d) + 0.02 * np.eye(n)).T)


def words(fit):
    return " ".join(str(fit).split())


@pytest.mark.parametrize(
    ("fields", "options", "engine", "reason"),
    [
        (FEW, {}, "banded", "exact"),
        (FEW, {"cov": fs.Matern()}, "banded", "exact"),
        (FEW, {"engine": "vecchia"}, "vecchia", "30 neighbours; as asked"),
        (MANY, {}, "vecchia", "an exact factor at 3,000 places would be slow"),
        (MANY, {"cov": fs.Matern()}, "vecchia", "would be slow"),
        (MANY, {"max_support": 0.3}, "banded", "exact"),
        (MANY, {"cov": fs.Wendland(support=0.3)}, "banded", "exact"),
        (MANY, {"engine": "banded"}, "banded", "as asked; exact"),
        (MANY, {"engine": "dense", "cov": fs.Matern()}, "dense", "as asked; exact"),
        (globe(45, 90), {}, "zonal", "45 rings by 90 longitudes; exact"),
    ],
)
def test_the_engine_and_its_reason(fields, options, engine, reason):
    chosen = start(read_fields(fields), Options(basis=None, **options)).choices["engine"]
    assert chosen.startswith(engine) and reason in chosen


@pytest.mark.parametrize(("fields", "said"), [(FEW, "; exact)"), (MANY, "places would be slow)")])
def test_a_fit_prints_the_reason(fields, said):
    cov = fs.Matern(variance=1.0, range=0.1, smoothness=0.5)
    assert said in words(fs.fit(fields, cov=cov, nugget=0.5, scale=None, **QUICK))


def test_a_model_of_ones_own_stays_exact_unless_its_covariance_never_ends():
    def engine(**options):
        with pm.Model():
            gp = fs.FullScale(None, **options)
            gp.marginal_likelihood("y", MANY)
        return gp.engine()

    assert "; exact)" in engine() and "; exact)" in engine(cov=fs.Matern(), engine="dense")
    assert engine(cov=fs.Matern()).startswith("vecchia")


def test_a_small_problem_never_meets_the_bound():
    fields = simulated(lambda d: np.exp(-d / 2), 80, 30)
    fit = fs.fit(fields, scale=None, **QUICK)
    assert fit.parameters["support"] > 2 * np.sqrt(2)
    assert not [warning for warning in fit.warnings if "bound" in warning]
    truth = np.exp(-np.array([0.1, 0.5, 1.0]) / 2)
    found = fit.cov([0.1, 0.5, 1.0]).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(found, truth, atol=0.3)


@pytest.mark.slow
def test_a_long_scale_is_added_to_fields_that_have_one():
    fields = simulated(lambda d: reference.matern(d / 0.012, 2.5) + np.exp(-d / 0.6), 300, 16)
    fit = fs.fit(fields, **QUICK)
    found = fit.parameters
    assert "a long scale is added (CRPS" in words(fit)
    assert {"variance", "range", "smoothness", "support", "nugget"} < set(found)
    assert found["range"] < 0.05 < 0.2 < found["long_range"]
    assert (found["variance"], found["long_variance"]) == pytest.approx((1, 1), rel=0.4)


@pytest.mark.slow
def test_and_not_to_fields_of_one_scale():
    fit = fs.fit(simulated(lambda d: reference.matern(d / 0.08, 1.0), 200, 16), **QUICK)
    assert set(fit.parameters) == {"variance", "range", "smoothness", "support", "nugget"}


@pytest.mark.slow
def test_a_first_search_on_a_sample_leads_to_the_same_mode(monkeypatch):
    fields, sizes = simulated(lambda d: np.exp(-d / 0.2), 400, 6), []
    fields[0, :40] = fields[:, 7] = np.nan
    options = QUICK | {"cov": fs.Matern(smoothness=0.5), "scale": None, "engine": fs.Vecchia(10)}
    direct = fs.fit(fields, **options)

    def on_sample(state):
        sampled = pilot.on_sample(state)
        sizes.append(len(sampled.used))
        return sampled

    for name, value in {"_SPREAD": 60, "_PATCHES": 4, "_PATCH": 20, "_WORTHWHILE": 280}.items():
        monkeypatch.setattr(pilot, name, value)
    monkeypatch.setattr(small_scale, "on_sample", on_sample)
    piloted = fs.fit(fields, **options)
    assert len(sizes) == 1 and 60 < sizes[0] <= 140
    assert piloted.parameters == pytest.approx(direct.parameters, rel=0.02)
    totals = [float(fit.log_likelihood().sum()) for fit in (piloted, direct)]
    assert totals[0] == pytest.approx(totals[1], abs=0.05)


def test_a_start_on_few_replicates_ends_at_the_same_mode(monkeypatch):
    fields, counts = simulated(lambda d: np.exp(-d / 0.2), 80, 200), []
    fields[::4, 7] = fields[1, :10] = np.nan
    options = QUICK | {"cov": fs.Matern(smoothness=0.5), "scale": None}
    direct, find_map = fs.fit(fields, **options), pilot.find_map

    def counted(state, *arguments):
        counts.append(len(state.residuals))
        return find_map(state, *arguments)

    monkeypatch.setattr(pilot, "_MANY_VALUES", 1000)
    monkeypatch.setattr(pilot, "find_map", counted)
    assert fs.fit(fields, **options).parameters == pytest.approx(direct.parameters, rel=0.01)
    assert counts == [50]


def test_an_exact_fit_falls_back_with_a_warning_where_exactness_is_unbearable(monkeypatch):
    fields, at = simulated(lambda d: np.exp(-d / 0.3), 200, 3), square(5)
    known = {"cov": fs.Matern(variance=1.0, range=0.3, smoothness=0.5), "nugget": 0.02}
    free, named = (
        fs.fit(fields[:, :20], engine=engine, scale=None, **known, **QUICK)
        for engine in ("auto", "banded")
    )
    p, t = points(fields), points(at)
    among, cross, own = (
        np.exp(-reference.distances(a, b, False) / 0.3) for a, b in ((p, p), (t, p), (t, t))
    )
    mean, latent = reference.krige(rows(fields), among + 0.02 * np.eye(200), cross, own)
    assert_close(free.predict(at, fields)["mean"], mean)

    monkeypatch.setattr(choice, "_BEARABLE_FLOPS", 1e5)
    monkeypatch.setattr(free, "_laws", None)  # it has kept the exact law of these places
    assert_close(named.predict(at, fields[:2])["mean"], mean[:2])
    with pytest.warns(fs.FitWarning, match="200 places .* Vecchia's .* engine='banded'"):
        result = free.predict(at, fields[:2])
    assert 1e-8 < np.abs((rows(result["mean"]) - mean[:2]) / sds(latent[:2])).max() < 0.1
    np.testing.assert_allclose(rows(result["latent_sd"]), sds(latent[:2]), rtol=0.02)
