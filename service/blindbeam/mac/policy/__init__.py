"""A policy gives each user, and each of its flows, a priority. The slot and the design of beams follow it.

`Policy`, `Candidates` and `Flows` are public.
"""

from blindbeam.mac.options import Options
from blindbeam.mac.policy.base import Candidates, Flows, Policy
from blindbeam.mac.policy.installed import Installed, entry_points
from blindbeam.mac.policy.max_rate import MaxRate
from blindbeam.mac.policy.proportional_fair import ProportionalFair
from blindbeam.mac.policy.qos import Qos
from blindbeam.mac.policy.round_robin import RoundRobin

__all__ = ["POLICIES", "Candidates", "Flows", "Policy", "policy_for", "policy_names"]

POLICIES: dict[str, type[Policy]] = {
    "qos": Qos,
    "pf": ProportionalFair,
    "round_robin": RoundRobin,
    "max_rate": MaxRate,
}


def policy_names() -> list[str]:
    return [*{**POLICIES, **entry_points()}]


def policy_for(options: Options) -> Policy:
    return POLICIES.get(options.policy, Installed)(options)
