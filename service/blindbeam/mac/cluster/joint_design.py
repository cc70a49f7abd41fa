"""A joint beam set: one set for each cell of a cluster, designed to be sent in the same slot."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from blindbeam.mac.cluster.joint_beams import Network, joint_beams
from blindbeam.mac.cluster.overheard import Overheard, victim_numbers
from blindbeam.mac.mu_mimo.design import Designer, DesignRequest, most_paired
from blindbeam.mac.mu_mimo.pool import Design
from blindbeam.mac.options import Options
from blindbeam.numerics.types import Integers, Reals
from blindbeam.phy import PathEstimate, Precoders, Rates
from blindbeam.phy.csit import attenuated, by_polarization
from blindbeam.phy.precoding.design import precoders_of

MOST_USERS = 24
"""How many of a cell's are weighed in one design."""

PAST_THE_TOP = 2.0
"""Times the top MCS's SINR, at which a rate levels off."""

_SPREAD = 0.3  # of the weights' logarithms, so that designs differ and slots have a choice
_LEAST_POWER = 1e-4
_MOST_SNR = 1e9


class Member(NamedTuple):
    """One cell's part in a joint design."""

    request: DesignRequest
    estimates: Mapping[str, PathEstimate]
    options: Options
    overheard: Overheard


def design_jointly(members: Mapping[str, Member], seed: int) -> dict[str, list[Design]]:
    """A set for each cell, or none for one that does best to be silent."""
    cells = {cell_id: _JointDesigner(member) for cell_id, member in members.items() if member.estimates}
    if not cells:
        return {}
    beams, interference = joint_beams(_network(cells, np.random.default_rng(seed)))
    joint = zlib.crc32(beams.tobytes()) or 1
    return {
        cell_id: [design._replace(joint=joint) for design in cell.adopt(*own)]
        for (cell_id, cell), *own in zip(cells.items(), beams, interference, strict=True)
    }


class _JointDesigner(Designer):
    """It has one stream for each user. So two layers need two polarisations."""

    def __init__(self, member: Member) -> None:
        request, estimates, options, self.overheard = member
        for layers in options.layers, 1:
            super().__init__(request, estimates, self.overheard.cell, replace(options, layers=layers))
            self._known = self._csit(np.arange(len(estimates)))
            if by_polarization(self._known) or self._layers.max() == 1:
                break
        self.rows = {user: row for row, user in enumerate(estimates)}
        self.most = most_paired(self._cell, options, self._layers.max())
        self.top = PAST_THE_TOP * options.table.entries[-1]["sinr"]

    def terms(self) -> tuple[Reals, Reals, Reals]:
        """The users' weights, gains and noises."""
        antennas = np.array([estimate.receive_antennas for estimate in self._estimates])
        return self._priorities * self._layers, self._factors * antennas / self._layers, self._noises

    def moments(self, links: Sequence[int]) -> list[NDArray[Any]]:
        """Those of its own users and of some overheard ones, in units of the noise, for the form f^H R f."""
        both = self._known.second_moments, self.overheard.on_streams(links, by_polarization(self._known))
        floors = (np.einsum("knn->k", moments).real.clip(_MOST_SNR * self._options.noise) for moments in both)
        return [
            moments.conj() * (_MOST_SNR / floor)[:, None, None]
            for moments, floor in zip(both, floors, strict=True)
        ]

    def adopt(self, beams: NDArray[Any], interference: Reals) -> list[Design]:
        """The set of these padded beams, without the users whom they starve; or none."""
        users, size = self._known.second_moments.shape[:2]
        beams, self._noises = beams[:users, :size], self._noises + interference[:users]
        beams = beams.astype(np.complex128)
        beams /= np.linalg.norm(beams).clip(1)
        chosen = np.flatnonzero(np.vecdot(beams, beams).real > _LEAST_POWER)
        csit = attenuated(self._known, self._noises)
        while chosen.size:
            sent = np.zeros_like(beams)
            sent[chosen] = beams[chosen]
            designs, fed = self._finish(
                chosen, _of(precoders_of(csit, sent, self._options.snr_db), chosen), False
            )
            if designs:
                return designs
            chosen = chosen[fed]
        return []


def _of(precoders: Precoders, chosen: Integers) -> Precoders:
    rates = precoders.predicted
    predicted = Rates(rates.common_rates[chosen], 0.0, rates.private_rates[chosen])
    return replace(precoders, beams=precoders.beams[np.append(0, 1 + chosen)], predicted=predicted)


def _network(cells: Mapping[str, _JointDesigner], rng: np.random.Generator) -> Network:
    rows = {cell_id: cell.rows for cell_id, cell in cells.items()}
    users = max(map(len, rows.values()))
    firsts = {cell_id: users * index for index, cell_id in enumerate(cells)}
    victims = [victim_numbers(cell_id, cell.overheard.links, rows, firsts) for cell_id, cell in cells.items()]
    parts = [cell.moments(list(links)) for cell, links in zip(cells.values(), victims, strict=True)]
    size, heard = max(own.shape[-1] for own, _ in parts), max(map(len, victims))
    moments = np.zeros((len(cells), users + heard, size, size), np.complex64)
    overheard, terms = np.zeros((len(cells), heard), np.int64), np.zeros((3, len(cells), users))
    terms[2] = 1
    for c, (cell, (own, others), links) in enumerate(zip(cells.values(), parts, victims, strict=True)):
        n = own.shape[-1]
        moments[c, : len(own), :n, :n], moments[c, users : users + len(others), :n, :n] = own, others
        overheard[c, : len(links)], terms[:, c, : len(own)] = list(links.values()), cell.terms()
    weights = terms[0] * np.exp(_SPREAD * rng.standard_normal(terms[0].shape))
    most, top = np.array([(cell.most, cell.top) for cell in cells.values()]).T
    return Network(moments, overheard, weights / (weights.max() or 1), terms[1], terms[2], most, top)
