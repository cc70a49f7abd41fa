"""What only the paths' delays can tell: a conjugated or reversed channel, or a delay beyond the window.

Any sounding is some valid channel, so these are hints. They rest on what real channels look like: the paths
lie close together, start near zero delay or after it, and fade with time. Delays here are in windows, which
makes them periodic with period 1.
"""

import math
from itertools import pairwise

from blindbeam.phy import Cell, PathEstimate

_SIGNIFICANT = 10 ** (-15 / 20)  # of the strongest path's amplitude
_SLACK = 1 / 256
_EDGE = 1 / 64
_PRECURSOR = 1 / 8
# A pattern counts only if delays spread evenly over the window would show it less often than this. A cell
# that sets `min_delay_s` has said where its delays lie, and is doubted less readily.
_CHANCE, _CHANCE_IN_A_SET_WINDOW = 0.2, 0.003
_FAINT = 0.01  # of the strongest path's power; weaker ones do not say whose a sounding is
_LATEST = 1.5  # cyclic prefixes. On a comb of 4, half the window is 1.78 of them.


def own_delay_limit_s(estimate: PathEstimate, cell: Cell) -> float | None:
    """Where the user's own paths end, if others lie far beyond the cyclic prefix.

    A user who is late as a whole, as without timing advance, has a prefix from its first path on.
    """
    prefix_s, delays_s = cell.cyclic_prefix_s, estimate.delays_s
    if prefix_s is None or cell.max_delay_s is not None or delays_s.max(initial=0) < _LATEST * prefix_s:
        return None
    powers = (abs(estimate.all_gains) ** 2).sum(axis=(1, 2))
    strong_s = delays_s[powers >= _FAINT * powers.max()]
    limit_s = max(_LATEST * prefix_s, float(strong_s.min()) + prefix_s)
    return limit_s if strong_s.max() > limit_s else None


def path_warnings(estimate: PathEstimate, cell: Cell) -> list[str]:
    """Say when the paths look like those of a conjugated channel, or of aliased delays."""
    if not len(estimate):
        if cell.max_delay_s is None:
            return []
        return [f"no path was found up to max_delay_s, {cell.max_delay_s:.3g} s; later ones are left out"]
    start_s, end_s = estimate.delay_window_s
    window_s = end_s - start_s
    every_delay_s = estimate.delays_s.tolist()
    if _is_ordinary(every_delay_s, start_s, window_s):
        return []
    amplitudes = [abs(gain) for gain in estimate.gains.tolist()]
    every_delay = [delay_s / window_s for delay_s in every_delay_s]
    least = _SIGNIFICANT * amplitudes[0]
    delays = [delay for delay, amplitude in zip(every_delay, amplitudes, strict=True) if amplitude >= least]
    chance = _CHANCE if cell.min_delay_s is None else _CHANCE_IN_A_SET_WINDOW

    if _ends_at_zero(delays, chance) and (delays[0] > 0.5 or _grows_with_time(every_delay, amplitudes)):
        return [
            "the channel may be conjugated, or its subcarriers may descend: its paths lie just before zero "
            "delay, or just before its alias. Send h itself, not conj(h); in MATLAB, transpose with .' and "
            "not '. For pilots from the top down, send subcarrier_order=descending. "
            "If it is neither, the delays may be aliased: check min_delay_s"
        ]
    if _straddles_the_edge(delays, chance) or (
        cell.min_delay_s is None and _strays(delays, start_s / window_s)
    ):
        return [
            f"a delay may be aliased: paths lie at or across the edge of the window, {start_s:.3g} to "
            f"{end_s:.3g} s, and a wrong alias spoils the downlink phase. "
            "Move min_delay_s, or use closer pilots"
        ]
    return []


def _is_ordinary(delays_s: list[float], start_s: float, window_s: float) -> bool:
    """The quick way out for most soundings: paths after zero delay, in the first half of the window."""
    earliest = max(2 * _SLACK * window_s, start_s + _EDGE * window_s)
    return earliest < min(delays_s) and max(delays_s) < min(0.5 * window_s, start_s + 0.5 * window_s)


def _ends_at_zero(delays: list[float], chance: float) -> bool:
    """Conjugation negates delays, so that all of them come shortly before zero."""
    reach = max((_SLACK - delay) % 1 for delay in delays)
    return reach < 0.5 and reach ** len(delays) < chance


def _grows_with_time(delays: list[float], amplitudes: list[float]) -> bool:
    """Whether the weaker paths precede the strongest. Timing advance alone leaves them after it."""
    lags = [math.remainder(delay - delays[0], 1) for delay in delays]
    lag = sum(lag * amplitude for lag, amplitude in zip(lags, amplitudes, strict=True))
    return lag < -_SLACK * sum(amplitudes[1:])


def _straddles_the_edge(delays: list[float], chance: float) -> bool:
    """Whether the paths would be one compact group if the window began elsewhere."""
    gap, after = max(((b - a, b) for a, b in pairwise(sorted(delays))), default=(0.0, 0.0))
    longest = 0.5 if delays[0] >= after else 0.25  # a weak echo long after the strongest path is ordinary
    return 1 - gap < longest and (len(delays) - 1) * (1 - gap) ** len(delays) < chance


def _strays(delays: list[float], start: float) -> bool:
    """Whether a path touches the window's edge, or has a negative delay far ahead of the strongest."""
    earliest, latest = min(delays), max(delays)
    if earliest < start + _EDGE or latest > start + 1 - _EDGE:
        return True
    return earliest < -_SLACK and delays[0] - earliest > _PRECURSOR
