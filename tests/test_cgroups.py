"""A container's limits, read from folders laid out as Linux lays them out."""

import os

import pytest

from fsbgl_pymc import _cgroups, _memory, _threads


@pytest.fixture
def container(tmp_path, monkeypatch):
    def build(memberships, files):
        for name, text in (files | {"own": memberships}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(_cgroups, "ROOT", tmp_path)
    monkeypatch.setattr(_memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_cgroups, "_MEMBERSHIPS", tmp_path / "own")
    monkeypatch.setattr(_threads, "_quota", _cgroups.cpu_quota)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.delenv("FSBGL_MEMORY_GB", raising=False)
    return build


def old_style(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": 100000}


@pytest.mark.parametrize(
    ("memberships", "files", "cores"),
    [
        ("0::/", {"cpu.max": "200000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/", {"cpu.max": "20000 100000"}, 1),
        ("0::/pod/job", {"pod/cpu.max": "250000 100000", "pod/job/cpu.max": "800000 100000"}, 3),
        ("4:cpu,cpuacct:/docker/abc\n3:cpuset:/", old_style("cpu,cpuacct", 400000), 4),
        ("4:cpuacct,cpu:/job", old_style("cpu/job", 500000), 5),
        ("4:cpu:/", old_style("cpu", -1), 64),
    ],
)
def test_a_cpu_quota_limits_the_cores(container, memberships, files, cores):
    container(memberships, files)
    assert _threads.cores() == cores


def test_without_control_groups_every_core_counts(container, monkeypatch):
    assert _threads.cores() == 64
    monkeypatch.setenv("OMP_NUM_THREADS", "6")
    assert _threads.cores() == 6


@pytest.mark.parametrize(
    ("memberships", "limit", "used", "cache"),
    [
        ("0::/memory", "max", "current", "inactive_file"),
        ("5:memory:/", "limit_in_bytes", "usage_in_bytes", "total_inactive_file"),
    ],
)
def test_a_memory_limit_counts_the_file_cache_as_free(container, memberships, limit, used, cache):
    files = {limit: 9000, used: 4000, "stat": f"{cache} 500"}
    container(memberships, {f"memory/memory.{name}": text for name, text in files.items()})
    assert _memory.available() == 5500
