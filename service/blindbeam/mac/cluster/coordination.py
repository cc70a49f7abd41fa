"""Within a slot: which set each cell of a cluster should send, and what its users then hear of the others.

The cluster starts from the joint set with the highest metric. Then each cell in turn takes, of all its sets,
the one that adds most to the cluster's metric given the others' choices, or stays silent.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from blindbeam.mac.cluster.overheard import Leaks, Link, victim_numbers
from blindbeam.mac.tables import NOBODY, Table
from blindbeam.numerics.jit import kernel, leaf
from blindbeam.numerics.types import Integers, Reals

OFFER = np.dtype(
    [
        ("user", "<i4"),  # its row in its cell, or NOBODY if this beam would not be sent
        ("signal", "<f4"),  # over the stated noise, like `rest` and `interference`
        ("rest", "<f4"),  # the believed noise, and the set's other beams
        ("weight", "<f4"),  # of the rate of a layer
        ("enough", "<f4"),  # the SINR past which it gains nothing
        ("interference", "<f4"),  # from the other cells; the cluster fills in this and the next
        ("discount", "<f4"),  # on the metric of its bits
        ("first_rb", "<i2"),  # where it is sent in the end
        ("prbs", "<i2"),
    ]
)
"""What a paired user's cell and the cluster tell each other."""

_CELL = np.dtype([(name, "<i8") for name in ("first_set", "sets", "first_user", "first_link", "links")])
_SET = np.dtype([(name, "<i8") for name in ("cell", "first", "size", "joint", "leaks")])

_ROUNDS = 2
_OTHER_SETS = 0.2  # the discount on those that were not chosen, which may fill what the chosen one leaves


class Neighbour(NamedTuple):
    """One cell: its users' rows, its pool's sets, its links, and its paired users' `leaks` along those."""

    rows: Mapping[str, int]
    sets: Table
    links: list[Link]
    leaks: Leaks


class Leakage(NamedTuple):
    """All of a cluster's cells in flat tables, whose users, sets and paired users are numbered through.

    Attributes:
        joint_sets: The rows of the sets that are parts of a joint one, those of each side by side.
        victims: The user at the end of each link. The last number stands for those who are not planned here.
    """

    cells: Table
    sets: Table
    joint_sets: Integers
    victims: Integers
    leaks: Leaks
    users: int


def victims_of(cells: Mapping[str, Neighbour]) -> Integers:
    """`Leakage.victims`, which holds until a cell's users or links change."""
    rows = {cell_id: cell.rows for cell_id, cell in cells.items()}
    *starts, nobody = np.cumsum([0, *map(len, rows.values())]).tolist()
    firsts, victims = dict(zip(cells, starts, strict=True)), []
    for cell_id, cell in cells.items():
        numbers = victim_numbers(cell_id, cell.links, rows, firsts)
        victims += [numbers.get(place, nobody) for place in range(len(cell.links))]
    return np.array(victims, np.int64)


def leakage_of(cells: Mapping[str, Neighbour], victims: Integers) -> Leakage:
    counts = np.array([(len(one.sets), len(one.rows), len(one.links)) for one in cells.values()])
    table, sets = np.zeros(len(cells), _CELL), np.zeros(counts[:, 0].sum(), _SET)
    table["first_set"], table["first_user"], table["first_link"] = (counts.cumsum(axis=0) - counts).T
    table["sets"], table["links"] = counts[:, 0], counts[:, 2]
    sets["cell"] = np.repeat(np.arange(len(cells)), counts[:, 0])
    for name in "size", "joint":
        sets[name] = np.concatenate([one.sets[name] for one in cells.values()])
    areas = sets["size"] * table["links"][sets["cell"]]
    sets["first"], sets["leaks"] = sets["size"].cumsum() - sets["size"], areas.cumsum() - areas
    joint = np.flatnonzero(sets["joint"] * sets["size"])
    leaks = np.concatenate([one.leaks.ravel() for one in cells.values()])
    joint = joint[sets["joint"][joint].argsort(kind="stable")]
    return Leakage(table, sets, joint, victims, leaks, int(counts[:, 1].sum()))


@kernel
def choose_sets(net: Leakage, snrs: Reals, offers: Table) -> None:
    """Fill in each offer's `interference` and `discount`. `snrs` are the cells' powers over the noise."""
    heard, chosen = np.zeros(net.users + 1), np.full(len(net.cells), NOBODY)
    active, leaked = np.full(net.users + 1, NOBODY), np.zeros(len(net.victims))
    best, most, first = net.joint_sets[:0], 0.0, 0
    for stop in range(1, len(net.joint_sets) + 1):
        parts = net.joint_sets[first:stop]
        if (
            stop == len(net.joint_sets)
            or net.sets[net.joint_sets[stop]]["joint"] != net.sets[parts[0]]["joint"]
        ):
            metric, first = 0.0, stop
            heard[:] = 0
            for s in parts:
                _send(net, snrs, offers, s, leaked, heard, active, 1)
            for s in parts:
                metric += _metric_of_set(net, offers, s, heard)
            if metric > most:
                best, most = parts, metric
    heard[:], active[:] = 0, NOBODY
    for s in best:
        chosen[net.sets[s]["cell"]] = s
        _send(net, snrs, offers, s, leaked, heard, active, 1)

    for _ in range(_ROUNDS):
        for c, cell in enumerate(net.cells):
            _send(net, snrs, offers, chosen[c], leaked, heard, active, -1)
            chosen[c] = _best_response(net, snrs, offers, cell, chosen[c], leaked, heard, active)
            _send(net, snrs, offers, chosen[c], leaked, heard, active, 1)

    for s, beams in enumerate(net.sets):
        choice, first_user = chosen[beams["cell"]], net.cells[beams["cell"]]["first_user"]
        for offer in offers[beams["first"] : beams["first"] + beams["size"]]:
            offer["interference"] = heard[first_user + offer["user"]]
            offer["discount"] = 1.0 if choice == s else 0.0 if choice == NOBODY else _OTHER_SETS


@kernel
def sum_interference(net: Leakage, snrs: Reals, offers: Table) -> None:
    """Once the bands are allocated: the mean that each user with a grant hears on its resource blocks."""
    active = np.full(net.users + 1, NOBODY)
    for beams in net.sets:
        for row in range(beams["first"], beams["first"] + beams["size"]):
            if offers[row]["prbs"]:
                active[net.cells[beams["cell"]]["first_user"] + offers[row]["user"]] = row
                offers[row]["interference"] = 0
    for beams in net.sets:
        cell = net.cells[beams["cell"]]
        for k in range(beams["size"]):
            sent = offers[beams["first"] + k]
            for link in range(cell["links"] * (sent["prbs"] > 0)):
                heard_by = active[net.victims[cell["first_link"] + link]]
                if heard_by != NOBODY:
                    victim = offers[heard_by]
                    stop = min(sent["first_rb"] + sent["prbs"], victim["first_rb"] + victim["prbs"])
                    overlap = max(stop - max(sent["first_rb"], victim["first_rb"]), 0) / victim["prbs"]
                    power = snrs[beams["cell"]] * net.leaks[beams["leaks"] + k * cell["links"] + link]
                    victim["interference"] = min(victim["interference"] + overlap * power, 1e30)


@leaf
def _best_response(
    net: Leakage,
    snrs: Reals,
    offers: Table,
    cell: Any,
    last: int,
    leaked: Reals,
    heard: Reals,
    active: Integers,
) -> int:
    """The set whose metric most exceeds what it takes from other cells' users, or `NOBODY`."""
    best, most = NOBODY, 0.0
    for turn in range(-1 if last != NOBODY else 0, cell["sets"]):  # The last choice spares most of the work.
        s = last if turn < 0 else cell["first_set"] + turn
        gain = _metric_of_set(net, offers, s, heard)
        if gain > most and s != best:
            _leak(net, snrs, offers, s, leaked)
            for link in range(cell["links"]):
                user = net.victims[cell["first_link"] + link]
                if active[user] != NOBODY and gain > most:
                    offer = offers[active[user]]
                    before, after = _sinr(offer, heard[user]), _sinr(offer, heard[user] + leaked[link])
                    gain -= offer["weight"] * math.log((1 + before) / (1 + after))
            if gain > most:
                best, most = s, gain
    return best


@leaf
def _send(
    net: Leakage, snrs: Reals, offers: Table, s: int, leaked: Reals, heard: Reals, active: Integers, sign: int
) -> None:
    """Turn a set on, or off with a `sign` of -1."""
    if s == NOBODY:
        return
    beams = net.sets[s]
    cell = net.cells[beams["cell"]]
    _leak(net, snrs, offers, s, leaked)
    for link in range(cell["links"]):
        user = net.victims[cell["first_link"] + link]
        heard[user] = max(heard[user] + sign * leaked[link], 0.0)
    for row in range(beams["first"], beams["first"] + beams["size"]):
        if offers[row]["user"] != NOBODY:
            active[cell["first_user"] + offers[row]["user"]] = row if sign > 0 else NOBODY


@leaf
def _leak(net: Leakage, snrs: Reals, offers: Table, s: int, leaked: Reals) -> None:
    """What a set sends along each of its cell's links."""
    beams = net.sets[s]
    links, snr = net.cells[beams["cell"]]["links"], snrs[beams["cell"]]
    for link in range(links):
        leaked[link] = 0.0
    for k in range(beams["size"]):
        if offers[beams["first"] + k]["user"] != NOBODY:
            for link, leak in enumerate(net.leaks[beams["leaks"] + k * links :][:links]):
                leaked[link] += snr * leak


@leaf
def _metric_of_set(net: Leakage, offers: Table, s: int, heard: Reals) -> float:
    beams, metric = net.sets[s], 0.0
    first_user = net.cells[beams["cell"]]["first_user"]
    for offer in offers[beams["first"] : beams["first"] + beams["size"]]:
        if offer["user"] != NOBODY:
            metric += offer["weight"] * math.log(1 + _sinr(offer, heard[first_user + offer["user"]]))
    return metric


@leaf
def _sinr(offer: Any, interference: float) -> float:
    return float(min(offer["signal"] / (offer["rest"] + interference), offer["enough"]))
