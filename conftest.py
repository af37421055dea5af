"""Settings for the tests and for the examples in docstrings."""

import re

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    """An example that runs a fit is slow."""
    for item in items:
        examples = item.dtest.examples if isinstance(item, pytest.DoctestItem) else ()
        if any(re.search(r"\b(fit|laplace|nuts_start)\(", x.source) for x in examples):
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def both_ways_round_gaps(monkeypatch: pytest.MonkeyPatch) -> None:
    """Small problems then factor around many gaps, as large ones do."""
    monkeypatch.setattr("fsbgl_pymc._small_scale.gaps._CHEAP_GAPS", 8)
