"""Turns, whatever the channels."""

import numpy as np

from blindbeam.mac.policy.base import Candidates, Policy
from blindbeam.numerics.types import Reals

_LONGEST = 200  # slots of waiting that are told apart


class RoundRobin(Policy):
    """A resource block's worth doubles with each slot that its user has waited. Others may share the turn."""

    def priorities(self, users: Candidates) -> Reals:
        waited = users.waited_slots
        turns: Reals = np.exp2(np.maximum(waited - waited.max(initial=0), -_LONGEST))
        return turns * self.design_priorities(users)

    def design_priorities(self, users: Candidates) -> Reals:
        return (1 + users.waited_slots) / np.where(users.peak_rate > 0.1, users.peak_rate, 1.0)
