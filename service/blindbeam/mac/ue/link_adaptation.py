"""Outer-loop link adaptation (OLLA): learning from ACK and NACK how far each predicted SINR is off.

A user has an offset for its common and one for its private stream. An ACK moves it up by `target` steps and a
NACK down by `1 - target`, so it is at rest when that share of transport blocks fails. `/schedule` keeps an
offset for each subband, and `/slot` adds a per-beam offset, which learns what is peculiar to one beam set.
"""

import math
from typing import Any

import numpy as np

from blindbeam.mac.tables import COMMON, NOBODY, Table
from blindbeam.numerics.jit import kernel, leaf

REPORT = np.dtype(
    [
        ("user", "<i8"),
        ("stream", "<i8"),
        ("subband", "<i8"),
        ("paired", "<i8"),  # the row of the paired user that was sent, or NOBODY
        ("excess_db", "<f8"),  # the SINR that was predicted without any offset, less the one that was needed
        ("acked", "?"),
        ("probe", "?"),  # sent at the lowest MCS to see whether the user is back
    ]
)
"""What became of a first transmission."""

START_DB = -2.0

_FIRST_STEP_DB = 4.0  # shrinks with the root of a subband's count of reports
_OWN_STEP_DB = 0.4  # down to this
_SHARED_STEP = 0.1  # the part of a step that all subbands take
_SEARCH_DB = 0.5  # what each ACK adds to all subbands until the first NACK
_REACH_DB = 4.0  # how far from the rate sent a report is news
_LIMIT_DB = 100.0
_RELAX = 0.002  # per slot
_FIRST_BEAM_STEP_DB, _BEAM_STEP_DB, _BEAM_LIMIT = 2.0, 0.3, 30.0


def columns(subbands: int) -> list[Any]:
    """Those of a UE context, by stream and subband."""
    return [("offsets_db", "<f4", (2, subbands)), ("reports", "u1", (2, subbands)), ("failed", "u1", 2)]


@kernel
def learn(ues: Table, paired: Table, reports: Table, targets: tuple[float, float]) -> None:
    """Move the offsets by some `REPORT`s, towards an error rate for each stream.

    A report counts only while it says something new: not an ACK once far more is believed than was sent, nor
    a NACK once far less is. That stops wind-up at both ends of the table, and when many reports come late.
    """
    for report in reports:
        ue, stream, acked = ues[report["user"]], report["stream"], report["acked"]
        margin_db = report["excess_db"] + ue["offsets_db"][stream, report["subband"]]
        if report["paired"] != NOBODY:
            margin_db += 10 * math.log10(paired[report["paired"]]["beam_factor"])
        if margin_db < _REACH_DB if acked else margin_db > -_REACH_DB:
            steps = targets[stream] - (not acked)
            _move_user(ue, report, steps, margin_db)
            if report["paired"] != NOBODY:
                _move_beam(paired[report["paired"]], steps)
        if acked and report["probe"]:
            _recover(ue, stream)


@leaf
def _move_user(ue: Any, report: Any, steps: float, margin_db: float) -> None:
    stream, own = report["stream"], report["subband"]
    offsets_db, counts = ue["offsets_db"][stream], ue["reports"][stream]
    step_db = steps * max(_OWN_STEP_DB, _FIRST_STEP_DB / math.sqrt(1.0 + counts[own]))
    counts[own] += counts[own] < 2**8 - 1
    ue["failed"][stream] |= not report["acked"] or stream == COMMON  # That one must not look for a failure.
    # A failure with a wide margin shows at once that the margin is not there.
    offsets_db[own] += step_db - (0.0 if report["acked"] else max(margin_db - _REACH_DB, 0.0))
    shared_db = _SHARED_STEP * step_db + (0.0 if ue["failed"][stream] else _SEARCH_DB)
    for subband in range(len(offsets_db)):
        offsets_db[subband] = min(max(offsets_db[subband] + shared_db, -_LIMIT_DB), _LIMIT_DB)


@leaf
def _move_beam(beam: Any, steps: float) -> None:
    step_db = steps * max(_BEAM_STEP_DB, _FIRST_BEAM_STEP_DB / math.sqrt(1.0 + beam["reports"]))
    beam["beam_factor"] = min(max(beam["beam_factor"] * 10 ** (step_db / 10), 1 / _BEAM_LIMIT), _BEAM_LIMIT)
    beam["reports"] += beam["reports"] < 2**16 - 1


@leaf
def _recover(ue: Any, stream: int) -> None:
    """Take back half of what was lost, and learn quickly again."""
    offsets_db = ue["offsets_db"][stream]
    for subband in range(len(offsets_db)):
        offsets_db[subband] += max((START_DB - offsets_db[subband]) / 2, 0.0)
        ue["reports"][stream, subband] = 0
    ue["failed"][stream] = False


@leaf
def relax(ue: Any) -> None:
    """Let the common stream's offsets drift back for one slot, so that it is tried again."""
    offsets_db = ue["offsets_db"][COMMON]
    for subband in range(len(offsets_db)):
        offsets_db[subband] += _RELAX * (START_DB - offsets_db[subband])


@leaf
def sinr_factor(ue: Any, stream: int) -> float:
    """What a user's wideband SINR is believed to be, over the predicted one."""
    return math.exp(ue["offsets_db"][stream, 0] * (math.log(10) / 10))
