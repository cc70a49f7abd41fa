"""Screening one sounding for what radios really deliver: gaps, dead chains and copied columns.

The physical layer leaves out pilots and antennas that are all zero, so whatever cannot be trusted is zeroed.
"""

from collections.abc import Iterable

import numpy as np

from blindbeam.errors import Invalid
from blindbeam.inputs.limits import Array

_LEAST_LEVEL, _GREATEST_LEVEL = 1e-30, 1e30
_MIN_LIVE_PILOTS = 4
_NOISE_FREE_RANK_GAP = 1e-3
_LISTED_RUNS = 8


def screen(samples: Array) -> tuple[str, ...]:
    """Check [pilots, antennas] samples, zero in place what must be left out, and say what was found."""
    if _is_ordinary(samples):
        return ()
    _check_levels(samples)
    live = samples != 0
    pilots, antennas = np.flatnonzero(live.any(axis=1)), np.flatnonzero(live.any(axis=0))
    if not pilots.size:
        return ("every sample is zero",)
    if pilots.size < _MIN_LIVE_PILOTS or antennas.size < 2:
        raise Invalid(
            f"only {pilots.size} pilot(s) and {antennas.size} antenna(s) carry samples; "
            f"delays and angles take at least {_MIN_LIVE_PILOTS} and 2 that are not all zero"
        )

    warnings = _pilot_warnings(pilots, len(samples))
    if dead := sorted(set(range(samples.shape[1])) - set(antennas.tolist())):
        warnings.append(f"dead antennas (all zero) were left out: {_runs(dead)}")
    warnings += _drop_copies(samples, pilots, antennas)
    if not (samples.imag.any() and samples.real.any()) and np.unique(samples[samples != 0]).size > 1:
        part = "real" if samples.imag.any() else "imaginary"
        warnings.append(f"every {part} part is zero: if it was lost, each path appears with a mirror image")
    return tuple(warnings)


def _is_ordinary(samples: Array) -> bool:
    """One pass for NaN; then a row and a column, where any fault of a whole antenna or pilot shows."""
    if not 1e-30 < float(np.vdot(samples, samples).real) < 1e30:
        return False
    row = samples[0].tolist()
    distinct_and_live = len({0, *row}) > len(row)
    return distinct_and_live and row[0].real * row[0].imag != 0 and bool(samples[:, 0].all())


def _check_levels(samples: Array) -> None:
    if not (finite := np.isfinite(samples)).all():
        pilot, antenna = np.argwhere(~finite)[0]
        raise Invalid(
            f"{np.count_nonzero(~finite)} sample(s) are NaN or infinite, the first at pilot {pilot}, "
            f"antenna {antenna}; samples must be finite, so send 0 where there is no pilot"
        )
    peak = float(np.abs(samples.view(samples.real.dtype)).max())
    if peak and not _LEAST_LEVEL <= peak <= _GREATEST_LEVEL:
        raise Invalid(
            f"the largest sample is {peak:.3g}, outside {_LEAST_LEVEL:g} to {_GREATEST_LEVEL:g}; "
            "check the dtype and byte order, or rescale the sounding"
        )


def _pilot_warnings(live: Array, count: int) -> list[str]:
    warnings = []
    step = int(np.gcd.reduce(np.diff(live)))
    if step > 1:
        warnings.append(
            f"the pilots form a comb: only one in {step} carries samples, "
            f"so the delay window is 1/{step} as long"
        )
    if empty := sorted(set(range(live[0] % step, count, step)) - set(live.tolist())):
        warnings.append(f"empty pilots (all zero) were left out: {_runs(empty)}")
    return warnings


def _drop_copies(samples: Array, pilots: Array, antennas: Array) -> list[str]:
    """Zero every column that has a twin, since nothing says which of them is the real antenna."""
    twins: dict[bytes, list[int]] = {}
    columns = np.ascontiguousarray(samples.T) + 0  # adding zero turns -0.0 into 0.0
    for antenna in antennas.tolist():
        twins.setdefault(columns[antenna].tobytes(), []).append(antenna)
    copies = sorted(antenna for group in twins.values() if len(group) > 1 for antenna in group)
    if not copies:
        return []

    # Without noise, a plane wave can repeat along the whole array: at broadside, every column is the same.
    period = int(np.gcd.reduce([antenna - group[0] for group in twins.values() for antenna in group]))
    repeats = len(set((antennas % period).tolist())) == len(twins) and len(copies) == antennas.size
    if repeats and _is_noise_free(samples[:, antennas[0]], pilots):
        return [
            f"the antenna columns repeat every {period}, and were kept: that is right for a noise-free path "
            "such as one at broadside, and wrong if columns were duplicated"
        ]
    if antennas.size - len(copies) < 2:
        samples[:] = 0
        return [
            f"antennas {_runs(copies)} are duplicated columns, which leaves no angle to measure, "
            "so the sounding was left out; send each antenna's own samples, to a cell with that many antennas"
        ]
    samples[:, copies] = 0
    return [f"antennas {_runs(copies)} are duplicated columns (identical samples) and were left out"]


def _is_noise_free(column: Array, pilots: Array) -> bool:
    """A few paths without noise give a Hankel matrix of low rank."""
    steps = np.diff(pilots)
    run = max(np.split(pilots, np.flatnonzero(steps != steps.min()) + 1), key=len)[:96]
    hankel = np.lib.stride_tricks.sliding_window_view(column[run].astype(complex), len(run) // 3 + 1)
    strengths = np.linalg.svd(hankel, compute_uv=False)
    return bool(strengths[-1] <= _NOISE_FREE_RANK_GAP * strengths[0])


def _runs(indices: Iterable[int]) -> str:
    """Sorted indices as text, such as "0-3, 64"."""
    runs: list[list[int]] = []
    for index in indices:
        if runs and runs[-1][1] == index - 1:
            runs[-1][1] = index
        else:
            runs.append([index, index])
    text = ", ".join(f"{first}-{last}" if last > first else f"{first}" for first, last in runs[:_LISTED_RUNS])
    return text + (" and more" if len(runs) > _LISTED_RUNS else "")
