"""Screening one sounding for what radios really deliver: gaps, dead chains and copied columns.

The physical layer leaves out pilots, ports and antennas that are all zero, so whatever cannot be trusted is
zeroed. The users of a batch mostly share their faults, so what follows from a pattern of zeros is cached.
"""

import functools

import numpy as np

from blindbeam.errors import Invalid
from blindbeam.inputs.copies import DEAD, drop_copies, twins_of
from blindbeam.inputs.limits import Array
from blindbeam.inputs.wording import runs
from blindbeam.phy.array import Panel

_LEAST_LEVEL, _GREATEST_LEVEL = 1e-30, 1e30
_MIN_LIVE_PILOTS = 4


def screen(samples: Array, panel: Panel) -> tuple[str, ...]:
    """Check [pilots, ports, antennas], zero in place what must be left out, and say what was found."""
    if not 1e-30 < float(np.vdot(samples, samples).real) < 1e30:
        _check_levels(samples)
    # Any fault of a whole antenna, port or pilot shows in the first pilot or on the first antenna.
    first = samples[0].ravel().tolist()
    if len({0, *first}) > len(first) and first[0].real * first[0].imag != 0 and samples[:, :, 0].all():
        return ()

    warnings = _match_ports(samples, panel) if samples.shape[1] > 1 else []
    columns = samples.reshape(len(samples), -1)
    flags = (columns.view(columns.real.dtype) != 0).any(axis=1)
    first_live = int(flags.argmax())
    live_pilots, twins = flags.tobytes(), twins_of(columns, first_live)
    pilots, pilot_warnings = _live_pilots(live_pilots)
    antennas, antenna_warnings = _live_antennas(twins, panel.antennas)
    if not pilots:
        return ("every sample is zero",)
    if pilots < _MIN_LIVE_PILOTS or antennas < 2:
        raise Invalid(
            f"only {pilots} pilot(s) and {antennas} antenna(s) carry samples; "
            f"delays and angles take at least {_MIN_LIVE_PILOTS} and 2 that are not all zero"
        )
    warnings += [*pilot_warnings, *antenna_warnings, *drop_copies(samples, twins, live_pilots, panel)]
    if not ((sample := columns.item(first_live, 0)).real and sample.imag):
        warnings += _lost_part(samples)
    return tuple(warnings)


def _lost_part(samples: Array) -> list[str]:
    has_real, has_imag = samples.real.any(), samples.imag.any()
    if has_real == has_imag or ((values := samples[samples != 0]) == values[0]).all():
        return []
    part = "real" if has_imag else "imaginary"
    return [f"every {part} part is zero: if it was lost, each path appears with a mirror image"]


def _check_levels(samples: Array) -> None:
    if not (finite := np.isfinite(samples)).all():
        pilot, port, antenna = np.argwhere(~finite)[0]
        raise Invalid(
            f"{np.count_nonzero(~finite)} sample(s) are NaN or infinite, the first at pilot {pilot}, "
            f"{f'port {port}, ' if samples.shape[1] > 1 else ''}antenna {antenna}; "
            "samples must be finite, so send 0 where there is no pilot"
        )
    peak = float(np.abs(samples.view(samples.real.dtype)).max())
    if peak and not _LEAST_LEVEL <= peak <= _GREATEST_LEVEL:
        raise Invalid(
            f"the largest sample is {peak:.3g}, outside {_LEAST_LEVEL:g} to {_GREATEST_LEVEL:g}; "
            "check the dtype and byte order, or rescale the sounding"
        )


def _match_ports(samples: Array, panel: Panel) -> list[str]:
    """Make the live ports share their pilots and antennas, since a zero on one port would be fitted."""
    live = samples != 0
    if (live == live[:, :1]).all():
        return []
    pilots = np.asarray(live.any(axis=2))
    counts = pilots.sum(axis=0)
    warnings = []
    if not counts.all():
        warnings.append(f"dead ports (all zero) were left out: {runs(np.flatnonzero(counts == 0))}")
    shared = (pilots & pilots[:, [counts.argmax()]]).sum(axis=0)
    kept = 4 * shared > 3 * counts.max()
    if (elsewhere := np.flatnonzero(~kept & (counts > 0))).size:
        samples[:, elsewhere] = live[:, elsewhere] = 0
        warnings.append(
            f"ports {runs(elsewhere)} lie on other pilots than port {counts.argmax()}, and were left out; "
            "send each port's own pilots, without the zeros of its comb"
        )
    partial = ~pilots[:, kept].all(axis=1)
    # Without noise, a port may rightly reach one polarisation only.
    antennas = np.asarray(live.any(axis=0))[:, panel.positions]
    missing = (~antennas & antennas.any(axis=(2, 3), keepdims=True)).any(axis=0)
    samples[partial] = samples[:, :, panel.positions[missing]] = 0
    return warnings


@functools.lru_cache(maxsize=64)
def _live_pilots(mask: bytes) -> tuple[int, tuple[str, ...]]:
    flags = np.frombuffer(mask, bool)
    live = flags.nonzero()[0]
    if live.size in (0, 1, flags.size):
        return live.size, ()
    warnings = []
    step = int(np.gcd.reduce(live - live[0]))
    if step > 1:
        warnings.append(
            f"the pilots form a comb: only one in {step} carries samples, "
            f"so the delay window is 1/{step} as long"
        )
    if empty := [pilot for pilot in range(live[0] % step, len(mask), step) if not mask[pilot]]:
        warnings.append(f"empty pilots (all zero) were left out: {runs(empty)}")
    return live.size, tuple(warnings)


@functools.lru_cache(maxsize=64)
def _live_antennas(twins: tuple[int, ...], antennas: int) -> tuple[int, tuple[str, ...]]:
    dead = [antenna for antenna in range(antennas) if max(twins[antenna::antennas]) == DEAD]
    return antennas - len(dead), (f"dead antennas (all zero) were left out: {runs(dead)}",) if dead else ()
