"""JAX runs in a process of its own: its threads would make a later test's fork unsafe."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec

import pytest


@pytest.fixture(scope="module")
def with_jax():
    """Calls a function there."""
    if not all(map(find_spec, ("jax", "numpyro", "blackjax"))):
        pytest.skip("the extra `jax` is not installed")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield lambda *call: pool.submit(*call).result()
