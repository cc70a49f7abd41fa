import os
import subprocess
import sys

import pytest

from blindbeam import phy
from blindbeam.numerics import cache
from blindbeam.numerics.cores import available_cores


def test_the_public_names():
    assert set(phy.__all__) == {
        *(
            "Cell",
            "Panel",
            "Sounding",
            "PathEstimate",
            "Ecm",
            "Csit",
            "PrecoderOptions",
            "Precoders",
            "Rates",
            "METHODS",
        ),
        *("extract_paths", "estimate_downlink", "precode", "predict_rates", "cramer_rao_bound"),
        *("remember", "warm_up", "kernels_cached"),
    }


def test_after_warm_up_nothing_more_is_compiled_and_a_new_process_compiles_nothing():
    phy.warm_up()
    assert phy.kernels_cached()
    script = """
import numpy as np
from numba.core import event
from blindbeam.phy import *
with event.install_recorder("numba:compile") as compiled:
    warm_up()
    cell = Cell(antennas=6, ul_carrier_hz=10**9, pilot_spacing_hz=360_000, reciprocity=1, min_delay_s=0)
    samples = np.frombuffer(np.ones(120, np.complex64).tobytes(), np.complex64).reshape(6, 20).T
    estimate = extract_paths(Sounding(samples, noise_variance=1, gain_db=3, first_pilot_hz=0), cell)
    estimate = PathEstimate(np.frombuffer(estimate.values.tobytes()))
    panel = Cell(array=Panel(columns=np.int64(3), polarizations=2, order="quadriga"), memory=2, max_delay_s=1)
    ported = extract_paths(Sounding(np.ones((20, 2, 6), np.complex64), receive_antennas=4), panel)
    for ecm in ("structured", "diagonal"):
        precode(estimate_downlink([remember(ported, ported, panel)], panel, 0, ecm, layers=2), 20)
        csit = estimate_downlink([estimate] * 3, cell, range(4), ecm).take([2, 0])
        for method in METHODS:
            options = PrecoderOptions(weights=[1, 2], tolerance=0, damping=1)
            predict_rates(csit, precode(csit, 20, method, options).beams, 20)
print(len(compiled.buffer))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "0"


def test_an_empty_cache_is_reported(tmp_path):
    script = "from blindbeam.phy import kernels_cached; print(kernels_cached())"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert (
        subprocess.check_output([sys.executable, "-c", script], text=True, env=environment).strip() == "False"
    )


def test_a_change_in_a_called_step_gives_its_callers_a_new_cache(monkeypatch):
    before, source = cache.cache_folder("blindbeam.phy.uplink.nomp"), cache._source
    monkeypatch.setattr(cache, "_source", lambda module: source(module) + "#" * module.endswith("cholesky"))
    assert cache.cache_folder("blindbeam.phy.uplink.nomp") != before


def test_jobs_are_shared_among_children_once_however_many_workers_start(tmp_path):
    """Each job notes who ran it. Two workers start together, on an empty cache."""
    (tmp_path / "jobs.py").write_text(
        "import os\n"
        "def note(name): print(name, os.getppid(), file=open('runs', 'a'), flush=True)\n"
        "def first(): note('first')\n"
        "def second(): note('second')\n"
    )
    script = """
import logging, pathlib, jobs
from blindbeam.phy import startup
logging.basicConfig(level="INFO")
startup._JOBS = {"2D-NOMP": jobs.first}
startup._marker = lambda job: pathlib.Path("cache", job.__name__)
startup.warm_up_with({"the other": jobs.second}, {})
"""
    command = [sys.executable, "-c", script]
    workers = [subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) for _ in range(2)]
    logs = "".join(worker.communicate()[1] for worker in workers)
    runs = [line.split() for line in (tmp_path / "runs").read_text().splitlines()]
    assert sorted(name for name, parent in runs if int(parent) != os.getpid()) == ["first", "second"]
    assert (logs.count("compiled"), logs.count("(2 of 2)")) == (2, 1)


def test_a_full_cache_is_used_though_it_cannot_be_written():
    phy.warm_up()
    script = """
import tempfile
from numba.core import event
def refuse(*arguments, **options): raise PermissionError
tempfile.TemporaryFile = refuse
from blindbeam import phy
from blindbeam.numerics.cache import cache_folder, is_writable
with event.install_recorder("numba:compile") as compiled:
    phy.warm_up()
print(is_writable(cache_folder(phy.__name__)), phy.kernels_cached(), len(compiled.buffer))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == [
        "False",
        "True",
        "0",
    ]


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 16),
        ("0::/", {"cpu.max": "20000 100000"}, 1),
        ("0::/a/b", {"a/cpu.max": "300000 100000", "a/b/cpu.max": "800000 100000"}, 3),
        (
            "3:cpu,cpuacct:/docker/x",
            {"cpu,cpuacct/cpu.cfs_quota_us": "2", "cpu,cpuacct/cpu.cfs_period_us": "1"},
            2,
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 16),
    ],
)
def test_a_cpu_quota_limits_the_cores(tmp_path, monkeypatch, groups, files, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(16), raising=False)
    for name, text in {
        "proc/self/cgroup": groups,
        **{f"sys/fs/cgroup/{k}": v for k, v in files.items()},
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert available_cores(tmp_path) == cores
