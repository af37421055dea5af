"""BLAS is held to one thread while the package works, from any thread, and then put back."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info

from fsbgl_pymc._threads import blas_threads_for, cores, single_blas_thread


def counts():
    return [info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"]


def counts_while_held():
    with single_blas_thread():
        return set(counts())


@pytest.fixture
def before():
    found = counts()
    if max(found, default=1) == 1:
        pytest.skip("BLAS has only one thread here")
    return found


def test_any_thread_can_set_the_limit(before):
    with ThreadPoolExecutor(1) as pool:
        assert counts_while_held() == pool.submit(counts_while_held).result() == {1}
    assert counts() == before


def test_the_last_holder_puts_the_limit_back(before):
    first = single_blas_thread()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(first.__enter__).result()
        with single_blas_thread():
            pool.submit(first.__exit__, None, None, None).result()
            assert set(counts()) == {1}
        assert counts() == before


def test_a_large_job_gets_the_cores_back(before, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)  # starting a Dask cluster sets it to 1
    with single_blas_thread():
        with blas_threads_for(1e12):
            assert counts() == [min(count, cores()) for count in before]
        assert set(counts()) == {1}
