"""Who gets the cores: one BLAS thread, and our own independent blocks spread over the rest.

NumPy and SciPy each bring a BLAS with a pool of spinning threads. Small calls that alternate
between the two run many times slower on default threads than on one.
"""

import math
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

import scipy.linalg  # noqa: F401  (loaded first, so that the controller finds its BLAS)
from threadpoolctl import LibController, ThreadpoolController

from ._cgroups import cpu_quota

Item = TypeVar("Item")
Result = TypeVar("Result")

_SMALL_JOB_FLOPS = 3e6
"""With less to do, waking a thread and filling its cache take longer than it saves."""
_LARGE_JOB_FLOPS = 2e9


class _State:
    """Thread limits belong to the whole process, so its threads share one count of holders."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders: list[int] = []
        self.modules = 0
        self.spreading = False
        self.libraries: list[LibController] = []
        self.allowed: list[int] = []
        self.pool: ThreadPoolExecutor | None = None


_state = _State()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: vars(_state).update(vars(_State())))


def _set_blas_threads(counts: Sequence[int]) -> None:
    for library, count in zip(_state.libraries, counts, strict=True):
        library.set_num_threads(count)
        # Newer threadpoolctl would ignore other threads from now on, but the last holder to leave
        # need not be the first that came.
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread()


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, and put the limit back when the last holder leaves."""
    me = threading.get_ident()
    with _state.lock:
        if not _state.holders:
            if _state.modules != len(sys.modules):  # an import may have brought another BLAS
                _state.libraries = ThreadpoolController().select(user_api="blas").lib_controllers
                _state.modules = len(sys.modules)
            _state.allowed = [library.num_threads or 1 for library in _state.libraries]
            _set_blas_threads([1] * len(_state.allowed))
        _state.holders.append(me)
    try:
        yield
    finally:
        with _state.lock:
            if me in _state.holders:  # a fork forgets its parent's holders
                _state.holders.remove(me)
                if not _state.holders:
                    _set_blas_threads(_state.allowed)


def cores() -> int:
    """The cores that this process may use: by its affinity, its quota and OMP_NUM_THREADS."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    setting = os.environ.get("OMP_NUM_THREADS", "")
    limit = min(count or 1, _quota(), int(setting) if setting.isdigit() else math.inf)
    return max(1, math.ceil(limit))


@cache
def _quota() -> float:
    """Read once, as `cores` is asked at every evaluation."""
    return cpu_quota()


def _spare_cores() -> int:
    """Chains and workers already fill the machine, so only a lone main thread spreads out."""
    alone = (
        multiprocessing.parent_process() is None
        and threading.current_thread() is threading.main_thread()
        and not _state.spreading
    )
    return cores() if alone else 1


@contextmanager
def blas_threads_for(flops: float) -> Iterator[None]:
    """Inside `single_blas_thread`, hand the cores back to BLAS for one long run of large calls."""
    if flops < _LARGE_JOB_FLOPS or _spare_cores() == 1 or len(set(_state.holders)) != 1:
        yield
        return
    _set_blas_threads([min(count, cores()) for count in _state.allowed])
    try:
        yield
    finally:
        _set_blas_threads([1] * len(_state.allowed))


def spread(
    task: Callable[..., Result], count: int, flops: float, *arguments: object
) -> list[Result]:
    """Run `task(first, last, *arguments)` over slices of range(count), a slice for each core."""
    parts = min(count, int(flops / _SMALL_JOB_FLOPS) + 1)
    if parts <= 1 or (parts := min(parts, _spare_cores())) == 1:
        return [task(0, count, *arguments)]
    if _state.pool is None:
        _state.pool = ThreadPoolExecutor(cores() - 1, thread_name_prefix="fsbgl")
    edges = [count * part // parts for part in range(parts + 1)]
    jobs = [_state.pool.submit(task, *edges[i : i + 2], *arguments) for i in range(1, parts)]
    _state.spreading = True
    try:
        return [task(0, edges[1], *arguments), *(job.result() for job in jobs)]
    finally:
        _state.spreading = False


def side_by_side(
    task: Callable[[Item], Result], items: Sequence[Item], flops: float
) -> list[Result]:
    """`task` on each item, a core for each unless one is large enough to give BLAS them all."""

    def some(first: int, last: int) -> list[Result]:
        return [task(item) for item in items[first:last]]

    parts = spread(some, len(items), flops if flops < _LARGE_JOB_FLOPS else 0)
    return [result for part in parts for result in part]


def _stop_pool() -> None:
    """A process should not fork while it has threads."""
    pool, _state.pool = _state.pool, None
    if pool is not None:
        pool.shutdown()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_stop_pool)
