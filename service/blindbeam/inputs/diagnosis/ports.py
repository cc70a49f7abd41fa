"""An axis that was taken for a user's ports by its length, but holds OFDM symbols or users.

Ports share their paths' delays and directions, and differ in their gains. Symbols share the gains too, and
users share nothing.
"""

import math

from blindbeam.inputs.diagnosis.case import Case
from blindbeam.inputs.limits import Array
from blindbeam.numerics.jit import kernel
from blindbeam.numerics.types import Integers, Reals

_ALIKE, _UNLIKE = 0.985, 0.25
_SAME_DIRECTION_RAD = 0.8  # of the phase from one column to the next
_OVER_NOISE = 8.0
_ADVICE = "If they are the user's ports, say so in `axes`"


def doubts(case: Case) -> list[str]:
    """Say so if a port carries the same channel as the one before it, or has no path in common with it."""
    taps, ports = case.taps, case.width // case.cell.antennas
    noise = case.noise_share / len(case.comb) * case.cell.antennas
    for port in range(1, ports):
        alike, shared = compare_ports(taps.values, taps.weights, taps.own, case.lines[0], ports, port, noise)
        if shared < _UNLIKE:
            return [
                f"ports {port - 1} and {port} have no path in common, so that axis may be users: "
                f"POST /soundings with their user_ids, or check the order of the axes. {_ADVICE}"
            ]
        if alike > _ALIKE and taps.own_weight > 1.5:  # a lone path's gains may well agree
            return [
                f"ports {port - 1} and {port} carry the same channel, so that axis may be OFDM symbols: "
                f"send one of them, or their mean. {_ADVICE}"
            ]
    return []


@kernel
def compare_ports(
    taps: Array, weights: Reals, own: int, lines: Integers, ports: int, port: int, noise: float
) -> tuple[float, float]:
    """Compare a port with the one before. `noise` is its energy in one port's tap.

    Returns:
        Their correlation, with weak taps counting as much as strong ones; and the share of their amplitude
        that lies at the same delay and in about the same direction, which is 1 if either is too weak to tell.
    """
    count = len(lines) // ports
    correlation, expected, shared, total, other_total = 0j, 1e-30, 0.0, 0.0, 0.0
    for tap in range(own):
        cross = step = other_step = 0j
        energy = other_energy = 1e-30
        for line in range(port * count, (port + 1) * count):
            before = other_before = 0j
            for n in range(lines.shape[1]):
                x, other = taps[tap, lines[line, n]], taps[tap, lines[line - count, n]]
                energy += x.real * x.real + x.imag * x.imag
                other_energy += other.real * other.real + other.imag * other.imag
                cross += x * other.conjugate()
                step, other_step = step + x * before, other_step + other * other_before
                before, other_before = x.conjugate(), other.conjugate()
        weight = 2 * weights[tap] / (energy + other_energy)
        correlation, expected = correlation + weight * cross, expected + weights[tap] - weight * noise
        turn = step * other_step.conjugate()
        nearness = 1 - (math.atan2(turn.imag, turn.real) / _SAME_DIRECTION_RAD) ** 2
        # A tap with waves from several directions has no one direction to differ in.
        mixed = 1 - abs(turn) / (energy * other_energy) * (lines.shape[1] / (lines.shape[1] - 1 or 1)) ** 2
        shared += math.sqrt(energy * other_energy) * (nearness if nearness > mixed else mixed)
        total, other_total = total + energy, other_total + other_energy
    heard = total > _OVER_NOISE * own * noise and other_total > _OVER_NOISE * own * noise
    return abs(correlation) / expected, shared / math.sqrt(total * other_total) if heard else 1.0
