"""The entry to 2D-NOMP: one sounding (8) in, its paths and their covariance out."""

import math

import numpy as np

from blindbeam.phy import layout
from blindbeam.phy.cell import Cell
from blindbeam.phy.numerics.jit import kernel
from blindbeam.phy.numerics.sinusoids import make_grid, make_samples
from blindbeam.phy.numerics.types import Complexes, Reals
from blindbeam.phy.paths import PathEstimate
from blindbeam.phy.sounding import Sounding
from blindbeam.phy.uplink.detection import median_noise
from blindbeam.phy.uplink.fit import make_fit
from blindbeam.phy.uplink.masks import Masks, empty_masks, survey
from blindbeam.phy.uplink.pursuit import pursue
from blindbeam.phy.uplink.report import Setting, report

_LEVELS = 1e-50, 1e50  # amplitudes whose fourth powers a float64 still holds


def extract_paths(sounding: Sounding, cell: Cell) -> PathEstimate:
    """Find the propagation paths in one uplink sounding by 2D-NOMP.

    Returns:
        The paths, strongest first, and their covariance; none if only noise was seen.

    Raises:
        ValueError: The sounding does not fit the cell, or holds nothing that could be a channel.
    """
    samples, panel = _by_pair(sounding, cell), cell.panel
    spacing_hz = sounding.pilot_spacing_hz or cell.pilot_spacing_hz
    first_hz = _first_pilot_hz(sounding, cell, spacing_hz)
    masks = empty_masks(samples)
    amplitude, start, stride, pilots = survey(samples, masks)
    gain = 10 ** (sounding.gain_db / 20)
    if amplitude:
        _check_samples(sounding, masks, amplitude, gain, pilots)
        samples, masks = _measured_part(samples, masks, slice(start, start + stride * pilots, stride), cell)

    ports, receive_antennas = samples.shape[1] // panel.polarizations, sounding.receive_antennas
    receive_antennas = receive_antennas or ports
    centre_hz = first_hz + (start + stride * (pilots - 1) / 2) * spacing_hz
    eta = cell.reciprocity if sounding.reciprocity is None else sounding.reciprocity
    setting = Setting(
        cell.uplink_geometry(centre_hz),
        float(stride * spacing_hz),
        centre_hz,
        float(cell.window_start_s(stride * spacing_hz)),
        math.inf if cell.max_delay_s is None else float(cell.max_delay_s),
        int(cell.max_paths),
        amplitude * gain,
        -1.0 if eta is None else float(eta),
        bool(panel.rows > 1 or panel.polarizations > 1 or receive_antennas > 1),
    )
    given = sounding.noise_variance
    if amplitude:
        squint = cell.beam_squint * setting.spacing_hz / (cell.ul_carrier_hz + centre_hz)
        noise = -1.0 if given is None else min(given / amplitude**2, 1e6)
        values = _extract(samples, masks, setting, squint, amplitude, noise, float(cell.false_alarm_rate))
    else:
        values = np.zeros(layout.HEADER)

    if given is not None:
        values[layout.NOISE] = min(given * gain**2, 1e300)
    values[layout.GIVEN_ETA] = setting.eta
    values[layout.WINDOW_START_S], values[layout.WINDOW_S] = setting.window_start_s, 1 / setting.spacing_hz
    if setting.extended:
        prefix = layout.EXTENDED, ports, panel.polarizations, receive_antennas, 4 + (panel.rows > 1), 1, 0, 0
        values = np.concatenate([prefix, values])
    return PathEstimate(values)


@kernel
def _extract(
    samples: Complexes,
    masks: Masks,
    setting: Setting,
    squint: float,
    amplitude: float,
    given_noise: float,
    false_alarm_rate: float,
) -> Reals:
    """The values of a `PathEstimate`, without the prefix, for samples [M, Q, C R] of RMS `amplitude`."""
    grid = make_grid(masks.pilots, masks.elements, setting.array.rows, squint)
    y, pairs, a_pair = make_samples(grid, samples, 1 / amplitude), 0, 0
    for q in range(len(y)):
        if masks.pairs[q]:
            pairs, a_pair = pairs + 1, q
    capacity = setting.max_paths * (1 if math.isinf(setting.max_delay_s) else 2)  # late paths take places too
    fit = make_fit(grid, y, pairs, max(min(capacity, max(setting.max_paths, 64), int(grid.measured) // 4), 1))
    median = median_noise(grid, y, a_pair) if given_noise < 0 else 0.0
    count, noise, residual = pursue(grid, y, fit, given_noise, median, false_alarm_rate, setting.eta > 0)
    return report(grid, fit, count, noise, residual, setting)


def _by_pair(sounding: Sounding, cell: Cell) -> Complexes:
    """The calibrated samples as [M, Q, C R]."""
    if sounding.samples.shape[-1] != cell.antennas:
        raise ValueError(
            f"the sounding has {sounding.samples.shape[-1]} antennas, but the cell has {cell.antennas}"
        )
    samples, panel = np.array(sounding.samples, np.complex128, order="C"), cell.panel
    if cell.ul_calibration is not None:
        with np.errstate(all="ignore"):
            samples *= cell.ul_calibration
    if not panel.in_standard_order:
        samples = samples.take(panel.positions.ravel(), axis=-1)
    return samples.reshape(len(samples), sounding.ports * panel.polarizations, panel.elements)


def _first_pilot_hz(sounding: Sounding, cell: Cell, spacing_hz: float) -> float:
    pilots = len(sounding.samples)
    first_hz = -(pilots // 2) * spacing_hz if sounding.first_pilot_hz is None else sounding.first_pilot_hz
    if not -cell.ul_carrier_hz < first_hz < first_hz + pilots * spacing_hz < cell.ul_carrier_hz:
        raise ValueError(
            f"the pilots run from {first_hz:g} to {first_hz + pilots * spacing_hz:g} Hz from a "
            f"carrier of {cell.ul_carrier_hz:g} Hz; give first_pilot_hz as an offset from the carrier, "
            "and all in Hz"
        )
    return first_hz


def _check_samples(sounding: Sounding, masks: Masks, amplitude: float, gain: float, pilots: int) -> None:
    if not math.isfinite(amplitude) and not np.isfinite(sounding.samples).all():
        place = np.argwhere(~np.isfinite(sounding.samples))[0]
        raise ValueError(
            f"the sounding holds NaN or infinity, first at pilot {place[0]}, antenna {place[-1]}"
        )
    if not all(_LEVELS[0] < level < _LEVELS[1] for level in (amplitude, amplitude * gain)):
        raise ValueError(
            f"the sounding's level, with and without gain_db, must be {_LEVELS[0]} to {_LEVELS[1]}"
        )
    if len(masks.pairs) > 1 and (pilots < 2 or not masks.elements.any()):
        raise ValueError(
            "the ports and polarisations have no element, or fewer than two pilots, in common that are not "
            "zero; send all of them on the same pilots, or one port alone"
        )
    if pilots == 1:
        raise ValueError("all pilots but one are zero, so no delay can be told; send at least two")


def _measured_part(samples: Complexes, masks: Masks, comb: slice, cell: Cell) -> tuple[Complexes, Masks]:
    """The comb that holds the measured pilots, without the ports that are zero."""
    pairs = masks.pairs
    if len(pairs) > 1 and not pairs.all():
        kept = pairs.reshape(-1, cell.panel.polarizations).any(axis=1).repeat(cell.panel.polarizations)
        samples, pairs = samples[:, kept], pairs[kept]
    return np.ascontiguousarray(samples[comb]), Masks(
        np.ascontiguousarray(masks.pilots[comb]), pairs, masks.elements
    )
