"""HARQ: what an acknowledgement does to its transport block, and what the outer loops learn from it."""

import math
from typing import Any

import numpy as np

from blindbeam.mac import links
from blindbeam.mac.plan import COMMON, PRIVATE
from blindbeam.mac.slot.tables import NOBODY, Table, Tables
from blindbeam.numerics.jit import kernel, leaf
from blindbeam.numerics.types import Integers

PROCESSES = 16
MAX_TRANSMISSIONS = 4

UNSAID = -1
"""In place of 1 or 0, where an acknowledgement says nothing of a block."""

_COMMON_TARGET = 0.05  # of the private one, since a common block is never sent again
_FIRST_TRIM_DB = 2.0  # shrinks with the root of a member's count of reports
_TRIM_DB = 0.3  # down to this
_TRIM_LIMIT = 30.0


@kernel
def acknowledge(tables: Tables, acks: Integers, target: float, report: Table) -> int:
    """Apply acknowledgements, and return how many matched no block.

    Args:
        acks: The slot, the user's row and the common and the private outcome of each, [A, 4].
        report: Space for one `links.REPORT`.
    """
    blocks = tables.blocks[: tables.head[0]["blocks"]]
    newest, older = np.empty(len(tables.users), np.int64), np.empty(len(blocks), np.int64)
    newest[:] = NOBODY
    for b in range(len(blocks)):  # Chain each user's blocks.
        if blocks[b]["user"] != NOBODY:
            older[b], newest[blocks[b]["user"]] = newest[blocks[b]["user"]], b
    ignored = 0
    for ack in acks:
        b = NOBODY if ack[1] == NOBODY else newest[ack[1]]
        while b != NOBODY and (
            blocks[b]["slot"] != ack[0] or blocks[b]["nacked"] or blocks[b]["user"] == NOBODY
        ):
            b = older[b]
        if b == NOBODY:
            ignored += 1
            continue
        if ack[2] != UNSAID and not math.isnan(blocks[b]["excess_db"][COMMON]):
            _take_common(tables, blocks[b], ack[2] == 1, target, report)
        if ack[3] != UNSAID:
            _take_private(tables, blocks[b], ack[3] == 1, target, report)
    return ignored


@leaf
def _take_common(tables: Tables, block: Any, acked: bool, target: float, report: Table) -> None:
    report[0]["excess_db"], report[0]["acked"] = block["excess_db"][COMMON], acked
    loop = tables.users[block["user"]]["loops"][COMMON]
    loop["failed"] = True  # It must not search for its first failure.
    links.move(loop, report, _COMMON_TARGET * target)
    block["excess_db"][COMMON], block["missed_common"] = np.nan, not acked
    tables.head[0]["acked_bits"] += block["share"] * acked


@leaf
def _take_private(tables: Tables, block: Any, acked: bool, target: float, report: Table) -> None:
    head, loop = tables.head[0], tables.users[block["user"]]["loops"][PRIVATE]
    if block["transmission"] == 1:
        head["first_acks"] += acked
        head["first_nacks"] += not acked
        # A private block behind a missed common one never had its chance, and says nothing of its rate.
        if acked or not block["missed_common"]:
            m = _member_of(tables, block)
            trim_db = 0.0 if m == NOBODY else 10 * math.log10(tables.members[m]["trim"])
            report[0]["excess_db"], report[0]["acked"] = block["excess_db"][PRIVATE] + trim_db, acked
            links.move(loop, report, target)
            if m != NOBODY and report[0]["step_db"] != 0:
                _trim(tables.members[m], target if acked else target - 1)
            if acked and block["probe"]:
                links.recover(loop)
    if acked:
        head["acked_bits"] += block["bits"]
        block["user"] = NOBODY
    elif block["transmission"] == MAX_TRANSMISSIONS:
        head["lost_blocks"] += 1
        block["user"] = NOBODY
    else:
        block["nacked"] = True


@leaf
def _member_of(tables: Tables, block: Any) -> int:
    """The row of the member as which a block's user was last sent it, if that is still in use."""
    for beams in tables.sets:
        if beams["id"] == block["set"]:
            for m in range(beams["first"], beams["first"] + beams["size"]):
                if tables.members[m]["user"] == block["user"]:
                    return m
    return NOBODY


@leaf
def _trim(member: Any, steps: float) -> None:
    """A user's loop learns what all its predictions share. What is peculiar to one set is learnt here."""
    size_db = max(_TRIM_DB, _FIRST_TRIM_DB / math.sqrt(1.0 + member["reports"]))
    member["trim"] = min(max(member["trim"] * 10 ** (size_db * steps / 10), 1 / _TRIM_LIMIT), _TRIM_LIMIT)
    member["reports"] += member["reports"] < 2**16 - 1
