"""Proportional fairness: a bit is worth the inverse of its user's average rate."""

import numpy as np

from blindbeam.mac.policy.base import Candidates, Policy
from blindbeam.numerics.types import Reals

_PAST_FAIR_SHARE = 6
_LEAST_TYPICAL_RATE = 0.1


class ProportionalFair(Policy):
    """`exp(-levelling * average / typical) / average`, times `(fair share / average)^6` past the fair share.

    Where some users' channels are far better known than others', `1 / average` leaves the rates very uneven,
    so the exponential holds back those who are ahead. A steeper power of the average would instead spend the
    cell on its most hopeless user. A weak user is always behind, and needs much of the power for each bit,
    which is why nobody is owed more than its fair share.
    """

    def priorities(self, users: Candidates) -> Reals:
        return self._levelled(users, self.options.levelling)

    def design_priorities(self, users: Candidates) -> Reals:
        """A beam set outlives the averages of its moment, so most levelling is left to the slots."""
        return self._levelled(users, max(self.options.levelling - 1, 0.0))

    def _levelled(self, users: Candidates, levelling: float) -> Reals:
        average, fair_share = users.average_rate, users.fair_share_rate
        # Weighted by rate, so that idle users add nothing.
        typical = max(float(average.dot(average)) / (sum(average.tolist()) or 1), _LEAST_TYPICAL_RATE)
        priorities: Reals = np.exp(average * (-levelling / typical)) / average
        priorities *= np.minimum(fair_share / average, 1.0) ** _PAST_FAIR_SHARE
        return priorities
