"""A cache that one user filled serves another, who has no home and can write none of its folders."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import blindbeam

KERNEL = """
from blindbeam.numerics.jit import kernel

@kernel
def double(x):
    return 2 * x

def job():
    assert double(21) == 42
"""

START = """
from blindbeam import small
from blindbeam.phy import startup

startup._JOBS = {"2D-NOMP": small.job}
startup.warm_up()
print("loaded" if small.double.stats.cache_hits else "compiled")
"""

# Root is held to a file's mode once it has lost this capability.
AS_A_USER = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-all"] if os.geteuid() == 0 else []


@pytest.mark.parametrize(
    ("processor", "outcome"), [({}, "loaded"), ({"NUMBA_CPU_NAME": "generic"}, "compiled")]
)
def test_another_user_starts_on_the_cache(tmp_path, processor, outcome):
    package, cache = tmp_path / "site/blindbeam", tmp_path / "cache"
    shutil.copytree(Path(blindbeam.__file__).parent, package)
    (package / "small.py").write_text(KERNEL)
    environment = {"PYTHONPATH": str(package.parent), "NUMBA_CACHE_DIR": str(cache), "HOME": os.devnull}

    def start(**variables):
        command = [*AS_A_USER, sys.executable, "-c", START]
        return subprocess.check_output(command, env=environment | variables, text=True, timeout=300).strip()

    start()
    subprocess.run(["chmod", "-R", "a-w", package, *cache.iterdir()], check=True)
    assert start(**processor) == outcome
