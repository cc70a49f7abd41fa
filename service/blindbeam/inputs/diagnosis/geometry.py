"""Antennas that are not the cell's array: another panel, another order of elements, or raw receive chains."""

import functools
import json
import math
from collections.abc import Iterator

import numpy as np

from blindbeam.inputs.diagnosis.case import Case, Finding, lines_along
from blindbeam.inputs.diagnosis.evenness import evenness_of
from blindbeam.inputs.diagnosis.taps import Taps
from blindbeam.inputs.limits import Array
from blindbeam.phy.array import SPEED_OF_LIGHT_M_S, STANDARD_ORDER, Panel

_Lengths = tuple[int, ...]

_SHORTEST_LINE, _LONG_LINE = 4, 16
_LEAST_PREDICTION = 0.3
_NATS_PER_AXIS, _NATS_FOR_THE_CELLS_SHAPE = 0.08, 0.2
_BENEFIT_OF_A_PANEL = 1.8  # its lines are short, and whoever described it has thought of the array
_UNLIKE_ROWS = 0.3  # in nats of power; two rows see each wave at one level, and two polarisations do not
_UNLIKE_POLARISATIONS = 0.35
_FAR_ROWS = 3.5  # wavelengths; tall subarrays fade apart in a cluster, so their rows are not compared


def check(case: Case) -> Finding | None:
    """Name the array or order that fits the antennas, or else calibration, if the cell's own does not."""
    if not case.delays or not (case.fits_badly or case.splits.in_angle):
        return None
    panel, taps = case.cell.panel, case.taps
    rows_m = panel.row_spacing_m or case.cell.spacing_m
    has_near_rows = rows_m * case.cell.ul_carrier_hz < _FAR_ROWS * SPEED_OF_LIGHT_M_S
    measures = [
        evenness_of(taps.values, taps.weights, lines)
        for lines in (case.lines if has_near_rows else case.lines[:1])
        if lines.shape[1] >= _SHORTEST_LINE
    ]
    if not measures:
        return None
    # What chance alone gains grows as the antennas and the taps get fewer.
    chance = (case.width * max(1.0, taps.own_weight)) ** -0.5 + 20 / case.width**2
    level = (0.1 + 1.1 * chance) * (1 if panel.columns == panel.antennas else _BENEFIT_OF_A_PANEL)
    blocks, shared_phases, own_phases, prediction = map(max, measures[0], measures[-1])
    has_chain_phases = shared_phases > 0.2 + 2.5 * chance or own_phases > 1.0 + 6 * chance
    is_shuffled = panel.columns >= _LONG_LINE and prediction < _LEAST_PREDICTION and taps.own_weight > 2

    if blocks > level * (1 + has_chain_phases):
        lengths, left = _best_fit(taps, panel, 0.8 * level)
        if left < 0.6 * blocks and (better := _named(taps, lengths, panel)):
            return Finding(_suggestion(better, panel))
    if has_near_rows and panel.rows == 2 and (better := _with_rows_as_polarisations(taps, panel)):
        return Finding(_suggestion(better, panel))
    if has_chain_phases or is_shuffled or blocks > 3 * level:
        calibration = "Send the cell's" if case.cell.ul_calibration is None else "Check the cell's"
        return Finding(
            "neighbouring antennas do not see the same waves, as with receive chains without calibration, or "
            f"antennas in another order. {calibration} ul_calibration, "
            "and check the order against its `array`"
        )
    return None


def _factorings(antennas: int) -> Iterator[_Lengths]:
    """The axes' lengths, slowest first, of every panel with this many antennas."""
    yield (antennas,)
    for slow in range(2, antennas // 2 + 1):
        if antennas % slow == 0:
            rest = antennas // slow
            yield slow, rest
            middles = (middle for middle in range(2, rest // 2 + 1) if rest % middle == 0)
            yield from (three for middle in middles if 2 in (three := (slow, middle, rest // middle)))


@functools.lru_cache(maxsize=512)
def _lines_of(lengths: _Lengths, columns: int) -> list[Array]:
    grid = np.arange(columns).reshape(-1, *lengths)
    return [lines_along(grid, axis) for axis, length in enumerate(lengths, 1) if length >= _SHORTEST_LINE]


def _misfit(taps: Taps, lengths: _Lengths) -> float:
    every = _lines_of(lengths, taps.values.shape[1])
    return max((evenness_of(taps.values, taps.weights, lines).blocks for lines in every), default=0.0)


def _best_fit(taps: Taps, panel: Panel, chance: float) -> tuple[_Lengths, float]:
    """The axes' lengths that leave the least unevenness, and what they leave.

    Among those that leave no more than `chance` does, few axes are preferred.
    """
    own = sorted(length for length in panel.positions.shape if length > 1)
    # Short lines cannot show a misfit, so a large array must have a long one.
    shapes = (
        each for each in _factorings(panel.antennas) if max(each) >= _SHORTEST_LINE or panel.antennas <= 8
    )
    misfits = {lengths: _misfit(taps, lengths) for lengths in shapes}

    def cost(lengths: _Lengths) -> float:
        is_own = len(own) > 1 and sorted(lengths) == own
        misfit = max(misfits[lengths], chance) + 0.1 * misfits[lengths]
        return misfit + _NATS_PER_AXIS * len(lengths) - _NATS_FOR_THE_CELLS_SHAPE * is_own

    best = min(misfits, key=cost)
    return best, misfits[best]


def _imbalances(taps: Taps, powers: Array) -> float:
    """How unlike the powers [taps, ..., 2] are across their last axis, in nats, as a mean by power."""
    first, second = powers[..., 0].reshape(len(powers), -1), powers[..., 1].reshape(len(powers), -1)
    both = first + second + 1e-30
    shares = np.abs(first - second).sum(axis=1) / both.sum(axis=1)
    return 2 * math.atanh(min(float(shares @ taps.weights / (taps.weights.sum() + 1e-30)), 0.99))


def _named(taps: Taps, lengths: _Lengths, panel: Panel) -> Panel | None:
    """The panel with axes of these lengths, if it is not the cell's own."""
    powers = (abs(taps.values) ** 2).reshape(len(taps.values), -1, *lengths)
    longest = max(range(len(lengths)), key=lambda axis: lengths[axis])
    powers = powers.sum(axis=2 + longest, keepdims=True)
    pairs = {
        axis: _imbalances(taps, np.moveaxis(powers, 2 + axis, -1)) + _UNLIKE_POLARISATIONS * (axis == 0)
        for axis, length in enumerate(lengths)
        if length == 2 and axis != longest
    }
    names = dict.fromkeys(range(len(lengths)), "row") | {longest: "column"}
    if pairs and (
        max(pairs.values()) >= _UNLIKE_POLARISATIONS or len(lengths) == 3 or panel.polarizations == 2
    ):
        names[max(pairs, key=lambda axis: pairs[axis])] = "polarization"
    if len(set(names.values())) < len(lengths):
        return None
    sizes = {name: lengths[axis] for axis, name in names.items()}
    if (sizes["column"], sizes.get("row")) == (panel.rows, panel.columns) and panel.rows > panel.columns:
        names = {axis: {"row": "column", "column": "row"}.get(name, name) for axis, name in names.items()}
        sizes = {name: lengths[axis] for axis, name in names.items()}
    found = Panel(
        columns=sizes["column"],
        rows=sizes.get("row", 1),
        polarizations=sizes.get("polarization", 1),
        order=",".join(names.values()),
    )
    return None if np.array_equal(found.positions, panel.positions) else found


def _with_rows_as_polarisations(taps: Taps, panel: Panel) -> Panel | None:
    """The panel whose polarisations are the cell's two rows, if those differ as only polarisations do."""
    powers = (
        (abs(taps.values) ** 2)
        .reshape(len(taps.values), -1, panel.antennas)[:, :, panel.positions]
        .sum(axis=3)
    )
    if (of_rows := _imbalances(taps, powers)) < _UNLIKE_ROWS:
        return None
    least = 2 * _imbalances(taps, powers.swapaxes(2, 3)) + 0.1 if panel.polarizations == 2 else 0.7
    if of_rows < least + 1 / panel.columns:
        return None
    names = ("row", "column", "polarization")
    strides = [int(np.diff(panel.positions, axis=axis).max(initial=0)) for axis in range(3)]
    order = [names[axis] for axis in np.argsort(strides)[::-1] if strides[axis]]
    return Panel(columns=panel.columns, rows=panel.polarizations, polarizations=2, order=",".join(order))


def _suggestion(found: Panel, panel: Panel) -> str:
    otherwise = "If the cell is right, check its ul_calibration and the order of the antennas"
    if found.positions.shape == panel.positions.shape:
        order = STANDARD_ORDER if found.in_standard_order else found.order
        return (
            f"the antennas fit another order of elements than the cell's {panel.order!r}: "
            f"set the cell's array.order to {order!r}. {otherwise}"
        )
    array = {"columns": found.columns, "rows": found.rows, "polarizations": found.polarizations}
    fields = json.dumps(array | ({} if found.in_standard_order else {"order": found.order}))
    own = "one row" if panel.columns == panel.antennas else "the cell's panel"
    return (
        f"the antennas do not behave as {own}, but as a panel with other rows or polarisations: "
        f"give the cell the radio's `array`. This sounding fits {fields}. {otherwise}"
    )
