"""Compiling or loading the scheduler's kernels."""

import numpy as np

from blindbeam.mac import links
from blindbeam.mac.plan import Policy
from blindbeam.mac.selection import Coupling, select
from blindbeam.mac.slot.state import SlotState


def warm_up() -> None:
    """Call each kernel once."""
    one, first, loops = np.ones((1, 1)), np.zeros(1, np.int64), links.new_loops((1,))
    select(Coupling(one[0], -one, one), one, one[0], one[0], max_users=1)
    links.learn(loops, first, first, one[0], first > 0, 0.1)
    links.relax(loops, first)
    state = SlotState.new(0)
    state.acknowledge([(0, "", None, None)], 0.1)
    state.allocate(0, state.survey(first[:0], Policy()), 1, Policy())
