"""What a policy is given, and what it must provide."""

from collections import defaultdict
from dataclasses import dataclass

from blindbeam.mac.options import Options
from blindbeam.numerics.types import Reals


@dataclass(slots=True)
class Candidates:
    """The users of a cell, as arrays with an entry for each. Rates are in bit/s/Hz of the whole band.

    Attributes:
        average_rate: What it was granted over about the last 100 slots. It is never quite 0.
        peak_rate: What it would get if it were served alone; 0 until it has been considered for a beam.
        fair_share_rate: What an equal share of the power would bring it without interference; inf until then.
        waited_slots: For how long it has had data and no grant.
        state: The policy's own values, by any name. They start at 0, and are stored with the user.
    """

    average_rate: Reals
    peak_rate: Reals
    fair_share_rate: Reals
    waited_slots: Reals
    state: defaultdict[str, Reals]


class Policy:
    """The scheduler maximises the sum of the users' bits, each times its user's priority.

    An object serves one call. What it should remember goes into `users.state`.
    """

    def __init__(self, options: Options) -> None:
        self.options = options

    def priorities(self, users: Candidates) -> Reals:
        """What a bit is worth to each user. Only the ratios count, and none may be negative."""
        raise NotImplementedError

    def design_priorities(self, users: Candidates) -> Reals:
        """Those for which a beam set is designed. It will be used for hundreds of slots."""
        return self.priorities(users)

    def update(self, users: Candidates, granted_rate: Reals) -> None:
        """Take note of what each user got in a slot."""
