"""One cell of the service's slot scheduler, run in this process on beams that the caller designs."""

import asyncio
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import orjson

from blindbeam.mac.cluster.joint_design import PAST_THE_TOP
from blindbeam.mac.mu_mimo.design import HEADROOM, DesignRequest, Proposal
from blindbeam.mac.mu_mimo.pairing import fair_share_rates, peak_rates
from blindbeam.mac.mu_mimo.pool import PAIRED, Design
from blindbeam.mac.nr.five_qi import DEFAULT_5QI, FIVE_QIS
from blindbeam.mac.options import Options
from blindbeam.mac.policy import policy_for
from blindbeam.mac.slot.buffers import FULL
from blindbeam.mac.slot.schedule import CellSlot, SlotRequest, schedule_slot
from blindbeam.mac.slot.state import SlotState
from blindbeam.mac.tables import PRIVATE
from blindbeam.mac.ue import link_adaptation
from blindbeam.mac.ue.flows import DEFAULT, Flow
from blindbeam.phy.cell import Cell, Nr, Slice
from blindbeam_client.answers import read
from blindbeam_client.arrays import Complex, Real
from blindbeam_client.grants import Allocation, BeamSet, DroppedBlock, HarqAck
from blindbeam_client.system.limits import Limits
from blindbeam_client.system.roster import Buffers, bytes_by_flow
from blindbeam_client.system.settings import Scheme

_URGENCY = 2.0  # on the priority of a user who waits for a retransmission
_LEAST_POWER = 1e-5
_FORGET_SLOTS = 100  # without a grant, after which link adaptation starts anew
_OPTIONS = "levelling", "target_bler", "mcs_table", "layers", "policy"


class OwnBeams:
    """Its pool holds the last set that it was given.

    Attributes:
        keeps_sets: Whether it holds the earlier ones too, as the service would.
        sinr_range: From that of the lowest MCS to that past which nothing is gained.
    """

    def __init__(self, cell: Mapping[str, Any], scheme: Scheme) -> None:
        """`cell` is the service's answer about it."""
        self._cell, self._state = (
            Cell(
                resource_blocks=cell["resource_blocks"],
                rb_spacing_hz=cell["rb_spacing_hz"],
                nr=Nr(**vars(Limits.of(cell))),
                slices=tuple(Slice(name, **shares) for name, shares in (cell.get("slices") or {}).items()),
            ),
            SlotState(),
        )
        self._state.configure({}, self._cell.slices)
        given = {name: getattr(scheme, name) for name in _OPTIONS}
        self._options = Options(
            snr_db=0, **{name: value for name, value in given.items() if value is not None}
        )
        self._state.pool.repurpose(self._cell, self._options, 0)
        sinrs = self._options.table.entries["sinr"]
        self.sinr_range = float(sinrs[0]), PAST_THE_TOP * float(sinrs[-1])
        self._new: dict[int, BeamSet] = {}
        self._noises, self.keeps_sets = np.ones(0), False

    def waiting(self, users: Sequence[str], buffers: Buffers) -> list[str]:
        """Let these be the cell's users, and return those with data or a retransmission."""
        state = self._state
        state.enrol(users)
        self._queued = np.full(len(state.flows), FULL if buffers is None else 0)
        for user, own in (buffers or {}).items():
            for name, size in bytes_by_flow(own).items():
                self._queued[row := state.flow_rows(user)[name]] = size
                if isinstance(own, Mapping) and isinstance(status := own[name], Mapping):
                    state.flows["queued_ms"][row] = status["waited_ms"]
        state.flows["bytes"] = self._queued
        return [
            user
            for user, again in zip(state.ids, self._nacked(), strict=True)
            if again or buffers is None or buffers.get(user)
        ]

    def put_flows(self, user: str, flows: Mapping[str, Mapping[str, Any]]) -> None:
        """As `PUT /users/{user_id}/flows` takes them."""
        own = {}
        for name, fields in flows.items():
            five_qi = fields.get("five_qi", DEFAULT_5QI)
            if five_qi not in FIVE_QIS or fields.get("slice", DEFAULT) not in self._state.slice_names:
                raise ValueError(f"flow {name!r} needs a standardised five_qi, and a slice that the cell has")
            own[name] = Flow(five_qi, *FIVE_QIS[five_qi])._replace(**fields)
        self._state.configure({user: own}, self._cell.slices)

    def demands(self, users: Sequence[str], snrs: Real) -> Real:
        """Each one's priority, and link adaptation's factors on its noise, one layer and two, [K, 4]."""
        state, table, rows = self._state, self._options.table, self._state.rows_of(users)
        # A user who is believed too weak for any beam sends no acks that could show otherwise.
        for row in np.flatnonzero(state.ues["passed_over"] >= _FORGET_SLOTS).tolist():
            link_adaptation.start(state.ues[row : row + 1])
        deviations = link_adaptation.quantile(self._options.target_bler)
        factors = link_adaptation.factors(state.ues[rows], deviations)
        self._noises = factors[:, link_adaptation.NOISE]
        layers, believed = self._options.layers, snrs * factors[:, 1:].max(axis=1) / self._noises
        state.consider(
            users, layers * peak_rates(believed, table), layers * fair_share_rates(believed, table)
        )
        # The service's designs leave one step of levelling to the slots, but this set lasts only a few.
        policy = policy_for(dataclasses.replace(self._options, levelling=self._options.levelling + 1))
        priorities = state.design_priorities(policy) * _URGENCY ** self._nacked()
        return np.column_stack([priorities[rows], factors])

    def retire(self) -> None:
        """Make way for new sets."""
        if not self.keeps_sets:
            self._state.pool.retire(0, self._state.plans)

    def take(self, users: Sequence[str], beams: Complex, signals: Real, disturbances: Real) -> None:
        """A set for the users of the last `demands`, as `subband_beams` gives it, but [PRBs, 2 K, N]."""
        weights = beams.reshape(len(beams), -1, 2, beams.shape[-1])[:, : len(users)] * HEADROOM
        sent = np.vecdot(weights, weights).real.mean(axis=0) > _LEAST_POWER
        weights = weights * sent[..., None]
        weights[:, ~sent[:, 0]] = weights[:, ~sent[:, 0], ::-1]
        chosen, layers = np.flatnonzero(sent.any(axis=1)), sent.sum(axis=1)

        def mean(values: Real) -> Real:
            """Over a user's subbands and layers."""
            by_user = values.mean(axis=0).reshape(-1, 2)[: len(users)]
            return np.asarray((by_user * sent).sum(axis=1)[chosen] / layers[chosen])

        # A set's SINRs are for the stated noise, and the design was for what link adaptation believes.
        paired, share = np.zeros(len(chosen), PAIRED), mean(1 / disturbances)
        rest = 1 - share + share / self._noises[chosen]
        paired["sinr"][:, PRIVATE] = np.expm1(mean(np.log1p(signals / disturbances))) / rest
        paired["noise_share"], paired["layers"] = share / self._noises[chosen] / rest, layers[chosen]
        paired["factor"], paired["local"] = 1.0, (0.0, link_adaptation.BEAM_VARIANCE)
        state, names = self._state, [users[k] for k in chosen.tolist()]
        if names:
            weights = np.concatenate([0 * weights[:, :1], weights[:, chosen]], axis=1)
            design = Design(names, weights[0].astype(np.complex64), paired, 0, 1.0, 0.0)
            (made,) = state.admit(Proposal([design])).values()
            self._new[made.id] = BeamSet(id=made.id, users=tuple(names), weights=weights)

    def plan(self, slot: int, acks: Sequence[HarqAck]) -> dict[str, Any]:
        """The fields of `SlotGrants` for what was last `waiting`, but for the slot's number and timing."""
        state, request = self._state, SlotRequest(list(map(vars, acks)), self._options)
        planned = CellSlot(state, request, self._queued, self._cell, _no_design)
        asyncio.run(schedule_slot([planned], slot))
        new, dropped, self._new, state.dropped = self._new, state.dropped, {}, []
        return {
            "allocations": tuple(map(Allocation.from_json, orjson.loads(planned.allocations))),
            "beams": new,
            "keep_beams": frozenset(state.pool.places(in_use=True)),
            "ignored_acks": planned.ignored_acks,
            "dropped": tuple(read(DroppedBlock, each) for each in dropped),
        }

    def _nacked(self) -> Any:
        tbs = self._state.tbs
        return np.isin(np.arange(len(self._state.ids)), tbs["user"][tbs["nacked"]])


async def _no_design(request: DesignRequest) -> Proposal:
    """A user without a beam waits for the caller's next set."""
    return Proposal()
