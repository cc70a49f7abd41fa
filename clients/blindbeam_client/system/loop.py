"""The users' side of one cell, slot by slot: sound, ask for grants, decode and acknowledge."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from blindbeam_client.arrays import Complex, Integers, Real
from blindbeam_client.channels.model import add_noise
from blindbeam_client.client import Client
from blindbeam_client.grants import Allocation, BeamSet, Grant, HarqAck, SlotGrants
from blindbeam_client.link.phone import Dci, Phone, Reception
from blindbeam_client.link.receiver import receive
from blindbeam_client.link.transport_blocks import MCS_TABLES
from blindbeam_client.system.conditions import Conditions
from blindbeam_client.system.population import Link, Population
from blindbeam_client.system.routes import ROUTES, Scheduler
from blindbeam_client.system.settings import Scheme, Settings
from blindbeam_client.system.sounding import due_users, sound_users
from blindbeam_client.system.traffic import Arrivals, Ledger, Payload, Queue

_ACKED = (Reception.DECODED, Reception.DUPLICATE)


@dataclass(kw_only=True, slots=True)
class Counts:
    """One slot in numbers, which are the columns of the trace.

    Attributes:
        queued_bytes: Waiting after the slot; 0 with full buffers.
        common_bytes: The part of `delivered_bytes` that came in common blocks.
        first_blocks: Transport blocks sent for the first time, but for missed grants; `first_errors` failed.
        decoded_blocks: Transport blocks decoded, in any transmission; `lost_blocks` never will be.
        common_blocks: A common block counts once for each user who must decode it.
        mcs_sum: Over the first transmissions, like `layers_sum`.
        missed_grants: Those whose DCI did not reach the phone.
        unsized_grants: Retransmissions with a reserved MCS, of a block whose size the phone was never told.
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
    missed_grants: int = 0
    unsized_grants: int = 0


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
        conditions: Each user's, which a script may change between slots.
        answer: The last slot's. `receptions` says what became of each of its grants, by user.
        data_elements: The cell's, in a resource block, slot and layer.
    """

    def __init__(
        self, cell: Client, population: Population, scheme: Scheme, settings: Settings, seed: Sequence[int]
    ) -> None:
        if settings.own_gains and population.level_db is None:
            raise ValueError("--gains own needs a channel file with `path_gain_db`, such as munich or uma")
        self._cell, self._population, self._settings = cell, population, settings
        self._noise, traffic_rng, self._luck, self._control = np.random.default_rng(seed).spawn(4)
        users = len(population)
        levels_db = population.level_db if settings.own_gains else None
        self._levels_db = np.zeros(users) if levels_db is None else levels_db
        missed, lost = settings.missed_grants, settings.lost_acks
        self.conditions = [
            Conditions(place=user, live_antennas=count, missed_grants=missed, lost_acks=lost)
            for user, count in enumerate(population.user_antennas.tolist())
        ]
        self._receiver = settings.receiver(scheme.receiver)
        self._table = MCS_TABLES[scheme.mcs_table]
        self._arrivals = Arrivals(settings.traffic, users, settings.slot_s, traffic_rng)
        self.names = [f"ue{user}" for user in range(users)]
        self._numbers = {name: user for user, name in enumerate(self.names)}
        self._queues = [Queue(full=settings.traffic.kind == "full") for _ in range(users)]
        antennas = dict(zip(self.names, population.user_antennas.tolist(), strict=True))
        self._scheduler: Scheduler = ROUTES[scheme.route](cell, scheme, settings, antennas)
        self.data_elements = self._scheduler.data_elements
        self._phones = [self._new_phone() for _ in range(users)]
        self._in_flight: dict[tuple[int, int], Payload] = {}  # by user and process
        self._acks: dict[int, list[HarqAck]] = {}  # by the slot whose request takes them
        self._present: set[int] = set()
        self.known: set[int] = set()
        self.slot = 0
        self.answer: SlotGrants | None = None
        self.receptions: dict[int, Reception] = {}
        self._offered = 0

    @property
    def beams(self) -> Mapping[int, BeamSet]:
        """The sets that the last answer may name."""
        return self._scheduler.beams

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
            self._scheduler.delete_user(name)
        self._phones[user] = self._new_phone()
        self._present.discard(user)
        self.known.discard(user)
        return True

    def offer(self, user: int, size: int) -> None:
        """Let a packet of so many bytes arrive for a user in the next slot, beside the run's traffic."""
        if self._queues[user].full or size < 1:
            raise ValueError("a packet needs at least one byte, and traffic other than full buffers")
        self._queues[user].offer(self.slot, size)

    def step(self) -> Outcome:
        """Run the next slot.

        Raises:
            ContractError: The service's answer breaks a rule.
        """
        settings, queues, slot = self._settings, self._queues, self.slot
        if slot:
            self._sound(self._present.intersection(due_users(slot, len(queues), settings.srs_period)))
        packets = self._arrivals.draw()
        for user in self._present.intersection(np.flatnonzero(packets).tolist()):
            for _ in range(packets[user]):
                self.offer(user, settings.traffic.packet_bytes)
        busy = np.array([queue.busy for queue in queues])
        outcome = Outcome(busy=busy, granted=np.zeros_like(busy), delivered=np.zeros(len(busy), np.int64))

        waiting = {self.names[user]: queues[user].waiting for user in self.known if queues[user].waiting}
        buffers = None if settings.traffic.kind == "full" else waiting
        self.answer = answer = self._scheduler.plan(slot, buffers, self._acks.pop(slot, []))
        self.receptions = {}
        for dropped in answer.dropped:
            self._finish(self._numbers[dropped.user_id], dropped.harq, False, outcome)
        self._acks[slot + settings.ack_delay] = [
            ack for allocation in answer.allocations for ack in self._decode(allocation, outcome)
        ]

        outcome.offered_bytes = sum(queue.offered for queue in queues) - self._offered
        self._offered += outcome.offered_bytes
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
            in_flight=sum(payload.size for payload in self._in_flight.values()),
        )

    def downlink(self, slot: int, users: Sequence[int], allocation: Allocation) -> tuple[Complex, Real]:
        """The users' true channels on an allocation, [K, PRBs, A, N], and the root of each one's SNR, [K]."""
        band = slice(allocation.first_rb, allocation.first_rb + allocation.num_rbs)
        gains_db = np.array([self._settings.snr_db + self.conditions[user].downlink_db for user in users])
        channels = self._channels(self._population.downlink, slot, users, band)
        return channels, self._levels(users) * 10 ** (gains_db / 20)

    def _channels(self, link: Link, slot: int, users: Sequence[int], band: slice = slice(None)) -> Complex:
        conditions = [self.conditions[user] for user in users]
        channels = link.at(slot * self._settings.slot_s, [each.place for each in conditions], band)
        for channel, each in zip(channels, conditions, strict=True):
            channel[:, each.live_antennas :] = 0
        return channels

    def _levels(self, users: Sequence[int]) -> Real:
        conditions = (self.conditions[user] for user in users)
        return np.array([10 ** ((self._levels_db[each.place] + each.level_db) / 20) for each in conditions])

    def _new_phone(self) -> Phone:
        return Phone(self._receiver, self._table, self.data_elements, self._luck.random)

    def _sound(self, users: Iterable[int]) -> None:
        """The noise follows each user's level, so that the service sees that level at the same SNR."""
        by_ports: dict[int, list[int]] = {}
        for user in sorted(users):
            by_ports.setdefault(int(self._population.user_antennas[user]), []).append(user)
        for ports, alike in by_ports.items():
            clean = self._channels(self._population.uplink, self.slot, alike)[:, :, :ports]
            heard = add_noise(clean, self._settings.ul_snr_db, self._noise)
            heard *= self._levels(alike)[:, None, None, None]
            results = sound_users(self._cell, [self.names[user] for user in alike], heard)
            self.known.update(user for user, result in zip(alike, results, strict=True) if result.stored)

    def _decode(self, allocation: Allocation, outcome: Outcome) -> list[HarqAck]:
        """Send one allocation over the true channels, and return the acks that will reach the scheduler."""
        grants, common, num_rbs = allocation.grants, allocation.common, allocation.num_rbs
        users = [self._numbers[grant.user_id] for grant in grants]
        outcome.granted[users] = True
        outcome.grants += len(users)
        beams = self.beams[allocation.beams]
        common_grams, grams = receive(allocation, beams, *self.downlink(self.slot, users, allocation))

        acks = []
        for index, (user, grant) in enumerate(zip(users, grants, strict=True)):
            missed = self._control.random() < self.conditions[user].missed_grants
            cleared = False if common else None
            if common and common_grams is not None and not missed:
                cleared = self._phones[user].receive_common(common, num_rbs, common_grams[index])
                outcome.common_blocks += 1
                outcome.common_errors += not cleared
            gram = None if cleared is False else grams[index]
            self.receptions[user] = reception = self._transport_block(
                user, grant, num_rbs, gram, missed, outcome
            )
            if common and grant.user_id in common.shares:
                share = self._queues[user].take(common.shares[grant.user_id] // 8)
                self._settle(user, share, bool(cleared), outcome)
                outcome.common_bytes += share.size * bool(cleared)
            if self._control.random() < self.conditions[user].lost_acks:
                continue
            if missed and self._settings.missed_as == "dtx":
                acks.append(HarqAck(slot=self.slot, user_id=grant.user_id, dtx=True))
            else:
                acks.append(
                    HarqAck(
                        slot=self.slot, user_id=grant.user_id, private=reception in _ACKED, common=cleared
                    )
                )
        return acks

    def _transport_block(
        self, user: int, grant: Grant, num_rbs: int, gram: Complex | None, missed: bool, outcome: Outcome
    ) -> Reception:
        """One transmission. `gram` is None behind a missed common block."""
        if not grant.tb_bits:  # a user of /schedule who has only the common stream
            return Reception.FAILED if gram is None else Reception.DECODED
        phone, key, first = self._phones[user], (user, grant.harq), grant.transmission == 1
        if first:
            self._in_flight[key] = self._queues[user].take(grant.tb_bits // 8)
            if grant.ndi is None:
                phone.expect(grant.harq, grant.tb_bits, grant.mcs)
        reception = (
            Reception.MISSED if missed else phone.receive(Dci.of(grant, num_rbs), gram, self._in_flight[key])
        )
        decoded = reception is Reception.DECODED
        outcome.missed_grants += missed
        outcome.unsized_grants += reception is Reception.UNSIZED
        if first and not missed:
            outcome.first_blocks += 1
            outcome.first_errors += not decoded
            outcome.mcs_sum += grant.mcs
            outcome.layers_sum += grant.layers
        if reception in _ACKED or grant.transmission == self._scheduler.transmissions:
            self._finish(user, grant.harq, decoded, outcome)
        return reception

    def _finish(self, user: int, harq: int, decoded: bool, outcome: Outcome) -> None:
        """Settle a process's bytes. A block that the service drops may be settled already, either way."""
        if (payload := self._in_flight.pop((user, harq), None)) is not None:
            self._settle(user, payload, decoded, outcome)
            outcome.decoded_blocks += decoded
            outcome.lost_blocks += not decoded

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
