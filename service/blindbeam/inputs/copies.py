"""Identical columns in a sounding: a fault of whoever filled the array, or a plane wave without noise.

A wave repeats along the whole array: if two antennas agree, so do all others that lie as far apart. At the
horizon every row is the same, and at broadside every column. A copy made by mistake has no such pattern.
"""

import functools

import numpy as np

from blindbeam.inputs.limits import Array
from blindbeam.inputs.wording import runs
from blindbeam.phy.array import Panel

DEAD = -1

_RUN_PILOTS = 96
_RANK_GAP = 1e-3  # of the amplitude
_REGULAR_SHARE = 0.75  # of the pairs that lie as far apart; the rest may have a fault of their own


def twins_of(columns: Array, pilot: int) -> tuple[int, ...]:
    """For each column of [pilots, columns], the first that is identical to it; `DEAD` if it is all zero.

    Mostly, the samples of one live `pilot` are enough to show that there are neither.
    """
    row = columns[pilot].tolist()
    if len({0, *row}) > len(row):
        return tuple(range(len(row)))
    whole = np.add(columns.T, 0, order="C")  # The sum turns -0.0 into 0.0.
    firsts = {bytes(whole[0].nbytes): DEAD}
    return tuple(firsts.setdefault(column.tobytes(), at) for at, column in enumerate(whole))


def drop_copies(samples: Array, twins: tuple[int, ...], live_pilots: bytes, panel: Panel) -> tuple[str, ...]:
    """Zero every antenna of [pilots, ports, antennas] that has a twin, unless a wave explains the twins.

    Args:
        twins: As `twins_of` gives them.
        live_pilots: A byte for each pilot, which is 0 if it is all zero.
    """
    repeated = next((twin for at, twin in enumerate(twins) if twin not in (at, DEAD)), None)
    if repeated is None:
        return ()
    port, antenna = divmod(repeated, panel.antennas)
    noise_free = _is_noise_free(samples[_even_run(live_pilots), port, antenna].astype(complex))
    dropped, warnings = _judge(twins, panel, noise_free)
    samples[:, :, dropped] = 0
    return warnings


def _is_noise_free(run: Array) -> bool:
    """Whether evenly spaced pilots are a few paths and no more, so that their Hankel matrix lacks rank."""
    hankel = np.lib.stride_tricks.sliding_window_view(run, len(run) - len(run) // 3).copy()
    powers = np.linalg.eigvalsh(hankel @ hankel.conj().T)
    return bool(powers[0] <= _RANK_GAP**2 * powers.sum())


@functools.lru_cache(maxsize=256)
def _judge(twins: tuple[int, ...], panel: Panel, noise_free: bool) -> tuple[list[int], tuple[str, ...]]:
    """The antennas to leave out, and the warnings."""
    # A plane is one port in one polarisation: [planes, columns, rows].
    marks = np.array(twins).reshape(-1, panel.antennas)[:, panel.positions]
    marks = marks.reshape(-1, panel.columns, panel.rows)
    copied, repeated, periods, across = set(), set(), set(), set()
    for (plane, other, columns, rows), groups in _links(marks).items():
        if not _is_regular(marks[plane], marks[other], columns, rows) or (columns and not noise_free):
            copied |= groups
        elif not columns:
            same_port = plane // panel.polarizations == other // panel.polarizations
            across.add("rows" if plane == other else "polarisations" if same_port else "ports")
        elif plane == other and not rows:
            periods.add(abs(columns))
            repeated |= groups
    if copied:  # the rest of the pattern is then in doubt too
        copied, periods = copied | repeated, set()

    live = {at % panel.antennas for at, twin in enumerate(twins) if twin != DEAD}
    copies = sorted({at % panel.antennas for at, twin in enumerate(twins) if twin in copied})
    if copies and len(live) - len(copies) < 2:
        text = (
            f"antennas {runs(copies)} are duplicated columns, which leaves no angle to measure, "
            "so the sounding was left out; send each antenna's own samples, to a cell with that many "
            "antennas. If they are a panel's rows or polarisations, give the cell its `array`"
        )
        return sorted(live), (text,)
    warnings = []
    if copies:
        warnings.append(
            f"antennas {runs(copies)} are duplicated columns (identical samples) and were left out"
        )
    if periods:
        warnings.append(
            f"the antenna columns repeat every {np.gcd.reduce(list(periods))}, and were kept: that is right "
            "for a noise-free path such as one at broadside, and wrong if columns were duplicated, or are "
            "those of a panel that the cell's `array` does not describe"
        )
    if across and not noise_free:
        warnings.append(
            f"the {' and '.join(sorted(across))} have identical samples, and were kept: that can be right "
            "without noise, and is wrong if they were duplicated"
        )
    return copies, tuple(warnings)


def _links(marks: Array) -> dict[tuple[int, int, int, int], set[int]]:
    """The steps from each column to its nearest earlier twin, with the groups of twins that take them.

    A step is two planes, and the columns and rows between.
    """
    places: dict[int, list[tuple[int, ...]]] = {}
    for place, mark in zip(np.ndindex(marks.shape), marks.ravel().tolist(), strict=True):
        places.setdefault(mark, []).append(place)
    links: dict[tuple[int, int, int, int], set[int]] = {}
    for mark, group in places.items():
        if mark == DEAD or len(group) < 2:
            continue
        _, columns, rows = np.array(group, np.int32).T
        distances = abs(columns[:, None] - columns) * marks.shape[2] + abs(rows[:, None] - rows)
        distances[~np.tri(len(group), k=-1, dtype=bool)] = marks.size
        for (plane, column, row), nearest in zip(group[1:], distances[1:].argmin(axis=1), strict=True):
            other, other_column, other_row = group[nearest]
            links.setdefault((plane, other, column - other_column, row - other_row), set()).add(mark)
    return links


def _is_regular(plane: Array, other: Array, columns: int, rows: int) -> bool:
    """Whether `plane` is `other` moved by so many columns and rows."""

    def moved(steps: int) -> slice:
        return slice(steps, None) if steps >= 0 else slice(steps)

    here, there = plane[moved(columns), moved(rows)], other[moved(-columns), moved(-rows)]
    both = (here != DEAD) & (there != DEAD)
    equal = np.count_nonzero(both & (here == there))
    # One pair is no pattern, unless it leaves no antenna without a twin.
    _, sizes = np.unique(plane[plane != DEAD], return_counts=True)
    enough = 1 if sizes.size < 2 or sizes.min() > 1 else 2
    return bool(equal >= enough and equal >= _REGULAR_SHARE * np.count_nonzero(both))


@functools.lru_cache(maxsize=64)
def _even_run(live_pilots: bytes) -> slice:
    """The longest evenly spaced run of pilots, or its start."""
    pilots = np.frombuffer(live_pilots, bool).nonzero()[0]
    steps = np.diff(pilots)
    run = max(np.split(pilots, np.flatnonzero(steps != steps.min()) + 1), key=len)[:_RUN_PILOTS]
    return slice(run[0], run[-1] + 1, steps.min())
