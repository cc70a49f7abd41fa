"""The highest sum rate, however unfair."""

import numpy as np

from blindbeam.mac.policy.base import Candidates, Policy
from blindbeam.numerics.types import Reals


class MaxRate(Policy):
    """Every bit is worth the same."""

    def priorities(self, users: Candidates) -> Reals:
        return np.ones(len(users.average_rate))
