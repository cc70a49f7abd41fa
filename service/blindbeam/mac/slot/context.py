"""What the steps of one slot work on."""

from typing import NamedTuple

from blindbeam.mac.tables import Table
from blindbeam.numerics.types import Integers

COMMON_TARGET = 0.05
"""Of `target_bler`, for a common block, since that is never sent again."""


class Slot(NamedTuple):
    number: int
    plans: int  # before this one
    prbs: int
    elements: int  # for data, in a resource block and layer
    ports: int
    max_grants: int
    processes: int
    same_size: bool
    noise: float  # sigma^2 / P
    target: float
    deviations: float  # the margin that meets the target
    common_deviations: float
    length_ms: float
    guards_deadlines: bool
    mcs_table: Table
    buffers: Integers  # the bytes that are queued in each flow
    flows: Table
    slices: Table
    ues: Table
    candidates: Table
    sets: Table
    paired: Table
    tbs: Table
