"""Caches and cores on the machines that users have."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numba
import pytest

from cwslide import compiling
from cwslide.pipeline.execution.cores import available_cores

KERNEL = """
from cwslide.compiling import kernel
from cwslide.part import scaled

@kernel
def run(x):
    return scaled(x)
"""


def test_a_cached_kernel_follows_its_helpers_and_the_cpu_and_needs_no_writable_folder(tmp_path):
    (package := tmp_path / "cwslide").mkdir()
    shutil.copy(compiling.__file__, package)
    (package / "__init__.py").touch()
    (package / "whole.py").write_text(KERNEL)

    def run(factor, **environment):
        (package / "part.py").write_text(
            f"from cwslide.compiling import helper\nscaled = helper(lambda x: {factor} * x)"
        )
        script = "from cwslide.whole import run; print(run(1), len(run.stats.cache_hits))"
        environment = os.environ | {"PYTHONPATH": str(tmp_path)} | environment
        return subprocess.check_output([sys.executable, "-Bc", script], cwd=tmp_path, env=environment).split()

    assert [run(2), run(2), run(3)] == [[b"2", b"0"], [b"2", b"1"], [b"3", b"0"]]
    run(3, NUMBA_CPU_NAME="generic")
    assert len(list(package.glob("__pycache__/kernels/*"))) == 3
    shutil.rmtree(package / "__pycache__")
    (package / "__pycache__").touch()  # permissions do not stop root, but a file in a folder's place stops anyone
    assert run(4, CWSLIDE_CACHE=str(package / "part.py"), HOME=str(package / "part.py")) == [b"4", b"0"]


@pytest.mark.parametrize(
    ("environment", "files", "cores"),
    [
        ({}, {}, 16),
        ({"SLURM_CPUS_PER_TASK": "4"}, {}, 4),
        ({"OMP_NUM_THREADS": "3,2", "SLURM_CPUS_PER_TASK": "4"}, {}, 3),
        ({"OMP_NUM_THREADS": "many"}, {"sys/fs/cgroup/cpu.max": "max 100000"}, 16),
        ({}, {"proc/self/cgroup": "0::/job/step", "sys/fs/cgroup/job/cpu.max": "250000 100000"}, 3),
        ({}, {"sys/fs/cgroup/cpu/cpu.cfs_quota_us": "200000", "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000"}, 2),
        ({}, {"proc/self/cgroup": "4:memory:/job", "sys/fs/cgroup/job/cpu.max": "100000 100000"}, 16),
        ({}, {"sys/fs/cgroup/cpu/cpu.cfs_quota_us": "-1", "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000"}, 16),
    ],
)
def test_threads_keep_to_a_batch_systems_allotment(environment, files, cores, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(16)))
    for name in ("SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS"):
        monkeypatch.setenv(name, environment.get(name, ""))
    for name, text in files.items():
        Path(tmp_path, name).parent.mkdir(parents=True, exist_ok=True)
        Path(tmp_path, name).write_text(text)
    assert available_cores(tmp_path) == cores


def test_the_clock_leaves_out_compilation_and_counts_the_rest():
    began = compiling.cpu_time(), time.thread_time()
    assert numba.njit(lambda x: 2 * x)(1) == 2
    compiled = compiling.cpu_time(), time.thread_time()
    assert 0 <= compiled[0] - began[0] < 0.5 * (compiled[1] - began[1])
    sum(range(200_000))
    assert compiling.cpu_time() - compiled[0] == pytest.approx(time.thread_time() - compiled[1], rel=0.2)
