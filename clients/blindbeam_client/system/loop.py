"""The users' side of one cell, slot by slot: sound, ask for grants, decode and acknowledge."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from blindbeam_client.arrays import Integers
from blindbeam_client.channels.model import add_noise
from blindbeam_client.client import Client
from blindbeam_client.grants import Allocation, Grant, HarqAck
from blindbeam_client.link.receiver import RECEIVERS, SoftBuffer, receive
from blindbeam_client.link.transport_blocks import DATA_ELEMENTS, MCS_TABLES
from blindbeam_client.system.population import Population
from blindbeam_client.system.routes import ROUTES, Scheduler
from blindbeam_client.system.settings import Scheme, Settings
from blindbeam_client.system.sounding import due_users, sound_users
from blindbeam_client.system.traffic import Arrivals, Ledger, Payload, Queue


@dataclass(kw_only=True, slots=True)
class Counts:
    """One slot in numbers, which are the columns of the trace.

    Attributes:
        queued_bytes: Waiting after the slot; 0 with full buffers.
        common_bytes: The part of `delivered_bytes` that came in common blocks.
        first_blocks: Transport blocks sent for the first time, of which `first_errors` failed.
        decoded_blocks: Transport blocks decoded, in any transmission; `lost_blocks` failed their last.
        common_blocks: A common block counts once for each user who must decode it.
        mcs_sum: Over the first transmissions, like `layers_sum`.
    """

    offered_bytes: int = 0
    delivered_bytes: int = 0
    lost_bytes: int = 0
    queued_bytes: int = 0
    common_bytes: int = 0
    allocations: int = 0
    used_rbs: int = 0
    grants: int = 0
    first_blocks: int = 0
    first_errors: int = 0
    decoded_blocks: int = 0
    lost_blocks: int = 0
    common_blocks: int = 0
    common_errors: int = 0
    mcs_sum: int = 0
    layers_sum: int = 0
    delivered_packets: int = 0
    lost_packets: int = 0
    new_beam_sets: int = 0
    round_trip_ms: float = 0.0
    server_ms: float = 0.0


@dataclass(kw_only=True, slots=True, eq=False)
class Outcome(Counts):
    """What one slot brought.

    Attributes:
        busy: Whether each user was waiting for data, [K]; `granted` is whether it had a grant.
        delivered: The bytes that each received, [K].
        delays: The slots that each packet took which is now whole, counting its first and this one.
    """

    busy: NDArray[np.bool_]
    granted: NDArray[np.bool_]
    delivered: Integers
    delays: list[int] = field(default_factory=list)
    feedback_ms: float = 0.0


class ClosedLoop:
    """Users in a cell that is new. They are named `ue0`, `ue1` and so on, and take part once they `join`.

    Attributes:
        known: The users of whom the service holds an estimate. The others' data waits.
    """

    def __init__(
        self, cell: Client, population: Population, scheme: Scheme, settings: Settings, seed: Sequence[int]
    ) -> None:
        if settings.own_gains and population.level_db is None:
            raise ValueError("--gains own needs a channel file with `path_gain_db`, such as munich or uma")
        self._cell, self._population, self._settings = cell, population, settings
        self._noise, traffic_rng, self._luck = np.random.default_rng(seed).spawn(3)
        users = len(population)
        levels_db = population.level_db if settings.own_gains else None
        self._levels = np.ones(users) if levels_db is None else 10 ** (levels_db / 20)
        self._receiver = RECEIVERS[scheme.receiver](10 ** (settings.gap_db / 10))
        self._table = MCS_TABLES[scheme.mcs_table]
        self._arrivals = Arrivals(settings.traffic, users, settings.slot_s, traffic_rng)
        self.names = [f"ue{user}" for user in range(users)]
        self._numbers = {name: user for user, name in enumerate(self.names)}
        self._queues = [Queue(full=settings.traffic.kind == "full") for _ in range(users)]
        antennas = dict(zip(self.names, population.user_antennas.tolist(), strict=True))
        self._scheduler: Scheduler = ROUTES[scheme.route](cell, scheme, settings, antennas)
        self._in_flight: dict[tuple[int, int], tuple[Payload, SoftBuffer]] = {}  # by user and process
        self._acks: dict[int, list[HarqAck]] = {}  # by the slot whose request takes them
        self._present: set[int] = set()
        self.known: set[int] = set()
        self.slot = 0

    def join(self, users: Sequence[int]) -> None:
        """Let users into the cell, with a first sounding."""
        self._present.update(users)
        self._sound(users)

    def leave(self, user: int) -> bool:
        """Take a user out of the cell, unless data or acks of its are still under way."""
        name = self.names[user]
        awaited = (ack.user_id for acks in self._acks.values() for ack in acks)
        if self._queues[user].busy or name in awaited:
            return False
        if user in self.known:
            self._cell.delete_user(name)
        self._present.discard(user)
        self.known.discard(user)
        return True

    def step(self) -> Outcome:
        """Run the next slot.

        Raises:
            ContractError: The service's answer breaks a rule.
        """
        settings, queues, slot = self._settings, self._queues, self.slot
        if slot:
            self._sound(self._present.intersection(due_users(slot, len(queues), settings.srs_period)))
        offered = sum(queue.offered for queue in queues)
        packets = self._arrivals.draw()
        for user in self._present.intersection(np.flatnonzero(packets).tolist()):
            for _ in range(packets[user]):
                queues[user].offer(slot, settings.traffic.packet_bytes)
        busy = np.array([queue.busy for queue in queues])
        outcome = Outcome(busy=busy, granted=np.zeros_like(busy), delivered=np.zeros(len(busy), np.int64))

        waiting = {self.names[user]: queues[user].waiting for user in self.known if queues[user].waiting}
        buffers = None if settings.traffic.kind == "full" else waiting
        answer = self._scheduler.plan(slot, buffers, self._acks.pop(slot, []))
        self._acks[slot + settings.ack_delay] = [
            ack for allocation in answer.allocations for ack in self._decode(allocation, outcome)
        ]

        outcome.offered_bytes = sum(queue.offered for queue in queues) - offered
        outcome.delivered_bytes = int(outcome.delivered.sum())
        outcome.queued_bytes = sum(queue.waiting for queue in queues)
        outcome.allocations = len(answer.allocations)
        outcome.used_rbs = sum(allocation.num_rbs for allocation in answer.allocations)
        outcome.delivered_packets, outcome.new_beam_sets = len(outcome.delays), len(answer.beams)
        outcome.round_trip_ms = 1e3 * answer.timing.round_trip_s
        outcome.server_ms = 1e3 * answer.timing.server_s.get("total", math.nan)
        outcome.feedback_ms = 1e3 * self._scheduler.feedback_s
        self.slot += 1
        return outcome

    def ledger(self) -> Ledger:
        """Where every byte is now. Each figure is counted by itself, and none as what the others leave."""
        return Ledger(
            offered=sum(queue.offered for queue in self._queues),
            delivered=sum(queue.delivered for queue in self._queues),
            lost=sum(queue.lost for queue in self._queues),
            queued=sum(queue.count_queued() for queue in self._queues),
            in_flight=sum(payload.size for payload, _ in self._in_flight.values()),
        )

    def _sound(self, users: Iterable[int]) -> None:
        """The noise follows each user's level, so that the service sees that level at the same SNR."""
        by_ports: dict[int, list[int]] = {}
        for user in sorted(users):
            by_ports.setdefault(int(self._population.user_antennas[user]), []).append(user)
        for ports, alike in by_ports.items():
            clean = self._population.uplink.at(self.slot * self._settings.slot_s, alike)[:, :, :ports]
            heard = add_noise(clean, self._settings.ul_snr_db, self._noise)
            heard *= self._levels[alike, None, None, None]
            results = sound_users(self._cell, [self.names[user] for user in alike], heard)
            self.known.update(user for user, result in zip(alike, results, strict=True) if result.stored)

    def _decode(self, allocation: Allocation, outcome: Outcome) -> list[HarqAck]:
        """Send one allocation over the true channels, and return what its users will report."""
        grants, common = allocation.grants, allocation.common
        users = [self._numbers[grant.user_id] for grant in grants]
        outcome.granted[users] = True
        outcome.grants += len(users)
        band = slice(allocation.first_rb, allocation.first_rb + allocation.num_rbs)
        channels = self._population.downlink.at(self.slot * self._settings.slot_s, users, band)
        amplitudes = self._levels[users] * 10 ** (self._settings.snr_db / 20)
        beams = self._scheduler.beams[allocation.beams]
        common_gram, gram = receive(allocation, beams, channels, amplitudes)
        elements = DATA_ELEMENTS * allocation.num_rbs

        cleared: list[bool | None] = [None] * len(users)
        if common and common_gram is not None:
            mcs = self._table[common.mcs]
            information = self._receiver.information(common_gram, np.full(len(users), mcs.order))
            for index, bits in enumerate(information):
                soft = SoftBuffer(common.tb_bits, mcs, self._luck.random())
                soft.add(bits / common.layers, elements * common.layers)
                cleared[index] = self._decodes(soft)
            outcome.common_blocks += len(users)
            outcome.common_errors += cleared.count(False)

        orders = np.array([self._table[grant.mcs].order for grant in grants])
        information = self._receiver.information(gram, orders).tolist()
        acks = []
        for user, grant, bits, heard in zip(users, grants, information, cleared, strict=True):
            decoded = self._transport_block(user, grant, None if heard is False else bits, elements, outcome)
            if common and grant.user_id in common.shares:
                share = self._queues[user].take(common.shares[grant.user_id] // 8)
                self._settle(user, share, bool(heard), outcome)
                outcome.common_bytes += share.size * bool(heard)
            acks.append(HarqAck(slot=self.slot, user_id=grant.user_id, private=decoded, common=heard))
        return acks

    def _transport_block(
        self, user: int, grant: Grant, bits: float | None, elements: int, outcome: Outcome
    ) -> bool:
        """One transmission that brings `bits` an element, or None behind a missed common block."""
        if not grant.tb_bits:  # a user of /schedule who has only the common stream
            return bits is not None
        key = user, grant.harq
        if grant.transmission == 1:
            empty = SoftBuffer(grant.tb_bits, self._table[grant.mcs], self._luck.random())
            self._in_flight[key] = self._queues[user].take(grant.tb_bits // 8), empty
        payload, soft = self._in_flight[key]
        decoded = False
        if bits is not None:
            soft.add(bits / grant.layers, elements * grant.layers)
            decoded = self._decodes(soft)
        if grant.transmission == 1:
            outcome.first_blocks += 1
            outcome.first_errors += not decoded
            outcome.mcs_sum += grant.mcs
            outcome.layers_sum += grant.layers
        if decoded or grant.transmission == self._scheduler.transmissions:
            del self._in_flight[key]
            self._settle(user, payload, decoded, outcome)
            outcome.decoded_blocks += decoded
            outcome.lost_blocks += not decoded
        return decoded

    def _decodes(self, soft: SoftBuffer) -> bool:
        return bool(self._receiver.error_rate(soft) <= soft.luck)

    def _settle(self, user: int, payload: Payload, delivered: bool, outcome: Outcome) -> None:
        if delivered:
            outcome.delivered[user] += payload.size
        else:
            outcome.lost_bytes += payload.size
        for packet in self._queues[user].settle(payload, delivered=delivered):
            if packet.damaged:
                outcome.lost_packets += 1
            else:
                outcome.delays.append(self.slot + 1 - packet.arrival_slot)
