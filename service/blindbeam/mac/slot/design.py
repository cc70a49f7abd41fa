"""Designing beam sets. This is the slow part, and touches no state, so it can run beside the slots."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from blindbeam.mac.fairness import dues_for
from blindbeam.mac.mcs import MCS_TABLES
from blindbeam.mac.plan import COMMON, HEADROOM, PRIVATE, Policy
from blindbeam.mac.selection import Coupling, couple, select
from blindbeam.mac.slot.beams import BeamSet
from blindbeam.mac.slot.tables import INTERFERERS, MEMBER, Table
from blindbeam.numerics.types import Integers, Reals
from blindbeam.phy import METHODS, Cell, PathEstimate, PrecoderOptions, Precoders, estimate_downlink, precode

MAX_COVERING_SETS = 16
"""How many sets are designed at a time for users who have none."""

_NEGLIGIBLE = 0.02  # the power of a layer that is not sent, of its user's or, if common, of the whole
_MOVED = 4.0  # the factor by which a member's signal must change for its beam to be given up
_ALIKE = 0.98  # the correlation from which a design is one that the pool has already
_TRIES = 8
_COMMON_GAIN = 1.05  # what a common stream must promise to be worth the blocks that it will lose
_LEVELLING_BY_CHOICE = 1.0  # So much is left to the slots: a set outlives the weights of its moment.


class Design(NamedTuple):
    """A set that has no id yet, with its `MEMBER`s, whose rows are not filled in."""

    users: list[str]
    weights: NDArray[np.complex64]
    members: Table
    common_layers: int
    noise: float
    worth: float  # its weighted rate, at what the users' loops have learnt


class Proposal(NamedTuple):
    """What a designer found, for `SlotState.admit`.

    Attributes:
        users: Those who were considered; `peaks` and `dues` are theirs.
        moved: The beams that no longer fit their users, as the set's id and the user.
        sounded_s: The times of the estimates that beams were checked against.
    """

    designs: list[Design]
    users: list[str]
    peaks: Reals
    dues: Reals
    moved: Sequence[tuple[int, str]] = ()
    sounded_s: Mapping[str, float] = {}


class Designer:
    """Designs for some users with data waiting, given their `USER` accounts."""

    def __init__(
        self, estimates: Mapping[str, PathEstimate], accounts: Table, cell: Cell, policy: Policy
    ) -> None:
        self._users, self._estimates = list(estimates), list(estimates.values())
        self._cell, self._policy, self._band = cell, policy, range(cell.resource_blocks)
        self._table = MCS_TABLES[policy.mcs_table]
        self._averages = accounts["average"].copy()
        self._factors = 10 ** (accounts["loops"]["offsets_db"][:, PRIVATE, 0].astype(np.float64) / 10)
        self._coupling = couple(self._estimates, cell, self._band, policy.snr_db, policy.ecm, policy.layers)
        self._layers = np.array([min(policy.layers, one.receive_antennas) for one in self._estimates])
        snrs = self._coupling.snrs * self._factors
        self._peaks = self._layers * np.log2(1 + snrs).clip(max=self._table.highest_rate)
        self._dues = self._layers * dues_for(snrs, self._table)

    def best(self, pool: Collection[BeamSet] = ()) -> Proposal:
        """The set that is worth most at today's weights, unless the pool has it."""
        among, designs = np.arange(len(self._users)), list[Design]()
        for _ in range(_TRIES):  # The neediest users may turn out to be beyond any beam.
            chosen, weights = self._select(among)
            if not chosen.size or (designs := self._design(chosen, weights)):
                break
            among = np.setdiff1d(among, chosen)
        designs = [design for design in designs if not any(_alike(design, known) for known in pool)]
        return Proposal(designs, self._users, self._peaks, self._dues)

    def covering(self) -> Proposal:
        """Sets that have a beam for each user between them. The last resort is a beam alone."""
        designs: list[Design] = []
        left = np.arange(len(self._users))
        while left.size and len(designs) < MAX_COVERING_SETS:
            new = self._design(*self._select(left))[-1:]
            if not new:
                new, left = self._design(left[:1], np.ones(1), alone=True), left[1:]
            designs += new
            served = {user for design in new for user in design.users}
            left = left[[self._users[index] not in served for index in left]] if left.size else left
        done = np.setdiff1d(np.arange(len(self._users)), left)
        return Proposal(designs, [self._users[index] for index in done], self._peaks[done], self._dues[done])

    def _select(self, among: Integers) -> tuple[Integers, Reals]:
        """Who is served together, and their fairness weights."""
        snrs, log_gains, leaks = self._coupling
        pairs = np.ix_(among, among)
        (weights,), _ = select(
            Coupling(snrs[among], log_gains[pairs], leaks[pairs]),
            self._factors[None, among],
            self._averages[among],
            np.ones(1),
            max_users=self._policy.group_limit(self._cell.antennas),
            levelling=max(self._policy.levelling - _LEVELLING_BY_CHOICE, 0.0),
            dues=self._dues[among],
            rates=(self._table.lowest_rate, self._table.highest_rate),
        )
        return among[weights > 0], weights[weights > 0]

    def _design(self, chosen: Integers, weights: Reals, *, alone: bool = False) -> list[Design]:
        """One design without a common stream, after one with it if that promises more. Slots choose."""
        first = self._without_the_starved(
            chosen, weights, "mrt" if alone else self._policy.method, keep=alone
        )
        if not (first and first.common_layers):
            return [first] if first else []
        plain = self._without_the_starved(chosen, weights, "sdma", keep=False)
        if plain is None:
            return [first]
        return [first, plain] if first.worth > _COMMON_GAIN * plain.worth else [plain]

    def _without_the_starved(
        self, chosen: Integers, weights: Reals, method: str, *, keep: bool
    ) -> Design | None:
        """Precode, and again for the others while some user is left under the lowest MCS."""
        policy, lowest_sinr = self._policy, self._table.ladder[0]["sinr"]
        while chosen.size:
            estimates = [self._estimates[index] for index in chosen]
            csit = estimate_downlink(estimates, self._cell, self._band, policy.ecm, policy.layers)
            options = PrecoderOptions(
                weights=weights if METHODS[method].optimises else None, max_iterations=policy.max_iterations
            )
            beams, layers, sinrs = _by_layer(precode(csit, policy.snr_db, method, options))
            fed = (layers[1:] > 0) & (keep | (sinrs[:, PRIVATE] * self._factors[chosen] >= lowest_sinr))
            if fed.all():
                noise = 10 ** (-policy.snr_db / 10)
                members = _members(_gains(estimates, beams[1:], self._cell, policy), noise)
                members["sinr"], members["layers"] = sinrs.clip(max=1e12), layers[1:]
                rates = np.log2(1 + sinrs * self._factors[chosen, None])
                worth = (
                    weights @ (rates[:, PRIVATE] * layers[1:])
                    + weights.max() * layers[0] * rates[:, COMMON].min()
                )
                users = [self._users[index] for index in chosen]
                return Design(users, beams, members, int(layers[0]), noise, float(worth))
            chosen, weights = chosen[fed], weights[fed]
        return None


def moved_members(
    estimates: Mapping[str, PathEstimate],
    signals: Mapping[str, Sequence[tuple[int, float]]],
    pool: Mapping[int, BeamSet],
    cell: Cell,
    policy: Policy,
) -> list[tuple[int, str]]:
    """The beams that bring their users far more or far less than they were designed to.

    Args:
        signals: For each user to check, the ids of the sets that it is in, each with the member's `signal`.
    """
    moved = []
    for user, listed in signals.items():
        if not (memberships := [(pool[set_id], signal) for set_id, signal in listed if set_id in pool]):
            continue
        own = np.array([beams.weights[1 + beams.users.index(user)] for beams, _ in memberships])
        (gains,) = _gains([estimates[user]], own, cell, policy).tolist()
        moved += [
            (beams.id, user)
            for (beams, signal), gain in zip(memberships, gains, strict=True)
            if not signal / _MOVED <= gain <= signal * _MOVED
        ]
    return moved


def _by_layer(precoders: Precoders) -> tuple[NDArray[np.complex64], Integers, Reals]:
    """The beams, sent layers first, [K + 1, 2, N]; how many those are; and a layer's SINRs, [K, 2]."""
    given = precoders.beams.reshape(len(precoders.beams), -1, precoders.beams.shape[-1])
    beams = np.zeros((len(given), 2, given.shape[2]), np.complex64)
    beams[:, : given.shape[1]] = given * HEADROOM
    powers = np.vecdot(beams, beams).real
    sent = powers > _NEGLIGIBLE * powers.sum(axis=1, keepdims=True)
    sent[0] &= powers[0].sum() > _NEGLIGIBLE
    beams[~sent] = 0
    beams[~sent[:, 0]] = beams[~sent[:, 0], ::-1]
    layers = sent.sum(axis=1)
    rates = np.empty((len(beams) - 1, 2))
    rates[:, COMMON] = precoders.predicted.common_rates / max(layers[0], 1)
    rates[:, PRIVATE] = precoders.predicted.private_rates / layers[1:].clip(1)
    return beams, layers, np.exp2(rates) - 1


def _gains(
    estimates: Sequence[PathEstimate], beams: NDArray[np.complex64], cell: Cell, policy: Policy
) -> Reals:
    """The mean power that each of B beams, [B, 2, N], brings an antenna of each user, [K, B]."""
    moments = estimate_downlink(estimates, cell, range(cell.resource_blocks), policy.ecm).second_moments
    layers = beams.reshape(-1, cell.antennas).astype(np.complex128)
    gains: Reals = np.vecdot(layers, layers @ moments).real.reshape(len(estimates), -1, 2).sum(axis=2)
    return gains.clip(0.0, 1e30)


def _members(gains: Reals, noise: float) -> Table:
    """Where each member's disturbance comes from."""
    count = len(gains)
    members = np.zeros(count, MEMBER)
    members["signal"], members["trim"] = gains.diagonal(), 1.0
    leaks = gains * (1 - np.eye(count))
    totals = noise + leaks.sum(axis=1, keepdims=True)
    strongest = np.argsort(-leaks, axis=1)[:, :INTERFERERS]
    members["noise_share"] = noise / totals[:, 0]
    members["interferers"][:, : strongest.shape[1]] = strongest
    members["leak_shares"][:, : strongest.shape[1]] = np.take_along_axis(leaks, strongest, axis=1) / totals
    return members


def _alike(design: Design, known: BeamSet) -> bool:
    """Whether two sets send the same to the same users, but for each layer's phase."""
    return design.users == known.users and np.abs(np.vecdot(design.weights, known.weights)).sum() > _ALIKE
