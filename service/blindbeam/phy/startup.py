"""Getting the kernels ready before the first request."""

import hashlib
from pathlib import Path

import numba
import numpy as np
from llvmlite import binding

from blindbeam.phy.cell import Cell
from blindbeam.phy.downlink import estimate_downlink
from blindbeam.phy.jit import cache_folder
from blindbeam.phy.nomp import extract_paths
from blindbeam.phy.precoding import METHODS, precode
from blindbeam.phy.sounding import Sounding


def warm_up() -> None:
    """Load every kernel from disk, or compile it, by running a small job through each method."""
    cell = Cell(antennas=4)
    estimate = extract_paths(Sounding(np.ones((8, 4), np.complex128)), cell)
    csit = estimate_downlink([estimate], cell, 0)
    for method in METHODS:
        precode(csit, 10.0, method)
    if (marker := _marker()) is not None:
        marker.parent.mkdir(exist_ok=True)
        marker.touch()


def kernels_cached() -> bool:
    """Whether `warm_up` will find its kernels on disk, rather than compile them."""
    marker = _marker()
    return marker is not None and marker.exists()


def _marker() -> Path | None:
    """A file named after all that Numba keys its cache by."""
    folder = cache_folder(__name__)
    processor = numba.config.CPU_NAME or binding.get_host_cpu_name()
    key = f"{__file__} {numba.__version__} {processor} {numba.config.CPU_FEATURES}"
    return None if folder is None else folder / hashlib.sha256(key.encode()).hexdigest()[:16]
