"""Getting the kernels ready before the first request."""

import numpy as np

from blindbeam.numerics.jobs import Job, is_cached, prepare
from blindbeam.phy.cell import Cell
from blindbeam.phy.csit import Csit
from blindbeam.phy.downlink.estimate import estimate_downlink
from blindbeam.phy.layout import HEADER, ROW
from blindbeam.phy.paths import PathEstimate
from blindbeam.phy.precoding.design import precode
from blindbeam.phy.precoding.methods import METHODS
from blindbeam.phy.sounding import Sounding
from blindbeam.phy.uplink.memory import remember
from blindbeam.phy.uplink.nomp import extract_paths

_CELL = Cell(antennas=4, memory=2)


def any_estimate() -> PathEstimate:
    """One with a single path, for jobs that should not wait for 2D-NOMP to compile."""
    return PathEstimate(np.ones(HEADER + ROW + 16))


def _extract() -> None:
    extract_paths(Sounding(np.ones((8, 4), np.complex128)), _CELL)


def _precode_by_default() -> None:
    estimate = any_estimate()
    csit = estimate_downlink([remember(estimate, estimate, _CELL)], _CELL, 0)
    precode(csit, 10.0)  # At this SNR it is in single precision, and tries a common beam.


def _precode_otherwise() -> None:
    for method in METHODS:
        precode(Csit.from_channels(np.eye(2)), 60.0, method)


FIRST_JOBS: dict[str, Job] = {"2D-NOMP": _extract, "the default precoder": _precode_by_default}
"""What a sounding and its precoder need. The two take about equally long to compile."""

JOBS = FIRST_JOBS | {"the other precoders": _precode_otherwise}
"""They call every kernel of `phy` between them."""


def warm_up() -> None:
    """Load every kernel from disk, or compile it. Progress goes to the logger `blindbeam`."""
    prepare(JOBS)


def kernels_cached() -> bool:
    """Whether `warm_up` will find its kernels on disk, rather than compile them."""
    return all(map(is_cached, JOBS.values()))
