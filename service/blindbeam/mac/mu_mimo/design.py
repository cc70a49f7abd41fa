"""Designing beam sets. This is the slow part, and touches no state, so it can run beside the slots."""

import enum
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from blindbeam.mac.mu_mimo.pairing import couple, fair_share_rates, pair, peak_rates
from blindbeam.mac.mu_mimo.pool import INTERFERERS, PAIRED, BeamSet, Design
from blindbeam.mac.mu_mimo.rank import behind_mmse, best_single_layers, conditioning
from blindbeam.mac.options import Options
from blindbeam.mac.tables import COMMON, PRIVATE, Table
from blindbeam.mac.ue.link_adaptation import BEAM_VARIANCE
from blindbeam.numerics.types import Complexes, Flags, Integers, Reals
from blindbeam.phy import (
    METHODS,
    Cell,
    Csit,
    PathEstimate,
    PrecoderOptions,
    Precoders,
    estimate_downlink,
    precode,
)
from blindbeam.phy.csit import attenuated

HEADROOM = np.float32(1 - 2**-22)
"""Scales the weights that are sent, so that rounding to single precision never exceeds the power."""

MAX_COVERING_SETS = 16
"""How many sets are designed at a time for users who have none."""

_NEGLIGIBLE = 0.02  # the power of a layer that is not sent, of its user's or, if common, of the whole
_MOVED = 4.0  # the factor by which a beam's signal must change for it to be given up
_ALIKE = 0.98  # the correlation from which a design is one that the pool has already
_TRIES = 8
_GENEROSITY = 1.7  # on the SINRs in pairing: the precoder can turn a user off, but cannot add one
_TYPICAL, _ONE_LAYER_GAIN = 4.0, 2.6  # a paired user's SINR, and what one layer multiplies it by
_ROOM_BELOW = 2.0  # Two layers must promise so many times the lowest MCS, or a small error would stop both.
_USERS_A_PORT = 7 / 12  # Some of those who could take two layers get one.
_COMMON_GAIN = 1.05  # what a common stream must promise to be worth the transport blocks that it will lose


class Demand(NamedTuple):
    """A user to design for, as it was when the design was asked for. The factors are link adaptation's."""

    priority: float
    noise_factor: float
    one_layer_factor: float
    two_layers_factor: float
    sounded_s: float  # the time of the estimate that its beams were last checked against


class Goal(enum.Enum):
    BEST = "the best set for these users"
    COVER = "as many sets as give each a beam"
    CHECK = "no set, but only whether their beams still fit"
    FALLBACK = "a set for each of them alone, to be kept outside the pool"
    RECALL = "no design, but those of their fallback beams that still fit"
    JOINT = "a set for each cell of a cluster, all to be sent at once"


class DesignRequest(NamedTuple):
    users: Mapping[str, Demand]
    goal: Goal = Goal.BEST


class Proposal(NamedTuple):
    """What a designer found.

    Attributes:
        users: Those who were considered; the two rates are theirs.
        unreachable: Those of them for whom there is no beam at all.
        moved: The beams that no longer fit their users, as the set's id and the user.
        sounded_s: The times of the estimates that beams were checked against.
        unheard: By user, a guess at what the cells that do not hear it add to its noise, over that noise.
    """

    designs: Sequence[Design] = ()
    users: Sequence[str] = ()
    peak_rates: Reals = np.zeros(0)
    fair_share_rates: Reals = np.zeros(0)
    unreachable: Collection[str] = ()
    moved: Sequence[tuple[int, str]] = ()
    sounded_s: Mapping[str, float] = {}
    unheard: Mapping[str, float] = {}


def propose(
    request: DesignRequest,
    estimates: Mapping[str, PathEstimate],
    cell: Cell,
    options: Options,
    pool: Mapping[int, BeamSet],
    signals: Mapping[str, Sequence[tuple[int, float]]],
    whole: Collection[int] = (),
) -> Proposal:
    """Design the sets that the pool lacks, and find those of its beams that are out of date.

    Args:
        signals: For each user to check, the ids of the sets that it is in, each with its beam's `signal`.
        whole: The sets of which no beam has been given up. Only they make a design needless.
    """
    moved = []
    for user, listed in signals.items():
        if held := [(pool[set_id], signal) for set_id, signal in listed if set_id in pool]:
            own = np.array([beams.weights[1 + beams.users.index(user)] for beams, _ in held])
            fits = still_fit(own, [signal for _, signal in held], estimates[user], cell, options)
            moved += [(beams.id, user) for (beams, _), fit in zip(held, fits, strict=True) if not fit]
    if request.goal is Goal.CHECK:
        return Proposal(moved=moved)
    known = [pool[set_id] for set_id in (pool.keys() & whole) - {set_id for set_id, _ in moved}]
    return Designer(request, estimates, cell, options).propose(known)._replace(moved=moved)


def still_fit(
    beams: NDArray[np.complex64],
    signals: Sequence[float],
    estimate: PathEstimate,
    cell: Cell,
    options: Options,
) -> list[bool]:
    """Whether each of a user's beams, [B, 2, N], brings it about the `signal` that it was designed for."""
    (gains,) = _gains(_moments([estimate], cell, options), beams).tolist()
    return [signal / _MOVED <= gain <= signal * _MOVED for signal, gain in zip(signals, gains, strict=True)]


class Designer:
    """Designs for those of a request's users who have an estimate."""

    def __init__(
        self, request: DesignRequest, estimates: Mapping[str, PathEstimate], cell: Cell, options: Options
    ) -> None:
        self._users, self._estimates = list(estimates), list(estimates.values())
        self._cell, self._options, self._band = cell, options, range(cell.resource_blocks)
        self._request, self._cover = request, request.goal is Goal.COVER
        demands = np.array([request.users[user] for user in estimates]).T.copy()
        self._priorities, self._noises, one, two, _ = demands
        self._by_rank = np.array([one, two])
        most = min(options.layers, cell.nr.dmrs_ports)
        self._layers = np.array([min(most, estimate.receive_antennas) for estimate in self._estimates])
        coupling = couple(self._estimates, cell, self._band, options.snr_db, options.ecm, most)
        self._coupling = coupling._replace(snrs=coupling.snrs / self._noises)
        # Pairing reckons with one SINR a user, so one layer counts as the two that would carry as much.
        typical = np.minimum(self._coupling.snrs / 2, _TYPICAL)
        self._conditioning = conditioning(self._estimates)
        two = two * behind_mmse(typical, self._conditioning)
        halves = np.sqrt(1 + _ONE_LAYER_GAIN * typical * one) - 1
        self._factors = np.where(self._layers > 1, np.maximum(two, halves) / typical.clip(1e-30), one)

    def propose(self, pool: Collection[BeamSet] = ()) -> Proposal:
        """What was asked for, less the sets that the pool has already."""
        if self._request.goal is Goal.FALLBACK:
            designs, left = [one for k in range(len(self._users)) for one in self._alone(k)], np.arange(0)
        else:
            designs, left = self._covering() if self._cover else (self._best(), np.arange(0))
        done = np.setdiff1d(np.arange(len(self._users)), left)
        users, table = [self._users[index] for index in done], self._options.table
        snrs = self._coupling.snrs * self._factors
        return Proposal(
            [design for design in designs if not any(_alike(design, known) for known in pool)],
            users,
            (self._layers * peak_rates(snrs, table))[done],
            (self._layers * fair_share_rates(snrs, table))[done],
            set(users).difference(*(design.users for design in designs)) if self._cover else (),
        )

    def _best(self) -> list[Design]:
        among = np.arange(len(self._users))
        for _ in range(_TRIES):  # The neediest users may turn out to be beyond any beam.
            chosen = self._pair(among)
            if designs := self._design(chosen):
                return self._or_one_layer(designs)
            among = np.setdiff1d(among, chosen)
        return []

    def _or_one_layer(self, designs: list[Design]) -> list[Design]:
        """Where most users came out with one layer, beams that were meant for one may do better."""
        layers = designs[-1].paired["layers"].mean()
        if self._layers.max() == 1 or layers > 1.4:
            return designs
        estimates = dict(zip(self._users, self._estimates, strict=True))
        single = Designer(self._request, estimates, self._cell, replace(self._options, layers=1))._best()
        return single if single and layers == 1 else designs + single

    def _covering(self) -> tuple[list[Design], Integers]:
        """The sets, and the users whose turn did not come. The last resort is a beam alone."""
        designs: list[Design] = []
        left = np.arange(len(self._users))
        while left.size and len(designs) < MAX_COVERING_SETS:
            if not (new := self._design(self._pair(left))[-1:]):
                new, left = self._alone(left[0]), left[1:]
            designs += new
            left = np.setdiff1d(left, [self._users.index(user) for design in new for user in design.users])
        return designs, left

    def _alone(self, index: int) -> list[Design]:
        return self._precode(np.array([index]), "mrt", keep_starved=True)

    def _pair(self, among: Integers) -> Integers:
        priorities, factors = np.zeros(len(self._users)), _GENEROSITY * self._factors
        priorities[among] = self._priorities[among]
        most = most_paired(self._cell, self._options, self._layers.max())
        return np.flatnonzero(pair(self._coupling, factors, priorities, most, self._options.table.span))

    def _design(self, chosen: Integers) -> list[Design]:
        """One design without a common stream, after one with it if that promises more. Slots choose."""
        first = self._precode(chosen, self._options.method)
        if not (first and first[0].common_layers):
            return first
        plain = self._precode(chosen, "sdma")
        fits = first[0].common_layers + first[0].paired["layers"].sum() <= self._cell.nr.dmrs_ports
        return (
            first + plain
            if fits and not (plain and first[0].metric <= _COMMON_GAIN * plain[0].metric)
            else plain
        )

    def _precode(self, chosen: Integers, method: str, *, keep_starved: bool = False) -> list[Design]:
        """One design or none. While some user is left under the lowest MCS, it is made again without it."""
        options = self._options
        while chosen.size:
            csit = attenuated(self._csit(chosen), self._noises[chosen])
            precoders = precode_for(csit, self._priorities[chosen], method, options)
            designs, fed = self._finish(chosen, precoders, keep_starved)
            if designs:
                return designs
            chosen = chosen[fed]
        return []

    def _csit(self, chosen: Integers) -> Csit:
        estimates = [self._estimates[index] for index in chosen]
        return estimate_downlink(
            estimates, self._cell, self._band, self._options.ecm, int(self._layers.max())
        )

    def _finish(
        self, chosen: Integers, precoders: Precoders, keep_starved: bool
    ) -> tuple[list[Design], Flags]:
        """The set that these precoders make, unless they starve someone; and whom they do not."""
        options, priorities = self._options, self._priorities[chosen]
        beams, layers, sinrs = _by_layer(precoders)
        moments = _moments([self._estimates[index] for index in chosen], self._cell, options)
        believed = self._choose_ranks(chosen, moments, beams, layers, sinrs[:, PRIVATE])
        fed = (layers[1:] > 0) & (keep_starved | (believed >= options.table.entries[0]["sinr"]))
        if not fed.all():
            return [], fed
        paired = _paired(_gains(moments, beams[1:]), options.noise)
        sinrs *= 1 + paired["noise_share"][:, None] * (self._noises[chosen, None] - 1)
        paired["sinr"], paired["layers"] = sinrs.clip(max=1e12), layers[1:]
        common = precoders.predicted.common_rates / max(layers[0], 1)
        common = np.log2(1 + (np.exp2(common) - 1) * self._by_rank[0, chosen]).min()
        metric = priorities @ (np.log2(1 + believed) * layers[1:]) + priorities.max() * layers[0] * common
        users = [self._users[index] for index in chosen]
        return [Design(users, beams, paired, int(layers[0]), options.noise, float(metric))], fed

    def _choose_ranks(
        self,
        chosen: Integers,
        moments: Complexes,
        beams: NDArray[np.complex64],
        layers: Integers,
        sinrs: Reals,
    ) -> Reals:
        """Give one layer to whom it brings more, then to whom it costs least until the DMRS ports suffice.

        The last three are changed to match. Returns the SINRs as link adaptation would correct them.
        """
        factors, double = self._by_rank[:, chosen], np.flatnonzero(layers[1:] == 2)
        if double.size:
            mixed, gains = best_single_layers(moments[double], beams[1 + double])
            apart = behind_mmse(sinrs[double], self._conditioning[chosen[double]])
            by_rank = np.array([gains * sinrs[double], apart])
            table = self._options.table
            one, two = np.log2(1 + by_rank * factors[:, double]).clip(max=table.highest_rate)
            two *= two > _ROOM_BELOW * table.lowest_rate
            losses = self._priorities[chosen[double]] * (2 * two - one)
            single = losses < 0
            single[losses.argsort()[: max(layers.sum() - self._cell.nr.dmrs_ports, 0)]] = True
            rows = 1 + double[single]
            beams[rows, 0], beams[rows, 1], layers[rows] = mixed[single] * HEADROOM, 0, 1
            sinrs[double] = np.where(single, *by_rank)
        believed: Reals = sinrs * np.where(layers[1:] == 1, *factors)
        return believed


def most_paired(cell: Cell, options: Options, layers: int) -> int:
    """How many users of up to so many layers the call and the cell's limits allow in one set."""
    by_ports = cell.nr.dmrs_ports if layers == 1 else round(cell.nr.dmrs_ports * _USERS_A_PORT)
    return min(options.most_paired(cell.antennas), by_ports, cell.max_grants or by_ports)


def precode_for(csit: Csit, priorities: Reals, method: str, options: Options) -> Precoders:
    """Precode for users of these priorities, as far as the method heeds them."""
    weights = priorities if METHODS[method].optimises and priorities.any() else None
    return precode(
        csit, options.snr_db, method, PrecoderOptions(weights=weights, max_iterations=options.max_iterations)
    )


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


def _moments(estimates: Sequence[PathEstimate], cell: Cell, options: Options) -> Complexes:
    return estimate_downlink(estimates, cell, range(cell.resource_blocks), options.ecm).second_moments


def _gains(moments: Complexes, beams: NDArray[np.complex64]) -> Reals:
    """The mean power that each of B beams, [B, 2, N], brings an antenna of each user, [K, B]."""
    layers = beams.reshape(-1, beams.shape[-1]).astype(np.complex128)
    gains: Reals = np.vecdot(layers, layers @ moments).real.reshape(len(moments), -1, 2).sum(axis=2)
    return gains.clip(0.0, 1e30)


def _paired(gains: Reals, noise: float) -> Table:
    """Where each paired user's disturbance comes from."""
    count = len(gains)
    paired = np.zeros(count, PAIRED)
    paired["signal"], paired["factor"], paired["local"] = gains.diagonal(), 1.0, (0.0, BEAM_VARIANCE)
    leaks = gains * (1 - np.eye(count))
    totals = noise + leaks.sum(axis=1, keepdims=True)
    strongest = np.argsort(-leaks, axis=1)[:, :INTERFERERS]
    paired["noise_share"] = noise / totals[:, 0]
    paired["interferers"][:, : strongest.shape[1]] = strongest
    paired["leak_shares"][:, : strongest.shape[1]] = np.take_along_axis(leaks, strongest, axis=1) / totals
    return paired


def _alike(design: Design, known: BeamSet) -> bool:
    """Whether two sets send the same to the same users, but for each layer's phase."""
    return design.users == known.users and np.abs(np.vecdot(design.weights, known.weights)).sum() > _ALIKE
