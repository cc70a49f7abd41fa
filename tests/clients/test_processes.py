"""The processes that the simulator starts."""

import os
import signal
import subprocess
import sys

from typer.testing import CliRunner

from blindbeam.numerics import cores
from blindbeam_client.cli import app
from blindbeam_client.errors import UnreachableError

SERVICE = """
import os, runpy, stat, time

def service(*arguments, **options):
    print("a pipe" if stat.S_ISFIFO(os.fstat(0).st_mode) else "free", flush=True)
    time.sleep(60)

run, runpy.run_module = runpy.run_module, service
run("blindbeam_client.tied", run_name="__main__")
"""


def test_a_tied_service_ends_with_its_pipe_and_keeps_that_off_standard_input():
    """Windows cannot load NumPy while a thread waits on a pipe that is standard input."""
    pipe = subprocess.PIPE
    with subprocess.Popen([sys.executable, "-c", SERVICE], stdin=pipe, stdout=pipe, text=True) as child:
        assert child.stdout.readline() == "free\n"
        assert child.poll() is None
        child.stdin.close()
        assert child.wait(30) == -signal.SIGTERM


def test_reproduce_starts_a_service_for_each_core_of_its_quota(monkeypatch, tmp_path):
    asked = []

    def open_lab(url, *, jobs, **options):
        asked.append(jobs)
        raise UnreachableError("no service is needed to count")

    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    monkeypatch.setattr(cores, "_quotas", lambda root: [3.0])
    monkeypatch.setattr("blindbeam_client.studies.command.open_lab", open_lab)
    CliRunner().invoke(app, ["reproduce", "--quick", "--out", str(tmp_path)])
    assert asked == [3]
