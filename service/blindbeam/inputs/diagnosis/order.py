"""Pilots that do not ascend in frequency: the order of an FFT, or frequency hops in the order of time."""

from collections.abc import Iterator

import numpy as np

from blindbeam.inputs.diagnosis.case import Case, Finding
from blindbeam.inputs.diagnosis.continuity import continuity_of, seam_level
from blindbeam.inputs.limits import Array
from blindbeam.inputs.subcarriers import SubcarrierOrder, in_place, places_of
from blindbeam.inputs.wording import runs

_Order = tuple[SubcarrierOrder, tuple[int, ...] | None]

_MOST_HOPS, _NARROWEST_HOP = 34, 4
_PLAIN_SEAM = 2.0  # times `seam_level`: worth a warning even if no order mends it
_SIMPLER_BY = 0.97
_UNPREDICTABLE, _MANY_PILOTS, _MANY_COLUMNS = 0.75, 16, 8


def check(case: Case) -> Finding | None:
    """Name the order that makes the channel continuous, or else the places where it jumps."""
    if not case.doubts_pilots:
        return None
    level, worst = seam_level(case.width), case.continuity.seams.max()
    if _has_stray_phases(case):
        return Finding(
            "the phase jumps from each pilot to the next, on all antennas alike: divide the pilots by the "
            "known sequence, and send them in the order of frequency"
        )
    if worst < level and not _has_guards_inside(case):
        return None
    sent = case.samples if case.places is None else case.samples[case.places]
    order, hops = _smoothest(case, sent) if worst >= level else ("fft", None)
    if case.places is not None or (order, hops) != ("ascending", None):
        trial = case.retried(in_place(sent, places_of(len(sent), order, hops)))
        if (
            trial
            and trial.is_better_than(case)
            and continuity_of(trial.columns).seams.max() < max(1.5 * level, worst / 8)
        ):
            return Finding(_advice(order, hops, len(sent)))
    if worst < _PLAIN_SEAM * level:
        return None
    seams = np.flatnonzero(case.continuity.seams > max(_PLAIN_SEAM * level, worst / 4))
    return Finding(
        f"the channel jumps at pilots {runs(case.as_sent(seams + 1))}. If frequency hops begin there, say "
        "where each lies with hop_positions, or send hops of different slots apart, each with its "
        "first_pilot_hz. If pilots such as DC were cut out, send zeros in their place; "
        "and check subcarrier_order"
    )


def _has_stray_phases(case: Case) -> bool:
    """Whether neighbouring pilots are alike but for a phase, and yet no predictor finds it."""
    if case.continuity.mean < _UNPREDICTABLE or case.live_pilots < _MANY_PILOTS or case.width < _MANY_COLUMNS:
        return False
    steps = case.continuity.steps
    return bool(np.abs(steps).sum() > 0.5 * case.live_pilots + abs(steps.sum()))


def _has_guards_inside(case: Case) -> bool:
    """Whether the middle is empty and the ends are not, which hides the seam of an FFT's order."""
    if case.live_pilots == len(case.comb) or case.places is not None:
        return False
    pilots, step = len(case.samples), case.comb.step
    middle = (pilots // 2 - case.comb.start) // step
    if case.comb.start > step or case.comb[-1] < pilots - step:
        return False
    empty = np.count_nonzero(case.powers[max(middle - 1, 0) : middle + 2] == 0)
    return bool(empty > 1 or (empty and case.comb.start >= step))  # a lone one may be DC, if the first is not


def _smoothest(case: Case, sent: Array) -> _Order:
    """The order with the least prediction error. Of two that are nearly as good, the simpler one."""
    step = case.comb.step if len(sent) % case.comb.step == 0 and case.places is None else 1
    columns = sent[case.comb.start % step :: step].reshape(len(sent) // step, -1)
    columns = columns.astype(complex) / np.sqrt(np.mean(abs(columns.astype(complex)) ** 2))
    best: _Order = ("ascending", None)
    least = continuity_of(columns).mean
    for order in _orders(columns):
        error = continuity_of(in_place(columns, places_of(len(columns), *order))).mean
        if error < _SIMPLER_BY * least:
            best, least = order, error
    return best


def _orders(columns: Array) -> Iterator[_Order]:
    yield "fft", None
    for hops in range(3, min(_MOST_HOPS, len(columns) // _NARROWEST_HOP) + 1):
        if len(columns) % hops == 0:
            yield "ascending", _chain(columns.reshape(hops, -1, columns.shape[1]))


def _chain(hops: Array) -> tuple[int, ...]:
    """Each hop's position, if [hops, pilots, columns] are joined where one best predicts the next."""
    count, width, columns = hops.shape
    apart = np.concatenate([hops, np.zeros((count, 1, columns), hops.dtype)], axis=1)
    predictor = continuity_of(apart.reshape(-1, columns), order=min(4, width // 2)).predictor
    order = len(predictor) - 1
    # The errors of the `order` windows that span a joint are a part from the tail plus a part from the head.
    weights = np.zeros((order, 2 * order), complex)
    for window in range(order):
        weights[window, window : window + order + 1] = predictor[::-1]
    tails = (weights[:, :order] @ hops[:, -order:]).reshape(count, -1)
    heads = (weights[:, order:] @ hops[:, :order]).reshape(count, -1)
    errors = np.vecdot(tails, tails)[:, None] + np.vecdot(heads, heads) + 2 * tails @ heads.conj().T

    chains = {hop: [hop] for hop in range(count)}  # by their first hop
    first_of = {hop: hop for hop in range(count)}  # by their last
    for joint in np.argsort(errors.real, axis=None).tolist():
        below, above = divmod(joint, count)
        if below in first_of and above in chains and first_of[below] != above:
            first = first_of.pop(below)
            chains[first] += chains.pop(above)
            first_of[chains[first][-1]] = first
    (chain,) = chains.values()
    return tuple(np.argsort(chain).tolist())


def _advice(order: SubcarrierOrder, hops: tuple[int, ...] | None, pilots: int) -> str:
    if hops:
        return (
            f"the pilots fit {len(hops)} frequency hops of {pilots // len(hops)} that are out of order: "
            f"send hop_positions={','.join(map(str, hops))}"
        )
    if order == "fft":
        return (
            "the pilots fit the order of an FFT, with DC first and the negative frequencies last: send "
            "subcarrier_order=fft. If they are two frequency hops, say where each lies with hop_positions"
        )
    return (
        "the pilots fit better in the order they were sent in: leave out subcarrier_order and hop_positions"
    )
