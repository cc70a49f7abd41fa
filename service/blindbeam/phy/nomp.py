"""From a sounding to its paths: 2D-NOMP (section III-A of the paper) and their covariance."""

import math
from typing import NamedTuple

import numpy as np

from blindbeam.phy import paths as layout
from blindbeam.phy.atoms import Grid, make_grid
from blindbeam.phy.cell import SPEED_OF_LIGHT_M_S, Cell
from blindbeam.phy.clusters import judge_paths
from blindbeam.phy.fisher import change_variables, invert_information
from blindbeam.phy.likelihood import TWO_PI, Fit, gain_of, make_fit
from blindbeam.phy.numerics.fft import phasor
from blindbeam.phy.numerics.jit import kernel, leaf, step
from blindbeam.phy.numerics.lanes import WIDTH, abs2, load, padded, scratch, store
from blindbeam.phy.numerics.types import Complexes, Reals
from blindbeam.phy.paths import HEADER, ROW, PathEstimate
from blindbeam.phy.pursuit import pursue
from blindbeam.phy.sounding import Sounding

_LEVELS = 1e-50, 1e50  # amplitudes whose fourth powers a float64 still holds


class _Band(NamedTuple):
    """What turns a grid's (t, v) into delays and sines."""

    spacing_hz: float
    centre_hz: float  # of the pilots, from the carrier
    turns_per_sine: float  # v / sine
    window_start_s: float


def extract_paths(sounding: Sounding, cell: Cell) -> PathEstimate:
    """Find the propagation paths in one uplink sounding by 2D-NOMP.

    Returns:
        The paths, strongest first, and their covariance, [4L, 4L]; none if only noise was seen.

    Raises:
        ValueError: The sounding does not fit the cell, or holds nothing that could be a channel.
    """
    if sounding.samples.shape[1] != cell.antennas:
        raise ValueError(
            f"the sounding has {sounding.samples.shape[1]} antennas, but the cell has {cell.antennas}"
        )
    samples = np.array(sounding.samples, np.complex128, order="C")
    if cell.ul_calibration is not None:
        with np.errstate(all="ignore"):
            samples *= cell.ul_calibration
    spacing_hz = sounding.pilot_spacing_hz or cell.pilot_spacing_hz
    first_hz = (
        -(len(samples) // 2) * spacing_hz if sounding.first_pilot_hz is None else sounding.first_pilot_hz
    )
    if not -cell.ul_carrier_hz < first_hz < first_hz + len(samples) * spacing_hz < cell.ul_carrier_hz:
        raise ValueError(
            f"the pilots run from {first_hz:g} to {first_hz + len(samples) * spacing_hz:g} Hz from a "
            f"carrier of {cell.ul_carrier_hz:g} Hz; give first_pilot_hz as an offset from the carrier, "
            "and all in Hz"
        )

    live_pilots, live_antennas = np.empty(len(samples)), np.empty(cell.antennas)
    amplitude, start, stride, pilots = _survey(samples, live_pilots, live_antennas)
    gain = 10 ** (sounding.gain_db / 20)
    _check_level(samples, amplitude, gain, pilots)
    centre_hz = first_hz + (start + stride * (pilots - 1) / 2) * spacing_hz
    band = _Band(
        float(stride * spacing_hz),
        centre_hz,
        cell.spacing_m * (cell.ul_carrier_hz + centre_hz) / SPEED_OF_LIGHT_M_S,
        float(cell.window_start_s(stride * spacing_hz)),
    )
    given = sounding.noise_variance
    eta = cell.reciprocity if sounding.reciprocity is None else sounding.reciprocity
    given_eta = -1.0 if eta is None else float(eta)
    if pilots:
        used = slice(start, start + stride * (pilots - 1) + 1, stride)
        values = _extract(
            np.ascontiguousarray(samples[used]),
            np.ascontiguousarray(live_pilots[used]),
            live_antennas,
            band,
            band.spacing_hz / (cell.ul_carrier_hz + centre_hz),
            amplitude,
            amplitude * gain,
            -1.0 if given is None else min(given / amplitude**2, 1e6),
            given_eta,
            float(cell.false_alarm_rate),
            int(cell.max_paths),
        )
    else:
        values = np.zeros(HEADER)

    if given is not None:
        values[layout.NOISE] = min(given * gain**2, 1e300)
    values[layout.GIVEN_ETA] = given_eta
    values[layout.WINDOW_START_S], values[layout.WINDOW_S] = band.window_start_s, 1 / band.spacing_hz
    return PathEstimate(values)


def _check_level(samples: Complexes, amplitude: float, gain: float, pilots: int) -> None:
    if not math.isfinite(amplitude) and not np.isfinite(samples).all():
        pilot, antenna = np.argwhere(~np.isfinite(samples))[0]
        raise ValueError(f"the sounding holds NaN or infinity, first at pilot {pilot}, antenna {antenna}")
    if pilots and not all(_LEVELS[0] < level < _LEVELS[1] for level in (amplitude, amplitude * gain)):
        raise ValueError(
            f"the sounding's level, with and without gain_db, must be {_LEVELS[0]} to {_LEVELS[1]}"
        )
    if pilots == 1:
        raise ValueError("all pilots but one are zero, so no delay can be told; send at least two")


@kernel
def _survey(samples: Complexes, live_pilots: Reals, live_antennas: Reals) -> tuple[float, int, int, int]:
    """Mark what was measured. Returns its RMS, and the start, stride and length of the comb that holds it."""
    pilots, antennas = samples.shape
    for n in range(antennas):
        live_antennas[n] = 0
    energy, rows, first, last, stride = 0.0, 0, 0, 0, 0
    for m in range(pilots):
        live = False
        for n in range(antennas):
            value = abs2(samples[m, n])
            live |= value != 0
            live_antennas[n] += value
        live_pilots[m] = live
        if live:
            if rows == 0:
                first = m
            gap = m - first
            while gap and stride != 1:
                stride, gap = gap, stride % gap
            rows, last = rows + 1, m
    columns = 0.0
    for n in range(antennas):
        energy += live_antennas[n]
        live_antennas[n] = live_antennas[n] != 0
        columns += live_antennas[n]
    if rows == 0:
        return 0.0, 0, 1, 0
    stride = max(stride, 1)
    return math.sqrt(energy / (rows * columns)), first, stride, (last - first) // stride + 1


@kernel
def _extract(
    samples: Complexes,
    live_pilots: Reals,
    live_antennas: Reals,
    band: _Band,
    squint: float,
    amplitude: float,
    level: float,
    given_noise: float,
    eta: float,
    false_alarm_rate: float,
    max_paths: int,
) -> Reals:
    """The values of a `PathEstimate` for samples of RMS `amplitude`, reported as if it were `level`."""
    grid = make_grid(live_pilots, live_antennas, squint)
    y = _tiled(samples, 1 / amplitude)
    fit = make_fit(grid, max(min(max_paths, int(grid.samples) // 4), 1))
    size = padded(4 * len(fit.paths))
    room = np.empty((size, 2 * size))
    count, noise, residual = pursue(grid, y, fit, given_noise, false_alarm_rate, eta > 0, room)

    values = np.empty(HEADER + ROW * count + 16 * count * count)
    unexplained = max(residual - noise, 0.0) if count else 0.0
    values[layout.COUNT], values[layout.NOISE] = count, noise * level**2
    values[layout.POWER] = max(1 - residual + unexplained, 1e-9) * level**2 if count else 0.0
    values[layout.UNEXPLAINED] = unexplained * level**2
    if count:
        invert_information(grid, fit, count, max(noise, residual), room)
        jacobian, verdicts = np.empty((4, 4)), np.empty((count, 3))
        judge_paths(grid, fit, count, eta, verdicts)
        for path in range(count):
            _to_si_units(grid, band, level, fit, path, count, room, jacobian)
            verdicts[path, 1] *= level**2
        _write_strongest_first(fit, count, verdicts, room, values)
    return values


@step
def _tiled(samples: Complexes, scale: float) -> Complexes:
    pilots, antennas = samples.shape
    y = scratch((padded(antennas) // WIDTH, pilots, WIDTH))
    whole = antennas // WIDTH
    for m in range(pilots):
        for tile in range(whole):
            store(y, (tile, m, 0), scale * load(samples, (m, tile * WIDTH)))
        for n in range(whole * WIDTH, padded(antennas)):
            y[whole, m, n % WIDTH] = scale * samples[m, n] if n < antennas else 0j
    return y


@leaf
def _to_si_units(
    grid: Grid, band: _Band, level: float, fit: Fit, path: int, count: int, room: Reals, jacobian: Reals
) -> None:
    """Refer one path, and its part of the covariance, to the first element and the carrier.

    The delay's alias is the one inside the window. A path that is just before the window's start, by no more
    than its own error, stays there: wrapping it would change its phase at the downlink carrier.
    """
    size, middle = padded(4 * count), -grid.offsets[0]
    t, v = fit.paths[path, 0] - middle * grid.squint * fit.paths[path, 1], fit.paths[path, 1]
    slack = min(4 * math.sqrt(room[4 * path, size + 4 * path]), 0.25 / grid.pilots)
    wraps = np.floor(t + slack - band.window_start_s * band.spacing_hz)
    t -= wraps
    lever = band.centre_hz / band.spacing_hz
    turn = level * phasor(lever * t + middle * v + wraps * (grid.pilots - 1) / 2)
    gain = turn * gain_of(fit, path)
    by_t, by_v = 1j * TWO_PI * lever * gain, 1j * TWO_PI * middle * (1 - lever * grid.squint) * gain
    for column, (delay, sine, change) in enumerate(
        (
            (1 / band.spacing_hz, 0.0, by_t),
            (-middle * grid.squint / band.spacing_hz, 1 / band.turns_per_sine, by_v),
            (0.0, 0.0, turn),
            (0.0, 0.0, 1j * turn),
        )
    ):
        jacobian[0, column], jacobian[1, column] = delay, sine
        jacobian[2, column], jacobian[3, column] = change.real, change.imag
    change_variables(room, size, path, count, jacobian)
    fit.paths[path, 0], fit.paths[path, 1] = t / band.spacing_hz, v / band.turns_per_sine
    fit.paths[path, 2], fit.paths[path, 3] = gain.real, gain.imag


@step
def _write_strongest_first(fit: Fit, count: int, verdicts: Reals, room: Reals, values: Reals) -> None:
    order = np.empty(count, np.int64)
    for path in range(count):
        at = path
        while at and abs2(gain_of(fit, order[at - 1])) < abs2(gain_of(fit, path)):
            order[at] = order[at - 1]
            at -= 1
        order[at] = path
    size, at = padded(4 * count), HEADER + ROW * count
    for i in range(count):
        for j in range(ROW):
            values[HEADER + ROW * i + j] = fit.paths[order[i], j] if j < 4 else verdicts[order[i], j - 4]
    for i in range(4 * count):
        row = room[4 * order[i // 4] + i % 4]
        for k in range(count):
            for j in range(4):
                values[at + j] = row[size + 4 * order[k] + j]
            at += 4
