"""Time the graphical lasso at J = 253 against scikit-learn's and R's glasso.

Every solver gets the same matrix, a cold start, no penalty on the diagonal, one BLAS thread, and
its own default tolerance. That of the peers is 1e-4, so ours runs at that too. The stopping rules
differ, so each answer is judged by the same objective.
"""

import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from fsbgl_pymc._graph import graphical_lasso
from fsbgl_pymc._types import Floats

SIZE = 253
CASES = ((32, 0.3), (100, 0.1))  # replicates, penalty

R_SCRIPT = """
if (!requireNamespace("glasso", quietly = TRUE)) quit(status = 3)
arguments <- commandArgs(trailingOnly = TRUE)
S <- as.matrix(read.table(arguments[1]))
seconds <- Inf
for (i in 1:3) {
    clock <- system.time(
        fit <- glasso::glasso(S, as.numeric(arguments[3]), penalize.diagonal = FALSE)
    )
    seconds <- min(seconds, clock[["elapsed"]])
}
write.table(fit$wi, arguments[2], row.names = FALSE, col.names = FALSE)
cat(seconds)
"""

Result = tuple[float, Floats]


def sample_correlation(replicates: int) -> Floats:
    """The sample correlation of a Markov random field on an 11 x 23 lattice."""
    rows, columns = np.divmod(np.arange(SIZE), 23)
    neighbours = abs(rows - rows[:, None]) + abs(columns - columns[:, None]) == 1
    covariance = np.linalg.inv(np.eye(SIZE) - 0.24 * neighbours)
    normals = np.random.default_rng(0).standard_normal((SIZE, replicates))
    return np.corrcoef(np.linalg.cholesky(covariance) @ normals)


def objective(moment: Floats, penalty: float, precision: Floats) -> float:
    """-log det Q + tr(S Q) + penalty * (sum of |Q| off the diagonal)."""
    precision = (precision + precision.T) / 2
    edges = np.abs(precision).sum() - np.trace(precision)
    logdet = 2 * np.log(np.linalg.cholesky(precision).diagonal()).sum()
    return float(np.vdot(moment, precision) - logdet + penalty * edges)


def fastest(solve: Callable[[], Floats], repeats: int) -> Result:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        precision = solve()
        times.append(time.perf_counter() - start)
    return min(times), precision


def run_ours(moment: Floats, penalty: float, **options: Any) -> Result:
    return fastest(lambda: graphical_lasso(moment, penalty, **options).precision, repeats=4)


def run_scikit_learn(moment: Floats, penalty: float) -> Result | None:
    try:
        from sklearn import covariance, exceptions
    except ImportError:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", exceptions.ConvergenceWarning)
        return fastest(lambda: covariance.graphical_lasso(moment, penalty)[1], repeats=3)


def run_r(moment: Floats, penalty: float) -> Result | None:
    if shutil.which("Rscript") is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        script, given, found = (Path(folder, name) for name in ("run.R", "S.txt", "Q.txt"))
        script.write_text(R_SCRIPT)
        np.savetxt(given, moment)
        command = ["Rscript", str(script), str(given), str(found), str(penalty)]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode == 3:
            return None
        done.check_returncode()
        return float(done.stdout), np.loadtxt(found)


def main() -> None:
    print("| Replicates | Penalty | Solver | Time (s) | Time / ours | Objective - ours |")
    print("|---|---|---|---|---|---|")
    with threadpool_limits(1):
        for replicates, penalty in CASES:
            moment = sample_correlation(replicates)
            ours = run_ours(moment, penalty)
            results = {
                "fsbgl-pymc": ours,
                "fsbgl-pymc, tolerance 1e-4": run_ours(moment, penalty, tolerance=1e-4),
                "scikit-learn": run_scikit_learn(moment, penalty),
                "R glasso": run_r(moment, penalty),
            }
            for name, result in results.items():
                cells = "not installed | |"
                if result is not None:
                    seconds, precision = result
                    excess = objective(moment, penalty, precision)
                    excess -= objective(moment, penalty, ours[1])
                    cells = f"{seconds:.3f} | {seconds / ours[0]:.1f} | {excess:.1e}"
                print(f"| {replicates} | {penalty} | {name} | {cells} |")


if __name__ == "__main__":
    main()
