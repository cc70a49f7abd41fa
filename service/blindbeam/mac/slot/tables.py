"""The arrays that a cell's slots work on. They are stored as they are, so a change needs a new version."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from blindbeam.mac import links
from blindbeam.mac.ledger import STANDING

Table = NDArray[np.void]

NOBODY = -1
INTERFERERS = 4

HEAD = np.dtype(
    [
        ("blocks", "<i8"),  # how many rows of the table of blocks are in use
        ("next_set", "<i8"),  # the id of the next beam set
        ("designed", "<i8"),  # the count of plans when a design in the background was last begun
        ("purpose", "<i8"),  # a digest of what the sets were designed for
        ("snr_db", "<f8"),  # and for which SNR, roughly
        ("user_count", "<i8"),  # as the store gave these two when the accounts last matched its users
        ("last_deletion", "<f8"),
        ("acked_bits", "<i8"),  # The last four are running totals.
        ("first_acks", "<i8"),
        ("first_nacks", "<i8"),
        ("lost_blocks", "<i8"),
    ]
)

USER = np.dtype(
    [
        *STANDING,
        ("loops", links.loop_type(1), 2),  # one offset each, since a transport block has one rate
        ("due", "<f4"),  # see `fairness`; 0 until it is known
        ("sounded_s", "<f8"),  # the time of the estimate that its beams were last checked against
        ("backlogged", "?"),  # whether it had data in the last slot
        ("unserved", "?"),  # whether it has had no grant since that data came
    ]
)

SET = np.dtype(
    [
        ("id", "<i8"),
        ("made", "<i8"),  # the cell's count of plans when it entered
        ("named", "<i8"),  # and after the last plan that named it; 0 if none has
        ("noise", "<f8"),  # sigma^2 / P in its design
        ("place", "<i4"),  # where its weights are stored
        ("first", "<i4"),  # its first row in the table of members
        ("size", "<i4"),  # its count of members; 0 once it is retired
        ("common_layers", "<i4"),
    ]
)

MEMBER = np.dtype(
    [
        ("user", "<i4"),  # a row of the accounts, or NOBODY once the user has left or moved
        ("sinr", "<f4", 2),  # of a common and of a private layer, as predicted with all members sent
        ("trim", "<f4"),  # the factor on the private one that this member's acknowledgements have taught
        ("signal", "<f4"),  # the mean power that its own beam brings it
        ("noise_share", "<f4"),  # of its noise and interference together
        ("leak_shares", "<f4", INTERFERERS),  # likewise, of its strongest interferers
        ("interferers", "u1", INTERFERERS),  # their places in the set
        ("reports", "<u2"),
        ("layers", "<u2"),
    ]
)
"""One user's place in one set."""

BLOCK = np.dtype(
    [
        ("slot", "<i8"),  # The first three are those of its latest transmission.
        ("plan", "<i8"),
        ("set", "<i8"),
        ("user", "<i4"),  # NOBODY once the block is done with
        ("bits", "<i4"),
        ("share", "<i4"),  # the user's bits in the common block that went with it
        ("excess_db", "<f4", 2),  # as in `links.REPORT`, less the trim; NaN for no common block
        ("harq", "u1"),
        ("transmission", "u1"),
        ("mcs", "u1"),
        ("nacked", "?"),  # it waits to be sent again
        ("missed_common", "?"),
        ("probe", "?"),  # sent at the lowest MCS to see whether the user is back
    ]
)
"""A transport block that holds a HARQ process."""


class Tables(NamedTuple):
    """A cell's state as kernels take it."""

    head: Table  # [1]
    users: Table
    sets: Table
    members: Table  # set by set
    blocks: Table  # oldest first
