"""Estimates of the longest a job can take, in seconds of one core of a current processor.

They choose where a job runs and which requests are refused, so they must be cheap, the same on every
machine, and rather too high than too low. `benchmarks/routes.py limits` holds them against the clock.
"""

from blindbeam.inputs import is_quick
from blindbeam.phy import METHODS, Cell, PrecoderOptions

_CALL_S = 50e-6


def decoding_s(body: bytes) -> float:
    """Turning a body into an array. An archive's size says little, since it may inflate."""
    if body.startswith(b"\x93NUMPY"):
        return len(body) * 1e-9
    return len(body) * 10e-9 if is_quick(body[:1024]) else 0.3


def screening_s(samples: int) -> float:
    """Copying and checking the samples of a body."""
    return samples * 15e-9


def sounding_s(samples: int, max_paths: int) -> float:
    """Extracting as many paths as the cell allows from one sounding."""
    return _CALL_S + samples * max_paths * 20e-9 + max_paths**4 * 5e-9


def precoding_s(cell: Cell, users: int, method: str, options: PrecoderOptions, blocks: int = 1) -> float:
    """Estimating the channels of one group of blocks and iterating to the limit."""
    antennas, entry = cell.antennas, METHODS[method]
    steps = (
        min(entry.max_iterations, 1)
        if not entry.optimises
        else options.max_iterations or entry.max_iterations
    )
    step_s = 2e-6 + 1e-9 * (users * antennas**2 + antennas**3 / 3)
    return estimating_s(cell, users, blocks) + (2 + steps * entry.step_cost) * step_s


def estimating_s(cell: Cell, users: int, blocks: int = 1) -> float:
    """Building the second moments of some users, averaged over some blocks."""
    return _CALL_S + users * blocks * cell.max_paths * cell.antennas**2 * 0.3e-9
