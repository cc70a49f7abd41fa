"""Shorthand for the scheduling routes."""

from tests.service.api.radio import ok


def schedule(http, slot, **fields):
    return ok(http.post("/schedule", json={"slot": slot, "snr_db": 25, "rb_group_size": 17} | fields))


def acks_for(plan, decoded=lambda user: True):
    return [
        {"group": index, "user_id": user, "common": decoded(user), "private": decoded(user)}
        for index, group in enumerate(plan["groups"])
        for user in group["users"]
    ]


def feedback(http, plan, decoded=lambda user: True):
    return http.post("/feedback", json={"slot": plan["slot"], "acks": acks_for(plan, decoded)})


def served(plan):
    return {user for group in plan["groups"] for user in group["users"]}


def granted(plan, user=None):
    """The mean over the groups of the rate granted to one user, or to all."""
    rates = [
        rate + share * group["common_rate"]
        for group in plan["groups"]
        for name, rate, share in zip(
            group["users"], group["private_rates"], group["common_shares"], strict=True
        )
        if user in (None, name)
    ]
    return sum(rates) / len(plan["groups"])
