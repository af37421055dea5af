"""The paper's studies, run end to end on very small problems."""

import re
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal, norm

from models import design, paper, report, simulation, thermosphere, trials

SIDE, FREQUENCIES = 11, 5


def small(trial):
    return replace(trial, side=SIDE, frequencies=FREQUENCIES)


def rows_of(text):
    lines = [line.strip("| ").split(" | ") for line in text.splitlines() if line.startswith("| ")]
    return {line[0]: line[1:] for line in lines}


def true_covariance(precision, side, variance=1, nugget=0.01, support=0.3, range_=0.15):
    x, y = np.indices((side, side)).reshape(2, -1, 1) / (side - 1)
    f, g = np.divmod(np.arange(len(precision)), round(len(precision) ** 0.5))
    basis = 0.5 * np.cos(2 * np.pi * f * x) * np.cos(2 * np.pi * g * y)
    distance = cdist(np.hstack([x, y]), np.hstack([x, y]))
    t = distance / support
    taper = np.where(t < 1, (1 - t) ** 6 * (35 * t**2 / 3 + 6 * t + 1), 0)
    small_scale = variance * np.exp(-distance / range_) * taper + nugget * np.eye(side**2)
    return basis @ np.linalg.inv(precision) @ basis.T + small_scale


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    """The command's arguments, and its results: one small trial of each case at N = 30."""
    path = tmp_path_factory.mktemp("simulation") / "new" / "trials.jsonl"
    arguments = ["--quick", "--other-trials", "1", "--replicates", "30", "--results", str(path)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(simulation, "plan", lambda *sizes: [*map(small, trials.plan(*sizes))])
        simulation.main(arguments)
        yield arguments, trials.read_results(path)


@pytest.mark.parametrize("graph", ["block-diagonal", "hub and spoke"])
def test_a_diagonal_estimate_misses_as_much_as_in_the_paper(graph):
    truth = design.GRAPHS[graph](design.FREQUENCIES)
    errors = design.precision_errors(np.diag(truth.diagonal()), truth)
    theirs = paper.BY_LAMBDA[graph]["10"]["missed_nonzero"][-1]
    assert errors["missed_nonzero"] == pytest.approx(theirs, abs=0.05)
    assert errors["missed_zero"] == 0


def test_fields_have_the_stated_covariance():
    precision = design.random_graph(3)
    fields = design.draw_fields(precision, 0.15, 20_000, np.random.default_rng(0), side=9)
    root = np.linalg.cholesky(true_covariance(precision, 9))
    white = np.linalg.solve(root, fields.values.reshape(-1, 81).T)
    assert_allclose(np.cov(white), np.eye(81), atol=0.04)


def test_the_information_bound_is_that_of_the_sampled_scores(monkeypatch):
    truth = {"variance": 1.0, "nugget": 0.01, "support": 0.3, "range_": 0.15}
    precision, side = design.random_graph(3), 13
    values = design.draw_fields(precision, 0.15, 8000, np.random.default_rng(0), side).values
    whole = design._small_scale

    def density(**changes):
        covariance = true_covariance(precision, side, **changes)
        return multivariate_normal(cov=covariance).logpdf(values.reshape(len(values), -1))

    scores = [(density(**{name: x + 1e-6}) - density()) / 1e-6 for name, x in truth.items()]
    expected = norm.ppf(0.75) * np.sqrt(np.linalg.inv(np.cov(scores)).diagonal())
    expected[1] /= 0.01 * np.log(10)
    # The reference is an exponential covariance, so the smoothness counts as known here.
    monkeypatch.delitem(design.TRUTH, "smoothness")
    monkeypatch.setattr(design, "_small_scale", lambda p, n: whole(p | {"smoothness": 0.5}, n))
    assert_allclose([*design.information_bound(precision, 0.15, side).values()], expected, 0.05)


def test_the_whole_plan_is_the_papers():
    plan = trials.plan(50, 50)
    assert len(set(plan)) == 5 * 4 * 50
    assert len({trial.rng().random() for trial in plan}) == len(plan)
    assert {trial.index for trial in plan[:20]} == {0}


@pytest.mark.slow
def test_trials_recover_the_model(quick):
    results = {trial.case: result for trial, result in quick[1].items()}
    assert set(results) == set(trials.CASES)
    for case in trials.MAIN_CASES:
        errors = results[case]["errors"]
        assert list(errors) == [*trials.LAMBDAS, "default"]
        assert errors["default"]["precision"] < 0.7
        assert errors["0.1"]["missed_zero"] > errors["1"]["missed_zero"]
        assert errors["10"]["missed_zero"] == 0
        parameters = results[case]["parameters"]
        assert parameters["variance"] + parameters["nugget"] == pytest.approx(1.01, abs=0.15)
    assert "smoothness" not in results["Wendland"]["parameters"]


@pytest.mark.slow
def test_a_finished_study_prints_its_tables_and_runs_nothing(quick, monkeypatch, capsys):
    monkeypatch.setattr(trials, "run_trial", lambda trial: pytest.fail("ran again"))
    simulation.main(quick[0])
    text = capsys.readouterr().out
    errors = quick[1][small(trials.Trial("hub and spoke", 30, 0))]["errors"]
    assert f"| hub and spoke | 1 | - | {errors['1']['precision']:.3f} (0.336) | - | - |" in text
    assert f"| hub and spoke | 30 | {errors['default']['precision']:.3f} (0.336) |" in text
    assert "In the 10 cells" in text


@pytest.mark.slow
def test_tables_hold_medians_over_trials(quick):
    result = quick[1][small(trials.Trial("block-diagonal", 30, 0))]
    results = [
        result | {"index": index, "parameters": design.TRUTH | {"variance": variance}}
        for index, variance in enumerate([1.1, 0.8, 9.0])
    ]
    text = report.describe(results)
    bound = design.information_bound(design.block_diagonal(FREQUENCIES), 0.15, SIDE)["variance"]
    assert "| block-diagonal | 30 | 0.200 (0.041) | 0.000 (0.184) |" in text
    assert f"| 30 | 3 | {0.2 / (bound / np.sqrt(30)):.2f} [" in text


@pytest.mark.slow
def test_a_run_resumes_after_a_line_that_was_cut_short(quick, tmp_path):
    path, (first, second, *_) = tmp_path / "trials.jsonl", quick[1].values()
    trials.append_result(path, first)
    path.write_text(path.read_text() + path.read_text()[:50])
    trials.append_result(path, second)
    assert list(trials.read_results(path).values()) == [first, second]


def test_a_file_of_something_else_is_left_alone(tmp_path):
    path = tmp_path / "notes.txt"
    path.write_text("notes\n")
    with pytest.raises(SystemExit, match="not a file of this study's results"):
        simulation.main(["--quick", "--results", str(path)])
    assert path.read_text() == "notes\n"
    with pytest.raises(SystemExit, match="no finished trial"):
        simulation.main(["--report", "--results", str(tmp_path / "none.jsonl")])


@pytest.mark.slow
def test_a_cluster_gives_the_serial_results(quick):
    distributed = pytest.importorskip("dask.distributed")
    chosen = [trial for trial in quick[1] if trial.case in trials.MAIN_CASES]
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        results = list(trials.run_trials(chosen, cluster.scheduler_address))
    assert {trials.Trial.of(result) for result in results} == set(chosen)
    for result in results:
        serial = quick[1][trials.Trial.of(result)]
        assert result["parameters"] == pytest.approx(serial["parameters"], rel=1e-4)
        for name, errors in result["errors"].items():
            assert errors == pytest.approx(serial["errors"][name], rel=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fsbgl_pymc.FitWarning")
def test_the_thermosphere_study_scores_every_model(tmp_path, capsys):
    lon, lat = np.arange(0.0, 360, 20), np.arange(-90.0, 80, 20)
    east, north = np.radians(np.meshgrid(lon, lat, indexing="ij")).reshape(2, -1)
    xyz = np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], 1)
    covariance = xyz @ xyz.T + np.exp(-cdist(xyz, xyz) / 0.5) + 0.01 * np.eye(len(xyz))
    values = 900 + np.random.default_rng(0).multivariate_normal(0 * east, covariance, 41)
    savemat(tmp_path / "sample.mat", {"data": values.reshape(41, 18, 9), "lon": lon, "lat": lat})

    thermosphere.main([str(tmp_path / "sample.mat"), "--levels", "1"])
    text = capsys.readouterr().out
    rows = rows_of(text)
    assert list(rows) == ["Model", *thermosphere.models()]
    del rows["Model"]
    figures = {name: [float(x.replace(",", "")) for x in row] for name, row in rows.items()}
    assert np.isfinite(list(figures.values())).all()
    crps = {name: row[list(thermosphere.COLUMNS).index("crps")] for name, row in figures.items()}
    for without_small_scale in ("Basis graphical lasso", "LatticeKrig", "Fixed rank kriging"):
        assert crps["Needlets, tapered Matérn"] < crps[without_small_scale] < np.sqrt(2 / np.pi)
    excess = float(re.search(r"([+-][\d.]+)%", text)[1])
    ratio = crps[thermosphere.DEFAULT] / crps[thermosphere.STATIONARY]
    assert excess == pytest.approx(100 * (ratio - 1), abs=0.5)


def test_the_thermosphere_study_says_where_its_data_are(tmp_path, capsys):
    with pytest.raises(SystemExit):
        thermosphere.main([str(tmp_path / "absent.mat")])
    assert "Download data/testdata.mat" in capsys.readouterr().err
