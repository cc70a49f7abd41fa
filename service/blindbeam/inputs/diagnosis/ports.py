"""An axis that was taken for a user's ports by its length, but holds OFDM symbols or users.

Ports share their paths' delays and directions, and differ in their gains. Symbols share the gains too, and
users share nothing.
"""

import numpy as np

from blindbeam.inputs.diagnosis.case import Case
from blindbeam.inputs.limits import Array

_ALIKE, _UNLIKE = 0.985, 0.25
_SAME_DIRECTION_RAD = 0.8  # of the phase from one column to the next
_OVER_NOISE = 8.0
_ADVICE = "If they are the user's ports, say so in `axes`"


def doubts(case: Case) -> list[str]:
    """Say so if a port carries the same channel as the one before it, or has no path in common with it."""
    for port, (alike, shared) in enumerate(zip(*_compare_ports(case), strict=True), 1):
        if shared < _UNLIKE:
            return [
                f"ports {port - 1} and {port} have no path in common, so that axis may be users: "
                f"POST /soundings with their user_ids, or check the order of the axes. {_ADVICE}"
            ]
        if alike > _ALIKE and case.taps.own_weight > 1.5:  # a lone path's gains may well agree
            return [
                f"ports {port - 1} and {port} carry the same channel, so that axis may be OFDM symbols: "
                f"send one of them, or their mean. {_ADVICE}"
            ]
    return []


def _compare_ports(case: Case) -> tuple[Array, Array]:
    """Compare each port with the one before.

    Returns:
        Their correlation, with weak taps counting as much as strong ones; and the share of their amplitude
        that lies at the same delay and in about the same direction, which is 1 if either is too weak to tell.
    """
    antennas, columns, own = case.cell.antennas, case.cell.panel.columns, case.taps.own
    weights, noise = case.taps.weights[:own], case.noise_share / len(case.comb) * antennas
    taps = case.taps.values[:own].reshape(own, -1, antennas)  # [taps, ports, antennas]
    energies = np.vecdot(taps, taps).real + 1e-30
    scales = 2 / (energies[:, 1:] + energies[:, :-1])
    correlations = weights @ (scales * np.vecdot(taps[:, :-1], taps[:, 1:]))
    alike = abs(correlations) / (weights @ (1 - scales * noise) + 1e-30)

    lines = taps[:, :, case.cell.panel.positions]
    steps = (lines[:, :, :, 1:] * lines[:, :, :, :-1].conj()).sum(axis=(2, 3, 4))
    turns, products = steps[:, 1:] * steps[:, :-1].conj(), energies[:, 1:] * energies[:, :-1]
    nearness = 1 - (np.angle(turns) / _SAME_DIRECTION_RAD) ** 2
    # A tap with waves from several directions has no one direction to differ in.
    mixed = 1 - abs(turns) / products * (columns / max(columns - 1, 1)) ** 2
    totals = energies.sum(axis=0)
    shared = (np.sqrt(products) * np.maximum(nearness, mixed)).sum(axis=0) / np.sqrt(totals[1:] * totals[:-1])
    return alike, np.where(np.minimum(totals[1:], totals[:-1]) > _OVER_NOISE * own * noise, shared, 1.0)
