"""Long records from Zarr stores: growth with the days, thirty years, a cluster, and the guard.

Name the parts to run: growth, decades, cluster, guard. The stores go in a temporary folder.
"""

import resource
import sys
import tempfile
import threading
import time
import tracemalloc
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

import fsbgl_pymc as fs
from fsbgl_pymc._fitting import api, memory

from .common import alone, direct_seconds, table

BLOCK, COARSENING, NEW_DAYS = 150, 10, 30
QUIET = {"progressbar": False, "random_seed": 1}


def weather(block: int, rows: int, columns: int) -> np.ndarray:
    """Days of a field with two scales. Its small one is stronger in the east, and has a coast."""
    rng, shape = np.random.default_rng(block), (BLOCK, rows, columns)
    east = np.linspace(0, 1, columns)

    def smooth(cells: float) -> np.ndarray:
        noise = gaussian_filter(rng.standard_normal(shape, "f4"), (0, cells, cells), mode="wrap")
        return noise / noise.std()

    small = np.where(east > 0.6, smooth(1.2), smooth(2.5)) * (0.4 + 0.6 * east)
    level = 5 * np.sin(np.arange(rows) / 7)[:, None] * np.cos(np.arange(columns) / 5)
    return (level + 2 * smooth(rows / 10) + small + 0.1 * rng.standard_normal(shape)).astype("f4")


def record(days: int, rows: int, columns: int, first: int = 1) -> xr.DataArray:
    blocks = da.arange(first, first - -days // BLOCK, chunks=1)[:, None, None]
    values = blocks.map_blocks(
        lambda k: weather(k.item(), rows, columns), chunks=(BLOCK, rows, columns), dtype="f4"
    )
    axes = {"time": pd.date_range("1991", periods=days), "y": np.arange(rows * 1.0)}
    return xr.DataArray(values[:days], axes | {"x": np.arange(columns * 1.0)}, name="tas")


def coarse(fine: xr.DataArray) -> xr.DataArray:
    return fine.coarsen(y=COARSENING, x=COARSENING).mean().rename("model")


def store(folder: str, days: int, rows: int, columns: int) -> str:
    path = f"{folder}/{days}-{rows}"
    record(days, rows, columns).to_zarr(f"{path}.zarr", consolidated=False)
    coarse(opened(path)).to_zarr(f"{path}-model.zarr", consolidated=False)
    return path


def opened(path: str) -> xr.DataArray:
    return fs.open_fields(f"{path}.zarr", lazy=True)


def fit_and_score(path: str, regressed: bool) -> list[float]:
    """The time and the peak memory so far in GB, the CRPS and the coverage of new days given every
    third cell, and the saved fit's size in MB."""
    fields, start = opened(path), time.perf_counter()
    fit = fs.fit(fields, predictors=opened(f"{path}-model") if regressed else None, **QUIET)
    taken = time.perf_counter() - start
    new = record(NEW_DAYS, *fields.shape[1:], first=0).compute()
    given, truth = new[:, ::3, ::3], new[:, 1::3, 1::3]
    score = fit.score(truth, given, predictors=coarse(new) if regressed else None)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    fit.save(saved := Path(f"{path}.nc"))
    return [
        taken,
        peak,
        f"{score['crps']:.4f}",
        f"{score['coverage']:.3f}",
        saved.stat().st_size / 1e6,
    ]


def growth(folder: str) -> None:
    found = {n: alone(fit_and_score, store(folder, n, 50, 50), False) for n in (1000, 10_000)}
    (base, least, *_), _ = found[1000]
    rows = [
        [days, taken, taken / base, peak, peak / least, saving, crps, coverage]
        for days, ((taken, peak, crps, coverage, _), saving) in found.items()
    ]
    peaks = ["Peak memory (GB)", "Ratio", "With saving (GB)"]
    table(["Days", "Time (s)", "Ratio", *peaks, "CRPS", "Coverage"], rows)


def decades(folder: str) -> None:
    (taken, _, *scores, size), peak = alone(fit_and_score, store(folder, 10_950, 200, 250), True)
    table(
        ["Time (s)", "Direct values", "Peak memory (GB)", "Saved (MB)", "CRPS", "Coverage"],
        [[taken, taken / alone(direct_seconds)[0], peak, size, *scores]],
    )


def cluster(folder: str) -> None:
    """One worker is killed as soon as it holds a part of the sums, and its nanny starts another."""
    import psutil
    from distributed import Client

    path, new = store(folder, 6000, 20, 20), record(NEW_DAYS, 20, 20, first=0).compute()

    def predictions() -> xr.Dataset:
        fit = fs.fit(opened(path), predictors=opened(f"{path}-model"), sample_size=200, **QUIET)
        return fit.predict(new, new[:, ::3, ::3], predictors=coarse(new))

    def kill_one(client: Client, killed: list[int]) -> None:
        pids = client.run(lambda: psutil.Process().pid)
        while not killed:
            for worker, keys in client.has_what().items():
                if any(str(key).startswith(("_run", "_add")) for key in keys) and not killed:
                    psutil.Process(pids[worker]).kill()
                    killed.append(pids[worker])
            time.sleep(0.01)

    expected, rows = predictions(), []
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        for kill in (False, True):
            killed: list[int] = []
            if kill:
                threading.Thread(target=kill_one, args=(client, killed), daemon=True).start()
            change = abs(predictions() - expected) / expected["sd"]
            rows.append([len(killed), max(x.max().item() for x in change.values())])
    table(["Workers killed", "Largest change from one process's predictions, in sds"], rows)


def traced(kind: str, days: int, side: int) -> list[float]:
    """The bytes a value that a fit took, and that its guard expected."""
    fields, expected = record(days, side, side).compute(), []
    options = {
        "time": {"time": "time"},
        "rain": {"transform": "rain"},
    }
    options = {k: x for name in kind.split(", ") for k, x in options.get(name, {}).items()}
    if "rain" in kind:
        fields = (fields - fields.mean("time")).clip(0) ** 2
    if "gaps" in kind:
        fields = fields.where(np.random.default_rng(0).random(fields.shape) > 0.1)
    fs.fit(fields[:50, :10, :10], **QUIET)
    api.require_memory = lambda problems: expected.append(memory.bytes_needed(problems))
    tracemalloc.start()
    fs.fit(fields, **options, **QUIET)
    return [tracemalloc.get_traced_memory()[1] / fields.size, expected[0] / fields.size]


def guard(folder: str) -> None:
    kinds = ["plain", "rain", "time, gaps"]
    rows = [[kind, *alone(traced, kind, 2000, 20)[0]] for kind in kinds]
    table(["Fit", "Peak bytes a value", "The guard's estimate"], rows)


def main() -> None:
    warnings.simplefilter("ignore", fs.FitWarning)
    parts = {part.__name__: part for part in (growth, decades, cluster, guard)}
    with tempfile.TemporaryDirectory() as folder:
        for name in sys.argv[1:] or parts:
            parts[name](folder)


if __name__ == "__main__":
    main()
