"""Estimates of the longest a job can take, in seconds of one core of a current processor.

They choose where a job runs and which requests are refused, so they must be cheap and the same on every
machine. The terms are fitted to the kernels' worst cases; factors of the form `1 + size / ...` stand for
arrays that outgrow the caches. `benchmarks/routes.py limits` holds them against the clock.
"""

import bisect
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from blindbeam.inputs import is_quick
from blindbeam.mac.options import Options
from blindbeam.phy import METHODS, Cell, Ecm, PrecoderOptions

T = TypeVar("T", Options, PrecoderOptions)

_CALL_S = 60e-6
_POOLED_DIRECTIONS = 32


def decoding_s(body: bytes) -> float:
    """Turning a body into an array. An archive's size says little, since it may inflate."""
    if body.startswith(b"\x93NUMPY"):
        return len(body) * 1e-9
    return len(body) * 10e-9 if is_quick(body) else 0.3


def encoding_s(weights: int) -> float:
    """Writing antenna weights as JSON."""
    return weights * 150e-9


def screening_s(cell: Cell, users: int, samples: int) -> float:
    """Copying and checking the samples of a body. In a batch of small soundings, most is per user."""
    return samples * 15e-9 + (users - 1) * (100e-6 + 15e-6 * cell.antennas)


def sounding_s(cell: Cell, pilots: int, ports: int = 1) -> float:
    """Extracting as many paths as the cell allows from one sounding."""
    paths = min(cell.max_paths, pilots * ports * cell.antennas // 4)
    size = pilots * max(cell.antennas, 8) * (1 + ports) / 2  # the ports share the search and the atoms
    refining_s = 4e-9 * paths**4 * _with_elevations(cell) ** 3
    return _CALL_S + size * (40e-9 * (1 + size / 2**16) + 20e-9 * paths) + refining_s


def confirming_s(samples: int, paths: int) -> float:
    """Fitting the gains of paths that stand where they were, and their covariance. This is the usual time."""
    return paths * (1e-9 * samples + 20e-9 * paths**2)


def pooling_s(cell: Cell, users: int) -> float:
    """Pooling each user's new paths with the older ones."""
    return users * (60e-6 + 200e-9 * cell.max_paths**2)


def estimating_s(cell: Cell, streams: int) -> float:
    """Building the second moments of some streams. The number of blocks that they span costs nothing."""
    paths = cell.max_paths
    outer_products = paths + paths**2 / 16 + (_POOLED_DIRECTIONS if cell.memory > 1 else 0)
    errors_s = 50e-9 * (paths * _with_elevations(cell)) ** 2
    return _CALL_S + streams * (3e-6 + errors_s + 0.6e-9 * outer_products * cell.antennas**2)


def selecting_s(cell: Cell, candidates: int, groups: int, ecm: Ecm) -> float:
    """Weighing some users against each other, and filling the groups."""
    moments_s = estimating_s(cell, candidates) * (1 if ecm == "structured" else 2)
    return moments_s + candidates**2 * (cell.antennas**2 * 0.1e-9 + groups * 30e-9)


def precoding_s(
    cell: Cell, users: int, method: str, max_iterations: int | None = None, layers: int = 1
) -> float:
    """Estimating the channels of one group of blocks, and iterating to the limit; None is the method's.

    At worst each layer is a stream of its own, on all the antennas.
    """
    row = METHODS[method]
    steps = 3 + (max_iterations or row.max_iterations) * row.step_cost
    return estimating_s(cell, users * layers) + steps * _step_s(cell.antennas, users * layers)


def group_s(cell: Cell, users: int, method: str, max_iterations: int | None, layers: int = 1) -> float:
    """Precoding for the scheduler, which does so a second time if the common stream has much of the power."""
    return sum(precoding_s(cell, users, name, max_iterations, layers) for name in (method, "sdma"))


def joint_design_s(cell: Cell, users: int, overheard: int) -> float:
    """One cell's part in a joint design, at its usual size: it runs in the background, or not at all."""
    return 1e-3 + 2 * estimating_s(cell, users) + 20e-9 * (users + overheard) * cell.antennas**2


def affordable(
    options: T, method: str, cost_s: Callable[[int | None], float], limit_s: float, *, fewest: int = 10
) -> T:
    """The options or, if the method's own `max_iterations` would pass the limit, the most that do not."""
    row = METHODS[method]
    if not row.optimises or cost_s(None) <= limit_s:
        return options
    return replace(
        options, max_iterations=largest_within(range(fewest, row.max_iterations + 1), cost_s, limit_s)
    )


def largest_within(sizes: range, cost: Callable[[int], float], limit: float) -> int:
    """The largest size whose cost is within the limit, or else the first. Cost must grow with size."""
    return sizes[max(0, bisect.bisect_right(sizes, limit, key=cost) - 1)]


def _with_elevations(cell: Cell) -> float:
    """With several rows a path has five parameters in place of four."""
    return 1.25 if cell.panel.rows > 1 else 1.0


def _step_s(antennas: int, users: int) -> float:
    moments = users * antennas**2
    products = 1.2 * moments * (1 + moments / 2**20) + 0.8 * users**2 * antennas + 0.15 * antennas**3
    return 5e-6 + 0.3e-6 * users + 1e-9 * products
