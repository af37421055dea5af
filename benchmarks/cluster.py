"""Two Dask workers against one process, on a series larger than both workers' memory together."""

import os
import re
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

FIELDS, CHUNK, SERIAL_BLOCK = 12_000, 50, 500
WORKERS, MEMORY_LIMIT = 2, 750e6
AT = xr.Dataset(coords={"lat": np.arange(45, 50, 0.5), "lon": np.arange(5, 15, 0.5)})


def process() -> tuple[int, float]:
    """This process's id, and its peak memory in bytes as Linux reports it."""
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return os.getpid(), 1024.0 * int(peak)


def main() -> None:
    try:
        import dask.array as da
        from distributed import Client, LocalCluster
    except ImportError:
        raise SystemExit("This benchmark needs Dask: pip install 'fsbgl-pymc[dask]'.") from None

    # Each worker imports this module, and has no need of PyMC.
    import fsbgl_pymc as fs

    from .common import PAPER, PAPER_NUGGET, global_noise, known_model, table

    training = global_noise(2.0, 2)
    fit = known_model(training, fs.Needlets(3), PAPER, PAPER_NUGGET)
    noise = da.random.default_rng(0).normal(
        0, 30, (FIELDS, *training.shape[1:]), chunks=(CHUNK, -1, -1)
    )
    series = xr.DataArray(noise, training.coords, ("time", "lat", "lon"))

    with (
        tempfile.TemporaryDirectory() as scratch,
        LocalCluster(
            n_workers=WORKERS,
            threads_per_worker=1,
            memory_limit=MEMORY_LIMIT,
            host="127.0.0.1",
            dashboard_address=None,
            local_directory=scratch,
        ) as cluster,
        Client(cluster) as client,
    ):
        started = {pid for pid, _ in client.run(process).values()}
        found = fit.predict(AT, series)[["mean", "sd"]].compute()
        peaks = dict(client.run(process).values())
    assert set(peaks) == started, "A worker was restarted."

    difference = 0.0
    for block in (slice(i, i + SERIAL_BLOCK) for i in range(0, FIELDS, SERIAL_BLOCK)):
        serial = fit.predict(AT, series[block].compute())
        for name, values in found.isel(time=block).items():
            apart = np.abs(values.values - serial[name].values).max() / np.abs(serial[name]).max()
            assert apart < 1e-10
            difference = max(difference, float(apart))
    gigabytes = [size / 1e9 for size in (series.nbytes, MEMORY_LIMIT, max(peaks.values()))]
    table(
        ["Fields", "Series, GB", "Limit a worker, GB", "Peak a worker, GB", "Relative difference"],
        [[f"{FIELDS:,}", *gigabytes, difference]],
    )


if __name__ == "__main__":
    main()
