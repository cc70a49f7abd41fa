"""Jobs run in child processes, on a copy of the package that has an empty cache."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import blindbeam

STEP = """
from blindbeam.numerics.jit import leaf

@leaf
def scaled(x):
    return 2 * x
"""

KERNEL = """
import os
from blindbeam.numerics.jit import kernel
from blindbeam.small_step import scaled

@kernel
def double(x):
    return scaled(x)

def job():
    double(21)

def first():
    print("first", os.getppid(), file=open("runs", "a"), flush=True)

def second():
    print("second", os.getppid(), file=open("runs", "a"), flush=True)
"""

START = """
from blindbeam import small
from blindbeam.numerics.jobs import is_cached, prepare

cached = is_cached(small.job)
prepare({"a job": small.job})
print(cached, "loaded" if small.double.stats.cache_hits else "compiled", small.double(21))
"""

# Root is held to a file's mode once it has lost this capability.
AS_A_USER = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-all"] if os.geteuid() == 0 else []


@pytest.fixture
def package(tmp_path):
    package = tmp_path / "site/blindbeam"
    shutil.copytree(Path(blindbeam.__file__).parent, package)
    (package / "small.py").write_text(KERNEL)
    (package / "small_step.py").write_text(STEP)
    return package


@pytest.fixture
def launch(package, tmp_path):
    """Runs a script as a user who has no home."""
    cache = tmp_path / "cache"
    environment = {"PYTHONPATH": str(package.parent), "NUMBA_CACHE_DIR": str(cache), "HOME": os.devnull}
    return lambda script, **variables: subprocess.Popen(
        [*AS_A_USER, sys.executable, "-c", script],
        env=environment | variables,
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def output(process):
    return process.communicate(timeout=300)[0].strip()


def test_a_change_in_a_step_of_another_file_is_compiled(package, launch):
    assert output(launch(START)) == "False loaded 42"
    (package / "small_step.py").write_text(STEP.replace("2 * x", "10 * x"))
    assert output(launch(START)) == "False loaded 210"


def test_another_user_starts_on_a_cache_that_it_cannot_write(package, launch, tmp_path):
    output(launch(START))
    subprocess.run(["chmod", "-R", "a-w", package, *(tmp_path / "cache").iterdir()], check=True)
    assert output(launch(START)) == "True loaded 42"
    (tmp_path / "cache").chmod(0o555)
    assert output(launch(START, NUMBA_CPU_NAME="generic")) == "False compiled 42"


def test_jobs_are_shared_among_children_once_however_many_workers_start(launch, tmp_path):
    """Each job notes who ran it. Two workers start together."""
    script = """
import logging
from blindbeam import small
from blindbeam.numerics.jobs import prepare

logging.basicConfig(level="INFO")
prepare({"one": small.first, "the other": small.second}, on_ready=lambda name: print("ready:", name))
"""
    logs = "".join(map(output, [launch(script), launch(script)]))
    runs = [line.split() for line in (tmp_path / "runs").read_text().splitlines()]
    assert sorted(name for name, parent in runs if int(parent) != os.getpid()) == ["first", "second"]
    for name in ("one", "the other"):
        assert (logs.count(f"compiled {name}"), logs.count(f"ready: {name}")) == (1, 2)


def test_a_job_that_fails_is_raised_and_not_taken_for_done(package, launch):
    (package / "small_step.py").write_text(STEP.replace("2 * x", "x.no_such_field"))
    assert "TypingError" in output(failing := launch(START))
    assert failing.returncode == 1
    assert not list(package.parents[1].glob("cache/**/done"))
