"""One run of one scheme against a cell, slot by slot."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from time import perf_counter
from typing import Self

import numpy as np

from blindbeam_client.answers import Ack, ScheduledGroup
from blindbeam_client.arrays import Complex, Real
from blindbeam_client.channels.model import add_noise
from blindbeam_client.client import Client
from blindbeam_client.schedule.population import Population
from blindbeam_client.schedule.sounding import sound_users
from blindbeam_client.scoring import stream_rates


@dataclass(frozen=True)
class Scheme:
    """What the scheduler is asked to use. `max_users` of None leaves that to the service."""

    method: str = "rsma"
    ecm: str = "structured"
    max_users: int | None = None

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read `METHOD[:ECM][:max_users=K]`."""
        method, *rest = text.lower().split(":")
        ecm, max_users = cls.ecm, None
        for part in rest:
            name, equals, value = part.partition("=")
            if not equals:
                ecm = part
            elif name == "max_users" and value.isdecimal():
                max_users = int(value)
            else:
                raise ValueError(f"{text!r} is not METHOD[:ECM][:max_users=K], such as rzf:none:max_users=8")
        return cls(method, ecm, max_users)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What all schemes of a comparison share.

    Attributes:
        slots: How many are measured, after `warm_up` others.
        srs_period: Slots between one user's soundings. The users take turns.
        feedback_delay: Slots planned before a slot's feedback is sent.
        levelling: None leaves it to the service.
    """

    snr_db: float = 25.0
    ul_snr_db: float = 10.0
    slots: int = 300
    warm_up: int = 200
    slot_s: float = 0.5e-3
    srs_period: int = 20
    feedback_delay: int = 4
    rb_group_size: int = 4
    levelling: float | None = None
    target_bler: float = 0.1
    mcs_table: str = "qam256"


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one slot brought. Pairs hold the common streams' figure, then the private streams'.

    Attributes:
        delivered: Per user and stream, in bit/s/Hz of the whole band, [K, 2].
        blocks: A common block counts once for each user of its group, since each must decode it.
    """

    delivered: Real
    blocks: tuple[int, int]
    errors: tuple[int, int]
    acks: list[Ack]


@dataclass(frozen=True, eq=False)
class Trace:
    """A whole run of S slots, warm-up included.

    Attributes:
        delivered: [S, K, 2], as in `Outcome`; `blocks` and `errors` are [S, 2].
        group_users: The mean number of users in a group, [S].
        round_trip_s: The round trips of `/schedule` and of `/feedback`, [S, 2]; NaN where none was due.
    """

    delivered: Real
    blocks: Real
    errors: Real
    group_users: Real
    round_trip_s: Real


def decode(groups: Sequence[ScheduledGroup], channels: Complex, snr_db: float) -> Outcome:
    """Receive a plan's groups on the true channels [K, R, N], whose rows the user ids number.

    A block is decoded where the mutual information, averaged over its group, reaches its rate. A private
    block needs the common one first.
    """
    delivered = np.zeros((len(channels), 2))
    blocks, errors, acks = np.zeros(2, int), np.zeros(2, int), []
    for index, group in enumerate(groups):
        if not group.users:
            continue
        users = [int(user) for user in group.users]
        seen = channels[users, group.first_rb : group.first_rb + group.num_rbs].swapaxes(0, 1)
        common_rates, private_rates = (
            rates.mean(axis=0) for rates in stream_rates(seen, group.beams, snr_db)
        )
        common = common_rates >= group.common_rate
        private = common & (private_rates >= group.private_rates)
        rates = np.column_stack([group.common_rate * group.common_shares, group.private_rates])
        decoded = np.column_stack([common, private])
        sent = np.array([(group.common_mcs is not None, mcs is not None) for mcs in group.private_mcs])
        delivered[users] += rates * decoded * group.num_rbs / channels.shape[1]
        blocks += sent.sum(axis=0)
        errors += (sent & ~decoded).sum(axis=0)
        acks += [
            Ack(group=index, user_id=user, common=flags[0], private=flags[1])
            for user, flags in zip(group.users, decoded.tolist(), strict=True)
        ]
    return Outcome(delivered, (blocks[0], blocks[1]), (errors[0], errors[1]), acks)


def run_loop(
    cell: Client,
    population: Population,
    scheme: Scheme,
    settings: Settings,
    rng: np.random.Generator,
    on_slot: Callable[[], None] = lambda: None,
) -> Trace:
    """Sound, schedule, decode and acknowledge, in a cell that is new."""
    count = settings.warm_up + settings.slots
    trace = Trace(
        delivered=np.zeros((count, len(population), 2)),
        blocks=np.zeros((count, 2)),
        errors=np.zeros((count, 2)),
        group_users=np.zeros(count),
        round_trip_s=np.full((count, 2), np.nan),
    )
    in_flight: deque[tuple[int, list[Ack]]] = deque()
    for slot in range(count):
        time_s = slot * settings.slot_s
        due = slice(slot % settings.srs_period, None, settings.srs_period) if slot else slice(None)
        soundings = add_noise(population.uplink.at(time_s, due), settings.ul_snr_db, rng)
        sound_users(cell, [str(user) for user in range(len(population))[due]], soundings)
        plan = cell.schedule(
            slot,
            snr_db=settings.snr_db,
            method=scheme.method,
            ecm=scheme.ecm,
            max_users=scheme.max_users,
            rb_group_size=settings.rb_group_size,
            levelling=settings.levelling,
            target_bler=settings.target_bler,
            mcs_table=settings.mcs_table,
        )
        outcome = decode(plan.groups, population.downlink.at(time_s), settings.snr_db)
        trace.delivered[slot] = outcome.delivered
        trace.blocks[slot], trace.errors[slot] = outcome.blocks, outcome.errors
        trace.group_users[slot] = len(outcome.acks) / len(plan.groups)
        trace.round_trip_s[slot, 0] = plan.timing.round_trip_s
        in_flight.append((slot, outcome.acks))
        if len(in_flight) > settings.feedback_delay:
            start_s = perf_counter()
            cell.feedback(*in_flight.popleft())
            trace.round_trip_s[slot, 1] = perf_counter() - start_s
        on_slot()
    return trace
