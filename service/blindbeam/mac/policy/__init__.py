"""A policy gives each user a priority. Both the slot and the design of beams follow it."""

from blindbeam.mac.options import Options
from blindbeam.mac.policy.base import Candidates, Policy
from blindbeam.mac.policy.proportional_fair import ProportionalFair

__all__ = ["POLICIES", "Candidates", "Policy", "policy_for"]

POLICIES: dict[str, type[Policy]] = {"pf": ProportionalFair}


def policy_for(options: Options) -> Policy:
    return POLICIES[options.policy](options)
