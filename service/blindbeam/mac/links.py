"""The outer loops, which learn from ACK and NACK how far each predicted SINR is off.

A user has a loop for its common and one for its private stream. Where each group of blocks has a rate of its
own, a loop keeps an offset per subband, since the fading that a sounding cannot predict differs across the
band. A report moves the offset of its own subband most, and all the others a little. An ACK moves them up by
`target` steps and a NACK down by `1 - target`, so they are at rest when that share of blocks fails.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blindbeam.numerics.jit import kernel, leaf
from blindbeam.numerics.types import Flags, Integers, Reals

SUBBANDS = 16

REPORT = np.dtype(
    [
        ("subband", "<i8"),
        ("excess_db", "<f8"),  # the predicted SINR, less the one that the block's rate needed
        ("acked", "?"),
        ("step_db", "<f8"),  # filled in by `move`
    ]
)

_START_DB = -2.0
_FIRST_STEP_DB = 4.0  # shrinks with the root of a subband's count of reports
_OWN_STEP_DB = 0.4  # down to this
_SHARED_STEP = 0.1  # the part of a step that all subbands take
_SEARCH_DB = 0.5  # what each ACK adds to all subbands until a loop's first NACK
_REACH_DB = 4.0  # how far from the rate sent a report is news, and the most that one batch moves a loop
_LIMIT_DB = 100.0
_RELAX = 0.002  # per slot


def loop_type(subbands: int) -> np.dtype[np.void]:
    """A loop with so many offsets."""
    return np.dtype([("offsets_db", "<f4", (subbands,)), ("reports", "u1", (subbands,)), ("failed", "?")])


LOOP = loop_type(SUBBANDS)


def subband_of(blocks: range, resource_blocks: int) -> int:
    """The subband that holds the middle of a group."""
    return (blocks.start + blocks.stop) * SUBBANDS // (2 * resource_blocks)


def new_loops(shape: tuple[int, ...], dtype: np.dtype[np.void] = LOOP) -> NDArray[np.void]:
    loops = np.zeros(shape, dtype)
    loops["offsets_db"] = _START_DB
    return loops


def learn(
    loops: NDArray[np.void], rows: Integers, subbands: Integers, excess_db: Reals, acked: Flags, target: float
) -> None:
    """Move one stream's loops, [users], by a batch of reports. `rows` says whose loop each is for."""
    reports = np.zeros(len(rows), REPORT)
    reports["subband"], reports["excess_db"], reports["acked"] = subbands, excess_db, acked
    users, counts = np.unique(rows, return_counts=True)
    touched = loops[users]
    _move_each(touched, counts, reports[np.argsort(rows, kind="stable")], float(target))
    loops[users] = touched


def relax(loops: NDArray[np.void], rows: Integers) -> None:
    """`drift` for some of these loops."""
    touched = loops[rows]
    _drift_or_restart(touched, True)
    loops[rows] = touched


def restart(loops: NDArray[np.void], rows: Integers) -> None:
    """`recover` for some of these loops."""
    touched = loops[rows]
    _drift_or_restart(touched, False)
    loops[rows] = touched


@kernel
def _move_each(loops: NDArray[np.void], counts: Integers, reports: NDArray[np.void], target: float) -> None:
    first = 0
    for user in range(len(loops)):
        move(loops[user], reports[first : first + counts[user]], target)
        first += counts[user]


@kernel
def _drift_or_restart(loops: NDArray[np.void], idle: bool) -> None:
    for loop in loops:
        if idle:
            drift(loop)
        else:
            recover(loop)


@leaf
def move(loop: Any, reports: NDArray[np.void], target: float) -> None:
    """Move one loop by a batch of `REPORT`s.

    A report counts only while it says something new: not an ACK once the loop believes in far more than
    was sent, nor a NACK once it believes in far less. That one rule stops wind-up at both ends of the
    table, for the stronger users of a common stream, and when many reports arrive late.
    """
    offsets_db, counts = loop["offsets_db"], loop["reports"]
    shared_db = search_db = 0.0
    for report in reports:
        margin_db = report["excess_db"] + offsets_db[report["subband"]]
        report["step_db"] = 0.0
        if margin_db < _REACH_DB if report["acked"] else margin_db > -_REACH_DB:
            size_db = max(_OWN_STEP_DB, _FIRST_STEP_DB / math.sqrt(1.0 + counts[report["subband"]]))
            report["step_db"] = size_db * (target if report["acked"] else target - 1)
            shared_db += _SHARED_STEP * report["step_db"]
            search_db += _SEARCH_DB
            loop["failed"] = loop["failed"] or not report["acked"]
    for subband in range(len(offsets_db)):
        move_db, surprise_db = shared_db + (0.0 if loop["failed"] else search_db), 0.0
        for report in reports:
            if report["subband"] == subband and report["step_db"] != 0:
                move_db += report["step_db"]
                counts[subband] += counts[subband] < 2**8 - 1
                if not report["acked"]:  # A failure with a wide margin shows at once that it is not there.
                    surprise_db = max(surprise_db, report["excess_db"] + offsets_db[subband] - _REACH_DB)
        move_db = min(max(move_db, -_REACH_DB), _REACH_DB) - surprise_db
        offsets_db[subband] = min(max(offsets_db[subband] + move_db, -_LIMIT_DB), _LIMIT_DB)


@leaf
def drift(loop: Any) -> None:
    """Let an idle loop drift back for one slot, so that a stream given up on is tried again."""
    offsets_db = loop["offsets_db"]
    for subband in range(len(offsets_db)):
        offsets_db[subband] += _RELAX * (_START_DB - offsets_db[subband])


@leaf
def recover(loop: Any) -> None:
    """Take back half of what a loop has lost, and let it learn quickly again."""
    offsets_db = loop["offsets_db"]
    for subband in range(len(offsets_db)):
        offsets_db[subband] += max((_START_DB - offsets_db[subband]) / 2, 0.0)
        loop["reports"][subband] = 0
    loop["failed"] = False
