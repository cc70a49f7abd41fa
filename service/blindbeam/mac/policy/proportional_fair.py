"""Proportional fairness: a bit is worth the inverse of its user's average rate."""

import math

import numpy as np

from blindbeam.mac.policy.base import Candidates, Policy
from blindbeam.numerics.jit import kernel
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
        return _levelled(users.average_rate, users.fair_share_rate.copy(), float(self.options.levelling))

    def design_priorities(self, users: Candidates) -> Reals:
        """A beam set outlives the averages of its moment, so most levelling is left to the slots."""
        return _levelled(
            users.average_rate, users.fair_share_rate.copy(), max(self.options.levelling - 1.0, 0.0)
        )


@kernel
def _levelled(averages: Reals, fair_shares: Reals, levelling: float) -> Reals:
    """Both arrays are contiguous, since a view would have this compiled again."""
    priorities, total, squares = np.empty(len(averages)), 0.0, 0.0
    for average in averages:
        total, squares = total + average, squares + average * average
    typical = max(squares / total, _LEAST_TYPICAL_RATE)  # Weighted by rate, so that idle users add nothing.
    for user, average in enumerate(averages):
        past_fair_share = min(fair_shares[user] / average, 1.0) ** _PAST_FAIR_SHARE
        priorities[user] = math.exp(-levelling * average / typical) / average * past_fair_share
    return priorities
