"""The rival: a scheduler whose beams come from eType II reports, and not from soundings.

Only the beams are its own. HARQ, link adaptation, fairness, the limits and the grants are the service's code,
run in this process, so that a comparison is one of feedback alone. docs/network.md describes it.
"""

import time
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from blindbeam_client.answers import Timing, read
from blindbeam_client.arrays import Complex, Real
from blindbeam_client.baselines.etype2 import EType2
from blindbeam_client.baselines.methods import Baseline
from blindbeam_client.baselines.ports import port_antennas
from blindbeam_client.baselines.subband_beams import Streams, subband_beams
from blindbeam_client.baselines.tracking import Csi, Reporter, Tracker
from blindbeam_client.channels.site import Panel
from blindbeam_client.grants import BeamCache, HarqAck, SlotGrants
from blindbeam_client.system.limits import Limits
from blindbeam_client.system.roster import Buffers, Cells, Roster
from blindbeam_client.system.settings import Scheme, Settings

_MANY = 2**16
_SET_SLOTS = 10  # the most for which a set is sent. Fewer leave link adaptation no time; more starve users.


class FeedbackScheduler:
    """It designs anew whenever reports arrive or the users who wait change, and between rare reports too.

    Attributes:
        overheard: By cell and user, the second moments with which the cells spare each other's users. They
            are [N, N] in units of the noise. With none, each cell is alone.
    """

    def __init__(self, cells: Cells, scheme: Scheme, settings: Settings) -> None:
        from blindbeam_client.system.own_beams import OwnBeams  # It loads the service's kernels.

        described = next(iter(cells)).cell()
        array = described.get("array") or {"columns": described["antennas"]}
        panel, limits = read(Panel, array), Limits.of(described)
        combination = 8 if scheme.combination is None and panel.antennas >= 32 else scheme.combination
        codebook = Baseline("etype2", combination=combination).codebook_of(
            panel, described["resource_blocks"]
        )
        assert isinstance(codebook, EType2)
        self._ports, self._widths = port_antennas(panel), np.diff(codebook.starts, append=codebook.blocks)
        self._roster, self._delay, self._shape = Roster(cells), settings.report_delay, codebook.ports
        self._lead, self._count = settings.lead, settings.count
        self._antennas = {user: count for users in cells.values() for user, count in users.items()}
        self._reporters = {user: Reporter(codebook, scheme.layers) for user in self._antennas}
        self._trackers: dict[str, Tracker] = {}
        self._under_way: deque[tuple[int, str, Csi]] = deque()
        self._macs = [OwnBeams(described, scheme) for _ in cells]
        self._users = [list(users) for users in cells.values()]
        self._designed: list[list[str]] = [[] for _ in cells]
        self._period = settings.report_period
        self._measured = 0  # the slot of the newest reports' pilots
        self._renewed = 0  # that of the last round of sets
        self._most = limits.dmrs_ports, min(limits.max_grants or _MANY, scheme.max_users or _MANY)
        self.overheard: list[dict[str, Complex]] = [{} for _ in cells]
        self.data_elements, self.beams = limits.data_elements, [BeamCache() for _ in cells]

    def keep_sets(self) -> None:
        """Let slots choose among earlier sets too. That pays for users at rest, and costs once they walk."""
        for mac in self._macs:
            mac.keeps_sets = True

    def report(
        self, slot: int, users: Sequence[str], channels: Complex, interference: Real, rng: np.random.Generator
    ) -> None:
        """Let users measure these channels. A user's first report takes no time."""
        for user, channel, heard in zip(users, channels, interference.tolist(), strict=True):
            csi = self._reporters[user].measure(channel[:, : self._antennas[user], self._ports], heard, rng)
            if user in self._trackers:
                self._under_way.append((slot + self._delay, user, csi))
            else:
                self._trackers[user] = Tracker(csi, self._shape, self._antennas[user])

    def plan(self, slot: int, buffers: Buffers, acks: Sequence[HarqAck]) -> list[SlotGrants]:
        started_s, parts, news = time.perf_counter(), self._roster.split(buffers, acks), False
        while self._under_way and self._under_way[0][0] <= slot - slot % self._count - self._lead:
            arrival, user, csi = self._under_way.popleft()
            self._measured = arrival - self._delay
            if tracker := self._trackers.get(user):
                tracker.take(csi)
            news = True
        waiting = [
            mac.waiting([user for user in users if user in self._trackers], own)
            for mac, users, (own, _) in zip(self._macs, self._users, parts, strict=True)
        ]
        if renew := news or slot - self._renewed >= _SET_SLOTS:
            self._renewed = slot
        stale = [renew or now != before for now, before in zip(waiting, self._designed, strict=True)]
        together, self._designed = any(stale) and any(self.overheard), waiting
        if due := [cell for cell, users in enumerate(waiting) if users and (together or stale[cell])]:
            self._design(due, (slot + _SET_SLOTS / 2 - self._measured) / self._period)
        answers = [mac.plan(slot, own) for mac, (_, own) in zip(self._macs, parts, strict=True)]
        timing = Timing(round_trip_s=time.perf_counter() - started_s, server_s={})
        grants = [SlotGrants(slot=slot, timing=timing, **fields) for fields in answers]
        for held, answer in zip(self.beams, grants, strict=True):
            held.update(answer)
        return grants

    def delete_user(self, user_id: str) -> None:
        del self._trackers[user_id]

    def put_flows(self, user_id: str, flows: Mapping[str, Mapping[str, Any]]) -> None:
        self._macs[self._roster.cell_of[user_id]].put_flows(user_id, flows)

    def _design(self, cells: Sequence[int], age: float) -> None:
        """For reports that will be so many periods old while the sets are sent."""
        waiting, size = [self._designed[cell] for cell in cells], len(self._ports)
        users = max(map(len, waiting))
        places = {user: c * users + k for c, own in enumerate(waiting) for k, user in enumerate(own)}
        spared = [[user for user in self.overheard[cell] if user in places] for cell in cells]
        reported = np.zeros((len(cells), len(self._widths), users, 2, size), np.complex64)
        moments = np.zeros((len(cells), users + max(map(len, spared)), size, size), np.complex64)
        overheard = np.zeros((len(cells), moments.shape[1] - users), np.int64)
        spread, weights, gains = np.zeros((3, len(cells), users, 2))
        noises = np.ones(len(cells) * users)  # with what acks have taught, and the reported interference
        for c, (cell, own) in enumerate(zip(cells, waiting, strict=True)):
            trackers = [self._trackers[user] for user in own]
            demands = self._macs[cell].demands(own, np.array([each.snrs.mean() for each in trackers]))
            for k, (tracker, (priority, noise, one, two)) in enumerate(zip(trackers, demands, strict=True)):
                snrs, trust, directions = (
                    tracker.snrs / noise,
                    tracker.trust_at(age),
                    tracker.latest.report.directions,
                )
                rank, noises[c * users + k] = snrs.shape[1], noise * tracker.latest.disturbance
                reported[c, :, k, :rank] = directions * np.sqrt(trust * snrs)[..., None]
                moments[c, k], spread[c, k] = tracker.rest(trust), snrs.mean()
                weights[c, k, :rank], gains[c, k] = priority, (max(one, two), two)
        for c, (cell, others) in enumerate(zip(cells, spared, strict=True)):
            for v, user in enumerate(others):
                moment = self.overheard[cell][user][self._ports[:, None], self._ports]
                moments[c, users + v], overheard[c, v] = moment / noises[places[user]], places[user]
        spread, weights, gains = (each.reshape(len(cells), -1) for each in (spread, weights, gains))
        by_stream = reported.reshape(*reported.shape[:2], -1, size)
        streams = Streams(by_stream, moments, spread, weights / weights.max(), gains, overheard)
        for cell in cells:
            self._macs[cell].retire()
        # With one layer a phone has an antenna to reject interference, which no report shows. So slots
        # get a set of single layers too, and link adaptation tells them which rank does better.
        singles = streams._replace(weights=streams.weights * np.tile([1, 0], users))
        for each in [streams, singles][: 1 + weights[:, 1::2].any()]:
            found = subband_beams(each, *self._most, self._macs[0].sinr_range)
            for cell, own, (beams, *powers) in zip(cells, waiting, zip(*found, strict=True), strict=True):
                on_antennas = beams.repeat(self._widths, axis=0)[..., np.argsort(self._ports)]
                self._macs[cell].take(own, on_antennas, *powers)
