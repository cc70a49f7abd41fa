"""The outer loops, which learn from ACK and NACK how far each predicted SINR is off.

A user has a loop for its common and one for its private stream. Each keeps an offset per subband, since
the fading that a sounding cannot predict differs across the band. A report moves the offset of its own
subband most, and all the others a little. An ACK moves them up by `target` steps and a NACK down by
`1 - target`, so they are at rest when that share of blocks fails.
"""

import numpy as np
from numpy.typing import NDArray

from blindbeam.phy.numerics.types import Flags, Integers, Reals

SUBBANDS = 16

LOOP = np.dtype([("offsets_db", "<f4", SUBBANDS), ("reports", "u1", SUBBANDS), ("failed", "?")])

_START_DB = -2.0
_FIRST_STEP_DB = 4.0  # shrinks with the root of a subband's count of reports
_OWN_STEP_DB = 0.4  # down to this
_SHARED_STEP = 0.1  # the part of a step that all subbands take
_SEARCH_DB = 0.5  # what each ACK adds to all subbands until a loop's first NACK
_REACH_DB = 4.0  # how far from the rate sent a report is news, and the most that one batch moves a loop
_LIMIT_DB = 100.0
_RELAX = 0.002  # per slot


def subband_of(blocks: range, resource_blocks: int) -> int:
    """The subband that holds the middle of a group."""
    return (blocks.start + blocks.stop) * SUBBANDS // (2 * resource_blocks)


def new_loops(shape: tuple[int, ...]) -> NDArray[np.void]:
    loops = np.zeros(shape, LOOP)
    loops["offsets_db"] = _START_DB
    return loops


def learn(
    loops: NDArray[np.void], rows: Integers, subbands: Integers, excess_db: Reals, acked: Flags, target: float
) -> None:
    """Move one stream's loops, [users], by a batch of reports.

    A report counts only while it says something new: not an ACK once the loop believes in far more than
    was sent, nor a NACK once it believes in far less. That one rule stops wind-up at both ends of the
    table, for the stronger users of a common stream, and when many reports arrive late.

    Args:
        rows: Per report, whose loop it is for.
        excess_db: Per report, the predicted SINR less the one that the block's rate needed.
    """
    offsets_db, reports = loops["offsets_db"], loops["reports"]
    margin_db = excess_db + offsets_db[rows, subbands]
    telling = np.where(acked, margin_db < _REACH_DB, margin_db > -_REACH_DB)
    rows, subbands, acked, margin_db = rows[telling], subbands[telling], acked[telling], margin_db[telling]

    size_db = np.maximum(_OWN_STEP_DB, _FIRST_STEP_DB / np.sqrt(1.0 + reports[rows, subbands]))
    steps_db = size_db * (target - ~acked)
    touched, local = np.unique(rows, return_inverse=True)
    places = local, subbands
    moves_db, surprise_db = np.zeros((2, len(touched), SUBBANDS))
    counts = reports[touched].astype(np.int64)
    np.add.at(moves_db, places, steps_db)
    np.add.at(counts, places, 1)
    moves_db += _SHARED_STEP * moves_db.sum(axis=1, keepdims=True)
    loops["failed"][rows[~acked]] = True
    moves_db += (_SEARCH_DB * np.bincount(local) * ~loops["failed"][touched])[:, None]
    # A block that failed with a wide margin shows at once that the margin is not there.
    np.maximum.at(surprise_db, places, np.where(acked, 0.0, margin_db - _REACH_DB))
    moves_db = moves_db.clip(-_REACH_DB, _REACH_DB) - surprise_db
    offsets_db[touched] = (offsets_db[touched] + moves_db).clip(-_LIMIT_DB, _LIMIT_DB)
    reports[touched] = np.minimum(counts, 2**8 - 1)


def relax(loops: NDArray[np.void], rows: Integers) -> None:
    """Let idle loops drift back for one slot, so that a stream given up on is tried again."""
    loops["offsets_db"][rows] += _RELAX * (_START_DB - loops["offsets_db"][rows])


def restart(loops: NDArray[np.void], rows: Integers) -> None:
    """Take back half of what these loops have lost, and let them learn quickly again."""
    offsets_db = loops["offsets_db"][rows]
    loops["offsets_db"][rows] = np.maximum(offsets_db, (offsets_db + _START_DB) / 2)
    loops["reports"][rows], loops["failed"][rows] = 0, False
