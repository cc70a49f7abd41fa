"""Getting the kernels ready before the first request."""

import atexit
import contextlib
import hashlib
import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
from llvmlite import binding

from blindbeam.phy.cell import Cell
from blindbeam.phy.csit import Csit
from blindbeam.phy.downlink import estimate_downlink
from blindbeam.phy.nomp import extract_paths
from blindbeam.phy.numerics.jit import cache_folder
from blindbeam.phy.precoding import METHODS, precode
from blindbeam.phy.sounding import Sounding


def warm_up() -> None:
    """Load every kernel from disk, or compile it, by running a small job through each method.

    Numba compiles on one core, so a second process takes the uplink's kernels and leaves them in the cache.
    """
    with contextlib.ExitStack() as stack:
        if not kernels_cached() and _marker() is not None and (os.cpu_count() or 1) > 1:
            script = f"import {__name__} as startup; startup._run_uplink()"
            environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
            with contextlib.suppress(OSError):
                helper = subprocess.Popen(
                    [sys.executable, "-c", script], env=environment, stderr=subprocess.DEVNULL
                )
                atexit.register(helper.kill)
                stack.enter_context(helper)
        for method in METHODS:
            for snr_db in (10.0, 60.0):  # in single precision, and in double
                precode(Csit.from_channels(np.eye(2)), snr_db, method)
    _run_uplink()
    if (marker := _marker()) is not None:
        marker.parent.mkdir(exist_ok=True)
        marker.touch()


def kernels_cached() -> bool:
    """Whether `warm_up` will find its kernels on disk, rather than compile them."""
    marker = _marker()
    return marker is not None and marker.exists()


def _run_uplink() -> None:
    cell = Cell(antennas=4)
    estimate_downlink([extract_paths(Sounding(np.ones((8, 4), np.complex128)), cell)], cell, 0)


def _marker() -> Path | None:
    """A file named after all that Numba keys its cache by."""
    folder = cache_folder(__name__)
    processor = numba.config.CPU_NAME or binding.get_host_cpu_name()
    key = f"{__file__} {numba.__version__} {processor} {numba.config.CPU_FEATURES}"
    return None if folder is None else folder / hashlib.sha256(key.encode()).hexdigest()[:16]
